"""How many copies of a value its neighbours explain, and the values that have far more."""

import numpy as np

from bernjax._core.arrays import AnyArray, matmul, namespace
from bernjax._core.compression import merge_ties

_MOST_FOUND = 64
_NEIGHBOURS = np.array([-4, -3, -2, -1, 1, 2, 3, 4], np.int32)
# Normal priors on the level, the slope and the curvature of the neighbours' log-counts.
_PRIOR_PRECISIONS = np.array([1e-6, 1.0, 25.0])


def _neighbours(
    counts: AnyArray, rising: AnyArray, values: AnyArray, reach: float = np.inf
) -> AnyArray:
    """(values, 8): the counts of the four distinct values on each side, or 0 beyond `reach`."""
    xp, size = namespace(counts, rising), (counts > 0).sum()
    if not len(counts):
        return np.zeros((len(values), len(_NEIGHBOURS)))
    rising = xp.where(counts > 0, rising, np.inf)
    before, after = (xp.searchsorted(rising, values, side)[:, None] for side in ("left", "right"))
    index = xp.where(_NEIGHBOURS < 0, before, after - 1) + _NEIGHBOURS
    within = index.clip(0, len(counts) - 1)
    is_near = (index >= 0) & (index < size) & (abs(rising[within] - values[:, None]) <= reach)
    return xp.where(is_near, counts[within], 0)


def expected_counts(
    counts: AnyArray, rising: AnyArray, values: AnyArray, reach: float = np.inf
) -> AnyArray:
    """The count that its neighbours suggest for each value: a parabola through their logarithms."""
    near = _neighbours(counts, rising, values, reach)
    xp, powers = namespace(near), (_NEIGHBOURS[:, None] ** np.arange(3)).astype(near.dtype)
    weights = near * np.exp(-(_NEIGHBOURS**2) / 8).astype(near.dtype)
    weighted = (weights[..., None] * powers).swapaxes(1, 2)
    information = matmul(weighted, powers) + np.diag(_PRIOR_PRECISIONS).astype(near.dtype)
    logs = xp.log(xp.where(near > 0, near, 1))[..., None]
    return xp.exp(xp.linalg.solve(information, matmul(weighted, logs))[:, 0, 0]) * near.any(axis=1)


def find_heaps(counts: AnyArray, x: AnyArray) -> np.ndarray:
    """The concrete values that have far more copies than those around them explain.

    One must also be the least or the greatest, or hold 1% of the rows, unless it is overwhelming.
    Each that is taken out may uncover another.
    """
    values = np.zeros(0)
    counts, x = merge_ties(counts, x) if counts.any() else (values, values)
    while len(x) and len(values) < _MOST_FOUND:
        fewest = 5 if np.mean(counts > 1) < 0.1 else 10  # where ties are rare, fewer tell
        own, at = (column[counts >= fewest] for column in (counts, x))
        near = _neighbours(counts, x, at)
        beside = near[:, 3:5].max(axis=1)
        usual = np.maximum(expected_counts(counts, x, at), beside)
        is_far = (own >= 5 * beside) | ((own > 2.5 * usual) & ((own - usual) ** 2 > 16 * own))
        # Heaps side by side hide each other, but are all far above the next highest neighbour.
        ranked = np.sort(near, axis=1)[:, ::-1]
        for k in 0, 1:
            is_far |= (np.minimum(own, ranked[:, k]) >= 10 * ranked[:, k + 1]) & (
                ranked[:, k + 1] > 0
            )
        matters = (own >= 0.01 * counts.sum()) | (at == x[0]) | (at == x[-1]) | (own >= 50 * usual)
        if not len(new := at[np.argsort(-own)][(is_far & matters)[np.argsort(-own)]]):
            break
        values = np.r_[values, new][:_MOST_FOUND]
        counts, x = (column[~np.isin(x, new)] for column in (counts, x))
    return np.sort(values)
