"""Two columns as points or cells of the unit square. A value that ties is an interval."""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bernjax._core.arrays import AnyArray
from bernjax._core.checks import refuse
from bernjax._core.compression import bin_means, tie_labels
from bernjax._data.intake import kish_efficiency
from bernjax._data.table import Table
from bernjax._distribution import copula_formulas
from bernjax._distribution.parametric import BLOCK, Part
from bernjax._solve.simplex import Matrix

from . import cells
from .cells import Kind, inside

_ALWAYS_EXACT = 2**17  # more distinct rows than this are merged with their close neighbours
_CELLS_PER_SD = 24  # merging then changes a variance by about one part in 7,000

_ENTRIES = 2**16  # of the rows, that are built at a time: they fit a cache, and bound the memory


class Products(NamedTuple):
    """The density of each component of a copula in each of n cells: a matrix never built whole.

    Its rows are first[i] * second[k], in the order of (i, k), and then the `others`.
    """

    first: np.ndarray  # (degree + 1, n)
    second: np.ndarray  # (degree + 1, n)
    others: np.ndarray  # (parts, n)
    chosen: np.ndarray  # the rising positions of the rows that are kept

    @property
    def size(self) -> int:
        """How many weights the polynomial has."""
        return len(self.first) ** 2

    def mixed(self, shares: AnyArray) -> np.ndarray:
        shares = np.bincount(self.chosen, shares, self.size + len(self.others))
        weights = shares[: self.size].reshape(len(self.first), -1)
        return (
            np.einsum("ij,ij->j", weights @ self.second, self.first)
            + shares[self.size :] @ self.others
        )

    def summed(self, factors: AnyArray) -> AnyArray:
        products = (self.first * factors) @ self.second.T
        return np.concatenate([products.ravel(), self.others @ factors])[self.chosen]

    def rows(self, columns: slice = slice(None)) -> np.ndarray:
        i, k = np.divmod(self.chosen[self.chosen < self.size], len(self.first))
        others = self.others[self.chosen[len(i) :] - self.size, columns]
        return np.concatenate([self.first[i, columns] * self.second[k, columns], others])

    def gram(self, scales: AnyArray) -> AnyArray:
        step = max(_ENTRIES // len(self.chosen), 512)
        blocks = (slice(first, first + step) for first in range(0, len(scales), step))
        return reduce(np.add, (Matrix(self.rows(k)).gram(scales[k]) for k in blocks))

    def subset(self, chosen: AnyArray) -> "Products":
        return self._replace(chosen=self.chosen[chosen])

    def promising(self, scores: AnyArray, in_use: AnyArray) -> AnyArray:
        """Peaks on the grid of weights, and all the others. A small problem is quickest whole."""
        width = len(self.first)
        grid = np.pad(scores[: self.size].reshape(width, width), 1, constant_values=-np.inf)
        own = grid[1:-1, 1:-1]
        around = [grid[1:-1, :-2], grid[1:-1, 2:], grid[:-2, 1:-1], grid[2:, 1:-1]]
        is_peak = (own >= np.max(around, axis=0)) & (own > 1)
        return np.r_[is_peak.ravel() | (width <= 6), np.ones(len(self.others), bool)]

    def equalities(self) -> np.ndarray:
        """G, for which G @ shares = 0 says that the margins are uniform.

        The rows of the weights have equal sums, and so have the columns. The `others` have uniform
        margins of their own.
        """
        width = len(self.first)
        contrasts = np.eye(width)[1:] - 1 / width
        lines = [contrasts.repeat(width, axis=1), np.tile(contrasts, width)]
        return np.pad(np.concatenate(lines), ((0, 0), (0, len(self.others))))


class Group(NamedTuple):
    """Cells whose likelihood has one formula. Their narrower side comes first."""

    rows: np.ndarray
    sides: tuple[Kind, Kind]
    is_transposed: bool
    centres: np.ndarray
    halves: np.ndarray


class Pairs(NamedTuple):
    """A value that ties with others could be anywhere within `halves` of its centre."""

    centres: np.ndarray  # (2, n)
    halves: np.ndarray
    counts: np.ndarray
    efficiency: float  # the effective sample size over the sum of the counts
    of_row: np.ndarray  # the cell of each row of the table
    has_estimated_margins: bool = True
    sketched: bool = False

    @property
    def size(self) -> float:
        return float(self.efficiency * self.counts.sum())

    def rows(self, degree: int, others: np.ndarray) -> Products:
        """The likelihood of each cell under each component."""

        def along(centres: np.ndarray, halves: np.ndarray) -> np.ndarray:
            if halves.any():
                return np.ascontiguousarray(cells.mean_betas(degree + 1, centres, halves).T)
            return np.asarray(copula_formulas.beta_densities(degree + 1, centres)).T

        first, second = map(along, self.centres, self.halves)
        return Products(first, second, others, np.arange((degree + 1) ** 2 + len(others)))

    def groups(self) -> Iterator[Group]:
        is_transposed = self.halves[0] > self.halves[1]
        centres, halves = (np.where(is_transposed, a[::-1], a) for a in (self.centres, self.halves))
        is_point = halves[1] < cells.SHORTEST
        masks = {(Kind.POINT, Kind.POINT): is_point}
        for kind, mask in cells.kinds(centres[0], halves[0]).items():
            masks[kind, Kind.WIDE] = mask & ~is_point
        for sides, mask in masks.items():
            for transposed in (False, True):
                found = np.flatnonzero(mask & (is_transposed == transposed))
                size = BLOCK if sides[0] is Kind.WIDE else 8 * BLOCK
                for start in range(0, len(found), size):
                    rows = found[start : start + size]
                    yield Group(rows, sides, transposed, centres[:, rows], halves[:, rows])


class PartLikelihood:
    """A function that gives a parametric part's mean density over each cell."""

    def __init__(self, pairs: Pairs) -> None:
        self._size = len(pairs.counts)
        self._means = [
            (g.rows, g.is_transposed, cells.mean_density(g.sides, g.centres, g.halves))
            for g in pairs.groups()
        ]

    def __call__(self, part: Part) -> np.ndarray:
        row = np.empty(self._size)
        for rows, is_transposed, mean in self._means:
            row[rows] = mean(part.transposed() if is_transposed else part)
        return np.maximum(row, 0)  # a difference may round below it

    def rows(self, parts: tuple[Part, ...]) -> np.ndarray:
        rows = np.empty((len(parts), self._size))
        for row, part in zip(rows, parts, strict=True):
            row[:] = self(part)
        return rows


class Distinct(NamedTuple):
    """The distinct rows of a table, in an order that does not depend on the table's."""

    values: np.ndarray  # (columns, n)
    counts: np.ndarray
    of_row: np.ndarray  # which of them each row of the table is
    is_tied: np.ndarray  # (columns, n): whether each value stands for an interval
    efficiency: float  # the effective sample size over the sum of the counts

    @property
    def size(self) -> float:
        return float(self.efficiency * self.counts.sum())

    def rank_cells(self, column: int, unit: float) -> np.ndarray:
        """Centres and half-lengths: ranks over n + 1, where a count is worth `unit` rows."""
        index = np.unique(self.values[column], return_inverse=True)[1]
        totals = np.bincount(index, unit * self.counts)
        centres, halves = totals.cumsum() - totals / 2 + 0.5, totals / 2
        return np.stack([centres[index], halves[index] * self.is_tied[column]]) / (totals.sum() + 1)

    def value_cells(self, column: int, ends: tuple) -> np.ndarray:
        """Lower and upper limits: a value that ties stands for those that are nearest to it."""
        x = self.values[column]
        rising, index = np.unique(x, return_inverse=True)
        gaps = np.pad(np.diff(rising), 1, "edge")
        reach = np.minimum(gaps[:-1], gaps[1:])[index] / 2 * self.is_tied[column]
        return np.stack([np.maximum(x - reach, ends[0]), np.minimum(x + reach, ends[1])])


def distinct_rows(table: Table) -> Distinct:
    """Equal values are ties if they are in different rows, and copies if the whole row repeats."""
    index, first = tie_labels(table.values)
    values, counts = table.values[:, first], np.bincount(index, table.counts)
    copies = counts if table.weights_are_counts else np.bincount(index)
    # A row that is far commoner than the others is no copy: it is where every column is at a limit.
    is_common = copies > max(10 * np.median(copies), 0.01 * copies.sum())
    is_tied = np.empty(values.shape, bool)
    for flags, x in zip(is_tied, values, strict=True):
        _, same, rows = np.unique(x, return_inverse=True, return_counts=True)
        flags[:] = (rows[same] > 1) | is_common
    # Copies say nothing new about the shape, so they must not raise the degree.
    exact = copies[~is_tied.all(axis=0)]
    efficiency = kish_efficiency(exact) if len(exact) else 1.0
    return Distinct(values, counts, index, is_tied, float(efficiency * table.rows_per_count))


def on_square(table: Table, rows: Distinct, ranks: bool) -> np.ndarray:
    """The centres and half-lengths of both columns, with shape (2, 2, n)."""
    if ranks:
        sides = [rows.rank_cells(k, table.rows_per_count) for k in range(2)]
    else:
        for name, x in zip(table.names, map(table.as_given, table.values), strict=True):
            what = f"values in column {name!r} lie outside [0, 1]"
            refuse((x < 0) | (x > 1), x, what, "Pass ranks=True, or the values of their cdf.")
        sides = [as_cells(*rows.value_cells(k, (0, 1))) for k in range(2)]
    return np.array(sides)


def as_cells(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Limits as centres and half-lengths."""
    return np.stack([lower + (upper - lower) / 2, (upper - lower) / 2])


def pairs_of(first: np.ndarray, second: np.ndarray, rows: Distinct) -> Pairs:
    """From two columns of cells. Equal cells are merged, and close ones if there are very many."""
    centres, halves = np.stack([first, second], axis=1)
    pairs = Pairs(centres, halves, rows.counts, rows.efficiency, rows.of_row)
    if len(rows.values) > 2 and halves.any():
        pairs = _merged(pairs, tie_labels(np.r_[centres, halves])[0])
    if len(pairs.counts) <= _ALWAYS_EXACT:
        return pairs
    u, v = ndtri(inside(pairs.centres))
    slope = np.clip(pairs.counts @ (u * v) / (pairs.counts @ (u * u)), -1, 1)
    rest = (v - slope * u) / max(np.std(v - slope * u), 0.01)
    keys = np.floor(_CELLS_PER_SD * np.r_[[u, rest], pairs.halves])
    return _merged(pairs, tie_labels(keys)[0])._replace(sketched=True)


def _merged(pairs: Pairs, labels: np.ndarray) -> Pairs:
    """The cells of each label as their mean."""
    counts, *means = bin_means(labels, pairs.counts, *pairs.centres, *pairs.halves)
    centres, halves = np.reshape(means, (2, 2, -1))
    return pairs._replace(
        centres=centres, halves=halves, counts=counts, of_row=labels[pairs.of_row]
    )
