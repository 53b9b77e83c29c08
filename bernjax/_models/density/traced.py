"""The exact fit under `jit`, `vmap` or `grad`: every candidate is solved, in one program."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from bernjax._data.sample import Sample
from bernjax._data.ties import (
    MOST_CELLS,
    Patterns,
    cells,
    distinct_in_place,
    find_patterns,
    rounding_step,
)
from bernjax._models.criteria import mixing_shares
from bernjax._problem.basis import elevate
from bernjax._problem.likelihood import Problem
from bernjax._problem.observations import Observations, Points
from bernjax._problem.region import Restriction
from bernjax._runtime.arrays import AnyArray, Flag, Scalar, padded
from bernjax._runtime.programs import program
from bernjax._runtime.status import Status
from bernjax._solvers.path import Solutions, Task
from bernjax._solvers.solver import differentiable

from .certificate import value_and_gradient
from .options import Effort, Options
from .outcome import Candidates, Outcome, Path, Solution, reported
from .programs import entries, split
from .search import LADDER, Plan, search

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
        points = distinct_in_place(observations)
        if options.allows_for_rounding:
            # On rounded values the likelihood never stops rising, so their cells choose the degree.
            scaled = replace(points, counts=points.counts * jnp.maximum(efficiency, 1))
            step = rounding_step(*stop_gradient((scaled, sample.support)))
            grid = cells(points.select(slice(MOST_CELLS)), step, sample.support)
            on_cells = solve(grid, step > 0)
            is_used = (step > 0) & (values > -jnp.inf)
            judged = jnp.where(is_used, on_cells.optimum.log_likelihood, values)
        patterns = find_patterns(*stop_gradient((points, step, efficiency)))

    penalties = options.criterion.penalty(degrees, jnp.log(jnp.maximum(efficiency * sample.n, 1)))
    scores, best = options.criterion.rank(degrees, efficiency * judged, penalties)
    scores, best = scores.astype(values.dtype), jnp.asarray(best)
    maximum = partial(_maximum, observations, restriction, degrees, found)
    solution, value = maximum(best)
    mixture, used = (solution.weights, solution.degree, value), jnp.arange(len(degrees)) == best
    if options.averages:
        top, used = int(degrees[-1]), mixing_shares(scores) > 0

        def candidate(index: Array) -> tuple[Array, Scalar]:
            """Its weights at the top degree, and a zero that has the derivative of its score."""
            (degree, weights, _, _), own = maximum(index)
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
    outcome = reported(
        sample, restriction, options, candidates, solution, mixture, points, patterns, step, loss
    )
    return _unless_failed(outcome, (values > -jnp.inf).any())


def _solve_groups(
    restriction: Restriction,
    effort: Effort,
    degrees: np.ndarray,
    start: AnyArray | None,
    observations: Observations,
    wanted: Flag = True,
) -> Solutions:
    groups = split(degrees, effort.solver, observations.counts, restriction.is_free)
    weights = np.full(degrees[0] + 1, 1 / (degrees[0] + 1)) if start is None else start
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
) -> Solutions:
    """The maxima, with no derivative. Unless they are `wanted`, they take no steps."""
    counts = observations.counts
    weights = padded(jnp.asarray(start, counts.dtype), width)
    task = Task(
        observations, restriction, degrees, jnp.full(len(degrees), wanted), weights, len(start) - 1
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
    solution = Solution(degree, region.weights(optimum.shares), optimum.shares, mode)
    return solution, optimum.log_likelihood


def _unless_failed(outcome: Outcome, feasible: Flag) -> Outcome:
    sample, solution, path = outcome.sample, outcome.solution, outcome.path
    good = sample.valid & feasible
    status = jnp.where(feasible, outcome.status, Status.INFEASIBLE.value)

    def or_nan(value: Scalar) -> Array:
        return jnp.where(good, value, jnp.nan)

    return outcome._replace(
        sample=sample._replace(n=jnp.where(sample.valid, sample.n, 0)),
        solution=solution._replace(
            weights=or_nan(solution.weights), shares=or_nan(solution.shares)
        ),
        weights=or_nan(outcome.weights),
        log_likelihood=or_nan(outcome.log_likelihood),
        gap=jnp.where(good, outcome.gap, jnp.inf),
        converged=good & outcome.converged,
        status=jnp.where(sample.valid, status, Status.INVALID_INPUT.value),
        path=stop_gradient(Path(path.degrees, *map(or_nan, path[1:]))),
    )
