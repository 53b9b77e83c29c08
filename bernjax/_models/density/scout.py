"""The best degree of the automatic search, from a few of its candidates on a few nodes.

Models are nested, so the maximum at one degree bounds that at every lower one. A candidate is
solved only if, with that bound, its score could still be the best.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from bernjax._models.criteria import Criterion
from bernjax._models.jobs import Effort, Work, rows_of, solve_stage
from bernjax._problem.observations import Observations
from bernjax._problem.region import Restriction
from bernjax._runtime.arrays import AnyArray, Scalar
from bernjax._solvers.path import Solutions

_FIRST, _FIRST_IN_BULK = (4, 12, 31, 63), (*range(17), 22, 31, 45, 63)
_IN_FULL = Effort()
_SLACK = 0.06  # a rough maximum seldom falls short by more than this and a fifth of its gap


class Survey(NamedTuple):
    degrees: np.ndarray
    values: AnyArray  # log-likelihoods, interpolated where a bound ruled the degree out
    best: int
    solved: Solutions  # at the best degree
    is_final: bool  # whether that is in full, and on the observations themselves


def scout(
    observations: Observations,
    groups: list[np.ndarray],
    restriction: Restriction,
    criterion: Criterion,
    efficiency: Scalar,
    in_bulk: bool,
) -> Work[Survey]:
    """Alone, solves are dear, so it bisects. `in_bulk` jobs are, so each asks for many degrees."""
    degrees, tops = np.concatenate(groups), np.cumsum([len(group) for group in groups]) - 1
    n = efficiency * observations.counts.sum()
    penalties, nodes = criterion.penalties(degrees, n), cache(observations.coarse)
    bins = 128 << int(np.clip(np.log2(n / 2000) // 4, 0, 2))  # the error goes as n / bins^4
    values, ceilings, found = np.full(len(degrees), np.nan), np.zeros(len(degrees)), {}

    def visit(wanted: np.ndarray, before: int | None, effort: Effort) -> Work[None]:
        top, start = int(degrees[wanted[-1]]), None
        rows = nodes(bins << int(top > 255))
        if before is not None:
            earlier, row, _ = found[before]
            start = start_from(earlier, row, restriction, degrees[before])
        solved = yield from solve_stage(
            rows, restriction, effort, degrees[wanted], start, room(top)
        )
        values[wanted] = efficiency * solved.optimum.log_likelihood
        shortfalls = np.minimum(solved.optimum.gap, _SLACK + solved.optimum.gap / 5)
        ceilings[wanted] = values[wanted] + efficiency * shortfalls
        is_final = rows is observations and effort.tol is None
        found.update((k, (solved, row, is_final)) for row, k in enumerate(wanted.tolist()))

    effort = _IN_FULL if in_bulk else rough(observations.counts.sum())
    wanted = degrees.searchsorted(_FIRST_IN_BULK if in_bulk else _FIRST)
    known = np.zeros(0, int)
    stage = 0
    while len(wanted):
        yield from visit(wanted, max(known[known < wanted[0]], default=None), effort)
        known = np.flatnonzero(~np.isnan(values))
        scores = values[known] - penalties[known]
        if stage + 1 < len(groups) and criterion.goes_on(degrees[known], values[known], n):
            stage += 1
            wanted = tops[stage : stage + 1]
            continue
        index = np.arange(known[-1] + 1)
        bounds = ceilings[known[known.searchsorted(index)]] - penalties[index]
        is_open = np.isnan(values[index]) & (bounds > scores.max())
        wanted = np.flatnonzero(is_open) if in_bulk else _middles(is_open)

    # Close rivals are solved in full. So is a lone winner, if that spares steps on many rows.
    close = known[(ceilings - penalties)[known] >= np.nanmax(values - penalties)]
    if not in_bulk and (len(close) > 1 or len(observations.counts) > 2000):
        yield from visit(close, close[0], _IN_FULL)
    best, reached = int(np.nanargmax(values - penalties)), degrees[: known[-1] + 1]
    solved, row, is_final = found[best]
    filled = _filled(reached, values, known) / efficiency
    return Survey(reached, filled, best, rows_of(solved, slice(row, row + 1)), is_final)


def rough(n: Scalar, error: float = 0.04) -> Effort:
    """The gap overstates: near a maximum, the true shortfall is about its square over n."""
    return Effort(tol=float(error * np.sqrt(n)) if n > 1 else None)


def room(degree: int) -> int:
    """One automatic search may visit every stage, so the stages share four programs."""
    return 63 if degree < 64 else 127 if degree < 128 else 255 if degree < 256 else 1023


def start_from(solved: Solutions, row: int, restriction: Restriction, degree: int) -> AnyArray:
    return (solved.optimum.shares if restriction.is_free else solved.weights)[row, : degree + 1]


def _middles(flags: np.ndarray) -> np.ndarray:
    """The middle of each run of flags."""
    flags = np.concatenate([[False], flags, [False]])
    edges = np.flatnonzero(flags[1:] != flags[:-1])
    return (edges[::2] + edges[1::2]) // 2


def _filled(degrees: np.ndarray, values: np.ndarray, known: np.ndarray) -> np.ndarray:
    feasible = known[values[known] > -np.inf]
    if not len(feasible):
        return np.full(len(degrees), -np.inf)
    return np.interp(degrees, degrees[feasible], values[feasible], left=-np.inf)
