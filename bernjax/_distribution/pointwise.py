"""The mixture of beta densities on the unit scale.

The weights have shape (..., m + 1), and their leading axes broadcast against the points.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._runtime.arrays import AnyArray, bucket, constant, in_jax, namespace, padded
from bernjax._runtime.programs import lenient, program

from .dispatch import in_tiles, on_device
from .polynomial import components_first, in_blocks, log_basis, log_polynomial, polynomial
from .roots import bracketed_newton
from .support import Place
from .tails import NOTHING, log_sigmoid
from .warped import Located

# On the host, a few quantiles at any degree to 255 share one program of this width.
_FEW, _SHARED_WIDTH = 64, 257


@on_device
def prob(weights: AnyArray, at: Place) -> AnyArray:
    value = polynomial(weights.shape[-1] * weights, at.t, at.u)
    return namespace(value).where(at.outside, 0, value)


@on_device
def log_prob(weights: AnyArray, at: Place | Located) -> AnyArray:
    value = _log_polynomial(weights, at) + math.log(weights.shape[-1])
    place = at if isinstance(at, Place) else at.place
    return namespace(value).where(place.outside, -np.inf, value)


@on_device
def cdf(weights: AnyArray, at: Place) -> AnyArray:
    return namespace(weights, at).where(at.outside, at.above, _tails(weights, at)[0])


@on_device
def survival(weights: AnyArray, at: Place) -> AnyArray:
    return namespace(weights, at).where(at.outside, at.below, _tails(weights, at)[1])


@on_device
def logit(weights: AnyArray, at: Place | Located) -> AnyArray:
    """log(cdf / survival). Those are t and u times polynomials that do not vanish at the ends."""
    lower, upper = (_log_polynomial(c, at) for c in _quotients(weights))
    log_t, log_u = _logs(at)
    return (log_t + lower) - (log_u + upper)


@on_device
def logit_quantile(weights: AnyArray, target: AnyArray) -> AnyArray:
    """log(t / u) at the point where log(cdf / survival) is the finite `target`."""
    if in_jax(weights, target):
        return _logit_quantile(weights, target)
    logs, is_few = _log_terms(weights), weights.ndim == 1 and np.size(target) <= 4 * _FEW
    width = bucket(logs.shape[-1], _SHARED_WIDTH if is_few else 8, steps=4)
    logs = padded(logs, width, -np.inf).reshape(*weights.shape[:-1], 2 * width)
    return in_tiles(_compiled_solve, logs, target, size=_FEW if is_few else 1024)


def total(weights: AnyArray) -> AnyArray:
    """The sum of the weights, less a rounding error: a cdf must end at exactly 1."""
    xp, exact = namespace(weights), weights.sum(axis=-1)
    excess = constant(exact - 1)
    return exact - xp.where(abs(excess) < 16 * xp.finfo(weights.dtype).eps, excess, 0)


def _sums(weights: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The sums of the weights up to each one, and from each one on."""
    return weights.cumsum(axis=-1), weights[..., ::-1].cumsum(axis=-1)[..., ::-1]


def _tail_coefficients(weights: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The cdf and the survival function are polynomials of one degree more, with these."""
    xp, (rising, falling) = namespace(weights), _sums(weights)
    zero = xp.zeros_like(weights[..., :1])
    return xp.concatenate([zero, rising], axis=-1), xp.concatenate([falling, zero], axis=-1)


def _quotients(weights: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The coefficients of cdf / t and of survival / u, both over m + 1."""
    counts, (rising, falling) = (
        np.arange(weights.shape[-1], dtype=weights.dtype) + 1,
        _sums(weights),
    )
    return rising / counts, falling / counts[::-1]


def _tails(weights: AnyArray, at: Place) -> tuple[AnyArray, AnyArray]:
    """The cdf and the survival function. The smaller is accurate, and gives the other."""
    lower, upper = (polynomial(c, at.t, at.u) for c in _tail_coefficients(weights))
    xp, whole, left = namespace(lower), total(weights), lower <= upper
    return xp.where(left, lower, whole - upper), xp.where(left, whole - lower, upper)


def _logs(at: Place | Located) -> tuple[AnyArray, AnyArray]:
    """log t and log u, with a derivative of 0 where they are -inf."""
    xp = namespace(at)
    if isinstance(at, Place):
        t, u = (xp.where(p == 0, -np.inf, xp.log(xp.where(p == 0, 1, p))) for p in (at.t, at.u))
    else:
        t, u = (xp.where(log < NOTHING / 2, -np.inf, log) for log in (at.log_t, at.log_u))
    return t, u


def _log_polynomial(coefficients: AnyArray, at: Place | Located) -> AnyArray:
    """Past k coefficients of zero a polynomial goes as t^k. So where a warp's t would underflow,
    the polynomial is taken at a small t and continued by that law.
    """
    if isinstance(at, Place):
        return log_polynomial(coefficients, at.t, at.u)
    xp, (t, u, _, _) = namespace(coefficients, at), at.place
    least, index = float(np.finfo(t.dtype).tiny) ** 0.5, np.arange(coefficients.shape[-1])
    point, rest = [], 0
    for near, log, distance in zip((t, u), _logs(at), (index, index[::-1]), strict=True):
        zeros = xp.where(coefficients == 0, len(index), distance.astype(t.dtype)).min(axis=-1)
        deep = (zeros > 0) & (near < least)
        point.append(xp.where(deep, least, near))
        rest = rest + constant(zeros) * xp.where(deep, log - math.log(least), 0)
    return log_polynomial(coefficients, *xp.broadcast_arrays(*point)) + rest


def _log_terms(weights: AnyArray) -> AnyArray:
    """The terms of the cdf and of the survival at t = 1/2, in logarithms: (..., 2, m + 2)."""
    xp = namespace(weights)
    basis = log_basis(weights.shape[-1], np.array(0.5), np.array(0.5)).astype(weights.dtype)
    return xp.log(xp.stack(_tail_coefficients(weights), axis=-2)) + basis


def _solve(logs: Array, target: Array) -> Array:
    """With z = log(t / u), cdf / survival = sum_i a_i e^(i z) / sum_i b_i e^(i z).

    `logs` holds log a and then log b. In z the logarithm of that ratio is nearly straight in both
    tails, and nothing underflows.
    """
    shape, width = np.broadcast_shapes(logs.shape[:-1], target.shape), logs.shape[-1] // 2
    terms = components_first(logs, len(shape))
    terms = terms.reshape(2, width, *terms.shape[1:])
    index = np.arange(width, dtype=logs.dtype).reshape(-1, *[1] * len(shape))

    def excess(parameters: tuple, z: Array) -> tuple[Array, Array]:
        exponents = parameters[0] + index * z
        top = exponents.max(axis=1)
        sizes = jnp.exp(exponents - top[:, None])
        sums = sizes.sum(axis=1)
        means = (index * sizes).sum(axis=1) / sums
        return top[0] - top[1] + jnp.log(sums[0] / sums[1]) - parameters[1], means[0] - means[1]

    # The cdf lies between those of the first and the last component, which bounds z.
    target = jnp.broadcast_to(target, shape)
    reach = abs(target) + math.log(width) + 1
    return bracketed_newton(excess, (terms, target), target, -reach, reach)


_compiled_solve = program(_solve)


@jax.custom_jvp
def _logit_quantile(weights: Array, target: Array) -> Array:
    return in_blocks(_solve, _log_terms(weights).reshape(*weights.shape[:-1], -1), target)


@_logit_quantile.defjvp
@lenient()
def _logit_quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # logit(z) = target gives dz = (d target - d logit) / slope. With cdf = t P and survival = u Q,
    # the slope is f (u / P + t / Q). Only these ratios are needed, which are constant far out.
    (weights, _), (weights_dot, target_dot) = primals, tangents
    z = _logit_quantile(*primals)
    least = math.log(jnp.finfo(z.dtype).tiny) / 2
    t, u = (jnp.exp(jnp.maximum(log_sigmoid(side), least)) for side in (z, -z))

    def logs(weights: Array) -> AnyArray:
        coefficients = jnp.stack([*_quotients(weights), weights])
        return jax.vmap(partial(log_polynomial, t=t, u=u))(coefficients)

    (lower, upper, density), changes = jax.jvp(logs, (weights,), (weights_dot,))
    slope = u * jnp.exp(density - lower) + t * jnp.exp(density - upper)
    rises = slope > math.exp(least)
    change = jnp.where(rises, target_dot - changes[0] + changes[1], 0)
    return z, change / jnp.where(rises, slope, 1)
