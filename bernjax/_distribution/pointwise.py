"""One distribution at an array of points.

Every function takes the weights, the degree, the support, and then places or probabilities.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._problem.basis import Degree, shift_up, sums_from_top
from bernjax._runtime.arrays import (
    AnyArray,
    constant,
    custom_jvp,
    loop,
    namespace,
    padded,
    special,
)
from bernjax._runtime.programs import lenient

from .polynomial import log_polynomial, polynomial
from .support import Place, Support


def log_prob(weights: Array, degree: Degree, support: Support, at: Place) -> Array:
    xp = namespace(weights)
    value = log_polynomial((degree + 1) * weights, degree, at.t, at.u) - xp.log(support.length)
    return xp.where(at.outside, -xp.inf, value)


def prob(weights: Array, degree: Degree, support: Support, at: Place) -> Array:
    value = polynomial((degree + 1) * weights, degree, at.t, at.u) / support.length
    return namespace(weights).where(at.outside, 0, value)


def cdf(weights: Array, degree: Degree, support: Support, at: Place) -> Array:
    return namespace(weights).where(at.outside, at.above, _tails(weights, degree, at.t, at.u)[0])


def survival(weights: Array, degree: Degree, support: Support, at: Place) -> Array:
    return namespace(weights).where(at.outside, at.below, _tails(weights, degree, at.t, at.u)[1])


def icdf(weights: Array, degree: Degree, support: Support, q: Array) -> Array:
    xp, valid = namespace(weights), (q >= 0) & (q <= 1)
    t, u = _quantile(weights, degree, xp.where(valid, q, 0.5))
    return xp.where(valid, support.at(t, u), xp.nan)


def logit_quantile(weights: Array, degree: Degree, support: Support, q: Array) -> Array:
    """log(t / u) at the quantile, in which both tails keep their digits."""
    xp, inner = namespace(weights), (q > 0) & (q < 1)
    t, u = _quantile(weights, degree, xp.where(inner, q, 0.5))
    ends = xp.where(q == 0, -np.inf, xp.where(q == 1, np.inf, np.nan))
    return xp.where(inner, xp.log(t) - xp.log(u), ends)


def _tail_coefficients(weights: Array) -> tuple[Array, Array]:
    """The cdf and the survival function are polynomials of one degree more, with these."""
    weights = padded(weights, len(weights) + 1)
    return shift_up(weights.cumsum()), sums_from_top(weights)


def _total(weights: Array) -> Array:
    """The sum of the weights, less a rounding error: a cdf must end at exactly 1."""
    xp, excess = namespace(weights), constant(weights.sum() - 1)
    rounding = abs(excess) < 16 * xp.finfo(weights.dtype).eps
    return weights.sum() - xp.where(rounding, excess, 0)


def _tails(weights: Array, degree: Degree, t: AnyArray, u: AnyArray) -> tuple[Array, Array]:
    """The cdf and the survival function. The smaller is accurate, and gives the other."""
    lower, upper = (polynomial(c, degree + 1, t, u) for c in _tail_coefficients(weights))
    xp, total, left = namespace(weights), _total(weights), lower <= upper
    return xp.where(left, lower, total - upper), xp.where(left, total - lower, upper)


@custom_jvp
def _quantile(weights: Array, degree: Degree, q: Array) -> tuple[Array, Array]:
    """Solve for the logit of t, in which the logarithm of a tail is close to a straight line."""
    xp, sigmoid = namespace(weights, q), special(weights, q).expit
    info, lower = xp.finfo(q.dtype), q <= 0.5
    rising, falling = _tail_coefficients(weights)
    target = xp.log(xp.where(lower, q, xp.maximum(_total(weights) - q, 0)))
    sign = xp.where(lower, 1, -1)

    def unfinished(state: tuple) -> Array:
        _, _, _, change, steps = state
        return xp.any(change > 4 * info.eps) & (steps < 100)

    def step(state: tuple) -> tuple:
        z, left, right, before, steps = state
        t, u = sigmoid(z), sigmoid(-z)
        tail = xp.where(lower, *(log_polynomial(c, degree + 1, t, u) for c in (rising, falling)))
        error = sign * (tail - target)
        slope = xp.exp(log_polynomial((degree + 1) * weights, degree, t, u) + xp.log(t * u) - tail)
        left, right = xp.where(error < 0, z, left), xp.where(error < 0, right, z)
        newton = z - error / slope
        # Newton's error is about the square of its step. Where it strays or dawdles, bisect.
        # XLA may work `trusted` out twice, so near the root it must not hang on a rounding error.
        slack = info.eps**0.5 * (1 + abs(z))
        trusted = (newton >= left - slack) & (newton <= right + slack) & (steps % 8 < 7)
        following = xp.where(trusted, newton, xp.sinh((xp.arcsinh(left) + xp.arcsinh(right)) / 2))
        change = xp.where(trusted, 100 * xp.maximum(error**2, (newton - z) ** 2), right - left)
        done = before <= 4 * info.eps
        change = xp.where(done, 0, change / (1 + abs(z)))
        return xp.where(done, z, following), left, right, change, steps + 1

    # Start at the mean of the component in which the cumulative weight passes q.
    component = xp.searchsorted(rising[1:], q).clip(0, degree).astype(q.dtype)
    start = xp.log((component + 1) / (degree + 1 - component))
    reach = xp.full_like(q, -xp.log(info.tiny) - 1)
    interior = (q > 0) & (q < 1)
    state = (start, -reach, reach, interior.astype(q.dtype), 0)
    z = loop(unfinished, step, state, (weights, q))[0]
    z = xp.where(interior, z, -sign * xp.inf)
    return sigmoid(z), sigmoid(-z)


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
