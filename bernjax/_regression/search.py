"""The maximum of the likelihood at one degree, the choice among degrees, and the errors."""

from functools import partial
from typing import NamedTuple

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
from bernjax._errors.covariance import Covariance, Dependence, from_information, from_scores
from bernjax._solve.criteria import higher_could_win
from bernjax._solve.newton import default_tolerance, differentiable_maximum, maximise

from .check import residual_design_effect
from .likelihood import Blocks, Likelihood
from .rows import Rows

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
    degree = _degree(best.params, rows)
    wider_degree = min(2 * degree + 4, max(most, degree))
    wider = _maximum(link, rows, wider_degree, best, _LEAST_WIDER_SLOPE * slope)
    return Choice(degree, best, wider_degree, wider, degree == (candidates or LADDER)[-1])


def _degree(params: AnyArray, rows: Rows) -> int:
    return len(params) - 2 - len(rows.design)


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
    xp, after = namespace(params), np.arange(len(params)) - _degree(params, rows)
    lower = xp.where(after == 0, least_slope, np.where(after < 0, 0, -np.inf))
    return lower.astype(params.dtype)


@np.errstate(all="ignore")
def _solve(link: str, degree: int, rows: Rows, least_slope: Scalar, start: AnyArray) -> Maximum:
    rows, least_slope, start = constant((rows, least_slope, start))
    xp, dtype, before = namespace(rows), rows.weights.dtype, _degree(start, rows)
    # The same h, at the higher degree.
    theta = elevate(start[:before], before - 1, degree - 1) if before else np.zeros(degree, dtype)
    # With no slope to start from, one at which no row lies far out in a tail.
    limits, (slope, rest) = xp.stack([rows.lower, rows.upper]), xp.split(start[before:], [1])
    furthest = abs(limits).max(where=xp.isfinite(limits), initial=3)
    first = xp.concatenate([theta, xp.where(slope > 0, slope, 3 / furthest), rest], dtype=dtype)

    objective = (blocks := Blocks.at_degree(link, rows, degree)).objective()
    tol = default_tolerance(dtype) + 1e-14 * rows.weights.sum()
    lower = _bounds(rows, first, least_slope)
    point, step, gain, converged, *_ = maximise(objective, first, tol, _MAX_STEPS, lower)
    predictors = padded(blocks.joined(lambda part: part.predictors(point.params)), len(rows.lower))
    value = (objective.weights * point.terms).sum()
    return Maximum(point.params, value, point.information, step, gain, converged, predictors)


_compiled_solve = program(_solve, static=2)


@partial(program, static=1)
def _differentiable(link: str, rows: Rows, least_slope: Scalar, found: Maximum) -> Maximum:
    """The maximum as a function of the rows. Parameters at their bounds move with the bounds."""
    likelihood = Likelihood.at_degree(link, rows, _degree(found.params, rows))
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
    is_theta = np.arange(len(found.params)) < _degree(found.params, rows)
    is_held = (found.params == 0) & fixes_zeros
    prior = is_theta * (_FAINT + _FIXED * is_held)
    xp, params = namespace(found), found.params
    penalty = xp.diag(prior).astype(params.dtype)
    plain = from_information(found.information + penalty)
    if dependence is None:
        return _summarised(plain)
    blocks = Blocks.at_degree(link, rows, _degree(found.params, rows))
    scores = padded(blocks.joined(lambda part: part.scores(params).T), len(rows.lower)).T
    robust = from_scores(scores, plain, dependence, penalty)
    # Under a trace it is not known beforehand whether the weights are counts.
    are_copies = rows.are_counts & (dependence.groups is None)
    return _summarised(robust._replace(factor=xp.where(are_copies, plain.factor, robust.factor)))


def _summarised(covariance: Covariance) -> ParameterErrors:
    factor = covariance.factor
    return ParameterErrors(factor, matmul(factor.T, factor), covariance.standard_errors())
