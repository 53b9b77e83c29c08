"""The slopes of a function of a fitted density, without compiling the usual methods.

Autodiff serves any function, but under JAX a method of a warped density takes seconds to compile.
The density, the cdf and the moments are linear in the weights. So their slope along a change of the
weights is the ordinary formula, applied to that change, and NumPy can work it out. A quantile needs
one more rule: its change is minus that of the cdf, over the density.

The few parameters of an estimated warp move those same formulas, by a central difference.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import (
    AnyArray,
    Scalar,
    cast,
    in_jax,
    is_traced,
    matmul,
    namespace,
    varying,
)
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.beta_mixture import BernsteinFormulas
from bernjax._distribution.foreign import AnyWarp
from bernjax._distribution.formulas import Position
from bernjax._distribution.scale import Scale, warp_of
from bernjax._distribution.univariate import Univariate
from bernjax._errors.intervals import Quantity, called, slopes_along

_STEP = 1e-5  # in a warp's parameters, whose units are of order 1: the slopes keep ten digits

_AT_POINTS = "prob", "log_prob", "cdf", "survival", "icdf"
_MOMENTS = "mean", "variance", "stddev"


Slopes = tuple[np.ndarray, np.ndarray]  # a value, and its slopes on a new first axis


class Methods:
    """Methods or attributes of a distribution as one vector, each with any argument."""

    def __init__(self, *calls: tuple) -> None:
        self.calls = calls

    def __call__(self, dist: Univariate) -> AnyArray:
        members = ((getattr(dist, name), points) for name, *points in self.calls)
        values: list[Any] = [
            member(*points) if callable(member) else member for member, points in members
        ]
        return (jnp if is_traced(values) else np).hstack(values)


class AnyTangent(Protocol):
    """A concrete distribution, and how parameters move it."""

    def with_slopes(self, name: str, *points: AnyArray) -> Slopes | None:
        """The named method and its slopes; None if it needs autodiff."""

    def moved(self, step: Array, traced: list[str]) -> Any:
        """The distribution after a `step` of 0, which JAX is differentiating once."""


class Tangent(NamedTuple):
    """A concrete density, and how p parameters move it. The last `shifts` are its warp's."""

    formulas: BernsteinFormulas
    changes: np.ndarray  # (p - shifts, width), of the weights
    shifts: int
    shifted: Callable[[AnyArray], Scale]  # the scale, with those changed by so much

    def moved(self, step: Array, traced: list[str]) -> Bernstein:
        return _Moved(self, step, traced)

    def with_slopes(self, name: str, *points: AnyArray) -> Slopes | None:
        has_fixed_nodes = not getattr(warp_of(self.formulas.scale), "components", ())
        if name not in _AT_POINTS + _MOMENTS * has_fixed_nodes:
            return None
        weights = self.formulas.weights
        value = _value(self.formulas, name, *points)
        if name == "log_prob" and (np.exp(value) == 0).any():
            return None
        ends = [
            [
                _value(BernsteinFormulas(weights, self.shifted(step)), name, *points)
                for step in side * np.eye(self.shifts)
            ]
            for side in (-_STEP, _STEP)
        ]
        of_warp = np.diff(ends, axis=0).reshape(self.shifts, *value.shape) / (2 * _STEP)
        return value, np.concatenate([self._of_weights(name, value, *points), of_warp])

    def _of_weights(self, name: str, value: np.ndarray, *points: AnyArray) -> np.ndarray:
        formulas = self.formulas
        if name in _MOMENTS:
            x, masses = BernsteinFormulas(self.changes, formulas.scale).rule()[:2]
            slopes = np.sum(masses * (x - formulas.mean()) ** (1 if name == "mean" else 2), axis=0)
            return slopes / (2 * value) if name == "stddev" else slopes
        if name == "icdf":
            (q,), density = points, _value(formulas, "prob", value)
            return self._applied("cdf", value) / np.where(
                (q > 0) & (q < 1) & (density > 0), -density, np.inf
            )
        if name == "log_prob":
            return self._applied("prob", *points) / np.exp(value)
        return self._applied(name, *points)

    def _applied(self, name: str, x: AnyArray) -> np.ndarray:
        """A linear formula, with each change of the weights in place of the weights."""
        # Outside the support a formula is a constant, which the row of zeros takes out.
        rows = np.pad(self.changes, ((0, 1), (0, 0)))
        rows = rows.reshape(len(rows), *[1] * np.ndim(x), -1)
        values = _value(BernsteinFormulas(rows, self.formulas.scale), name, x)
        return values[:-1] - values[-1]


def _value(formulas: BernsteinFormulas, name: str, *points: AnyArray) -> np.ndarray:
    located = points if name == "icdf" else map(formulas.locate, points)
    return np.asarray(getattr(formulas, name)(*located))


class Linear(Univariate):
    """A `moved` distribution, whose usual methods give their value plus the step times slopes."""

    _tangent: Any = None
    _step: Array

    def _linear(self, name: str, *points: AnyArray) -> Array | None:
        if self._tangent is None or is_traced(points):
            return None
        found = self._tangent.with_slopes(name, *cast(points, float, np))
        return None if found is None else plus_step(*found, self._step)

    def _at(self, name: str, x: Any) -> Array:
        found = self._linear(name, self._argument(x, "x")[1])
        return super()._at(name, x) if found is None else found

    def _computed(self, name: str, dtype: np.dtype, *points: Position, **options: float) -> Array:
        found = self._linear(name, *points) if name == "icdf" else None
        return super()._computed(name, dtype, *points, **options) if found is None else found

    def _summary(self, name: str, dtype: np.dtype, *points: AnyArray, **options: int) -> Array:
        found = self._linear(name, *points)
        return super()._summary(name, dtype, *points, **options) if found is None else found


@jax.tree_util.register_pytree_with_keys_class
class _Moved(Linear, Bernstein):
    """Any other method gets the traced weights and warp, and is noted in `traced`."""

    _traced: list[str]
    _leaves_are_final = True

    def __init__(self, tangent: Tangent, step: Array, traced: list[str]) -> None:
        vars(self).update(_tangent=tangent, _step=step, _traced=traced)
        object.__setattr__(self, "support", tangent.formulas.support)

    @property
    def weights(self) -> AnyArray:  # pyright: ignore[reportIncompatibleVariableOverride]
        formulas, changes, *_ = self._tangent
        self._traced.append("weights")
        return formulas.weights + matmul(self._step[: len(changes)], changes)

    @property
    def _warp(self) -> AnyWarp | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        formulas, changes, shifts, shifted = self._tangent
        return warp_of(shifted(self._step[len(changes) :]) if shifts else formulas.scale)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def _dtype(self, *arguments: Scalar) -> np.dtype:
        return self._step.dtype


@jax.custom_jvp
def plus_step(value: AnyArray, slopes: AnyArray, step: Array) -> Array:
    """value + step @ slopes at a step of 0, even if a slope is infinite."""
    return jnp.asarray(value, step.dtype)


plus_step.defjvps(
    None, None, lambda change, _, value, slopes, step: jnp.tensordot(change, slopes, 1)
)


class DensityQuantity(Quantity[Bernstein]):
    """A function of a density. The parameters after the first `len(changes)` move its warp."""

    def __init__(
        self,
        fn: Callable[[Bernstein], object],
        build: Callable[[AnyArray], Bernstein],
        changes: AnyArray,
    ) -> None:
        super().__init__(fn, build)
        self.changes, self.traced = changes, []

    def slopes(self, params: AnyArray, directions: AnyArray) -> AnyArray:
        xp, axes = namespace(params), np.eye(len(params), dtype=params.dtype)
        jacobian = (
            slopes_along(self._differentiated, params, varying(axes, params))
            if xp is jnp
            else self._jacobian(params, axes)
        )
        return xp.tensordot(directions, jacobian, 1)

    def values(self, points: AnyArray) -> Iterator[AnyArray]:
        return super().values(points) if self.traced or in_jax(points) else self.one_by_one(points)

    def _differentiated(self, params: Array) -> Array:
        return self(params)

    def _tangent(self, params: AnyArray) -> AnyTangent:
        count = len(self.changes)

        def shifted(step: AnyArray) -> Scale:
            return self.build(params + namespace(step).pad(step, (count, 0)))._scale

        formulas = self.build(params)._formulas
        return Tangent(formulas, np.asarray(self.changes), len(params) - count, shifted)

    def _jacobian(self, params: AnyArray, axes: np.ndarray) -> np.ndarray:
        """For a concrete fit `fn` gets a `Linear`, whose usual methods have slopes from NumPy."""
        tangent = self._tangent(params)
        if isinstance(self.fn, Methods):  # which may need no JAX at all
            parts = [part for call in self.fn.calls if (part := tangent.with_slopes(*call))]
            if len(parts) == len(self.fn.calls):
                return np.hstack([slopes.reshape(len(params), -1) for _, slopes in parts])

        def moved(step: Array) -> Array:
            return called(self.fn, tangent.moved(step, self.traced), step.dtype)

        return np.asarray(slopes_along(moved, 0 * params, axes))
