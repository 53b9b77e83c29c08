"""The transformation h(y) = a + b z + sum_k theta_k B_k(Phi(z)): a line plus a Bernstein cdf."""

import math
from dataclasses import field

import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._problem.basis import basis
from bernjax._runtime.arrays import (
    AnyArray,
    Flag,
    Scalar,
    bucket,
    in_jax,
    namespace,
    record,
    special,
)
from bernjax._runtime.programs import program

from .dispatch import elevated, in_tiles
from .polynomial import polynomial
from .roots import rising_root
from .warp import Warp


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
        weights = elevated(self.weights, degree - 1, bucket(degree, 8) - 1)
        parameters = np.concatenate([slope[..., None], weights], axis=-1)
        return in_tiles(_inverse, parameters, rise, size=1024)


@record
class Paced(Baseline):
    """A baseline whose z runs at `pace` times its rate after `end`. At 0, h rises no further."""

    end: Scalar
    pace: Scalar

    def at(self, z: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp, is_after = namespace(self, z), z > self.end
        h, slope = super().at(z + (self.pace - 1) * xp.where(is_after, z - self.end, 0))
        return h, slope * xp.where(is_after, self.pace, 1)

    def inverse(self, h: AnyArray) -> AnyArray:
        xp, z = namespace(self, h), super().inverse(h)
        after, pace = xp.where(z > self.end, z - self.end, 0), xp.where(z > self.end, self.pace, 1)
        return z - after + after / pace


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


def design(z: Array, degree: AnyArray, width: int) -> tuple[Array, Array]:
    """What multiplies theta, b and a in h, and in dh/dz: each has shape (width + 2, *z.shape).

    Theta is padded to `width`, and its entries past the degree multiply 0.
    """
    t, u, height = _normal(z)
    table = basis(width, degree - 1, t, u) if width else jnp.zeros((0, *z.shape), z.dtype)
    # With b_i of degree m - 1, component i has the density m b_i and the cdf t b_i + sum_{j>i} b_j.
    later = np.triu(np.ones((width, width), z.dtype), 1)
    cdfs = t * table + jnp.tensordot(later, table, 1, precision="highest")
    one = jnp.ones_like(z)[None]
    slopes = degree.astype(z.dtype) * height * table
    return jnp.concatenate([cdfs, z[None], one]), jnp.concatenate([slopes, one, 0 * one])


def _normal(z: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    ndtr = special(z).ndtr
    return ndtr(z), ndtr(-z), namespace(z).exp(-z * z / 2) / math.sqrt(2 * math.pi)
