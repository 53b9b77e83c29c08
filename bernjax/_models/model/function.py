"""A user's function, as the key of a compiled program."""

import hashlib
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.errors import ConcretizationTypeError, TracerArrayConversionError

from bernjax._runtime.arrays import is_traced


@dataclass(frozen=True)
class Function:
    """Two are equal if they are one function, and it computed the same thing both times.

    `jax.jit` alone would miss a change in a global variable that the function reads.
    """

    call: Callable[..., Any] = field(compare=False)
    identity: object
    digest: bytes | None  # None if it closes over traced values

    def __call__(self, *arguments: object) -> Any:
        return self.call(*arguments)

    def __reduce__(self) -> tuple[type, tuple]:
        try:
            pickle.dumps(self.call)
        except (pickle.PicklingError, AttributeError, TypeError):  # such as a lambda
            return Function, (_lost, 0, self.digest)
        return Function, (self.call, self.identity, self.digest)


def _lost(*arguments: object) -> NoReturn:
    raise ValueError(
        "This fit was pickled without its log-likelihood or penalty, since pickle cannot store a "
        "lambda or a local function. Define them at the top of a module, or fit again."
    )


def traced(call: Any, name: str, *arguments: object) -> tuple[Function, Any]:
    """The function, and the shapes of what it returns for these arguments."""
    if not callable(call):
        raise TypeError(f"{name} must be a function, not {type(call).__name__}.")

    def fresh(*arguments: object) -> object:  # JAX remembers the traces of `call` itself
        return call(*arguments)

    try:
        program, shapes = jax.make_jaxpr(fresh, return_shape=True)(*arguments)
    except (TracerArrayConversionError, ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} is differentiated by JAX, so it must compute with `jax.numpy` and "
            "`jax.scipy`, and not with NumPy, SciPy, `float` or `if`. Choose with `jnp.where`."
        ) from error
    if is_traced(program.consts):
        return Function(call, object(), None), shapes
    digest = hashlib.sha256(str(program).encode())
    for constant in program.consts:
        is_key = jnp.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return Function(call, id(call), digest.digest()), shapes
