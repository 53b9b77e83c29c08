"""A user's model and data, as a function of one flat vector of parameters."""

import hashlib
import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.errors import ConcretizationTypeError, TracerArrayConversionError
from jax.tree_util import PyTreeDef

from bernjax._core.arrays import AnyArray, Scalar, is_traced, record, rounding
from bernjax._core.compiling import detached
from bernjax._data.intake import Intake, kish_efficiency
from bernjax._errors.covariance import Dependence
from bernjax._report.tables import indexed_names
from bernjax._solve.objective import Objective


@dataclass(frozen=True)
class Function:
    """Two are equal if they are one function, and it computed the same thing both times.

    `jax.jit` alone would miss a change in a global variable that the function reads.
    """

    call: Callable[..., Any] = field(compare=False)
    identity: object
    digest: bytes | None  # None if it closes over traced values

    def __call__(self, *arguments: object) -> Array:
        trace, shapes = detached(self.call, *arguments)
        results = jax.core.eval_jaxpr(trace.jaxpr, trace.consts, *jax.tree.leaves(arguments))
        return jax.tree.structure(shapes).unflatten(results)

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

    try:
        program, shapes = detached(call, *arguments)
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


PyTree = Any

_BLOCK = 2**16  # scores: with the arrays that lead to them, they fit a processor's cache
_LEAST_BLOCKS = 16  # fewer would not repay the longer compiling


@dataclass(frozen=True)
class Layout:
    """Where the leaves of a pytree of parameters lie in the flat vector."""

    structure: PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    shapes: tuple[tuple[int, ...], ...]

    def unravel(self, vector: AnyArray) -> PyTree:
        """Leading axes of `vector` become those of each leaf."""
        leaves, start = [], 0
        for shape in self.shapes:
            entries = vector[..., start : start + math.prod(shape)]
            leaves.append(entries.reshape((*vector.shape[:-1], *shape))[()])
            start += math.prod(shape)
        return self.structure.unflatten(leaves)

    def names(self) -> list[str]:
        """One for each entry, from its path: "peak", "logits[2]", "signal.width"."""
        names = []
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        for (path, _), shape in zip(paths, self.shapes, strict=True):
            stem = "".join(map(_step, path))
            stem = stem[1:] if stem.startswith(".") else f"params{stem}"
            names += indexed_names(stem, shape)
        return names


def _step(key: object) -> str:
    name = jax.tree_util.keystr((key,), simple=True)
    return f"[{name}]" if name.isdigit() else f".{name}"


class Model(NamedTuple):
    log_likelihood: Function
    penalty: Function | None
    layout: Layout


@record
class Likelihood:
    data: PyTree
    intake: Intake
    model: Model = field(metadata={"static": True})

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    def filled(self, start: Array) -> "Likelihood":
        """With another row's data in each row of weight 0, whose NaN would reach the gradient.

        If that would change the other rows, as those of a time series, the data stay as they are.
        """
        if not self.intake.is_weighted:
            return self
        weights = self.intake.weights
        rows = jnp.where(weights > 0, jnp.arange(self.size), weights.argmax())
        filled = replace(self, data=jax.tree.map(lambda column: column[rows], self.data))
        params = start + (abs(start) + 1) / 100  # a coefficient of 0 would hide the dependence
        before, after = self.rows(params), filled.rows(params)
        matters = (abs(after - before) > rounding(start.dtype) * (abs(before) + 1)).any()
        return replace(self, data=jax.tree.map(partial(jnp.where, matters), self.data, filled.data))

    def rows(self, params: Array) -> Array:
        """Each row's log-likelihood; 0 if its weight is."""
        values = self.model.log_likelihood(self.model.layout.unravel(params), self.data)
        values = jnp.asarray(values, params.dtype)
        return jnp.where(self.intake.weights > 0, values, 0) if self.intake.is_weighted else values

    def penalty(self, params: Array) -> Array:
        if self.model.penalty is None:
            return jnp.zeros((), params.dtype)
        return jnp.asarray(self.model.penalty(self.model.layout.unravel(params)), params.dtype)

    def efficiency(self) -> Scalar:
        """What scales the objective, so that a gain of 1/2 is about one standard error."""
        return (
            1.0 if self.intake.sampling == "independent" else kish_efficiency(self.intake.weights)
        )

    def dependence(self) -> Dependence | None:
        return None if self.intake.are_copies else self.intake.dependence(self.efficiency())

    def objective(self) -> Objective:
        """A term for each row, and then one for the penalty if there is any."""
        counts, efficiency = jnp.asarray(self.intake.weights), self.efficiency()
        if self.model.penalty is None:
            return Objective(self.rows, efficiency * counts)

        def terms(params: Array) -> Array:
            return jnp.append(self.rows(params), -self.penalty(params))

        return Objective(terms, efficiency * jnp.pad(counts, (0, 1), constant_values=1))

    def ready(self, start: Array) -> "Likelihood":
        """`filled`, and with weights as precise as the parameters."""
        return replace(self, intake=self.intake.cast(start.dtype)).filled(start)

    def in_blocks(self, start: Array) -> Objective:
        """The objective, with blocks of rows if there are many and the function accepts them."""
        whole, size = self.objective(), max(_BLOCK // len(start), 256)
        count, extra = -(-self.size // size), np.arange(self.size, len(whole.weights))

        def block(params: Array, k: Array) -> tuple[Array, Array, Array]:
            first = jnp.minimum(k * size, self.size - size)  # the last overlaps the one before it
            part = jax.tree.map(
                lambda a: jax.lax.dynamic_slice_in_dim(a, first, size) if a.ndim else a, self
            )
            rows = first + jnp.arange(size)
            weights = jnp.where(rows >= k * size, whole.weights[rows], 0)
            weights = jnp.append(weights, whole.weights[extra] / count)
            terms = part.objective().terms(params).reshape(weights.shape)
            return jnp.append(rows, extra), terms, weights

        if count < _LEAST_BLOCKS:
            return whole
        try:
            jax.eval_shape(block, start, 0)
        except (TypeError, ValueError, IndexError, AssertionError):  # it needs all the rows at once
            return whole
        return whole._replace(block=block, blocks=count)
