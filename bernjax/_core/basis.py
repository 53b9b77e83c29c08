"""The Bernstein basis b[m,i](t) = C(m,i) t^i (1-t)^(m-i), and changes of degree.

Two conventions hold throughout the package.

- A point of [0, 1] is the pair `t` and `u = 1 - t`, so that both ends keep full precision.
  Derivatives are taken through `t` alone.
- Arrays have a static `width` while the degree may be traced. Entries past the degree are zero,
  so one compiled program serves every degree below its width.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaln, xlogy

from .arrays import AnyArray, matmul
from .compiling import lenient

Degree = int | AnyArray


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
    rest = degree - index
    table = jnp.asarray(_stirling_table(width + 1), t.dtype)
    stirling = partial(jnp.take, table, mode="clip")
    peak = stirling(degree) - stirling(index) - stirling(rest)
    scale = jnp.maximum(degree, 1).astype(t.dtype)
    x, y = jnp.maximum(index, 1) / scale, jnp.maximum(rest, 1) / scale
    log_t, log_u = jnp.log(t) - jnp.log(x), jnp.log(u) - jnp.log(y)
    if width * jnp.finfo(t.dtype).eps > 2e-5:
        # The degree multiplies the rounding error of the two logarithms. Taking both from one
        # difference makes those errors cancel, at the price of logarithms for every entry.
        step = jnp.where(t <= u, t - index / scale, rest / scale - u)
        log_t = jnp.where((abs(step) < x / 2) & (index > 0), jnp.log1p(step / x), log_t)
        log_u = jnp.where((abs(step) < y / 2) & (rest > 0), jnp.log1p(-step / y), log_u)
    total = peak + jnp.where(index > 0, index * log_t, 0) + jnp.where(rest > 0, rest * log_u, 0)
    return jnp.where((index >= 0) & (rest >= 0), total, -jnp.inf)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def scaled_basis(width: int, degree: Degree, t: Array, u: Array, log_scale: Array) -> Array:
    """b[degree, i](t) / exp(log_scale), with shape (width, *t.shape).

    A ratio too large for the dtype is capped, so that a weight of zero times it is zero.
    """
    index = jnp.arange(width).reshape(width, *[1] * t.ndim)
    cap = np.log(jnp.finfo(t.dtype).max) - 12
    return jnp.exp(jnp.minimum(log_basis(degree, index, t, u, width) - log_scale, float(cap)))


@scaled_basis.defjvp
@lenient()
def _scaled_basis_jvp(width: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # b'[m,i] = m (b[m-1,i-1] - b[m-1,i]) holds at the ends too, where the logarithms fail.
    degree, t, u, log_scale = primals
    _, t_dot, _, log_scale_dot = tangents
    value = scaled_basis(width, degree, t, u, log_scale)
    lower = scaled_basis(width, degree - 1, t, u, log_scale)
    return value, degree * (shift_up(lower) - lower) * t_dot - value * log_scale_dot


def basis(width: int, degree: Degree, t: AnyArray, u: AnyArray) -> Array:
    """b[degree, i](t), with shape (width, *t.shape)."""
    return scaled_basis(width, degree, t, u, jnp.zeros_like(t))


def shift_up(array: Array) -> Array:
    """Move entry i of the first axis to i + 1, and put zero first."""
    return jnp.concatenate([jnp.zeros((1, *array.shape[1:]), array.dtype), array[:-1]])


def shift_down(array: Array) -> Array:
    """Move entry i of the first axis to i - 1, and put zero last."""
    return jnp.concatenate([array[1:], jnp.zeros((1, *array.shape[1:]), array.dtype)])


def elevation(degree: Degree, target: Degree, shape: tuple[int, int], dtype: np.dtype) -> Array:
    """The matrix E for which `weights @ E` is the same density at degree `target`.

    E[i,k] is proportional to C(degree, i) C(target - degree, k - i) / C(target, k).
    """
    i, k = jnp.arange(shape[0])[:, None], jnp.arange(shape[1])
    # The powers of t and u cancel for any t. Near the peak, the terms are small and exact.
    position = jnp.minimum(k, target).astype(dtype)
    t, u = (position + 0.5) / (target + 1), (target - position + 0.5) / (target + 1)
    log_b = partial(log_basis, t=t, u=u, width=max(shape))
    log_ratio = log_b(degree, i) + log_b(target - degree, k - i) - log_b(target, k)
    matrix = jnp.where(k <= target, jnp.exp(log_ratio), 0)
    total = matrix.sum(axis=1, keepdims=True)
    return matrix / jnp.where(total > 0, total, 1)


def elevate(weights: AnyArray, degree: Degree, target: Degree, width: int) -> Array:
    """The weights of the same density at degree `target`, in `width` entries."""
    return matmul(weights, elevation(degree, target, (weights.shape[-1], width), weights.dtype))


def transport(weights: AnyArray, degree: Degree, target: Degree) -> AnyArray:
    """Move each weight to the two components of degree `target` that keep its mean.

    Unlike elevation this keeps sparse weights sparse. For `target = degree + 1` they are equal.
    """
    # In whole numbers, since XLA may round a quotient differently in each place that uses it.
    position = jnp.arange(1, len(weights) + 1) * (target + 2) - (degree + 2)
    below, rest = jnp.divmod(position.clip(0, target * (degree + 2)), degree + 2)
    above = (weights * rest / (degree + 2)).astype(weights.dtype)
    return (
        jnp.zeros_like(above).at[below].add(weights - above).at[below + 1].add(above, mode="drop")
    )
