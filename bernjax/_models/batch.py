"""One pure function over many samples, spread over threads and devices."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import PyTreeDef

from bernjax._runtime.arrays import T
from bernjax._runtime.parallel import in_threads
from bernjax._runtime.programs import program

FEWEST_STACKED = 16  # fewer rows are done before their program would be compiled
_MAPPED_ENTRIES = 2**24  # about how many numbers an accelerator is given to work on at once

Case = TypeVar("Case")


def block_size() -> int:
    """How many rows one call of a stacked program takes."""
    return len(_devices()) * (16 if _devices()[0].platform == "cpu" else 256)


def in_blocks(
    prepare: Callable[[int], Case],
    fit: Callable[[list[Case], bool], Sequence[T]],
    rows: Sequence[int],
    done: Callable[[int], object],
) -> list[T | Exception]:
    """Each row's result, or the error with which `prepare` refused it.

    `fit` takes a block of prepared rows, and whether to stack them. `done` counts finished rows.
    """
    stacked = len(rows) >= FEWEST_STACKED

    def fit_block(block: Sequence[int]) -> list[T | Exception]:
        cases, results = {}, {}
        for row in block:
            try:
                cases[row] = prepare(row)
            except (ValueError, TypeError) as error:
                results[row] = error.with_traceback(None)
        results.update(zip(cases, fit(list(cases.values()), stacked), strict=True))
        return [results[row] for row in block]

    size, results = block_size() if stacked else 1, []
    blocks = [rows[first : first + size] for first in range(0, len(rows), size)]
    # A thread that waits for the interpreter would leave its core idle, so each core has two.
    for finished in in_threads(fit_block, blocks, 2) if stacked else map(fit_block, blocks):
        results += finished
        done(len(finished))
    return results


def map_rows(function: Callable[..., T], rows: Sequence[tuple], stacked: bool) -> list[T]:
    """`[function(*row) for row in rows]`, compiled. It takes and gives NumPy arrays.

    A row's first entry is hashable, and shapes the program. If `stacked`, rows of equal shapes go
    through one program together, and `function` must be quick on a row of zeros.
    """
    if not stacked:
        return list(in_threads(lambda row: _one_row(function, *row), rows))
    alike: dict[Hashable, dict[int, list]] = defaultdict(dict)
    for index, (static, *arrays) in enumerate(rows):
        leaves, structure = jax.tree.flatten(tuple(arrays))
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        alike[static, structure, shapes][index] = leaves
    results, size = {}, block_size()
    for (static, structure, _), group in alike.items():  # pyright: ignore
        indices = list(group)
        for first in range(0, len(indices), size):
            block = indices[first : first + size]
            found = _in_one_block(function, static, structure, [group[k] for k in block])
            results.update(zip(block, found, strict=True))
    return [results[index] for index in range(len(rows))]


@partial(program, static=2)
def _one_row(function: Callable[..., T], static: Hashable, *arrays: object) -> T:
    return function(static, *arrays)


def _in_one_block(
    function: Callable[..., T],
    static: Hashable,
    structure: PyTreeDef,  # pyright: ignore
    rows: list[list],
) -> list[T]:
    # The rows are dealt out to the devices in turn, and the slots left over hold zeros.
    devices, size = _devices(), block_size()
    order = np.arange(len(rows))
    slots = order % len(devices) * (size // len(devices)) + order // len(devices)

    def stack(entries: tuple) -> np.ndarray:
        given = np.array(entries)
        table = np.zeros((size, *given.shape[1:]), given.dtype)
        table[slots] = given
        return table

    arrays = structure.unflatten([stack(entries) for entries in zip(*rows, strict=True)])
    leaves, result = jax.tree.flatten(_all_rows(function, static, devices, arrays))
    return [result.unflatten([leaf[slot] for leaf in leaves]) for slot in slots.tolist()]


@partial(program, static=3)
def _all_rows(function: Callable[..., T], static: Hashable, devices: tuple, arrays: tuple) -> T:
    # Under `vmap` every row waits for the slowest, which only an accelerator makes up for.
    lengths = sorted(leaf[0].size for leaf in jax.tree.leaves(arrays))
    at_once = None if devices[0].platform == "cpu" else _MAPPED_ENTRIES // lengths[-1] ** 2 + 1
    rows = partial(jax.lax.map, lambda row: function(static, *row), batch_size=at_once)
    if len(devices) == 1:
        return rows(arrays)
    mesh, spec = Mesh(np.array(devices), ("rows",)), PartitionSpec("rows")
    return jax.shard_map(rows, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)(arrays)


def _devices() -> tuple:
    """Every local device, unless the caller has chosen one."""
    chosen = jax.default_device.value
    return tuple(jax.local_devices(backend=chosen)) if isinstance(chosen, str | None) else (chosen,)
