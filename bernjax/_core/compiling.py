"""How work is run: concrete work at once and in float64, traced work in the caller's precision.

The caller may be in float32 while we are in float64, and JAX remembers the converted copy of a
NumPy array by the array's identity, whatever the precision, for as long as a compiled function
holds that copy. One array must therefore never reach JAX in both precisions.

- An array that is passed to a `program` goes in as a new view, which has an identity of its own.
- An array that a user's function closes over is copied by `detached`, so we hold no copy of it.
- If the user's own program already holds one in float32, `calling_user_code` works in float32.
- If a user's own `jit` or loop took a float64 copy in our scope, JAX's caches are cleared.
"""

import gc
import inspect
import os
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from functools import cache, lru_cache, partial, wraps
from threading import Event
from typing import Literal, ParamSpec
from weakref import WeakSet

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.extend.core import ClosedJaxpr

from .arrays import T, in_jax, is_placed, is_traced, varying

Arguments = ParamSpec("Arguments")

# How hard XLA optimises on a CPU. The small arrays of a fit gain nothing beyond level 1, which
# halves the time to compile. Derivatives of long formulas compile for seconds and run for
# milliseconds, so they are not optimised at all. Passes over long arrays get XLA's own settings.
_LEVELS = {"fit": 1, "errors": 0, "bulk": None}

_WITHOUT_FLOAT64 = "tpu", "metal"  # concrete work leaves these for the CPU

TRANSFER_GUARDS = (
    jax.transfer_guard_device_to_device,
    jax.transfer_guard_device_to_host,
    jax.transfer_guard_host_to_device,
)

_LIBRARIES = os.path.dirname(jax.__file__), os.path.dirname(os.path.dirname(__file__))


_nothing = jax.jit(lambda: False)

_is_float64_allowed = ContextVar("is_float64_allowed", default=True)
# One that the user keeps survives the clearing of caches, and must not set it off again.
_found_traces: WeakSet[ClosedJaxpr] = WeakSet()
_is_in_user_code = ContextVar("is_in_user_code", default=False)
# Ctrl-C reaches only the main thread. It sets this, and the others then start no further program.
stopping: ContextVar[Event | None] = ContextVar("stopping", default=None)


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


def float64() -> ExitStack:
    """Compute now and in float64, whatever the caller is tracing and on whatever mesh.

    The scope starts at the call, so call it only in a `with` statement.
    """
    scope = _at_once()
    scope.enter_context(lenient())
    return scope


def _at_once() -> ExitStack:
    """`float64` without `lenient`, which a program needs only while it is traced."""
    with ExitStack() as scope:
        if any(guard.value for guard in TRANSFER_GUARDS):
            scope.enter_context(jax.transfer_guard("allow"))  # for our own tables and constants
        is_tracing = is_traced(_nothing())  # inside the caller's `jit`, even constants are traced
        mesh = jax.sharding.get_abstract_mesh()
        if mesh.manual_axes or (is_tracing and not mesh.empty):
            scope.enter_context(jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())))
        elif not mesh.empty:
            scope.enter_context(jax.set_mesh(None))
        if is_tracing:
            scope.enter_context(jax.ensure_compile_time_eval())
        is_allowed = _is_float64_allowed.get()
        if platform() in _WITHOUT_FLOAT64:
            try:
                scope.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
            except RuntimeError:  # JAX was told not to use the CPU
                is_allowed = False
        scope.enter_context(jax.enable_x64(is_allowed))
        return scope.pop_all()


def platform() -> str:
    """Where JAX would put a new array: "cpu", "gpu" or "tpu"."""
    chosen = jax.default_device.value or jax.default_backend()
    return (chosen if isinstance(chosen, str) else chosen.platform).lower()


def sequential(function: Callable[..., T]) -> Callable[..., T]:
    """On a CPU, `vmap` then takes one sample after another, except for a derivative.

    A loop that is vectorised keeps every sample going until the slowest is done. And a large batch
    of factorisations waits for XLA's threads, so two such batches at once can hang for ever.
    """
    if platform() != "cpu":
        return function
    # JAX would fill in the defaults that a signature shows, and trace them.
    looped = sequential_vmap(lambda *arguments: function(*arguments))
    in_turn = jax.custom_jvp(lambda *arguments: looped(*arguments))
    in_turn.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return in_turn


def without_closure(function: Callable[..., T], *examples: object) -> tuple[Callable[..., T], list]:
    """Like `jax.closure_convert`, which leaves integers and undifferentiated arrays inside."""
    traced, shapes = detached(function, *examples)

    def explicit(constants: list[Array], *arguments: object) -> T:
        results = jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.structure(shapes).unflatten(results)

    return explicit, traced.consts


def beside(data: object) -> AbstractContextManager:
    """Run concrete work on the device that holds `data`, if just one does."""
    if isinstance(data, Array) and is_placed(data) and len(data.devices()) == 1:
        return jax.default_device(*data.devices())
    return nullcontext()


def program(
    function: Callable[Arguments, T],
    static: int = 0,
    work: Literal["fit", "errors", "bulk"] = "fit",
    kept: int | None = None,
) -> Callable[Arguments, T]:
    """`jax.jit`, for which NumPy arrays give NumPy arrays, worked out in float64.

    The first `static` arguments are hashable and shape the program. The kind of `work` sets how
    hard it is optimised. JAX keeps a program for every shape that it has met. Where shapes cannot
    be padded to a few, give how many of the latest are `kept`.
    """
    if kept is not None:
        # JAX forgets a function's programs with the function, so each shape gets its own.
        latest = lru_cache(kept)(lambda *_: program(function, static, work))

        def by_shape(*arguments: object) -> T:
            leaves, structure = jax.tree.flatten(arguments[static:])
            return latest(arguments[:static], structure, *map(np.shape, leaves))(*arguments)  # pyright: ignore

        return by_shape  # pyright: ignore

    @wraps(function, assigned=("__name__",), updated=())
    def body(*arguments: object) -> T:
        with lenient():
            arrays = jax.tree.map(jnp.asarray, arguments[static:])
            return function(*arguments[:static], *varying(arrays, arrays))  # pyright: ignore

    jit = partial(jax.jit, body, static_argnums=range(static))
    # Only an outermost program may have options.
    inner, outer = jit(), cache(lambda on: jit(compiler_options=_options(_LEVELS[work], on)))

    def run(*arguments: object) -> T:
        if in_jax(arguments[static:]):
            with lenient():
                return inner(*arguments)
        if (stop := stopping.get()) and stop.is_set():
            raise CancelledError
        with _at_once():
            arrays = as_views(jax.tree.map(np.asarray, arguments[static:]))
            return jax.tree.map(np.asarray, outer(platform())(*arguments[:static], *arrays))

    return run  # pyright: ignore


def as_views(tree: T) -> T:
    """With a new identity for each NumPy array."""
    return jax.tree.map(lambda leaf: leaf.view() if type(leaf) is np.ndarray else leaf, tree)


def on_automatic_axes(
    function: Callable[..., T], *arguments: object, like: Callable[[], object] = int
) -> T:
    """`function(*arguments)`, with its steps laid out by XLA even if the mesh's axes are explicit.

    Under such a mesh every device gets the whole result, unless its leading axes are to be sharded
    as those of the array `like()`.
    """
    if not is_traced(arguments):
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in leaves if is_traced(leaf)]
    if not (mesh := next((own for own in meshes if own.explicit_axes), None)):
        return function(*arguments)
    result: list = []

    def traced(leaves: list) -> list[Array]:
        return [leaf for leaf in leaves if is_traced(leaf)]

    def replaced(leaves: list, new: list[Array]) -> list:
        others = iter(new)
        return [next(others) if is_traced(leaf) else leaf for leaf in leaves]

    def of_tracers(inputs: list[Array]) -> list[Array]:  # constants keep their type and precision
        result[:] = jax.tree.flatten(function(*structure.unflatten(replaced(leaves, inputs))))
        return traced(result[0])

    with jax.sharding.use_abstract_mesh(mesh):
        spec = jax.typeof(like()).sharding.spec
        outputs = jax.sharding.auto_axes(of_tracers, out_sharding=spec)(traced(leaves))  # pyright: ignore
    return result[1].unflatten(replaced(result[0], outputs))  # pyright: ignore


def calling_user_code(work: Callable[[], T]) -> T:
    """`work()`, for concrete work that calls a user's function.

    If that function fails in float64, it gets a second try in the precision it was written for.
    """
    if jax.enable_x64.value or _is_in_user_code.get():
        return work()
    context = copy_context()
    context.run(_is_in_user_code.set, True)
    with _leaving_no_float64_copies():
        try:
            return context.run(work)
        except (TypeError, ValueError, jax.errors.JaxRuntimeError):
            context.run(_is_float64_allowed.set, False)
            with suppress(Exception):  # the first error is the one to show
                return context.run(work)
            raise


def detached(function: Callable[..., T], *arguments: object) -> tuple[ClosedJaxpr, T]:
    """A trace of `function` with its own copies of NumPy constants, and the shapes it returns."""
    plain = inspect.unwrap(function, stop=lambda f: not isinstance(f, jax.stages.Wrapped))

    def afresh(*own: object) -> T:  # JAX keeps the traces of a function while it lives
        return plain(*own)

    traced, shapes = jax.make_jaxpr(afresh, return_shape=True)(*arguments)
    copies = [np.array(c) if isinstance(c, np.ndarray) else c for c in traced.consts]
    return ClosedJaxpr(traced.jaxpr, copies), shapes


@contextmanager
def _leaving_no_float64_copies() -> Iterator[None]:
    """Clear JAX's caches afterwards, if they now keep a 64-bit array for a user's function."""
    names: set[object] = set()

    def note_work(event: str, duration_secs: float, **details: object) -> None:
        names.add(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note_work)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(note_work)
        # JAX can neither list its traces nor forget just some. Searching the heap takes tens of
        # milliseconds, so it is skipped unless JAX has traced or compiled something new.
        if names - {"afresh"} and _found_float64_copies():
            jax.clear_caches()
            gc.collect()
            gc.collect()  # the first pass empties weak caches, which held further cycles


def _found_float64_copies() -> bool:
    """Whether a trace of a user's function has a 64-bit constant, and was not found before."""
    new = [
        trace
        for trace in gc.get_referrers(ClosedJaxpr)
        if isinstance(trace, ClosedJaxpr)
        and any(isinstance(c, np.ndarray) and c.itemsize == 8 for c in trace.consts)
        and not any(folder in trace.jaxpr.debug_info.func_src_info for folder in _LIBRARIES)
        and trace not in _found_traces
    ]
    _found_traces.update(new)
    return bool(new)


@cache
def _options(level: int | None, on: str) -> dict[str, object]:
    """XLA's options for that level, less any that the installed release has retired."""
    if level is None or on != "cpu":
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
