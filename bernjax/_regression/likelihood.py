"""The log-likelihood of each row, in the parameters theta, b, a and beta, in that order.

With eta(z) = h(z) + x'beta, it is

    log f(eta(z)) + log h'(z)                 for an exact response z,
    log(F(eta(upper)) - F(eta(lower)))        for an interval, perhaps open on one side,

less log(1 - F(eta(entry))) if the row entered late. So a row depends on two or three *predictors*,
which are linear in the parameters: eta(lower); eta(upper), or h'(z) if it is exact; and eta(entry).

This file has that likelihood, its maximum at one degree, the choice among degrees, and the errors.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Flag, Scalar, bucket, is_traced, matmul, padded
from bernjax._core.basis import elevate
from bernjax._core.compiling import program
from bernjax._distribution.prediction import LINKS, Link, design
from bernjax._errors.covariance import Covariance, Dependence, from_information, robust_covariance
from bernjax._solve.criteria import higher_could_win
from bernjax._solve.newton import default_tolerance, differentiable_maximum, maximise
from bernjax._solve.objective import Objective

from .check import residual_design_effect
from .rows import Rows


class Likelihood(NamedTuple):
    link: Link
    rows: Rows
    matrix: Array  # (parameters, predictors, n): what multiplies each parameter

    @classmethod
    def at_degree(cls, link: Link, rows: Rows, degree: AnyArray, params: AnyArray) -> "Likelihood":
        """For parameters of this length. The entries of theta past the degree have no effect."""
        width = len(params) - 2 - len(rows.design)
        limits = jnp.stack([rows.lower, rows.upper, *([] if rows.entry is None else [rows.entry])])
        h, slope = design(jnp.where(jnp.isfinite(limits), limits, 0), degree, width)
        covariates = jnp.broadcast_to(rows.design[:, None], (len(rows.design), *limits.shape))
        is_slope = (jnp.arange(len(limits)) == 1)[:, None] & (rows.lower == rows.upper)
        parts = jnp.where(is_slope, slope, h), jnp.where(is_slope, 0, covariates)
        return cls(link, rows, jnp.concatenate(parts))

    def predictors(self, params: AnyArray) -> Array:
        return matmul(params, self.matrix.reshape(len(params), -1)).reshape(self.matrix.shape[1:])

    def of_rows(self, params: AnyArray) -> Array:
        """Each row's log-likelihood, without its weight."""
        return _terms(self.link, self.rows, self.predictors(params))

    def objective(self) -> Objective:
        return Objective(self.of_rows, jnp.asarray(self.rows.weights), closed_form=self.derivatives)

    def derivatives(self, params: AnyArray) -> tuple[Array, Array, Array]:
        """Each row's log-likelihood, and the gradient and the information of their weighted sum.

        JAX differentiates in the few predictors, and the chain rule is a matrix product. That is
        several times quicker than `jax.hessian` in all the parameters.
        """

        def with_slopes(predictors: Array) -> tuple[Array, Array]:
            terms, pull_back = jax.vjp(partial(_terms, self.link, self.rows), predictors)
            return terms, pull_back(jnp.asarray(self.rows.weights))[0]

        def along(direction: Array) -> tuple[tuple[Array, Array], Array]:
            change = jnp.broadcast_to(direction[:, None], predictors.shape)
            found, changes = jax.jvp(with_slopes, (predictors,), (change,))
            return found, changes[1]

        predictors, flat = self.predictors(params), self.matrix.reshape(len(params), -1)
        axes = jnp.eye(len(predictors), dtype=predictors.dtype)
        (terms, slopes), curvatures = jax.vmap(along, out_axes=(None, 0))(axes)
        # A product makes XLA store the curvatures. It would otherwise work them out again for each
        # parameter, which doubles the time of a step, and on a CPU it ignores a barrier.
        curvatures = jnp.tensordot(axes, curvatures, 1, precision="highest")
        weighted = sum(self.matrix[:, k, None] * curvatures[k] for k in range(len(axes)))
        hessian = matmul(jnp.reshape(weighted, flat.shape), flat.T)
        return terms, matmul(flat, slopes.ravel()), -hessian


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
    degree: AnyArray
    params: AnyArray  # theta, padded with zeros to a width; then b, a and beta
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
    degree = int(best.degree)
    wider_degree = min(2 * degree + 4, max(most, degree))
    wider = _maximum(link, rows, wider_degree, best, _LEAST_WIDER_SLOPE * slope)
    return Choice(degree, best, wider_degree, wider, degree == (candidates or LADDER)[-1])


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
    others = 2 + len(rows.design)
    # Concrete fits share a program for all the degrees up to its width.
    width = degree if is_traced(rows) else bucket(degree, 32)
    if before is None:
        start, lower_degree = np.zeros(others), np.zeros((), int)
    else:
        start, lower_degree = before.params, before.degree
    theta, rest = padded(start[:-others], width), start[-others:]
    found = _solve(link, rows, least_slope, theta, rest, lower_degree, degree)
    return _differentiable(link, rows, least_slope, found) if is_traced(rows) else found


def _bounds(rows: Rows, params: AnyArray, least_slope: Scalar) -> Array:
    free = 1 + len(rows.design)
    lower = jnp.where(jnp.arange(len(params)) < len(params) - free, 0, -jnp.inf)
    return lower.astype(params.dtype).at[-1 - free].set(jnp.asarray(least_slope, params.dtype))


@partial(program, static=1)
def _solve(
    link: str,
    rows: Rows,
    least_slope: Scalar,
    theta: AnyArray,
    rest: AnyArray,
    lower_degree: AnyArray,
    degree: AnyArray | int,
) -> Maximum:
    rows, least_slope, theta, rest = jax.lax.stop_gradient((rows, least_slope, theta, rest))
    dtype, degree = rows.weights.dtype, jnp.asarray(degree)
    if len(theta):  # the same h, at the higher degree
        theta = elevate(
            theta, jnp.maximum(lower_degree - 1, 0), jnp.maximum(degree - 1, 0), len(theta)
        )
    # With no slope to start from, one at which no row lies far out in a tail.
    limits = jnp.stack([rows.lower, rows.upper])
    furthest = abs(limits).max(where=jnp.isfinite(limits), initial=3)
    slope = jnp.where(rest[0] > 0, rest[0], 3 / furthest)
    start = jnp.concatenate([theta, slope[None], rest[1:]], dtype=dtype)

    likelihood = Likelihood.at_degree(LINKS[link], rows, degree, start)
    tol = default_tolerance(dtype) + 1e-14 * rows.weights.sum()
    lower = _bounds(rows, start, least_slope)
    point, step, gain, converged, *_ = maximise(
        likelihood.objective(), start, tol, _MAX_STEPS, lower
    )
    value, predictors = matmul(rows.weights, point.terms), likelihood.predictors(point.params)
    return Maximum(
        degree, point.params, value, point.information, step, gain, converged, predictors
    )


@partial(program, static=1)
def _differentiable(link: str, rows: Rows, least_slope: Scalar, found: Maximum) -> Maximum:
    """The maximum as a function of the rows. Parameters at their bounds move with the bounds."""
    likelihood = Likelihood.at_degree(LINKS[link], rows, found.degree, found.params)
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
    plain = _plain_covariance(found.information, prior)
    return _summarised(
        plain if dependence is None else _robust(link, plain, prior, rows, found, dependence)
    )


@program
def _plain_covariance(information: AnyArray, prior: AnyArray) -> Covariance:
    return from_information(information + jnp.diag(prior).astype(information.dtype))


@partial(program, static=1)
def _robust(
    link: str,
    plain: Covariance,
    prior: AnyArray,
    rows: Rows,
    found: Maximum,
    dependence: Dependence,
) -> Covariance:
    likelihood = Likelihood.at_degree(LINKS[link], rows, found.degree, found.params)
    penalty = jnp.diag(prior).astype(found.params.dtype)
    robust = robust_covariance(likelihood.of_rows, found.params, plain, dependence, penalty)
    # Under a trace it is not known beforehand whether the weights are counts.
    are_copies = rows.are_counts & (dependence.groups is None)
    return robust._replace(factor=jnp.where(are_copies, plain.factor, robust.factor))


def _summarised(covariance: Covariance) -> ParameterErrors:
    factor = covariance.factor
    return ParameterErrors(factor, matmul(factor.T, factor), covariance.standard_errors())
