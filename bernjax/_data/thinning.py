"""Few rows that stand for many, in the data's units."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from bernjax._problem.nodes import in_runs
from bernjax._runtime.arrays import AnyArray, bucket, is_traced, padded

from .data import Data


class Source(NamedTuple):
    """Rows as they were given, for work that moves the warp or asks how they were sampled."""

    data: Data
    counts: AnyArray
    variances: AnyArray  # of the counts, from one sample to another

    @property
    def limits(self) -> tuple[AnyArray, AnyArray]:
        return self.data._limits()  # pyright: ignore

    def with_padding(self) -> "Source":
        """Concrete rows at one of a few sizes, with copies of the last that count nothing."""
        size = bucket(count := len(self.counts), 256, steps=1 if count <= 4096 else 4)
        data = self.data._select(np.arange(size).clip(max=count - 1))
        return Source(data, padded(self.counts, size), padded(self.variances, size))

    def select(self, index: AnyArray | slice) -> "Source":
        return Source(self.data._select(index), self.counts[index], self.variances[index])


def typical(lower: AnyArray, upper: AnyArray) -> AnyArray:
    """One value for each row: the middle of its limits, or the one that is finite."""
    if lower is upper:
        return lower
    if is_traced(lower, upper):
        limits = jnp.stack([lower, upper])
        return limits.mean(axis=0, where=~jnp.isinf(limits))
    lower, upper = np.where(np.isinf(lower), upper, lower), np.where(np.isinf(upper), lower, upper)
    return np.where(np.isinf(lower), np.nan, lower / 2 + upper / 2)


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
    return thinned_with_index(source, most)[0]


def thinned_with_index(source: Source, most: int) -> tuple[Source, np.ndarray]:
    """Also, for each of the rows that count, the one that now stands for it."""
    present = np.flatnonzero(source.counts > 0)
    if len(present) <= most:
        return source.select(present), np.arange(len(present))
    lower, upper = (limit[present] for limit in source.limits)
    kinds = (lower < upper) * (1 + np.isinf(lower) + 2 * np.isinf(upper))
    values, index, chosen = typical(lower, upper), np.empty(len(present), int), np.zeros(0, int)
    for kind in np.flatnonzero(np.bincount(kinds)):  # exact, bounded, and open on either side
        rows = np.flatnonzero(kinds == kind)
        rows = rows[np.argsort(values[rows])]
        starts = rank_starts(len(rows), max(most * len(rows) // len(present), 32))
        sizes = np.diff(starts, append=len(rows))
        index[rows] = len(chosen) + np.arange(len(starts)).repeat(sizes)
        chosen = np.r_[chosen, present[rows[starts + (sizes - 1) // 2]]]
    sums = (np.bincount(index, column[present]) for column in source[1:])
    return Source(source.data._select(chosen), *sums), index


def run_starts(rising: np.ndarray, most: int) -> np.ndarray:
    """Runs that are short both in rank and on an asinh scale, and so under any candidate warp."""
    size = len(rising)
    lower, middle, upper = rising[[size // 4, size // 2, 3 * size // 4]].astype(float)
    unit = (upper - lower) or float(rising[-1] - rising[0]) or 1.0
    first, last = np.arcsinh((rising[[0, -1]] - middle) / unit)
    edges = middle + unit * np.sinh(np.linspace(first, last, most // 4)[1:-1])
    edges = np.r_[rising[rank_starts(size, 3 * most // 4)], edges]
    return np.unique(rising.searchsorted(edges.astype(rising.dtype)).clip(max=size - 1))


def summarised(rising: np.ndarray, counts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The counts and places of a few thousand nodes with the likelihood of the sorted values."""
    starts = run_starts(rising, 2048)  # as many as a sketch has bins
    return in_runs(rising.astype(float, copy=False), counts, starts)
