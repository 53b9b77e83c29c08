"""One distribution at an array of points.

Every function takes the weights, the degree, the support, and then places or probabilities.
"""

import jax
import jax.numpy as jnp
from jax import Array

from bernjax._problem.basis import Degree, shift_up
from bernjax._runtime.arrays import AnyArray, padded, varying
from bernjax._runtime.programs import lenient

from .polynomial import log_polynomial, polynomial
from .support import Place, Support


def log_prob(weights: Array, degree: Degree, support: Support, at: Place) -> Array:
    value = log_polynomial((degree + 1) * weights, degree, at.t, at.u) - jnp.log(support.length)
    return jnp.where(at.outside, -jnp.inf, value)


def prob(weights: Array, degree: Degree, support: Support, at: Place) -> Array:
    value = polynomial((degree + 1) * weights, degree, at.t, at.u) / support.length
    return jnp.where(at.outside, 0, value)


def cdf(weights: Array, degree: Degree, support: Support, at: Place) -> Array:
    return jnp.where(at.outside, at.above, _tails(weights, degree, at.t, at.u)[0])


def survival(weights: Array, degree: Degree, support: Support, at: Place) -> Array:
    return jnp.where(at.outside, at.below, _tails(weights, degree, at.t, at.u)[1])


def icdf(weights: Array, degree: Degree, support: Support, q: Array) -> Array:
    valid = (q >= 0) & (q <= 1)
    t, u = _quantile(weights, degree, jnp.where(valid, q, 0.5))
    return jnp.where(valid, support.at(t, u), jnp.nan)


def _tail_coefficients(weights: Array) -> tuple[Array, Array]:
    """The cdf and the survival function are polynomials of one degree more, with these."""
    weights = padded(weights, len(weights) + 1)
    return shift_up(jnp.cumsum(weights)), jax.lax.cumsum(weights, reverse=True)


def _total(weights: Array) -> Array:
    """The sum of the weights, less a rounding error: a cdf must end at exactly 1."""
    excess = jax.lax.stop_gradient(weights.sum() - 1)
    rounding = abs(excess) < 16 * jnp.finfo(weights.dtype).eps
    return weights.sum() - jnp.where(rounding, excess, 0)


def _tails(weights: Array, degree: Degree, t: AnyArray, u: AnyArray) -> tuple[Array, Array]:
    """The cdf and the survival function. The smaller is accurate, and gives the other."""
    lower, upper = (polynomial(c, degree + 1, t, u) for c in _tail_coefficients(weights))
    total, left = _total(weights), lower <= upper
    return jnp.where(left, lower, total - upper), jnp.where(left, total - lower, upper)


@jax.custom_jvp
def _quantile(weights: Array, degree: Degree, q: Array) -> tuple[Array, Array]:
    """Solve for the logit of t, in which the logarithm of a tail is close to a straight line."""
    info, lower = jnp.finfo(q.dtype), q <= 0.5
    rising, falling = _tail_coefficients(weights)
    target = jnp.log(jnp.where(lower, q, jnp.maximum(_total(weights) - q, 0)))
    sign = jnp.where(lower, 1, -1)

    def unfinished(state: tuple) -> Array:
        _, _, _, change, steps = state
        return jnp.any(change > 4 * info.eps) & (steps < 100)

    def step(state: tuple) -> tuple:
        z, left, right, before, steps = state
        t, u = jax.nn.sigmoid(z), jax.nn.sigmoid(-z)
        tail = jnp.where(lower, *(log_polynomial(c, degree + 1, t, u) for c in (rising, falling)))
        error = sign * (tail - target)
        slope = jnp.exp(
            log_polynomial((degree + 1) * weights, degree, t, u) + jnp.log(t * u) - tail
        )
        left, right = jnp.where(error < 0, z, left), jnp.where(error < 0, right, z)
        newton = z - error / slope
        # Newton's error is about the square of its step. Where it strays or dawdles, bisect.
        # XLA may work `trusted` out twice, so near the root it must not hang on a rounding error.
        slack = info.eps**0.5 * (1 + abs(z))
        trusted = (newton >= left - slack) & (newton <= right + slack) & (steps % 8 < 7)
        following = jnp.where(
            trusted, newton, jnp.sinh((jnp.arcsinh(left) + jnp.arcsinh(right)) / 2)
        )
        change = jnp.where(trusted, 100 * jnp.maximum(error**2, (newton - z) ** 2), right - left)
        done = before <= 4 * info.eps
        change = jnp.where(done, 0, change / (1 + abs(z)))
        return jnp.where(done, z, following), left, right, change, steps + 1

    # Start at the mean of the component in which the cumulative weight passes q.
    component = jnp.searchsorted(rising[1:], q).clip(0, degree).astype(q.dtype)
    start = jnp.log((component + 1) / (degree + 1 - component))
    reach = jnp.full_like(q, -jnp.log(info.tiny) - 1)
    interior = (q > 0) & (q < 1)
    state = (start, -reach, reach, interior.astype(q.dtype), 0)
    z = jax.lax.while_loop(unfinished, step, varying(state, weights, q))[0]
    z = jnp.where(interior, z, -sign * jnp.inf)
    return jax.nn.sigmoid(z), jax.nn.sigmoid(-z)


@_quantile.defjvp
@lenient()
def _quantile_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    # cdf(t) = q gives dt = (dq - d cdf) / f.
    (weights, degree, q), (weights_dot, _, q_dot) = primals, tangents
    t, u = _quantile(weights, degree, q)
    _, cdf_dot = jax.jvp(lambda w: _tails(w, degree, t, u)[0], (weights,), (weights_dot,))
    density = polynomial((degree + 1) * weights, degree, t, u)
    positive = density > 0
    t_dot = jnp.where(positive, q_dot - (q < 1) * cdf_dot, 0) / jnp.where(positive, density, 1)
    return (t, u), (t_dot, -t_dot)
