"""The formulas of an `Inflated`: P = rest * (another distribution) + sum_j masses_j at values_j.

The values and the masses have shape (..., k). The values are in any order, and may repeat. One that
is infinite has no mass, and only fills a row of a batch.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, constant, namespace, record

from .dispatch import in_chunks
from .formulas import Formulas, OpenRule, Rule
from .polynomial import components_first
from .steps import StepFormulas, logit_of, lowered, tails_of, with_nodes
from .tails import NOTHING, Tails, log_of


def _log(x: AnyArray) -> AnyArray:
    """With `NOTHING` for that of 0."""
    return log_of(0 * x, x)


def _log_plus(log: AnyArray, mass: AnyArray) -> AnyArray:
    """log(exp(log) + mass), whose slope in the mass is right at a mass of 0 too."""
    xp = namespace(log, mass)
    slope = xp.exp(-constant(log).clip(min=-60))
    return xp.logaddexp(log, _log(mass)) + xp.where(
        (mass == 0) & (log > NOTHING / 2), mass * slope, 0
    )


@record
class InflatedFormulas(StepFormulas):
    inner: Formulas  # which is not itself inflated
    values: AnyArray
    masses: AnyArray
    rounding: Scalar  # masses that come this close to 1 leave no rest

    @property
    def batch_shape(self) -> tuple[int, ...]:
        own = self.values.shape[:-1], self.masses.shape[:-1]
        return np.broadcast_shapes(self.inner.batch_shape, *own)

    @property
    def is_discrete(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return isinstance(self.inner, StepFormulas)

    @property
    def rest(self) -> AnyArray:
        rest = 1 - self.masses.sum(axis=-1)
        return rest - constant(namespace(rest).where(rest <= self.rounding, rest, 0))

    @property
    def support(self) -> tuple[Scalar, Scalar]:
        xp, (low, high) = namespace(self), self.inner.support

        def end(own: Scalar, side: int) -> AnyArray:
            listed = xp.where(self.masses > 0, side * self.values, -np.inf).max(axis=-1)
            return side * xp.maximum(xp.where(self.rest <= 0, -np.inf, side * own), listed)

        return end(low, -1), end(high, 1)

    def listed_mass(self, holds: Callable[..., AnyArray], *points: AnyArray) -> AnyArray:
        """At each point, the sum of the masses at whose value `holds(value, *point)` is true."""
        return self._summed(self.values, holds, *points)

    def log_prob(self, at: AnyArray) -> AnyArray:
        xp, inner = namespace(self, at), self.inner
        mass = self.listed_mass(xp.equal, at)
        own = _log(self.rest) + inner.log_prob(inner.locate(at)).clip(min=NOTHING)
        if self.is_discrete:
            value = _log_plus(own, mass)
        else:
            counted = replace(self, masses=xp.ones_like(self.masses)).listed_mass(xp.equal, at)
            value = xp.where(counted > 0, _log(mass), own)
        return xp.where(value < NOTHING / 2, -np.inf, value)

    def log_step(self, x: AnyArray) -> AnyArray:
        if self.is_discrete:
            return self.log_prob(x).clip(min=NOTHING)
        return _log(self.listed_mass(namespace(self, x).equal, x))

    def logit(self, at: AnyArray) -> AnyArray:
        xp, own, rest = namespace(self, at), tails_of(self.inner, at), _log(self.rest)
        below, above = (self.listed_mass(holds, at) for holds in (xp.less_equal, xp.greater))
        return logit_of(_log_plus(rest + own.lower, below), _log_plus(rest + own.upper, above))

    def log_mass(
        self, lower: AnyArray, upper: AnyArray, nodes: AnyArray, length: AnyArray
    ) -> AnyArray:
        xp, inner = namespace(self, lower, upper), self.inner
        own = inner.log_mass(inner.locate(lower), inner.locate(upper), inner.locate(nodes), length)
        mass = self.listed_mass(lambda value, a, b: (a < value) & (value <= b), lower, upper)
        value = _log_plus(_log(self.rest) + own.clip(min=NOTHING), mass)
        return xp.where(value < NOTHING / 2, -np.inf, value)

    def quantile(self, logit: AnyArray) -> AnyArray:
        return self._quantile(logit, logit)

    def icdf(self, q: AnyArray, eps: float = 0.0) -> AnyArray:
        xp, inner = namespace(self, q), (q > 0) & (q < 1)
        safe = xp.where(inner, q, 0.5)
        own, for_steps = (xp.log(p) - xp.log1p(-p) for p in (safe, lowered(safe, eps)))
        x = self._quantile(for_steps if self.is_discrete else own, for_steps)
        return xp.where(inner, x, self._end(q == 0, q == 1))

    def rule(self, short: bool = False) -> Rule | OpenRule:
        values, masses = self._listed()
        own = self.inner.rule(short).with_axes(len(self.batch_shape))
        half = len(own.points) // 2
        return with_nodes(own._replace(masses=own.masses * self.rest), half, half, values, masses)

    def mean(self) -> AnyArray:
        return self.moment(1)

    def variance(self) -> AnyArray:
        (values, masses), xp = self._listed(), namespace(self)
        centre, own = self.mean(), self.inner.mean()
        exists = xp.isfinite(centre)
        middle, own = xp.where(exists, centre, 0), xp.where(xp.isfinite(own), own, 0)
        within = self._of_rest(self.inner.variance() + (own - middle) ** 2)
        return xp.where(exists, within + (masses * (values - middle) ** 2).sum(axis=0), abs(centre))

    def moment(self, order: int, origin: Scalar = 0.0) -> AnyArray:
        values, masses = self._listed()
        own = self.inner.mean() - origin if order == 1 else self.inner.moment(order, origin)
        return self._of_rest(own) + (masses * (values - origin) ** order).sum(axis=0)

    def entropy(self) -> AnyArray:
        """That of the rest alone, with its term at each listed value replaced by the whole's."""
        xp, (values, masses) = namespace(self), self._listed()
        listed, log_step = self.listed_mass(xp.equal, values), self.log_step(values)
        own = 0.0
        if isinstance(self.inner, StepFormulas):
            log_own = _log(self.rest) + self.inner.log_step(values)
            own = xp.exp(log_own) * log_own
        terms = (own - xp.exp(log_step) * log_step) * masses / xp.where(listed > 0, listed, 1)
        return self._of_rest(self.inner.entropy() - _log(self.rest)) + terms.sum(axis=0)

    def crps(self, y: AnyArray) -> AnyArray:
        """E|X - y| - E|X - X'| / 2, in which the rest's own terms make up its own scores."""
        xp, (values, masses) = namespace(self, y), self._listed()
        own = self.inner.crps(values)
        own = xp.where(xp.isinf(own), 0, own)  # if so, its score at y is infinite too
        between = (masses[:, None] * abs(values[:, None] - values)).sum(axis=0)
        shared = (masses * (self._of_rest(own) + between / 2)).sum(axis=0)
        finite = xp.where(xp.isinf(y), 0, y)
        listed = self._summed(xp.moveaxis(values, 0, -1), lambda value, y: abs(value - y), finite)
        return xp.where(xp.isinf(y), np.inf, self._of_rest(self.inner.crps(y)) + listed - shared)

    def mode(self) -> AnyArray:
        """The value with the highest step, or without any step the rest's own mode."""
        xp, values = namespace(self), self._listed()[0]
        own = xp.broadcast_to(self.inner.mode(), values.shape[1:])
        candidates = xp.concatenate([own[None], values])
        best = constant(self.log_step(candidates)).argmax(axis=0)
        return xp.take_along_axis(candidates, best[None], 0)[0]

    def _of_rest(self, value: AnyArray) -> AnyArray:
        """The rest's share of it, which is 0 if there is no rest, even of an infinite value."""
        xp, rest = namespace(self, value), self.rest
        return rest * xp.where((rest == 0) & ~(abs(value) < -NOTHING / 2), 0, value)

    def _listed(self) -> tuple[AnyArray, AnyArray]:
        """Finite values and their masses, on a first axis before those of the whole batch."""
        xp, shape = namespace(self), (*self.batch_shape, self.values.shape[-1])
        finite = xp.where(xp.isinf(self.values), 0, self.values)
        values, masses = (
            xp.moveaxis(xp.broadcast_to(a, shape), -1, 0) for a in (finite, self.masses)
        )
        return values, masses

    def _summed(
        self, table: AnyArray, term: Callable[..., AnyArray], *points: AnyArray
    ) -> AnyArray:
        """sum_j masses_j term(table_j, *point), for a table that is laid out like the masses."""
        rank = max(len(self.batch_shape), *map(np.ndim, points))

        def total(columns: tuple[AnyArray, AnyArray], *points: AnyArray) -> AnyArray:
            own = rank if self.batch_shape else max(map(np.ndim, points))
            table, masses = (components_first(a, own) for a in columns)
            return (masses * term(table, *points)).sum(axis=0)

        if self.batch_shape:
            return total((table, self.masses), *points)
        return in_chunks(total, table.shape[-1], (table, self.masses), *points)

    def _quantile(self, logit: AnyArray, for_steps: AnyArray) -> AnyArray:
        """The first listed value that reaches `for_steps`, or the rest's quantile if that is less.

        The rest must make up what the values before that one leave of each tail.
        """
        xp, fixed = namespace(self, logit), constant(self)
        tops = xp.moveaxis(fixed.logit(fixed._listed()[0]), 0, -1)
        whole = Tails.from_logit(logit, logit)
        below, above = (
            self._summed(tops, holds, for_steps) for holds in (xp.less, xp.greater_equal)
        )
        lower, upper = (
            log_of(tail, -xp.expm1(xp.minimum(_log(mass) - tail, 0)))
            for tail, mass in ((whole.lower, below), (whole.upper, above))
        )
        is_met = (upper > NOTHING / 2) & (self.rest > 0)
        own = self.inner.quantile(xp.where(is_met & (lower > NOTHING / 2), lower - upper, 0))

        # The listed value is found by its rank among the tops, which rise with the values.
        values, tops, _ = xp.broadcast_arrays(self.values, tops, self.masses)
        values = xp.sort(xp.where(self.masses > 0, values, np.inf), axis=-1)
        passed = replace(fixed, masses=1.0 * (self.masses > 0))._summed(tops, xp.less, for_steps)
        values = xp.concatenate([values, xp.full_like(values[..., :1], np.inf)], axis=-1)
        values = components_first(values, passed.ndim)
        listed = xp.take_along_axis(values, xp.asarray(passed).astype(int)[None], 0)[0]
        x = xp.where(is_met & ~(own >= listed), own, listed)
        return xp.where(xp.isnan(self.rest + logit), np.nan, x)
