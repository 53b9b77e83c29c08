"""The slopes of a function of a fitted density, without compiling the usual methods.

Autodiff serves any function, but under JAX a method of a warped density takes seconds to compile.
The density, the cdf and the moments are linear in the weights. So their slope along a change of the
weights is the ordinary formula, applied to that change, and NumPy can work it out. A quantile needs
one more rule: its change is minus that of the cdf, over the density.

The few parameters of an estimated warp move those same formulas, by a central difference.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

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
from bernjax._distribution.scale import Scale, Support, warp_of
from bernjax._errors.intervals import Quantity, called, slopes_along

_STEP = 1e-5  # in a warp's parameters, whose units are of order 1: the slopes keep ten digits


def shifted(scale: Scale, shift: AnyArray) -> Scale:
    """With the estimated parameters of its warp moved."""
    if isinstance(scale, Support) or not len(shift):
        return scale
    return scale._replace(warp=scale.warp._moved(shift))  # pyright: ignore


class Methods:
    """Methods of a distribution as one vector, each with its argument if it has one."""

    def __init__(self, *calls: tuple) -> None:
        self.calls = calls

    def __call__(self, dist: Bernstein) -> AnyArray:
        values = [getattr(dist, name)(*points) for name, *points in self.calls]
        return (jnp if is_traced(values) else np).hstack(values)


class Tangent(NamedTuple):
    """A concrete density, and how p parameters move it. The last `shifts` are its warp's."""

    formulas: BernsteinFormulas
    changes: np.ndarray  # (p - shifts, width), of the weights
    shifts: int

    def slopes(self, name: str, *points: AnyArray) -> np.ndarray | None:
        """Of the method of this name, on a new first axis; None if it needs autodiff."""
        of_weights = self._of_weights(name, *points)
        if of_weights is None or not self.shifts:
            return of_weights
        weights, scale = self.formulas.weights, self.formulas.scale
        ends = [
            [
                _value(BernsteinFormulas(weights, shifted(scale, step)), name, *points)
                for step in side * np.eye(self.shifts)
            ]
            for side in (-_STEP, _STEP)
        ]
        return np.concatenate([of_weights, np.diff(ends, axis=0)[0] / (2 * _STEP)])

    def _of_weights(self, name: str, *points: AnyArray) -> np.ndarray | None:
        formulas, scale = self.formulas, self.formulas.scale
        if name in ("prob", "cdf", "survival"):
            # Outside the support a formula is a constant, which the row of zeros takes out.
            rows = np.pad(self.changes, ((0, 1), (0, 0)))
            rows = rows.reshape(len(rows), *[1] * np.ndim(points[0]), -1)
            values = _value(BernsteinFormulas(rows, scale), name, *points)
            return values[:-1] - values[-1]
        if name == "log_prob" and (density := _value(formulas, "prob", *points)).all():
            return self._of_weights("prob", *points) / density
        if name == "icdf":
            (q,), x = points, _value(formulas, "icdf", *points)
            density = _value(formulas, "prob", x)
            return self._of_weights("cdf", x) / np.where(
                (q > 0) & (q < 1) & (density > 0), -density, np.inf
            )
        has_fixed_nodes = not getattr(warp_of(scale), "components", ())
        if name in ("mean", "variance", "stddev") and has_fixed_nodes:
            x, masses = BernsteinFormulas(self.changes, scale).rule()[:2]
            powers = (x - formulas.mean()) ** (1 if name == "mean" else 2)
            slopes = np.sum(masses * powers, axis=0)
            return slopes / (2 * _value(formulas, "stddev")) if name == "stddev" else slopes
        return None


def _value(formulas: BernsteinFormulas, name: str, *points: AnyArray) -> np.ndarray:
    located = points if name == "icdf" else map(formulas.locate, points)
    return np.asarray(getattr(formulas, name)(*located))


@jax.tree_util.register_pytree_with_keys_class
class _Moved(Bernstein):
    """The density after a `step` of 0 in the parameters, which JAX is differentiating once.

    The usual methods give their value plus the step times their slopes. Anything else gets the
    traced weights and warp, and is noted in `traced`.
    """

    _tangent: Tangent
    _step: Array
    _traced: list[str]
    _leaves_are_final = True

    def __init__(self, tangent: Tangent, step: Array, traced: list[str]) -> None:
        vars(self).update(_tangent=tangent, _step=step, _traced=traced)
        object.__setattr__(self, "support", tangent.formulas.support)

    @property
    def weights(self) -> AnyArray:  # pyright: ignore[reportIncompatibleVariableOverride]
        formulas, changes, _ = self._tangent
        self._traced.append("weights")
        return formulas.weights + matmul(self._step[: len(changes)], changes)

    @property
    def _warp(self) -> AnyWarp | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        formulas, changes, shifts = self._tangent
        return warp_of(
            shifted(formulas.scale, self._step[len(changes) :]) if shifts else formulas.scale
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def _dtype(self, *arguments: Scalar) -> np.dtype:
        return self._step.dtype

    def _linear(self, name: str, *points: AnyArray) -> Array | None:
        if is_traced(points):
            return None
        points = cast(points, float, np)
        if (slopes := self._tangent.slopes(name, *points)) is None:
            return None
        return _plus_step(_value(self._tangent.formulas, name, *points), slopes, self._step)

    def _at(self, name: str, x: Any) -> Array:
        found = self._linear(name, self._argument(x, "x")[1])
        return super()._at(name, x) if found is None else found

    def _computed(self, name: str, dtype: np.dtype, *points: Position, **options: int) -> Array:
        found = self._linear(name, *points) if name == "icdf" else None
        return super()._computed(name, dtype, *points, **options) if found is None else found

    def _summary(self, name: str, dtype: np.dtype, *points: AnyArray, **options: int) -> Array:
        found = self._linear(name, *points)
        return super()._summary(name, dtype, *points, **options) if found is None else found


@jax.custom_jvp
def _plus_step(value: AnyArray, slopes: AnyArray, step: Array) -> Array:
    """value + step @ slopes at a step of 0, even if a slope is infinite."""
    return jnp.asarray(value, step.dtype)


_plus_step.defjvps(
    None, None, lambda change, _, value, slopes, step: jnp.tensordot(change, slopes, 1)
)


class DensityQuantity(Quantity[Bernstein]):
    """A function of a density. `changes` and `shifts` are those of its `Tangent`."""

    def __init__(
        self,
        fn: Callable[[Bernstein], object],
        build: Callable[[AnyArray], Bernstein],
        changes: AnyArray,
        shifts: int = 0,
    ) -> None:
        super().__init__(fn, build)
        self.changes, self.shifts, self.traced = changes, shifts, []

    def slopes(self, params: AnyArray, directions: AnyArray) -> AnyArray:
        xp, axes = namespace(params), np.eye(len(params), dtype=params.dtype)
        jacobian = (
            slopes_along(self, params, varying(axes, params))
            if xp is jnp
            else self._jacobian(params, axes)
        )
        return xp.tensordot(directions, jacobian, 1)

    def values(self, points: AnyArray) -> Iterator[AnyArray]:
        return super().values(points) if self.traced or in_jax(points) else self.one_by_one(points)

    def _jacobian(self, params: AnyArray, axes: np.ndarray) -> np.ndarray:
        tangent = Tangent(self.build(params)._formulas, np.asarray(self.changes), self.shifts)
        if isinstance(self.fn, Methods):  # which needs no JAX at all
            parts = [tangent.slopes(*call) for call in self.fn.calls]
            if all(part is not None for part in parts):
                return np.hstack([np.reshape(part, (len(params), -1)) for part in parts])  # pyright: ignore

        def moved(step: Array) -> Array:
            return called(self.fn, _Moved(tangent, step, self.traced), step.dtype)

        return np.asarray(slopes_along(moved, 0 * params, axes))
