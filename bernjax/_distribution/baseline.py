"""The transformation h(y) = a + b z + sum_k theta_k B_k(Phi(z)): a line plus a Bernstein cdf."""

import math
from dataclasses import field
from typing import NamedTuple

import numpy as np

from bernjax._problem.basis import basis, shift_up, sums_from_top
from bernjax._runtime.arrays import AnyArray, Scalar, constant, namespace, padded, record, special

from .polynomial import polynomial
from .roots import rising_root
from .warp import Warp


class Axis(NamedTuple):
    """z is y, its logarithm (one finite end) or its logit (two); less `loc`, over `scale`."""

    low: float
    high: float
    loc: float = 0.0
    scale: float = 1.0

    def onto(self, y: AnyArray) -> tuple[AnyArray, AnyArray]:
        """z and log(dz/dy), strictly between the ends."""
        value, log_slope = Warp(low=self.low, high=self.high)._axis(y)
        return (value - self.loc) / self.scale, log_slope - math.log(self.scale)

    def off(self, z: AnyArray) -> AnyArray:
        return Warp(low=self.low, high=self.high)._off_axis(self.loc + self.scale * z)


@record
class Baseline:
    intercept: Scalar
    slope: Scalar
    weights: AnyArray  # theta: as many as the degree
    axis: Axis = field(metadata={"static": True})

    def at(self, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        """h and dh/dz."""
        line, degree = self.intercept + self.slope * z, len(self.weights)
        if not degree:
            return line, self.slope + 0 * z
        t, u, height = _normal(z)
        steps = shift_up(padded(self.weights, degree + 1).cumsum())  # pyright: ignore
        density = degree * polynomial(self.weights, degree - 1, t, u)
        return line + polynomial(steps, degree, t, u), self.slope + height * density

    def inverse(self, h: AnyArray) -> AnyArray:
        """The z at which the transformation is h."""

        def excess(parameters: tuple[Baseline, AnyArray], z: AnyArray) -> tuple[AnyArray, AnyArray]:
            value, slope = parameters[0].at(z)
            return value - parameters[1], slope

        on_line = (h - self.intercept) / self.slope
        if not len(self.weights):
            return on_line
        xp, grid = namespace(self, h), np.linspace(-5, 5, 257, dtype=h.dtype)
        reach = abs(self.weights).sum() / self.slope + 1
        start = xp.interp(*constant((h, self.at(xp.asarray(grid))[0])), grid)
        low, high = on_line - reach, on_line + reach
        return rising_root(excess, (self, h), xp.clip(start, low, high), low, high)


def design(z: np.ndarray, degree: int) -> np.ndarray:
    """What multiplies theta, b and a in h, with shape (degree + 2, len(z))."""
    t, u, _ = _normal(z)
    return np.r_[sums_from_top(basis(degree + 1, degree, t, u))[1:], [z, np.ones_like(z)]]


def slope_design(z: np.ndarray, degree: int) -> np.ndarray:
    """What multiplies theta and b in dh/dz."""
    t, u, height = _normal(z)
    own = height * basis(degree, degree - 1, t, u, degree) if degree else np.zeros((0, len(z)))
    return np.r_[own, [np.ones_like(z)]]


def _normal(z: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    ndtr = special(z).ndtr
    return ndtr(z), ndtr(-z), namespace(z).exp(-z * z / 2) / math.sqrt(2 * math.pi)
