"""The parametric copulas that a fit tries: each family alone, and several beside a polynomial."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.special import ndtri

from bernjax._data.pairs import Pairs, PartLikelihood
from bernjax._distribution.joint.cells import inside
from bernjax._distribution.joint.levels import Level
from bernjax._distribution.joint.parametric import Part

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
    return (*parts, *_clustered(pairs, *around("gaussian", False, (0,))))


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


def _clustered(pairs: Pairs, gaussian: Part) -> list[Part]:
    """Two clusters, if they explain much that a Gaussian copula does not."""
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
