"""Many samples' work, spread over threads and devices."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from bernjax._runtime.arrays import T
from bernjax._runtime.parallel import in_threads
from bernjax._runtime.programs import program
from bernjax._solvers.path import Solutions

from .jobs import MAX_ENTRIES, Job, Plan, Work, for_program, run, solve_path

FEWEST_STACKED = 16  # fewer rows are done before their program would be compiled


def run_all(
    work_for: Callable[[int], Work[T]], rows: Sequence[int], done: Callable[[int], object]
) -> list[T | Exception]:
    """Each row's result, or the `ValueError` or `TypeError` that its work raised."""
    size = _rows_per_device() * len(_devices())
    if len(rows) < FEWEST_STACKED:
        return [_alone(work_for(row), done) for row in rows]
    chunks = [rows[first : first + size] for first in range(0, len(rows), size)]
    results = []
    for finished in in_threads(
        lambda chunk: _in_lockstep([work_for(row) for row in chunk]), chunks
    ):
        results += finished
        done(len(finished))
    return results


def _alone(work: Work[T], done: Callable[[int], object]) -> T | Exception:
    try:
        return run(work)
    except (ValueError, TypeError) as error:
        return error.with_traceback(None)
    finally:
        done(1)


def _devices() -> tuple:
    """Every local device, unless the caller has chosen one."""
    chosen = jax.default_device.value
    return tuple(jax.local_devices(backend=chosen)) if isinstance(chosen, str | None) else (chosen,)


def _rows_per_device() -> int:
    return 16 if _devices()[0].platform == "cpu" else 256


def _in_lockstep(works: list[Work]) -> list:
    """Advance all the works together, and stack the jobs that share a program."""
    results: list = [None] * len(works)
    replies: dict[int, Solutions | None] = dict.fromkeys(range(len(works)))
    while replies:
        alike: dict[Hashable, dict[int, Job]] = defaultdict(dict)
        for row, reply in replies.items():
            try:
                job = next(works[row]) if reply is None else works[row].send(reply)
            except StopIteration as stop:
                results[row] = stop.value
            except (ValueError, TypeError) as error:
                results[row] = error.with_traceback(None)
            else:
                job = for_program(job)
                observations, restriction, degrees, *_ = job.task
                shapes = type(observations), len(observations.counts), len(degrees)
                shapes += (restriction.floor is None,)
                alike[job.plan, shapes][row] = job
        replies = {}
        for jobs in alike.values():
            replies |= zip(jobs, _solve_together(list(jobs.values())), strict=True)
    return results


def _solve_together(jobs: list[Job]) -> list[Solutions]:
    # Deal the jobs out to the devices in turn. The slots left over get nothing to solve.
    depth, devices, first = _rows_per_device(), _devices(), jobs[0]
    slots = [k % len(devices) * depth + k // len(devices) for k in range(len(jobs))]
    arrays: list[tuple] = [(first.task._replace(used=0), first.tol, 0)] * (depth * len(devices))
    for slot, job in zip(slots, jobs, strict=True):
        arrays[slot] = job[1:]
    stacked = _solve_rows(first.plan, devices, jax.tree.map(lambda *a: np.array(a), *arrays))
    leaves, structure = jax.tree.flatten(stacked)
    return [structure.unflatten([leaf[slot] for leaf in leaves]) for slot in slots]


@partial(program, static=2)
def _solve_rows(plan: Plan, devices: tuple, arrays: tuple) -> Solutions:
    # Under `vmap` every row waits for the slowest, which only an accelerator makes up for.
    task = arrays[0]
    entries = (len(task.observations.counts[0]) + len(task.degrees[0])) * len(task.start[0])
    at_once = None if devices[0].platform == "cpu" else max(MAX_ENTRIES // 8 // entries, 1)
    rows = partial(jax.lax.map, lambda row: solve_path(plan, *row), batch_size=at_once)
    if len(devices) == 1:
        return rows(arrays)
    mesh, spec = Mesh(np.array(devices), ("rows",)), PartitionSpec("rows")
    return jax.shard_map(rows, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)(arrays)
