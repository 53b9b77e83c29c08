"""A joint distribution with some of its variables given.

With one variable left, its density is the joint one along a line, over its integral. That is
tabulated in `Panels`, so that the cdf and the quantiles are cheap. With the logit of the margin's
cdf written as s = 2 stretch sinh(w), the range of w is cut into equal panels with four Gauss nodes
each. Within a panel the density is the cubic through them.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import field, replace
from functools import reduce
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import roots_sh_legendre

from bernjax._core.arrays import (
    AnyArray,
    Scalar,
    cast,
    constant,
    in_jax,
    is_traced,
    namespace,
    precision,
    record,
    special,
)
from bernjax._core.checks import draws_shape
from bernjax._core.compiling import lenient
from bernjax._core.status import warn

from . import vine
from .bernstein import Bernstein
from .dispatch import computed, uniform_draws
from .formulas import PROBE, Formulas, OpenRule
from .parametric import Level, log_share
from .univariate import Index, Univariate
from .vine import Vine

# The panels reach a probability of 4e-15. Each is half as wide as the sharpest copula's ridge.
_PANELS, _REACH = 1024, 3.5
_STEP, (_NODES, _SIZES) = 2 * _REACH / _PANELS, roots_sh_legendre(4)
_W = (_STEP * (np.arange(_PANELS)[:, None] + _NODES) - _REACH).ravel()
_LOGITS, _GAUGE = 2 * np.sinh(_W), 2 * np.cosh(_W) * _STEP * np.tile(_SIZES, _PANELS)
_LAST = float(2 * np.sinh(_REACH))
# From a panel's masses to the coefficients of the cubic that is their density.
_CUBIC = np.linalg.inv(np.vander(_NODES, increasing=True)) / _SIZES

_LARGEST_POOL = 2**18  # of proposals: it takes a second or so to draw


def stretch_for(logit: AnyArray) -> AnyArray:
    """The stretch with which the panels reach twice as far as this logit. At least 1."""
    return namespace(logit).maximum(constant(2 * abs(logit) / _LAST), 1)


def nodes(stretch: AnyArray, rank: int) -> Level:
    """All the nodes, on an axis before `rank` others."""
    return Level(stretch * _LOGITS.astype(stretch.dtype).reshape(-1, *[1] * rank))


class Panels(NamedTuple):
    stretch: AnyArray
    log_total: AnyArray  # the integral of the density that was tabulated
    shares: AnyArray  # (*batch, panels, 4): of each node in its panel's mass
    log_masses: AnyArray  # (*batch, panels)
    edges: AnyArray  # (*batch, panels + 1): the logit of the cdf at each edge

    @classmethod
    def of(cls, log_density: AnyArray, stretch: AnyArray) -> Self:
        """From a log-density of t at the `nodes`, of shape (nodes, *batch)."""
        xp, batch = namespace(log_density), log_density.shape[1:]
        at, logsumexp = nodes(stretch, len(batch)), special(log_density).logsumexp
        logs = xp.moveaxis(log_density + at.log + at.complement.log + xp.log(stretch), 0, -1)
        logs = (logs + np.log(_GAUGE).astype(logs.dtype)).reshape(*batch, _PANELS, 4)
        masses = logsumexp(logs, axis=-1)
        total = logsumexp(masses, axis=-1)

        def cumulative(masses: AnyArray) -> AnyArray:
            # What lies beyond the last panel is negligible, and is taken to equal that panel.
            return xp.logaddexp.accumulate(xp.concatenate([masses[..., :1], masses], -1), axis=-1)

        edges = cumulative(masses) - cumulative(masses[..., ::-1])[..., ::-1]
        shares = xp.exp(logs - masses[..., None])
        return cls(stretch, total, shares, masses - total[..., None], edges)

    def rule(self, points: AnyArray) -> OpenRule:
        """For expectations, given the points in the variable's own units at the `nodes`."""
        xp, batch = namespace(self, points), np.shape(self.log_total)
        masses = (self.shares * xp.exp(self.log_masses)[..., None]).reshape(*batch, -1)
        points, masses = xp.broadcast_arrays(points, xp.moveaxis(masses, -1, 0))
        gauge = _GAUGE.astype(masses.dtype).reshape(-1, *[1] * len(batch))
        return OpenRule(points, masses, gauge, float(_LOGITS[PROBE] - _LOGITS[0]))

    def logit(self, s: AnyArray) -> AnyArray:
        """The logit of the cdf at a finite s. Beyond the panels it runs parallel to s."""
        xp = namespace(self, s)
        inner = xp.clip(s, -_LAST * self.stretch, _LAST * self.stretch)
        position = (xp.arcsinh(inner / (2 * self.stretch)) + _REACH) / _STEP
        panel = xp.clip(xp.nan_to_num(position).astype(int), 0, _PANELS - 1)
        part = xp.clip(self._within(panel, position - panel.astype(s.dtype))[0], 0, 1)
        log_mass = self._at(self.log_masses, panel)
        before, after = Level(self._at(self.edges, panel)), Level(-self._at(self.edges, panel + 1))
        below = xp.logaddexp(before.log, log_mass + log_share(part))
        above = xp.logaddexp(after.log, log_mass + log_share(1 - part))
        return below - above + (s - inner)

    def quantile(self, logit: AnyArray) -> AnyArray:
        """The inverse of `logit`."""
        xp = namespace(self, logit)
        inner = xp.clip(logit, self.edges[..., 0], self.edges[..., -1])
        panel = xp.zeros(inner.shape, int)
        for half in _PANELS // 2 ** np.arange(1, 11):  # a binary search
            panel = panel + int(half) * (self._at(self.edges, panel + int(half)) <= inner)

        # The share of the panel that lies below the quantile, from the tail that keeps its digits.
        is_low, log_mass = inner < 0, self._at(self.log_masses, panel)
        edge = xp.where(is_low, self._at(self.edges, panel), -self._at(self.edges, panel + 1))
        tail = Level(xp.where(is_low, inner, -inner)).log
        part = -xp.exp(xp.minimum(tail - log_mass, 40)) * xp.expm1(Level(edge).log - tail)
        part = xp.clip(xp.where(is_low, part, 1 - part), 0, 1)
        x = part
        for _ in range(4):  # Newton's steps on a quartic that is nearly a line
            value, slope = self._within(panel, x)
            x = xp.clip(x - (value - part) / xp.maximum(slope, 0.05), 0, 1)
        w = _STEP * (panel.astype(x.dtype) + x) - _REACH
        return 2 * self.stretch * xp.sinh(w) + (logit - inner)

    def _at(self, table: AnyArray, panel: AnyArray) -> AnyArray:
        batch = np.indices(np.shape(self.log_total), sparse=True)
        return namespace(table, panel).asarray(table)[(*batch, panel)]

    def _within(self, panel: AnyArray, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The share of a panel's mass that lies in its first fraction x, and the slope of that."""
        shares = self._at(self.shares, panel)
        a, b, c, d = ((shares * row).sum(axis=-1) for row in _CUBIC.astype(shares.dtype))
        return x * (a + x * (b / 2 + x * (c / 3 + x * d / 4))), a + x * (b + x * (c + x * d))


@record
class Conditional(Univariate):
    """What `given` returns: a pytree. With one variable left it has every method, else `sample`.

    With one left, the given values may be arrays, which broadcast against a method's argument.
    """

    _margins: tuple[Bernstein, ...]  # of the variables that are left
    _extremes: AnyArray  # theirs, as `Joint` has them
    _vine: Vine
    _known: dict[int, AnyArray]  # logits of the given variables' cdfs, by position
    _panels: Panels | None
    names: tuple[str | int, ...] = field(metadata={"static": True})  # of those that are left

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(np.shape, self._known.values()))

    @property
    def support(self) -> tuple[Scalar, Scalar]:
        return self._formulas.support

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Draws: of shape (*sample_shape, *batch_shape), or with a last axis for several variables.

        Where the vine cannot draw a given variable before the others, some of those are resampled
        by importance. Then a few values repeat, and the draws are not for differentiating.
        """
        if self._panels is not None:
            return Univariate.sample(self, key, sample_shape)
        shape, dtype = draws_shape(key, sample_shape), self._dtype()
        with lenient():
            if is_traced(key):
                return jnp.asarray(_draws(cast(self, dtype), key, shape, dtype))
            return computed(lambda given: _draws(given, key, shape, dtype), dtype, self)

    def __repr__(self) -> str:
        return f"Conditional(names={self.names})"

    @property
    def _left(self) -> list[int]:
        return [k for k in range(len(self.names) + len(self._known)) if k not in self._known]

    @property
    def _formulas(self) -> Formulas:
        if self._panels is None:
            raise ValueError(
                f"{len(self.names)} variables are left, {self.names}, and this method is for one. "
                "Give all the others, or work from `sample`."
            )
        return _OneLeft(self, self._panels)

    @lenient()
    def _dtype(self, *arguments: Any) -> np.dtype:
        return precision(self._margins, self._known, [a for a in arguments if in_jax(a)])

    def _take(self, index: Index) -> Conditional:
        def taken(leaf: AnyArray) -> AnyArray:
            return namespace(leaf, index).asarray(leaf)[index] if np.ndim(leaf) else leaf

        known, table = jax.tree.map(taken, (self._known, self._panels))
        return replace(self, _known=known, _panels=table)

    def _log_copula(self, level: Level) -> AnyArray:
        """The vine's log-density, with the one variable that is left at `level`."""
        levels = {k: Level(logit) for k, logit in self._known.items()} | {self._left[0]: level}
        # The zeros give the whole shape where every pair is independent, and pass on a NaN.
        zeros = 0 * reduce(operator.add, (own.logit for own in levels.values()))
        return self._vine.log_density(levels) + zeros


@record
class _OneLeft(Formulas):
    """The margin's density times the vine's, over the integral of that."""

    given: Conditional
    table: Panels

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.given.batch_shape

    @property
    def support(self) -> tuple[Scalar, Scalar]:
        return self._margin.support

    @property
    def _margin(self) -> Formulas:
        return self.given._margins[0]._formulas

    def log_prob(self, at: AnyArray) -> AnyArray:
        logit, log_density = vine.observed(self.given._margins[0], at)
        level = vine.level(logit, self.given._extremes[..., 0, :])
        return log_density + self.given._log_copula(level) - self.table.log_total

    def logit(self, at: AnyArray) -> AnyArray:
        xp, own = namespace(self, at), self._margin.logit(self._margin.locate(at))
        at_end = xp.isinf(own)
        return xp.where(at_end, own, self.table.logit(xp.where(at_end, 0, own)))

    def quantile(self, logit: AnyArray) -> AnyArray:
        return self._margin.quantile(self.table.quantile(logit))

    def rule(self, short: bool = False) -> OpenRule:
        levels = nodes(self.table.stretch, len(self.batch_shape))
        return self.table.rule(self._margin.quantile(levels.logit))


def conditioned(
    left: tuple[Bernstein, ...],
    extremes: AnyArray,
    vine: Vine,
    known: dict[int, AnyArray],
    names: tuple[str | int, ...],
) -> Conditional:
    """The variables that are `left`, given logits that are `known`. All have one dtype."""
    xp = namespace(vine, known)
    known = dict(zip(known, xp.broadcast_arrays(*known.values()), strict=True))
    given = Conditional(left, extremes, vine, known, None, names)
    if len(left) > 1:
        return given
    stretch = reduce(xp.maximum, map(stretch_for, known.values()))
    if not is_traced(stretch) and (stretch == 1).all():
        stretch = np.ones((), stretch.dtype)  # so the batch shares its nodes and their quantiles
    logs = given._log_copula(nodes(stretch, len(given.batch_shape)))
    return replace(given, _panels=Panels.of(logs, stretch))


def _draws(given: Conditional, key: Array, shape: tuple[int, ...], dtype: np.dtype) -> AnyArray:
    xp, size, vine = namespace(given), math.prod(shape), given._vine
    known = {k: Level(logit) for k, logit in given._known.items()}
    order, keys = vine.order(known), jax.random.split(key)

    def uniforms(key: Array, count: int, variables: list[int]) -> dict[int, Level]:
        draws = xp.asarray(
            uniform_draws(key, (len(variables), count), dtype), given._extremes.dtype
        )
        return dict(zip(variables, map(Level.of, draws), strict=True))

    # Up to the last given variable, the others are proposals that it must weigh.
    head = order[: 1 + max(map(order.index, known))]
    proposed, pool = [k for k in head if k not in known], max(16 * size, 4096)
    own = uniforms(keys[0], size, [-1, *(k for k in order if k not in head)])
    while proposed:
        drawn, log_weights = vine.draw(head, known, uniforms(keys[1], pool, proposed))
        shares = special(given).softmax(log_weights + xp.zeros(pool, dtype))
        if not is_traced(shares) and _needs_more(np.asarray(shares), size):
            pool *= 4
            continue
        rows = shares.cumsum().searchsorted(own[-1].t).clip(max=pool - 1)
        known, proposed = known | {k: Level(drawn[k].logit[rows]) for k in proposed}, []
    levels, _ = vine.draw(order, known, own)
    columns = [
        margin._formulas.quantile(levels[k].logit)
        for margin, k in zip(given._margins, given._left, strict=True)
    ]
    return xp.stack(columns, axis=-1).reshape(*shape, len(columns))


def _needs_more(shares: np.ndarray, size: int) -> bool:
    """Whether to draw a larger pool. If the largest is too small for `size` draws, this warns."""
    worth = 1 / (shares**2).sum()
    if worth < 8 * size and 4 * len(shares) <= _LARGEST_POOL:
        return True
    if worth < size / 2:
        warn(
            f"These {size} draws are worth only about {worth:.0f} independent ones, since the "
            "given values are rare or narrow the others closely. Draw again with other keys."
        )
    return False
