"""The formulas of a `Discrete`: P(X = k) = P(k - 1/2 < Z <= k + 1/2), for a continuous Z.

An expectation is a sum over the whole numbers, of which there may be billions. So the nodes of Z's
own rule, rounded, cut them into panels, and each panel is summed as if its terms lay on a parabola:
Simpson's rule, for a sum. That is exact where the nodes are at most 2 apart, as they are in the
bulk of a distribution whose standard deviation is under about 50.
"""

from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, bucket, constant, namespace, record, special

from .formulas import PROBE, Formulas, OpenRule, Rule, gauss_nodes
from .steps import StepFormulas, lowered, with_nodes
from .tails import NOTHING, Tails, is_short, log_of, mass_between, rounding_of


def nearest_whole(x: Scalar) -> AnyArray:
    """A half goes down. Adding 0 turns -0 into 0."""
    return namespace(x).ceil(x - 0.5) + 0.0


class Panels(NamedTuple):
    """Three whole numbers in each, on the first two axes, and how many terms each stands for."""

    points: AnyArray
    lengths: AnyArray

    @classmethod
    def between(cls, nodes: AnyArray, support: tuple[Scalar, Scalar]) -> "Panels":
        """From rising nodes. Two panels share the number at which they meet."""
        xp, largest = namespace(nodes), np.finfo(nodes.dtype).max / 4
        ends = nearest_whole(constant(nodes).clip(-largest, largest))
        ends = xp.concatenate([ends[:1] - 1, ends, ends[-1:] + 1]).clip(*constant(support))
        if xp is np:  # most are the same number again
            is_new = np.diff(ends, axis=0, prepend=-np.inf) != 0
            count = bucket(is_new.sum(axis=0).max(initial=0), 16, steps=2)  # `expect` compiles each
            ends = np.sort(np.where(is_new, ends, ends[-1]), axis=0)[:count]
        size = ends[1:] - ends[:-1]
        left = xp.floor(size / 2)
        right = (size - left).clip(min=1)
        middle = size / 6 * ((size - 1) / left.clip(min=1)) * ((size + 1) / right)
        last = size / 2 - middle * (left / size.clip(min=1))
        points = xp.stack([ends[:-1], ends[:-1] + left, ends[1:]])
        return cls(points, xp.stack([size - middle - last, middle, last]))

    def nodes(self) -> tuple[AnyArray, AnyArray]:
        """The points and the lengths, with a shared number once. The outermost count in full."""
        xp, (first, middle, last) = namespace(self), self.lengths
        half = xp.full_like(first[:1], 0.5)
        ends = xp.concatenate([first, half]) + xp.concatenate([half, last])
        points = xp.concatenate([self.points[0], self.points[2, -1:], self.points[1]])
        return points, xp.concatenate([ends, middle])

    def missed_by_kink(self, y: AnyArray) -> AnyArray:
        """What the panel that holds `y` leaves out of the sum of max(k - y, 0)."""
        xp, (first, _, last) = namespace(self, y), self.points
        holds = (first < y) & (y < last)
        excess, fraction = xp.where(holds, self.points - y, 0), y - xp.floor(y)
        exact = (excess[2] ** 2 + holds * fraction * (1 - fraction)) / 2
        return (exact - (self.lengths * xp.where(excess > 0, excess, 0)).sum(axis=0)).sum(axis=0)


@record
class DiscreteFormulas(StepFormulas):
    inner: Formulas
    is_discrete = True

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.inner.batch_shape

    @property
    def support(self) -> tuple[Scalar, Scalar]:
        low, high = self.inner.support
        return 0.0 - nearest_whole(-low), nearest_whole(high)

    def log_prob(self, at: AnyArray) -> AnyArray:
        xp, inner, k = namespace(self, at), self.inner, namespace(at).floor(at)
        k = xp.where(xp.isinf(k), 0, k)
        sides = np.array([-0.5, 0.5, 0], k.dtype).reshape(
            3, *[1] * max(len(self.batch_shape), k.ndim)
        )
        points = inner.locate(k + sides)
        density = inner.log_prob(jax.tree.map(itemgetter(2), points)).clip(min=NOTHING)
        logits = inner.logit(jax.tree.map(itemgetter(slice(2)), points))
        first, last = (Tails.from_logit(own, density) for own in logits)
        # Where the tails are too close to subtract, the density at k serves if it agrees with them.
        # It stays a logarithm, since in a gap between two peaks it would underflow.
        scale, factor = mass_between(first, last, np.inf)
        error = abs(xp.exp((density - scale).clip(max=1)) - factor)
        agrees = is_short(factor) & (error < rounding_of(scale))
        value = xp.where(agrees | (factor <= 0), density, log_of(scale, factor))
        return xp.where((abs(at - k) > 0) | (value < NOTHING / 2), -np.inf, value)

    def log_step(self, x: AnyArray) -> AnyArray:
        return self.log_prob(x).clip(min=NOTHING)

    def logit(self, at: AnyArray) -> AnyArray:
        return self.inner.logit(self.inner.locate(namespace(at).floor(at) + 0.5))

    def log_mass(
        self, lower: AnyArray, upper: AnyArray, nodes: AnyArray, length: AnyArray
    ) -> AnyArray:
        xp, inner = namespace(self, lower, upper), self.inner
        first, last = xp.floor(lower) + 0.5, xp.floor(upper) + 0.5
        nodes, own = gauss_nodes(first, last, len(self.batch_shape))
        value = inner.log_mass(inner.locate(first), inner.locate(last), inner.locate(nodes), own)
        return xp.where(length < 0, np.nan, value)

    def quantile(self, logit: AnyArray) -> AnyArray:
        fixed, logit = constant((self, logit))
        xp, k = namespace(self, logit), nearest_whole(fixed.inner.quantile(logit))
        below, own = fixed.logit(xp.stack([k - 1, k]))  # the root may be just across a half
        return xp.where(below >= logit, k - 1, xp.where(own < logit, k + 1, k))

    def icdf(self, q: AnyArray, eps: float = 0.0) -> AnyArray:
        return Formulas.icdf(self, lowered(q, eps))

    def rule(self, short: bool = False) -> Rule | OpenRule:
        return self.rule_with_panels()[0]

    def rule_with_panels(self) -> tuple[Rule | OpenRule, Panels]:
        """An open rule keeps its outermost nodes, which show whether an expectation exists."""
        xp, own = namespace(self), self.inner.rule()
        kept = (PROBE + 1) * isinstance(own, OpenRule)
        last = len(own.points) - 1 - kept
        panels = Panels.between(own.points[np.r_[kept:last:2, last]], self.support)
        points, lengths = panels.nodes()
        rounded = constant(nearest_whole(own.points).clip(*self.support))
        # Beside one number that is all but certain, the last nodes' terms could seem to diverge.
        top = xp.take_along_axis(rounded, own.masses.argmax(axis=0)[None], 0)
        is_certain = xp.where(rounded == top, 0, own.masses).sum(axis=0) < 1e-16
        outer = own._replace(points=rounded, masses=xp.where(is_certain, 0, own.masses))
        rule = with_nodes(outer, kept, last + 1, points, lengths * xp.exp(self.log_step(points)))
        return rule._replace(masses=rule.masses / rule.masses.sum(axis=0)), panels

    def crps(self, y: AnyArray) -> AnyArray:
        """2 E (X - y)(1[X > y] - F(X)), where F is the cdf halfway up each step."""
        xp, rank = namespace(self, y), max(np.ndim(y), len(self.batch_shape))
        rule, panels = self.rule_with_panels()
        more = [None] * (rank - len(self.batch_shape))
        logit = self.middle_logit(rule.points)[:, *more]
        is_infinite, rule = xp.isinf(y), rule.with_axes(rank)
        y = xp.where(is_infinite, 0, y)
        side = xp.where(rule.points > y, 1, -1).astype(logit.dtype)
        total = rule.average(side * (rule.points - y) * special(logit, side).expit(-side * logit))
        missed = Panels(*(own[:, :, *more] for own in panels)).missed_by_kink(y)
        return xp.where(is_infinite, np.inf, 2 * (total + missed * self.prob(nearest_whole(y))))

    def mode(self) -> AnyArray:
        """The best end of a panel, and then the best of finer and finer grids around it."""
        xp, fixed = namespace(self), constant(self)
        grid = Panels.between(fixed.inner.rule().points, self.support).points
        steps = np.linspace(0, 1, 65, dtype=grid.dtype).reshape(-1, *[1] * len(self.batch_shape))
        grid, top = xp.concatenate([grid[0], grid[2, -1:]]), grid[0, :1]
        for _ in range(4):
            top = xp.take_along_axis(grid, fixed.log_prob(grid).argmax(axis=0)[None], 0)
            left = xp.where(grid < top, grid, grid[0]).max(axis=0)
            right = xp.where(grid > top, grid, grid[-1]).min(axis=0)
            grid = xp.sort(xp.concatenate([top, nearest_whole(left + (right - left) * steps)]), 0)
        return top[0]
