"""The slopes of a function of a fitted `Discrete` or `Inflated`, from those of its density.

Their probabilities and moments are linear in the density's and in the masses. A quantile does not
change until it jumps. It is given the slope that it would have if each step were a ramp, which
shows `estimate` the direction in which to look for that jump.

Any other method of a concrete fit takes differences, since its sums are slow to compile.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Scalar, constant, is_traced, namespace, padded
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.discrete import DiscreteFormulas
from bernjax._distribution.tails import NOTHING
from bernjax._distribution.wrappers import Discrete, Inflated, Wrapper, innermost
from bernjax._errors.intervals import called

from .derivatives import AnyTangent, DensityQuantity, Linear, Slopes, plus_step

_AT_POINTS = "prob", "cdf", "survival"
# The length of the ramp at a point mass. At a whole number it is 1.
_RAMP = 1e-12
_STEP = 1e-6  # forward, since a weight or a mass may be 0

Nearby = Callable[[], Iterator[Any]]  # the distribution after such a step in each parameter


def _from_others(tangent: AnyTangent, name: str, *points: AnyArray) -> Slopes | None:
    """`log_prob` and `stddev`, from `prob` and `variance`."""
    if name == "log_prob" and (found := tangent.with_slopes("prob", *points)):
        return (np.log(found[0]), found[1] / found[0]) if (found[0] > 1e-8).all() else None
    if name == "stddev" and (found := tangent.with_slopes("variance")):
        return found[0] ** 0.5, found[1] / (2 * found[0] ** 0.5 or 1)
    return None


class _RoundedTangent(NamedTuple):
    dist: Discrete
    inner: AnyTangent
    nearby: Nearby

    @property
    def formulas(self) -> DiscreteFormulas:
        return self.dist._formulas  # pyright: ignore

    def moved(self, step: Array, traced: list[str]) -> Discrete:
        inner = self.inner.moved(step, traced)
        return _MovedDiscrete._of(dist=inner, _fixed=self.dist, _tangent=self, _step=step)

    def with_slopes(self, name: str, *points: AnyArray) -> Slopes | None:
        if name in ("mean", "variance"):
            k, lengths = self.formulas.rule_with_panels()[1].nodes()
            terms = (k - (mean := self.formulas.mean())) ** (1 + (name == "variance"))
            value = mean if name == "mean" else self.formulas.variance()
            return np.asarray(value), self._of_cells(k) @ (lengths * terms)
        if name not in _AT_POINTS:
            return _from_others(self, name, *points)
        k = np.floor(points[0])
        if name != "prob":
            return self.inner.with_slopes(name, k + 0.5)
        return np.asarray(self.formulas.prob(*points)), self._of_cells(k) * (k == points[0])

    def _of_cells(self, k: AnyArray) -> np.ndarray:
        edges, index = np.unique([k + 0.5, k - 0.5], return_inverse=True)
        slopes = self.inner.with_slopes("survival", edges)[1]  # pyright: ignore
        return slopes[:, index[1]] - slopes[:, index[0]]


class _InflatedTangent(NamedTuple):
    dist: Inflated
    inner: AnyTangent
    changes: np.ndarray  # (parameters, values): the slopes of the masses in the last parameters
    nearby: Nearby

    def moved(self, step: Array, traced: list[str]) -> Inflated:
        own, more = jnp.split(step, [len(step) - len(self.changes)])
        masses = plus_step(self.dist.masses, self.changes, more)
        parts = {
            "dist": self.inner.moved(own, traced),
            "values": self.dist.values,
            "masses": masses,
        }
        return _MovedInflated._of(**parts, _fixed=self.dist, _tangent=self, _step=step)

    def with_slopes(self, name: str, *points: AnyArray) -> Slopes | None:
        formulas = self.dist._formulas
        if name not in (*_AT_POINTS, "mean", "variance"):
            return _from_others(self, name, *points)
        if not (found := self.inner.with_slopes(name, *points)):
            return None
        (own, slopes), values = found, formulas.values.reshape(-1, *[1] * found[0].ndim)
        if name in _AT_POINTS:
            terms = {"prob": np.equal, "cdf": np.less_equal, "survival": np.greater}[name](
                values, *points
            )
            if name == "prob" and not formulas.is_discrete:
                own, slopes = (np.where(terms.any(axis=0), 0, a) for a in (own, slopes))
        elif name == "mean":
            terms = np.where(np.isinf(values), 0, values)
        else:
            centre, (mean, of_mean) = formulas.mean(), self.inner.with_slopes("mean")  # pyright: ignore
            own, slopes = own + (mean - centre) ** 2, slopes + 2 * (mean - centre) * of_mean
            terms = np.where(np.isinf(values), 0, values - centre) ** 2
        of_masses = np.tensordot(
            padded(self.changes, len(terms)), terms - (own if formulas.rest else 0), 1
        )
        slopes = formulas.rest * slopes if formulas.rest else np.zeros_like(slopes)
        return np.asarray(getattr(formulas, name)(*points)), np.concatenate([slopes, of_masses])


class _Ramps(Linear):
    """A wrapper that is being differentiated, and is `_fixed` but for that."""

    _fixed: Wrapper

    def icdf(self, q: Any) -> Array:
        fixed, q = self._fixed, jnp.asarray(q, self._dtype())
        x = fixed.icdf(constant(q))
        density, is_step = fixed.prob(x), fixed._at("log_step", x) > NOTHING / 2
        length = jnp.where(is_step & (not fixed._formulas.is_discrete), _RAMP, 1)
        shortfall = q - self.cdf(x) + jnp.where(is_step, self.prob(x) / 2, 0)
        slope = length / jnp.where(density > 0, density, np.inf)
        return x + (shortfall - constant(shortfall)) * slope

    def expect(self, fn: Callable[[Array], object]) -> Array:
        found = self._by_differences(lambda dist: dist.expect(fn))
        return super().expect(fn) if found is None else found

    def _computed(self, name: str, dtype: np.dtype, *points: AnyArray, **options: float) -> Array:
        found = self._by_differences(lambda dist: dist._computed(name, dtype, *points, **options))
        return super()._computed(name, dtype, *points, **options) if found is None else found

    def _summary(self, name: str, dtype: np.dtype, *points: AnyArray, **options: int) -> Array:
        found = self._linear(name, *points)
        return self._computed(name, dtype, *points, **options) if found is None else found

    def _by_differences(self, method: Callable[[Any], Array]) -> Array | None:
        """None if it needs autodiff: in float32, or if an argument is traced."""
        if (
            self._tangent is None
            or self._step.dtype != np.float64
            or is_traced(value := method(self._fixed))
        ):
            return None
        others = np.array([method(dist) for dist in self._tangent.nearby()])
        return plus_step(
            value, np.where(others == value, 0, others - np.asarray(value)) / _STEP, self._step
        )

    def _dtype(self, *arguments: Scalar) -> np.dtype:
        return self._fixed._dtype(*arguments)

    def _argument(self, x: Any, name: str) -> tuple[Scalar, AnyArray]:
        given, array = super()._argument(x, name)
        return given, self._fixed._located(array) if name == "x" else array


@jax.tree_util.register_pytree_with_keys_class
class _MovedDiscrete(_Ramps, Discrete):
    pass


@jax.tree_util.register_pytree_with_keys_class
class _MovedInflated(_Ramps, Inflated):
    pass


def _with_ramps(dist: Any) -> Any:
    if not isinstance(dist, Wrapper):
        return dist
    kind = _MovedInflated if isinstance(dist, Inflated) else _MovedDiscrete
    return kind._of(**vars(dist) | {"dist": _with_ramps(dist.dist), "_fixed": constant(dist)})


class StepQuantity(DensityQuantity):
    """A function of a wrapped density. The last `len(changes)` parameters move its masses."""

    def __init__(
        self,
        fn: Callable[[Any], object],
        build: Callable[[AnyArray], Any],
        of_density: Callable[..., Any],
        changes: AnyArray,
        are_weights: bool,
    ) -> None:
        super().__init__(fn, build, changes)
        self.inner: DensityQuantity = of_density(fn, self._density)
        self.are_weights = are_weights  # whether the first parameters are the density's weights

    def values(self, points: AnyArray) -> Iterator[AnyArray]:
        if self.are_weights:  # a step along a direction may take one below 0
            xp = namespace(points)
            weights, others = xp.split(points, [len(self.inner.changes)], axis=1)
            weights = weights.clip(min=0)
            points = xp.hstack([weights / weights.sum(axis=1, keepdims=True), others])
        return super().values(points)

    def _density(self, params: AnyArray) -> Bernstein:
        return innermost(self.build(padded(params, len(params) + len(self.changes))))

    def _differentiated(self, params: Array) -> Array:
        return called(self.fn, _with_ramps(self.build(params)), params.dtype)

    def _tangent(self, params: AnyArray) -> AnyTangent:
        dist, count = self.build(params), len(params) - len(self.changes)

        def nearby(count: int = len(params)) -> Iterator[Any]:
            return map(self.build, params + _STEP * np.eye(count, len(params)))

        def rounded(dist: Any) -> Any:
            return dist.dist if isinstance(dist, Inflated) else dist

        tangent = self.inner._tangent(params[:count])
        if isinstance(own := rounded(dist), Discrete):
            tangent = _RoundedTangent(own, tangent, lambda: map(rounded, nearby(count)))
        if isinstance(dist, Inflated):
            tangent = _InflatedTangent(dist, tangent, np.asarray(self.changes), nearby)
        return tangent
