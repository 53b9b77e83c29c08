"""Intervals for a function of the distribution, from the information matrix."""

from collections.abc import Iterator
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._data.ties import cells
from bernjax._distribution.dispatch import elevated
from bernjax._distribution.warped import Scale
from bernjax._inference.covariance import Covariance, matmul
from bernjax._inference.delta import Estimate, critical_value
from bernjax._models.density.options import Effort, Options
from bernjax._models.density.outcome import Outcome, Solution
from bernjax._models.density.programs import Request, entries, solve_all
from bernjax._models.density.traced import solve_traced
from bernjax._models.estimate import same_shape
from bernjax._problem.observations import Observations, Points
from bernjax._problem.region import Restriction
from bernjax._runtime.arrays import AnyArray, bucket, in_jax, padded
from bernjax._runtime.checks import MAX_DEGREE
from bernjax._runtime.programs import program

from .influence import sampled_spread
from .quantity import Methods, Quantity, lifting, same_value
from .spread import Z95, Spread

_PROBES = 64  # of each kind: single components, and draws around the fit


@np.errstate(invalid="ignore", over="ignore")
def information_interval(
    outcome: Outcome,
    options: Options,
    quantity: Quantity,
    value: AnyArray,
    level: float = 0.95,
    simultaneous: bool = False,
) -> Estimate:
    """The estimate `value` of `quantity`, with its error and interval.

    This is the delta method, widened where weights of zero could rise, and cut to the range that
    the quantity can take. If the degree was selected, it is applied to a refit at twice the degree.
    """
    sample, solution, is_concrete = outcome.sample, outcome.solution, not in_jax(outcome)
    scale, shifts, count = sample.support, quantity.shifts, value.size
    if options.selects:
        if isinstance(sample.observations, Points) and (not is_concrete or outcome.step > 0):
            sample = sample._replace(observations=cells(sample.observations, outcome.step, scale))
        solution = _wider(sample.observations, outcome.restriction, solution, 2 + shifts // 2)
    found = sampled_spread(sample, outcome.restriction, solution, options, shifts)

    lift = lifting(solution.degree, len(solution.weights), options).astype(solution.weights.dtype)
    size, width = lift.shape[1], found.factor.shape[1] - shifts
    vector = padded(solution.weights @ lift, size + shifts)
    centre, flat = quantity.value(vector, scale), value.ravel()
    same_shape(value, centre)
    lift, slopes = padded(lift.T, width).T, quantity.slopes(vector, scale).reshape(count, -1).T
    columns = lift @ slopes[:size], slopes[size:], centre.ravel(), flat
    columns = [padded(column, bucket(count, 512) if is_concrete else count) for column in columns]
    limits = _limits(simultaneous and count > 1, found, level, *columns)
    se, lower, upper, least, most = (column[:count] for column in limits)
    if is_concrete and options.selects and len(outcome.weights) <= size:
        own = elevated(outcome.weights, outcome.weights_degree, size - 1)
        same_value(flat, quantity.value(padded(own, size + shifts), scale).ravel(), se)

    for block in _probed(quantity, scale, padded(solution.weights, width), found, lift):
        block = block.reshape(len(block), -1)
        least = block.min(axis=0, where=block == block, initial=np.inf).clip(max=least)
        most = block.max(axis=0, where=block == block, initial=-np.inf).clip(min=most)
        at_zero = abs(least) <= 1e-12 * se  # as low as a density or a probability goes
        if is_concrete and (((least <= lower) | at_zero) & (most >= upper)).all():
            break
    parts = se, lower.clip(min=least), upper.clip(max=most)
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
    top = min(2 * len(solution.weights) - 2 + more, MAX_DEGREE)
    if in_jax(solution):
        degrees = jnp.minimum(2 * solution.degree + more, top)[None]
        solved = solve_traced(observations, restriction, Effort(), degrees, np.ones(1), top + 1)
    else:
        degrees = np.array([top])
        request = Request(observations, restriction, degrees, solution.weights)
        (solved,) = solve_all([request], Effort(), stacked=False)
        if solved.optimum.log_likelihood[0] == -np.inf:  # zeros at fixed indices may rule it out
            return solution
    optimum, weights, mode, _ = entries(solved, 0)
    return Solution(degrees[0], weights[: top + 1], optimum.shares, mode)


@partial(program, static=1)
def _limits(
    is_band: bool,
    found: Spread,
    level: float,
    weight_slopes: AnyArray,
    warp_slopes: AnyArray,
    centre: AnyArray,
    value: AnyArray,
) -> tuple[Array, ...]:
    """The errors and limits of linear functions, and the lower and higher of their two values."""
    slopes, boundary = jnp.vstack([weight_slopes, warp_slopes]), found.boundary
    loadings, gains = matmul(found.factor, slopes), matmul(boundary.directions, slopes)
    se = Covariance(loadings, jnp.zeros(len(loadings), bool)).errors(loadings)
    z = critical_value(jnp.where((se > 0) & (se < jnp.inf), loadings / se, 0), level, is_band)

    # Where a function rests on weights of zero, raising one goes further than the delta method.
    # A band must also hold where both add up, so there they may share the fall of z^2 / 2.
    down = up = z * se
    for fraction in (0.25, 0.5, 0.75, 1) if is_band else (1,):
        length = fraction * boundary.reach(z)
        left = jnp.maximum(z**2 - 2 * boundary.slope * length - boundary.curvature * length**2, 0)
        usual, moved = jnp.sqrt(left)[:, None] * se if is_band else 0, length[:, None] * gains
        down = jnp.maximum(down, (usual - moved).max(axis=0))
        up = jnp.maximum(up, (usual + moved).max(axis=0))
    one_sided = abs(boundary.reach(Z95)[:, None] * gains).max(axis=0) / Z95
    known = jnp.isfinite(centre + down + up)
    return (
        jnp.where(known, jnp.maximum(se, one_sided), jnp.inf),
        jnp.where(known, jnp.minimum(centre - down, value), -jnp.inf),
        jnp.where(known, jnp.maximum(centre + up, value), jnp.inf),
        jnp.fmin(value, centre),
        jnp.fmax(value, centre),
    )


def _probed(
    quantity: Quantity, scale: Scale, weights: AnyArray, found: Spread, lift: AnyArray
) -> Iterator[AnyArray]:
    """Blocks of values, at which the quantity shows its range.

    Densities, probabilities, quantiles and moments are extreme at single components, the entropy
    at the uniform density, and the variance at the two ends together. For any other function, far
    draws around the fit make sure that nothing plausible is cut off.
    """
    (width, size), shifts = lift.shape, quantity.shifts
    single = np.eye(size)[np.linspace(0, size - 1, _PROBES - 2).round().astype(int)]
    special = single[0], single[-1], np.full(size, 1 / size), (single[0] + single[-1]) / 2
    fixed = np.vstack([*special, single[1:-1]])  # as many as the draws: one shape
    yield from quantity.values(padded(fixed, size + shifts).astype(weights.dtype), scale)

    factor = found.full_factor()
    normals = np.random.default_rng(0).standard_normal((_PROBES, len(factor)))
    moves = (np.geomspace(0.5, 8, _PROBES)[:, None] * normals).astype(weights.dtype) @ factor
    draws = (weights + moves[:, :width]).clip(min=0)
    draws = padded(draws / draws.sum(axis=1, keepdims=True) @ lift, size + shifts)
    to_last = np.eye(shifts, size + shifts, size, weights.dtype)
    yield from quantity.values(draws + moves[:, width:] @ to_last, scale)
