"""`Prediction`: the distributions F(h(y) + shift), one for each shift."""

# pyright: reportIncompatibleMethodOverride=false

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from bernjax._runtime.arrays import (
    AnyArray,
    Scalar,
    in_jax,
    is_traced,
    namespace,
    precision,
    record,
)
from bernjax._runtime.programs import lenient, program

from .baseline import Baseline
from .batches import Index, spread, taken
from .dispatch import computed
from .formulas import Formulas
from .links import LINKS
from .univariate import Univariate

_KNOTS = 513  # enough for a quintic spline through smooth summaries to be within 1e-8
_LARGEST_LOG_HAZARD = 80.0  # its exponential, the cumulative hazard, still fits float32


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False)
class Prediction(Univariate):
    """A batch of distributions, one for each row of covariates. A pytree.

    The batch broadcasts against a method's argument. For every time under every row, pass
    `times[:, None]`. The ends of the support have a density of 0.
    """

    baseline: Baseline
    shift: AnyArray
    link: str
    _leaves_are_final: bool = False  # whether JAX built it, and must get back the leaves it gave

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.shift)

    @property
    def support(self) -> tuple[float, float]:
        return self.baseline.axis.low, self.baseline.axis.high

    # The argument of these five is named after the response, and callers may pass it as `y=`.
    def log_prob(self, y: Any) -> Array:
        return super().log_prob(y)

    def prob(self, y: Any) -> Array:
        return super().prob(y)

    def cdf(self, y: Any) -> Array:
        return super().cdf(y)

    def survival(self, y: Any) -> Array:
        return super().survival(y)

    def hazard(self, y: Any) -> Array:
        return super().hazard(y)

    def __repr__(self) -> str:
        return f"Prediction(link={self.link!r}, batch_shape={self.batch_shape})"

    def tree_flatten_with_keys(self) -> tuple[list, str]:
        baseline = self.baseline
        if not self._leaves_are_final and self.batch_shape:
            dtype = self.shift.dtype
            baseline = self._changed(lambda a, own: spread(a, (*self.batch_shape, *own), dtype))
        keys = map(jax.tree_util.GetAttrKey, ("baseline", "shift"))
        return list(zip(keys, (baseline, self.shift), strict=True)), self.link

    @classmethod
    def tree_unflatten(cls, link: str, children: Sequence) -> Prediction:
        return cls(children[0], children[1], link, _leaves_are_final=True)

    @property
    def _formulas(self) -> PredictionFormulas:
        return PredictionFormulas(self.baseline, self.shift, self.link)

    @lenient()
    def _dtype(self, *arguments: Scalar) -> np.dtype:
        return precision([a for a in (self.shift, *arguments) if in_jax(a)] or 0.0)

    def _take(self, index: Index) -> Prediction:
        shape, baseline = self.batch_shape, self.baseline
        if baseline.weights.ndim > 1:
            baseline = self._changed(lambda leaf, own: taken(leaf, shape, index, len(own)))
        return Prediction(
            baseline, namespace(self.shift, index).asarray(self.shift)[index], self.link
        )

    def _changed(self, change: Callable[[Scalar, tuple[int, ...]], Scalar]) -> Baseline:
        """The baseline with `change(leaf, the shape of its own axes)` for each leaf."""
        weights = self.baseline.weights
        return jax.tree.map(
            lambda leaf: change(leaf, weights.shape[-1:] if leaf is weights else ()), self.baseline
        )

    def _computed(self, name: str, dtype: np.dtype, *points: Any, **options: int) -> Array:
        """Under an eager `grad` or `vmap`, one program compiles sooner than its hundred steps."""
        if not is_traced(self._formulas, points):
            return super()._computed(name, dtype, *points, **options)
        formula = partial(_formula, name, tuple(options.items()))
        return computed(formula, dtype, self._formulas, *points)

    def _summary(self, name: str, dtype: np.dtype, *points: AnyArray, **options: int) -> Array:
        """A summary is a smooth function of the shift, so very many are interpolated."""
        is_shared = self.baseline.weights.ndim == 1 and not in_jax(self.baseline, self.shift)
        if is_shared and not points and len(np.unique(self.shift)) > 2 * _KNOTS:
            from scipy.interpolate import make_interp_spline  # slow to import

            knots = np.linspace(self.shift.min(), self.shift.max(), _KNOTS)
            with np.errstate(all="ignore"):
                values = getattr(replace(self._formulas, shift=knots), name)(**options)
                is_smooth = abs(np.diff(values, 6)).max() < 1e-6 * np.median(abs(values))
            if is_smooth:
                values = make_interp_spline(knots, values, 5)(self.shift)
                return jax.device_put(values.astype(dtype))
        return super()._summary(name, dtype, *points, **options)


@partial(program, static=2)
def _formula(name: str, options: tuple, formulas: Formulas, *points: AnyArray) -> AnyArray:
    return getattr(formulas, name)(*points, **dict(options))


@record
class PredictionFormulas(Formulas):
    baseline: Baseline
    shift: AnyArray
    link: str = field(metadata={"static": True})

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.shift)

    @property
    def support(self) -> tuple[float, float]:
        return self.baseline.axis.low, self.baseline.axis.high

    def log_prob(self, at: AnyArray) -> AnyArray:
        return self._log_rate(LINKS[self.link].log_density, at)

    def hazard(self, at: AnyArray) -> AnyArray:
        return namespace(self, at).exp(self._log_rate(LINKS[self.link].log_hazard, at))

    def logit(self, at: AnyArray) -> AnyArray:
        xp, link, (low, high) = namespace(self, at), LINKS[self.link], self.support
        eta = self._transformed(at)[0]
        value = link.log_cdf(eta) - link.log_survival(eta)
        return xp.where(at <= low, -np.inf, xp.where(at >= high, np.inf, value))

    def quantile(self, logit: AnyArray) -> AnyArray:
        h = LINKS[self.link].quantile(logit) - self.shift
        return self.baseline.axis.off(self.baseline.inverse(h))

    def _transformed(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        """h(y) + shift, and the logarithm of its slope in y; -inf at and beyond the ends."""
        xp, (low, high) = namespace(self, y), self.support
        inside = ~((y <= low) | (y >= high))
        z, log_slope = self.baseline.axis.onto(y, inside)
        h, slope = self.baseline.at(z)
        eta = h + self.shift
        if self.link == "hazards" and eta.dtype == np.float32:
            eta = xp.minimum(eta, _LARGEST_LOG_HAZARD)
        return eta, xp.where(inside, xp.log(slope) + log_slope, -np.inf)

    def _log_rate(self, of_link: Callable[[AnyArray], AnyArray], y: AnyArray) -> AnyArray:
        """The link's density or hazard, as one for each unit of y."""
        eta, log_slope = self._transformed(y)
        return of_link(eta) + log_slope
