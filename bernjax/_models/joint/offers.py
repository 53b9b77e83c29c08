"""The parametric parts that a copula fit is offered beside its polynomial."""

from itertools import product

import numpy as np
from scipy.special import ndtri

from bernjax._data.pairs import Pairs
from bernjax._distribution.joint.parametric import Part, inside

STRONGEST = 0.991  # Kendall's tau at a correlation of 0.9999
_SHARES = np.array([0.3, 0.7, 0.97])[:, None, None, None]


def offered(pairs: Pairs) -> tuple[Part, ...]:
    """Parametric copulas of strengths around that of the data."""
    moments = np.cov(ndtri(inside(pairs.centres)), aweights=pairs.counts, ddof=0)
    rho = moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1] + 1e-30)
    centre = np.arctanh(np.clip(np.arcsin(min(abs(rho), 1)) * 2 / np.pi, 0.1, STRONGEST))
    falls = bool(rho < 0)

    def around(family: str, flip: bool, offsets: tuple[float, ...]) -> list[Part]:
        taus = np.unique(np.tanh(centre + np.array(offsets)).clip(max=STRONGEST))
        return [Part(0.0, tau, family, (flip, flip != falls)) for tau in taus[taus > 0.05].tolist()]

    parts = around("gaussian", False, (-0.6, -0.25, 0, 0.25, 0.7))
    for family, flip in product(("clayton", "gumbel"), (False, True)):
        parts += around(family, flip, (-0.2, 0, 0.25))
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
    if abs(skew) <= 0.02 or not gain > 25:
        return []
    strengths = (own for own in (strength - 0.6, strength) if own > 0.1)
    return [Part(0.0, float(np.tanh(own)), "gumbel", flips, skew) for own in strengths]


def _clustered(pairs: Pairs, gaussian: Part) -> list[Part]:
    """Two clusters, if they explain much that a Gaussian copula does not."""
    (u, v), counts = _some(pairs)
    usual = 0.95 * np.exp(gaussian.terms(u, v)[0]) + 0.05

    def best(skews: np.ndarray) -> tuple[float, float, float]:
        grid = Part(0.0, np.full((1, 1, 1), 0.15), "clusters", gaussian.flips, skews[:, None])
        return _best(grid, u, v, counts, usual)

    skew, _, gain = best(np.linspace(-0.9, 0.9, 19))
    if gain > 0:
        skew, _, gain = best(skew + np.linspace(-0.06, 0.06, 7))
    taus = (0.02, 0.25, 0.5) if gain > 8 else ()
    return [Part(0.0, tau, "clusters", gaussian.flips, skew) for tau in taus]


def _some(pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """At most 1,000 of the points, with their effective counts."""
    some = slice(None, None, -(-len(pairs.counts) // 1000))
    return pairs.centres[:, some], pairs.counts[some] * pairs.efficiency


def _best(
    grid: Part, u: np.ndarray, v: np.ndarray, counts: np.ndarray, usual: np.ndarray | float = 1.0
) -> tuple[float, float, float]:
    """The skew and tau of the part that adds most to the density `usual`, and what it adds."""
    ratios = np.exp(grid.terms(u, v)[0]) / usual
    gains = (np.log(_SHARES * ratios + 1 - _SHARES) @ counts).max(axis=0)
    i, j = np.unravel_index(gains.argmax(), gains.shape)
    return float(np.ravel(grid.skew)[j]), float(np.ravel(grid.tau)[i]), gains.max()
