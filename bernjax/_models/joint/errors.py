"""How a fitted copula would vary from sample to sample, with margins that may be ranks."""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from bernjax._data.pairs import Pairs
from bernjax._distribution.joint.copula import Copula, from_mixture
from bernjax._distribution.joint.formulas import Mixture
from bernjax._distribution.joint.parametric import Part
from bernjax._models.estimate import Neighbourhood

from .offers import STRONGEST, offered
from .search import Solved, solve

_STEP = 1e-4


def widened(pairs: Pairs, solved: Solved, automatic: bool) -> Solved:
    """A fit two degrees higher, whose bias is small beside its error."""
    parts = offered(pairs) if automatic else ()
    start = solved if solved.parts == parts else None
    return solve(pairs, solved.degree + 2, parts, pairs.part_rows(parts), start)


@np.errstate(all="ignore")
def neighbourhood(pairs: Pairs, solved: Solved) -> Neighbourhood[Copula]:
    """The positive shares move in ways that keep the margins, and the parts' strengths as one."""
    degree, parts, shares = solved[:3]
    size, face = (degree + 1) ** 2, np.flatnonzero(shares > 1e-7)
    lines = pairs.rows(degree, pairs.part_rows(parts)).equalities()[:, face]
    moves = null_space(np.r_[lines, np.ones((1, len(face)))]).T

    def scores(pairs: Pairs) -> np.ndarray:
        rows = pairs.rows(degree, pairs.part_rows(parts))
        lower, upper = (pairs.part_rows(_stronger(parts, h)) for h in (-_STEP, _STEP))
        to_strength = shares[size:] @ (upper - lower) / (2 * _STEP)
        return np.r_[moves @ rows.rows(face), [to_strength]] / rows.mixed(shares)

    counts, own = pairs.counts * pairs.efficiency, scores(pairs)
    information = own * counts @ own.T
    for axis, t in enumerate(pairs.centres if pairs.ranked else ()):
        # A row moves the rank of every row above it, and with that its score (Genest et al., 1995).
        step = _STEP * t * (1 - t) * np.eye(2)[axis, :, None]
        lower, upper = (scores(pairs._replace(centres=pairs.centres + h)) for h in (-step, step))
        slopes = (upper - lower) / (2 * step[axis]) * counts / counts.sum()
        index = np.unique(t, return_inverse=True)[1]
        levels = np.array([np.bincount(index, slope) for slope in slopes])
        own = own + (levels / 2 - levels.cumsum(axis=1))[:, index]
    own = own - (own @ counts / counts.sum())[:, None]
    # The identity is a prior of one unit, for a direction that no row bears on.
    influence = np.linalg.solve(information + np.eye(len(own)), own)
    values, vectors = np.linalg.eigh(influence * counts @ influence.T)
    factor = (vectors * np.sqrt(np.maximum(values, 0))).T

    def moved(step: np.ndarray) -> Solved:
        change, new = step @ factor, shares.copy()
        new[face] = np.maximum(new[face] + change[:-1] @ moves, 0)
        return solved._replace(parts=_stronger(parts, change[-1]), shares=new / new.sum())

    def copula(step: np.ndarray) -> Copula:
        return from_mixture(moved(step).mixture())

    extremes = (Mixture(np.eye(degree + 1)[::order] / (degree + 1)) for order in (1, -1))
    return Neighbourhood(len(factor), copula, copula, [*map(from_mixture, extremes)])


def _stronger(parts: tuple[Part, ...], shift: float) -> tuple[Part, ...]:
    most = (1 + STRONGEST) / 2
    return tuple(
        replace(p, tau=float(np.tanh(np.arctanh(p.tau) + shift).clip(1e-3, most))) for p in parts
    )
