"""The copula of one pair: the one problem at rising degrees, and the choice among them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bernjax._data.pairs import Pairs
from bernjax._distribution.joint.balance import exactly_balanced
from bernjax._distribution.joint.formulas import Mixture
from bernjax._distribution.joint.parametric import Part
from bernjax._solvers.copula import maximise

from .offers import offered

LADDER = (0, 2, 3, 5, 8, 12, 18, 27, 40)
_CHARGE = 2.0  # for leaving independence


class Solved(NamedTuple):
    degree: int
    parts: tuple[Part, ...]  # all that were offered
    shares: np.ndarray  # the weights, row by row, and then the parts' shares
    log_likelihood: float
    gap: float
    converged: bool

    def mixture(self) -> Mixture:
        width = self.degree + 1
        weights, shares = self.shares[: width**2].reshape(width, width), self.shares[width**2 :]
        parts = [
            replace(p, share=float(s)) for p, s in zip(self.parts, shares, strict=True) if s > 0
        ]
        weights = exactly_balanced(weights / max(weights.sum(), 1e-12))
        return Mixture(weights, tuple(sorted(parts, key=lambda part: -part.tau)))


INDEPENDENCE = Solved(0, (), np.ones(1), 0.0, 0.0, True)


def search(pairs: Pairs, candidates: tuple[int, ...] | None) -> Solved:
    """Listed degrees are polynomials alone. The automatic search offers parametric parts too."""
    parts = () if candidates else offered(pairs)
    others, path = pairs.part_rows(parts), []
    degrees = np.array(candidates or LADDER)
    for degree in degrees.tolist():
        path.append(solve(pairs, degree, parts, others, path[-1] if path else None))
        values = pairs.efficiency * np.array([solved.log_likelihood for solved in path])
        penalties = _penalties(path)
        if parts and degree >= 5 and not _could_improve(degrees[: len(path)], values, penalties):
            break
    scores = values - penalties  # pyright: ignore
    return INDEPENDENCE if parts and scores.max() < _CHARGE else path[scores.argmax()]


def _penalties(path: list[Solved]) -> np.ndarray:
    """Akaike's, for the shares that are free to move; with a least charge for the degree."""
    degrees = np.array([solved.degree for solved in path])
    free = np.array([np.count_nonzero(solved.shares) for solved in path]) - 2 * degrees - 1
    free -= free[0] * (path[0].degree == 0)  # the parts have a charge of their own
    return np.maximum(free, 1.8 * degrees)


def _could_improve(degrees: np.ndarray, values: np.ndarray, penalties: np.ndarray) -> bool:
    half = np.searchsorted(degrees, degrees[-1] // 2)
    if np.argmax(values - penalties) > half:
        return True
    return values[-1] - values[half] > 0.75 * (penalties[-1] - penalties[half])


def solve(
    pairs: Pairs, degree: int, parts: tuple[Part, ...], others: np.ndarray, before: Solved | None
) -> Solved:
    start = _start(degree, len(parts), before)
    return Solved(degree, parts, *maximise(pairs.rows(degree, others), pairs.counts, start))


def _start(degree: int, others: int, before: Solved | None) -> np.ndarray:
    """Shares that keep the margins, of which few are positive."""
    width = degree + 1
    if before is None or not before.degree:
        cross = (np.eye(width) + np.eye(width)[::-1]).ravel() / (2 * width)
        shares = np.r_[1, np.ones(others)] if before is None else before.shares + 1e-3
        return np.r_[shares[0] * cross, shares[1:]]
    old = before.degree + 1
    overlaps = np.diff(np.clip(np.arange(width + 1) * old / width - np.arange(old)[:, None], 0, 1))
    weights = overlaps.T @ before.shares[: old**2].reshape(old, old) @ overlaps
    return np.r_[weights.ravel(), before.shares[old**2 :]]
