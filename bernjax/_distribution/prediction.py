"""`Prediction`: the distributions F(h(y) + shift), one for each shift."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import field, replace
from functools import cache, partial
from typing import Any

import numpy as np
from jax import Array

from bernjax._runtime.arrays import AnyArray, in_jax, namespace, precision, record
from bernjax._runtime.checks import broadcasts, draws_shape, probabilities, real_in_place
from bernjax._runtime.programs import lenient, quick

from .baseline import Baseline
from .dispatch import computed, in_chunks, uniform_draws
from .links import LINKS
from .rules import OpenRule, open_nodes

_KNOTS = 513


@record
class Prediction:
    """A batch of distributions, one for each row of covariates. A pytree.

    The batch broadcasts against a method's argument. For every time under every row, pass
    `times[:, None]`.
    """

    baseline: Baseline
    shift: AnyArray
    link: str = field(metadata={"static": True})

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.shift)

    @property
    def support(self) -> tuple[float, float]:
        return self.baseline.axis.low, self.baseline.axis.high

    def log_prob(self, y: Any) -> Array:
        """The logarithm of the density at `y`; -inf at and beyond the ends of the support."""
        return self._at(log_prob, real_in_place(y, "y"))

    def prob(self, y: Any) -> Array:
        """The density at `y`."""
        return self._at(_prob, real_in_place(y, "y"))

    def cdf(self, y: Any) -> Array:
        """P(Y <= y)."""
        return self._at(cdf, real_in_place(y, "y"))

    def survival(self, y: Any) -> Array:
        """P(Y > y), accurate in the far tail too."""
        return self._at(_survival, real_in_place(y, "y"))

    def hazard(self, y: Any) -> Array:
        """The density over the survival; 0 at and beyond the ends of the support."""
        return self._at(_hazard, real_in_place(y, "y"))

    def icdf(self, q: Any) -> Array:
        """The quantile at probability `q`."""
        return self._at(icdf, probabilities(q, "q"))

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Draws of shape (*sample_shape, *batch_shape), differentiable in the parameters."""
        shape = (*draws_shape(key, sample_shape), *self.batch_shape)
        return self.icdf(uniform_draws(key, shape, self._dtype()))

    def mean(self) -> Array:
        """E Y, which may be infinite under "odds". Past the data it rests on the link's tail."""
        return computed(_means, self._dtype(), self)

    def __repr__(self) -> str:
        return f"Prediction(link={self.link!r}, batch_shape={self.batch_shape})"

    @lenient()
    def _dtype(self, *arguments: AnyArray) -> np.dtype:
        return precision([a for a in (self.shift, *arguments) if in_jax(a)] or 0.0)

    def _at(self, method: Callable, x: AnyArray) -> Array:
        broadcasts(x, "q" if method is icdf else "y", self.batch_shape)
        return computed(partial(_in_pieces, _quick(method), 64), self._dtype(x), self, x)


_quick = cache(quick)


def _in_pieces(method: Callable, cost: int, whole: Prediction, *points: AnyArray) -> AnyArray:
    def piece(baseline: Baseline, shift: AnyArray, *points: AnyArray) -> AnyArray:
        return method(Prediction(baseline, shift, whole.link), *points)

    return in_chunks(piece, cost, whole.baseline, whole.shift, *points)


def _of_link(name: str, ends: tuple[float, float], given: Prediction, y: AnyArray) -> AnyArray:
    """One of the link's logarithms at h(y) + shift. A rate is turned into one per unit of y."""
    xp, axis = namespace(given, y), given.baseline.axis
    below, above = y <= axis.low, y >= axis.high
    z, log_slope = axis.onto(xp.where(below | above, float(axis.off(np.zeros(()))), y))
    h, slope = given.baseline.at(z)
    value = getattr(LINKS[given.link], name)(h + given.shift)
    value = value + xp.log(slope) + log_slope if ends[0] == ends[1] else value
    return xp.where(below, ends[0], xp.where(above, ends[1], value))


def log_prob(given: Prediction, y: AnyArray) -> AnyArray:
    return _of_link("log_density", (-np.inf, -np.inf), given, y)


def _prob(given: Prediction, y: AnyArray) -> AnyArray:
    return namespace(given, y).exp(log_prob(given, y))


def cdf(given: Prediction, y: AnyArray) -> AnyArray:
    return namespace(given, y).exp(_of_link("log_cdf", (-np.inf, 0), given, y))


def _survival(given: Prediction, y: AnyArray) -> AnyArray:
    return namespace(given, y).exp(_of_link("log_survival", (0, -np.inf), given, y))


def _hazard(given: Prediction, y: AnyArray) -> AnyArray:
    return namespace(given, y).exp(_of_link("log_hazard", (-np.inf, -np.inf), given, y))


def _quantile(given: Prediction, t: AnyArray, u: AnyArray) -> AnyArray:
    h = LINKS[given.link].quantile(t, u) - given.shift
    return given.baseline.axis.off(given.baseline.inverse(h))


def icdf(given: Prediction, q: AnyArray) -> AnyArray:
    xp, (low, high), inner = namespace(given, q), given.support, (q > 0) & (q < 1)
    t, ends = xp.where(inner, q, 0.5), xp.where(q == 0, low, xp.where(q == 1, high, np.nan))
    return xp.where(inner, _quantile(given, t, 1 - t), ends)


@quick
def _mean(given: Prediction) -> AnyArray:
    xp, (*nodes, span) = namespace(given), open_nodes(1, given.shift.dtype, False)
    t, u, sizes, gauge = (xp.asarray(a).reshape(-1, *[1] * given.shift.ndim) for a in nodes)
    points = _quantile(given, t, u)
    return OpenRule(points, xp.broadcast_to(sizes, points.shape), gauge, span).average(points)


def _means(given: Prediction) -> AnyArray:
    """The mean is a smooth function of the shift, so very many concrete ones are interpolated."""
    if not in_jax(given) and len(np.unique(given.shift)) > 2 * _KNOTS:
        from scipy.interpolate import make_interp_spline  # slow to import

        knots = np.linspace(given.shift.min(), given.shift.max(), _KNOTS)
        means = _mean(replace(given, shift=knots))
        if np.isfinite(means).all() and abs(np.diff(means, 6)).max() < 1e-6 * np.median(abs(means)):
            return make_interp_spline(knots, means, 5)(given.shift)
    return _in_pieces(_mean, 2**14, given)
