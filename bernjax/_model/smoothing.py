"""The penalty on a model's smooth entries, chosen as the smooth fit chooses its own.

The search alternates between two things. Newton's method finds the maximum for a given penalty.
Then `estimate_smoothing` improves the penalty on the quadratic model of the log-likelihood there,
which costs no pass over the rows. They end at a penalty that reproduces itself.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import Scalar, matmul, rounding
from bernjax._solve import penalty
from bernjax._solve.objective import Point
from bernjax._solve.quadratic import positive_part, scales_of

from .parameters import Layout

_LEAST_PACE = 0.05
_STEPS = 12  # on each quadratic model
# A series of logits has an information near 1 for each row, which the prior's level expects. One in
# other units, such as dollars, is rescaled by a power of exp(5), so that few ever are.
_UNIT_STEP = 5


class Smoothing(NamedTuple):
    frequencies: Array  # (entries, p)
    values: Array  # the level and the growth of each entry's log-precisions
    units: Array  # (p,): what the precisions are multiplied by
    pace: Array  # the share of a proposed change that is made
    change: Array  # the last one that was proposed, in the log-precisions

    @classmethod
    def first(cls, frequencies: np.ndarray) -> Self:
        zeros, values = penalty.first_guess(frequencies)
        return cls(frequencies, values, zeros + 1, np.ones(()), zeros)  # pyright: ignore

    def precisions(self) -> Array:
        return self.units * penalty.precisions(self.frequencies, self.values)

    def for_layout(self, own: Layout, other: Layout) -> Self:
        """The same penalty, in a model that has the same smooth entries among other parameters."""
        order = np.array([own.smooth.index(entry) for entry in other.smooth])
        places = np.zeros(other.size, int)
        for entry in other.smooth:
            places[other.flags([entry])] = np.flatnonzero(own.flags([entry]))
        values = self.values.reshape(2, -1)[:, order].ravel()
        return self.first(other.frequencies())._replace(values=values, units=self.units[places])

    def in_units_of(self, point: Point, rows: Array) -> Self:
        """For the information that each entry's first term has at this maximum."""
        whole = point.information.diagonal()
        own = whole - self.precisions()
        # Where the penalty swamps it, the scores still show its size.
        own = jnp.where(own > rounding(own.dtype) * whole, own, point.score_products().diagonal())
        own = matmul(1.0 * (self.frequencies == 1), own)
        logs = _UNIT_STEP * jnp.trunc(jnp.log(jnp.where(own > 0, own, rows) / rows) / _UNIT_STEP)
        return self._replace(units=jnp.exp(matmul(logs, 1.0 * (self.frequencies > 0))))

    def proposed(self, point: Point, used: Array, inflation: Scalar, steps: int = _STEPS) -> Array:
        """New values, from the maximum that the precisions `used` gave.

        A parameter at a limit counts as free. Otherwise the penalty would jump as one reached its
        limit, and might have no value that reproduces itself.
        """
        roots, is_smooth = jnp.sqrt(self.units), self.frequencies.any(axis=0)
        theta = jnp.where(is_smooth, point.params, 0) * roots
        information = _of_the_rows(point, used) / roots / roots[:, None]
        # The rows pull as hard as the penalty does, and not at all on the other parameters.
        pull = used / self.units * theta

        def expand(at: Array) -> penalty.Expansion:
            gradient = pull - matmul(information, at - theta)
            return penalty.Expansion(jnp.zeros_like(at[0]), gradient, information, information)

        initial = penalty.Parameters(theta, self.values)
        found = penalty.estimate_smoothing(
            expand, lambda step: step, self.frequencies, initial, steps, inflation
        )
        return found[0].smoothing

    def towards(self, values: Array) -> Self:
        """At the pace that Aitken's extrapolation suggests, which also damps any swinging."""
        change = self._change(values)
        turn = self.change - change
        pace = self.pace * matmul(self.change, turn) / matmul(turn, turn)
        # Across a plateau the changes grow, and there is nothing to extrapolate. A pace may at most
        # treble, and move no log-precision by more than 1 beyond what was proposed.
        most = jnp.minimum(3 * self.pace, 1 + 1 / abs(change).max())
        pace = jnp.select([pace > 0, pace < 0], [pace.clip(_LEAST_PACE, most), most], 1)
        return self._replace(
            values=self.values + pace * (values - self.values), pace=pace, change=change
        )

    def differentiable(self, one_step: Callable[[Self], Array]) -> Self:
        """The same values, moving with whatever `one_step` closes over so that it keeps them."""

        def residual(values: Array) -> tuple[Array, Array]:
            excess = one_step(self._replace(values=values)) - values
            return excess, excess

        slopes, excess = jax.jacfwd(residual, has_aux=True)(self.values)
        inverse = jnp.linalg.inv(jax.lax.stop_gradient(slopes))
        change = matmul(inverse, jax.lax.stop_gradient(excess) - excess)
        return self._replace(values=self.values + change)

    def _change(self, values: Array) -> Array:
        before, after = (penalty.precisions(self.frequencies, own) for own in (self.values, values))
        return jnp.log(jnp.where(before > 0, after / before, 1))


def effective_parameters(point: Point, precisions: Array, frequencies: Array) -> Array:
    """For each entry, the sum over its terms of the share that the data decide."""
    information = _of_the_rows(point, precisions)
    shares = 1 - precisions * penalty.covariance(information, precisions).diagonal()
    return matmul(1.0 * (frequencies > 0), shares)


def _of_the_rows(point: Point, precisions: Array) -> Array:
    """The information without the penalty. Where it is negative, as noise can make it, it is 0."""
    scales = scales_of(point.information.diagonal())
    scaled = (point.information - jnp.diag(precisions)) / scales / scales[:, None]
    ridge = rounding(scales.dtype) * jnp.eye(len(scales), dtype=scales.dtype)  # for flat directions
    return (positive_part(scaled) + ridge) * scales * scales[:, None]
