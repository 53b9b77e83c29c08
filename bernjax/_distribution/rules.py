"""Quadrature rules for expectations: points in the data's units, and the mass of each."""

import math
from functools import cache
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np
from scipy.special import expit, roots_sh_legendre

from bernjax._runtime.arrays import AnyArray, constant, namespace

PROBE = 48  # how many nodes from an end the integrand's decay is measured
AnyRule = TypeVar("AnyRule", "Rule", "OpenRule")
_legendre = cache(roots_sh_legendre)


class Rule(NamedTuple):
    """The nodes rise along the first axis. The other axes are those of the batch."""

    points: AnyArray
    masses: AnyArray

    def average(self, values: AnyArray) -> AnyArray:
        more = (..., *[None] * (values.ndim - self.masses.ndim))
        return (self.masses[more] * values).sum(axis=0)

    def with_axes(self, rank: int) -> Self:
        """With `rank` axes after that of the nodes, to broadcast against an argument."""
        return _with_axes(self, rank)


class OpenRule(NamedTuple):
    """A rule that stops short of the ends, with a remainder at each.

    Under a power-law tail the integrand is exponential in s = logit(t). Its rate gives the
    remainder, or shows that the expectation does not exist.
    """

    points: AnyArray
    masses: AnyArray
    gauge: AnyArray  # the length in s that each node stands for; one for the batch, or like masses
    span: float  # from an end to its probe, in s

    @classmethod
    def of(cls, points: AnyArray, masses: AnyArray, gauge: AnyArray) -> Self:
        """For spans that differ between ends and distributions: s is rescaled to make each 1."""
        halves = gauge[: len(gauge) // 2], gauge[len(gauge) // 2 :][::-1]
        first, last = (half / (half[:PROBE].sum(axis=0) + half[PROBE] / 2) for half in halves)
        return cls(points, masses, namespace(gauge).concatenate([first, last[::-1]]), 1.0)

    def average(self, values: AnyArray) -> AnyArray:
        xp, more = namespace(self, values), (..., *[None] * (values.ndim - self.masses.ndim))
        masses = self.masses[more]
        terms = masses * xp.where((masses == 0) & ~xp.isfinite(values), 0, values)
        heights = terms / self.gauge[(..., *[None] * (terms.ndim - self.gauge.ndim))]
        total, sizes = terms.sum(axis=0), abs(constant(heights))
        for end, inner in ((0, PROBE), (-1, -1 - PROBE)):
            rate = xp.log(sizes[inner] / sizes[end]) / self.span
            decays = rate > 0.01
            diverges = ~decays & (sizes[end] > 1e-3 * sizes.max(axis=0))
            total = total + heights[end] / xp.where(decays, rate, 1)
            total = total + xp.where(diverges, constant(heights[end]) * np.inf, 0)
        return total

    def with_axes(self, rank: int) -> Self:
        return _with_axes(self, rank)


def _with_axes(rule: AnyRule, rank: int) -> AnyRule:
    index = (slice(None), *[None] * (rank + 1 - rule.points.ndim))
    return jax.tree.map(lambda array: array[index] if np.ndim(array) else array, rule)


@cache
def closed_nodes(width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes (t, 1 - t) and sizes in the angle a, with t = sin(a)^2.

    In that angle all components are equally wide, about 1 / sqrt(degree), and a logarithm at an
    end is tamed. Widths up to 1,024 share one rule, so elevation does not change a result.
    """
    angles, sizes = _legendre(max(512, 16 * math.isqrt(width)))
    t = np.sin(angles * np.pi / 2) ** 2
    return t, t[::-1], sizes * np.pi / 2 * np.sin(angles * np.pi)


def largest_logit(dtype: np.dtype, short: bool) -> float:
    """Where an open rule stops.

    A `short` one stops before 1 - t is lost to rounding, as a warp known by its cdf alone needs.
    """
    tails = (1e-11, 1e-5) if short else (1e-100, 1e-30)
    return -math.log(tails[dtype != np.float64])


@cache
def open_nodes(width: int, dtype: np.dtype, short: bool) -> tuple:
    """t, u, the nodes' sizes in t and in s, and the span of a probe.

    It is the trapezoid rule in v, with s = logit(t) = 2 sinh(v).
    """
    reach = math.asinh(largest_logit(dtype, short) / 2)
    v, step = np.linspace(-reach, reach, max(1024, 32 * math.isqrt(width)), retstep=True)
    s, gauge = 2 * np.sinh(v), 2 * np.cosh(v) * step
    gauge[[0, -1]] /= 2
    t, u = expit(s), expit(-s)
    if short:  # move each node to where its t can be written
        u = np.where(t > 0.5, 1 - t.astype(dtype).astype(float), u)
    return *(a.astype(dtype) for a in (t, u, t * u * gauge, gauge)), float(s[PROBE] - s[0])
