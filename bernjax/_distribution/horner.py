"""A Bernstein polynomial as u^m times an ordinary polynomial in t / u, for t up to 1/2.

Above 1/2 it is the mirror image, so the ratio never exceeds 1. The coefficients have shape
(..., m + 1), and their leading axes broadcast against the points.
"""

import math
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._runtime.arrays import AnyArray, namespace, padded, varying

_BLOCK = 8  # terms that one matrix product takes at a time


def fits(width: int, dtype: np.dtype) -> bool:
    """Whether 2^width, which bounds the sum, fits the dtype with room for the coefficients."""
    return width <= np.finfo(dtype).maxexp - 16


def on_device(log: bool, coefficients: Array, t: Array, u: Array) -> AnyArray:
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


def on_host(log: bool, coefficients: np.ndarray, t: np.ndarray, u: np.ndarray) -> AnyArray:
    """The same by matrix products, for coefficients (rows, 1, m + 1) and points (rows, columns)."""
    sides, zeros = _both_ways(coefficients)
    ratio, width = np.minimum(t, u) / np.maximum(t, u), sides.shape[-1]
    block = max(math.isqrt(width), _BLOCK)  # which makes the two loops equally short
    powers = np.ones((block + 1, *ratio.shape), ratio.dtype)
    for k in range(block):
        np.multiply(powers[k], ratio, out=powers[k + 1])
    blocks = padded(sides, -(-width // block) * block).reshape(2, len(ratio), -1, block)
    sums = blocks @ powers[:-1].swapaxes(0, 1)
    total = sums[:, :, -1]
    for k in reversed(range(sums.shape[2] - 1)):
        total = total * powers[-1] + sums[:, :, k]
    return _finished(log, np.where(t <= u, *total), zeros, width - 1, t, u)


def by_powers(coefficients: Array, t: Array, u: Array, log_scale: Array) -> Array:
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
