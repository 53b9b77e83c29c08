"""The copula of one pair: its maximum likelihood at rising degrees, and the choice among them.

    c(u, v) = sum_ik weights_ik beta_i(u) beta_k(v) + sum_p share_p c_p(u, v)

The parametric *parts* c_p are fixed beforehand, at a few strengths around the data's own. So the
weights and the shares are one vector on a simplex, under the equalities that keep the margins
uniform, and `best_shares` solves it as it solves the exact fit of a density. Akaike's criterion
chooses the degree, and a single parametric family wins if it does as well.
"""

from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.special import ndtri

from bernjax._distribution.copula import exactly_balanced
from bernjax._distribution.copula_formulas import Mixture
from bernjax._distribution.parametric import Level, Part
from bernjax._solve.criteria import higher_could_win
from bernjax._solve.region import Region
from bernjax._solve.simplex import Limits, Start, best_shares, default_gap

from .cells import inside
from .pairs import Pairs, PartLikelihood

STRONGEST = 0.991  # Kendall's tau at a correlation of 0.9999
_WEAKEST = 0.05  # a weaker part is the same as a mixture of a stronger one with independence
# Steps in arctanh(tau) from the data's own strength. A mixture of neighbours stands for what lies
# between them, and the outer ones for a bulk and a rest that differ in strength.
_GAUSSIAN_STEPS, _OTHER_STEPS = (-0.6, -0.25, 0, 0.25, 0.7), (-0.2, 0, 0.25)
# A part whose place is searched for can fit noise. It must gain this much log-likelihood to be
# tried, which did best on the real tables.
_SKEWED_GAIN, _CLUSTERS_GAIN = 25, 8
_SHARES = np.array([0.3, 0.7, 0.97])[:, None, None, None]  # at which such a gain is measured
_SEARCHED = 1000  # points are enough to place it

LADDER = (0, 2, 3, 5, 8, 12, 18, 27, 40)  # each half as high again, which is what a fit can tell
_MAX_STEPS = 200  # ten times what a hard fit takes
_LEAST_GAIN = 2.0  # over independence: about a 5% test
_PENALTY_PER_DEGREE = 1.8  # at the least; it did best on the real tables
# Within a large cell of ties the data are silent, and models that fit equally well disagree. So the
# commoner model wins: a Gaussian copula, then Clayton's or Gumbel's, their rotations, and then
# a mixture. Each must lead the Gaussian by this log-likelihood, times the cells' mean length.
_FAMILY_PENALTY, _ROTATED_PENALTY, _MIXTURE_PENALTY = 1.0, 2.5, 5.0


class Fitted(NamedTuple):
    part: Part
    log_likelihood: float


def single_families(pairs: Pairs, likelihood: PartLikelihood) -> list[Fitted]:
    """Gaussian, then Clayton and Gumbel both ways up, each at its likeliest strength."""
    scores = ndtri(inside(pairs.centres))
    falls = bool(np.cov(scores, aweights=pairs.counts, ddof=0)[0, 1] < 0)

    def fitted(family: str, flip: bool, bounds: tuple[float, float]) -> Fitted:
        def part(strength: float) -> Part:
            return Part(0.0, float(np.tanh(strength)), family, (flip, flip != falls))

        def loss(strength: float) -> float:
            return -float(pairs.counts @ np.log(likelihood(part(strength)) + np.finfo(float).tiny))

        # The tolerance is a fraction of the standard error.
        options = {"xatol": 0.2 / np.sqrt(pairs.size)}
        found: Any = scipy.optimize.minimize_scalar(
            loss, bounds=bounds, method="bounded", options=options
        )
        return Fitted(part(found.x), -float(found.fun))

    bounds = 0.01, float(np.arctanh(STRONGEST))
    others = product(("clayton", "gumbel"), (False, True))
    return [fitted(family, flip, bounds) for family, flip in [("gaussian", False), *others]]


def mixture_parts(pairs: Pairs, gaussian: Part) -> tuple[Part, ...]:
    """Parametric copulas of strengths around that of the likeliest Gaussian one."""
    centre, falls = np.arctanh(max(gaussian.tau, 2 * _WEAKEST)), gaussian.falls

    def around(family: str, flip: bool, steps: tuple[float, ...]) -> list[Part]:
        taus = np.unique(np.tanh(centre + np.array(steps)).clip(max=STRONGEST)).tolist()
        return [Part(0.0, tau, family, (flip, flip != falls)) for tau in taus if tau > _WEAKEST]

    parts = around("gaussian", False, _GAUSSIAN_STEPS)
    for family, flip in product(("clayton", "gumbel"), (False, True)):
        parts += around(family, flip, _OTHER_STEPS)
    # With one of the opposite sign a mixture fills all four corners, as a t copula does.
    parts.append(Part(0.0, 0.4, "gaussian", (False, not falls)))
    parts += _skewed(pairs, (False, falls)) + _skewed(pairs, (True, not falls))
    return (*parts, *_two_humps(pairs, *around("gaussian", False, (0,))))


def _skewed(pairs: Pairs, flips: tuple[bool, bool]) -> list[Part]:
    """Parts along a bent ridge, as where one variable bounds the other, if there is one."""
    (u, v), counts = _some(pairs)

    def best(skews: np.ndarray, strengths: np.ndarray) -> tuple[float, float, float]:
        grid = Part(0.0, np.tanh(strengths)[:, None, None], "gumbel", flips, skews[:, None])
        skew, tau, gain = _best(grid, u, v, counts)
        return skew, float(np.arctanh(tau)), gain

    skew, strength, gain = best(np.linspace(-0.8, 0.8, 17), np.array([0.5, 1, 1.6]))
    for step in (0.4, 0.16):  # finer grids around the best point
        skews = (skew + 0.1 * step * np.arange(-2, 3)).clip(-0.9, 0.9)
        skew, strength, gain = best(skews, (strength + 0.8 * step * np.arange(-1, 2)).clip(0.2))
    if abs(skew) <= 0.02 or not gain > _SKEWED_GAIN:
        return []
    strengths = (own for own in (strength - 0.6, strength) if own > 0.1)
    return [Part(0.0, float(np.tanh(own)), "gumbel", flips, skew) for own in strengths]


def _two_humps(pairs: Pairs, gaussian: Part) -> list[Part]:
    """Two humps, if they explain much that a Gaussian copula does not.

    The family "clusters" is this shape of copula. It has nothing to do with clustered rows.
    """
    (u, v), counts = _some(pairs)
    usual = 0.95 * np.exp(gaussian.log_density(u, v)) + 0.05

    def best(skews: np.ndarray) -> tuple[float, float, float]:
        grid = Part(0.0, np.full((1, 1, 1), 0.15), "clusters", gaussian.flips, skews[:, None])
        return _best(grid, u, v, counts, usual)

    skew, _, gain = best(np.linspace(-0.9, 0.9, 19))
    if gain > 0:
        skew, _, gain = best(skew + np.linspace(-0.06, 0.06, 7))
    taus = (0.02, 0.25, 0.5) if gain > _CLUSTERS_GAIN else ()
    return [Part(0.0, tau, "clusters", gaussian.flips, skew) for tau in taus]


def _some(pairs: Pairs) -> tuple[tuple[Level, Level], np.ndarray]:
    """Some of the points, with their effective counts."""
    some = slice(None, None, -(-len(pairs.counts) // _SEARCHED))
    u, v = map(Level.of, pairs.centres[:, some])
    return (u, v), pairs.counts[some] * pairs.efficiency


def _best(
    grid: Part, u: Level, v: Level, counts: np.ndarray, usual: np.ndarray | float = 1.0
) -> tuple[float, float, float]:
    """The skew and tau of the part that adds most to the density `usual`, and what it adds."""
    ratios = np.exp(grid.log_density(u, v)) / usual
    gains = (np.log(_SHARES * ratios + 1 - _SHARES) @ counts).max(axis=0)
    i, j = np.unravel_index(gains.argmax(), gains.shape)
    return float(np.ravel(grid.skew)[j]), float(np.ravel(grid.tau)[i]), gains.max()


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
    cell_length = np.average(2 * pairs.halves.max(axis=0), weights=pairs.counts)
    singles = [
        pairs.efficiency * f.log_likelihood - cell_length * _family_penalty(f.part)
        for f in families
    ]
    if scores.max() - 1 - cell_length * _MIXTURE_PENALTY > max(
        singles
    ):  # a mixture has more parameters
        return path[scores.argmax()]
    parts = (families[np.argmax(singles)].part,)
    return solve(pairs, 0, parts, likelihood.rows(parts), None)


def _family_penalty(part: Part) -> float:
    if part.family == "gaussian":
        return 0.0
    return _ROTATED_PENALTY if part.flips[0] else _FAMILY_PENALTY


@np.errstate(all="ignore")
def widened(pairs: Pairs, solved: Solved, with_parts: bool) -> Solved:
    """A fit two degrees higher, whose bias is small beside its error.

    `with_parts` also brings back the parametric parts that the search had left out.
    """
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
        values = pairs.efficiency * np.array([fit.log_likelihood for fit in path])
        tried = np.array(degrees[: len(path)])
        if parts and degree >= 5 and not higher_could_win(tried, values, _penalties(path)):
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


def solve(
    pairs: Pairs, degree: int, parts: tuple[Part, ...], others: np.ndarray, before: Solved | None
) -> Solved:
    """The maximum at one degree. The solver gets NumPy's arrays, and so compiles nothing."""
    rows, shares = pairs.rows(degree, others), _start(degree, len(parts), before)
    region = Region(None, np.ones(len(shares), bool), rows.equalities())
    start = Start(shares / shares.sum(), np.zeros(len(region.equalities)))
    limits = Limits(default_gap(pairs.counts.sum(), equalities=1), _MAX_STEPS, len(shares))
    shares, _, value, gap, _ = best_shares(rows, pairs.counts, region, start, start.shares, limits)
    gap = float(gap) if value > -np.inf else np.inf
    return Solved(degree, parts, np.asarray(shares), float(value), gap, bool(gap <= limits.tol))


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
