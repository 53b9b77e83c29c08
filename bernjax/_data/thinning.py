"""Few rows that stand for many, in the data's units."""

from typing import NamedTuple

import numpy as np

from bernjax._problem.nodes import in_runs
from bernjax._runtime.arrays import AnyArray, namespace

from .data import Data


class Source(NamedTuple):
    """Rows as they were given, for work that moves the warp or asks how they were sampled."""

    data: Data
    counts: AnyArray
    variances: AnyArray  # of the counts, from one sample to another

    def select(self, index: AnyArray | slice) -> "Source":
        return Source(self.data._select(index), self.counts[index], self.variances[index])


def typical(lower: AnyArray, upper: AnyArray) -> AnyArray:
    """One value for each row: the middle of its limits, or the one that is finite."""
    xp = namespace(lower, upper)
    if lower is upper:
        return lower
    lower, upper = xp.where(xp.isinf(lower), upper, lower), xp.where(xp.isinf(upper), lower, upper)
    return xp.where(xp.isinf(lower), np.nan, lower / 2 + upper / 2)


def quantiles(rising: AnyArray, counts: AnyArray, levels: np.ndarray) -> AnyArray:
    total = counts.cumsum()
    below = (total < levels[:, None] * total[-1]).sum(axis=1)
    return rising[below.clip(max=len(rising) - 1)]


def rank_starts(size: int, most: int) -> np.ndarray:
    """Where up to `most` runs of sorted rows start. Toward the ends they shrink to single rows."""
    ranks = size * np.sin(np.linspace(0, np.pi / 2, most - 16, endpoint=False)) ** 2
    return np.unique(np.r_[ranks.astype(int), :8, size - 8 : size].clip(0, size - 1))


def thinned(source: Source, most: int) -> Source:
    """About `most` of the concrete rows, each with the counts of its neighbours in rank."""
    present = np.flatnonzero(source.counts > 0)
    if len(present) <= most:
        return source.select(present)
    lower, upper = source.data._limits()  # pyright: ignore
    values = typical(lower, upper)
    sort = ((lower < upper) * (1 + np.isinf(lower) + 2 * np.isinf(upper)))[present]
    parts = []
    for kind in np.flatnonzero(np.bincount(sort)):  # exact, bounded, and open on either side
        rows = present[sort == kind]
        rows = rows[np.argsort(values[rows])]
        starts = rank_starts(len(rows), max(most * len(rows) // len(present), 32))
        middles = (starts + np.r_[starts[1:], len(rows)] - 1) // 2
        parts.append((rows[middles], *(np.add.reduceat(a[rows], starts) for a in source[1:])))
    chosen, *sums = map(np.concatenate, zip(*parts, strict=True))
    return Source(source.data._select(chosen), *sums)


def summarised(rising: np.ndarray, counts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The counts and places of a few thousand nodes with the likelihood of the sorted values.

    That holds under any smooth warp: runs are short both in rank and on a logarithmic scale.
    """
    size = len(rising)
    lower, middle, upper = rising[[size // 4, size // 2, 3 * size // 4]].astype(float)
    unit = (upper - lower) or float(rising[-1] - rising[0]) or 1.0
    first, last = np.arcsinh((rising[[0, -1]] - middle) / unit)
    axis = np.linspace(first, last, 512)
    edges = np.r_[rising[rank_starts(size, 1536)], middle + unit * np.sinh(axis[1:-1])]
    starts = np.unique(rising.searchsorted(edges.astype(rising.dtype)).clip(max=size - 1))
    return in_runs(rising.astype(float, copy=False), counts, starts)
