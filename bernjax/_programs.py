"""How concrete work is run: compiled, in float64, and outside any trace."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import jax
import jax.core
import numpy as np

from ._compiling import executable_for
from ._host import is_traced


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


def program(function: Callable, static: int = 0, bulk: bool = False) -> Callable:
    """Compile `function` to take and return NumPy arrays, and to work in float64.

    The first `static` arguments are hashable and shape the program. Given traced arguments it is
    an ordinary jitted function, in the caller's precision. A `bulk` program passes over long
    arrays, which XLA's own settings suit best.
    """
    jitted = jax.jit(function, static_argnums=range(static), keep_unused=True)
    executables, lock = {}, threading.Lock()

    @wraps(function)
    def run(*arguments: Any) -> Any:
        fixed, dynamic = arguments[:static], arguments[static:]
        if is_traced(dynamic):
            return jitted(*arguments)
        leaves, structure = jax.tree.flatten(dynamic)
        dynamic = structure.unflatten(leaves := list(map(np.asarray, leaves)))
        shapes = ((leaf.shape, leaf.dtype) for leaf in leaves)
        key = (fixed, structure, jax.default_device.value, *shapes)
        with float64():
            if key not in executables:
                with lock:  # threads that want the same program wait for one compilation
                    if key not in executables:
                        executables[key] = executable_for(jitted.trace(*fixed, *dynamic), bulk)
            return jax.tree.map(np.asarray, executables[key](*dynamic))

    return run


def uncompiled(function: Callable) -> Callable:
    """Like `program`, but run one operation at a time."""

    def run(*arguments: Any) -> Any:
        if is_traced(arguments):
            return function(*arguments)
        with float64():
            return jax.tree.map(np.asarray, function(*arguments))

    return run
