"""One pure function over many samples: on threads, on devices, and across processes.

`map_rows` stacks the samples that share a program and maps it over them: by `lax.map` on a CPU,
where under `vmap` each would wait for the slowest, and by `shard_map` across devices. Work that
Python drives goes to `in_threads`, and is shared out under `jax.distributed` by `across_processes`.
"""

import hashlib
import os
import pickle
import sys
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import PyTreeDef
from tqdm import tqdm

from .arrays import Item, T, padded
from .checks import real_array
from .compiling import float64, program

# JAX keeps these for each thread.
_SETTINGS = (
    jax.check_tracer_leaks,
    jax.debug_infs,
    jax.debug_nans,
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.enable_checks,
    jax.enable_x64,
    jax.log_compiles,
    jax.no_tracing,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.threefry_partitionable,
    jax.transfer_guard_device_to_device,
    jax.transfer_guard_device_to_host,
    jax.transfer_guard_host_to_device,
)

FEWEST_STACKED = 16  # fewer rows are done before their program would be compiled
_MAPPED_ENTRIES = 2**24  # about how many numbers an accelerator is given to work on at once


def in_threads(
    function: Callable[[Item], T], items: Sequence[Item], per_core: int = 1
) -> Iterator[T]:
    """`map` on every core, with the caller's JAX settings. Programs release the interpreter."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(per_core * (cores or 1), len(items), 8)
    if workers <= 1 or jax.config.values["jax_disable_jit"]:
        yield from map(function, items)
        return
    settings = [partial(setting, setting.value) for setting in _SETTINGS]

    def run(item: Item) -> T:
        with ExitStack() as stack:
            for setting in settings:
                stack.enter_context(setting())
            return function(item)

    pool = ThreadPoolExecutor(workers)
    try:
        yield from pool.map(run, items)
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def together() -> Iterator[None]:
    """If the block raises in one process it raises in all, and none is left waiting."""
    try:
        yield
    except Exception as error:
        _exchanged(f"{type(error).__name__}: {error}")
        raise
    for index, cause in enumerate(_exchanged("")):
        if cause:
            raise RuntimeError(f"Process {index} of this distributed batch raised {cause}")


def across_processes(count: int, inputs: object, run: Callable[[range], list[T]]) -> list[T]:
    """Each process does `run` on its share of `count` rows, and all get the whole."""
    processes = jax.process_count()
    if processes > 1 and len(set(_exchanged(fingerprint(inputs)))) > 1:
        raise ValueError(
            "Under jax.distributed, `fit_batch` shares one batch among the processes, but they "
            "passed different ones. Call it with the same arguments in all, or use `fit` for "
            "data that belong to one."
        )
    with together():
        own = run(range(jax.process_index(), count, processes))
    parts = _exchanged(own)
    return [parts[row % processes][row // processes] for row in range(count)]


def fingerprint(inputs: object) -> bytes:
    """Equal for inputs that hold the same numbers, with the same ones missing."""
    leaves, structure = jax.tree.flatten(inputs)
    digest = hashlib.sha256(str(structure).encode())
    for leaf in leaves:
        try:
            array = real_array(leaf, "data").astype(float)
        except (TypeError, ValueError):
            digest.update(repr(leaf).encode())
        else:
            digest.update(repr(array.shape).encode())
            digest.update(np.where(np.isnan(array), np.nan, array).tobytes())
    return digest.digest()


def _exchanged(value: T) -> list[T]:
    """Every process's `value`. As bytes it keeps its shapes and float64, whatever JAX is set to."""
    if jax.process_count() == 1:
        return [value]
    payload = np.frombuffer(pickle.dumps(value), np.uint8)
    with float64():
        sizes = np.ravel(process_allgather(np.int64(len(payload))))
        gathered = process_allgather(padded(payload, sizes.max()))
    return [pickle.loads(row[:size].tobytes()) for row, size in zip(gathered, sizes, strict=True)]


def progress_bar(progress: bool | None, total: int | None, unit: str) -> tqdm:
    """With `progress=None` it appears after three seconds, on a terminal or in a notebook."""
    if not isinstance(progress, bool | None):
        raise TypeError(f"progress must be True, False or None, not {progress!r:.60}.")
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    shown = watched if progress is None else progress
    delay = 0 if progress else 3
    return tqdm(total=total, unit=unit, disable=not shown, delay=delay, leave=False, desc="bernjax")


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
