"""Few rows that stand for many, in the data's units.

Rows that depend on each other: clusters, and stretches of a chain.

How much less than their number the rows are worth: for copies, uneven weights and chains.

The order of the rows matters only with `sampling="chain"`. Otherwise it can only raise a warning.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Flag, Scalar, bucket, is_traced, matmul, padded
from bernjax._core.compiling import program
from bernjax._core.compression import in_runs, on_host, padded_with_last
from bernjax._errors.covariance import autocorrelation_time, variance_of_total

from .intake import are_counts
from .kinds import Data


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


# More are merged, which leaves a variance unbiased and adds about 1% of noise to an error.
MOST_GROUPS = 2**13


class Groups(NamedTuple):
    """For each of the user's rows: the row of the `Source` that stands for it, and its group."""

    row: AnyArray
    group: AnyArray
    counts: AnyArray
    totals: AnyArray  # of the counts, for each group

    def with_padding(self) -> "Groups":
        """Concrete groups at one of a few sizes, so that programs are shared."""
        return jax.tree.map(lambda column: padded(column, bucket(len(column), 256)), self)


def variance_of_scores(
    scores: Array, source: Source, groups: Groups | None, is_chain: bool = False
) -> Array:
    """The (k, k) covariance of the total score, from the centred (rows, k) scores of `source`."""
    if groups is None:
        return matmul(scores.T * source.variances, scores)
    row, group, totals = groups.row.astype(int), groups.group.astype(int), groups.totals

    def means(column: Array) -> Array:
        sums = jax.ops.segment_sum(groups.counts * column[row], group, len(totals))
        return sums / jnp.where(totals > 0, totals, 1)

    # One column at a time, since there may be millions of rows.
    return variance_of_total(jax.lax.map(means, scores.T).T, jnp.asarray(totals), chain=is_chain)


def cluster_efficiency(source: Source, groups: Groups) -> Array:
    """The effective sample size over the sum of the counts: 1 over the design effect."""
    if not is_traced(source, groups):
        source, groups = source.with_padding(), groups.with_padding()
    return _cluster_efficiency(source, groups)[()]


@program
def _cluster_efficiency(source: Source, groups: Groups) -> Array:
    # It is measured on cosines of the ranks, which show what a density can depend on.
    source, groups = jax.lax.stop_gradient((source, groups))
    counts, n = jnp.asarray(source.counts), source.counts.sum()
    values = jnp.where(counts > 0, typical(*source.limits), jnp.inf)
    rising, own = jax.lax.sort((values, counts), num_keys=1)
    ranks = own.cumsum()[jnp.searchsorted(rising, values, "right") - 1] / n
    waves = jnp.cos(np.pi * ranks[:, None] * jnp.arange(1, 5, dtype=ranks.dtype))
    waves -= matmul(counts, waves) / n
    ratio = matmul(counts, waves**2).sum() / variance_of_scores(waves, source, groups).trace()
    return jnp.fmax(ratio, jnp.sum(groups.totals > 0) / n)  # a cluster is worth at least one row


_EXAMINED = 2**15  # rows: enough to see ties or autocorrelation in any number
_SHORTEST_CHAIN = 200  # in fewer rows, an autocorrelation of 0.3 can be chance
# However slowly a chain mixes, its fit shows the draws in as much detail as this many rows would.
_LEAST_SIZE = 200


class Design(NamedTuple):
    """Effective sample sizes, over the sum of the counts, and signs of a wrong `sampling`."""

    efficiency: Scalar = 1.0  # for the choice of smoothness
    error_efficiency: Scalar = 1.0  # for how far the sample may stray from its distribution
    fractional: Flag = False  # whether the default met sample weights that cannot be counts
    chained: Flag = False  # whether it met rows that look like a chain
    omitted: Scalar = 0.0  # how many rows were left out for a missing value


def design(data: Data, counts: AnyArray, weights: AnyArray | None, sampling: str) -> Design:
    if (limits := data._limits()) is None:
        return Design()
    kish = 1.0
    if weights is not None:  # Kish's effective size is sum(w)^2 / sum(w^2)
        top = weights.max()
        kish = counts.sum() / (counts * (weights / top)).sum() / top  # squares might overflow
    if sampling == "weighted":
        return Design(kish, kish)
    values = typical(*limits)
    if sampling == "chain":
        size = len(values) if is_traced(values, counts) else bucket(len(values), 1024)
        time = _autocorrelation_time(padded(values, size), padded(counts, size))
        least = (_LEAST_SIZE / (kish * counts.sum())).clip(max=1)
        return Design(kish * (1 / time).clip(min=least), kish / time)

    fractional = weights is not None and ~are_counts(weights if data._is_tally else counts)
    error_efficiency = 1 + fractional * (kish - 1)
    if data._is_tally:
        return Design(error_efficiency, error_efficiency, fractional)
    exact = counts if limits[0] is limits[1] else counts * (limits[0] == limits[1])
    examine = _examine_traced if is_traced(values, counts) else _examine
    copies, chained = examine(values, counts, exact)
    efficiency = fractional * kish + (1 - fractional) / copies
    return Design(efficiency, error_efficiency, fractional, chained)


def _examine(values: AnyArray, counts: AnyArray, exact: AnyArray) -> tuple[Scalar, Flag]:
    """`_copies` and `_is_chain`, for concrete rows."""
    values, exact, present = np.asarray(values), np.asarray(exact), counts[:_EXAMINED] > 0
    head, chained = values[:_EXAMINED], False
    if len(head) >= _SHORTEST_CHAIN and present.any():
        chained = _is_chain(head, present, np.sort(head[present])[present.sum() // 2])
    if len(values) > 4 * _EXAMINED:  # a random part shows whether there are ties to sort for
        some = np.random.default_rng(0).choice(len(values), _EXAMINED, replace=False)
        if on_host(values[some], exact[some])[1].max(initial=0) <= 1:
            return 1.0, chained
    values, exact = on_host(values, exact)
    return _copies(values.astype(float), exact) if exact.max(initial=0) > 1 else 1.0, chained


def _examine_traced(values: AnyArray, counts: AnyArray, exact: AnyArray) -> tuple[Scalar, Flag]:
    head, present, chained = values[:_EXAMINED], counts[:_EXAMINED] > 0, False
    if len(head) >= _SHORTEST_CHAIN:
        rising = jnp.sort(jnp.where(present, head, jnp.inf))
        chained = _is_chain(head, present, rising[present.sum() // 2])
    values, exact = padded_with_last(values, exact)
    return _copies(jnp.where(exact > 0, values, 0), exact), chained


def _copies(values: AnyArray, counts: AnyArray) -> Scalar:
    """How many ties are worth one observation: the overdispersion of the distinct values' counts.

    Rounding leaves Poisson counts in the gaps between values. The root of a count over its gap then
    has the variance 1 / (4 gap), and its third differences hold little else. Copies of continuous
    values, and heaps on round ones, raise that variance by their number.
    """
    # One value with many copies is a spike, which says nothing about the other rows.
    counts = counts.clip(max=(counts * (np.arange(len(counts)) != counts.argmax())).max())
    is_gap = counts[1:] > 0
    gaps = (values[1:] - values[:-1]) * is_gap
    gaps = gaps / (gaps.sum() + ~is_gap.any()) + ~is_gap
    roots = ((counts[1:] + counts[:-1] + ~is_gap) / (2 * gaps)) ** 0.5
    third = roots[3:] - 3 * roots[2:-1] + 3 * roots[1:-2] - roots[:-3]
    variances = (1 / gaps[3:] + 9 / gaps[2:-1] + 9 / gaps[1:-2] + 1 / gaps[:-3]) / 4
    dispersion = (is_gap[3:] * third**2 / variances).sum() / is_gap[3:].sum().clip(min=1)
    most = counts.sum() / (counts > 0).sum().clip(min=1)  # each distinct value is worth one
    return dispersion.clip(max=most).clip(min=1)


def _is_chain(values: AnyArray, present: AnyArray, median: Scalar) -> Flag:
    """Whether neighbouring rows are alike, and distant ones are not, as they are in sorted rows."""
    above = (values > median) * present
    signs = (above - above.sum() / present.sum()) * present
    lags = 0, 1, len(values) // 50, len(values) // 20
    total, near, *distant = (signs[lag:] @ signs[: len(signs) - lag] for lag in lags)
    return (near > 0.3 * total) & (distant[0] < 0.1 * total) & (distant[1] < 0.1 * total)


@program
def _autocorrelation_time(values: AnyArray, counts: AnyArray) -> Array:
    """How many rows are worth one, for cosines of the ranks: what a density can depend on."""
    present = counts > 0
    values = jax.lax.stop_gradient(jnp.where(present, values, jnp.inf))
    ranks = jnp.searchsorted(jnp.sort(values), values).astype(values.dtype) / present.sum()
    waves = jnp.cos(np.pi * ranks[:, None] * jnp.arange(1, 5))
    waves -= waves.mean(axis=0, where=present[:, None])
    return autocorrelation_time(jnp.where(present[:, None], waves, 0)).mean()
