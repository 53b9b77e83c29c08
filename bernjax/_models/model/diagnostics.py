"""Whether a search ended at a maximum, and if not, which parameters are the cause."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._inference.covariance import Covariance, from_information, matmul, principal_directions
from bernjax._inference.newton import Ascent
from bernjax._inference.objective import Objective, Point
from bernjax._runtime.arrays import AnyArray, Scalar

# Where the likelihood levels off towards infinity, a Newton step multiplies a parameter's variance
# by e or more. At a true maximum the last step leaves it as it was.
_GROWTH = 1.5
_LEVEL = 0.01  # a drop this small is none: one standard error from a maximum, it is near 1/2
_SHORTER = 0.25 ** np.arange(8)  # in standard errors: the steps that look for a way up
_CERTAIN = 1e-3  # a row whose log-likelihood is this close to 0 has a probability of 1
_MERGED, _PARTED = 1e-5, 1e-3  # 1 less the correlation of two parameters' scores


class Diagnostics(NamedTuple):
    """Flags, one for each parameter."""

    diverging: AnyArray  # best at infinity, as the logit of a weight of 0 is; that is no fault
    rising: AnyArray  # the search stopped while the objective still rose
    blocked: AnyArray  # rising, and towards NaN
    saddle: AnyArray  # or merged with another
    separating: AnyArray


def diagnose(objective: Objective, ascent: Ascent, start: Array, tol: Scalar) -> Diagnostics:
    point, none = ascent.point, jnp.zeros(len(start), bool)
    factor, signs = principal_directions(point.information)
    variances = _variances(factor, signs)
    has_grown = variances > _GROWTH * _variances(*principal_directions(ascent.previous))
    has_grown &= ascent.is_stationary
    scales = jnp.sqrt(jnp.maximum(abs(point.information), point.products).diagonal())
    scales = jnp.where(scales > 0, scales, 1)
    rising = ~ascent.is_stationary & _largest(point.gradient / scales)

    # Rounding can give a flat direction a negative curvature, and a weak maximum a variance that
    # grows. So the values must confirm both.
    curves_up = ascent.is_stationary & (signs[0] < 0)
    covariance = from_information(point.information)
    steps = jnp.concatenate(
        [shifts(covariance), _SHORTER[:, None].astype(start.dtype) * factor[:1]]
    )
    is_needed = jnp.concatenate([has_grown, jnp.broadcast_to(curves_up, _SHORTER.shape)])
    gains = _gains(objective, point, steps, is_needed)
    is_saddle = (gains[len(start) :] > tol + objective.noise(point.terms)).any()
    diverging = has_grown & ~(gains[: len(start)] < -_LEVEL).all(axis=1)

    # Two more causes show only in the scores at another point, which few fits need.
    is_certain = abs(point.terms) < _CERTAIN
    may_separate = is_certain.any() & (has_grown.any() | (signs <= 0).any())
    apart = _parting_step(point, objective.weights.sum())
    twins = (apart != 0) & ascent.is_stationary & ~may_separate

    def look_elsewhere() -> tuple[Array, Array]:
        scores = objective.scores(jnp.where(twins.any(), point.params + apart, start))
        products = matmul(scores.T * objective.weights[None, :], scores)
        has_parted = jnp.where(twins[:, None] & twins[None, :], _unlikeness(products), 0) > _PARTED
        return _separating(scores, objective.weights, is_certain), has_parted.any(axis=0)

    separating, merged = jax.lax.cond(
        may_separate | twins.any(), look_elsewhere, lambda: (none, none)
    )
    separating &= may_separate & (has_grown | jnp.isinf(covariance.standard_errors()))
    return Diagnostics(
        diverging=diverging | (separating & has_grown),
        rising=rising,
        blocked=rising & ascent.is_blocked,
        saddle=(is_saddle & _largest(factor[0] * scales)) | merged,
        separating=separating,
    )


def _variances(factor: Array, signs: Array) -> Array:
    return jnp.where(signs[:, None] > 0, factor**2, 0).sum(axis=0)


def _largest(sizes: Array) -> Array:
    sizes = jnp.nan_to_num(abs(sizes), nan=jnp.inf)
    return sizes >= sizes.max() / 2


def shifts(covariance: Covariance) -> Array:
    """Row j moves parameter j by one standard error, and the others as their best values follow."""
    factor = covariance.determined()
    inverse = matmul(factor.T, factor)
    variances = inverse.diagonal()
    return inverse * jax.lax.rsqrt(jnp.where(variances > 0, variances, 1))[:, None]


def _gains(objective: Objective, point: Point, steps: Array, is_needed: Array) -> Array:
    """(m, 2): the gains of m steps forward and back; 0 for those that are not needed."""

    def gain(step: Array) -> Array:
        return objective.change(point.terms, objective.terms(point.params + step))

    def if_needed(task: tuple[Array, Array]) -> Array:
        return jax.lax.cond(task[0], gain, lambda step: jnp.zeros_like(step[0]), task[1])

    tasks = jnp.tile(is_needed, 2), jnp.concatenate([steps, -steps])
    return jax.lax.map(if_needed, tasks).reshape(2, -1).T


def _unlikeness(products: Array) -> Array:
    """1 less the correlation of each two parameters' scores; NaN if either has none."""
    lengths = jnp.sqrt(products.diagonal())
    return 1 - products / lengths[:, None] / lengths[None, :]


def _parting_step(point: Point, count: Array) -> Array:
    """A step that parts two parameters with the same scores; zeros if there are none.

    Those of a * b stay the same after it. The means of two components of a mixture do not: they
    had merged, at a saddle that is too flat to show in the curvature.
    """
    size, spread = len(point.params), point.products.diagonal()
    has_effect = spread > _PARTED * abs(point.information.diagonal())  # unlike a faded logit
    is_pair = jnp.triu(has_effect[:, None] & has_effect[None, :], 1)
    unlikeness = jnp.where(is_pair, _unlikeness(point.products), 1)
    first, second = jnp.divmod(unlikeness.argmin(), size)
    signs = jnp.zeros_like(spread).at[first].add(1).at[second].add(-1)
    lengths = jnp.sqrt(count / spread) / 10  # a tenth of the error that one row would give
    return jnp.where((unlikeness.min() < _MERGED) & (signs != 0), signs * lengths, 0)


def _separating(scores: Array, weights: Array, is_certain: Array) -> Array:
    """The parameters of a direction on which only the rows that have become certain depend.

    Give the scores at the start, since these rows' scores have vanished by the end.
    """
    whole, rest = (
        from_information(matmul(scores.T * used[None, :], scores))
        for used in (weights, jnp.where(is_certain, 0, weights))
    )
    is_open = jnp.isinf(rest.standard_errors())
    has_opened = is_open & jnp.isfinite(whole.standard_errors())
    return (rest.flat.sum() > whole.flat.sum()) & jnp.where(has_opened.any(), has_opened, is_open)
