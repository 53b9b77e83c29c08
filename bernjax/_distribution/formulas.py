"""The mathematics that every distribution of one variable shares, as pure functions of arrays.

A subclass of `Formulas` gives the log-density, the two tails, the quantiles and a quadrature rule.
The mass of an interval, the moments and the mode follow from those here. A rule is a set of points
in the data's units with a mass for each, so that E g(X) = sum_j masses_j g(points_j).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from scipy.special import expit, roots_sh_legendre

from bernjax._core.arrays import AnyArray, Scalar, constant, namespace, special

from . import normal
from .tails import Tails, log_of, log_sigmoid, mass_between

PROBE = 48  # how many nodes from an end the integrand's decay is measured
AnyRule = TypeVar("AnyRule", "Rule", "OpenRule")
_legendre = cache(roots_sh_legendre)

# The three-point Gauss rule on [0, 1], for the mass of a short interval.
_GAUSS_NODES = 0.5 + 0.15**0.5 * np.array([-1.0, 0.0, 1.0])
_GAUSS_SIZES = np.array([5.0, 8.0, 5.0]) / 18
_PEAKS = 4  # how many of a grid's highest peaks are refined in search of the mode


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


Position = Any  # what `locate` returns


class Formulas(ABC):
    """A batch of distributions, as a pytree whose leaves have one dtype and one array library.

    A subclass gives the log-density, the logit of the cdf and the inverse of that. The logit,
    log(cdf / survival), is one number that keeps the digits of both tails.
    """

    @property
    @abstractmethod
    def batch_shape(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def support(self) -> tuple[Scalar, Scalar]: ...

    @abstractmethod
    def log_prob(self, at: Position) -> AnyArray: ...

    @abstractmethod
    def logit(self, at: Position) -> AnyArray:
        """log(cdf / survival), which is infinite at and beyond the ends."""

    @abstractmethod
    def quantile(self, logit: AnyArray) -> AnyArray:
        """Where the cdf has this finite logit."""

    def locate(self, x: AnyArray) -> Position:
        """`x` in the form that `log_prob` and `logit` take."""
        return x

    def prob(self, at: Position) -> AnyArray:
        value = self.log_prob(at)
        return namespace(value).exp(value)

    def cdf(self, at: Position) -> AnyArray:
        logit = self.logit(at)
        return special(logit).expit(logit)

    def survival(self, at: Position) -> AnyArray:
        logit = self.logit(at)
        return special(logit).expit(-logit)

    def log_cdf(self, at: Position) -> AnyArray:
        return log_sigmoid(self.logit(at))

    def log_survival(self, at: Position) -> AnyArray:
        return log_sigmoid(-self.logit(at))

    def hazard(self, at: Position) -> AnyArray:
        log_density, log_survival = self.log_prob(at), self.log_survival(at)
        xp = namespace(log_density)
        is_zero, is_last = log_density == -np.inf, log_survival == -np.inf
        ratio = xp.exp(xp.where(is_zero | is_last, 0, log_density - log_survival))
        return xp.where(is_zero, 0, xp.where(is_last, np.inf, ratio))

    def log_mass(
        self, lower: Position, upper: Position, nodes: Position, length: AnyArray
    ) -> AnyArray:
        """log P(lower < X <= upper). `nodes` and `length` are those of `gauss_nodes`."""
        densities = self.log_prob(nodes)
        xp = namespace(densities)
        sizes = np.log(_GAUSS_SIZES).astype(densities.dtype).reshape(3, *[1] * (densities.ndim - 1))
        floored = xp.maximum(densities + sizes, np.finfo(densities.dtype).min)
        average = xp.logaddexp(xp.logaddexp(floored[0], floored[1]), floored[2])
        first, last = (Tails.from_logit(self.logit(at), average) for at in (lower, upper))
        value = log_of(*mass_between(first, last, length), nothing=-np.inf)
        return xp.where(length < 0, np.nan, value)

    def to_normal(self, at: Position) -> AnyArray:
        logit = self.logit(at)
        xp = namespace(logit)
        at_end = xp.isinf(logit)
        return xp.where(at_end, constant(logit), normal.from_logit(xp.where(at_end, 0, logit)))

    def from_normal(self, z: AnyArray) -> AnyArray:
        xp = namespace(self, z)
        inner = xp.isfinite(z)
        x = self.quantile(normal.to_logit(xp.where(inner, z, 0)))
        return xp.where(inner, x, self._end(z == -np.inf, z == np.inf))

    def icdf(self, q: AnyArray) -> AnyArray:
        xp, inner = namespace(self, q), (q > 0) & (q < 1)
        safe = xp.where(inner, q, 0.5)
        x = self.quantile(xp.log(safe) - xp.log1p(-safe))
        return xp.where(inner, x, self._end(q == 0, q == 1))

    def rule(self, short: bool = False) -> Rule | OpenRule:
        """The rule for expectations. A `short` one may leave more of the tails to its remainder."""
        dtype = jax.tree.leaves(self)[0].dtype
        *nodes, span = open_nodes(1, dtype, short)
        xp = namespace(self)
        t, u, sizes, gauge = (a.reshape(-1, *[1] * len(self.batch_shape)) for a in nodes)
        points = self.quantile(xp.asarray(np.log(t) - np.log(u)))
        return OpenRule(points, xp.broadcast_to(sizes, points.shape), gauge, span)

    def mean(self) -> AnyArray:
        rule = self.rule()
        return rule.average(rule.points)

    def variance(self) -> AnyArray:
        rule = self.rule()
        xp, centre = namespace(rule), rule.average(rule.points)
        exists = xp.isfinite(centre)
        squares = (rule.points - xp.where(exists, centre, 0)) ** 2
        return xp.where(exists, rule.average(squares), abs(centre))

    def stddev(self) -> AnyArray:
        return self.variance() ** 0.5

    def moment(self, order: int, origin: Scalar = 0.0) -> AnyArray:
        """E (X - origin)^order."""
        rule = self.rule()
        return rule.average((rule.points - origin) ** order)

    def entropy(self) -> AnyArray:
        rule = self.rule()
        xp, logs = namespace(rule), self.log_prob(self.locate(rule.points))
        return -(rule.masses * xp.where(xp.isfinite(logs), logs, 0)).sum(axis=0)

    def crps(self, y: AnyArray) -> AnyArray:
        """2 E (X - y)(1[X > y] - F(X)), summed over the nodes of the rule.

        That sum is E|X - y| - E|X - X'| / 2 for the nodes. Each of those has a kink, whose
        Euler-Maclaurin term is added: without them a narrow peak is off by 1%.
        """
        xp = namespace(self, y)
        rule = self.rule(short=True).with_axes(max(np.ndim(y), len(self.batch_shape)))
        is_infinite = xp.isinf(y)
        excess, masses = rule.points - xp.where(is_infinite, 0, y), rule.masses
        below = masses.cumsum(axis=0) - masses / 2
        above = masses[::-1].cumsum(axis=0)[::-1] - masses / 2
        total = 2 * rule.average(excess * xp.where(excess > 0, above, -below))

        gaps = rule.points[1:] - rule.points[:-1]
        holds_y = (excess[:-1] <= 0) & (excess[1:] > 0)
        share = -xp.where(holds_y, excess[:-1], 0) / xp.where(holds_y, gaps, 1)
        mass_at_y = xp.where(holds_y, masses[:-1] + share * (masses[1:] - masses[:-1]), 0)
        kinks = mass_at_y * (share * share - share + 1 / 6) - masses[:-1] * masses[1:] / 12
        return xp.where(is_infinite, np.inf, total + (gaps * kinks).sum(axis=0))

    def mode(self) -> AnyArray:
        """The best of a grid's highest peaks, each refined on finer grids and by a last step."""
        xp, fixed = namespace(self), constant(self)
        low, high = self.support

        def height(formulas: Formulas, x: AnyArray) -> AnyArray:
            return formulas.log_prob(formulas.locate(x))

        grid = fixed.rule().points
        first, last = (
            xp.where(xp.isinf(end), near, end)[None]
            for end, near in zip(fixed.support, (grid[0], grid[-1]), strict=True)
        )
        grid = xp.concatenate([first, grid, last])
        heights = height(fixed, grid)
        beyond = xp.full_like(heights[:1], -np.inf)
        before = xp.concatenate([beyond, heights[:-1]])
        after = xp.concatenate([heights[1:], beyond])
        peaks = xp.where((heights > before) & (heights >= after), heights, -np.inf)
        best = xp.argsort(-peaks, axis=0)[None, :_PEAKS]

        grid = grid[:, None]
        steps = np.linspace(0, 1, 129, dtype=grid.dtype).reshape(-1, *[1] * (grid.ndim - 1))
        for _ in range(2):  # each grid is 64 times finer
            left, _, right = _around(grid, best)
            grid = left * (1 - steps) + right * steps
            heights = height(fixed, grid)
            best = heights.argmax(axis=0)[None]
        tops = _vertex(_around(grid, best), _around(heights, best))[0]
        top = xp.take_along_axis(tops, heights.max(axis=0).argmax(axis=0)[None], 0)[0]
        if xp is not np:
            top = _newton_step(partial(height, self), partial(height, fixed), top)
        return xp.where(top <= low, low, xp.where(top >= high, high, top))

    def _end(self, first: AnyArray, last: AnyArray) -> AnyArray:
        """The lower end where `first`, the upper where `last`, and NaN elsewhere."""
        xp, (low, high) = namespace(self, first), self.support
        return xp.where(first, low, xp.where(last, high, np.nan))


def gauss_nodes(lower: AnyArray, upper: AnyArray, rank: int) -> tuple[AnyArray, AnyArray]:
    """Three points within each interval, on an axis before `rank` others, and its length."""
    xp = namespace(lower, upper)
    length = xp.where(lower == upper, 0, upper - lower)
    finite = xp.isfinite(length) & xp.isfinite(lower)
    nodes = _GAUSS_NODES.astype(length.dtype).reshape(3, *[1] * max(rank, length.ndim))
    return xp.where(finite, lower, 0) + nodes * xp.where(finite, length, 0), length


def _around(values: AnyArray, index: AnyArray) -> list[AnyArray]:
    """The entries of the first axis before, at and after `index`, without leaving it."""
    take = namespace(values).take_along_axis
    return [take(values, (index + side).clip(0, len(values) - 1), 0) for side in (-1, 0, 1)]


def _vertex(points: list[AnyArray], heights: list[AnyArray]) -> AnyArray:
    """The top of the parabola through three even points, or the middle one if there is none."""
    (left, middle, right), (before, top, after) = points, heights
    xp, bend = namespace(middle), 2 * top - before - after
    has_top = (left < middle) & (middle < right) & (bend > 0) & (bend < np.inf)
    return middle + xp.where(has_top, (right - left) / 4 * (after - before) / bend, 0)


def _newton_step(height: Callable, fixed: Callable, top: AnyArray) -> AnyArray:
    """Towards a zero of the slope, which gives an interior mode its derivative. An end stays."""
    xp = namespace(top)

    def slope(function: Callable, x: AnyArray) -> AnyArray:
        return jax.jvp(function, (x,), (xp.ones_like(x),))[1]

    curvature = slope(partial(slope, fixed), top)
    step = slope(height, top) / xp.where(curvature < 0, -curvature, np.inf)
    return top + xp.where(step * step * abs(curvature) < 1e-3, step, 0)
