"""The copula of one pair: the one problem at rising degrees, and the choice among them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bernjax._data.pairs import Pairs, PartLikelihood
from bernjax._distribution.joint.balance import exactly_balanced
from bernjax._distribution.joint.formulas import Mixture
from bernjax._distribution.joint.parametric import Part
from bernjax._solvers.copula import maximise

from .families import mixture_parts, single_families

LADDER = (0, 2, 3, 5, 8, 12, 18, 27, 40)  # each half as high again, which is what a fit can tell
_LEAST_GAIN = 2.0  # over independence: about a 5% test
_PENALTY_PER_DEGREE = 1.8  # at the least; it did best on the real tables
# Within a large cell of ties the data are silent, and models that fit equally well disagree. So the
# commoner model wins: a Gaussian copula, then Clayton's or Gumbel's, their mirror images, and then
# a mixture. Each must lead the Gaussian by this log-likelihood, times the cells' mean length.
_FAMILY_RARITY, _MIRRORED_RARITY, _MIXTURE_RARITY = 1.0, 2.5, 5.0


class Solved(NamedTuple):
    degree: int
    parts: tuple[Part, ...]  # all that were tried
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

    @np.errstate(all="ignore")
    def densities(self, pairs: Pairs) -> np.ndarray:
        """The mean density over each cell."""
        fit = self.without_unused_parts()
        return pairs.rows(fit.degree, PartLikelihood(pairs).rows(fit.parts)).mixed(fit.shares)

    def without_unused_parts(self) -> "Solved":
        size = (self.degree + 1) ** 2
        used = np.flatnonzero(self.shares[size:] > 0)
        shares = np.r_[self.shares[:size], self.shares[size + used]]
        return self._replace(parts=tuple(self.parts[k] for k in used), shares=shares)


INDEPENDENCE = Solved(0, (), np.ones(1), 0.0, 0.0, True)


@np.errstate(all="ignore")
def search(pairs: Pairs, candidates: tuple[int, ...] | None) -> Solved:
    """Listed degrees are polynomials alone. The automatic search tries parametric parts too."""
    likelihood = PartLikelihood(pairs)
    if candidates:
        path = _path(pairs, candidates, (), likelihood.rows(()))
        return path[np.argmax(_scores(pairs, path))]
    families = single_families(pairs, likelihood)
    parts = mixture_parts(pairs, families[0].part)
    path = _path(pairs, LADDER, parts, likelihood.rows(parts))
    scores = _scores(pairs, path)
    if scores.max() < _LEAST_GAIN:
        return INDEPENDENCE
    hidden = np.average(2 * pairs.halves.max(axis=0), weights=pairs.counts)
    singles = [pairs.efficiency * f.log_likelihood - hidden * _rarity(f.part) for f in families]
    if scores.max() - 1 - hidden * _MIXTURE_RARITY > max(singles):  # a mixture has more parameters
        return path[scores.argmax()]
    parts = (families[np.argmax(singles)].part,)
    return solve(pairs, 0, parts, likelihood.rows(parts), None)


def _rarity(part: Part) -> float:
    if part.family == "gaussian":
        return 0.0
    return _MIRRORED_RARITY if part.flips[0] else _FAMILY_RARITY


@np.errstate(all="ignore")
def widened(pairs: Pairs, solved: Solved, with_parts: bool) -> Solved:
    """A fit two degrees higher, whose bias is small beside its error."""
    likelihood, parts = PartLikelihood(pairs), solved.parts
    if with_parts and len(parts) <= 1:
        parts = mixture_parts(pairs, single_families(pairs, likelihood)[0].part)
    start = solved if parts is solved.parts else None
    return solve(pairs, solved.degree + 2, parts, likelihood.rows(parts), start)


def _path(
    pairs: Pairs, degrees: tuple[int, ...], parts: tuple[Part, ...], others: np.ndarray
) -> list[Solved]:
    """The maximum at each degree. With parts, it stops once higher degrees are unlikely to win."""
    path = []
    for degree in degrees:
        path.append(solve(pairs, degree, parts, others, path[-1] if path else None))
        if parts and degree >= 5 and not _could_improve(pairs, path):
            break
    return path


def _scores(pairs: Pairs, path: list[Solved]) -> np.ndarray:
    return pairs.efficiency * np.array([fit.log_likelihood for fit in path]) - _penalties(path)


def _penalties(path: list[Solved]) -> np.ndarray:
    """Akaike's: the number of shares that are free to move, beyond those at degree 0."""
    degrees = np.array([solved.degree for solved in path])
    free = np.array([np.count_nonzero(solved.shares) for solved in path]) - 2 * degrees - 1
    free -= free[0] * (path[0].degree == 0)
    return np.maximum(free, _PENALTY_PER_DEGREE * degrees)


def _could_improve(pairs: Pairs, path: list[Solved]) -> bool:
    """Whether the last doubling of the degree holds the best score, or nearly paid for itself."""
    scores, penalties = _scores(pairs, path), _penalties(path)
    half = np.searchsorted([solved.degree for solved in path], path[-1].degree // 2)
    loss = scores[half] - scores[-1]
    return bool(scores.argmax() > half or loss < 0.25 * (penalties[-1] - penalties[half]))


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
