"""Solver calls, padded so that few programs serve all sizes, and a way to run them.

The work for one sample is a generator that yields jobs and is sent their solutions. So one piece
of code serves a single fit, concrete or traced, whose jobs are run as they come, and a batch,
whose jobs are stacked.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from bernjax._problem.likelihood import Optimum, default_tolerance
from bernjax._problem.observations import Observations
from bernjax._problem.region import Restriction
from bernjax._runtime.arrays import (
    AnyArray,
    Scalar,
    T,
    bucket,
    constant,
    in_jax,
    namespace,
    padded,
)
from bernjax._runtime.parallel import in_threads
from bernjax._runtime.programs import program
from bernjax._solvers.newton import Newton
from bernjax._solvers.path import Problems, Solutions, Task, eagerly
from bernjax._solvers.solver import Limits, Solver

# The most entries in one matrix: 1 GiB, of which a solver holds up to three.
MAX_ENTRIES = 2**27
# Work below both of these is not worth compiling.
_SMALL_ENTRIES = 2**23
_SHORT_PATH = 12


@dataclass(frozen=True)
class Effort:
    """How each degree is to be solved. None stands for a default."""

    solver: Solver = field(default_factory=Newton)
    init: str | None = None
    tol: float | None = None
    max_steps: int | None = None

    def tolerance(self, counts: AnyArray, restriction: Restriction) -> Scalar:
        return self.tol or default_tolerance(counts.sum(), restriction.equalities)


class Plan(NamedTuple):
    """What a program is specialised to, besides the shapes of its arrays."""

    solver: Solver
    width: int
    capacity: int
    init: str | None


class Job(NamedTuple):
    plan: Plan
    task: Task
    tol: Scalar
    max_steps: AnyArray | int


Work = Generator[Job, Solutions, T]


def solve_path(plan: Plan, task: Task, tol: Scalar, max_steps: AnyArray | int) -> Solutions:
    return plan.solver.path(Problems(task, plan.init), Limits(tol, max_steps, plan.capacity))


_solve_path = program(solve_path, static=1)


def run(work: Work[T], done: Callable[..., object] = lambda degrees: None) -> T:
    """Do one sample's work. `done` is told how many degrees each job solved."""
    try:
        job = next(work)
        while True:
            solutions = _at_once(job) if _is_short(job) else _in_halves(for_program(job))
            done(job.task.used)
            job = work.send(solutions)
    except StopIteration as stop:
        return stop.value


def is_small(observations: Observations, width: int, once: bool = False) -> bool:
    """Whether NumPy will be done with these rows about as soon as a compiled program.

    On a CPU it always will, for rows that are built just `once` and then go to matrix products.
    """
    if in_jax(observations) or jax.default_device.value is not None:
        return False
    entries = len(observations.counts) * width * observations.cost
    return entries <= _SMALL_ENTRIES or (once and jax.default_backend() == "cpu")


def _is_short(job: Job) -> bool:
    plan, task = job.plan, job.task
    simple = plan.solver.eager and plan.init is None and not task.restriction.has_modes
    few = len(task.degrees) <= _SHORT_PATH and not in_jax(task.degrees)
    return simple and few and is_small(task.observations, int(task.degrees[-1]) + 1, once=True)


@np.errstate(all="ignore")
def _at_once(job: Job) -> Solutions:
    limits = Limits(job.tol, job.max_steps, job.plan.capacity)
    return eagerly(job.task, partial(job.plan.solver.maximise, limits=limits))


def for_program(job: Job) -> Job:
    """The job with its arrays padded."""
    task, width = job.task, job.plan.width
    degrees, count = task.degrees, len(task.degrees)
    if not in_jax(task):
        cheap = width <= 1024 and not job.plan.solver.together
        size = bucket(count, 32) if cheap else bucket(count, 1, 8)
        degrees = padded(degrees, size, degrees[-1])
    observations, start = with_padding(task.observations), padded(task.start, width)
    return job._replace(task=task._replace(observations=observations, degrees=degrees, start=start))


def _in_halves(job: Job) -> Solutions:
    """A long path that is solved in turn is worth a second cold start, to use a second core."""
    task = job.task
    if job.plan.solver.together or in_jax(task) or task.used < 64:
        return _solve_path(*job)

    def half(part: np.ndarray) -> Solutions:
        own = task._replace(degrees=padded(part, len(task.degrees), part[-1]), used=len(part))
        return jax.tree.map(lambda a: a[: len(part)], _solve_path(*job._replace(task=own)))

    cut = task.used * 11 // 20  # the higher degrees are slower
    return joined(list(in_threads(half, np.split(task.degrees[: task.used], [cut]))))


def joined(parts: list[Solutions]) -> Solutions:
    """One path from its parts, at the width of the widest."""
    xp = namespace(parts[0].mode)

    def join(*fields: AnyArray) -> AnyArray:
        size = max(array.shape[-1] for array in fields)
        return xp.concatenate([padded(a, size) if a.ndim > 1 else a for a in fields])

    return parts[0] if len(parts) == 1 else jax.tree.map(join, *parts)


def rows_of(solutions: Solutions, index: AnyArray | slice | int) -> Solutions:
    optimum, weights, mode = solutions
    return Solutions(Optimum(*(entries[index] for entries in optimum)), weights[index], mode[index])


def with_padding(observations: Observations) -> Observations:
    """Concrete observations at a bucket's size, with copies of the first that count nothing."""
    if in_jax(observations):
        return observations
    count = len(observations.counts)
    index = np.arange(_padded_size(count))
    copies = observations.select(index * (index < count))
    return replace(copies, counts=copies.counts * (index < count))


def _padded_size(count: int) -> int:
    return bucket(count, 128, steps=1 if count <= 1024 else 2)


def width_for(degree: int, observations: Observations) -> int:
    """Room for the weights, in a few sizes that share programs."""
    return degree + 1 if in_jax(observations) else bucket(64 * (degree // 64 + 1), 64, 4)


def stages(degrees: np.ndarray, solver: Solver, counts: AnyArray, free: bool) -> list[np.ndarray]:
    """Split the degrees into as few jobs as memory allows."""
    width = int(degrees[-1]) + 1
    span, most = width, 2**21 // width
    if solver.together:  # they share one matrix of powers, which must not overflow
        span = np.finfo(counts.dtype).maxexp // 2
        most = 2**23 // (len(counts) + width * (1 if free else width))
    groups, first = [], 0
    while first < len(degrees):
        last = min(np.searchsorted(degrees, degrees[first] + span), first + max(most, 1))
        groups.append(degrees[first:last])
        first = last
    return groups


def solve_stage(
    observations: Observations,
    restriction: Restriction,
    effort: Effort,
    degrees: AnyArray,
    start: AnyArray | None,
    top: int,
    wanted: AnyArray | bool = True,
) -> Work[Solutions]:
    """Solve `degrees` from the weights `start`, with no derivative, in a program that holds `top`.

    A trace cannot skip a stage, but one that is not `wanted` takes no steps.
    """
    solver, counts, count = effort.solver, observations.counts, len(degrees)
    xp = namespace(observations)
    init = effort.init if start is None or solver.together else None
    start = np.full(degrees[0] + 1, 1 / (degrees[0] + 1)) if start is None else start
    width = width_for(max(top, len(start) - 1), observations)
    weights = xp.asarray(start, counts.dtype)
    task = Task(observations, restriction, degrees, count * wanted, weights, len(start) - 1)
    steps = wanted * (solver.default_steps if effort.max_steps is None else effort.max_steps)
    arrays = constant((task, effort.tolerance(counts, restriction), steps))
    plan = Plan(solver, width, _capacity(width, counts), init)
    solutions = yield Job(plan, *arrays)
    while xp is np and solutions.optimum.crowded.any():
        plan = plan._replace(capacity=2 * plan.capacity)
        solutions = yield Job(plan, *arrays)
    return solutions if len(solutions.mode) == count else rows_of(solutions, slice(count))


def _capacity(width: int, counts: AnyArray) -> int:
    """A working set that is seldom too small: about 2 sqrt(degree) weights are positive."""
    rows = len(counts)
    if in_jax(counts):  # there it cannot grow
        return min(8 * round(0.6 * width**0.5) + 8, rows + 16)
    per_root = 1.3 if rows <= 128 else 2 if rows <= 256 else 3 if counts.sum() < 1e5 else 4
    return max(24, 8 * round(per_root * width**0.5 / 8))
