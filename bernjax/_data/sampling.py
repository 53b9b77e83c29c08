"""What the rows of one variable are worth, and a bounded record of how they were drawn.

Copies, uneven weights, clusters and chains all make the rows worth less than their number. That
effective size chooses the smoothness. The order of the rows matters only with `sampling="chain"`;
otherwise it can only raise a warning.

A sandwich needs each row's own score, which binning with moments would lose. So a `Source` keeps
some of the rows themselves, each with the counts of its neighbours in rank.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from bernjax._core.arrays import (
    AnyArray,
    Flag,
    Scalar,
    bucket,
    cast,
    constant,
    in_jax,
    may_be_set,
    namespace,
    padded,
    segment_sum,
    window,
)
from bernjax._core.compression import merge_ties, rank_starts
from bernjax._errors.covariance import Dependence, Groups, autocorrelation_time, design_effect

from .intake import LARGE_COUNT, TABLE_SIZE, Intake, are_whole, kish_efficiency
from .kinds import Data

_SOURCE_ROWS = 4096  # enough for the variance of any smooth score
# More are merged, which leaves a variance unbiased and adds about 1% of noise to an error.
_MOST_GROUPS = 2**13
_EXAMINED = 2**15  # rows: enough to see autocorrelation in any number
_SHORTEST_CHAIN = 200  # in fewer rows, an autocorrelation of 0.3 can be chance
# However slowly a chain mixes, its fit shows the draws in as much detail as this many rows would.
_LEAST_SIZE = 200
_SMALL = 20  # of a count


Labelling = Callable[[AnyArray, AnyArray], np.ndarray]


class Source(NamedTuple):
    """Rows as they were given, for work that moves the warp or asks how they were sampled."""

    data: Data
    counts: AnyArray
    variances: AnyArray  # of the counts, from one sample to another
    groups: Groups | None = None  # if the rows are clustered, or a chain

    @property
    def limits(self) -> tuple[AnyArray, AnyArray]:
        return self.data._limits()  # pyright: ignore

    def dependence(self, sampling: str) -> Dependence:
        return Dependence(self.counts, self.variances, self.groups, sampling == "chain")

    def with_padding(self) -> "Source":
        """Concrete rows at one of a few sizes, with copies of the last that count nothing."""
        if in_jax(self):
            return self
        size = bucket(count := len(self.counts), 256, steps=1 if count <= 4096 else 4)
        data = self.data._select(np.arange(size).clip(max=count - 1))
        groups = jax.tree.map(lambda column: padded(column, bucket(len(column), 256)), self.groups)
        return Source(data, padded(self.counts, size), padded(self.variances, size), groups)

    def select(self, index: AnyArray | slice) -> "Source":
        return Source(self.data._select(index), self.counts[index], self.variances[index])


def typical(lower: AnyArray, upper: AnyArray) -> AnyArray:
    """One value for each row: the middle of its limits, or the one that is finite."""
    if lower is upper:
        return lower
    xp = namespace(lower, upper)
    lower, upper = xp.where(xp.isinf(lower), upper, lower), xp.where(xp.isinf(upper), lower, upper)
    return xp.where(xp.isinf(lower), np.nan, lower / 2 + upper / 2)


def quantiles(rising: AnyArray, counts: AnyArray, levels: AnyArray) -> AnyArray:
    total = counts.cumsum()
    below = (total < levels[:, None] * total[-1]).sum(axis=1)
    return rising[below.clip(max=len(rising) - 1)]


def source_of(
    data: Data,
    counts: AnyArray,
    variances: AnyArray,
    intake: Intake,
    apart: Labelling | None = None,
) -> Source:
    """A few thousand of the rows if they are concrete, with the groups that all the rows form.

    No row stands for another to whose limits `apart` gives another label.
    """
    source, size = Source(data, counts, variances), len(counts)
    if in_jax(source):
        source, row = source.select(slice(None)), np.arange(size)
    else:
        source, row = _thinned(source, apart)
    if not intake.is_dependent:
        return source
    if intake.clusters is None:  # the groups of a chain are consecutive stretches
        present = (counts > 0).cumsum()
        group = (present - 1).clip(min=0) // (1 + (present[-1] - 1).clip(min=0) // _MOST_GROUPS)
    else:
        group = intake.clusters % _MOST_GROUPS
    totals = segment_sum(counts, group, min(size, _MOST_GROUPS))
    return source._replace(groups=Groups(row, group, counts, totals))


def _thinned(source: Source, apart: Labelling | None) -> tuple[Source, AnyArray]:
    """Rows that have the counts of their neighbours in rank, and which stands for each of all."""
    present = np.flatnonzero(source.counts > 0)
    if len(present) <= _SOURCE_ROWS:
        return cast(source.select(present), float, np), ((source.counts > 0).cumsum() - 1).clip(
            min=0
        )
    lower, upper = (limit[present] for limit in source.limits)
    kinds = (lower < upper) * (1 + np.isinf(lower) + 2 * np.isinf(upper))
    kinds += 4 * apart(lower, upper) if apart else 0
    values = typical(lower, upper)
    index = np.zeros(len(source.counts), int)
    chosen = np.zeros(0, int)
    for kind in np.flatnonzero(np.bincount(kinds)):  # exact, bounded, and open on either side
        rows = np.flatnonzero(kinds == kind)
        rows = rows[np.argsort(values[rows])]
        starts = rank_starts(len(rows), max(_SOURCE_ROWS * len(rows) // len(present), 32))
        if kind > 0 and kind % 4 == 0:  # exact rows that are kept apart, which are all one value
            starts = starts[:1]
        sizes = np.diff(starts, append=len(rows))
        index[present[rows]] = len(chosen) + np.arange(len(starts)).repeat(sizes)
        chosen = np.r_[chosen, present[rows[starts + (sizes - 1) // 2]]]
    counts, variances = (np.bincount(index, column) for column in source[1:3])
    return Source(cast(source.data._select(chosen), float, np), counts, variances), index


def cluster_efficiency(source: Source) -> Array:
    """1 over the design effect, on cosines of the ranks: what a density can depend on."""
    counts, groups = constant((source.counts, source.groups))
    assert groups is not None
    waves = _rank_cosines(typical(*source.limits), counts, "right")
    least = (groups.totals > 0).sum() / counts.sum()  # a cluster is worth at least one row
    effect = design_effect(waves, constant(source.dependence("weighted")))
    return namespace(effect).fmax(1 / effect, least)


def _rank_cosines(values: AnyArray, counts: AnyArray, side: str) -> Array:
    """Four waves in the share of the counts below each value, or with side="right" up to it."""
    xp = namespace(values, counts)
    values = constant(xp.where(counts > 0, values, np.inf))
    order = xp.argsort(values)
    totals = xp.pad(xp.asarray(counts)[order].cumsum(), (1, 0))
    ranks = totals[xp.searchsorted(values[order], values, side)] / totals[-1]
    return xp.cos(np.pi * ranks[:, None] * xp.arange(1, 5, dtype=ranks.dtype))


class Extremes(NamedTuple):
    """The most extreme of exact values."""

    limits: tuple[Scalar, Scalar]  # beyond each lie about n^(1/3) rows, and at least 0.3% of all
    farthest: Scalar
    inflation: Scalar  # the standard deviation, over that without up to three rows at each end

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, rising: AnyArray, counts: AnyArray) -> "Extremes":
        xp, (rising, counts) = namespace(rising, counts), constant((rising, counts))
        totals = counts.cumsum()
        n, trimmed = totals[-1], (totals[-1] // 6).clip(max=3)
        share = xp.clip(n ** (-2 / 3), 0.003, 0.25)
        first, middle, last = quantiles(rising, counts, xp.stack([share, 0 * n + 0.5, 1 - share]))
        inner = totals.clip(trimmed, n - trimmed) - (totals - counts).clip(trimmed, n - trimmed)
        shares = xp.stack([counts / n, inner / (n - 2 * trimmed)])
        x = (rising - middle) / abs(rising - middle).max()  # whose squares cannot overflow
        whole, rest = (shares * (x - (shares * x).sum(axis=1, keepdims=True)) ** 2).sum(axis=1)
        inflation = xp.where(rest > 0, whole / rest, 1) ** 0.5
        return cls((first, last), rising[abs(x).argmax()], inflation)


class Design(NamedTuple):
    """Effective sample sizes, over the sum of the counts, and signs of a wrong `sampling`."""

    efficiency: Scalar = 1.0  # for the choice of smoothness
    error_efficiency: Scalar = 1.0  # for how far the sample may stray from its distribution
    fractional: Flag = False  # whether the default met sample weights that cannot be counts
    chained: Flag = False  # whether it met rows that look like a chain
    omitted: Scalar = 0.0  # how many rows were left out for a missing value
    clusters: Scalar = 0  # how many, if any were given
    heaviest: Scalar = 0.0  # the share of the heaviest row, if the weights are no counts
    large_count: Scalar = 0.0  # the mean of whole weights, if they do not look like a tally
    follow_up: tuple[Scalar, ...] = ()  # of intervals: see `follow_up`
    extremes: Extremes | None = None  # of exact values, if a warp is chosen for them
    are_counts: Flag = False  # whether the values are small whole numbers, with many ties

    def tie_efficiency(self, n: Scalar) -> Scalar:
        """For a spike, which must outweigh the heaviest row many times over."""
        return self.efficiency / namespace(self, n).maximum(self.efficiency * self.heaviest * n, 1)


def design(data: Data, counts: AnyArray, weights: AnyArray | None, sampling: str) -> Design:
    if (limits := data._limits()) is None:
        return Design()
    kish = 1.0 if weights is None else kish_efficiency(weights, counts)
    heaviest = 0.0 if weights is None else weights.max() / counts.sum()
    if sampling == "weighted":
        return Design(kish, kish, heaviest=heaviest)
    values = typical(*limits)
    if sampling == "chain":
        times = _autocorrelation_times(values, counts)
        least = (_LEAST_SIZE / (kish * counts.sum())).clip(max=1)
        return Design(
            kish * (1 / times.mean()).clip(min=least), kish / times.max(), heaviest=heaviest
        )

    fractional = weights is not None and ~are_whole(weights if data._is_tally else counts)
    error_efficiency = 1 + fractional * (kish - 1)
    if data._is_tally:
        return Design(error_efficiency, error_efficiency, fractional)
    exact = counts if limits[0] is limits[1] else counts * (limits[0] == limits[1])
    copies, distinct, chained, are_counts = _examine(values, counts, exact)
    efficiency = fractional * kish + (1 - fractional) / copies
    found = Design(
        efficiency,
        error_efficiency,
        fractional,
        chained,
        heaviest=heaviest * fractional,
        are_counts=are_counts,
    )
    if weights is None:
        return found
    # A tally lists each value once, and its counts follow a smooth density.
    rows = (counts > 0).sum()
    mean = counts.sum() / rows
    is_no_tally = (rows > TABLE_SIZE) & ((2 * distinct < (exact > 0).sum()) | (3 * copies > mean))
    return found._replace(large_count=mean * (is_no_tally & (mean > 4 * LARGE_COUNT) & ~fractional))


def follow_up(
    lower: AnyArray, upper: AnyArray, counts: AnyArray, ends: tuple
) -> tuple[Scalar, Scalar]:
    """The least and the greatest finite limit, beyond which the data say how much but not where.

    On a side that has a finite end, or on which no row is open, that is infinite instead.
    """
    xp, is_present = namespace(lower, upper, counts, ends), counts > 0
    limits = xp.stack([lower, upper])
    seen = xp.isfinite(limits) & is_present
    outermost = limits.min(where=seen, initial=np.inf), limits.max(where=seen, initial=-np.inf)
    first, last = (
        xp.where(((side == far) & is_present).any() & (end == far) & seen.any(), limit, far)[()]
        for side, end, limit, far in zip(limits, ends, outermost, (-np.inf, np.inf), strict=True)
    )
    return first, last


def _examine(
    values: AnyArray, counts: AnyArray, exact: AnyArray
) -> tuple[Scalar, Scalar, Flag, Flag]:
    """How many ties are worth one row, how many values differ, `chained` and `are_counts`."""
    xp = namespace(values, counts)
    head = values[:_EXAMINED]
    present = counts[:_EXAMINED] > 0
    chained = len(head) >= _SHORTEST_CHAIN and _is_chain(head, present)
    if xp is np and len(values) > _EXAMINED:
        # A random part shows whether a sort is needed. If all rows are pairs, it holds 128 of them.
        some = np.random.default_rng(0).choice(len(values), 16 * math.isqrt(len(values)), False)
        if not may_be_set(merge_ties(exact[some], values[some])[0] > 1):
            return 1.0, len(values), chained, False
    exact, values = merge_ties(exact, values)
    if not may_be_set(exact > 1):
        return 1.0, len(values), chained, False
    copies = _copies(*constant((xp.where(exact > 0, values, 0).astype(exact.dtype), exact)))
    return copies, (exact > 0).sum(), chained, _are_counts(values, exact)


def _are_counts(values: AnyArray, counts: AnyArray) -> Flag:
    """Whether distinct values are whole and small, and one holds too many for a density to show."""
    is_whole = ((values % 1 == 0) & (values >= 0)) | (counts == 0)
    small = counts * (values <= _SMALL)
    is_coarse = small.max() >= (counts.sum() / 10).clip(min=10)
    # Amounts with many zeros have few other small values.
    has_others = 4 * (small.sum() - small.max()) >= counts.sum() - small.max()
    return is_whole.all() & is_coarse & has_others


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


def _is_chain(values: AnyArray, present: AnyArray) -> Flag:
    """Whether neighbouring rows are alike, and distant ones are not, as they are in sorted rows."""
    xp, index = namespace(values, present), np.arange(len(values))
    length = (present * (index + 1)).max()  # rows of padding may follow
    above = (values > xp.sort(xp.where(present, values, np.inf))[present.sum() // 2]) * present
    signs = (above - above.sum() / present.sum()) * present
    longer = padded(signs, len(signs) * 11 // 10)
    total, near, *distant = (
        (window(longer, lag, len(signs)) * signs).sum()
        for lag in (0, 1, length // 50, length // 20)
    )
    fades = (distant[0] < 0.1 * total) & (distant[1] < 0.1 * total)
    return (length >= _SHORTEST_CHAIN) & (near > 0.3 * total) & fades


def _autocorrelation_times(values: AnyArray, counts: AnyArray) -> Array:
    """How many rows are worth one, for cosines of the ranks: what a density can depend on."""
    xp, present = namespace(values, counts), counts > 0
    waves = _rank_cosines(values, present.astype(counts.dtype), "left")
    waves -= waves.mean(axis=0, where=present[:, None])
    return autocorrelation_time(xp.where(present[:, None], waves, 0))
