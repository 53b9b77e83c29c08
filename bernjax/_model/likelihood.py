"""A user's model and data, as a function of one flat vector of parameters."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.errors import ConcretizationTypeError, TracerArrayConversionError

from bernjax._core.arrays import AnyArray, Scalar, cast, is_traced, record, rounding
from bernjax._core.compiling import detached, without_closure
from bernjax._data.intake import Intake, kish_efficiency
from bernjax._errors.covariance import Dependence
from bernjax._solve.newton import Bounds
from bernjax._solve.objective import Objective

from .parameters import Layout, PyTree


@dataclass(frozen=True)
class Function:
    """Two are equal if they are one function, and it computed the same thing both times.

    `jax.jit` alone would miss a change in a global variable that the function reads.
    """

    call: Callable[..., Any] = field(compare=False)
    identity: object
    digest: bytes | None  # None if it closes over traced values
    largest: int = field(default=0, compare=False)  # the size of the largest array that it makes

    def __call__(self, *arguments: object) -> Array:
        explicit, constants = without_closure(self.call, *arguments)
        return explicit(constants, *arguments)

    def is_like(self, other: "Function") -> bool:
        """Whether they are one function, or computed the same thing."""
        return self.call is other.call or (self.digest is not None and self.digest == other.digest)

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
    largest = max((getattr(v.aval, "size", 0) for e in program.eqns for v in e.outvars), default=0)
    if is_traced(program.consts):
        return Function(call, object(), None, largest), shapes
    digest = hashlib.sha256(str(program).encode())
    for constant in program.consts:
        is_key = jnp.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return Function(call, id(call), digest.digest(), largest), shapes


_BLOCK = 2**16  # scores: with the arrays that lead to them, they fit a processor's cache
_USUAL_WIDTH = 8  # numbers for each row in those arrays; a model with more has smaller blocks
_LEAST_SCORES = 15.5 * _BLOCK  # in all: fewer would not repay the longer compiling


class Model(NamedTuple):
    log_likelihood: Function
    penalty: Function | None
    extended: Function | None
    layout: Layout


@record
class Likelihood:
    data: PyTree
    intake: Intake
    start: AnyArray
    bounds: Bounds
    model: Model = field(metadata={"static": True})

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    def ready(self) -> "Likelihood":
        """All as precise as the parameters, and with another row's data in each row of weight 0.

        Such a row's NaN would reach the gradient. But if filling it would change the other rows, as
        those of a time series, the data stay as they are.
        """
        start = jnp.asarray(self.start)
        intake, bounds = self.intake.cast(start.dtype), cast(self.bounds, start.dtype)
        given = replace(self, intake=intake, start=bounds.clip(start), bounds=bounds)
        if not intake.is_weighted:
            return given
        rows = jnp.where(intake.weights != 0, jnp.arange(self.size), intake.weights.argmax())
        filled = replace(given, data=jax.tree.map(lambda column: column[rows], self.data))
        params = bounds.clip(start + (abs(start) + 1) / 100)  # a 0 would hide the dependence
        before, after = given.rows(params), filled.rows(params)
        matters = (abs(after - before) > rounding(start.dtype) * (abs(before) + 1)).any()
        data = jax.tree.map(partial(jnp.where, matters), self.data, filled.data)
        return replace(given, data=data)

    def with_fixed(self, params: Array) -> Array:
        """With the start in place of each fixed parameter, in which no derivative is then left."""
        layout = self.model.layout
        return jnp.where(layout.flags(layout.fixed), self.start, params) if layout.fixed else params

    def rows(self, params: Array) -> Array:
        """Each row's log-likelihood; 0 if its weight is."""
        values = self._at(self.model.log_likelihood, params, self.data)
        return jnp.where(self.intake.weights != 0, values, 0) if self.intake.is_weighted else values

    def penalty(self, params: Array) -> Array:
        return self._at(self.model.penalty, params)

    def expected(self, params: Array) -> Array:
        """The number of rows that an extended likelihood expects; 0 for any other."""
        return self._at(self.model.extended, params)

    def efficiency(self) -> Scalar:
        """What scales the objective, so that a gain of 1/2 is about one standard error."""
        return (
            1.0 if self.intake.sampling == "independent" else kish_efficiency(self.intake.weights)
        )

    def counts(self) -> Array:
        return jnp.asarray(self.intake.weights) * self.efficiency()

    def dependence(self) -> Dependence | None:
        if self.intake.are_copies:
            return None
        return self.intake.dependence(self.efficiency(), is_poisson=bool(self.model.extended))

    def objective(self) -> Objective:
        """A term for each row, and then one for any penalty and expected number of rows."""
        return self._completed(self._of_rows())

    def in_blocks(self) -> Objective:
        """The objective, with blocks of rows if there are many and the function accepts them."""
        width = max(self.model.log_likelihood.largest // (_USUAL_WIDTH * self.size), 1)
        whole, scores = self._of_rows(), len(self.start) * width
        size = max(_BLOCK // scores, 256)

        def block(params: Array, k: Array) -> tuple[Array, Array, Array]:
            first = jnp.minimum(k * size, self.size - size)  # the last overlaps the one before it
            data, intake = jax.tree.map(
                lambda a: jax.lax.dynamic_slice_in_dim(a, first, size) if a.ndim else a,
                (self.data, self.intake),
            )
            rows = first + jnp.arange(size)
            terms = replace(self, data=data, intake=intake).rows(params).reshape(size)
            return rows, terms, jnp.where(rows >= k * size, whole.weights[rows], 0)

        if (count := -(-self.size // size)) >= 4 and count * size * scores > _LEAST_SCORES:
            # It fails if it needs all the rows at once.
            with suppress(TypeError, ValueError, IndexError, AssertionError):
                jax.eval_shape(block, self.start, 0)
                whole = whole._replace(block=block, blocks=count)
        return self._completed(whole)

    def _of_rows(self) -> Objective:
        return Objective(self.rows, self.counts())

    def _completed(self, rows: Objective) -> Objective:
        if not (self.model.penalty or self.model.extended):
            return rows
        return rows.plus(lambda own: -self.penalty(own) - self.expected(own), self.efficiency())

    def _at(self, function: Function | None, params: Array, *data: PyTree) -> Array:
        if function is None:
            return jnp.zeros((), params.dtype)
        given = self.model.layout.unravel(self.with_fixed(params))
        return jnp.asarray(function(given, *data), params.dtype)
