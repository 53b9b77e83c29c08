"""The usual kinds of data as the same columns, in the data's units, for work that moves the warp.

Many concrete rows are compressed first, so that work does not grow with n. Each run of neighbouring
values becomes its count and its mean. Intervals and noisy values become nodes with their moments.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, bucket, cast, in_jax, namespace, padded
from bernjax._core.compression import merge_ties, run_starts, two_way_nodes

from .kinds import Censored, Data, Grouped, Values
from .noisy import Noisy
from .sampling import typical
from .sketch import Sketch

# Concrete rows are padded to one of these sizes, so that two programs serve them all.
_FEW, MOST_ROWS = 256, 1024
_CHUNK = 2**20  # more values than this are sorted a part at a time, in bounded memory


class Rows(NamedTuple):
    """Row j lies between lower[j] and upper[j]. One with a count of 0 is absent."""

    lower: AnyArray
    upper: AnyArray | None  # None if all rows are exact
    noise: AnyArray | None  # the standard deviations of their errors, if they have any
    counts: AnyArray

    @staticmethod
    def can_hold(data: Data) -> bool:
        """Of any other kind of data, `of` keeps only the limits."""
        return isinstance(data, Values | Censored | Grouped | Noisy | Sketch)

    @classmethod
    def of(cls, data: Data, counts: AnyArray) -> "Rows":
        if isinstance(data, Sketch):
            nodes = data._nodes()
            return cls(data._scale.at(nodes.t, nodes.u), None, None, counts)
        lower, upper = data._limits() or (counts, counts)
        noise = data.sigma if isinstance(data, Noisy) else None
        return cls(lower, None if upper is lower else upper, noise, counts)

    @property
    def are_values(self) -> bool:
        return self.upper is None and self.noise is None

    def as_data(self) -> Data:
        if self.noise is not None:
            return Noisy(self.lower, self.noise)
        return Values(self.lower) if self.upper is None else Censored(self.lower, self.upper)

    def select(self, index: AnyArray | slice) -> "Rows":
        return Rows(*(None if column is None else column[index] for column in self))  # pyright: ignore

    def filled(self) -> "Rows":
        """Each absent row, which may hold anything, copies one that is present."""
        xp = namespace(self)
        index = xp.where(self.counts > 0, np.arange(len(self.counts)), self.counts.argmax())
        return jax.tree.map(xp.asarray, self).select(index)._replace(counts=self.counts)

    def with_counts(self, counts: AnyArray) -> "Rows":
        return self._replace(counts=counts)

    def merged(self) -> "Rows":
        """Without absent rows, or under a trace `filled`. Exact values are sorted and distinct."""
        if not self.are_values:
            return self.filled() if in_jax(self) else self.select(self.counts > 0)
        counts, values = merge_ties(self.counts, self.lower)
        return Rows(values, None, None, counts)


def compressed(rows: Rows) -> tuple[Rows, bool]:
    """`merged` rows, and whether some stand for several that were not equal.

    Concrete ones come to about `MOST_ROWS` or fewer. A trace keeps them all.
    """
    if in_jax(rows):
        return rows.merged(), False
    if not rows.are_values:
        rows = rows.merged()
        return (rows, False) if len(rows.counts) <= MOST_ROWS else (_in_cells(rows), True)
    counts, x = rows.counts, rows.lower
    if len(x) > _CHUNK:
        chunks = (slice(first, first + _CHUNK) for first in range(0, len(x), _CHUNK))
        parts = [_run_means(*merge_ties(counts[k], x[k]), most=8 * MOST_ROWS) for k in chunks]
        counts, x = map(np.concatenate, zip(*parts, strict=True))
    counts, x = merge_ties(counts, x)
    totals, means = _run_means(counts, x, MOST_ROWS)
    return Rows(np.asarray(means, float), None, None, np.asarray(totals, float)), len(means) < len(
        x
    )


def with_room(rows: Rows, least: int = _FEW) -> Rows:
    """Concrete `merged` rows at one of a few sizes, with copies of the last that count nothing."""
    if in_jax(rows):
        return rows
    count = len(rows.counts)
    size = least if count <= least else bucket(count, MOST_ROWS)
    return cast(
        rows.select(np.arange(size).clip(max=count - 1)).with_counts(padded(rows.counts, size)),
        float,
        np,
    )


def in_halves(rows: Rows, low: Scalar, high: Scalar) -> Rows:
    """`merged` whole numbers as the two halves of their cells, with more in the denser half.

    A density that is fitted to these and then rounded has about the variance of the numbers. Even
    halves would add 1/6 to it. The slope of the log-density comes from the neighbours' counts.
    """
    xp, (x, _, _, counts) = namespace(rows), rows
    if xp is np and 2 * len(x) > MOST_ROWS:  # among so many, a cell's width does not matter
        return rows
    logs, is_next = xp.log(xp.pad(counts, 1) + 0.5), xp.pad(xp.diff(x) == 1, 1)
    has_before, has_after = x - 1 > low, x + 1 < high
    before = xp.where(has_before, xp.where(is_next[:-1], logs[:-2], math.log(0.5)), logs[1:-1])
    after = xp.where(has_after, xp.where(is_next[1:], logs[2:], math.log(0.5)), logs[1:-1])
    slopes = (after - before) / xp.where(has_before & has_after, 2, 1)
    # This moves a cell's mean by a twelfth of its slope, as a density with that slope would.
    sides = np.array([-1, 1], counts.dtype)
    halves = counts[:, None] * (1 + sides * xp.tanh(slopes[:, None] / 3)) / 2
    places = xp.where(counts[:, None] > 0, x[:, None] + sides / 4, x[-1] + 0.25)
    return Rows(places.ravel(), None, None, halves.ravel())


def _run_means(counts: AnyArray, rising: AnyArray, most: int) -> tuple[AnyArray, AnyArray]:
    """The count and the mean of each run of neighbours."""
    if len(rising) <= most:
        return counts, rising
    starts = run_starts(np.asarray(rising), most)
    totals, last = np.add.reduceat(counts, starts), np.r_[starts[1:], len(rising)] - 1
    means = np.add.reduceat(counts * rising, starts) / totals
    return totals, means.clip(rising[starts], rising[last])


def _in_cells(rows: Rows) -> Rows:
    """Rows that are alike in their place and in their width, as nodes with the same moments."""
    lower, upper, noise, counts = rows
    widths = upper - lower if noise is None else noise  # pyright: ignore
    middles = np.nan_to_num(lower if upper is None else typical(lower, upper))
    rising = np.sort(middles)
    places = rising[run_starts(rising, 128)].searchsorted(middles, "right")
    is_wide = (widths > 0) & (widths < np.inf)
    logs = np.log(np.where(is_wide, widths, 1))
    # Groups 0 to 3 are exact, open below, open above and open on both sides. The others have widths
    # that differ by factors of 4, with the narrowest rows together.
    top = logs.max(where=is_wide, initial=0 if not is_wide.any() else -np.inf)
    groups = np.where(is_wide, 4 + ((top - logs) / np.log(4)).clip(0, 4).astype(int), 0)
    if upper is not None:
        groups += np.isinf(lower) + 2 * np.isinf(upper)
    unit = rising[-1] - rising[0] or 1.0
    parts = []
    for group in np.unique(groups):
        own = groups == group
        totals, x, log = two_way_nodes(places[own], counts[own], middles[own] / unit, logs[own])
        x, width = x * unit, np.exp(log) * (group >= 4)
        if upper is None:
            parts.append(Rows(x, None, width, totals))
        else:
            first = np.where(group in (1, 3), -np.inf, x - width / 2)
            last = np.where(group in (2, 3), np.inf, x + width / 2)
            parts.append(Rows(first, last, None, totals))
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
