"""The support, and the way between it and the unit scale."""

from typing import NamedTuple, Self

import numpy as np

from bernjax._runtime.arrays import AnyArray, Scalar, cast, in_jax, namespace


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

    def widened(self, x: AnyArray) -> AnyArray:
        """Concrete `x` in float64. A float32 value that is the nearest to an end stays inside."""
        if x.dtype == float:
            return x
        xp, wide = namespace(self, x), x.astype(float)
        low, high = cast(self.ends, x.dtype, xp)
        return xp.where((x >= low) & (x <= high), xp.clip(wide, self.low, self.high), wide)
