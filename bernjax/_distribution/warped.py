"""A support with a warp, and the way between it and the unit scale."""

from typing import NamedTuple, Self

import numpy as np

from bernjax._runtime.arrays import AnyArray, Scalar, in_jax, namespace, perhaps

from .foreign import AnyWarp
from .support import Place, Support
from .warp import NOTHING, Tails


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
        low, high = (end if in_jax(end) or end.ndim else float(end) for end in ends)
        return cls(low, high, warp)

    @property
    def ends(self) -> tuple[Scalar, Scalar]:
        return self.low, self.high

    def __str__(self) -> str:
        return str(Support.between(*self.ends))

    def tolerant(self, dtype: np.dtype) -> tuple[Scalar, Scalar]:
        return Support.between(*self.ends).tolerant(dtype)

    def widened(self, x: AnyArray) -> AnyArray:
        return Support.between(*self.ends).widened(x)

    def place(self, x: AnyArray) -> Place:
        return self.locate(x).place

    def locate(self, x: AnyArray) -> Located:
        xp = namespace(self, x)
        below, above = x < self.low, x > self.high
        tails = self.warp._tails(xp.where(below, self.low, xp.where(above, self.high, x)))
        if (ends := self._cuts()) is None:
            log_t, log_u, log_slope = tails
            t, u = xp.exp(log_t), xp.exp(log_u)
        else:
            whole = _log(*_between(*ends))
            parts = _between(ends[0], tails), _between(tails, ends[1])
            t, u = (xp.exp(scale - whole) * factor for scale, factor in parts)
            log_t = _log(*parts[0]) - whole
            log_u = _log(*parts[1]) - whole
            log_slope = tails.density - whole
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
        scale, factor = _between(start, self.warp._tails(last))
        short, length = factor < np.finfo(factor.dtype).eps ** 0.5, last - first
        as_point = start.density + xp.log(xp.where(short & (length > 0), length, 1))
        mass, ends = xp.where(short, as_point, _log(scale, factor)), self._cuts()
        return mass if ends is None else mass - _log(*_between(*ends))

    def at(self, t: AnyArray, u: AnyArray) -> AnyArray:
        """The point at t = 1 - u."""
        xp, first, last = namespace(self, t), t <= 0, u <= 0
        t, u = xp.where(first | last, 0.5, t), xp.where(first | last, 0.5, u)
        if (ends := self._cuts()) is not None:
            whole = xp.exp(_log(*_between(*ends)))
            t, u = xp.exp(ends[0].lower) + whole * t, xp.exp(ends[1].upper) + whole * u
        x = self.warp._quantile(t, u)
        return xp.where(
            first | (x < self.low), self.low, xp.where(last | (x > self.high), self.high, x)
        )

    def _cuts(self) -> tuple[Tails, Tails] | None:
        """The warp's tails at the two ends, unless it is known that they cut nothing off."""
        xp, (low, high) = namespace(self), self.warp.support
        if not perhaps(xp.any((self.low > low) | (self.high < high))):
            return None
        return self.warp._tails(xp.asarray(self.low)), self.warp._tails(xp.asarray(self.high))


Scale = Support | Warped


def warp_of(scale: Scale) -> AnyWarp | None:
    return scale.warp if isinstance(scale, Warped) else None


def _between(start: Tails, end: Tails) -> tuple[AnyArray, AnyArray]:
    """The mass between two points as exp(scale) * factor, from the tail that keeps its digits."""
    xp, left = namespace(start, end), end.lower < start.upper
    scale = xp.where(left, end.lower, start.upper)
    fall = xp.where(left, start.lower, end.upper) - scale
    return scale, -xp.expm1(xp.where(fall > 0, 0, fall))


def _log(scale: AnyArray, factor: AnyArray) -> AnyArray:
    xp = namespace(factor)
    return xp.where(factor <= 0, NOTHING, scale + xp.log(xp.where(factor <= 0, 1, factor)))
