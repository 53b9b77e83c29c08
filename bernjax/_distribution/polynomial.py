"""sum_i c_i b[m,i](t) and its logarithm, with derivatives of every order.

The coefficients have shape (..., m + 1), and their leading axes broadcast against t and u = 1 - t.
Derivatives are taken through t alone. They come from the basis, so they are right at the ends and
at coefficients of zero.

The plain way is a table of the basis. At many points Horner's rule is quicker, since it needs no
exponential for each entry. It writes the sum as u^m times an ordinary polynomial in t / u, for t up
to 1/2, and as the mirror image above, so the ratio never exceeds 1. Its binomial coefficients must
fit the dtype.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from bernjax._core.arrays import (
    UNTHREADED,
    AnyArray,
    constant,
    in_jax,
    matmul,
    may_be_set,
    namespace,
    padded,
    varying,
)
from bernjax._core.basis import (
    LOW_DEGREE,
    basis,
    largest_exponent,
    log_basis,
    scaled_basis,
    shift_down,
    shift_up,
)
from bernjax._core.compiling import lenient

from .dispatch import in_tiles

_CACHE_ENTRIES = 2**20  # of a table that still fits the processor's cache
_HORNER_POINTS = 1024  # for each polynomial, from which Horner's rule repays its longer compiling

_SHARING = 16  # polynomials, from which one table for all is quicker than Horner's rule for each


def polynomial(coefficients: AnyArray, t: AnyArray, u: AnyArray) -> AnyArray:
    return _evaluate(False, coefficients, t, u)


def log_polynomial(coefficients: AnyArray, t: AnyArray, u: AnyArray) -> AnyArray:
    """The logarithm, which is finite wherever the polynomial is positive, however small."""
    return _evaluate(True, coefficients, t, u)


def _evaluate(log: bool, coefficients: AnyArray, t: AnyArray, u: AnyArray) -> AnyArray:
    dtype = namespace(coefficients, t).result_type(coefficients, t)
    fits = _horner_fits(coefficients.shape[-1], dtype)
    if not in_jax(coefficients, t):
        with np.errstate(all="ignore"):
            if not log and _share_points(coefficients, t):
                return _by_one_table(coefficients, t, u)
            function = partial(_horner_on_host if fits else _by_table, log)
            return in_tiles(function, coefficients, t, u, most=4096 * fits)
    coefficients, t, u = (jnp.asarray(array, dtype) for array in (coefficients, t, u))
    batch = coefficients.shape[:-1]
    shape = np.broadcast_shapes(batch, t.shape)
    is_low = not log and coefficients.shape[-1] <= LOW_DEGREE + 1
    if fits and not is_low and math.prod(shape) >= _HORNER_POINTS * math.prod(batch):
        return _by_horner(log, coefficients, t, u)
    return in_cached_blocks(partial(_by_table, log), coefficients, t, u)


def _share_points(coefficients: AnyArray, t: AnyArray) -> bool:
    """Whether many polynomials are each wanted at all the points, and those are not too many."""
    count, width = math.prod(batch := coefficients.shape[:-1]), coefficients.shape[-1]
    is_outer = math.prod(np.broadcast_shapes(batch, np.shape(t))) == count * np.size(t)
    return is_outer and count >= _SHARING and width * np.size(t) <= 4 * _CACHE_ENTRIES


def _by_one_table(coefficients: AnyArray, t: AnyArray, u: AnyArray) -> AnyArray:
    *batch, width = coefficients.shape
    values = coefficients.reshape(-1, width) @ basis(width, width - 1, np.ravel(t), np.ravel(u))
    rows, columns = (np.arange(math.prod(own)).reshape(own) for own in (batch, np.shape(t)))
    return values[rows, columns]


def in_cached_blocks(function: Callable, coefficients: AnyArray, *points: Array) -> Array:
    """Run a function that makes a table for one polynomial, on blocks that fit the cache."""
    like, block = points[0], max(_CACHE_ENTRIES // max(coefficients.shape[-1], 16), 256)
    if coefficients.ndim > 1 or like.size <= 2 * block:
        return function(coefficients, *points)
    count = -(-like.size // block)
    block = -(-like.size // (16 * count)) * 16  # with little padding, and whole vector registers

    def split(array: Array) -> Array:
        return jnp.pad(array.ravel(), (0, -like.size % block), mode="edge").reshape(-1, block)

    # Reverse mode works each table out again, since storing them would undo the blocks.
    one = jax.checkpoint(lambda part: function(coefficients, *part), prevent_cse=False)
    results = jax.lax.map(one, tuple(map(split, points)))
    return results.ravel()[: like.size].reshape(like.shape)


def components_first(coefficients: AnyArray, rank: int) -> AnyArray:
    """With the last axis first, before `rank` axes that broadcast as the leading ones did."""
    moved = namespace(coefficients).moveaxis(coefficients, -1, 0)
    return moved.reshape(len(moved), *[1] * (rank + 1 - moved.ndim), *moved.shape[1:])


def _by_table(log: bool, coefficients: AnyArray, t: AnyArray, u: AnyArray) -> AnyArray:
    xp, degree = namespace(coefficients, t), coefficients.shape[-1] - 1
    rank = max(coefficients.ndim - 1, t.ndim)
    terms = components_first(coefficients, rank)
    t, u = (a.reshape((1,) * (rank - a.ndim) + a.shape) for a in (t, u))
    if not log and coefficients.ndim == 1 and degree <= LOW_DEGREE:  # quicker to differentiate
        table = scaled_basis(degree + 1, degree, t, u, None)
        return matmul(coefficients, table.reshape(degree + 1, -1)).reshape(t.shape)
    if not log:
        return _scaled_sum(terms, t, u, None)
    # Dividing by the largest term keeps the sum from underflowing.
    sizes = xp.maximum(xp.log(abs(constant(terms))), -largest_exponent(t.dtype))
    index = np.arange(degree + 1).reshape(-1, *[1] * rank)
    logs = xp.where(terms == 0, -np.inf, sizes) + log_basis(
        degree, index, *constant((t, u)), degree + 1
    )
    scale = logs.max(axis=0)
    is_zero = scale == -np.inf
    scale = xp.where(is_zero, 0, scale)
    total = _scaled_sum(terms, t, u, scale)
    return xp.where(is_zero, -np.inf, xp.log(xp.where(is_zero, 1, total)) + scale)


def _scaled_sum(terms: AnyArray, t: AnyArray, u: AnyArray, log_scale: AnyArray | None) -> AnyArray:
    """sum_i terms[i] b[m,i](t) / exp(log_scale), in which the scale counts as a constant."""
    is_long = len(terms) > LOW_DEGREE + 1
    return (_differentiable_sum if is_long and in_jax(terms, t) else _sum)(terms, t, u, log_scale)


def _sum(terms: AnyArray, t: AnyArray, u: AnyArray, log_scale: AnyArray | None) -> AnyArray:
    return (terms * scaled_basis(len(terms), len(terms) - 1, t, u, log_scale)).sum(axis=0)


_differentiable_sum = jax.custom_jvp(_sum)


@partial(_differentiable_sum.defjvp, symbolic_zeros=True)
@lenient()
def _sum_jvp(primals: tuple, tangents: tuple) -> tuple[AnyArray, AnyArray]:
    """The slope is a polynomial on the same table. Summed first, it serves every tangent in t."""
    (terms, *where), (terms_dot, t_dot, *_) = primals, tangents
    value = _differentiable_sum(*primals)
    change, m = jnp.zeros_like(value), len(terms) - 1
    if not isinstance(terms_dot, SymbolicZero):
        change += _sum(terms_dot, *where)
    if not isinstance(t_dot, SymbolicZero):
        i = np.arange(m + 1, dtype=value.dtype).reshape(-1, *[1] * (terms.ndim - 1))
        slopes = (m - i) * (shift_down(terms) - terms) + i * (terms - shift_up(terms))
        change += _differentiable_sum(slopes, *where) * t_dot
    return value, change


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_horner(log: bool, coefficients: Array, t: Array, u: Array) -> AnyArray:
    return _horner_on_device(log, coefficients, t, u)


@partial(_by_horner.defjvp, symbolic_zeros=True)
@lenient()
def _by_horner_jvp(log: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (coefficients, t, u), (coefficients_dot, t_dot, _) = primals, tangents
    value = _by_horner(log, *primals)
    log_scale = jnp.where(jnp.isinf(value), 0, value) if log else jnp.zeros_like(value)
    t, u = jnp.broadcast_to(t, value.shape), jnp.broadcast_to(u, value.shape)
    change = jnp.zeros_like(value)
    if not isinstance(coefficients_dot, SymbolicZero):
        change += in_cached_blocks(_combination, coefficients_dot, t, u, log_scale)
    if not isinstance(t_dot, SymbolicZero) and coefficients.shape[-1] > 1:
        slopes = (coefficients.shape[-1] - 1) * jnp.diff(coefficients)
        change += in_cached_blocks(_combination, slopes, t, u, log_scale) * t_dot
    return value, change


def _combination(terms: Array, t: Array, u: Array, log_scale: Array) -> Array:
    """sum_i terms_i b[m,i](t) / exp(log_scale), as a linear function of `terms`."""
    degree, exponents = terms.shape[-1] - 1, jnp.finfo(t.dtype).maxexp

    def by_table() -> AnyArray:
        fixed = jax.lax.stop_gradient(log_scale)
        total = _sum(components_first(terms, t.ndim), t, u, fixed)
        return total * jnp.exp(fixed - log_scale)  # 1, but with the derivative of the scale

    if terms.ndim > 1 or t.size < 8 * _HORNER_POINTS or degree >= exponents // 2:
        return jnp.asarray(by_table())
    # Outside the far tails, powers of t / u serve as well and save an exponential for each entry.
    by_powers = partial(_by_powers, terms, t, u, log_scale)
    in_range = _all(log_scale > -0.4 * exponents)
    return jax.lax.cond(in_range, jax.checkpoint(by_powers), jax.checkpoint(by_table))


@jax.custom_batching.custom_vmap
def _all(flags: Array) -> Array:
    """One answer for all the rows of a `vmap`, so that a `cond` on it still runs one branch."""
    return flags.all()


_all.def_vmap(lambda size, batched, flags: (_all(flags), False))


_BLOCK = 8  # terms that one matrix product takes at a time


def _horner_fits(width: int, dtype: np.dtype) -> bool:
    """Whether 2^width, which bounds the sum, fits the dtype with room for the coefficients."""
    return width <= np.finfo(dtype).maxexp - 16


def _horner_on_device(log: bool, coefficients: Array, t: Array, u: Array) -> AnyArray:
    """The polynomial or its logarithm, by a loop that XLA fuses into one pass over the points."""
    sides, zeros = _both_ways(coefficients)
    ratio = jnp.minimum(t, u) / jnp.maximum(t, u)
    width = sides.shape[-1]
    pairs = padded(sides, width + width % 2).reshape(*sides.shape[:-1], -1, 2)
    pairs = jnp.moveaxis(pairs, (-2, -1), (0, 1))

    def step(total: Array, pair: Array) -> tuple[Array, None]:
        # Two terms at a time halve the chain of operations that wait on each other.
        even, odd = (jnp.where(t <= u, *pair[k]) for k in (0, 1))
        return total * ratio**2 + (even + ratio * odd), None

    start = varying(0 * ratio + jnp.zeros(zeros.shape[1:], t.dtype), pairs)
    total, _ = jax.lax.scan(step, start, pairs, reverse=True, unroll=32 if t.size > 4096 else 1)
    return _finished(log, total, zeros, width - 1, t, u)


def _horner_on_host(log: bool, coefficients: np.ndarray, t: np.ndarray, u: np.ndarray) -> AnyArray:
    """The same by matrix products, for coefficients (rows, 1, m + 1) and points (rows, columns)."""
    (sides, zeros), (rows, columns) = _both_ways(coefficients), t.shape
    ratio, width = np.minimum(t, u) / np.maximum(t, u), sides.shape[-1]
    block = max(1 << math.isqrt(width).bit_length(), _BLOCK)  # which keeps both loops short
    powers = np.ones((block + 1, rows, columns), ratio.dtype)
    powers[1] = ratio
    for known in 2 ** np.arange(block.bit_length() - 1):
        np.multiply(powers[1 : known + 1], powers[known], out=powers[known + 1 : 2 * known + 1])
    blocks = padded(sides, -(-width // block) * block).reshape(2, rows, -1, block)
    step, table = max(UNTHREADED // blocks[0, 0].size, 1), powers[:-1].swapaxes(0, 1)
    sums = np.concatenate([blocks @ table[..., k : k + step] for k in range(0, columns, step)], -1)
    sums = np.where((t <= u)[:, None], *sums)
    total = sums[:, -1]
    for k in reversed(range(sums.shape[1] - 1)):
        total = total * powers[-1] + sums[:, k]
    return _finished(log, total, zeros, width - 1, t, u)


def _by_powers(coefficients: Array, t: Array, u: Array, log_scale: Array) -> Array:
    """One polynomial over exp(log_scale), linear in its coefficients so that it transposes."""
    width = len(coefficients)
    terms, count = coefficients * _binomials(width).astype(t.dtype), -(-width // _BLOCK)
    near, far = jnp.where(t <= u, t, u), jnp.where(t <= u, u, t)
    # With i = 8a + b, r^i = r^(8a) r^b: two short tables of powers and a matrix product.
    ratio = (near / far).ravel()
    blocks = padded(jnp.stack([terms, terms[::-1]]), _BLOCK * count).reshape(2, count, _BLOCK)
    scale = jnp.exp((width - 1) * jnp.log(far) - log_scale).ravel()
    sides = jnp.stack([t <= u, t > u]).reshape(2, 1, -1)
    coarse = jnp.where(sides, scale, 0) * _powers(ratio**_BLOCK, count)
    fine = jnp.matmul(blocks, _powers(ratio, _BLOCK), precision="highest")
    return jnp.sum(coarse * fine, axis=(0, 1)).reshape(t.shape)


@lru_cache(64)
def _binomials(width: int) -> np.ndarray:
    return np.array([float(math.comb(width - 1, i)) for i in range(width)])


def _both_ways(coefficients: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The terms from each end, on a new first axis, and how many zeros were dropped before them.

    Leading zeros are factored out as a power of t or u, so that what is left cannot underflow.
    """
    xp, width = namespace(coefficients), coefficients.shape[-1]
    terms = coefficients * _binomials(width).astype(coefficients.dtype)
    sides = xp.stack([terms, terms[..., ::-1]])
    zeros = (sides != 0).argmax(axis=-1)
    if not may_be_set(zeros):
        return sides, zeros.astype(coefficients.dtype)
    index = zeros[..., None] + np.arange(width)
    moved = xp.take_along_axis(sides, xp.minimum(index, width - 1), axis=-1)
    return xp.where(index < width, moved, 0), zeros.astype(coefficients.dtype)


def _finished(
    log: bool, total: AnyArray, zeros: AnyArray, degree: int, t: AnyArray, u: AnyArray
) -> AnyArray:
    xp = namespace(total)
    power = xp.where(t <= u, *zeros)
    scale = xp.where(power > 0, power * xp.log(xp.minimum(t, u)), 0)
    scale = scale + (degree - power) * xp.log(xp.maximum(t, u))
    return xp.log(total) + scale if log else xp.sign(total) * xp.exp(xp.log(abs(total)) + scale)


def _powers(base: Array, count: int) -> Array:
    """base^k for k < count, by squaring, with shape (count, len(base))."""
    exponents, powers = jnp.arange(count)[:, None], jnp.ones((count, len(base)), base.dtype)
    for bit in range((count - 1).bit_length()):
        powers *= jnp.where(exponents >> bit & 1, base ** (1 << bit), 1)
    return powers
