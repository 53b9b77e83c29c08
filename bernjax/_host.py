"""How concrete work is run: in float64, padded to a few sizes, and outside any trace."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import wraps
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

# On a CPU the first halves the time to compile. The second stops XLA from splitting small array
# operations into pieces, which costs more than the operations: threads do better on whole jobs.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` for traced arguments, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(*trees) else np


@contextmanager
def float64() -> Iterator[None]:
    """Compute now and in float64, whatever the caller has set or is tracing."""
    with (
        jax.core.eval_context(),
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def program(function: Callable, static: int = 0) -> Callable:
    """Compile `function` to take and return NumPy arrays, and to work in float64.

    The first `static` arguments are hashable and shape the program. Given traced arguments it
    is an ordinary jitted function, in the caller's precision.
    """
    jitted = jax.jit(function, static_argnums=range(static))
    compiled, lock = {}, threading.Lock()

    def compile_for(arguments: tuple) -> Callable:
        lowered = jitted.lower(*arguments)
        try:
            return lowered.compile(_CPU_OPTIONS if jax.default_backend() == "cpu" else None)
        except jax.errors.JaxRuntimeError:  # XLA retires options from one release to the next
            return lowered.compile()

    @wraps(function)
    def run(*arguments: Any) -> Any:
        fixed, dynamic = arguments[:static], arguments[static:]
        if is_traced(dynamic):
            return jitted(*arguments)
        leaves, structure = jax.tree.flatten(dynamic)
        dynamic = structure.unflatten(leaves := list(map(np.asarray, leaves)))
        device = jax.default_device.value
        key = (fixed, device, structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
        with float64():
            if key not in compiled:
                with lock:  # threads that want the same program wait for one compilation
                    if key not in compiled:
                        compiled[key] = compile_for((*fixed, *dynamic))
            return jax.tree.map(np.asarray, compiled[key](*dynamic))

    return run


def uncompiled(function: Callable) -> Callable:
    """Like `program`, but run one operation at a time."""

    def run(*arguments: Any) -> Any:
        if is_traced(arguments):
            return function(*arguments)
        with float64():
            return jax.tree.map(np.asarray, function(*arguments))

    return run


def bucket(size: int, smallest: int, steps: int = 1) -> int:
    """Round `size` up to one of `steps` sizes in each doubling, so that programs are reused."""
    if size <= smallest:
        return smallest
    step = max((1 << (int(size) - 1).bit_length() - 1) // steps, 1)
    return -(-int(size) // step) * step


def padded(array: Any, size: int, fill: float = 0) -> np.ndarray:
    """A copy of `array` whose last axis is extended to `size`."""
    array = np.asarray(array)
    result = np.full((*array.shape[:-1], size), fill, array.dtype)
    result[..., : array.shape[-1]] = array
    return result


def in_threads(function: Callable, items: Sequence) -> Iterator:
    """`map` on every core. Compiled programs release the interpreter while they run."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(cores or 1, len(items), 8)
    if workers <= 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(workers)
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)
