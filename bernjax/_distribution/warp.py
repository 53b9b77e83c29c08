"""`Warp`: one family of distributions, from the normal and the logistic to flat ones with tails."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import field, fields, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bernjax._core.arrays import (
    AnyArray,
    Flag,
    Scalar,
    constant,
    is_traced,
    may_be_set,
    namespace,
    precision,
    record,
    special,
)
from bernjax._core.checks import number_or_array, one_of, real_or_traced
from bernjax._core.compiling import lenient

from . import logistic_mixture, normal, stretch
from .dispatch import computed
from .rescaled import plain, rescaled
from .tails import NOTHING, Tails, log_sigmoid


class Shoulder(NamedTuple):
    """The lower half of a symmetric distribution of scale 1, as functions of z <= 0."""

    area: float  # when its top has height 1
    log_height: Callable[[AnyArray], AnyArray]
    log_cdf: Callable[[AnyArray], AnyArray]
    quantile: Callable[[AnyArray], AnyArray]  # of the logarithm of a probability


def _logistic_quantile(log_p: AnyArray) -> AnyArray:
    xp = namespace(log_p)
    return log_p - xp.log1p(-xp.exp(log_p))


SHOULDERS = {
    "normal": Shoulder(
        math.sqrt(math.pi / 2), lambda z: -z * z / 2, normal.log_lower_tail, normal.lower_quantile
    ),
    "logistic": Shoulder(
        2.0, lambda z: 2 * log_sigmoid(z) - z + math.log(4), log_sigmoid, _logistic_quantile
    ),
}


@record
class Warp:
    """A distribution G whose cdf carries x onto [0, 1]. The warped density is g(x) B(G(x)).

    Make one with `Warp.normal`, `Warp.lognormal`, `Warp.logistic` or `Warp.loglogistic`,
    or take `fit.dist.warp`. It is a pytree, and its parameters broadcast. Those
    that a fit chooses are described in docs/tails.md.

    >>> larger = bj.Bernstein([0.0, 1.0], warp=bj.Warp.normal(0, 1))  # of two normal values
    >>> print(f"{larger.mean():.4f}", larger.support)
    0.5642 (-inf, inf)
    """

    # On its axis the density is flat within `flat` of `loc`, and beyond that a `shoulder`: of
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
    shoulder: str = field(default="normal", metadata={"static": True})  # or "logistic"
    # If there are any, the density on the axis is their mixture instead, as in a `Head`.
    components: logistic_mixture.Components = ()
    # Beyond these two values, if there are any, the axis goes on as a straight line.
    knots: tuple[Scalar, ...] = ()
    # Before all else, x is stretched around each of these. They need ends that are infinite.
    peaks: stretch.Peaks = ()

    @classmethod
    def normal(cls, loc: Any = 0.0, scale: Any = 1.0) -> Warp:
        """The normal distribution with this mean and standard deviation."""
        return cls(number_or_array(loc, "loc"), number_or_array(scale, "scale"))._checked()

    @classmethod
    def lognormal(cls, loc: Any = 0.0, scale: Any = 1.0) -> Warp:
        """The distribution whose logarithm has this mean and standard deviation."""
        return replace(cls.normal(loc, scale), low=0.0)

    @classmethod
    def logistic(cls, loc: Any = 0.0, scale: Any = 1.0) -> Warp:
        """The distribution with cdf sigmoid((x - loc) / scale), whose tails are exponential."""
        return replace(cls.normal(loc, scale), shoulder="logistic")

    @classmethod
    def loglogistic(cls, loc: Any = 0.0, scale: Any = 1.0) -> Warp:
        """The distribution whose logarithm is logistic. Its survival falls as x^(-1 / scale)."""
        return replace(cls.logistic(loc, scale), low=0.0)

    @classmethod
    def _mixture(cls, logits: Any, locs: Any, scales: Any) -> Warp:
        """A mixture of logistic distributions, whose shares are the softmax of `logits`.

        The three arrays broadcast, and their last axis runs over the components.
        """
        named = {"logits": logits, "locs": locs, "scales": scales}
        arrays = [number_or_array(value, name) for name, value in named.items()]
        xp = namespace(arrays)
        with lenient():
            arrays = xp.broadcast_arrays(*map(xp.atleast_1d, arrays))
        if not arrays[0].shape[-1]:
            raise ValueError("A mixture needs a component, but the last axis is empty. Give one.")
        components = tuple(zip(*(xp.unstack(a, axis=-1) for a in arrays), strict=True))
        return cls(shoulder="logistic", components=components)._checked()

    @property
    def parameters(self) -> dict[str, Scalar]:
        """The numbers that define it, by name, apart from its `components`, `knots` and `peaks`."""
        others = "shoulder", "components", "knots", "peaks"
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name not in others}

    @property
    def support(self) -> tuple[Scalar, Scalar]:
        return self.low, self.high

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*{getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(self)})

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
        values = self.parameters
        if all(isinstance(value, float | int) for value in values.values()):
            given = [f"{k}={v:.6g}" for k, v in values.items() if v != getattr(Warp, k)]
            given = given or ([] if self.components else ["loc=0", "scale=1"])
        else:
            given = [f"{k}={v}" for k, v in values.items()]
        if self.components:
            given.append(f"{len(self.components)} logistic components")
        elif self.shoulder != "normal":
            given.append(f"shoulder={self.shoulder!r}")
        if self._has_knots:
            knots = (f"{k:.6g}" if isinstance(k, float) else str(k) for k in self.knots)
            given.append(f"knots=({', '.join(knots)})")
        if count := len(stretch.in_use(self.peaks)):
            given.append(f"{count} peak{'s' * (count > 1)}")
        return f"Warp({', '.join(given)})"

    @property
    def _is_linear(self) -> bool:
        """Whether the axis of one concrete warp is the data's own."""
        return bool(self.bend == 0 and self.low == -np.inf and self.high == np.inf)

    @property
    def _has_knots(self) -> bool:
        return bool(self.knots) and may_be_set((self.knots[0] > -np.inf) | (self.knots[1] < np.inf))

    def _at(self, function: Callable[[Warp, AnyArray], AnyArray], x: Any) -> Array:
        array = real_or_traced(x, "x")
        with lenient():
            return computed(function, precision(self, array), self, array)

    def _checked(self) -> Warp:
        positive, at_least_0 = (
            ("scale", "skew", "peak scale"),
            ("flat", "bend", "floor", "peak length"),
        )
        one_of(self.shoulder, SHOULDERS, "shoulder")
        named = [*self.parameters.items()]
        for component in self.components:
            named += zip(("logit", "loc", "scale"), component, strict=True)
        for peak in self.peaks:
            named += zip(("peak length", "peak centre", "peak scale"), peak, strict=True)
        if self.knots and not is_traced(self):
            first, last = self.knots
            if not np.all((first <= last) & (first < self.high) & (last > self.low)):
                raise ValueError(
                    f"A warp's knots must rise and meet its support, but are {self.knots}."
                )
        has_end = np.isfinite(self.low) | np.isfinite(self.high) if not is_traced(self) else False
        if any(np.any(has_end & (peak[0] > 0)) for peak in self.peaks if not is_traced(peak)):
            raise ValueError("A warp with peaks must have infinite ends.")
        for name, value in named:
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

    def _axis(self, x: AnyArray, inside: Flag = True) -> tuple[AnyArray, AnyArray]:
        """Where `x`, once stretched, lies on the axis, and the logarithm of the slope there.

        Where `x` is not strictly `inside` the ends, the results are merely finite.
        """
        if not self._has_knots:
            return self._curve(x, inside)
        xp, (first, last) = namespace(self, x), self.knots
        nearest = xp.where(x < first, first, xp.where(x > last, last, x))
        y, log_slope = self._curve(nearest, inside)
        beyond = inside & (x != nearest)
        length = xp.where(beyond, x, 0) - xp.where(beyond, nearest, 0)
        return y + length * xp.exp(xp.where(beyond, log_slope, 0)), log_slope

    def _off_axis(self, y: Scalar) -> AnyArray:
        xp, beyond = namespace(self, y), 0
        for side, knot in zip((-1, 1), self.knots, strict=False):
            edge, log_slope = self._curve(xp.asarray(knot), xp.isfinite(knot))
            is_beyond = xp.isfinite(knot) & (side * (y - edge) > 0)
            beyond += xp.where(is_beyond, y - edge, 0) * xp.exp(-log_slope)
            y = xp.where(is_beyond, edge, y)
        return stretch.unstretched(self.peaks, self._off_curve(y) + beyond)

    def _curve(self, x: AnyArray, inside: Flag) -> tuple[AnyArray, AnyArray]:
        """`_axis`, between the knots."""
        xp = namespace(self, x)
        has_low, has_high = (self.low > -np.inf) & inside, (self.high < np.inf) & inside
        logged, bent = has_low | has_high, self.bend > 0
        offset, bend = xp.where(inside, x - self.centre, 0), xp.where(bent, self.bend, 1)
        a = xp.where(has_low, x, 1) - xp.where(has_low, self.low, 0)
        b = xp.where(has_high, self.high, 1) - xp.where(has_high, x, 0)
        log_a, log_b = xp.log(a), xp.log(b)
        z = bend * offset
        y = xp.where(logged, log_a - log_b, xp.where(bent, xp.arcsinh(z) / bend, offset))
        # The slope is 1 / sqrt(1 + z^2), 1 / a, 1 / b or (a + b) / (a b). z^2 might overflow.
        z = xp.clip(z, -np.finfo(z.dtype).max, np.finfo(z.dtype).max)
        unit = constant(1 / xp.maximum(abs(z), 1))
        rest = xp.where(bent, unit / xp.sqrt(unit * unit + (unit * z) ** 2), 1)
        rest = xp.where(has_low & has_high, a + b, xp.where(logged, 1, rest))
        return y, xp.log(rest) - log_a - log_b

    def _off_curve(self, y: Scalar) -> AnyArray:
        xp, sigmoid = namespace(self, y), special(self, y).expit
        has_low, has_high, bent = self.low > -np.inf, self.high < np.inf, self.bend > 0
        x = self.centre + xp.where(bent, xp.sinh(self.bend * y) / xp.where(bent, self.bend, 1), y)
        low, high = xp.where(has_low, self.low, 0), xp.where(has_high, self.high, 0)
        near = (high - low) * sigmoid(xp.where(y < 0, y, -y))
        both = xp.where(y < 0, low + near, high - near)
        side = 1 * has_low - 1 * has_high
        one = low + high + side * xp.exp(side * y)
        return xp.where(has_low & has_high, both, xp.where(has_low | has_high, one, x))

    def _masses(self) -> tuple[Scalar, Scalar, Scalar]:
        """The areas of the two shoulders and of the whole, for a top of height 1.

        A traced scale cannot be refused, so one that is not positive makes every result NaN.
        """
        lower = SHOULDERS[self.shoulder].area * self.scale
        whole = lower * (1 + self.skew) + 2 * self.flat
        is_valid = (self.scale > 0) & (self.skew > 0)
        return lower, lower * self.skew, namespace(self).where(is_valid, whole, np.nan)

    def _tails(self, x: AnyArray) -> Tails:
        xp, first, last = namespace(self, x), x <= self.low, x >= self.high
        inside = xp.logical_not(first | last)
        x, log_stretch = stretch.stretched(self.peaks, x)
        y, log_slope = self._axis(x, inside)
        y, log_slope = xp.where(inside, y - self.loc, 0), log_slope + log_stretch
        tails = (
            logistic_mixture.tails(self.components, y) if self.components else self._shouldered(y)
        )
        return tails._replace(density=tails.density + log_slope).with_ends(first, last)

    def _shouldered(self, y: AnyArray) -> Tails:
        """The tails on the axis, at `y` from `loc`."""
        xp, shoulder = namespace(self, y), SHOULDERS[self.shoulder]
        lower, upper, whole = self._masses()
        below, above = y < -self.flat, y >= self.flat
        z = xp.where(below, y + self.flat, xp.where(above, (self.flat - y) / self.skew, 0))
        z = z / self.scale
        # The nearer tail is part of a shoulder, or all of one and part of the top.
        left = y < 0
        top = xp.where(left, lower + y, upper - y) + self.flat
        area = xp.where(below, lower, xp.where(above, upper, top))
        near = xp.maximum(shoulder.log_cdf(z) + xp.log(2 * area / whole), NOTHING)
        far, density = xp.log1p(-xp.exp(near)), shoulder.log_height(z) - xp.log(whole)
        return Tails(xp.where(left, near, far), xp.where(left, far, near), density)

    def _quantile(self, t: AnyArray, u: AnyArray) -> AnyArray:
        """Where the cdf is t = 1 - u, strictly between 0 and 1."""
        xp = namespace(t)
        return self._inverse(xp.log(t), xp.log(u))

    def _inverse(self, log_t: AnyArray, log_u: AnyArray) -> AnyArray:
        """The same from the logarithms, which reach where t and u underflow."""
        if self.components:
            return self._off_axis(
                self.loc + logistic_mixture.quantile(self.components, log_t - log_u)
            )
        xp, (lower, upper, whole) = namespace(self, log_t), self._masses()
        of_lower, of_upper = log_t + xp.log(whole / lower), log_u + xp.log(whole / upper)
        # Rounding must not leave a gap between the shoulders of a warp that has no top.
        below, above = of_lower < 0, (of_upper <= 0) | (self.flat == 0)
        log_share = xp.where(below, of_lower, xp.where(above, of_upper, 0))
        z = self.scale * SHOULDERS[self.shoulder].quantile(log_share - math.log(2))
        y = xp.where(above, self.flat - z * self.skew, xp.exp(log_t) * whole - lower - self.flat)
        return self._off_axis(self.loc + xp.where(below, z - self.flat, y))

    def _rescaled(self, loc: Scalar, scale: Scalar) -> Warp:
        """That of loc + scale X. An axis with no finite end grows, and a logarithmic one shifts."""
        xp, moved = namespace(self, scale), partial(rescaled, loc=loc, scale=scale)
        has_low, has_high = self.low > -np.inf, self.high < np.inf
        growth = plain(xp.where(has_low | has_high, 1, scale))
        return replace(
            self,
            loc=plain(growth * self.loc + (1 * has_low - 1 * has_high) * xp.log(scale)),
            scale=growth * self.scale,
            flat=growth * self.flat,
            centre=moved(self.centre),
            bend=self.bend / scale,
            low=moved(self.low),
            high=moved(self.high),
            components=tuple((logit, growth * a, growth * b) for logit, a, b in self.components),
            knots=tuple(map(moved, self.knots)),
            peaks=tuple((scale * length, moved(a), scale * b) for length, a, b in self.peaks),
        )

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
