"""The search over degrees: one loop, which solves a candidate and then picks the next.

A candidate's score is its maximum log-likelihood less a penalty, and the best score wins. Listed
candidates are all solved, in order. The automatic search solves few of its own:

1. It doubles the degree, 7, 15, 31, 63 and so on, until the log-likelihood levels off.
2. Models are nested, so the maximum at one degree bounds that at every lower one. It bisects the
   candidates whose bound, less their penalty, still beats the best score, until there are none.

The loop itself is `Problems.in_turn`, in `_solve/path.py`. This file tells it what to solve next.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Flag, Scalar, namespace
from bernjax._solve.criteria import PROMISING
from bernjax._solve.path import Problems, Solutions, Solver, Task
from bernjax._solve.simplex import Limits

# The automatic candidates: every degree to 32, and then steps of 5% to 18%.
LADDER = np.r_[
    :33,
    [34, 37, 39, 42, 45, 48, 51, 55, 59, 63],
    [68, 74, 80, 86, 93, 101, 109, 117, 127],
    [143, 160, 180, 202, 227, 255],
    [293, 337, 387, 445, 511],
    [604, 715, 845, 1000],
]
_DOUBLINGS = LADDER.searchsorted([7, 15, 31, 63, 127, 255, 511, 1000])
_IS_DOUBLING = np.isin(np.arange(len(LADDER)), _DOUBLINGS)


class Plan(NamedTuple):
    """What a program is specialised to, besides the shapes of its arrays."""

    solver: Solver
    init: str | None
    capacity: int  # how many weights may be positive at once


class Pruning(NamedTuple):
    """What the automatic search needs in order to leave candidates of the `LADDER` unsolved."""

    is_on: Flag  # an array, so that listed candidates share the program
    penalties: AnyArray
    is_last: Flag  # whether no wider search could follow this one


@np.errstate(all="ignore")
def search(
    plan: Plan, task: Task, tol: Scalar, max_steps: AnyArray | int, pruning: Pruning | None
) -> Solutions:
    """The maximum at each of the task's degrees that could have the best score."""
    problems = Problems(task, plan.init, partial(_next_degrees, task, pruning))
    return plan.solver.path(problems, Limits(tol, max_steps, plan.capacity))


def past_plateau(log_likelihood: AnyArray, penalties: AnyArray) -> AnyArray:
    """Flags for the degrees of the `LADDER` that lie beyond where the log-likelihood levels off.

    Both arguments have an entry for each of those degrees. One that is not solved, or that
    cannot meet the constraint, has a log-likelihood of -inf.
    """
    # Before degree 63, two narrow peaks can look like one that is well fitted.
    last, before = _DOUBLINGS[3:], _DOUBLINGS[2:-1]
    top, half = log_likelihood[last], log_likelihood[before]
    cost = penalties[last] - penalties[before]
    stops = (top > -np.inf) & (top <= half + PROMISING * cost)
    return (stops & (np.arange(len(LADDER))[:, None] > last)).any(axis=1)


def _next_degrees(task: Task, pruning: Pruning | None, solutions: Solutions) -> Array:
    """Flags for candidates to solve. The lowest comes next, and with none the search is over."""
    xp = namespace(solutions)
    pending = xp.asarray(task.wanted & ~solutions.solved)
    if pruning is None:
        return pending
    values, gaps = solutions.optimum.log_likelihood, solutions.optimum.gap
    index, penalties = xp.arange(len(pending)), pruning.penalties
    beyond = past_plateau(values, penalties)
    in_reach = pending & ~beyond
    doublings = in_reach & _IS_DOUBLING

    ceilings = xp.where(solutions.solved, values + gaps, np.inf)
    bounds = xp.where(index[:, None] <= index, ceilings, np.inf).min(axis=1) - penalties
    could_win = in_reach & (bounds > (values - penalties).max())
    could_win &= beyond.any() | pruning.is_last  # or else a wider search will do this work
    # The run of such candidates that starts at the highest bound is cut in half.
    first = xp.where(could_win, bounds, -np.inf).argmax()
    end = xp.min(index, where=(index > first) & ~could_win, initial=len(index))
    middle = could_win & (index == (first + end) // 2)
    return xp.where(pruning.is_on, xp.where(doublings.any(), doublings, middle), pending)
