"""The maximum at one degree, and the choice among degrees."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._distribution.links import LINKS
from bernjax._inference.covariance import from_information
from bernjax._inference.implicit import differentiable_maximum
from bernjax._inference.newton import default_tolerance
from bernjax._models.criteria import PROMISING
from bernjax._problem.basis import elevate
from bernjax._runtime.arrays import AnyArray, Flag, Scalar, bucket, is_traced, padded
from bernjax._runtime.programs import program
from bernjax._solvers.bounded import maximise

from .check import design_effect
from .likelihood import Likelihood
from .rows import Dependence, Rows

MAX_DEGREE = 200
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
    dependence: Dependence,
    is_rounded: bool,
) -> Choice:
    """Go up the degrees, each from the last, and take the best penalised log-likelihood."""
    line = _maximum(link, rows, 0)
    slope = _slope(line, rows)
    # Dependent rows repeat each other, and gain more likelihood than they hold evidence.
    effect = design_effect(link, dependence, rows, line.predictors)
    # With few distinct exact values, a high degree would only put a spike on each.
    distinct = np.isfinite(np.unique(np.r_[rows.lower, rows.upper])).sum()
    most = MAX_DEGREE if is_rounded else int(min(distinct, distinct**2 // 8, MAX_DEGREE))
    most = most if line.converged else 0

    degrees, path = np.array(candidates or [m for m in LADDER if m <= most]), [line]
    values, penalties = np.full(len(degrees), -np.inf), _PRICE * np.sqrt(degrees + 1)
    for k, degree in enumerate(degrees.tolist()):
        path.append(
            _maximum(link, rows, degree, path[-1], _LEAST_SLOPE * slope) if degree else line
        )
        values[k] = path[-1].log_likelihood / effect
        may_stop = not candidates and degree >= _ALWAYS_TRIED
        if may_stop and not _higher_could_win(
            degrees[: k + 1], values[: k + 1], penalties[: k + 1]
        ):
            break
    best = path[1 + int(np.argmax(np.nan_to_num(values - penalties, nan=-np.inf)))]
    degree = int(best.degree)
    wider_degree = min(2 * degree + 4, max(most, degree))
    wider = _maximum(link, rows, wider_degree, best, _LEAST_WIDER_SLOPE * slope)
    return Choice(degree, best, wider_degree, wider, degree == (candidates or LADDER)[-1])


def _higher_could_win(degrees: np.ndarray, values: np.ndarray, penalties: np.ndarray) -> bool:
    """Whether the last doubling of the degree holds the best score, or nearly paid for itself."""
    half = np.searchsorted(degrees, degrees[-1] // 2)
    if values[half] == -np.inf or np.argmax(values - penalties) > half:
        return True
    return bool(values[-1] - values[half] > PROMISING * (penalties[-1] - penalties[half]))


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
    noise = 64 * jnp.finfo(dtype).eps * rows.weights.sum()
    tol = default_tolerance(dtype) + 1e-14 * rows.weights.sum()
    lower = _bounds(rows, start, least_slope)
    params, (value, _, information), target, gain = maximise(
        likelihood.local, start, lower, tol, noise
    )
    step, predictors = target - params, likelihood.predictors(params)
    return Maximum(degree, params, value, information, step, gain, gain <= tol, predictors)


@partial(program, static=1)
def _differentiable(link: str, rows: Rows, least_slope: Scalar, found: Maximum) -> Maximum:
    """The maximum as a function of the rows. Parameters at their bounds move with the bounds."""
    likelihood = Likelihood.at_degree(LINKS[link], rows, found.degree, found.params)
    lower = _bounds(rows, found.params, least_slope)
    is_free = found.params > lower

    def within_bounds(params: Array) -> Array:
        return jnp.where(is_free, params, lower)

    covariance = from_information(jnp.where(is_free[:, None] & is_free, found.information, 0))
    gradient = jax.grad(lambda params: likelihood.total(within_bounds(params)))
    params = within_bounds(differentiable_maximum(gradient, jnp.asarray(found.params), covariance))
    value, _, information = likelihood.local(params)
    return found._replace(params=params, log_likelihood=value, information=information)
