"""Every kind of data as the same columns, and many concrete rows as a few that stand for them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bernjax._core.arrays import AnyArray, bucket, padded
from bernjax._core.compression import condensed, on_host, padded_with_last

from .kinds import Censored, Data, Values
from .noisy import Noisy
from .sampling import run_starts, typical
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
        """For a program: each absent row, which may hold anything, copies one that is present."""
        index = jnp.where(self.counts > 0, jnp.arange(len(self.counts)), self.counts.argmax())
        return self.select(index)._replace(counts=self.counts)

    def merged(self) -> "Rows":
        """The same, but that exact values are also sorted and distinct."""
        if not self.are_values:
            return self.filled()
        values, counts = padded_with_last(self.lower, self.counts)
        return Rows(values, None, None, counts)


def compressed(rows: Rows) -> tuple[Rows, bool]:
    """About `MOST_ROWS` rows or fewer, and whether some stand for several that were not equal."""
    if len(rows.counts) <= MOST_ROWS:
        return with_room(rows), False
    if not rows.are_values:
        return with_room(_in_cells(rows.select(rows.counts > 0))), True
    x, counts = np.asarray(rows.lower), np.asarray(rows.counts)
    if len(x) > _CHUNK:
        chunks = (slice(first, first + _CHUNK) for first in range(0, len(x), _CHUNK))
        parts = [_in_runs(*on_host(x[k], counts[k]), 8 * MOST_ROWS) for k in chunks]
        x, counts = map(np.concatenate, zip(*parts, strict=True))
    x, counts = on_host(x, counts)
    means, totals = _in_runs(x, counts, MOST_ROWS)
    return with_room(Rows(means, None, None, totals)), len(means) < len(x)


def with_room(rows: Rows) -> Rows:
    """Concrete rows in float64, followed by absent ones up to one of a few sizes."""
    size = _FEW if len(rows.counts) <= _FEW else bucket(len(rows.counts), MOST_ROWS)
    return Rows(*(None if a is None else padded(np.asarray(a, float), size) for a in rows))  # pyright: ignore


def _in_runs(rising: np.ndarray, counts: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the count of each run of neighbours."""
    if len(rising) <= most:
        return rising, counts
    starts = run_starts(rising, most)
    totals, last = np.add.reduceat(counts, starts), np.r_[starts[1:], len(rising)] - 1
    means = np.add.reduceat(counts * rising, starts) / totals
    return means.clip(rising[starts], rising[last]), totals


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
        totals, x, log = condensed(places[own], counts[own], middles[own] / unit, logs[own])
        x, width = x * unit, np.exp(log) * (group >= 4)
        if upper is None:
            parts.append(Rows(x, None, width, totals))
        else:
            first = np.where(group in (1, 3), -np.inf, x - width / 2)
            last = np.where(group in (2, 3), np.inf, x + width / 2)
            parts.append(Rows(first, last, None, totals))
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
