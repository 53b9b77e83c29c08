"""The Bernstein basis b[m,i](t) = C(m,i) t^i (1-t)^(m-i), and changes of degree.

Two conventions hold throughout the package.

- A point of [0, 1] is the pair `t` and `u = 1 - t`, so that both ends keep full precision.
  Derivatives are taken through `t` alone.
- Arrays have a static `width` while the degree may be traced. Entries past the degree are zero,
  so one compiled program serves every degree below its width.

Everything here takes NumPy's arrays as well as JAX's.
"""

import math
from functools import cache, lru_cache, partial
from itertools import accumulate

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaln, xlogy

from .arrays import AnyArray, cast, in_jax, matmul, namespace, padded, segment_sum
from .compiling import lenient

Degree = int | AnyArray

LOW_DEGREE = 8  # up to which a few products are quicker than a logarithm and an exponential
_LARGE_TABLE = 2**14  # entries, from which saving exponentials repays the extra steps


@cache
def _stirling_table(size: int) -> np.ndarray:
    """log(k!) - k log(k) + k for k < size: the part of a log-factorial that stays small."""
    k = np.arange(size, dtype=float)
    z = np.maximum(k, 1)
    series = np.log(2 * np.pi * z) / 2 + (1 / 12 - (1 / 360 - 1 / (1260 * z**2)) / z**2) / z
    return np.where(k < 50, gammaln(k + 1) - xlogy(k, k) + k, series)


def log_basis(degree: Degree, index: AnyArray, t: AnyArray, u: AnyArray, width: int) -> Array:
    """log b[degree, index](t), broadcast over `index` and `t`; -inf for an index out of range.

    Each function is measured from its peak at x = index / degree. That keeps the large
    log-factorials, which would cancel, out of the sum.
    """
    # At a known degree the peaks are constants, which NumPy works out in float64.
    known, xp, rest = namespace(degree, index), namespace(degree, index, t), degree - index
    real = partial(known.asarray, dtype=float if known is np else t.dtype)
    stirling = partial(known.take, real(_stirling_table(width + 1)), mode="clip")
    x, y = (real(count) / real(known.maximum(degree, 1)) for count in (index, rest))
    log_x, log_y = (known.log(known.where(p > 0, p, 1)) for p in (x, y))
    peak = stirling(degree) - stirling(index) - stirling(rest)
    peak = known.where((index >= 0) & (rest >= 0), peak, -np.inf)
    peak, x, y, log_x, log_y, i, j = cast((peak, x, y, log_x, log_y, index, rest), t.dtype, known)
    log_t, log_u = xp.log(t) - log_x, xp.log(u) - log_y
    if width * np.finfo(t.dtype).eps > 2e-5:
        # The degree multiplies the rounding error of the two logarithms. Taking both from one
        # difference makes those errors cancel, at the price of logarithms for every entry.
        step = xp.where(t <= u, t - x, y - u)
        log_t = xp.where(abs(step) < x / 2, xp.log1p(step / x), log_t)
        log_u = xp.where(abs(step) < y / 2, xp.log1p(-step / y), log_u)
    return peak + xp.where(i > 0, i * log_t, 0) + xp.where(j > 0, j * log_u, 0)


def basis(width: int, degree: Degree, t: AnyArray, u: AnyArray) -> Array:
    """b[degree, i](t), with shape (width, *t.shape)."""
    if in_jax(degree, t) or width != degree + 1:
        return scaled_basis(width, degree, t, u, None)
    return _by_products(int(degree), t, u)  # pyright: ignore


def scaled_basis(
    width: int, degree: Degree, t: AnyArray, u: AnyArray, log_scale: AnyArray | None
) -> Array:
    """The same over exp(log_scale), which counts as a constant.

    A ratio too large for the dtype is capped, so that a weight of zero times it is zero.
    """
    known, traced = (None, degree) if in_jax(degree) else (int(degree), None)
    table = _differentiable_table if in_jax(degree, t, log_scale) else _table
    return table(width, known, traced, t, u, log_scale)


def _table(
    width: int,
    known: int | None,
    traced: Degree | None,
    t: AnyArray,
    u: AnyArray,
    log_scale: AnyArray | None,
) -> Array:
    """The degree is either `known` or `traced`, since JAX would trace any argument of its rule."""
    if log_scale is None and known is not None and 0 <= known == width - 1 <= LOW_DEGREE:
        terms = [math.comb(known, i) * t**i * u ** (known - i) for i in range(width)]
        return namespace(t).stack(terms)
    index = np.arange(width).reshape(width, *[1] * t.ndim)
    logs = log_basis(known or 0 if traced is None else traced, index, t, u, width)
    xp = namespace(logs, log_scale)
    logs = logs if log_scale is None else xp.minimum(logs - log_scale, largest_exponent(t.dtype))
    return xp.exp(logs)


_differentiable_table = jax.custom_jvp(_table, nondiff_argnums=(0, 1))


@_differentiable_table.defjvp
@lenient()
def _table_jvp(
    width: int, known: int | None, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    # b'[i] = (m - i + 1) b[i-1] + (2 i - m) b[i] - (i + 1) b[i+1] holds at the ends too, where
    # the logarithms fail.
    b = _differentiable_table(width, known, *primals)
    m = primals[0].astype(b.dtype) if known is None else known
    i = np.arange(width, dtype=b.dtype).reshape(width, *[1] * (b.ndim - 1))
    wider = jnp.pad(b, [(1, 1)] + [(0, 0)] * (b.ndim - 1))
    return b, ((m - i + 1) * wider[:-2] + (2 * i - m) * b - (i + 1) * wider[2:]) * tangents[1]


def largest_exponent(dtype: np.dtype) -> float:
    """Entries of a table stop here, which leaves room to sum thousands and to multiply by 0."""
    return math.log(np.finfo(dtype).max) - 12


def _by_products(degree: int, t: AnyArray, u: AnyArray) -> np.ndarray:
    """The table in NumPy, which fuses nothing: as matrix products it is ten times as quick."""
    width, logs = degree + 1, np.array([np.ones(np.shape(t)), t, u]).reshape(3, -1)
    logs[1:] = np.log(logs[1:], out=np.full_like(logs[1:], -1e300), where=~(logs[1:] <= 0))
    index, table = np.arange(width), np.empty((width, np.size(t)))
    exponents = np.stack([_log_binomials(degree), index, index[::-1]], axis=1)
    # With i = 8a + b, a large table is the product of two short ones, and needs few exponentials.
    whole = width // 8 * 8 if table.size > _LARGE_TABLE else 0
    if whole:
        blocks, b = exponents[:whole].reshape(-1, 8, 3), np.arange(8.0)
        fine = np.exp(np.c_[0 * b, b, 7 - b] @ logs)
        ratios = np.exp(blocks[..., 0] - blocks[:, :1, 0])
        for a, coarse in enumerate(np.exp((blocks[:, 0] - [0, 0, 7]) @ logs)):
            np.multiply(fine, coarse, out=table[8 * a : 8 * a + 8])
            table[8 * a : 8 * a + 8] *= ratios[a, :, None]
    np.exp(exponents[whole:] @ logs, out=table[whole:])
    return table.reshape(width, *np.shape(t))


@lru_cache(256)
def _log_binomials(degree: int) -> np.ndarray:
    """From exact integers: a difference of log-factorials would lose three digits."""
    exact = accumulate(range(degree), lambda c, k: c * (degree - k) // (k + 1), initial=1)
    return np.array([math.log(c) for c in exact])


def shift_up(array: AnyArray) -> Array:
    """Move entry i of the first axis to i + 1, and put zero first."""
    xp = namespace(array)
    return xp.concatenate([xp.zeros((1, *array.shape[1:]), array.dtype), array[:-1]])


def shift_down(array: AnyArray) -> Array:
    """Move entry i of the first axis to i - 1, and put zero last."""
    xp = namespace(array)
    return xp.concatenate([array[1:], xp.zeros((1, *array.shape[1:]), array.dtype)])


@np.errstate(all="ignore")
def elevation(degree: Degree, target: Degree, shape: tuple[int, int], dtype: np.dtype) -> Array:
    """The matrix E for which `weights @ E` is the same density at degree `target`.

    E[i,k] is proportional to C(degree, i) C(target - degree, k - i) / C(target, k).
    """
    xp = namespace(degree, target)
    i, k = xp.arange(shape[0])[:, None], xp.arange(shape[1])
    # The powers of t and u cancel for any t. Near the peak, the terms are small and exact.
    position = xp.minimum(k, target).astype(float if xp is np else dtype)
    t, u = (position + 0.5) / (target + 1), (target - position + 0.5) / (target + 1)
    log_b = partial(log_basis, t=t, u=u, width=max(shape))
    log_ratio = log_b(degree, i) + log_b(target - degree, k - i) - log_b(target, k)
    matrix = xp.where(k <= target, xp.exp(log_ratio), 0)
    total = matrix.sum(axis=1, keepdims=True)
    return (matrix / xp.where(total > 0, total, 1)).astype(dtype)


def elevate(
    weights: AnyArray, degree: Degree, target: Degree, width: int | None = None
) -> AnyArray:
    """Weights of `degree`, which zeros may follow, as the same density at degree `target`.

    The result has `width` entries, and by default no more than it needs. NumPy's are in float64.
    """
    width = int(target) + 1 if width is None else width
    if not in_jax(degree, target) and degree == target:
        return padded(weights, width)
    if in_jax(weights):  # the matrix is part of the program, which is smaller than the matrix
        degree = jnp.asarray(degree)
    elif not in_jax(degree, target):
        weights = weights[..., : degree + 1].astype(float)
    return matmul(weights, elevation(degree, target, (weights.shape[-1], width), weights.dtype))


def transport(weights: AnyArray, degree: Degree, target: Degree) -> AnyArray:
    """Move each weight to the two components of degree `target` that keep its mean.

    Unlike elevation this keeps sparse weights sparse. For `target = degree + 1` they are equal.
    """
    # In whole numbers, since XLA may round a quotient differently in each place that uses it.
    xp, size = namespace(weights, degree, target), len(weights)
    position = xp.arange(1, size + 1) * (target + 2) - (degree + 2)
    below, rest = xp.divmod(position.clip(0, target * (degree + 2)), degree + 2)
    above = (weights * rest / (degree + 2)).astype(weights.dtype)
    shares, index = xp.concatenate([weights - above, above]), xp.concatenate([below, below + 1])
    return segment_sum(shares, index, size + 1)[:size]


def angle_of(t: AnyArray, u: AnyArray) -> AnyArray:
    """The arcsine scale, (2 / pi) arcsin(sqrt(t)), on which all components are equally wide."""
    return np.arctan2(t**0.5, u**0.5) * (2 / np.pi)


def from_angle(angle: AnyArray) -> tuple[AnyArray, AnyArray]:
    return np.sin(angle * (np.pi / 2)) ** 2, np.sin((1 - angle) * (np.pi / 2)) ** 2


def component_angles(width: int) -> np.ndarray:
    """Where each of `width` components lies on the arcsine scale."""
    t = (np.arange(width) + 0.5) / width
    return np.asarray(angle_of(t, 1 - t))


def cosines(terms: int, t: AnyArray) -> AnyArray:
    """(terms, *t.shape): sqrt(2) cos(pi k t) for k = 1..terms, the terms of every series."""
    k = np.arange(1, terms + 1, dtype=t.dtype).reshape(-1, *[1] * t.ndim)
    return math.sqrt(2) * namespace(t).cos(np.pi * (k * t))
