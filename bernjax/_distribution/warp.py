"""`Warp`: one family of distributions, from the normal to flat ones with tails."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from bernjax._runtime.arrays import (
    AnyArray,
    Scalar,
    constant,
    is_traced,
    namespace,
    perhaps,
    precision,
    record,
    special,
)
from bernjax._runtime.checks import number_or_array, real_or_traced
from bernjax._runtime.programs import lenient

from .dispatch import computed

# Stands for the logarithm of 0 where differences must be taken.
NOTHING = -1e30
_HALF_NORMAL = math.sqrt(math.pi / 2)


class Tails(NamedTuple):
    """The logarithms of a cdf, of its complement and of its density."""

    lower: AnyArray
    upper: AnyArray
    density: AnyArray


@record
class Warp:
    """A distribution G whose cdf carries x onto [0, 1]. The warped density is g(x) B(G(x)).

    Make one with `Warp.normal` or `Warp.lognormal`, or take `fit.dist.warp`. It is a pytree, and
    its parameters broadcast. Those that a fit chooses are described in docs/tails.md.

    >>> larger = bj.Bernstein([0.0, 1.0], warp=bj.Warp.normal(0, 1))  # of two normal values
    >>> print(f"{larger.mean():.4f}", larger.support)
    0.5642 (-inf, inf)
    """

    # On its axis the density is flat within `flat` of `loc`, and beyond that half a normal: of
    # `scale` below, and `scale * skew` above.
    loc: Scalar = 0.0
    scale: Scalar = 1.0
    skew: Scalar = 1.0
    flat: Scalar = 0.0
    # The axis is log(x - low) - log(high - x), without the term of an infinite end. With no finite
    # end it is asinh(bend * (x - centre)) / bend, which for a bend of 0 is x - centre.
    centre: Scalar = 0.0
    bend: Scalar = 0.0
    low: Scalar = -math.inf
    high: Scalar = math.inf
    floor: Scalar = 0.0  # the share of the weights that a fit keeps uniform, to keep the tails

    @classmethod
    def normal(cls, loc: Any = 0.0, scale: Any = 1.0) -> Warp:
        """The normal distribution with this mean and standard deviation."""
        return cls(number_or_array(loc, "loc"), number_or_array(scale, "scale"))._checked()

    @classmethod
    def lognormal(cls, loc: Any = 0.0, scale: Any = 1.0) -> Warp:
        """The distribution whose logarithm has this mean and standard deviation."""
        return replace(cls.normal(loc, scale), low=0.0)

    @property
    def support(self) -> tuple[Scalar, Scalar]:
        return self.low, self.high

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(np.shape, vars(self).values()))

    def log_prob(self, x: Any) -> Array:
        """log g(x)."""
        return self._at(lambda warp, x: warp._tails(x).density, x)

    def cdf(self, x: Any) -> Array:
        """G(x)."""
        return self._at(lambda warp, x: namespace(warp, x).exp(warp._tails(x).lower), x)

    def icdf(self, q: Any) -> Array:
        """The quantile at probability `q`."""

        def quantile(warp: Warp, q: AnyArray) -> AnyArray:
            xp, inner = namespace(warp, q), (q > 0) & (q < 1)
            t, ends = xp.where(inner, q, 0.5), xp.where(q == 1, warp.high, np.nan)
            return xp.where(inner, warp._quantile(t, 1 - t), xp.where(q == 0, warp.low, ends))

        return self._at(quantile, q)

    def __repr__(self) -> str:
        values = vars(self)
        if all(isinstance(value, float | int) for value in values.values()):
            given = (f"{k}={v:.6g}" for k, v in values.items() if v != getattr(Warp, k))
            return f"Warp({', '.join(given) or 'loc=0, scale=1'})"
        return f"Warp({', '.join(f'{k}={v}' for k, v in values.items())})"

    @property
    def _is_linear(self) -> bool:
        """Whether the axis of one concrete warp is the data's own."""
        return bool(self.bend == 0 and self.low == -np.inf and self.high == np.inf)

    def _at(self, function: Callable[[Warp, AnyArray], AnyArray], x: Any) -> Array:
        array = real_or_traced(x, "x")
        with lenient():
            return computed(function, precision(self, array), self, array)

    def _checked(self) -> Warp:
        positive, at_least_0 = ("scale", "skew"), ("flat", "bend", "floor")
        for name, value in vars(self).items():
            if is_traced(value) or name in ("low", "high"):
                continue
            least = 0 if name in positive + at_least_0 else -np.inf
            too_low = np.less_equal if name in positive else np.less
            bad = ~np.isfinite(value) | too_low(value, least)
            if bad.any():
                kind = "positive" if name in positive else "0 or more" if least == 0 else "real"
                raise ValueError(
                    f"A warp's {name} must be finite and {kind}, not {np.asarray(value)[bad][0]}."
                )
        return self

    def _axis(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Where `x` lies on the axis, and the logarithm of the slope there."""
        xp = namespace(self, x)
        has_low, has_high, bent = self.low > -np.inf, self.high < np.inf, self.bend > 0
        y, log_slope = x - self.centre, 0 * x
        if perhaps(xp.any(bent)):
            bend = xp.where(bent, self.bend, 1)
            log_slope = -xp.log(xp.hypot(1, self.bend * y))
            y = xp.where(bent, xp.arcsinh(bend * y) / bend, y)
        if perhaps(xp.any(logged := has_low | has_high)):
            a, b = xp.where(has_low, x - self.low, 1), xp.where(has_high, self.high - x, 1)
            log_a, log_b = xp.log(a), xp.log(b)
            y = xp.where(logged, log_a - log_b, y)
            sum_ = xp.where(has_low & has_high, a + b, 1)
            log_slope = xp.where(logged, xp.log(sum_) - log_a - log_b, log_slope)
        return y, log_slope

    def _off_axis(self, y: Scalar) -> AnyArray:
        xp, sigmoid = namespace(self, y), special(self, y).expit
        has_low, has_high, bent = self.low > -np.inf, self.high < np.inf, self.bend > 0
        x = self.centre + xp.where(bent, xp.sinh(self.bend * y) / xp.where(bent, self.bend, 1), y)
        if not perhaps(xp.any(has_low | has_high)):
            return x
        low, high = xp.where(has_low, self.low, 0), xp.where(has_high, self.high, 0)
        near = (high - low) * sigmoid(xp.where(y < 0, y, -y))
        both = xp.where(y < 0, low + near, high - near)
        side = 1 * has_low - 1 * has_high
        one = low + high + side * xp.exp(side * y)
        return xp.where(has_low & has_high, both, xp.where(has_low | has_high, one, x))

    def _masses(self) -> tuple[Scalar, Scalar, Scalar]:
        """The areas of the two shoulders and of the whole, for a top of height 1."""
        lower = _HALF_NORMAL * self.scale
        return lower, lower * self.skew, lower * (1 + self.skew) + 2 * self.flat

    def _tails(self, x: AnyArray) -> Tails:
        xp, (lower, upper, whole) = namespace(self, x), self._masses()
        first, last = x <= self.low, x >= self.high
        if perhaps((ended := first | last).any()):
            x = xp.where(ended, constant(self._off_axis(self.loc)), x)
        y, log_slope = self._axis(x)
        y = y - self.loc
        below, above = y < -self.flat, y >= self.flat
        z = xp.where(below, y + self.flat, xp.where(above, (self.flat - y) / self.skew, 0))
        z = z / self.scale
        shoulder = special(z).log_ndtr(z) + xp.log(xp.where(below, lower, upper) * (2 / whole))
        # On the top, the side of `loc` that x is on plays the part of the shoulder.
        left = below | (~above & (y < 0))
        top = xp.where(left, lower + y, upper - y) + self.flat
        near = xp.where(below | above, shoulder, xp.log(xp.where(below | above, 1, top / whole)))
        near = xp.maximum(near, NOTHING)
        far, density = xp.log(-xp.expm1(near)), log_slope - z * z / 2 - xp.log(whole)
        tails = Tails(xp.where(left, near, far), xp.where(left, far, near), density)
        return at_ends(tails, first, last)

    def _quantile(self, t: AnyArray, u: AnyArray) -> AnyArray:
        """Where the cdf is t = 1 - u, strictly between 0 and 1."""
        xp, (lower, upper, whole) = namespace(self, t), self._masses()
        below, above = t * whole < lower, u * whole <= upper
        share = xp.where(below, t * whole / lower, xp.where(above, u * whole / upper, 1))
        z = self.scale * special(share).ndtri(share / 2)
        y = xp.where(above, self.flat - z * self.skew, t * whole - lower - self.flat)
        return self._off_axis(self.loc + xp.where(below, z - self.flat, y))

    def _moved(self, shift: AnyArray) -> Warp:
        """With four numbers added to the parameters that data settle, each in its own unit."""
        xp, normal = namespace(self, shift), self.flat == 0
        to_centre = normal * (self.bend > 0) / xp.where(self.bend > 0, self.bend, 1)
        return replace(
            self,
            scale=self.scale * xp.exp(shift[0]),
            loc=self.loc + normal * self.scale * shift[1],
            skew=self.skew * xp.exp(xp.where(normal, 0, shift[1] - shift[0])),
            centre=self.centre + to_centre * shift[2],
            bend=self.bend * xp.exp(normal * shift[3]),
        )


def at_ends(tails: Tails, first: AnyArray, last: AnyArray) -> Tails:
    """`tails`, except at or beyond the two ends of the distribution."""
    if not perhaps((first | last).any()):
        return tails
    xp = namespace(tails)
    return Tails(
        xp.where(first, NOTHING, xp.where(last, 0, tails.lower)),
        xp.where(first, 0, xp.where(last, NOTHING, tails.upper)),
        xp.where(first | last, -np.inf, tails.density),
    )
