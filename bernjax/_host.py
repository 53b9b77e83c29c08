"""Small tools for the Python side of a computation: traced or not, padding, and threads."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` for traced arguments, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(*trees) else np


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
