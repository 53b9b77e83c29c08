"""Many rows as few, in two ways.

*Merging ties* loses nothing: equal rows become one, with the sum of their counts.

*Binning with moments* replaces the rows of a bin by nodes with the same moments: one node for the
mean, or the two of Gauss's rule for three moments. A smooth function then has almost the same sum
over the nodes as over the rows.
"""

import operator
from collections.abc import Sequence
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import AnyArray, in_jax, namespace


def merge_ties(
    counts: AnyArray, *columns: AnyArray, keys: int | None = None
) -> tuple[AnyArray, ...]:
    """The total count and the columns of each distinct row, rising in the first `keys` columns.

    NumPy drops the rows whose count is 0. A trace cannot shorten an array, so there copies of the
    last row, with a count of 0, fill the end.
    """
    keys = keys or len(columns)
    if in_jax(counts, columns):
        counts, first = jnp.asarray(counts), jnp.where(counts > 0, columns[0], jnp.inf)
        *rising, counts = jax.lax.sort(
            (first, *map(jnp.asarray, columns[1:]), counts), num_keys=keys
        )
        rising = [jnp.where(counts > 0, a, a[jnp.sum(counts > 0) - 1]) for a in rising]
        runs = jnp.cumsum(_is_first(rising)) - 1
        totals = jax.ops.segment_sum(counts, runs, len(runs), indices_are_sorted=True)
        merged = (jax.ops.segment_max(a, runs, len(runs), indices_are_sorted=True) for a in rising)
        return totals, *(
            jnp.where(totals > 0, a, last[-1]) for a, last in zip(merged, rising, strict=True)
        )
    least, most = counts.min(), counts.max()
    if len(columns) == 1 and least == most > 0:  # a plain sort is several times faster
        rising = [np.sort(columns[0])]
    elif (
        len(columns) == 1 and least == 0 < most and ((kept := counts == most) == (counts > 0)).all()
    ):
        counts, rising = counts[kept], [np.sort(columns[0][kept])]
    else:
        order = np.argsort(columns[0]) if keys == 1 else np.lexsort(columns[:keys][::-1])
        order = order[counts[order] > 0]
        counts, rising = counts[order], [a[order] for a in columns]
    if (is_first := _is_first(rising)).all():
        return counts, *rising
    starts = np.flatnonzero(is_first)
    return np.add.reduceat(counts, starts), *(a[starts] for a in rising)


def tie_labels(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (k, n) concrete values: a label that equal rows share, and one row with each label."""
    order = np.lexsort(columns)
    is_first, labels = _is_first(list(columns[:, order])), np.empty(len(order), np.int32)
    labels[order] = is_first.cumsum() - 1
    return labels, order[is_first]


def _is_first(rising: Sequence[AnyArray]) -> AnyArray:
    differs = reduce(operator.or_, (a[1:] != a[:-1] for a in rising))
    return namespace(differs).concatenate([np.ones(min(len(rising[0]), 1), bool), differs])


def bin_means(bins: np.ndarray, counts: AnyArray, *columns: AnyArray) -> tuple[np.ndarray, ...]:
    """The total count of each bin, and the mean of each column in it. No bin may be empty."""
    totals = np.bincount(bins, counts)
    return totals, *(np.bincount(bins, counts * column) / totals for column in columns)


def gauss_rule(variance: AnyArray, third: AnyArray, varies: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The offsets from the mean, and the shares, of two nodes with these central moments."""
    spread = (varies * variance + ~varies) ** 0.5
    half_skew = varies * third / spread**3 / 2
    # Standardised, the nodes are -1 / upper and upper, with upper = exp(arcsinh(half_skew)).
    upper = (abs(half_skew) + (1 + half_skew**2) ** 0.5) ** (2 * (half_skew >= 0) - 1)
    signs, share = np.array([[-1], [1]], np.int8), varies / (1 + upper**2)
    return varies * spread * signs * upper**signs, (signs < 0) + signs * share


def two_way_nodes(
    cells: np.ndarray, counts: AnyArray, first: AnyArray, second: AnyArray
) -> tuple[np.ndarray, ...]:
    """Counts and coordinates of up to four nodes that stand for the points with equal `cells`.

    They keep three moments of `first`, two of `second`, and the covariance.
    """
    cells = np.unique(cells, return_inverse=True)[1]
    totals = np.bincount(cells, counts)
    shares = counts / totals[cells]

    def mean(values: AnyArray) -> np.ndarray:
        return np.bincount(cells, shares * values)

    middle = mean(first)
    offsets = first - middle[cells]
    variance = mean(squares := offsets * offsets)
    steps, parts = gauss_rule(variance, mean(squares * offsets), variance > 1e-24)
    level = mean(second)
    rest = second - level[cells]
    slope = mean(rest * offsets) / np.maximum(variance, 1e-24)
    left = mean((rest - slope[cells] * offsets) ** 2)
    sides, halves = gauss_rule(left, 0 * left, left > 1e-18)
    columns = np.broadcast_arrays(
        totals * parts * halves[:, None],
        (middle + steps).clip(first.min(), first.max()),
        level + slope * steps + sides[:, None],
    )
    return tuple(column.T[columns[0].T > 0] for column in columns)


def power_sums(offsets: np.ndarray, counts: np.ndarray | None, starts: np.ndarray) -> np.ndarray:
    """The sums of offset^0..3 over each run of rows, with shape (runs, 4)."""
    sizes = np.diff(starts, append=len(offsets))
    sums = [sizes if counts is None else np.add.reduceat(counts, starts)]
    terms = offsets.copy() if counts is None else offsets * counts
    for _ in range(3):
        sums.append(np.add.reduceat(terms, starts))
        terms *= offsets
    return np.stack(sums, axis=1)


def from_power_sums(sums: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The counts and the offsets, in [0, 1], of two nodes for each row of sums."""
    total = sums[:, 0]
    first, second, third = sums[:, 1:].T / (total + (total == 0))
    variance = second - first**2
    varies = variance > max(1e-10, 100 * np.finfo(total.dtype).eps)
    steps, shares = gauss_rule(variance, third - 3 * first * variance - first**3, varies)
    return total * shares, (first + steps).clip(0, 1)


def run_nodes(
    rising: np.ndarray, counts: np.ndarray | None, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The counts and the places of nodes for sorted values, two for each run."""
    sizes = np.diff(starts, append=len(rising))
    first, last = rising[starts], rising[starts + sizes - 1]
    offsets = rising - first.repeat(sizes)
    offsets /= np.where(last > first, last - first, 1).repeat(sizes)
    totals, offsets = from_power_sums(power_sums(offsets, counts, starts))
    # A run of one or two distinct values gives them back exactly.
    nodes = np.where(offsets < 1e-9, first, first + (last - first) * offsets)
    kept = totals.T > 0
    return np.asarray(totals.T[kept]), np.where(offsets > 1 - 1e-9, last, nodes).T[kept]


def rank_starts(size: int, most: int) -> np.ndarray:
    """Where up to `most` runs of sorted rows start. Toward the ends they shrink to single rows."""
    ranks = size * np.sin(np.linspace(0, np.pi / 2, most - 16, endpoint=False)) ** 2
    return np.unique(np.r_[ranks.astype(int), :8, size - 8 : size].clip(0, size - 1))


def run_starts(rising: np.ndarray, most: int) -> np.ndarray:
    """Runs that are short both in rank and on an asinh scale, and so under any candidate warp."""
    size = len(rising)
    lower, middle, upper = rising[[size // 4, size // 2, 3 * size // 4]].astype(float)
    unit = (upper - lower) or float(rising[-1] - rising[0]) or 1.0
    first, last = np.arcsinh((rising[[0, -1]] - middle) / unit)
    edges = middle + unit * np.sinh(np.linspace(first, last, most // 4)[1:-1])
    edges = np.r_[rising[rank_starts(size, 3 * most // 4)], edges]
    return np.unique(rising.searchsorted(edges.astype(rising.dtype)).clip(max=size - 1))


def in_order(values: np.ndarray, counts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The values that count, sorted, with their counts. None stands for counts of 1."""
    if counts is None:
        return np.sort(values), None
    order = np.argsort(values)
    order = order[counts[order] > 0]
    return values[order], counts[order]
