"""The maximum at each candidate degree: all of them in turn, or the best alone after scouting."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bernjax._data.sample import Sample
from bernjax._models.criteria import PILE_LIMIT, SEARCH_LIMIT, TRACED_LIMIT, ladder
from bernjax._models.jobs import MAX_ENTRIES, Work, joined, rows_of, solve_stage, stages, width_for
from bernjax._problem.likelihood import Problem
from bernjax._problem.observations import Intervals, Observations
from bernjax._problem.region import Restriction
from bernjax._runtime.arrays import AnyArray, Flag, Scalar, in_jax, namespace
from bernjax._solvers.path import Solutions
from bernjax._solvers.solver import differentiable

from .options import Options
from .outcome import Solution
from .scout import room, scout, start_from

_LADDER = ladder()


class Candidates(NamedTuple):
    degrees: np.ndarray
    log_likelihood: AnyArray
    gap: AnyArray
    solved: AnyArray | bool  # the others have an estimate of the log-likelihood, and a gap of inf
    judged: AnyArray  # the log-likelihoods that choose: the rounding cells', if there are any
    # For an index: the solution and its log-likelihood; under a trace, with their derivatives.
    maximum: Callable[[AnyArray], tuple[Solution, Scalar]]
    cell_weights: AnyArray | None = None


def solve_candidates(
    sample: Sample,
    restriction: Restriction,
    options: Options,
    start: AnyArray | None,
    grid: Intervals | None,
    is_rounded: AnyArray | bool,
    is_piled: Flag,
) -> Work[Candidates]:
    """On rounded values the likelihood never stops rising, so their `grid` of cells judges."""
    observations, xp = sample.observations, namespace(sample.observations)
    groups = _groups(observations, restriction, options, is_piled)
    if xp is np and options.scouts and start is None:
        found = yield from _best_alone(sample, restriction, options, groups, grid)
        if found:
            return found

    efficiency, patient = sample.design.efficiency, bool(options.candidates)
    climb = partial(_climb, restriction, options, start, efficiency)
    on_cells = None
    if grid:
        (groups, on_cells), patient = (yield from climb(grid, groups, patient, is_rounded)), True
    groups, solved = yield from climb(observations, groups, patient)
    degrees, own = np.concatenate(groups), solved.optimum.log_likelihood
    maximum = partial(_maximum, observations, restriction, degrees, solved)
    found = Candidates(degrees, own, solved.optimum.gap, True, own, maximum)
    if on_cells is None:
        return found
    judged = xp.where(is_rounded & (own > -np.inf), on_cells.optimum.log_likelihood, own)
    return found._replace(judged=judged, cell_weights=on_cells.weights)


def _best_alone(
    sample: Sample,
    restriction: Restriction,
    options: Options,
    groups: list[np.ndarray],
    grid: Intervals | None,
) -> Work[Candidates | None]:
    observations, efficiency = sample.observations, sample.design.efficiency
    degrees, values, best, solved, is_final = yield from scout(
        grid or observations, groups, restriction, options.criterion, efficiency, options.in_bulk
    )
    chosen = degrees[best : best + 1]
    if grid or not is_final:
        start = start_from(solved, 0, restriction, chosen[0])
        solved = yield from solve_stage(
            observations, restriction, options.effort, chosen, start, room(chosen[0])
        )
    solution, value = _maximum(observations, restriction, chosen, solved, np.zeros((), int))
    if min(value, values[best]) == -np.inf:  # nodes and values may differ on what is feasible
        return None
    is_best, own = degrees == chosen, values + (value - values[best])
    gaps = np.where(is_best, solved.optimum.gap, np.inf)
    return Candidates(
        degrees, own, gaps, is_best, values if grid else own, lambda _: (solution, value)
    )


def _groups(
    observations: Observations, restriction: Restriction, options: Options, is_piled: Flag
) -> list[np.ndarray]:
    """The candidates, split into jobs. The automatic search stops short of the memory limit."""
    counts, automatic = observations.counts, options.candidates is None

    def fits(degree: int) -> bool:
        return len(counts) * width_for(_room(degree, options), observations) <= MAX_ENTRIES

    if automatic and not in_jax(counts):
        limit = PILE_LIMIT if is_piled else SEARCH_LIMIT
        groups = [_LADDER[0], *(s for s in _LADDER[1:] if s[-1] <= limit and fits(s[-1]))]
    else:
        degrees = np.array(options.candidates or np.concatenate(_LADDER))
        degrees = degrees[degrees <= TRACED_LIMIT] if automatic else degrees
        groups = stages(degrees, options.effort.solver, counts, restriction.is_free)
    if not in_jax(counts) and not fits(top := groups[-1][-1]):
        raise ValueError(
            f"{len(counts):,} distinct observations at degree {top} need a table of "
            f"{len(counts) * (top + 1):,} entries, and the limit is {MAX_ENTRIES:,}. Use a lower "
            "degree, or round the data so that equal rows merge."
        )
    return groups


def _room(degree: int, options: Options) -> int:
    return int(degree) if options.candidates else room(degree)


def _climb(
    restriction: Restriction,
    options: Options,
    start: AnyArray | None,
    efficiency: Scalar,
    observations: Observations,
    groups: list[np.ndarray],
    patient: bool,
    wanted: AnyArray | bool = True,
) -> Work[tuple[list[np.ndarray], Solutions]]:
    """Solve group after group, each from the last solution, while a higher degree could win."""
    parts, n = [], efficiency * observations.counts.sum()
    for group in groups:
        arguments = options.effort, group, start, _room(group[-1], options), wanted
        parts.append((yield from solve_stage(observations, restriction, *arguments)))
        start = parts[-1].weights[-1, : group[-1] + 1]
        if not patient and not in_jax(observations):
            values = efficiency * np.concatenate([part.optimum.log_likelihood for part in parts])
            if not options.criterion.goes_on(np.concatenate(groups[: len(parts)]), values, n):
                break
    return groups[: len(parts)], joined(parts)


def _maximum(
    observations: Observations,
    restriction: Restriction,
    degrees: np.ndarray,
    solved: Solutions,
    index: AnyArray,
) -> tuple[Solution, Scalar]:
    optimum, weights, mode = rows_of(solved, index)
    degree = namespace(index).asarray(degrees)[index]
    if in_jax(index):
        region = restriction.region(degree, (mode, mode), len(weights), weights.dtype)
        rows = observations.rows(degree, len(weights))
        optimum = differentiable(Problem(rows, observations.counts, region), optimum)
        weights, shares = region.weights(optimum.shares), optimum.shares
    else:
        weights = weights[: degree + 1].copy()
        shares = optimum.shares[: restriction.size(degree + 1)].copy()
    return Solution(degree, weights, shares, mode), optimum.log_likelihood
