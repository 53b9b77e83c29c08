"""The logarithm of the normal cdf and its inverse, with finite derivatives however far out.

JAX has no such inverse, and the derivative of its `log_ndtr` overflows. Both come here from the
series log Phi(z) = -z^2 / 2 - log(-z sqrt(2 pi)) + log(1 - 1 / z^2 + 3 / z^4 - ...).
"""

import math

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array

from bernjax._core.arrays import AnyArray, in_jax, namespace

ROOT_TWO_PI = math.sqrt(2 * math.pi)


def log_lower_tail(z: AnyArray) -> AnyArray:
    """log Phi(z), for z <= 0."""
    if not in_jax(z):
        return scipy.special.log_ndtr(z)
    # Past this point a second derivative would overflow, since it divides by Phi(z)^2.
    switch = -0.9 * math.sqrt(-math.log(np.finfo(z.dtype).tiny))
    is_far = z < switch
    near, far = jnp.where(is_far, switch, z), jnp.where(is_far, z, switch)
    usual = jnp.log(jax.lax.erfc(-near / math.sqrt(2)) / 2)
    return jnp.where(is_far, _log_mills_ratio(far * far) - far * far / 2, usual)


def log_cdf(z: AnyArray) -> AnyArray:
    """log Phi(z)."""
    xp, negative = namespace(z), z < 0
    tail = log_lower_tail(xp.where(negative, z, -z))
    return xp.where(negative, tail, xp.log1p(-xp.exp(tail)))


def lower_quantile(log_p: AnyArray) -> AnyArray:
    """The z <= 0 at which log Phi(z) is `log_p`."""
    if not in_jax(log_p):
        return scipy.special.ndtri_exp(log_p)
    switch = 0.9 * math.log(np.finfo(log_p.dtype).tiny)  # shortly before p underflows
    is_far = log_p < switch
    far = jnp.where(is_far, log_p, switch)
    square = -2 * far
    for _ in range(3):  # each pass divides the error by z^2, which is 150 or more
        square = 2 * (_log_mills_ratio(square) - far)
    return jnp.where(is_far, -jnp.sqrt(square), _quantile(jnp.where(is_far, switch, log_p)))


def from_logit(logit: AnyArray) -> AnyArray:
    """The z at which log(Phi(z) / Phi(-z)) is the finite `logit`."""
    xp, negative = namespace(logit), logit < 0
    z = lower_quantile(-xp.logaddexp(0, xp.where(negative, -logit, logit)))
    return xp.where(negative, z, -z)


def to_logit(z: AnyArray) -> AnyArray:
    """log(Phi(z) / Phi(-z)), for finite z."""
    xp, negative = namespace(z), z < 0
    tail = log_lower_tail(xp.where(negative, z, -z))
    logit = tail - xp.log1p(-xp.exp(tail))
    return xp.where(negative, logit, -logit)


def _log_mills_ratio(square: Array) -> Array:
    """log Phi(z) + z^2 / 2, given z^2. Seven terms are within rounding wherever it is used."""
    series = 1.0
    for odd in (11, 9, 7, 5, 3, 1):
        series = 1 - odd * series / square
    return jnp.log(series / (ROOT_TWO_PI * jnp.sqrt(square)))


@jax.custom_jvp
def _quantile(log_p: Array) -> Array:
    return jax.scipy.special.ndtri(jnp.exp(log_p))


_quantile.defjvps(lambda change, z, log_p: change * ROOT_TWO_PI * jnp.exp(log_p + z * z / 2))
