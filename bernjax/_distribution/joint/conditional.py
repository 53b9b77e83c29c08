"""A joint distribution with some of its variables given."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._distribution import methods
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.dispatch import computed, uniform_draws, worked
from bernjax._runtime.arrays import (
    AnyArray,
    cast,
    in_jax,
    is_traced,
    namespace,
    precision,
    record,
    special,
)
from bernjax._runtime.checks import broadcasts, draws_shape, probabilities, real_in_place
from bernjax._runtime.programs import lenient
from bernjax._runtime.status import warn

from . import margins, panels
from .vine import Vine

_LARGEST_POOL = 2**18


@record
class Conditional:
    """What `given` returns: a pytree. With one variable left it has every method, else `sample`.

    With one left, the given values may be arrays, which broadcast against a method's argument.
    """

    _margins: tuple[Bernstein, ...]  # of the variables that are left
    _vine: Vine
    _known: dict[int, AnyArray]  # on the uniform scale
    _table: AnyArray | None
    _log_total: AnyArray | None
    names: tuple[str | int, ...] = field(metadata={"static": True})  # of those that are left

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(np.shape, self._known.values()))

    def log_prob(self, x: Any) -> Array:
        """The logarithm of the density at `x`."""
        return self._of_one(_log_prob, real_in_place(x, "x"))

    def prob(self, x: Any) -> Array:
        """The density at `x`."""
        return self._of_one(_prob, real_in_place(x, "x"))

    def cdf(self, x: Any) -> Array:
        """P(X <= x)."""
        return self._tail(panels.cdf, x)

    def survival(self, x: Any) -> Array:
        """P(X > x)."""
        return self._tail(panels.survival, x)

    def icdf(self, q: Any) -> Array:
        """The quantile at probability `q`."""
        return self._of_one(_icdf, probabilities(q, "q"))

    def mean(self) -> Array:
        """E X. Under heavy tails it may be infinite, or NaN if both sides are."""
        return self._of_one(_mean)

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Draws: of shape (*sample_shape, *batch_shape), or with a last axis for several variables.

        Where the vine cannot draw a given variable before the others, some of those are resampled
        by importance. Then a few values repeat, and the draws are not for differentiating.
        """
        shape, dtype = draws_shape(key, sample_shape), self._dtype()
        if self._table is not None:
            return self.icdf(uniform_draws(key, (*shape, *self.batch_shape), dtype))
        with lenient():
            if is_traced(key):
                return jnp.asarray(_draws(cast(self, dtype), key, shape, dtype))
            return computed(lambda given: _draws(given, key, shape, dtype), dtype, self)

    def __repr__(self) -> str:
        return f"Conditional(names={self.names})"

    @property
    def _left(self) -> list[int]:
        return [k for k in range(len(self.names) + len(self._known)) if k not in self._known]

    @lenient()
    def _dtype(self, *arguments: AnyArray) -> np.dtype:
        return precision(self._margins, self._known, [a for a in arguments if in_jax(a)])

    def _tail(self, tail: Callable, x: Any) -> Array:
        def method(given: Conditional, x: AnyArray) -> AnyArray:
            return tail(given._table, margins.logit_cdf(given._margins[0], x))

        return self._of_one(method, real_in_place(x, "x"))

    def _of_one(self, method: Callable, *arguments: AnyArray) -> Array:
        if self._table is None:
            raise ValueError(
                f"{len(self.names)} variables are left, {self.names}, and this method is for one. "
                "Give all the others, or work from `sample`."
            )
        for x in arguments:
            broadcasts(x, "x", self.batch_shape)
        return computed(method, self._dtype(*arguments), self, *arguments)


def conditioned(
    own: tuple[Bernstein, ...], vine: Vine, values: dict[int, AnyArray], names: tuple
) -> Conditional:
    def build(own: tuple[Bernstein, ...], vine: Vine, values: dict[int, AnyArray]) -> Conditional:
        xp = namespace(own, values)
        left = [k for k in range(len(own)) if k not in values]
        known = {}
        for k, x in values.items():
            u, log_density = margins.observed(own[k], x)
            known[k] = xp.where(log_density > -np.inf, u, np.nan)
        found = Conditional(
            tuple(own[k] for k in left), vine, known, None, None, tuple(names[k] for k in left)
        )
        if len(left) > 1:
            return found
        t, _, sizes = panels.nodes(next(iter(known.values())), len(found.batch_shape))
        logs = _log_copula(found, t) + xp.log(sizes) + 0 * sum(known.values())
        total = special(logs).logsumexp(logs, axis=(0, 1))
        return replace(found, _table=xp.exp(logs - total), _log_total=total)

    return worked(build, own, vine, values)


def _log_copula(given: Conditional, t: AnyArray) -> AnyArray:
    uniforms = given._known | {given._left[0]: t}
    return given._vine.log_density([uniforms[k] for k in sorted(uniforms)]) + 0 * t


def _log_prob(given: Conditional, x: AnyArray) -> AnyArray:
    t, log_density = margins.observed(given._margins[0], x)
    return log_density + _log_copula(given, t) - given._log_total  # pyright: ignore


def _prob(given: Conditional, x: AnyArray) -> AnyArray:
    return namespace(given, x).exp(_log_prob(given, x))


def _icdf(given: Conditional, q: AnyArray) -> AnyArray:
    return margins.quantile(given._margins[0], *panels.quantile(given._table, q))  # pyright: ignore


def _mean(given: Conditional) -> AnyArray:
    table: Any = given._table
    t, u, _ = panels.nodes(table, table.ndim - 2)
    points = margins.quantile(given._margins[0], t, u)
    rule = panels.rule(table, points + 0 * table)
    return rule.average(rule.points)


def _draws(given: Conditional, key: Array, shape: tuple[int, ...], dtype: np.dtype) -> AnyArray:
    xp, size, vine, known = namespace(given), math.prod(shape), given._vine, given._known
    order, keys = vine.order(known), jax.random.split(key)

    def levels(key: Array, count: int, variables: list[int]) -> dict[int, AnyArray]:
        draws = uniform_draws(key, (len(variables), count), dtype)
        return dict(zip(variables, xp.asarray(draws, float if xp is np else dtype), strict=True))

    # Up to the last given variable, the others are proposals that it must weigh.
    head = order[: 1 + max(map(order.index, known))]
    proposed, pool = [k for k in head if k not in known], max(16 * size, 4096)
    own = levels(keys[0], size, [-1, *(k for k in order if k not in head)])
    while proposed:
        drawn, log_weights = vine.draw(head, known, levels(keys[1], pool, proposed))
        shares = special(given).softmax(log_weights + xp.zeros(pool, dtype))
        worth = 1 / (shares**2).sum()
        if xp is np and worth < 8 * size and 4 * pool <= _LARGEST_POOL:
            pool *= 4
            continue
        if xp is np and worth < size / 2:
            warn(
                f"These {size} draws are worth only about {worth:.0f} independent ones, since the "
                "given values are rare or narrow the others closely. Draw again with other keys."
            )
        rows = shares.cumsum().searchsorted(own[-1]).clip(max=pool - 1)
        known, proposed = known | {k: drawn[k][rows] for k in proposed}, []
    uniforms, _ = vine.draw(order, known, own)
    columns = [
        methods.icdf(m.weights, m._scale, uniforms[k])
        for m, k in zip(given._margins, given._left, strict=True)
    ]
    return xp.stack(columns, axis=-1).reshape(*shape, len(columns))
