"""The log-likelihood of each row, in the parameters theta, b, a and beta, in that order.

With eta(z) = h(z) + x'beta, it is

    log f(eta(z)) + log h'(z)                 for an exact response z,
    log(F(eta(upper)) - F(eta(lower)))        for an interval, perhaps open on one side,

less log(1 - F(eta(entry))) if the row entered late. So a row depends on two or three *predictors*,
which are linear in the parameters: eta(lower); eta(upper), or h'(z) if it is exact; and eta(entry).

This file has that likelihood, its maximum at one degree, the choice among degrees, and the errors.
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
    Scalar,
    constant,
    in_jax,
    matmul,
    namespace,
    padded,
)
from bernjax._core.basis import elevate
from bernjax._core.compiling import program
from bernjax._distribution.prediction import LINKS, Link, design
from bernjax._errors.covariance import Covariance, Dependence, from_information, from_scores
from bernjax._solve.criteria import higher_could_win
from bernjax._solve.newton import default_tolerance, differentiable_maximum, maximise
from bernjax._solve.objective import Objective

from .check import residual_design_effect
from .rows import Rows

_BLOCK = 4096  # concrete rows at a time, whose tables fit the processor's cache


class Likelihood(NamedTuple):
    link: str
    rows: Rows
    baseline: Array  # (degree + 2, predictors, n): what multiplies theta, b and a
    is_shifted: Array  # (predictors, n): whether x'beta is added, as it is to all but h'(z)

    @classmethod
    def at_degree(cls, link: str, rows: Rows, degree: int) -> "Likelihood":
        xp = namespace(rows)
        limits = xp.stack([rows.lower, rows.upper, *([] if rows.entry is None else [rows.entry])])
        h, slope = design(xp.where(xp.isfinite(limits), limits, 0), degree)
        is_slope = (np.arange(len(limits)) == 1)[:, None] & (rows.lower == rows.upper)
        return cls(link, rows, xp.where(is_slope, slope, h), ~is_slope)

    def predictors(self, params: AnyArray) -> Array:
        size = len(self.baseline)
        h = matmul(params[:size], self.baseline.reshape(size, -1)).reshape(self.is_shifted.shape)
        return h + self.is_shifted * matmul(params[size:], self.rows.design)

    def of_rows(self, params: AnyArray) -> Array:
        """Each row's log-likelihood, without its weight."""
        return _terms(LINKS[self.link], self.rows, self.predictors(params))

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
        limits = Rows(*self.rows[:3], None, None, None)  # pyright: ignore
        return _row_derivatives(self.link, limits, self.predictors(params))


class Blocks(NamedTuple):
    """The likelihood of concrete rows, a block at a time. Traced ones are a single block.

    NumPy takes the products, at the true degree. So one small program serves every degree and n.
    """

    parts: list[Likelihood]

    @classmethod
    def at_degree(cls, link: str, rows: Rows, degree: int) -> "Blocks":
        if in_jax(rows):
            return cls([Likelihood.at_degree(link, rows, degree)])
        columns, count = rows._replace(are_counts=None), np.flatnonzero(rows.weights)[-1] + 1
        cuts = (itemgetter((..., slice(k, k + _BLOCK))) for k in range(0, count, _BLOCK))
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


@partial(program, static=1)
def _row_derivatives(link: str, rows: Rows, predictors: Array) -> tuple[Array, Array, Array]:
    """Each row's log-likelihood, and in k predictors its (k, n) slopes and (k, k, n) curvatures."""

    def with_slopes(predictors: Array) -> tuple[Array, Array]:
        terms, pull_back = jax.vjp(partial(_terms, LINKS[link], rows), predictors)
        return terms, pull_back(jnp.ones_like(terms))[0]

    def along(direction: Array) -> tuple[tuple[Array, Array], Array]:
        change = jnp.broadcast_to(direction[:, None], predictors.shape)
        found, changes = jax.jvp(with_slopes, (predictors,), (change,))
        return found, changes[1]

    axes = jnp.eye(len(predictors), dtype=predictors.dtype)
    (terms, slopes), curvatures = jax.vmap(along, out_axes=(None, 0))(axes)
    return terms, slopes, curvatures


def _terms(link: Link, rows: Rows, predictors: Array) -> Array:
    # Each formula sees harmless numbers in the rows of the others, to keep NaN out of derivatives.
    is_exact = rows.lower == rows.upper
    eta, slope = jnp.where(is_exact, predictors[0], 0), jnp.where(is_exact, predictors[1], 1)
    terms = link.log_density(eta) + jnp.log(slope)

    # An interval is the difference of two tails, on the side where they are small.
    has_lower, has_upper = ~is_exact & (rows.lower > -jnp.inf), ~is_exact & (rows.upper < jnp.inf)
    is_above, is_bounded = has_lower & (~has_upper | (predictors[0] > 0)), has_lower & has_upper
    is_used, is_upper_tail = [has_lower, has_upper], [is_above, is_above]
    if rows.entry is not None:
        is_used.append(rows.entry > -jnp.inf)
        is_upper_tail.append(jnp.ones_like(is_above))
    is_used = jnp.stack(is_used)
    tails = link.log_tail(jnp.where(is_used, predictors, 0), jnp.stack(is_upper_tail))
    lower, upper, *entry = jnp.where(is_used, tails, 0)
    ratio = jnp.where(is_bounded, jnp.where(is_above, upper - lower, lower - upper), -1)
    mass = jnp.where(is_above, lower, upper) + jnp.where(is_bounded, jnp.log(-jnp.expm1(ratio)), 0)
    return jnp.where(is_exact, terms, mass) - sum(entry)


MAX_BASELINE_DEGREE = 200

_MAX_STEPS = 300  # a fit takes about 10, and one that has no maximum about 40

LADDER = (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 48, 64, 85)  # each a third above the last
_ALWAYS_TRIED = 8  # lower degrees can all miss a second peak, so they do not end the search
# Degree m resolves about sqrt(m) features. The price of one was tuned on held-out survival data.
_PRICE = 2.2
# The slope b alone gives the tails, so it stays above a share of its value at degree 0. The refit
# behind intervals may go lower, since tails are uncertain too.
_LEAST_SLOPE, _LEAST_WIDER_SLOPE = 1 / 5, 1 / 50
_TINY_SLOPE = 1e-8  # at degree 0, where the slope need only be positive


class Maximum(NamedTuple):
    params: AnyArray  # theta, with an entry for each degree; then b, a and beta
    log_likelihood: AnyArray  # on the axis z
    information: AnyArray
    step: AnyArray  # Newton's next
    gain: AnyArray  # what that promises
    converged: Flag
    predictors: AnyArray


class Choice(NamedTuple):
    degree: int
    best: Maximum
    wider_degree: int
    wider: Maximum  # intervals come from a higher degree, to allow for the choice
    is_at_edge: bool


def at_degree(link: str, rows: Rows, degree: int) -> Choice:
    """The maximum at one degree. The rows may be traced."""
    best = line = _maximum(link, rows, 0)
    if degree:
        best = _maximum(link, rows, degree, line, _LEAST_SLOPE * _slope(line, rows))
    return Choice(degree, best, degree, best, False)


def search(
    link: str,
    rows: Rows,
    candidates: tuple[int, ...] | None,
    dependence: Dependence | None,
    is_rounded: bool,
) -> Choice:
    """Go up the degrees, each from the last, and take the best penalised log-likelihood."""
    line = _maximum(link, rows, 0)
    slope = _slope(line, rows)
    # Dependent rows repeat each other, and gain more likelihood than they hold evidence.
    effect = residual_design_effect(link, dependence, rows, line.predictors)
    # With few distinct exact values, a high degree would only put a spike on each.
    distinct = np.isfinite(np.unique(np.r_[rows.lower, rows.upper])).sum()
    most = (
        MAX_BASELINE_DEGREE
        if is_rounded
        else int(min(distinct, distinct**2 // 8, MAX_BASELINE_DEGREE))
    )
    most = most if line.converged else 0

    degrees, path = np.array(candidates or [m for m in LADDER if m <= most]), [line]
    values, penalties = np.full(len(degrees), -np.inf), _PRICE * np.sqrt(degrees + 1)
    for k, degree in enumerate(degrees.tolist()):
        path.append(
            _maximum(link, rows, degree, path[-1], _LEAST_SLOPE * slope) if degree else line
        )
        values[k] = path[-1].log_likelihood / effect
        may_stop = not candidates and degree >= _ALWAYS_TRIED
        if may_stop and not higher_could_win(degrees[: k + 1], values[: k + 1], penalties[: k + 1]):
            break
    best = path[1 + int(np.argmax(np.nan_to_num(values - penalties, nan=-np.inf)))]
    degree = _degree(best, rows)
    wider_degree = min(2 * degree + 4, max(most, degree))
    wider = _maximum(link, rows, wider_degree, best, _LEAST_WIDER_SLOPE * slope)
    return Choice(degree, best, wider_degree, wider, degree == (candidates or LADDER)[-1])


def _degree(found: Maximum, rows: Rows) -> int:
    return len(found.params) - 2 - len(rows.design)


def _slope(found: Maximum, rows: Rows) -> AnyArray:
    return found.params[-2 - len(rows.design)]


def _maximum(
    link: str,
    rows: Rows,
    degree: int,
    before: Maximum | None = None,
    least_slope: Scalar = _TINY_SLOPE,
) -> Maximum:
    """The maximum at `degree`, from that at a lower one."""
    start = np.zeros(2 + len(rows.design), rows.weights.dtype) if before is None else before.params
    if not in_jax(rows):
        return _solve(link, degree, rows, least_slope, start)
    found = _compiled_solve(link, degree, rows, least_slope, start)
    return _differentiable(link, rows, least_slope, found)


def _bounds(rows: Rows, params: AnyArray, least_slope: Scalar) -> Array:
    xp, after = namespace(params), np.arange(len(params)) - (len(params) - 2 - len(rows.design))
    lower = xp.where(after == 0, least_slope, np.where(after < 0, 0, -np.inf))
    return lower.astype(params.dtype)


@np.errstate(all="ignore")
def _solve(link: str, degree: int, rows: Rows, least_slope: Scalar, start: AnyArray) -> Maximum:
    rows, least_slope, start = constant((rows, least_slope, start))
    xp, dtype, before = namespace(rows), rows.weights.dtype, len(start) - 2 - len(rows.design)
    # The same h, at the higher degree.
    theta = elevate(start[:before], before - 1, degree - 1) if before else np.zeros(degree, dtype)
    # With no slope to start from, one at which no row lies far out in a tail.
    limits, (slope, rest) = xp.stack([rows.lower, rows.upper]), xp.split(start[before:], [1])
    furthest = abs(limits).max(where=xp.isfinite(limits), initial=3)
    start = xp.concatenate([theta, xp.where(slope > 0, slope, 3 / furthest), rest], dtype=dtype)

    objective = (blocks := Blocks.at_degree(link, rows, degree)).objective()
    tol = default_tolerance(dtype) + 1e-14 * rows.weights.sum()
    lower = _bounds(rows, start, least_slope)
    point, step, gain, converged, *_ = maximise(objective, start, tol, _MAX_STEPS, lower)
    predictors = padded(blocks.joined(lambda part: part.predictors(point.params)), len(rows.lower))
    value = (objective.weights * point.terms).sum()
    return Maximum(point.params, value, point.information, step, gain, converged, predictors)


_compiled_solve = program(_solve, static=2)


@partial(program, static=1)
def _differentiable(link: str, rows: Rows, least_slope: Scalar, found: Maximum) -> Maximum:
    """The maximum as a function of the rows. Parameters at their bounds move with the bounds."""
    likelihood = Likelihood.at_degree(link, rows, _degree(found, rows))
    lower = _bounds(rows, found.params, least_slope)
    gradient = likelihood.objective().gradient
    params = differentiable_maximum(
        gradient, jnp.asarray(found.params), jnp.asarray(found.information), lower
    )
    terms, _, information = likelihood.derivatives(params)
    value = matmul(rows.weights, terms)
    return found._replace(params=params, log_likelihood=value, information=information)


# Precisions of a normal prior on each entry of theta. The faint one, a standard deviation of 10,
# bounds the directions that the data leave open; the other holds an entry where it is.
_FAINT, _FIXED = 1e-2, 1e10


class ParameterErrors(NamedTuple):
    factor: AnyArray
    covariance: AnyArray  # factor.T @ factor
    standard_errors: AnyArray  # infinite for a parameter that the data do not determine


@np.errstate(all="ignore")
def errors(
    link: str, dependence: Dependence | None, rows: Rows, found: Maximum, fixes_zeros: bool
) -> ParameterErrors:
    """The inverse of the information if the rows are independent copies, and else a sandwich.

    With `fixes_zeros`, an entry of theta at its bound of 0 is taken as known. The refit behind
    intervals has many such entries, and freeing them makes intervals far wider than they need be.
    """
    is_theta = np.arange(len(found.params)) < len(found.params) - 2 - len(rows.design)
    is_held = (found.params == 0) & fixes_zeros
    prior = is_theta * (_FAINT + _FIXED * is_held)
    xp, params = namespace(found), found.params
    penalty = xp.diag(prior).astype(params.dtype)
    plain = from_information(found.information + penalty)
    if dependence is None:
        return _summarised(plain)
    blocks = Blocks.at_degree(link, rows, _degree(found, rows))
    scores = padded(blocks.joined(lambda part: part.scores(params).T), len(rows.lower)).T
    robust = from_scores(scores, plain, dependence, penalty)
    # Under a trace it is not known beforehand whether the weights are counts.
    are_copies = rows.are_counts & (dependence.groups is None)
    return _summarised(robust._replace(factor=xp.where(are_copies, plain.factor, robust.factor)))


def _summarised(covariance: Covariance) -> ParameterErrors:
    factor = covariance.factor
    return ParameterErrors(factor, matmul(factor.T, factor), covariance.standard_errors())
