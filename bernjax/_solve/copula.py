"""Newton's method for the shares of a copula. It runs on the host, in plain NumPy.

    maximise  sum_j w_j log f_j - sum(shares),  with f = shares @ rows,  shares >= 0,  G shares = 0

Here w is the counts divided by n, and the linear cost makes the shares sum to 1 at the maximum.
Each step maximises the quadratic model over a working set of shares. The equalities G, which keep
the margins uniform, enter by the method of multipliers.

With the scores s = rows @ (w / f) - multipliers @ G, Jensen's inequality shows that no copula has a
log-likelihood higher by more than n log(max s), whatever the multipliers. That is the gap.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import solve_triangular

from .products import Products

_EPS = float(np.finfo(float).eps)
_MAX_STEPS = 200  # ten times what a hard fit takes
# If no density falls by more than this fraction, a step is sure to raise the likelihood. That
# replaces a line search, which rounding errors would mislead near the maximum.
_LARGEST_FALL = 0.7


class Maximum(NamedTuple):
    shares: np.ndarray
    log_likelihood: float
    gap: float
    converged: bool


@np.errstate(divide="ignore")
def maximise(rows: Products, counts: np.ndarray, start: np.ndarray) -> Maximum:
    """The best shares, from a `start` that keeps the margins and has few positive entries."""
    n, equalities = counts.sum(), rows.equalities()
    # A gap of 1e-6, unless the counts are tiny, or rounding in a sum over n rows is larger.
    w, tol = counts / n, max(1e-6 * min(n, 1), 10 * _EPS**0.75 * n)
    shares = sparse = start / start.sum()  # `sparse` is where the last model had its maximum
    densities, multipliers = rows.mixed(shares), np.zeros(len(equalities))

    for _ in range(_MAX_STEPS):
        # No score exceeds 1 at the maximum, so no density there is below twice this floor. Under
        # it the logarithm is continued as a parabola, which makes any start a good one.
        costs = multipliers @ equalities
        floored = np.maximum(densities, np.maximum(w / 2, _EPS**2) / (1 + max(costs.max(), 0)))
        scores = rows.summed(w / floored * (2 - densities / floored)) - costs
        if n * np.log(scores.max()) <= tol and _violation(equalities, shares) <= 64 * _EPS:
            break

        chosen = _working_set(sparse, scores, rows.width)
        lines = equalities[:, chosen]
        penalty = _EPS**-0.25 / (equalities**2 @ shares + _EPS**0.5)
        hessian = rows.gram(chosen, np.sqrt(w) / floored) + (lines.T * penalty) @ lines
        linear = 2 * rows.summed(w / floored)[chosen] - 1 - costs[chosen]
        target = np.zeros_like(shares)
        target[chosen] = _quadratic_minimum(hessian, linear, sparse[chosen])

        falls = densities - rows.mixed(target)
        length = _LARGEST_FALL / max((falls / floored).max(), _LARGEST_FALL)
        multipliers = multipliers + length * penalty * (equalities @ target)
        shares = (1 - length) * shares + length * target
        total = shares.sum()
        shares, sparse, densities = (
            a / total for a in (shares, target, densities - length * falls)
        )

    densities = rows.mixed(shares)
    if densities.min() <= 0 or _violation(equalities, shares) > _EPS**0.5:
        return Maximum(shares, float(counts @ np.log(densities)), np.inf, False)
    scores = rows.summed(w / densities) - multipliers @ equalities
    gap = float(n * np.log(max(scores.max(), 1)))
    return Maximum(shares, float(counts @ np.log(densities)), gap, bool(gap <= tol))


def _violation(equalities: np.ndarray, shares: np.ndarray) -> float:
    return abs(equalities @ shares).max(initial=0)


def _working_set(sparse: np.ndarray, scores: np.ndarray, width: int) -> np.ndarray:
    """The shares in use, the parametric parts, and the peaks among the weights that would gain."""
    grid = scores[: width**2].reshape(width, width)
    padded = np.pad(grid, 1, constant_values=-np.inf)
    along_rows = grid >= np.maximum(padded[1:-1, :-2], padded[1:-1, 2:])
    along_columns = grid >= np.maximum(padded[:-2, 1:-1], padded[2:, 1:-1])
    wanted = np.ones(len(scores), bool)
    if width > 6:  # a smaller problem is quickest whole
        wanted[: width**2] = ((along_rows & along_columns) & (grid > 1)).ravel()
    return np.flatnonzero(wanted | (sparse > 0))


def _quadratic_minimum(hessian: np.ndarray, linear: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Minimise x H x / 2 - linear @ x over x >= 0: for H = R'R, minimise |R x - R'^-1 linear|."""
    # Neighbouring components are almost collinear. The ridge damps the step, not x itself, so it
    # keeps the factorisation alive without moving the solution. It grows if that fails.
    for growth in 16.0 ** np.arange(12):
        ridge = 32 * _EPS * growth * (hessian.diagonal() + 1)
        system, right = hessian + np.diag(ridge), linear + ridge * start
        try:
            factor = np.linalg.cholesky(system).T
            target = solve_triangular(factor, right, trans=1, check_finite=False)
            x = scipy.optimize.nnls(factor, target, maxiter=10 * len(start))[0]
        except (
            np.linalg.LinAlgError,
            RuntimeError,
        ):  # the second if `scipy.optimize.nnls` goes in circles
            continue
        # On a nearly singular system the positive entries need a step of refinement.
        free = x > 0
        x[free] += np.linalg.solve(system[np.ix_(free, free)], (right - system @ x)[free])
        return np.maximum(x, 0)
    return start  # no step, and so the gap reports the failure
