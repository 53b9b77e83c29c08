"""The maximum at rising degrees, the choice among them, and its errors."""

from typing import NamedTuple

import numpy as np

from bernjax._data.responses import Responses
from bernjax._models.criteria import Criterion
from bernjax._problem.basis import elevate
from bernjax._solvers.bounded import Ascent, ascend, factor

from .likelihood import Likelihood

MAX_DEGREE = 200
LADDER = (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 27, 36, 48, 64, 85)
_CRITERION = Criterion("penalized", lambda degrees, log_n: 2.2 * np.sqrt(degrees + 1))
_TOLERANCE = 1e-8


class Maximum(NamedTuple):
    degree: int
    ascent: Ascent
    converged: bool


class Spread(NamedTuple):
    """Parameters, and a factor of their covariance."""

    parameters: np.ndarray
    factor: np.ndarray


class Found(NamedTuple):
    best: Maximum
    own: Spread
    wider: Spread  # for intervals, which must allow for the choice of degree
    at_edge: bool


@np.errstate(all="ignore")
def search(rows: Responses, link: str, candidates: tuple[int, ...] | None) -> Found:
    def raised(before: Maximum, degree: int, least_slope: float) -> Maximum:
        return _solve(rows, link, degree, before.ascent.parameters, before.degree, least_slope)

    limits = np.r_[rows.lower, rows.upper]
    limits = np.unique(limits[np.isfinite(limits)])
    start = np.r_[min(1, 3 / abs(limits).max()), np.zeros(1 + len(rows.codes))]
    line = _solve(rows, link, 0, start, 0, 1e-8)
    slope = line.ascent.parameters[0]
    events = rows.counts[np.isfinite(rows.upper)].sum() * rows.efficiency
    # With few distinct values, a higher degree would only put a spike on each.
    most = min(len(limits), len(limits) ** 2 // 8) if line.converged else 0
    degrees, path = np.array(candidates or [m for m in LADDER if m <= most]), []
    for degree in degrees.tolist():
        before = path[-1] if path else line
        path.append(raised(before, degree, slope / 5) if degree else line)
        tried, values = degrees[: len(path)], np.array([found.ascent.local.value for found in path])
        if not candidates and degree >= 8 and not _CRITERION.goes_on(tried, values, events):
            break
    best = path[np.argmax(_CRITERION.scores(tried, values, events))]  # pyright: ignore
    own = wider = _spread(rows, link, best)
    if selects := len(degrees) > 1:
        degree = min(2 * best.degree + 4, MAX_DEGREE, max(most, best.degree))
        wider = _spread(rows, link, raised(best, degree, slope / 50), holds_zeros=True)
    return Found(best, own, wider, selects and best.degree == (candidates or LADDER)[-1])


def _solve(
    rows: Responses, link: str, degree: int, start: np.ndarray, before: int, least_slope: float
) -> Maximum:
    """From the parameters of the degree `before`. The slope b stays positive, to keep the tails."""
    weights = np.zeros(degree)
    if before:
        weights = elevate(start[:before], before - 1, degree - 1, degree)
    start, bounds = np.r_[weights, start[before:]], np.r_[np.zeros(degree), least_slope]
    tol = _TOLERANCE + 1e-14 * rows.efficiency * rows.counts.sum()
    ascent = ascend(Likelihood(rows, link, degree), start, bounds, tol)
    return Maximum(degree, ascent, bool(ascent.gain <= tol))


def _spread(rows: Responses, link: str, found: Maximum, holds_zeros: bool = False) -> Spread:
    parameters, information = found.ascent.parameters, found.ascent.local.information
    # A faint prior on theta bounds the directions that the data leave open.
    prior = np.where((parameters == 0) & holds_zeros, 1e10, 1e-2)
    prior[found.degree :] = 0
    root = factor(information + np.diag(prior))[1]
    if rows.efficiency != 1:  # survey weights: a sandwich
        scores = root @ Likelihood(rows, link, found.degree).scores(parameters)
        root = factor(scores @ scores.T + root * prior @ root.T)[0] @ root
    return Spread(parameters, root)
