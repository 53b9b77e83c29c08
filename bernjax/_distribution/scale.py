"""The way between the data's units x and the unit scale t, on which the polynomial lives.

On a `Support` from a to b, t = (x - a) / (b - a). On a `Warped` one, with the warp's cdf G,
t = (G(x) - G(a)) / (G(b) - G(a)), and an end may be infinite. Both also give u = 1 - t without
cancellation, and log(dt/dx).
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, cast, in_jax, is_traced, namespace
from bernjax._core.checks import check_ordered, number_or_array, pair

from .foreign import AnyWarp
from .rescaled import plain
from .stretch import in_use
from .tails import Tails, is_short, log_of, mass_between
from .warp import Warp


class Place(NamedTuple):
    """A point on the unit scale. One outside the support is flagged, and replaced by an end."""

    t: AnyArray
    u: AnyArray
    below: AnyArray
    above: AnyArray

    @property
    def outside(self) -> AnyArray:
        return self.below | self.above


class Support(NamedTuple):
    low: Scalar
    high: Scalar
    length: Scalar  # kept apart: in float32, high - low can lose all its digits

    @classmethod
    def between(cls, low: Scalar, high: Scalar) -> Self:
        return cls(low, high, high - low)

    @property
    def ends(self) -> tuple[Scalar, Scalar]:
        return self.low, self.high

    def __str__(self) -> str:
        return "(traced)" if in_jax(self) else f"({self.low:.10g}, {self.high:.10g})"

    def at(self, t: AnyArray, u: AnyArray) -> AnyArray:
        """The point at t, measured from the nearer end."""
        xp = namespace(self, t)
        return xp.where(t <= u, self.low + self.length * t, self.high - self.length * u)

    def place(self, x: AnyArray) -> Place:
        """Where `x` lies. The ends are rounded as `x` is, so that t + u stays 1."""
        xp = namespace(self, x)
        low, high = cast(self.ends, x.dtype, xp)
        below, above = x < low, x > high
        x = xp.where(below, low, xp.where(above, high, x))
        return Place((x - low) / (high - low), (high - x) / (high - low), below, above)

    def locate(self, x: AnyArray) -> Place:
        """`x` in the form that a distribution's formulas take."""
        return self.place(x)

    def observe(self, x: AnyArray) -> tuple[Place, Scalar]:
        """The place of x, and the logarithm of dt/dx."""
        return self.place(x), -namespace(self).log(self.length)

    def log_mass(self, first: AnyArray, last: AnyArray) -> AnyArray:
        """The logarithm of the length on the unit scale; for equal limits, of dt/dx."""
        xp = namespace(self, first)
        return xp.log(xp.where(first == last, 1, last - first)) - xp.log(self.length)

    def tolerant(self, dtype: np.dtype) -> tuple[Scalar, Scalar]:
        """The ends for data of this dtype, moved out by what rounding may have added to a value."""
        xp = namespace(self)
        size = xp.maximum(*(xp.where(xp.isinf(end), 0, abs(end)) for end in self.ends))
        slack = xp.minimum(4 * float(np.finfo(dtype).eps) * size, 1e-6 * self.length)
        return cast((self.low - slack, self.high + slack), dtype, xp)

    def widened(self, x: AnyArray, dtype: np.dtype | None = None) -> AnyArray:
        """Concrete `x` in float64. A float32 value that is the nearest to an end stays inside.

        Give the `dtype` that it came in, if it has been converted since.
        """
        if (dtype := x.dtype if dtype is None else dtype) == np.float64:
            return x
        xp, wide = namespace(self, x), x.astype(float)
        low, high = cast(self.ends, dtype, xp)
        return xp.where((x >= low) & (x <= high), xp.clip(wide, self.low, self.high), wide)


class Located(NamedTuple):
    """A place, with the logarithms of t and u, which outlast their underflow, and of dt/dx."""

    place: Place
    log_t: AnyArray
    log_u: AnyArray
    log_slope: AnyArray


class Warped(NamedTuple):
    """The warp, cut to the ends and scaled to have mass 1 between them. An end may be infinite."""

    low: Scalar
    high: Scalar
    warp: AnyWarp

    @classmethod
    def within(cls, low: Scalar, high: Scalar, warp: AnyWarp) -> Self:
        """On the part of (low, high) that the warp covers."""
        own = warp.support
        ends = namespace(low, own).maximum(low, own[0]), namespace(high, own).minimum(high, own[1])
        low, high = map(plain, ends)
        return cls(low, high, warp)

    @property
    def ends(self) -> tuple[Scalar, Scalar]:
        return self.low, self.high

    def __str__(self) -> str:
        return str(Support.between(*self.ends))

    def tolerant(self, dtype: np.dtype) -> tuple[Scalar, Scalar]:
        return Support.between(*self.ends).tolerant(dtype)

    def widened(self, x: AnyArray, dtype: np.dtype | None = None) -> AnyArray:
        return Support.between(*self.ends).widened(x, dtype)

    def place(self, x: AnyArray) -> Place:
        return self.locate(x).place

    def locate(self, x: AnyArray) -> Located:
        xp = namespace(self, x)
        below, above = x < self.low, x > self.high
        x = xp.where(below, self.low, xp.where(above, self.high, x))
        t, u, (log_t, log_u, log_slope) = self._rescaled(x)
        # Derivatives go through t alone, and those of the smaller tail are the accurate ones.
        t, u = xp.where(t <= u, t, 1 - u), xp.where(t <= u, 1 - t, u)
        return Located(Place(t, u, below, above), log_t, log_u, log_slope)

    def observe(self, x: AnyArray) -> tuple[Place, Scalar]:
        """The place of x, and the logarithm of dt/dx."""
        located = self.locate(x)
        return located.place, located.log_slope

    def log_mass(self, first: AnyArray, last: AnyArray) -> AnyArray:
        """The logarithm of the length on the unit scale; for equal limits, of dt/dx."""
        xp, start = namespace(self, first), self.warp._tails(first)
        mass = log_of(*mass_between(start, self.warp._tails(last), _length(first, last)))
        return xp.where(first == last, start.density, mass) - self._log_whole()

    def at(self, t: AnyArray, u: AnyArray) -> AnyArray:
        """The point at t = 1 - u."""
        xp, first, last = namespace(self, t), t <= 0, u <= 0
        own = namespace(t)
        x = self.at_logs(*(own.log(own.where(first | last, 0.5, p)) for p in (t, u)))
        return xp.where(first, self.low, xp.where(last, self.high, x))

    def at_logs(self, log_t: AnyArray, log_u: AnyArray) -> AnyArray:
        """The same from the finite logarithms of t and u."""
        xp, (start, end), length = namespace(self, log_t), self._cuts(), _length(*self.ends)
        scale, factor = mass_between(start, end, length)
        whole = log_of(scale, factor)
        x = self.warp._inverse(
            xp.logaddexp(start.lower, whole + log_t), xp.logaddexp(end.upper, whole + log_u)
        )
        # A sliver of the warp is lost in the rounding of its cdf, but its density is almost linear.
        is_sliver = is_short(factor) & (start.density > -np.inf) & (end.density > -np.inf)
        tilt = xp.where(is_sliver, end.density, 0) - xp.where(is_sliver, start.density, 0)
        is_sliver &= abs(tilt) < 0.01
        share = xp.exp(log_t) * (1 + tilt * xp.exp(log_u) / 2)
        x = xp.where(is_sliver, self.low + xp.where(is_sliver, length, 0) * share, x)
        return xp.where(x < self.low, self.low, xp.where(x > self.high, self.high, x))

    def _cuts(self) -> tuple[Tails, Tails]:
        """The warp's tails at the two ends."""
        xp = namespace(self)
        return self.warp._tails(xp.asarray(self.low)), self.warp._tails(xp.asarray(self.high))

    def _log_whole(self) -> Scalar:
        """The logarithm of the warp's mass between the ends."""
        return log_of(*mass_between(*self._cuts(), _length(*self.ends)))

    def _rescaled(self, x: AnyArray) -> tuple[AnyArray, AnyArray, Tails]:
        """t and u at a point between the ends, and the tails of the warp as it is cut."""
        xp, (start, end), tails = namespace(self, x), self._cuts(), self.warp._tails(x)
        whole = log_of(*mass_between(start, end, _length(*self.ends)))
        lower = mass_between(start, tails, _length(self.low, x))
        upper = mass_between(tails, end, _length(x, self.high))
        t, u = (xp.exp(scale - whole) * factor for scale, factor in (lower, upper))
        return t, u, Tails(log_of(*lower) - whole, log_of(*upper) - whole, tails.density - whole)


class Uncut(Warped):
    """The same where the ends are the warp's own, which leaves a third of the work."""

    __slots__ = ()

    def at_logs(self, log_t: AnyArray, log_u: AnyArray) -> AnyArray:
        return self.warp._inverse(log_t, log_u)

    def _log_whole(self) -> Scalar:
        return 0.0

    def _rescaled(self, x: AnyArray) -> tuple[AnyArray, AnyArray, Tails]:
        xp, tails = namespace(self, x), self.warp._tails(x)
        return xp.exp(tails.lower), xp.exp(tails.upper), tails


Scale = Support | Warped


def warp_of(scale: Scale) -> AnyWarp | None:
    return scale.warp if isinstance(scale, Warped) else None


def without_unused_peaks(scale: Scale) -> Scale:
    """The same scale, with less to compile if none of its warp's peaks has a length."""
    warp = warp_of(scale)
    if isinstance(warp, Warp) and warp.peaks and not in_use(warp.peaks):
        return scale._replace(warp=replace(warp, peaks=()))  # pyright: ignore
    return scale


def _length(first: Scalar, last: Scalar) -> AnyArray:
    """last - first, and 0 between an infinite end and itself."""
    xp, same = namespace(first, last), first == last
    return xp.where(same & xp.isinf(first), 0, last) - xp.where(same & xp.isinf(first), 0, first)


def given_support(support: Any) -> Support:
    """The ends that the user passed. One that is left open is infinite."""

    def end(value: Any, open_: float) -> Scalar:
        number = open_ if value is None else number_or_array(value, "support")
        if np.ndim(number) or (not is_traced(number) and (math.isnan(number) or number == -open_)):
            raise ValueError(
                f"support must be two numbers a < b, not {support!r:.60}. Use None for an end "
                "that is not known."
            )
        return number

    low, high = (None, None) if support is None else pair(support)
    given = Support.between(end(low, -math.inf), end(high, math.inf))
    if not is_traced(given) and all(map(math.isfinite, given.ends)):
        check_ordered(*given.ends)
    return given


def concrete_ends(support: Any, owner: str) -> tuple[float, float]:
    if is_traced(support):
        raise TypeError(f"{owner}'s support must be concrete. Pass two plain numbers.")
    low, high = given_support(support).ends
    return float(low), float(high)
