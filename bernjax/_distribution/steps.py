"""The formulas that distributions share if their cdf has steps: `Discrete` and `Inflated`."""

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from bernjax._core.arrays import AnyArray, constant, namespace

from . import normal
from .formulas import Formulas, OpenRule, Rule
from .tails import NOTHING, Tails


class StepFormulas(Formulas):
    """A point is a plain number, which the distribution inside locates for itself."""

    inner: Formulas
    is_discrete: ClassVar[bool]  # whether every value that can occur has a step

    @abstractmethod
    def log_step(self, x: AnyArray) -> AnyArray:
        """log P(X = x), with `NOTHING` for the logarithm of 0."""

    def hazard(self, at: AnyArray) -> AnyArray:
        """`prob` over P(X >= x), so at a step it is a probability too."""
        log_prob, xp = self.log_prob(at), namespace(self, at)
        reached = xp.logaddexp(tails_of(self, at).upper, self.log_step(at))
        is_zero, is_last = log_prob == -np.inf, reached < NOTHING / 2
        ratio = xp.exp(xp.where(is_zero | is_last, 0, log_prob - reached))
        return xp.where(is_zero, 0, xp.where(is_last, np.inf, ratio))

    def middle_logit(self, x: AnyArray) -> AnyArray:
        """That of the cdf halfway up any step."""
        xp, tails, half = namespace(self, x), tails_of(self, x), self.log_step(x) - math.log(2)
        share = xp.exp(xp.minimum(half - tails.lower, -math.log(2)))
        return logit_of(tails.lower + xp.log1p(-share), xp.logaddexp(tails.upper, half))

    def to_normal(self, at: AnyArray) -> AnyArray:
        logit = self.middle_logit(at)
        xp = namespace(logit)
        at_end = xp.isinf(logit)
        return xp.where(at_end, constant(logit), normal.from_logit(xp.where(at_end, 0, logit)))


def lowered(q: AnyArray, eps: float) -> AnyArray:
    """`q`, less what rounding may have added to a cdf, so that `icdf(cdf(x))` stays on its step.

    `eps` is that of the caller's precision, which may be coarser than the working one.
    """
    xp, inner = namespace(q), (q > 0) & (q < 1)
    size = 1 - constant(xp.log(xp.where(inner, q, 1)))
    return xp.where(inner, q * (1 - eps - 4 * float(np.finfo(q.dtype).eps) * size), q)


def tails_of(formulas: Formulas, x: AnyArray) -> Tails:
    """Without the density."""
    logit = formulas.logit(formulas.locate(x))
    return Tails.from_logit(logit, logit)


def logit_of(lower: AnyArray, upper: AnyArray) -> AnyArray:
    """From the logarithms of the two tails, either of which may be `NOTHING`."""
    xp = namespace(lower, upper)
    logit = xp.where(upper < NOTHING / 2, np.inf, lower - upper)
    return xp.where(lower < NOTHING / 2, -np.inf, logit)


def with_nodes(
    rule: Rule | OpenRule, start: int, stop: int, points: AnyArray, masses: AnyArray
) -> Rule | OpenRule:
    """With these nodes in place of its own from `start` to `stop`."""
    xp, shape = namespace(rule, points, masses), masses.shape[1:]
    rule, size = rule.with_axes(len(shape)), len(rule.points)

    def joined(own: AnyArray, middle: AnyArray | float) -> AnyArray:
        own = own[(..., *[None] * (masses.ndim - own.ndim))]
        own = xp.broadcast_to(own, (size, *shape))
        parts = own[:start], xp.broadcast_to(middle, masses.shape), own[stop:]
        return xp.concatenate(parts, dtype=masses.dtype)

    nodes = joined(rule.points, points), joined(rule.masses, masses)
    if isinstance(rule, OpenRule):
        return OpenRule(*nodes, joined(rule.gauge, 1.0), rule.span)
    return Rule(*nodes)
