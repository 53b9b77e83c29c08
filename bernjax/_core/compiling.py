"""How work is run: concrete work at once and in float64, traced work in the caller's precision."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, partial, wraps
from typing import Literal, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import T, in_jax, is_placed, is_traced, varying

Arguments = ParamSpec("Arguments")

# How hard XLA optimises on a CPU. The small arrays of a fit gain nothing beyond level 1, which
# halves the time to compile. Derivatives of long formulas compile for seconds and run for
# milliseconds, so they are not optimised at all. Passes over long arrays get XLA's own settings.
_LEVELS = {"fit": 1, "errors": 0, "bulk": None}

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
    function: Callable[Arguments, T],
    static: int = 0,
    work: Literal["fit", "errors", "bulk"] = "fit",
) -> Callable[Arguments, T]:
    """`jax.jit`, for which NumPy arrays give NumPy arrays, worked out in float64.

    The first `static` arguments are hashable and shape the program. The kind of `work` sets how
    hard it is optimised.
    """

    @wraps(function, assigned=("__name__",), updated=())
    def body(*arguments: object) -> T:
        arrays = jax.tree.map(jnp.asarray, arguments[static:])
        return function(*arguments[:static], *varying(arrays, arrays))  # pyright: ignore

    jit = partial(jax.jit, body, static_argnums=range(static))
    # Only an outermost program may have options.
    inner, outer = jit(), cache(lambda: jit(compiler_options=_options(_LEVELS[work])))

    def run(*arguments: object) -> T:
        if in_jax(arguments[static:]):
            with lenient():
                return inner(*arguments)
        with float64():
            arrays = jax.tree.map(np.asarray, arguments[static:])
            return jax.tree.map(np.asarray, outer()(*arguments[:static], *arrays))

    return run  # pyright: ignore


@cache
def _options(level: int | None) -> dict[str, object]:
    """XLA's options for that level, less any that the installed release has retired."""
    if level is None or jax.default_backend() != "cpu":
        return {}
    level *= not jax.config.values["jax_disable_most_optimizations"]
    options = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": level}
    while options:
        try:
            jax.jit(lambda: 0, compiler_options=options)()
            break
        except jax.errors.JaxRuntimeError as error:
            del options[next((name for name in options if name in str(error)), min(options))]
    return options
