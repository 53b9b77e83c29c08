"""The exact fit as one program: under the user's trace, and for a row of a concrete batch.

A program cannot widen its arrays. So under a trace every candidate is solved. A row of a batch is
searched as a single sample is, up to some degree, and is handed back if that did not settle it.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from bernjax._core.arrays import AnyArray, Flag, Scalar, padded
from bernjax._core.basis import Degree, elevate
from bernjax._core.compiling import program
from bernjax._data.patterns import MOST_CELLS, Patterns, cells, find_patterns, rounding_step
from bernjax._data.sample import Sample
from bernjax._solve.criteria import mixing_shares
from bernjax._solve.observations import Observations, Points
from bernjax._solve.path import Solutions, Task
from bernjax._solve.region import Restriction
from bernjax._solve.simplex import Problem, differentiable

from .constraint import restriction_of
from .degrees import LADDER, Plan, Pruning, past_plateau, search
from .exact import Candidates, interpolated_path, outcome_of
from .options import Effort, Options
from .outcome import Outcome, Solution
from .programs import (
    capacity_for,
    entries,
    split,
    start_or_uniform,
    value_and_gradient,
    width_for,
)

_TOP = 127  # of the automatic search. A trace cannot widen its arrays, so all rows pay for it.


@partial(program, static=1)
def fit_traced(
    options: Options, sample: Sample, restriction: Restriction, start: AnyArray | None
) -> Outcome:
    """The outcome, which is NaN where a concrete fit would have raised."""
    observations, efficiency = sample.observations, sample.design.efficiency
    degrees = np.array(options.candidates or LADDER[LADDER <= _TOP])
    solve = partial(_solve_groups, restriction, options.effort, degrees, start)
    found = solve(observations)
    values = judged = found.optimum.log_likelihood

    step, points, patterns, grid, on_cells = 0.0, None, Patterns(), None, found
    if options.selects and isinstance(observations, Points):
        step, patterns = _examined(points := observations.merged(), sample, options)
        if options.allows_for_rounding:
            # On rounded values the likelihood never stops rising, so their cells choose the degree.
            grid = cells(points.select(slice(MOST_CELLS)), step, sample.support)
            on_cells = solve(grid, step > 0)
            is_used = (step > 0) & (values > -jnp.inf)
            judged = jnp.where(is_used, on_cells.optimum.log_likelihood, values)

    penalties = options.criterion.penalties(degrees, efficiency * sample.n)
    scores, best = options.criterion.rank(degrees, efficiency * judged, penalties)
    scores, best = scores.astype(values.dtype), jnp.asarray(best)
    maximum = partial(_maximum, observations, restriction, degrees, found)
    solution, value = maximum(best)
    mixture, used = (solution.weights, solution.degree, value), jnp.arange(len(degrees)) == best
    if options.averages:
        top, used = int(degrees[-1]), mixing_shares(scores) > 0

        def candidate(index: Array) -> tuple[AnyArray, Scalar]:
            """Its weights at the top degree, and a zero that has the derivative of its score."""
            (degree, weights, *_), own = maximum(index)
            if grid:  # a maximum moves with the data as if its weights were fixed
                fixed = jnp.where(step > 0, on_cells.weights[index], stop_gradient(weights))
                own = jnp.where(step > 0, value_and_gradient(grid, fixed, degree)[0], own)
            return elevate(weights, degree, top, top + 1), efficiency * (own - stop_gradient(own))

        lifted, zeros = jax.lax.map(candidate, jnp.where(used, jnp.arange(len(used)), best))
        mixed = (mixing_shares(scores + zeros)[:, None] * lifted).sum(axis=0)
        mixture = mixed, top, value_and_gradient(observations, mixed, top)[0]

    loss = 0.0
    if grid:
        own = value_and_gradient(*stop_gradient((grid, solution.weights, solution.degree)))[0]
        loss = jnp.where(step > 0, judged[best] - own, 0)
    gaps, scores = found.optimum.gap, stop_gradient(scores)
    candidates = Candidates(degrees, values, gaps, scores, True, used, best)
    outcome = outcome_of(
        sample, options, candidates, solution, mixture, points, patterns, step, loss
    )
    return outcome.unless_failed(sample.valid, (values > -jnp.inf).any())


def fit_row(options: Options, top: int, sample: Sample[Points]) -> tuple[Outcome, Flag]:
    """The fit of exact values with no constraint, to degree `top`; and whether it is settled.

    It is not if the values are rounded, the likelihood is still rising, or the solver lacked room.
    """
    points, efficiency = sample.observations.merged(), sample.design.efficiency
    sample, prunes = sample._replace(observations=points), not options.candidates
    step, patterns = _examined(points, sample, options) if options.selects else (0.0, Patterns())
    degrees, effort = np.array(options.candidates or LADDER), options.effort
    penalties = options.criterion.penalties(degrees, efficiency * sample.n)
    restriction = restriction_of(options.constraint, sample.support)

    start = padded(jnp.asarray(start_or_uniform(None, degrees)), top + 1)
    is_wanted = sample.valid & (step == 0)
    task = Task(points, restriction, degrees, is_wanted & (degrees <= top), start, degrees[0])
    plan = Plan(effort.solver, effort.init, capacity_for(width_for(top), len(points.counts)))
    pruning = Pruning(True, penalties / efficiency, is_last=False) if prunes else None
    found = search(plan, task, effort.tolerance(points.counts, restriction), effort.steps, pruning)

    values, gaps = found.optimum.log_likelihood, found.optimum.gap
    scores, best = options.criterion.rank(degrees, efficiency * values, penalties)
    best = jnp.asarray(best)
    used, (optimum, weights, mode, _) = np.arange(len(degrees)) == best, entries(found, best)
    solution = Solution(jnp.asarray(degrees)[best], weights, optimum.shares, mode, restriction)
    is_settled = is_wanted & ~found.optimum.crowded.any() & (optimum.log_likelihood > -np.inf)
    if prunes:
        beyond = past_plateau(values, penalties / efficiency)
        line = interpolated_path(degrees, values, penalties, efficiency, best)
        values, scores = (jnp.where(beyond, -np.inf, column) for column in line)
        gaps, is_settled = jnp.where(used, gaps, np.inf), is_settled & beyond.any()
    candidates = Candidates(degrees, values, gaps, scores, used | (not prunes), used, best)
    estimate = weights, solution.degree, optimum.log_likelihood
    outcome = outcome_of(
        sample, options, candidates, solution, estimate, points, patterns, 0.0, 0.0
    )
    return outcome._replace(pruned=prunes), is_settled


def _examined(points: Points, sample: Sample, options: Options) -> tuple[Scalar, Patterns]:
    """The step that the distinct points were rounded to, if it matters, and what else they show."""
    points, scale, efficiency = stop_gradient((points, sample.support, sample.design.efficiency))
    step = 0.0
    if options.allows_for_rounding:
        step = rounding_step(points.with_counts(points.counts * jnp.maximum(efficiency, 1)), scale)
    return step, find_patterns(points, step, stop_gradient(sample.design.tie_efficiency(sample.n)))


def _solve_groups(
    restriction: Restriction,
    effort: Effort,
    degrees: np.ndarray,
    start: AnyArray | None,
    observations: Observations,
    wanted: Flag = True,
) -> Solutions:
    groups = split(degrees, effort.solver, observations.counts, restriction.is_free)
    weights = start_or_uniform(start, degrees)
    width = degrees[-1] + 1
    parts = [
        solve_traced(observations, restriction, effort, group, weights, width, wanted)
        for group in groups
    ]
    return jax.tree.map(lambda *columns: jnp.concatenate(columns), *parts)


def solve_traced(
    observations: Observations,
    restriction: Restriction,
    effort: Effort,
    degrees: AnyArray,
    start: AnyArray,
    width: int,
    wanted: Flag = True,
    start_degree: Degree | None = None,
) -> Solutions:
    """The maxima, with no derivative. Unless they are `wanted`, they take no steps."""
    counts = observations.counts
    weights = padded(jnp.asarray(start, counts.dtype), width)
    task = Task(
        observations,
        restriction,
        degrees,
        jnp.full(len(degrees), wanted),
        weights,
        len(start) - 1 if start_degree is None else start_degree,
    )
    # The working set cannot grow here, so it is about twice what is usually needed.
    plan = Plan(effort.solver, effort.init, min(8 * round(0.6 * width**0.5) + 8, len(counts) + 16))
    limits = effort.tolerance(counts, restriction), jnp.where(wanted, effort.steps, 0)
    return search(plan, *stop_gradient((task, *limits)), None)


def _maximum(
    observations: Observations,
    restriction: Restriction,
    degrees: np.ndarray,
    found: Solutions,
    index: AnyArray,
) -> tuple[Solution, Scalar]:
    """One candidate's solution and log-likelihood, with their derivatives in the data."""
    optimum, weights, mode, _ = entries(found, index)
    degree = jnp.asarray(degrees)[index]
    region = restriction.region(degree, (mode, mode), len(weights), weights.dtype)
    rows = observations.rows(degree, len(weights))
    optimum = differentiable(Problem(rows, observations.counts, region), optimum)
    solution = Solution(degree, region.weights(optimum.shares), optimum.shares, mode, restriction)
    return solution, optimum.log_likelihood
