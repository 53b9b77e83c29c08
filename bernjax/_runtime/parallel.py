"""Long work: shared among threads and the processes of `jax.distributed`, with a progress bar."""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from tqdm import tqdm

from .arrays import T, padded
from .checks import real_array
from .programs import float64

Item = TypeVar("Item")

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
