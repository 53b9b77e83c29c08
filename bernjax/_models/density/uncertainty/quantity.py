"""The function that `estimate` is given: how it is called, and what it must satisfy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._distribution import methods
from bernjax._distribution.bernstein import Bernstein, unchecked
from bernjax._distribution.dispatch import elevated
from bernjax._distribution.slopes import Centre, weight_slopes
from bernjax._distribution.support import Support
from bernjax._distribution.warped import Scale, warp_of
from bernjax._models.density.options import Options
from bernjax._models.estimate import called
from bernjax._problem.basis import Degree
from bernjax._runtime.arrays import AnyArray, bucket, in_jax, is_traced, jacobian
from bernjax._runtime.checks import MAX_DEGREE
from bernjax._runtime.programs import float64, program
from bernjax._runtime.status import warn


def shifted(scale: Scale, shift: AnyArray) -> Scale:
    if isinstance(scale, Support) or not len(shift):
        return scale
    return scale._replace(warp=scale.warp._moved(shift))  # pyright: ignore


class Quantity(ABC):
    """A function of the distribution, as one of a vector: the weights, then shifts of the warp."""

    def __init__(self, shifts: int) -> None:
        self.shifts = shifts

    @abstractmethod
    def value(self, vector: AnyArray, scale: Scale) -> AnyArray: ...

    @abstractmethod
    def slopes(self, vector: AnyArray, scale: Scale) -> AnyArray:
        """The derivative of `value`, with the vector on a last axis."""

    def values(self, vectors: AnyArray, scale: Scale) -> Iterator[AnyArray]:
        """The value at each vector, in blocks, of which the caller may want only the first."""
        return (self.value(vector, scale)[None] for vector in vectors)

    def _parts(self, vector: AnyArray, scale: Scale) -> tuple[AnyArray, Scale]:
        width = len(vector) - self.shifts
        return vector[:width], shifted(scale, vector[width:])


class Methods(Quantity):
    """Methods of a concrete distribution, each with its argument if it has one, as one vector."""

    def __init__(self, shifts: int, *calls: tuple) -> None:
        super().__init__(shifts)
        self.methods = tuple(call[0] for call in calls)
        self.arguments = [call[1:] for call in calls]

    @np.errstate(all="ignore")
    def value(self, vector: AnyArray, scale: Scale) -> AnyArray:
        weights, scale = self._parts(vector, scale)
        calls = _located(self.methods, self.arguments, scale)
        return np.hstack([method(weights, scale, *more) for method, *more in calls])

    @np.errstate(all="ignore")
    def slopes(self, vector: AnyArray, scale: Scale) -> AnyArray:
        weights, calls = (
            self._parts(vector, scale)[0],
            _located(self.methods, self.arguments, scale),
        )
        own = np.vstack([weight_slopes(method, weights, scale, *more) for method, *more in calls])  # pyright: ignore
        if not self.shifts:
            return own
        return np.c_[own, _warp_slopes(self.methods, self.shifts, self.arguments, weights, scale)]


def _located(names: tuple[Callable, ...], arguments: list[tuple], scale: Scale) -> list[tuple]:
    return [
        (method, *(x if method is methods.icdf else methods.locate(scale, x) for x in more))
        for method, more in zip(names, arguments, strict=True)
    ]


@partial(program, static=2, work="errors")
def _warp_slopes(
    names: tuple[Callable, ...],
    shifts: int,
    arguments: list[tuple],
    weights: AnyArray,
    scale: Scale,
) -> Array:
    def values(shift: Array) -> Array:
        calls = _located(names, arguments, moved := shifted(scale, shift))
        return jnp.hstack([method(weights, moved, *more) for method, *more in calls])

    return jacobian(values, jnp.zeros(shifts))


class Function(Quantity):
    """The user's function. Compiling it pays only over `many` rows."""

    def __init__(self, shifts: int, fn: Callable[[Bernstein], object], *, many: bool) -> None:
        super().__init__(shifts)
        self.fn, self.many, self.is_cheap = fn, many, False
        self._compiled_value = program(self._at)
        self._compiled_values = program(jax.vmap(self._at, (0, None)))
        self._compiled_slopes = program(
            lambda v, scale: jacobian(partial(self._at, scale=scale), v)
        )

    def _at(self, vector: AnyArray, scale: Scale) -> Array:
        return self._of(*self._parts(vector, scale))

    def _of(self, weights: AnyArray, scale: Scale, centre: Centre | None = None) -> Array:
        dist = unchecked(weights, *scale.ends, warp_of(scale), centre)
        return called(self.fn, dist, weights.dtype)

    def value(self, vector: AnyArray, scale: Scale) -> AnyArray:
        if in_jax(vector):
            return self._at(vector, scale)
        with float64():
            value = self._compiled_value(vector, scale) if self.many else self._at(vector, scale)
        if is_traced(value):
            raise TypeError(
                "fn closes over a traced value, but the fit is concrete. Call `estimate` outside "
                "jit, vmap or grad; fn may return an array for many points at once."
            )
        return np.asarray(value)

    def values(self, vectors: AnyArray, scale: Scale) -> Iterator[AnyArray]:
        if self.many or in_jax(vectors, scale):
            return iter([self._compiled_values(vectors, scale)])
        if self.is_cheap:
            return super().values(vectors, scale)
        with float64():
            return iter([np.asarray(jax.vmap(self._at, (0, None))(vectors, scale))])

    def slopes(self, vector: AnyArray, scale: Scale) -> AnyArray:
        if self.many or in_jax(vector):
            return self._compiled_slopes(vector, scale)
        weights, shift = np.split(vector, [len(vector) - self.shifts])
        centre = Centre(weights)  # which knows the derivatives of the usual methods

        def slopes(function: Callable[[Array], Array], at: np.ndarray) -> np.ndarray:
            found = jax.vmap(lambda change: jax.jvp(function, (at,), (change,))[1])(np.eye(len(at)))
            return np.moveaxis(np.asarray(found), 0, -1)

        with float64():
            parts = [slopes(lambda weights: self._of(weights, scale, centre), weights)]
            if self.shifts:
                parts.append(slopes(lambda shift: self._of(weights, shifted(scale, shift)), shift))
        self.is_cheap = centre.sufficed
        return np.concatenate(parts, axis=-1)


def lifting(degree: Degree, width: int, options: Options) -> AnyArray:
    """The matrix that takes `width` weights of `degree` to those that the user's function sees.

    A fixed degree is seen as it is. Selected ones are elevated to a few sizes that share programs.
    """
    if not options.selects:
        return np.eye(width)
    if in_jax(degree):
        return elevated(jnp.eye(width), degree, width - 1)
    size = 64 if width <= 64 else min(bucket(width, 256), MAX_DEGREE + 1)
    return elevated(np.eye(width), degree, size - 1)


def same_value(value: AnyArray, other: AnyArray, se: AnyArray) -> None:
    """Warn unless the function gave the same for the fit as for the fit at a higher degree."""
    with np.errstate(invalid="ignore"):
        differs = abs(value - other) > 0.1 * np.maximum(abs(value), abs(other)) + se / 10 + 1e-12
    if differs.any():
        warn(
            "The function gives another value when the same density is written at a higher degree, "
            "so its interval cannot be trusted. For a function of the weights, fix the degree."
        )
