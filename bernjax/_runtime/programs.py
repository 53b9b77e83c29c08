"""How work is run: concrete work at once and in float64, traced work in the caller's precision."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, partial, wraps
from typing import ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import T, in_jax, is_placed, is_traced, varying

Arguments = ParamSpec("Arguments")

# On a CPU these halve the time to compile, and the small arrays of a fit run no slower for them.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}

_nothing = jax.jit(lambda: False)


@contextmanager
def lenient() -> Iterator[None]:
    """NumPy's rules for broadcasting, dtypes and products, whatever the caller's own are.

    An accelerator would otherwise round the factors of a float32 matrix product to 10 bits.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


@contextmanager
def float64() -> Iterator[None]:
    """Compute now and in float64, whatever the caller is tracing and on whatever mesh."""
    mesh = jax.sharding.get_abstract_mesh()
    with jax.enable_x64(True), lenient(), ExitStack() as more:
        more.enter_context(jax.transfer_guard("allow"))  # for our own tables and constants
        if mesh.manual_axes:
            more.enter_context(jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())))
        elif not mesh.empty:
            more.enter_context(jax.set_mesh(None))
        if is_traced(_nothing()):  # inside the caller's `jit`, even constants are traced
            more.enter_context(jax.ensure_compile_time_eval())
        yield


def beside(data: object) -> AbstractContextManager:
    """Run concrete work on the device that holds `data`, if just one does."""
    if isinstance(data, Array) and is_placed(data) and len(data.devices()) == 1:
        return jax.default_device(*data.devices())
    return nullcontext()


def program(
    function: Callable[Arguments, T], static: int = 0, bulk: bool = False
) -> Callable[Arguments, T]:
    """`jax.jit`, for which NumPy arrays give NumPy arrays, worked out in float64.

    The first `static` arguments are hashable and shape the program. A `bulk` program passes over
    long arrays, which XLA's own settings suit best.
    """

    @wraps(function, assigned=("__name__",), updated=())
    def body(*arguments: object) -> T:
        arrays = jax.tree.map(jnp.asarray, arguments[static:])
        return function(*arguments[:static], *varying(arrays, arrays))  # pyright: ignore

    jit = partial(jax.jit, body, static_argnums=range(static))
    # Only an outermost program may have options.
    inner, outer = jit(), cache(lambda: jit(compiler_options={} if bulk else _known_options()))

    def run(*arguments: object) -> T:
        if in_jax(arguments[static:]):
            with lenient():
                return inner(*arguments)
        with float64():
            arrays = jax.tree.map(np.asarray, arguments[static:])
            return jax.tree.map(np.asarray, outer()(*arguments[:static], *arrays))

    return run  # pyright: ignore


@cache
def _known_options() -> dict[str, object]:
    """Those of the options that the installed XLA takes: it retires some with each release."""
    options = dict(_CPU_OPTIONS) if jax.default_backend() == "cpu" else {}
    while options:
        try:
            jax.jit(lambda: 0, compiler_options=options)()
            break
        except jax.errors.JaxRuntimeError as error:
            del options[next((name for name in options if name in str(error)), min(options))]
    return options
