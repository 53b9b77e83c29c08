"""Intervals for a function of the distribution, from the information matrix."""

import jax
import numpy as np

from bernjax._data.ties import cells
from bernjax._distribution.dispatch import elevated
from bernjax._models.density.options import Effort, Options
from bernjax._models.density.outcome import Outcome, Solution
from bernjax._models.density.programs import Request, solve_all
from bernjax._models.density.traced import solve_traced
from bernjax._models.estimate import Estimate, critical_value, normals, same_shape
from bernjax._problem.observations import Observations, Points
from bernjax._problem.region import Restriction
from bernjax._runtime.arrays import AnyArray, namespace, padded, perhaps
from bernjax._runtime.checks import MAX_DEGREE

from .influence import sampled_spread
from .quantity import Methods, Quantity, lifting, same_value
from .spread import Z95, Spread

_PROBES = 64


def information_interval(
    outcome: Outcome,
    options: Options,
    quantity: Quantity,
    value: AnyArray,
    level: float = 0.95,
    simultaneous: bool = False,
) -> Estimate:
    """The estimate `value` of `quantity`, with its error and interval."""
    sample, solution, xp = outcome.sample, outcome.solution, namespace(outcome)
    scale, shifts = sample.support, quantity.shifts
    if options.selects:
        if isinstance(sample.observations, Points) and perhaps(outcome.step > 0):
            sample = sample._replace(observations=cells(sample.observations, outcome.step, scale))
        solution = _wider(sample.observations, outcome.restriction, solution, 2 + shifts // 2)
    found = sampled_spread(sample, outcome.restriction, solution, options, shifts)

    lift = lifting(solution.degree, len(solution.weights), options).astype(solution.weights.dtype)
    size = lift.shape[1]
    vector = padded(solution.weights @ lift, size + shifts)
    centre, flat = quantity.value(vector, scale), value.ravel()
    same_shape(value, centre)
    with np.errstate(invalid="ignore", over="ignore"):
        slopes = quantity.slopes(vector, scale).reshape(value.size, -1).T
        slopes = xp.concatenate([lift @ slopes[:size], slopes[size:]])
        se, down, up = _extents(found, slopes, level, simultaneous)
        known = xp.isfinite((centre := centre.ravel()) + down + up)
        lower = xp.where(known, xp.minimum(centre - down, flat), -np.inf)
        upper = xp.where(known, xp.maximum(centre + up, flat), np.inf)
    if xp is np and options.selects and len(outcome.weights) <= size:
        own = elevated(outcome.weights, outcome.weights_degree, size - 1)
        same_value(flat, quantity.value(padded(own, size + shifts), scale).ravel(), se)

    least, most = xp.fmin(flat, centre), xp.fmax(flat, centre)
    for block in quantity.values(_probes(solution.weights, found, lift), scale):
        block = block.reshape(len(block), -1)
        least = xp.fmin(least, xp.where(xp.isnan(block), np.inf, block).min(axis=0))
        most = xp.fmax(most, xp.where(xp.isnan(block), -np.inf, block).max(axis=0))
        at_zero = abs(least) <= 1e-12 * se  # as low as a density or a probability goes
        if xp is np and (((least <= lower) | at_zero) & (most >= upper)).all():
            break
    parts = xp.where(known, se, np.inf), xp.maximum(lower, least), xp.minimum(upper, most)
    return Estimate(value, *(part.reshape(value.shape) for part in parts))


def of_methods(outcome: Outcome, options: Options, *calls: tuple) -> Estimate:
    """Intervals for a concrete fit, given pairs such as (methods.cdf, x)."""
    quantity = Methods(options.shifts, *calls)
    vector = padded(outcome.weights, len(outcome.weights) + quantity.shifts)
    return information_interval(
        outcome, options, quantity, quantity.value(vector, outcome.sample.support)
    )


def _wider(
    observations: Observations, restriction: Restriction, solution: Solution, more: int
) -> Solution:
    """The maximum at degree 2m + `more`, whose bias is small beside its error."""
    xp, top = namespace(solution), min(2 * len(solution.weights) - 2 + more, MAX_DEGREE)
    degree, start = xp.minimum(2 * solution.degree + more, top), solution.weights
    if xp is np:
        (solved,) = solve_all(
            [Request(observations, restriction, degree[None], start)], Effort(), False
        )
    else:
        solved = solve_traced(
            observations, restriction, Effort(), degree[None], np.ones(1), top + 1
        )
    optimum, weights, mode, _ = jax.tree.map(lambda entries: entries[0], solved)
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
    z = critical_value(loadings, se, level, is_band := simultaneous and se.size > 1)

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
    """Vectors at which the function shows its range.

    Densities, probabilities, quantiles and moments are extreme at single components, the entropy
    at the uniform density, and the variance at the two ends together. For any other function, far
    draws around the fit make sure that nothing plausible is cut off.
    """
    xp, size = namespace(weights), lift.shape[1]
    single = np.eye(size)[np.linspace(0, size - 1, min(size, _PROBES)).round().astype(int)]
    special = np.stack([single[-1], np.full(size, 1 / size), (single[0] + single[-1]) / 2])
    factor, width = found.full_factor(), len(weights)
    moves = np.geomspace(0.5, 8, _PROBES)[:, None] * normals(_PROBES, len(factor)) @ factor
    draws = xp.maximum(weights + moves[:, :width], 0)
    draws = xp.concatenate([(draws / draws.sum(axis=1, keepdims=True)) @ lift, moves[:, width:]], 1)
    fixed = padded(np.r_[single[:1], special, single[1:-1]], draws.shape[1])
    return xp.concatenate([fixed, draws]).astype(weights.dtype)
