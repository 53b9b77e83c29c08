"""Many samples' work, spread over threads, devices and processes."""

import hashlib
import pickle
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, PartitionSpec

from .._host import in_threads
from .._programs import program
from .._solvers.path import Plan, Solutions, Task, solve_path
from .jobs import MAX_ENTRIES, Job, Work


def run_all(
    work_for: Callable[[int], Work], rows: Sequence[int], done: Callable[[int], Any]
) -> list:
    """Each row's result, or the `ValueError` or `TypeError` that its work raised."""
    size = _rows_per_device() * jax.local_device_count()
    chunks = [rows[first : first + size] for first in range(0, len(rows), size)]
    results = []
    for finished in in_threads(
        lambda chunk: _in_lockstep([work_for(row) for row in chunk]), chunks
    ):
        results += finished
        done(len(finished))
    return results


def _rows_per_device() -> int:
    return 16 if jax.default_backend() == "cpu" else 256


def _in_lockstep(works: list[Work]) -> list:
    """Advance all the works together, and stack the jobs that share a program."""
    results: list[Any] = [None] * len(works)
    replies: dict[int, Any] = dict.fromkeys(range(len(works)))
    while replies:
        alike: dict[Any, dict[int, Job]] = defaultdict(dict)
        for row, reply in replies.items():
            try:
                plan, task = job = works[row].send(reply)
            except StopIteration as stop:
                results[row] = stop.value
            except (ValueError, TypeError) as error:
                results[row] = error.with_traceback(None)
            else:
                shapes = type(task.observations), len(task.observations.counts), len(task.degrees)
                alike[plan, shapes][row] = job
        replies = {}
        for jobs in alike.values():
            replies |= zip(jobs, _solve_together(list(jobs.values())), strict=True)
    return results


def _solve_together(jobs: list[Job]) -> list[Solutions]:
    (plan, first), devices = jobs[0], tuple(jax.local_devices())
    # Deal the jobs out to the devices in turn. The slots left over get a task with no degrees.
    depth, count = _rows_per_device(), len(devices)
    slots = [k % count * depth + k // count for k in range(len(jobs))]
    tasks = [first._replace(degrees=np.full_like(first.degrees, -1))] * (depth * count)
    for slot, job in zip(slots, jobs, strict=True):
        tasks[slot] = job.task
    stacked = _program(plan, devices)(jax.tree.map(lambda *leaves: np.array(leaves), *tasks))
    return [Solutions(*(field[slot] for field in stacked)) for slot in slots]


@cache
def _program(plan: Plan, devices: tuple) -> Callable[[Task], Solutions]:
    def solve_rows(tasks: Task) -> Solutions:
        # Under `vmap` every row waits for the slowest, which only an accelerator makes up for.
        entries = (len(tasks.observations.counts[0]) + len(tasks.degrees[0])) * plan.width
        together = None if devices[0].platform == "cpu" else max(MAX_ENTRIES // 8 // entries, 1)
        return jax.lax.map(partial(solve_path, plan), tasks, batch_size=together)

    if len(devices) == 1:
        return program(solve_rows)
    mesh, rows = Mesh(np.array(devices), ("rows",)), PartitionSpec("rows")
    return program(
        jax.shard_map(solve_rows, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    )


def across_processes(count: int, inputs: Any, run: Callable[[range], list]) -> list:
    """Each `jax.distributed` process does `run` on its share of the rows, and all get the whole."""
    processes = jax.process_count()
    if processes == 1:
        return run(range(count))
    if len(set(_exchanged(_fingerprint(inputs)))) > 1:
        raise ValueError(
            "Under jax.distributed, `fit_batch` shares one batch among the processes, but they "
            "passed different ones. Call it with the same arguments in all, or use `fit` for "
            "data that belong to one."
        )
    results: list = [None] * count
    for index, part in enumerate(_exchanged(run(range(jax.process_index(), count, processes)))):
        results[index::processes] = part
    return results


def _fingerprint(inputs: Any) -> bytes:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(inputs):
        digest.update(
            np.asarray(leaf).tobytes() if isinstance(leaf, np.ndarray) else pickle.dumps(leaf)
        )
    return digest.digest()


def _exchanged(value: Any) -> list:
    """Every process's `value`. As bytes it keeps its shapes and float64, whatever JAX is set to."""
    payload = np.frombuffer(pickle.dumps(value), np.uint8)
    sizes = np.ravel(process_allgather(np.int32(len(payload))))
    gathered = process_allgather(np.pad(payload, (0, sizes.max() - len(payload))))
    return [pickle.loads(row[:size].tobytes()) for row, size in zip(gathered, sizes, strict=True)]
