"""From a traced function to an executable, with as little compiling as possible."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

# On a CPU the first two halve the time to compile. The third stops XLA from splitting small array
# operations into pieces, which costs more than the operations: threads do better on whole jobs.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}
_retired: set[str] = set()  # XLA drops options from one release to the next
_RECENT_PROGRAMS = 256
_recent: dict[bytes, tuple[Callable, dict[int, Any]]] = {}


def executable_for(traced: Any, bulk: bool) -> Callable:
    """Compile, unless the same program was compiled lately, as it is for a lambda in a loop.

    A `bulk` program keeps XLA's own settings.
    """
    lowered = traced.lower()
    text = lowered.as_text()
    # The text is not the whole program if that calls Python. Nor does it hold large constants,
    # which newer versions of JAX pass as arguments of their own.
    inputs = text.partition("@main(")[2].partition("\n")[0].count("%arg")
    hidden = inputs - lowered.in_tree.num_leaves
    constants = {id(array): array for array in _constants(traced.jaxpr)} if hidden else {}
    plain = all(jnp.issubdtype(a.dtype, np.number) or a.dtype == bool for a in constants.values())
    if "callback" in text or len(constants) < hidden or not plain:
        return _compiled(lowered, bulk)
    whole = f"{jax.default_device.value} {lowered.in_tree} {lowered.out_tree} {text}"

    def digest(arrays: dict[int, Any]) -> bytes:
        contents = (np.asarray(array).tobytes() for array in arrays.values())
        return hashlib.sha256(b"".join([whole.encode(), *contents])).digest()

    key = digest(constants)
    executable, held = _recent.pop(key, (None, {}))
    # An executable may share memory with its constants, which their owner may since have changed.
    if executable is None or digest(held) != key:
        executable, held = _compiled(lowered, bulk), constants
    _recent[key] = executable, held
    for stale in list(_recent)[:-_RECENT_PROGRAMS]:
        _recent.pop(stale, None)
    return executable


def _constants(jaxpr: Any) -> Iterator[Any]:
    """The arrays that a program closes over, at any depth."""
    yield from filter(np.ndim, getattr(jaxpr, "consts", ()))
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    atoms = [*inner.outvars, *(atom for equation in inner.eqns for atom in equation.invars)]
    yield from (atom.val for atom in atoms if isinstance(atom, Literal) and np.ndim(atom.val))
    for equation in inner.eqns:
        for value in equation.params.values():
            for part in value if isinstance(value, tuple | list) else [value]:
                if hasattr(part, "eqns"):
                    yield from _constants(part)


def _compiled(lowered: Any, bulk: bool) -> Callable:
    wanted = _CPU_OPTIONS if jax.default_backend() == "cpu" and not bulk else {}
    options = {name: value for name, value in wanted.items() if name not in _retired}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if not (refused := [name for name in options if name in str(error)]):
            raise
        _retired.add(refused[0])
        return _compiled(lowered, bulk)
