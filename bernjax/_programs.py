"""How concrete work is run: compiled, in float64, and outside any trace."""

import hashlib
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import jax
import jax.core
import numpy as np

from ._host import is_traced

# On a CPU the first two halve the time to compile. The third stops XLA from splitting small array
# operations into pieces, which costs more than the operations: threads do better on whole jobs.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}
_RECENT_PROGRAMS = 256
_recent: dict[bytes, Callable] = {}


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

    The first `static` arguments are hashable and shape the program. Given traced arguments it is
    an ordinary jitted function, in the caller's precision.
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
                        executables[key] = _reused(jitted.lower(*fixed, *dynamic))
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


def _reused(lowered: Any) -> Callable:
    """Compile, unless the same program was compiled lately, as it is for a lambda in a loop."""
    text = lowered.as_text()
    # The text is not the whole program if that calls Python, or gets constants as arguments.
    inputs = text.partition("@main(")[2].partition("\n")[0].count("%arg")
    if "callback" in text or inputs != lowered.in_tree.num_leaves:
        return _compiled(lowered)
    whole = f"{jax.default_device.value} {lowered.in_tree} {lowered.out_tree} {text}"
    key = hashlib.sha256(whole.encode()).digest()
    executable = _recent[key] = _recent.pop(key, None) or _compiled(lowered)
    for stale in list(_recent)[:-_RECENT_PROGRAMS]:
        _recent.pop(stale, None)
    return executable


def _compiled(lowered: Any) -> Callable:
    options = dict(_CPU_OPTIONS) if jax.default_backend() == "cpu" else {}
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            # XLA retires options from one release to the next.
            if not (retired := [name for name in options if name in str(error)]):
                raise
            del options[retired[0]]
