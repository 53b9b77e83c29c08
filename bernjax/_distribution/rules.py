"""Quadrature rules for expectations: points in the data's units, and the mass of each."""

import math
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from bernjax._runtime.arrays import AnyArray, constant, namespace

PROBE = 48  # how many nodes from an end the integrand's decay is measured


class Rule(NamedTuple):
    points: AnyArray
    masses: AnyArray

    def average(self, values: AnyArray) -> AnyArray:
        return jnp.tensordot(self.masses, values, 1, precision="highest")


class OpenRule(NamedTuple):
    """The trapezoid rule in v, with s = logit(t) = 2 sinh(v), and a remainder at each end.

    Under a power-law tail the integrand is exponential in s. Its rate gives the remainder, or
    shows that the expectation does not exist.
    """

    points: AnyArray
    masses: AnyArray
    gauge: AnyArray  # the length in s that each node stands for
    span: float  # from an end to its probe, in s

    def average(self, values: AnyArray) -> AnyArray:
        xp, more = namespace(self, values), (..., *[None] * (values.ndim - self.masses.ndim))
        masses = self.masses[more]
        terms = masses * xp.where((masses == 0) & ~xp.isfinite(values), 0, values)
        heights = terms / self.gauge[more]
        total, sizes = terms.sum(axis=0), abs(constant(heights))
        for end, inner in ((0, PROBE), (-1, -1 - PROBE)):
            rate = xp.log(sizes[inner] / sizes[end]) / self.span
            decays = rate > 0.01
            diverges = ~decays & (sizes[end] > 1e-3 * sizes.max(axis=0))
            total = total + heights[end] / xp.where(decays, rate, 1)
            total = total + xp.where(diverges, constant(heights[end]) * np.inf, 0)
        return total


@cache
def open_nodes(width: int, dtype: np.dtype, by_cdf: bool) -> tuple:
    """t, u, the nodes' sizes in t and in s, and the span of a probe.

    A warp that is known `by_cdf` alone has no digits for a point where 1 - t is near rounding.
    """
    tails = (1e-11, 1e-5) if by_cdf else (1e-100, 1e-30)
    reach = math.asinh(-math.log(tails[dtype != np.float64]) / 2)
    v, step = np.linspace(-reach, reach, max(1024, 32 * math.isqrt(width)), retstep=True)
    s, gauge = 2 * np.sinh(v), 2 * np.cosh(v) * step
    gauge[[0, -1]] /= 2
    t, u = expit(s), expit(-s)
    if by_cdf:  # move each node to where its t can be written
        u = np.where(t > 0.5, 1 - t.astype(dtype).astype(float), u)
    return *(a.astype(dtype) for a in (t, u, t * u * gauge, gauge)), float(s[PROBE] - s[0])
