"""One pure function over many samples: on threads, on devices, and across processes.

`map_table` maps a program over the rows of arrays: in turn on a CPU, where under `vmap` each would
wait for the slowest, and by `shard_map` across devices. `map_rows` first stacks the samples that
share a program. Work that Python drives goes to `in_threads`, and is shared out under
`jax.distributed` by `across_processes`.
"""

import hashlib
import os
import pickle
import sys
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import partial
from operator import itemgetter
from threading import Event
from typing import TypeVar

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, PartitionSpec
from tqdm import tqdm

from .arrays import AnyArray, Item, T, map_some, padded
from .checks import real_array
from .compiling import TRANSFER_GUARDS, float64, program, stopping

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
    *TRANSFER_GUARDS,
)

FEWEST_STACKED = 16  # fewer rows are done before their program would be compiled
_STACK, _ON_ACCELERATOR = 16, 1024  # rows that one call of a program takes, for each device
_MAPPED_ENTRIES = 2**26  # about how many numbers an accelerator is given to work on at once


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

    context = copy_context()
    stop = (inherited := stopping.get()) or Event()

    def run(item: Item) -> T:
        stopping.set(stop)
        with ExitStack() as stack:
            for setting in settings:
                stack.enter_context(setting())
            return function(item)

    pool = ThreadPoolExecutor(workers)
    try:
        yield from pool.map(lambda item: context.copy().run(run, item), items)
    finally:
        if not inherited:
            stop.set()  # which matters if the caller was interrupted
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


def across_processes(count: int, inputs: object, run: Callable[[range], T]) -> list[T]:
    """Each process does `run` on its share of `count` rows, and all get every share's result."""
    processes = jax.process_count()
    if processes > 1 and len(set(_exchanged(fingerprint(inputs)))) > 1:
        raise ValueError(
            "Under jax.distributed, `fit_batch` shares one batch among the processes, but they "
            "passed different ones. Call it with the same arguments in all, or use `fit` for "
            "data that belong to one."
        )
    with together():
        own = run(range(jax.process_index(), count, processes))
    return _exchanged(own)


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


def block_size(on_cpu: int = _STACK) -> int:
    """How many rows one call of a stacked program takes."""
    return len(_devices()) * (on_cpu if _devices()[0].platform == "cpu" else _ON_ACCELERATOR)


def in_blocks(
    prepare: Callable[[int], Case],
    fit: Callable[[list[Case], bool], Sequence[T]],
    rows: Sequence[int],
    done: Callable[[int], object],
    fewest_stacked: int = FEWEST_STACKED,
) -> list[T | Exception]:
    """Each row's result, or the error with which `prepare` refused it.

    `fit` takes a block of prepared rows, and whether to stack them. `done` counts finished rows.
    """
    stacked = len(rows) >= fewest_stacked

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
    for finished in in_threads(fit_block, blocks, 1 + stacked):
        results += finished
        done(len(finished))
    return results


def map_rows(function: Callable[..., T], rows: Sequence[tuple], stacked: bool) -> list[T]:
    """`[function(*row) for row in rows]`, compiled. It takes and gives NumPy arrays.

    A row's first entry is hashable, and shapes the program. If `stacked`, rows of equal shapes go
    through one program together.
    """
    if not stacked:
        return list(in_threads(lambda row: _one_row(function, *row), rows))
    alike: dict[Hashable, dict[int, list]] = defaultdict(dict)
    for index, (static, *arrays) in enumerate(rows):
        leaves, structure = jax.tree.flatten(tuple(arrays))
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        alike[static, structure, shapes][index] = leaves
    results = {}
    for (static, structure, _), group in alike.items():  # pyright: ignore
        table = structure.unflatten(map(np.array, zip(*group.values(), strict=True)))
        leaves, result = jax.tree.flatten(map_table(function, static, table))
        results.update(zip(group, map(result.unflatten, zip(*leaves, strict=True)), strict=True))
    return [results[index] for index in range(len(rows))]


@partial(program, static=2)
def _one_row(function: Callable[..., T], static: Hashable, *arrays: object) -> T:
    return function(static, *arrays)


def map_table(
    function: Callable[..., T],
    static: Hashable,
    table: tuple,
    on_cpu: int = _STACK,
    done: Callable[[int], object] = id,
    keeps_program: bool = True,
) -> T:
    """`function(static, *row)` for each row of a tree of NumPy arrays, as such a tree.

    A CPU's cores take `on_cpu` rows at a time. `done` counts finished rows. The program for a
    user's function is not kept, since what that function reads may have changed by the next call.
    """
    run = _kept_program if keeps_program else program(_all_rows, static=3)
    devices, size, count = _devices(), block_size(on_cpu), len(jax.tree.leaves(table)[0])
    # The rows are dealt out to the devices in turn. The slots left over repeat the last.
    dealt = np.arange(size).reshape(-1, len(devices)).T.ravel()

    def block(first: int) -> T:
        rows = jax.tree.map(itemgetter((first + dealt).clip(max=count - 1)), table)
        found = run(function, static, devices, rows, first + dealt < count)
        return jax.tree.map(itemgetter(dealt.argsort()[: count - first]), found)

    starts, blocks = range(0, count, size), []
    each = in_threads if len(devices) == 1 and devices[0].platform == "cpu" else map
    for first, found in zip(starts, each(block, starts), strict=True):
        blocks.append(found)
        done(min(size, count - first))
    return blocks[0] if count <= size else jax.tree.map(lambda *a: np.concatenate(a), *blocks)


def _all_rows(
    function: Callable[..., T], static: Hashable, devices: tuple, arrays: tuple, is_used: AnyArray
) -> T:
    def one(row: tuple) -> T:
        return function(static, *row)

    def rows(arrays: tuple, is_used: AnyArray) -> T:
        # Under `vmap` every row waits for the slowest, which only an accelerator makes up for.
        # On a CPU, large batches of factorisations from two threads can also deadlock XLA's pool.
        if devices[0].platform == "cpu":
            return map_some(one, arrays, is_used.sum())
        longest = max(leaf[0].size for leaf in jax.tree.leaves(arrays))
        return jax.lax.map(one, arrays, batch_size=_MAPPED_ENTRIES // longest**2 + 1)

    if len(devices) == 1:
        return rows(arrays, is_used)
    mesh, spec = Mesh(np.array(devices), ("rows",)), PartitionSpec("rows")
    mapped = jax.shard_map(rows, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    return mapped(arrays, is_used)


_kept_program = program(_all_rows, static=3)


def _devices() -> tuple:
    """Every local device that concrete work can run on, unless the caller has chosen one."""
    with float64():
        chosen = jax.default_device.value
    return tuple(jax.local_devices(backend=chosen)) if isinstance(chosen, str | None) else (chosen,)
