"""Two columns as points or cells of the unit square."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bernjax._distribution.joint.parametric import Part, inside
from bernjax._problem.basis import basis, sums_from_top
from bernjax._problem.products import Products
from bernjax._runtime.checks import refuse

from .sampling import design
from .table import Table
from .values import Values

_ALWAYS_EXACT = 2**17  # more distinct rows than this are merged with their close neighbours
_GAUSS = 0.6**0.5 * np.array([[-1], [0], [1]]), np.array([5, 8, 5]) / 18


class Pairs(NamedTuple):
    """A value that ties with others could be anywhere within `halves` of its centre."""

    centres: np.ndarray  # (2, n)
    halves: np.ndarray
    counts: np.ndarray
    efficiency: float  # the effective sample size over the sum of the counts
    ranked: bool = False
    sketched: bool = False

    @property
    def size(self) -> float:
        return self.efficiency * self.counts.sum()

    def rows(self, degree: int, others: np.ndarray) -> Products:
        first, second = (
            _mean_basis(degree, t, half) for t, half in zip(self.centres, self.halves, strict=True)
        )
        return Products(first, second, others)

    def part_rows(self, parts: tuple[Part, ...]) -> np.ndarray:
        """Each part's mean density over each cell: exact lengthwise, by three nodes crosswise."""
        rows, (offsets, sizes) = np.zeros((len(parts), len(self.counts))), _GAUSS
        tall = self.halves[1] > self.halves[0]
        wide = ~tall & (self.halves[0] > 0)
        for row, part in zip(rows, parts, strict=True):
            row[~tall & ~wide] = np.exp(part.terms(*self.centres[:, ~tall & ~wide])[0])
            for cells, own, order in ((tall, part, 1), (wide, part.transposed(), -1)):
                if cells.any():
                    u, v = self.centres[::order, cells]
                    across, along = self.halves[::order, cells]
                    lower, upper = (
                        own.terms(u + across * offsets, v + h)[1] for h in (-along, along)
                    )
                    row[cells] = np.maximum(sizes @ (upper - lower), 0) / (2 * along)
        return rows


def _mean_basis(degree: int, centres: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """The mean of each beta density over each interval, with shape (degree + 1, n)."""
    rows = np.asarray(basis(degree + 1, degree, centres, 1 - centres, degree + 1))
    wide = halves > 1e-7
    ends = np.clip(centres[wide] + np.array([[-1], [1]]) * halves[wide], 0, 1)
    cdfs = sums_from_top(basis(degree + 2, degree + 1, ends, 1 - ends)[1:])
    rows[:, wide] = np.maximum(cdfs[:, 1] - cdfs[:, 0], 0) / (ends[1] - ends[0])
    return rows


def efficiency_of(table: Table) -> float:
    """Uneven weights and copies of whole rows are worth less than they count for."""
    weights = table.counts if table.weighted else None
    with np.errstate(all="ignore"):
        designs = [design(Values(x), table.counts, weights, "independent") for x in table.values]
    return float(max(found.efficiency for found in designs))


def on_square(table: Table, ranks: bool) -> Pairs:
    if not ranks:
        for name, x in zip(table.names, table.values, strict=True):
            what = f"values in column {name!r} lie outside [0, 1]"
            refuse((x < 0) | (x > 1), x, what, "Pass ranks=True, or the values of their cdf.")
    order = np.lexsort(table.values)
    values, efficiency = table.values[:, order], efficiency_of(table)
    starts = np.flatnonzero(np.r_[True, np.diff(values).any(axis=0)])
    values, counts = values[:, starts], np.add.reduceat(table.counts[order], starts)
    # Ranks are divided by n + 1. Weights that are not counts have no n but their effective size.
    unit = efficiency if (counts % 1).any() else 1.0
    cells = [_rank_cells(x, counts * unit) if ranks else tie_cells(x, (0, 1)) for x in values]
    return condensed_pairs(Pairs(*np.stack(cells, axis=1), counts, efficiency, ranks))  # pyright: ignore


def _rank_cells(x: np.ndarray, counts: np.ndarray) -> np.ndarray:
    _, index, rows = np.unique(x, return_inverse=True, return_counts=True)
    totals = np.bincount(index, counts)
    centres, halves = totals.cumsum() - totals / 2 + 0.5, (rows > 1) * totals / 2
    return np.stack([centres, halves])[:, index] / (counts.sum() + 1)


def tie_cells(x: np.ndarray, ends: tuple) -> np.ndarray:
    """Centres and half-lengths: a value that ties stands for those that are nearest to it."""
    rising, index, rows = np.unique(x, return_inverse=True, return_counts=True)
    gaps = np.pad(np.diff(rising), 1, "edge")
    reach = np.minimum(gaps[:-1], gaps[1:]) / 2 * (rows > 1)
    lower, upper = np.maximum(rising - reach, ends[0]), np.minimum(rising + reach, ends[1])
    return np.stack([lower + (upper - lower) / 2, (upper - lower) / 2])[:, index]


def condensed_pairs(pairs: Pairs) -> Pairs:
    """Very many rows as the means of cells that are small in their normal scores."""
    if len(pairs.counts) <= _ALWAYS_EXACT:
        return pairs
    u, v = ndtri(inside(pairs.centres))
    slope = np.clip(pairs.counts @ (u * v) / (pairs.counts @ (u * u)), -1, 1)
    rest = (v - slope * u) / max(np.std(v - slope * u), 0.01)
    index = np.unique(np.floor(24 * u) * 2**20 + np.floor(24 * rest), return_inverse=True)[1]
    counts = np.bincount(index, pairs.counts)
    centres, halves = (
        np.stack([np.bincount(index, pairs.counts * x) / counts for x in a]) for a in pairs[:2]
    )
    return pairs._replace(centres=centres, halves=halves, counts=counts, sketched=True)
