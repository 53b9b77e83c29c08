"""The function that `estimate` is given: how it is called, and what it must satisfy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial

import jax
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
from bernjax._runtime.arrays import AnyArray, in_jax, jacobian, namespace
from bernjax._runtime.checks import MAX_DEGREE
from bernjax._runtime.programs import float64, program, uncompiled
from bernjax._runtime.status import warn

_STEP = 1e-5  # of a central difference in the warp's parameters


def shifted(scale: Scale, shift: AnyArray) -> Scale:
    if isinstance(scale, Support) or not len(shift):
        return scale
    return scale._replace(warp=scale.warp._moved(shift))  # pyright: ignore


class Quantity(ABC):
    """A function of the distribution, as one of a vector: the weights, then shifts of the warp."""

    def __init__(self, shifts: int) -> None:
        self.shifts = shifts

    @abstractmethod
    def _value(self, weights: AnyArray, scale: Scale) -> AnyArray: ...

    @abstractmethod
    def _weight_slopes(self, weights: np.ndarray, scale: Scale) -> np.ndarray: ...

    def value(self, vector: AnyArray, scale: Scale) -> AnyArray:
        width = len(vector) - self.shifts
        return self._value(vector[:width], shifted(scale, vector[width:]))

    def values(self, vectors: AnyArray, scale: Scale) -> Iterator[AnyArray]:
        """The value at each vector, in blocks, of which the caller may want only the first."""
        return (self.value(vector, scale)[None] for vector in vectors)

    def slopes(self, vector: AnyArray, scale: Scale) -> AnyArray:
        width = len(vector) - self.shifts
        steps = _STEP * np.eye(len(vector))[width:]
        changes = [self.value(vector + h, scale) - self.value(vector - h, scale) for h in steps]
        own = self._weight_slopes(np.asarray(vector[:width]), scale)
        return np.concatenate([own, *(c[..., None] / (2 * _STEP) for c in changes)], axis=-1)


class Methods(Quantity):
    """Methods of a concrete distribution, joined into one vector. It needs nothing of JAX."""

    def __init__(self, shifts: int, *calls: tuple) -> None:
        super().__init__(shifts)
        self.calls = calls

    def _located(self, scale: Scale) -> list[tuple]:
        return [
            (method, *(x if method is methods.icdf else methods.locate(scale, x) for x in more))
            for method, *more in self.calls
        ]

    @np.errstate(all="ignore")
    def _value(self, weights: AnyArray, scale: Scale) -> AnyArray:
        return np.hstack([method(weights, scale, *more) for method, *more in self._located(scale)])

    def _weight_slopes(self, weights: np.ndarray, scale: Scale) -> np.ndarray:
        calls = self._located(scale)
        return np.vstack([weight_slopes(method, weights, scale, *more) for method, *more in calls])  # pyright: ignore


class Function(Quantity):
    """The user's function. It is compiled only if that pays, over `many` rows."""

    def __init__(self, shifts: int, fn: Callable[[Bernstein], object], *, many: bool) -> None:
        super().__init__(shifts)
        self.fn, self.many, self.is_cheap = fn, many, False
        runner, value = program if many else uncompiled, partial(Quantity.value, self)
        self._one, self._all = runner(value), runner(lambda v, s: jax.vmap(value, (0, None))(v, s))
        self._jacobian = runner(lambda v, scale: jacobian(partial(value, scale=scale), v))

    def _value(self, weights: AnyArray, scale: Scale, centre: Centre | None = None) -> Array:
        dist = unchecked(weights, *scale.ends, warp_of(scale), centre)
        return called(self.fn, dist, weights.dtype)

    def value(self, vector: AnyArray, scale: Scale) -> AnyArray:
        return self._one(vector, scale)

    def values(self, vectors: AnyArray, scale: Scale) -> Iterator[AnyArray]:
        return (
            super().values(vectors, scale) if self.is_cheap else iter([self._all(vectors, scale)])
        )

    def slopes(self, vector: AnyArray, scale: Scale) -> AnyArray:
        if self.many or in_jax(vector):
            return self._jacobian(vector, scale)
        return super().slopes(vector, scale)

    def _weight_slopes(self, weights: np.ndarray, scale: Scale) -> np.ndarray:
        centre = Centre(weights)

        def slope(change: AnyArray) -> Array:
            return jax.jvp(lambda w: self._value(w, scale, centre), (weights,), (change,))[1]

        with float64():
            slopes = np.asarray(jax.vmap(slope)(np.eye(len(weights))))
        self.is_cheap = centre.sufficed
        return np.moveaxis(slopes, 0, -1)


def lifting(degree: Degree, width: int, options: Options) -> AnyArray:
    """The matrix that takes `width` weights of `degree` to those that the user's function sees.

    A fixed degree is seen as it is. Selected ones are elevated to a few sizes that share programs.
    """
    if not options.selects:
        return np.eye(width)
    size = next(size for size in (64, 256, 1024, 2048, MAX_DEGREE + 1) if size >= width)
    return elevated(namespace(degree).eye(width), degree, (width if in_jax(degree) else size) - 1)


def same_value(value: AnyArray, other: AnyArray, se: AnyArray) -> None:
    """Warn unless the function gave the same for the fit as for the fit at a higher degree."""
    with np.errstate(invalid="ignore"):
        differs = abs(value - other) > 0.1 * np.maximum(abs(value), abs(other)) + se / 10 + 1e-12
    if differs.any():
        warn(
            "The function gives another value when the same density is written at a higher degree, "
            "so its interval cannot be trusted. For a function of the weights, fix the degree."
        )
