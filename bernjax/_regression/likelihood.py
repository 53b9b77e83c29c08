"""The log-likelihood of each row, in the parameters theta, b, a and beta, in that order.

With eta(z) = h(z) + x'beta, it is

    log f(eta(z)) + log h'(z)                 for an exact response z,
    log(F(eta(upper)) - F(eta(lower)))        for an interval, perhaps open on one side,

less log(1 - F(eta(entry))) if the row entered late. So a row depends on two or three *predictors*,
which are linear in the parameters: eta(lower); eta(upper), or h'(z) if it is exact; and eta(entry).
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import (
    AnyArray,
    Flag,
    in_jax,
    matmul,
    may_be_set,
    namespace,
    padded,
)
from bernjax._core.compiling import program
from bernjax._distribution.prediction import LINKS, Link, design
from bernjax._solve.objective import Objective

from .rows import Rows

Limits = tuple[AnyArray, AnyArray, AnyArray | None]  # of the rows: lower, upper and entry

_BLOCK = 4096  # concrete rows at a time, whose tables fit the processor's cache


class Likelihood(NamedTuple):
    link: str
    rows: Rows
    baseline: Array  # (degree + 2, predictors, n): what multiplies theta, b and a
    is_shifted: Array  # (predictors, n): whether x'beta is added, as it is to all but h'(z)

    @classmethod
    def at_degree(cls, link: str, rows: Rows, degree: int) -> "Likelihood":
        xp = namespace(rows)
        is_exact = rows.lower == rows.upper

        def at(z: AnyArray) -> tuple[Array, Array]:
            return design(xp.where(xp.isfinite(z), z, 0), degree)

        first, second = at(rows.lower)
        if may_be_set(xp.isfinite(rows.upper) & ~is_exact):
            second = xp.where(is_exact, second, at(rows.upper)[0])
        parts = [first, second] if rows.entry is None else [first, second, at(rows.entry)[0]]
        is_slope = (np.arange(len(parts)) == 1)[:, None] & is_exact
        return cls(link, rows, xp.stack(parts, axis=1), ~is_slope)

    def predictors(self, params: AnyArray) -> Array:
        size = len(self.baseline)
        h = matmul(params[:size], self.baseline.reshape(size, -1)).reshape(self.is_shifted.shape)
        return h + self.is_shifted * matmul(params[size:], self.rows.design)

    def of_rows(self, params: AnyArray) -> Array:
        """Each row's log-likelihood, without its weight."""
        return _terms(LINKS[self.link], self.rows[:3], self.predictors(params))

    def objective(self) -> Objective:
        return Objective(self.of_rows, self.rows.weights, closed_form=self.derivatives)

    def derivatives(self, params: AnyArray) -> tuple[Array, Array, Array]:
        """Each row's log-likelihood, and the gradient and the information of their weighted sum.

        JAX differentiates in the few predictors, and the chain rule is a matrix product. That is
        several times quicker than `jax.hessian` in all the parameters.
        """
        xp, baseline, x = namespace(self.baseline), self.baseline, self.rows.design
        terms, slopes, curvatures = self._in_predictors(params)
        if xp is jnp:
            # A product makes XLA store the curvatures. It would otherwise work them out again for
            # each parameter, which doubles the time of a step, and on a CPU it ignores a barrier.
            curvatures = jnp.tensordot(np.eye(len(slopes), dtype=slopes.dtype), curvatures, 1)
        slopes, curvatures = slopes * self.rows.weights, curvatures * self.rows.weights
        flat, shifted = baseline.reshape(len(baseline), -1), (curvatures * self.is_shifted).sum(1)
        weighted = xp.einsum("ikn,kln->iln", baseline, curvatures).reshape(flat.shape)
        across = matmul(xp.einsum("ikn,kn->in", baseline, shifted), x.T)
        of_beta = matmul(x * (shifted * self.is_shifted).sum(axis=0), x.T)
        hessian = xp.block([[matmul(weighted, flat.T), across], [across.T, of_beta]])
        gradient = matmul(flat, slopes.ravel()), matmul(x, (slopes * self.is_shifted).sum(axis=0))
        return terms, xp.concatenate(gradient), -hessian

    def scores(self, params: AnyArray) -> Array:
        """(n, parameters): the gradient of each row's log-likelihood."""
        xp, slopes = namespace(self.baseline), self._in_predictors(params)[1]
        of_beta = self.rows.design * (slopes * self.is_shifted).sum(axis=0)
        return xp.concatenate([xp.einsum("ikn,kn->in", self.baseline, slopes), of_beta]).T

    def _in_predictors(self, params: AnyArray) -> tuple[Array, Array, Array]:
        (lower, upper, entry), predictors = self.rows[:3], self.predictors(params)
        tails = int(may_be_set((lower > -np.inf) & (upper == np.inf)))
        tails = 2 if may_be_set((lower < upper) & (upper < np.inf)) else tails
        size = count = len(lower)
        if not in_jax(predictors):
            size = _BLOCK // 4 if count <= _BLOCK // 4 else _BLOCK
        arrays = jax.tree.map(partial(padded, size=size, fill=1), (lower, upper, entry, predictors))
        found = _row_derivatives(self.link, tails, arrays[:3], arrays[3])
        return jax.tree.map(itemgetter((..., slice(count))), found)


class Blocks(NamedTuple):
    """The likelihood of concrete rows, a block at a time. Traced ones are a single block.

    NumPy takes the products, at the true degree. So nothing is compiled for a new degree.
    """

    parts: list[Likelihood]

    @classmethod
    def at_degree(cls, link: str, rows: Rows, degree: int) -> "Blocks":
        if in_jax(rows):
            return cls([Likelihood.at_degree(link, rows, degree)])
        columns, count = rows._replace(are_counts=None), np.flatnonzero(rows.weights)[-1] + 1
        cuts = (
            itemgetter((..., slice(k, min(k + _BLOCK, count)))) for k in range(0, count, _BLOCK)
        )
        return cls([Likelihood.at_degree(link, jax.tree.map(cut, columns), degree) for cut in cuts])

    def joined(self, method: Callable[[Likelihood], AnyArray]) -> Array:
        """The blocks' results, whose last axis has the rows."""
        results = [*map(method, self.parts)]
        return namespace(results[0]).concatenate(results, axis=-1)

    def objective(self) -> Objective:
        def derivatives(params: AnyArray) -> tuple[Array, Array, Array]:
            terms, *sums = zip(*(part.derivatives(params) for part in self.parts), strict=True)
            return namespace(params).concatenate(terms), *map(sum, sums)  # pyright: ignore

        return Objective(
            lambda params: self.joined(lambda part: part.of_rows(params)),
            self.joined(lambda part: part.rows.weights),
            closed_form=derivatives,
        )


@partial(program, static=2)
def _row_derivatives(
    link: str, tails: int, limits: Limits, predictors: Array
) -> tuple[Array, Array, Array]:
    """Each row's log-likelihood, and in k predictors its (k, n) slopes and (k, k, n) curvatures."""

    def with_slopes(predictors: Array) -> tuple[Array, Array]:
        terms, pull_back = jax.vjp(partial(_terms, LINKS[link], limits, tails=tails), predictors)
        return terms, pull_back(jnp.ones_like(terms))[0]

    def along(direction: Array) -> tuple[tuple[Array, Array], Array]:
        change = jnp.broadcast_to(direction[:, None], predictors.shape)
        found, changes = jax.jvp(with_slopes, (predictors,), (change,))
        return found, changes[1]

    axes = jnp.eye(len(predictors), dtype=predictors.dtype)
    (terms, slopes), curvatures = jax.vmap(along, out_axes=(None, 0))(axes)
    return terms, slopes, curvatures


def _terms(link: Link, limits: Limits, predictors: Array, tails: int = 2) -> Array:
    """With one of the `tails`, no interval has an upper limit. With none, all rows are exact."""
    # Each formula sees harmless numbers in the rows of the others, to keep NaN out of derivatives.
    first, last, entry = limits
    is_exact = first == last
    eta, slope = jnp.where(is_exact, predictors[0], 0), jnp.where(is_exact, predictors[1], 1)
    terms = link.log_density(eta) + jnp.log(slope)

    def log_tail(k: int, is_used: AnyArray, is_upper: Flag) -> Array:
        return jnp.where(is_used, link.log_tail(jnp.where(is_used, predictors[k], 0), is_upper), 0)

    # An interval is the difference of two tails, on the side where they are small.
    has_lower, has_upper = ~is_exact & (first > -jnp.inf), ~is_exact & (last < jnp.inf)
    is_above = tails < 2 or has_lower & (~has_upper | (predictors[0] > 0))
    mass = lower = log_tail(0, has_lower, is_above) if tails else 0.0
    if tails == 2:
        upper, is_bounded = log_tail(1, has_upper, is_above), has_lower & has_upper
        ratio = jnp.where(is_bounded, jnp.where(is_above, upper - lower, lower - upper), -1)
        mass = jnp.where(is_above, lower, upper)
        mass += jnp.where(is_bounded, jnp.log(-jnp.expm1(ratio)), 0)
    terms = jnp.where(is_exact, terms, mass)
    return terms if entry is None else terms - log_tail(2, entry > -jnp.inf, True)
