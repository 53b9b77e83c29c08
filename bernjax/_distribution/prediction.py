"""What a regression predicts: the distributions P(Y <= y) = F(h(y) + shift), one for each shift.

The `Link` F is the normal, the logistic or the minimum extreme-value cdf. The `Baseline` h is a
line plus a Bernstein cdf, on an `Axis` z that is y, its logarithm or its logit, standardised:

    h(y) = a + b z + sum_k theta_k B_k(Phi(z)),

where B_k is the cdf of the k-th beta component. It rises, because b and theta are not negative.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import (
    AnyArray,
    Flag,
    Scalar,
    bucket,
    in_jax,
    is_traced,
    namespace,
    precision,
    record,
    special,
)
from bernjax._core.basis import basis, elevate, shift_down
from bernjax._core.compiling import lenient, program
from bernjax._solve.roots import rising_root

from . import normal
from .accelerated import slowed
from .dispatch import Method, computed, in_tiles
from .formulas import Formulas
from .normal import ROOT_TWO_PI
from .polynomial import polynomial
from .tails import log_sigmoid
from .univariate import Index, Univariate, spread, taken
from .warp import Warp

Function = Callable[[AnyArray], AnyArray]

_KNOTS = 513  # enough for a quintic spline through smooth summaries to be within 1e-8
_LARGEST_LOG_HAZARD = 80.0  # its exponential, the cumulative hazard, still fits float32


class Link(NamedTuple):
    log_tail: Callable[[AnyArray, Flag], AnyArray]  # log(1 - F) where the flag is set, else log F
    log_density: Function
    log_hazard: Function
    quantile: Function  # of log(cdf / survival)
    sign: int  # of the coefficients
    ratio: str  # what exp(coefficient) is

    def log_cdf(self, eta: AnyArray) -> AnyArray:
        return self.log_tail(eta, False)

    def log_survival(self, eta: AnyArray) -> AnyArray:
        return self.log_tail(eta, True)


def _normal_log_density(eta: AnyArray) -> AnyArray:
    return -(eta * eta + math.log(2 * math.pi)) / 2


def _extreme_log_tail(eta: AnyArray, is_upper: Flag) -> AnyArray:
    xp = namespace(eta)
    total = xp.exp(xp.where(is_upper, eta, xp.minimum(eta, 6)))  # the cumulative hazard
    is_small = is_upper | (eta <= -18)
    log_cdf = xp.where(is_small, eta - total / 2, xp.log(-xp.expm1(-xp.where(is_small, 1, total))))
    return xp.where(is_upper, -total, log_cdf)


def _extreme_quantile(logit: AnyArray) -> AnyArray:
    xp = namespace(logit)
    usual = xp.log(xp.logaddexp(0, xp.maximum(logit, -18)))
    return xp.where(logit <= -18, logit - xp.exp(xp.minimum(logit, 0)) / 2, usual)


LINKS = {
    "normal": Link(
        lambda eta, is_upper: normal.log_cdf(eta * (1 - 2 * is_upper)),
        _normal_log_density,
        lambda eta: _normal_log_density(eta) - normal.log_cdf(-eta),
        normal.from_logit,
        -1,
        "",
    ),
    "hazards": Link(
        _extreme_log_tail,
        lambda eta: eta - namespace(eta).exp(eta),
        lambda eta: eta,
        _extreme_quantile,
        1,
        "hazard ratio",
    ),
    "odds": Link(
        lambda eta, is_upper: log_sigmoid(eta * (1 - 2 * is_upper)),
        lambda eta: 2 * log_sigmoid(eta) - eta,
        log_sigmoid,
        lambda logit: logit,
        1,
        "odds ratio",
    ),
}


@record
class Axis:
    """z is y, its logarithm (one finite end) or its logit (two); less `loc`, over `scale`."""

    low: float = field(metadata={"static": True})
    high: float = field(metadata={"static": True})
    loc: Scalar = 0.0
    scale: Scalar = 1.0

    def onto(self, y: AnyArray, inside: Flag = True) -> tuple[AnyArray, AnyArray]:
        """z and log(dz/dy). They are merely finite where y is not strictly `inside` the ends."""
        value, log_slope = Warp(low=self.low, high=self.high)._axis(y, inside)
        z = namespace(self, y).where(inside, value - self.loc, 0) / self.scale
        return z, log_slope - namespace(self).log(self.scale)

    def off(self, z: AnyArray) -> AnyArray:
        return Warp(low=self.low, high=self.high)._off_axis(self.loc + self.scale * z)


@record
class Baseline:
    """Leading axes of the parameters, which only `vmap` and `scan` add, broadcast against z."""

    intercept: Scalar
    slope: Scalar
    weights: AnyArray  # theta: as many as the degree, on the last axis
    axis: Axis

    def at(self, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        """h and dh/dz."""
        value, slope = _rise(self.slope, self.weights, z)
        return self.intercept + value, slope

    def inverse(self, h: AnyArray) -> AnyArray:
        """The z at which the transformation is h."""
        rise, xp = h - self.intercept, namespace(self, h)
        if not (degree := self.weights.shape[-1]):
            return rise / self.slope
        slope = xp.broadcast_to(self.slope, self.weights.shape[:-1])
        if in_jax(self, rise):
            return _inverse(jnp.concatenate([slope[..., None], self.weights], axis=-1), rise)
        # The same polynomial at a higher degree lets many models share a program.
        weights = elevate(self.weights, degree - 1, bucket(degree, 8) - 1)
        parameters = np.concatenate([slope[..., None], weights], axis=-1)
        return in_tiles(_inverse, parameters, rise, size=1024)


@record
class Accelerated(Baseline):
    """A baseline whose z runs at `factor` times its rate after `end`. At 0, h rises no further."""

    end: Scalar
    factor: Scalar

    def at(self, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp, is_after = namespace(self, z), z > self.end
        h, slope = super().at(z + (self.factor - 1) * xp.where(is_after, z - self.end, 0))
        return h, slope * xp.where(is_after, self.factor, 1)

    def inverse(self, h: AnyArray) -> AnyArray:
        xp, z = namespace(self, h), super().inverse(h)
        after = xp.where(z > self.end, z - self.end, 0)
        factor = xp.where(z > self.end, self.factor, 1)
        return z - after + slowed(after, factor)


def _rise(slope: Scalar, weights: AnyArray, z: AnyArray) -> tuple[AnyArray, AnyArray]:
    """h - a, and dh/dz."""
    xp, degree = namespace(weights), weights.shape[-1]
    if not degree:
        return slope * z, slope + 0 * z
    t, u, height = _normal(z)
    steps = xp.concatenate([xp.zeros_like(weights[..., :1]), weights.cumsum(axis=-1)], axis=-1)
    return slope * z + polynomial(steps, t, u), slope + degree * height * polynomial(weights, t, u)


@program
def _inverse(parameters: AnyArray, rise: AnyArray) -> AnyArray:
    """The z at which h - a is `rise`. The parameters are b and then theta."""

    def excess(given: tuple, z: Array) -> tuple[AnyArray, AnyArray]:
        value, slope = _rise(given[0][..., 0], given[0][..., 1:], z)
        return value - given[1], slope

    # The polynomial adds at most the sum of the weights to the line.
    slope, most = parameters[..., 0], abs(parameters[..., 1:]).sum(axis=-1)
    low, high = (rise - most) / slope - 1, (rise + most) / slope + 1
    # At the limit of an interval the line may fall. Then h rises only where the data are.
    low, high = jnp.where(slope > 0, low, -3), jnp.where(slope > 0, high, 3)
    return rising_root(excess, (parameters, rise), jnp.clip(0, low, high), low, high)


def design(z: AnyArray, degree: int) -> tuple[Array, Array]:
    """What multiplies theta, b and a in h, and in dh/dz: each has shape (degree + 2, *z.shape)."""
    xp, (t, u, height) = namespace(z), _normal(z)
    table = basis(degree, degree - 1, t, u) if degree else xp.zeros((0, *z.shape), z.dtype)
    # With b_i of degree m - 1, component i has the density m b_i and the cdf t b_i + sum_{j>i} b_j.
    cdfs = t * table + shift_down(table[::-1].cumsum(axis=0)[::-1])[:degree]
    one = xp.ones_like(z)[None]
    slopes = degree * height * table
    return xp.concatenate([cdfs, z[None], one]), xp.concatenate([slopes, one, 0 * one])


def _normal(z: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    ndtr = special(z).ndtr
    return ndtr(z), ndtr(-z), namespace(z).exp(-z * z / 2) / ROOT_TWO_PI


# pyright: reportIncompatibleMethodOverride=false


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

    def _computed(self, name: str, dtype: np.dtype, *points: Any, **options: float) -> Array:
        """Under an eager `grad` or `vmap`, one program compiles sooner than its hundred steps."""
        if not is_traced(self._formulas, points):
            return super()._computed(name, dtype, *points, **options)
        formula = partial(_formula, Method(name, tuple(options.items())))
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


_formula = program(Method.__call__, static=1)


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
