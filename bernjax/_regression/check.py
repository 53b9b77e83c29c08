"""A regression against its own data.

If the model holds, each row's fitted cdf at its response is uniform, in any group of rows that is
chosen by the covariates. So a share p of a group should lie below their fitted p-quantiles. A
censored row counts by its probability of lying below, given its limits.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, matmul
from bernjax._core.compiling import program
from bernjax._distribution.prediction import LINKS
from bernjax._errors.covariance import Dependence, design_effect

from .rows import Rows

LEVELS = np.linspace(0.05, 0.95, 19)
_THIRD = 0.43  # standard deviations from the mean that cut a normal column into thirds
_FALSE_ALARMS = 0.05  # at most, in all groups together
# No model is exact, and enough rows will show it. These gaps are not worth a warning: for all the
# rows, and for a group, which an effect that is only roughly linear will often miss by a little.
_LEAST_GAP, _LEAST_GROUP_GAP = 0.05, 0.1


class Check(NamedTuple):
    """For the low, middle and high rows of: a constant, the predicted response, and each code."""

    gaps: AnyArray  # (2 + coefficients, 3, levels): the share that lies below, less the level
    limits: AnyArray  # (2 + coefficients, 3): the largest gap that is no misfit; inf if no rows

    @property
    def excess(self) -> AnyArray:
        """Each group's largest gap over its limit."""
        return abs(self.gaps).max(axis=-1) / self.limits


@partial(program, static=1)
def check(
    link: str, dependence: Dependence | None, rows: Rows, predictors: AnyArray, beta: AnyArray
) -> Check:
    rows, beta = jax.lax.stop_gradient((rows, beta))
    residuals, weights = _residuals(link, rows, predictors), jnp.asarray(rows.weights)
    response = -matmul(beta, rows.design)  # a larger shift of h is a smaller response
    columns = jnp.concatenate([jnp.stack([jnp.zeros_like(response), response]), rows.design])
    cuts = _THIRD * jnp.sqrt(matmul(columns**2, weights) / weights.sum())[:, None]
    is_low, is_high = columns < -cuts, columns > cuts
    members = jnp.where(jnp.stack([is_low, ~is_low & ~is_high, is_high], axis=1), weights, 0)
    # A constant column has one group, which is all the rows. Only the first is needed.
    is_used = (members.sum(axis=-1) > 0) & (cuts > 0).at[0].set(True)
    sizes = jnp.where(is_used, members.sum(axis=-1), jnp.inf)

    gaps = matmul(members, residuals) / sizes[..., None]
    variances = matmul(members, residuals**2).max(axis=-1) / sizes**2
    variances *= _design_effect(dependence, residuals)
    # The bound of Dvoretzky, Kiefer and Wolfowitz, in standard errors, shared among the groups.
    critical = jnp.sqrt(2 * jnp.log(2 * is_used.sum(dtype=gaps.dtype) / _FALSE_ALARMS))
    least = jnp.full_like(cuts, _LEAST_GROUP_GAP).at[0].set(_LEAST_GAP)
    limits = jnp.maximum(critical * jnp.sqrt(variances), least)
    return Check(gaps, jnp.where(is_used, limits, jnp.inf))


def residual_design_effect(
    link: str, dependence: Dependence | None, rows: Rows, predictors: AnyArray
) -> float:
    """How many concrete rows are worth one independent row."""
    if dependence is None or dependence.groups is None:
        return 1.0
    return float(_effect_at(link, dependence, rows, predictors))


@partial(program, static=1)
def _effect_at(
    link: str, dependence: Dependence | None, rows: Rows, predictors: AnyArray
) -> Array | float:
    return _design_effect(dependence, _residuals(link, rows, predictors))


def _design_effect(dependence: Dependence | None, residuals: Array) -> Array | float:
    if dependence is None or dependence.groups is None:
        return 1.0
    return jnp.fmax(design_effect(residuals, dependence), 1)


def _residuals(link: str, rows: Rows, predictors: AnyArray) -> Array:
    """(n, levels): the probability that a row lies below each of its quantiles, less the level."""
    logs = LINKS[link].log_survival(predictors)
    start = 0 if rows.entry is None else jnp.where(rows.entry > -jnp.inf, logs[2], 0)
    lower = jnp.where(rows.lower > -jnp.inf, -jnp.expm1(logs[0] - start), 0)[:, None]
    upper = jnp.where(rows.upper < jnp.inf, -jnp.expm1(logs[1] - start), 1)[:, None]
    levels = jnp.asarray(LEVELS, lower.dtype)
    is_interval = (rows.lower < rows.upper)[:, None] & (lower < upper)
    below = jnp.where(is_interval, (levels - lower) / (upper - lower), 1.0 * (levels >= lower))
    return jnp.clip(below, 0, 1) - levels
