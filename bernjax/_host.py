"""How concrete work is run: in float64, padded to a few sizes, and outside any trace."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import wraps
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

# On a CPU the first halves the time to compile. The second stops XLA from handing each small
# array operation to a second thread, which costs more than the operation.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` for traced arguments, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(*trees) else np


@contextmanager
def float64() -> Iterator[None]:
    """Compute now and in float64, whatever the caller has set or is tracing."""
    with jax.core.eval_context(), jax.enable_x64(True):
        yield


def program(function: Callable, static: tuple[int, ...] = ()) -> Callable:
    """Compile `function` to take and return NumPy arrays, and to work in float64.

    Given traced arguments it is an ordinary jitted function, in the caller's precision.
    """
    plain = jax.jit(function, static_argnums=static)
    tuned = jax.jit(function, static_argnums=static, compiler_options=_CPU_OPTIONS)

    @wraps(function)
    def run(*arguments: Any) -> Any:
        nonlocal tuned
        if is_traced(arguments):
            return plain(*arguments)
        with float64():
            try:
                result = (tuned if jax.default_backend() == "cpu" else plain)(*arguments)
            except jax.errors.JaxRuntimeError as error:
                if "compile option" not in str(error):
                    raise
                tuned = plain  # XLA retires options from one release to the next
                result = plain(*arguments)
            return jax.tree.map(np.asarray, result)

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
