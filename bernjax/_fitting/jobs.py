"""Solver calls, padded so that few programs serve all sizes, and a way to run them.

The work for one sample is a generator that yields jobs and is sent their solutions. So one piece
of code serves a single fit, whose jobs are run as they come, and a batch, whose jobs are stacked.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._host import bucket, in_threads, padded
from .._observations import Observations
from .._programs import program
from .._region import Region
from .._solvers.path import Plan, Solutions, Task, solve_path
from .options import Options

# The most entries in one matrix: 1 GiB, of which a solver holds up to three.
MAX_ENTRIES = 2**27

T = TypeVar("T")


class Job(NamedTuple):
    plan: Plan
    task: Task


Work = Generator[Job, Solutions, T]

_solve = program(solve_path, static=1)


def run(work: Work[T], done: Callable[[int], Any] = lambda degrees: None) -> T:
    """Do one sample's work. `done` is told how many degrees each job solved."""
    try:
        job = next(work)
        while True:
            solutions = _in_halves(*job)
            done(int(np.sum(job.task.degrees >= 0)))
            job = work.send(solutions)
    except StopIteration as stop:
        return stop.value


def _in_halves(plan: Plan, task: Task) -> Solutions:
    """A long path of Newton solves is worth a second cold start, to use a second core."""
    degrees = np.asarray(task.degrees)[task.degrees >= 0]
    if plan.solver != "newton" or len(degrees) < 64:
        return _solve(plan, task)
    cut = len(degrees) * 11 // 20  # the higher degrees are slower

    def solve(part: np.ndarray) -> Solutions:
        solutions = _solve(plan, task._replace(degrees=padded(part, len(task.degrees), -1)))
        return jax.tree.map(lambda field: field[: len(part)], solutions)

    halves = in_threads(solve, np.split(degrees, [cut]))
    return jax.tree.map(lambda *fields: np.concatenate(fields), *halves)


def with_padding(observations: Observations) -> Observations:
    """Extend the observations to a bucket's size, with copies of the first that count nothing."""
    *columns, counts = observations
    size = bucket(len(counts), 128, steps=1 if len(counts) <= 1024 else 2)
    return observations._make([*(padded(c, size, c[0]) for c in columns), padded(counts, size)])


def width_for(degree: int, rows: int) -> int:
    # With few rows the width costs little, and one size saves compiling.
    return bucket(64 * (degree // 64 + 1), 128 if rows <= 1024 else 64, steps=4)


def search_width(degree: int) -> int:
    """One automatic search may visit every stage, so the stages share three programs."""
    return 128 if degree < 128 else 256 if degree < 256 else 1024


def stages(candidates: np.ndarray, options: Options, rows: int, span: int) -> list[np.ndarray]:
    """Split the candidates into as few jobs as memory and the solver allow.

    `span` is the widest range of degrees that can share one matrix of powers without overflow.
    """
    width = int(candidates[-1]) + 1
    if options.solver == "newton":
        span, most = width, 2**21 // width
    else:
        most = 2**23 // (rows + width * (1 if options.constraint == Options.constraint else width))
    groups, first = [], 0
    while first < len(candidates):
        last = min(np.searchsorted(candidates, candidates[first] + span), first + max(most, 1))
        groups.append(candidates[first:last])
        first = last
    return groups


def solve_stage(
    observations: Observations, region: Region, options: Options, degrees: np.ndarray, start: Any
) -> Work[Solutions]:
    """Solve `degrees` from the weights `start`, with a working set that grows until it suffices."""
    rows, n = len(observations.counts), observations.counts.sum()
    width = width_for(max(degrees[-1], 0 if start is None else len(start) - 1), rows)
    if options.candidates is None:
        width = max(width, search_width(degrees[-1]))
    is_cheap = options.solver == "newton" and width <= 1024
    slots = bucket(len(degrees), 64) if is_cheap else bucket(len(degrees), 1, steps=8)
    init = options.init if start is None or options.solver != "newton" else None
    start = np.full(degrees[0] + 1, 1 / (degrees[0] + 1)) if start is None else start
    task = Task(
        observations=observations,
        region=region,
        degrees=padded(degrees, slots, -1),
        start=padded(start, width),
        start_degree=len(start) - 1,
        tol=options.tol,
        max_steps=options.max_steps,
        polish=options.polish,
    )
    plan = Plan(width, _capacity(width, rows, n), options.solver, init)
    while (solutions := (yield Job(plan, task))).crowded.any():
        plan = plan._replace(capacity=2 * plan.capacity)
    return Solutions(*(field[: len(degrees)] for field in solutions))


def _capacity(width: int, rows: int, n: float) -> int:
    """A working set that is seldom too small: about 2 sqrt(degree) weights are positive."""
    per_root = 1.3 if rows <= 128 else 2 if rows <= 256 else 3 if n < 1e5 else 4
    return max(24, 8 * round(per_root * width**0.5 / 8))
