"""Tied responses: whole days, counts and rounded values, each of which stands for an interval."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._data.responses import Responses
from bernjax._runtime.arrays import AnyArray, Scalar

# Gaps count as whole steps if within this share of a step, which months in years to two decimals
# are. A third of the gaps between continuous values are so by chance; on a grid nearly all are.
_SLACK, _ON_GRID = 0.15, 0.8


class Rounding(NamedTuple):
    """An exact value y stands for the interval (y - below, y + above]."""

    below: Scalar = 0.0
    above: Scalar = 0.0

    @property
    def step(self) -> Scalar:
        return self.below + self.above


def are_times(link: str, is_right_censored: bool) -> bool:
    return link != "normal" or is_right_censored


def rounding_of(data: Responses, of_times: bool) -> Rounding:
    """That of concrete responses which lie on a grid, and are mostly tied.

    A time counts the period in which the event fell, as in Kaplan and Meier's estimate, so the
    fitted survival at y is that of the recorded times. Other values are taken as the nearest on
    the grid, which keeps their mean.
    """
    is_exact = (data.lower == data.upper) & (data.weights > 0)
    values, weights = np.unique(data.lower[is_exact]), data.weights[is_exact]
    count = np.maximum(weights.round(), 1).sum()
    if len(values) < 3 or count < 2 * len(values):
        return Rounding()
    gaps = np.diff(values)
    step = float(np.quantile(gaps, 0.25, method="lower"))  # a few values may lie off the grid
    if np.mean(abs(gaps / step - np.maximum(np.round(gaps / step), 1)) < _SLACK) < _ON_GRID:
        return Rounding()
    return Rounding(step, 0.0) if of_times else Rounding(step / 2, step / 2)


def tally(values: AnyArray, weights: AnyArray) -> tuple[Array, Array]:
    """The values in rising order, with the total weight of each at its first copy, and else 0."""
    values, weights = jax.lax.stop_gradient((jnp.where(weights > 0, values, jnp.inf), weights))
    values, weights = jax.lax.sort((values, jnp.asarray(weights)), num_keys=1)
    is_first = jnp.concatenate([jnp.ones(1, bool), values[1:] != values[:-1]])
    first_copy = jax.lax.cummax(jnp.where(is_first, jnp.arange(len(values)), 0))
    return values, jax.ops.segment_sum(weights, first_copy, len(values), indices_are_sorted=True)
