"""The two tails of a distribution at a point, in logarithms, and the mass between two points."""

from typing import NamedTuple, Self

import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, namespace

# Stands for the logarithm of 0 where differences must be taken.
NOTHING = -1e30


class Tails(NamedTuple):
    """The logarithms of a cdf, of its complement and of its density."""

    lower: AnyArray
    upper: AnyArray
    density: AnyArray

    @classmethod
    def from_logit(cls, logit: AnyArray, density: AnyArray) -> Self:
        logit = namespace(logit).clip(logit, NOTHING, -NOTHING)
        return cls(log_sigmoid(logit), log_sigmoid(-logit), density)

    def with_ends(self, first: AnyArray, last: AnyArray) -> "Tails":
        """These tails, except at or beyond the `first` and the `last` end of the distribution."""
        xp = namespace(self)
        return Tails(
            xp.where(first, NOTHING, xp.where(last, 0, self.lower)),
            xp.where(first, 0, xp.where(last, NOTHING, self.upper)),
            xp.where(first | last, -np.inf, self.density),
        )


def softplus(x: AnyArray) -> AnyArray:
    """log(1 + exp(x)). NumPy's `logaddexp` takes four times as long."""
    xp = namespace(x)
    return xp.logaddexp(0, x) if xp is not np else np.maximum(x, 0) + np.log1p(np.exp(-abs(x)))


def log_sigmoid(x: AnyArray) -> AnyArray:
    return -softplus(-x)


def mass_between(start: Tails, end: Tails, length: Scalar) -> tuple[AnyArray, AnyArray]:
    """The mass between two points that are `length` apart, as exp(scale) * factor.

    It is the difference of the smaller tails. Over a short interval those cancel, and the length
    times the density is used instead, provided that the two agree within the rounding.
    """
    xp, left = namespace(start, end), end.lower < start.upper
    scale = xp.where(left, end.lower, start.upper)
    fall = xp.where(left, start.lower, end.upper) - scale
    factor = -xp.expm1(xp.where(fall > 0, 0, fall))

    short = is_short(factor) & xp.isfinite(length) & (scale > NOTHING / 2)
    hazard = xp.exp(xp.where(short, (start.density + end.density) / 2 - scale, 0))
    estimate = hazard * xp.where(short, length, 0)
    return scale, xp.where(short & (abs(estimate - factor) < rounding_of(scale)), estimate, factor)


def rounding_of(scale: AnyArray) -> AnyArray:
    """That of a factor from `mass_between`."""
    return 32 * float(np.finfo(scale.dtype).eps) * (1 - scale)


def is_short(factor: AnyArray) -> AnyArray:
    """Whether the rounding of a difference, eps / factor, exceeds a trapezoid's error, factor^2."""
    return factor < float(np.finfo(factor.dtype).eps) ** (1 / 3)


def log_of(scale: AnyArray, factor: AnyArray, nothing: float = NOTHING) -> AnyArray:
    """log(exp(scale) * factor)."""
    xp, is_zero = namespace(factor), factor <= 0
    return xp.where(is_zero, nothing, scale + xp.log(xp.where(is_zero, 1, factor)))
