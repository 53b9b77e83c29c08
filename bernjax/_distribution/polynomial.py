"""sum_i c_i b[m,i](t) and its logarithm, with derivatives of every order.

The value is worked out as a mantissa times exp(scale), which neither underflows in a far tail nor
overflows at a high degree. That takes shortcuts at zero coefficients and at the ends, so the
derivatives are not left to autodiff: they come from the basis itself.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from bernjax._problem.basis import Degree, log_basis, matmul, scaled_basis, shift_down
from bernjax._runtime.arrays import T, bucket, custom_jvp, in_jax, namespace, padded, varying
from bernjax._runtime.programs import lenient

_BLOCK_ENTRIES = 2**20


def _in_blocks(
    function: Callable[..., T], coefficients: Array, degree: Degree, *points: Array
) -> T:
    """Run a function that tabulates the basis, on blocks of points whose tables fit the cache."""
    like, block = points[0], max(_BLOCK_ENTRIES // bucket(len(coefficients), 16), 256)
    if like.size <= 2 * block:
        return function(coefficients, degree, *points)
    block = min(range(block, block // 2, -16), key=lambda size: -like.size % size)  # least padding

    def split(array: Array) -> Array:
        return jnp.pad(array.ravel(), (0, -like.size % block), mode="edge").reshape(-1, block)

    # Reverse mode works each table out again, since storing them would undo the blocks.
    each = jax.checkpoint(lambda part: function(coefficients, degree, *part), prevent_cse=False)
    results = jax.lax.map(each, tuple(map(split, points)))
    return jax.tree.map(lambda array: array.ravel()[: like.size].reshape(like.shape), results)


def _with_binomials(coefficients: Array, degree: Degree) -> Array:
    width, one = len(coefficients), jnp.ones((), coefficients.dtype)
    return coefficients * jnp.exp(log_basis(degree, jnp.arange(width), one, one, width))


def _by_horner(coefficients: Array, degree: Degree, t: Array, u: Array) -> tuple[Array, Array]:
    """u^m times a polynomial in t/u, or the mirror image of that for t above 1/2."""
    width, terms = len(coefficients), _with_binomials(coefficients, degree)
    index = jnp.arange(width)
    near, far = jnp.minimum(t, u), jnp.maximum(t, u)

    # Leading zeros are factored out as a power, so what is left cannot underflow.
    used = terms != 0
    first, last = used.argmax(), width - 1 - used[::-1].argmax()
    rising = jnp.where(first + index <= last, jnp.take(terms, first + index, mode="clip"), 0)
    falling = jnp.where(last - index >= first, jnp.take(terms, last - index, mode="clip"), 0)
    ratio = near / far
    pairs = jnp.stack([padded(c, width + width % 2).reshape(-1, 2) for c in (rising, falling)], 1)

    def step(total: Array, pair: Array) -> tuple[Array, None]:
        # Two terms at a time halve the chain of operations that wait on each other.
        even, odd = (jnp.where(t <= u, pair[0, k], pair[1, k]) for k in (0, 1))
        return total * ratio**2 + (even + ratio * odd), None

    unroll = 32 if t.size > 4096 else 1
    mantissa, _ = jax.lax.scan(step, varying(0 * ratio, pairs), pairs, reverse=True, unroll=unroll)
    power = jnp.where(t <= u, first, jnp.maximum(degree - last, 0))
    scale = jnp.where(power > 0, power * jnp.log(near), 0) + (degree - power) * jnp.log(far)
    return mantissa, scale


def _by_logarithms(coefficients: Array, degree: Degree, t: Array, u: Array) -> tuple[Array, Array]:
    xp, width = namespace(coefficients, t), len(coefficients)
    # An optimum has few positive weights, and NumPy can pass over the rest.
    index = np.flatnonzero(coefficients) if xp is np and coefficients.any() else xp.arange(width)
    coefficients = coefficients[index] if xp is np else coefficients
    logs = log_basis(degree, index, t[..., None], u[..., None], width) + xp.log(abs(coefficients))
    scale = _finite(logs.max(axis=-1))
    return matmul(xp.exp(logs - scale[..., None]), xp.sign(coefficients)), scale


def _evaluate(coefficients: Array, degree: Degree, t: Array, u: Array) -> tuple[Array, Array]:
    if not in_jax(coefficients, degree, t):
        return _by_logarithms(coefficients, degree, t, u)
    if len(coefficients) <= jnp.finfo(t.dtype).maxexp - 16:  # the binomials fit the dtype
        return _by_horner(coefficients, degree, t, u)
    return _in_blocks(_by_logarithms, coefficients, degree, t, u)


def _finite(log_scale: Array) -> Array:
    xp = namespace(log_scale)
    return xp.where(xp.isinf(log_scale), 0, log_scale)


@custom_jvp
def log_polynomial(coefficients: Array, degree: Degree, t: Array, u: Array) -> Array:
    mantissa, scale = _evaluate(coefficients, degree, t, u)
    return namespace(scale).log(mantissa) + scale


@custom_jvp
def polynomial(coefficients: Array, degree: Degree, t: Array, u: Array) -> Array:
    mantissa, scale = _evaluate(coefficients, degree, t, u)
    xp = namespace(scale)
    return xp.sign(mantissa) * xp.exp(xp.log(abs(mantissa)) + scale)


def _powers(base: Array, count: int) -> Array:
    """base^k for k < count, by squaring, with shape (count, len(base))."""
    exponents, powers = jnp.arange(count)[:, None], jnp.ones((count, len(base)), base.dtype)
    for bit in range((count - 1).bit_length()):
        powers *= jnp.where(exponents >> bit & 1, base ** (1 << bit), 1)
    return powers


def _combination(terms: Array, degree: Degree, t: Array, u: Array, log_scale: Array) -> Array:
    """sum_i terms_i b[degree,i](t) / exp(log_scale), as a linear function of `terms`."""
    width, exponents = len(terms), jnp.finfo(t.dtype).maxexp

    def anywhere() -> Array:
        values = scaled_basis(width, degree, t, u, log_scale)
        return jnp.tensordot(terms, values, 1, precision="highest")

    def outside_the_tails() -> Array:
        index, scaled = jnp.arange(width), _with_binomials(terms, degree)
        mirrored = scaled[jnp.where(index <= degree, degree - index, index)]
        near, far = jnp.where(t <= u, t, u), jnp.where(t <= u, u, t)
        # With i = 8a + b, r^i = r^(8a) r^b: two short tables of powers and a matrix product.
        ratio, count = (near / far).ravel(), -(-width // 8)
        table = jnp.stack([padded(c, 8 * count).reshape(count, 8) for c in (scaled, mirrored)])
        scale = jnp.exp(degree * jnp.log(far) - log_scale).ravel()
        sides = jnp.stack([t <= u, t > u]).reshape(2, 1, -1)
        coarse = jnp.where(sides, scale, 0) * _powers(ratio**8, count)
        return jnp.sum(coarse * matmul(table, _powers(ratio, 8)), axis=(0, 1)).reshape(t.shape)

    if t.size < 8192 or width > exponents // 2:
        return anywhere()
    # The second form saves an exponential for each entry, which pays for compiling both.
    in_range = jnp.all(log_scale > -0.4 * exponents)
    return jax.lax.cond(in_range, jax.checkpoint(outside_the_tails), jax.checkpoint(anywhere))


def _tangent(primals: tuple, tangents: tuple, log_scale: Array) -> Array:
    """The change in the polynomial, divided by exp(log_scale)."""
    coefficients, degree, t, u = primals
    coefficients_dot, _, t_dot, _ = tangents
    change = jnp.zeros_like(t)
    if not isinstance(coefficients_dot, SymbolicZero):
        change += _in_blocks(_combination, coefficients_dot, degree, t, u, log_scale)
    if not isinstance(t_dot, SymbolicZero):
        slopes = degree * (shift_down(coefficients) - coefficients)
        change += _in_blocks(_combination, slopes, degree - 1, t, u, log_scale) * t_dot
    return change


@partial(log_polynomial.defjvp, symbolic_zeros=True)
@lenient()
def _log_polynomial_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = log_polynomial(*primals)
    return value, _tangent(primals, tangents, _finite(value))


@partial(polynomial.defjvp, symbolic_zeros=True)
@lenient()
def _polynomial_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = polynomial(*primals)
    return value, _tangent(primals, tangents, jnp.zeros_like(value))
