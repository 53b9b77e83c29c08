"""Intervals for a function of the distribution, from the information matrix."""

from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from bernjax._data.ties import cells
from bernjax._distribution.dispatch import elevated
from bernjax._models.density.options import Options
from bernjax._models.density.outcome import Outcome, Solution
from bernjax._models.jobs import Effort, run, solve_stage
from bernjax._problem.observations import Observations, Points
from bernjax._problem.region import Restriction
from bernjax._runtime.arrays import AnyArray, Scalar, bucket, namespace, perhaps
from bernjax._runtime.checks import MAX_DEGREE

from .quantity import Quantity, lifting, same_shape, same_value
from .spread import Z95, Spread, spread

_PROBES = 64
_DRAWS = 4000


class Estimate(NamedTuple):
    """A quantity, its standard error and the ends of its interval, all of one shape.

    >>> fit = bj.fit([0.1, 0.1, 0.1, 0.9] * 25, (0, 1), degree=1)
    >>> fit.estimate(lambda d: d.mean())
    Estimate(value=0.395833, se=0.0180422, lower=0.360471, upper=0.431195)
    """

    value: AnyArray
    se: AnyArray
    lower: AnyArray
    upper: AnyArray

    def __repr__(self) -> str:
        def shown(field: Scalar) -> str:
            if not isinstance(field, float):
                return str(field)
            # A value far from zero, such as a timestamp, needs enough digits to show its error.
            ratio = abs(field) / self.se if 0 < self.se < abs(field) < np.inf else 1
            return f"{field:.{np.clip(int(np.log10(ratio)) + 3, 6, 16)}g}"

        return f"Estimate({', '.join(f'{k}={shown(v)}' for k, v in self._asdict().items())})"


def information_interval(
    outcome: Outcome,
    options: Options,
    quantity: Quantity,
    value: AnyArray,
    level: float,
    simultaneous: bool,
) -> Estimate:
    """The estimate `value` of `quantity`, with its error and interval."""
    sample, solution, xp = outcome.sample, outcome.solution, namespace(outcome)
    observations, restriction = sample.observations, outcome.restriction
    if options.selects:
        if isinstance(observations, Points) and perhaps(outcome.step > 0):
            observations = cells(observations, outcome.step)
        solution = _wider(observations, restriction, solution)
    found = spread(observations, restriction, solution)

    lift = lifting(solution.degree, len(solution.weights), options).astype(solution.weights.dtype)
    probes = _probes(solution.weights, found, lift)
    if checks := xp is np and options.selects and len(outcome.weights) <= lift.shape[1]:
        probes[-1] = elevated(outcome.weights, outcome.weights_degree, lift.shape[1] - 1)
    centre, slopes, probed = quantity.explored(solution.weights @ lift, probes, sample.support)
    same_shape(value, centre)
    with np.errstate(invalid="ignore", over="ignore"):
        slopes = lift @ slopes.reshape(value.size, -1).T
        se, down, up = _extents(found, slopes, level, simultaneous)
        flat, centre, probed = value.ravel(), centre.ravel(), probed.reshape(len(probes), -1)
        known = xp.isfinite(centre + down + up)
        lower = xp.where(known, xp.minimum(centre - down, flat), -np.inf)
        upper = xp.where(known, xp.maximum(centre + up, flat), np.inf)
    if checks:
        same_value(flat, probed[-1], se)
    seen = xp.concatenate([probed, flat[None], centre[None]])
    lower = xp.maximum(lower, xp.where(xp.isnan(seen), np.inf, seen).min(axis=0))
    upper = xp.minimum(upper, xp.where(xp.isnan(seen), -np.inf, seen).max(axis=0))
    parts = (xp.where(known, se, np.inf), lower, upper)
    return Estimate(value, *(part.reshape(value.shape) for part in parts))


def _wider(observations: Observations, restriction: Restriction, solution: Solution) -> Solution:
    """The maximum at degree 2m + 2, whose bias, unlike that at m, is small beside its error."""
    xp, top = namespace(solution), min(2 * len(solution.weights), MAX_DEGREE)
    degree, start = xp.minimum(2 * solution.degree + 2, top), solution.weights
    start = start if xp is np else np.ones(1)  # a start's degree cannot be traced
    solved = run(solve_stage(observations, restriction, Effort(), degree[None], start, top))
    optimum, weights, mode = jax.tree.map(lambda entries: entries[0], solved)
    wider = Solution(degree, weights[: top + 1], optimum.shares, mode)
    # Zeros at fixed indices need not be met at every degree.
    return wider if perhaps(optimum.log_likelihood > -np.inf) else solution


def _extents(
    found: Spread, slopes: AnyArray, level: float, simultaneous: bool
) -> tuple[AnyArray, ...]:
    """The standard errors of linear functions, and how far below and above their intervals go."""
    xp, rays = namespace(found, slopes), found.rays
    loadings, gains = found.factor @ slopes, rays.directions @ slopes
    se = xp.sqrt(xp.sum(loadings**2, axis=0))
    z = float(ndtri(0.5 + level / 2))
    if is_band := simultaneous and se.size > 1:
        standardised = xp.nan_to_num(loadings / xp.where(se > 0, se, 1))
        largest = abs(_normals(_DRAWS, len(loadings)) @ standardised).max(axis=1)
        z = xp.maximum(xp.quantile(largest, level), z)

    # Where a function rests on weights of zero, a ray goes further than the delta method. A band
    # must also hold where both add up, so there they may share the fall of z^2 / 2.
    down = up = z * se
    for fraction in (0.25, 0.5, 0.75, 1) if is_band else (1,):
        length = fraction * rays.reach(z)
        left = xp.maximum(z**2 - 2 * rays.slope * length - rays.curvature * length**2, 0)
        usual, moved = is_band * xp.sqrt(left)[:, None] * se, length[:, None] * gains
        down = xp.maximum(down, (usual - moved).max(axis=0))
        up = xp.maximum(up, (usual + moved).max(axis=0))
    one_sided = abs(rays.reach(Z95)[:, None] * gains).max(axis=0) / Z95
    return xp.maximum(se, one_sided), down, up


def _probes(weights: AnyArray, found: Spread, lift: AnyArray) -> AnyArray:
    """Weights at which the function shows its range.

    Densities, probabilities, quantiles and moments are extreme at single components, the entropy
    at the uniform density, and the variance at the two ends together. For any other function, far
    draws around the fit make sure that nothing plausible is cut off.
    """
    xp, size = namespace(weights), lift.shape[1]
    single = np.eye(size)[np.linspace(0, size - 1, min(size, _PROBES)).round().astype(int)]
    special = np.stack([np.full(size, 1 / size), (single[0] + single[-1]) / 2])
    factor = found.full_factor()
    scales = np.geomspace(0.5, 8, _PROBES)[:, None]
    draws = xp.maximum(weights + scales * _normals(_PROBES, len(factor)) @ factor, 0)
    draws = (draws / draws.sum(axis=1, keepdims=True)) @ lift
    return xp.concatenate([single, special, draws]).astype(weights.dtype)


def _normals(count: int, size: int) -> np.ndarray:
    """The same standard normal draws every time, so that an interval is reproducible."""
    return _table(count, bucket(size, 64))[:, :size]


@cache
def _table(count: int, size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((size, count)).T
