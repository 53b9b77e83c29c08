"""Whether a search ended at a maximum, and if not, which parameters are the cause."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._inference.covariance import from_information, matmul, principal_directions
from bernjax._inference.newton import Ascent, Objective, Point
from bernjax._runtime.arrays import AnyArray, Scalar

# Where the likelihood levels off towards infinity, a Newton step multiplies a parameter's variance
# by e or more. At a true maximum the last step leaves it as it was.
_GROWTH = 1.5
_CERTAIN = 1e-3  # a row whose log-likelihood is this close to 0 has a probability of 1


class Diagnostics(NamedTuple):
    """Flags, one for each parameter."""

    diverging: AnyArray  # best at infinity, as the logit of a weight of 0 is; that is no fault
    rising: AnyArray  # the search stopped while the objective still rose
    saddle: AnyArray
    separating: AnyArray


def diagnose(objective: Objective, ascent: Ascent, start: Array, tol: Scalar) -> Diagnostics:
    point, none = ascent.point, jnp.zeros(len(start), bool)
    factor, signs = principal_directions(point.information)
    variances = _variances(factor, signs)
    diverging = variances > _GROWTH * _variances(*principal_directions(ascent.previous))
    diverging &= ascent.is_stationary
    scales = jnp.sqrt(abs(point.information.diagonal()))
    scales = jnp.where(scales > 0, scales, 1)

    # Rounding can give a flat direction a negative curvature, so the values must confirm it.
    is_saddle = jax.lax.cond(
        ascent.is_stationary & (signs[0] < 0),
        lambda: _rises(objective, point, factor[0], tol),
        lambda: jnp.array(False),
    )
    is_certain = abs(point.terms) < _CERTAIN
    separating = jax.lax.cond(
        is_certain.any() & (diverging.any() | (signs <= 0).any()),
        lambda: _separating(objective, start, is_certain),
        lambda: none,
    )
    is_unsettled = diverging | jnp.isinf(from_information(point.information).standard_errors())
    return Diagnostics(
        diverging=diverging,
        rising=~ascent.is_stationary & _largest(point.gradient / scales),
        saddle=is_saddle & _largest(factor[0] * scales),
        separating=separating & is_unsettled,
    )


def _variances(factor: Array, signs: Array) -> Array:
    return jnp.where(signs[:, None] > 0, factor**2, 0).sum(axis=0)


def _largest(sizes: Array) -> Array:
    sizes = jnp.nan_to_num(abs(sizes), nan=jnp.inf)
    return sizes >= sizes.max() / 2


def _rises(objective: Objective, point: Point, direction: Array, tol: Scalar) -> Array:
    """Whether some step of up to one standard error along the direction gains."""

    def gain(length: Array) -> Array:
        return objective.change(point.terms, objective.terms(point.params + length * direction))

    lengths = np.outer([1, -1], 0.25 ** np.arange(8)).ravel().astype(direction.dtype)
    return (jax.lax.map(gain, lengths) > tol + objective.noise(point.terms)).any()


def _separating(objective: Objective, start: Array, is_certain: Array) -> Array:
    """The parameters of a direction on which only the rows that have become certain depend.

    The scores are those at the start, since these rows' scores have vanished by the end.
    """
    scores = jax.jacfwd(objective.terms)(start)
    whole, rest = (
        from_information(matmul(scores.T * weights[None, :], scores))
        for weights in (objective.weights, jnp.where(is_certain, 0, objective.weights))
    )
    is_open = jnp.isinf(rest.standard_errors())
    has_opened = is_open & jnp.isfinite(whole.standard_errors())
    return (rest.flat.sum() > whole.flat.sum()) & jnp.where(has_opened.any(), has_opened, is_open)
