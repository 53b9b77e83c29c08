"""A joint distribution with some of its variables given."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import field, replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._distribution.batches import Index
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.dispatch import computed, uniform_draws
from bernjax._distribution.formulas import Formulas
from bernjax._distribution.rules import OpenRule
from bernjax._distribution.univariate import Univariate
from bernjax._runtime.arrays import (
    AnyArray,
    Scalar,
    cast,
    in_jax,
    is_traced,
    namespace,
    precision,
    record,
    special,
)
from bernjax._runtime.checks import draws_shape
from bernjax._runtime.programs import lenient
from bernjax._runtime.status import warn

from . import margins, panels
from .levels import Level
from .panels import Panels
from .vine import Vine

_LARGEST_POOL = 2**18  # of proposals: it takes a second or so to draw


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
        logit, log_density = margins.observed(self.given._margins[0], at)
        level = margins.level(logit, self.given._extremes[..., 0, :])
        return log_density + self.given._log_copula(level) - self.table.log_total

    def logit(self, at: AnyArray) -> AnyArray:
        xp, own = namespace(self, at), self._margin.logit(self._margin.locate(at))
        at_end = xp.isinf(own)
        return xp.where(at_end, own, self.table.logit(xp.where(at_end, 0, own)))

    def quantile(self, logit: AnyArray) -> AnyArray:
        return self._margin.quantile(self.table.quantile(logit))

    def rule(self, short: bool = False) -> OpenRule:
        nodes = panels.nodes(self.table.stretch, len(self.batch_shape))
        return self.table.rule(self._margin.quantile(nodes.logit))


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
    stretch = reduce(xp.maximum, map(panels.stretch_for, known.values()))
    if not is_traced(stretch) and (stretch == 1).all():
        stretch = np.ones((), stretch.dtype)  # so the batch shares its nodes and their quantiles
    logs = given._log_copula(panels.nodes(stretch, len(given.batch_shape)))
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
