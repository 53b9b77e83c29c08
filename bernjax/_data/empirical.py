"""What the data say with no model: masses on points or in intervals of the unit scale."""

from typing import NamedTuple

import numpy as np

from .ties import grid_step

_MOST_BINS = 80


class Masses(NamedTuple):
    """Disjoint intervals in rising order, with masses that sum to 1. Equal ends make a point."""

    left: np.ndarray
    right: np.ndarray
    mass: np.ndarray

    def staircase(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners of the cdf, with each mass spread evenly over its interval."""
        levels = np.r_[0, np.cumsum(self.mass)]
        return np.c_[self.left, self.right].ravel(), np.c_[levels[:-1], levels[1:]].ravel()


def of_points(t: np.ndarray, counts: np.ndarray) -> Masses:
    points, index = np.unique(t, return_inverse=True)
    return Masses(points, points, np.bincount(index, counts) / counts.sum())


def turnbull(lower: np.ndarray, upper: np.ndarray, counts: np.ndarray) -> Masses:
    """The nonparametric maximum-likelihood estimate from intervals (lower, upper] (Turnbull, 1976).

    Its mass lies in the intervals that run from some lower limit to the very next upper one. The
    bins of a histogram and exact values come back as they are.
    """
    # Cell 2k is the k-th limit itself, and cell 2k + 1 the gap after it.
    limits = np.unique(np.r_[lower, upper])
    first = 2 * np.searchsorted(limits, lower) + (lower < upper)
    last = 2 * np.searchsorted(limits, upper)
    starts, ends = np.unique(first), np.unique(last)
    ends = ends[np.searchsorted(ends, starts)]
    innermost = ends < np.r_[starts[1:], np.inf]
    starts, ends = starts[innermost], ends[innermost]

    covered = np.searchsorted(starts, first), np.searchsorted(ends, last, side="right")
    mass = _self_consistent(*covered, counts / counts.sum(), len(starts))
    kept = mass > 1e-4 * counts.min() / counts.sum()  # EM reaches a zero only in the limit
    return Masses(limits[starts[kept] // 2], limits[ends[kept] // 2], mass[kept] / mass[kept].sum())


def _self_consistent(
    start: np.ndarray, stop: np.ndarray, shares: np.ndarray, size: int
) -> np.ndarray:
    """EM for `size` masses, of which observation j covers those in start[j]:stop[j]."""
    mass = np.full(size, 1 / size)
    for _ in range(3000):
        total = np.r_[0, np.cumsum(mass)]
        pull = shares / np.maximum(total[stop] - total[start], shares / 2 / size)
        jumps = np.bincount(start, pull, size + 1) - np.bincount(stop, pull, size + 1)
        mass, before = mass * np.cumsum(jumps)[:-1], mass
        if abs(mass - before).sum() < 1e-7:
            break
    return mass


def quantile_rows(mass: np.ndarray, count: int) -> np.ndarray:
    """The rows that hold `count` evenly spaced quantiles of masses that sum to 1."""
    return np.searchsorted(np.cumsum(mass), (np.arange(count) + 0.5) / count)


def bin_edges(masses: Masses, n: float, window: tuple[float, float] | None) -> np.ndarray:
    """Edges for a histogram: a width near Freedman and Diaconis's, in whole steps of any grid."""
    left, right, mass = masses
    low, high = left[0], right[-1]
    if window:
        low, high = left[right >= window[0]][0], right[left <= window[1]][-1]
    if low == high:
        return low + np.array([-0.5, 0.5]) / _MOST_BINS
    lower, upper = quantile_rows(mass, 2)
    spread = right[upper] - left[lower] or high - low  # one value may hold both quartiles
    wanted = 1.5 * spread / max(n, len(mass)) ** (1 / 3)
    width = np.clip(wanted, (high - low) / _MOST_BINS, (high - low) / (2 * np.log2(n + 2)))
    if np.all(left == right) and (step := grid_step(left, mass * n + 1e-9)):
        width = step * np.ceil(width / step - 0.25).clip(1)
        return np.arange(low - step / 2, high + width, width)
    return np.linspace(low, high, max(round((high - low) / width), 1) + 1)


def heights(masses: Masses, edges: np.ndarray) -> np.ndarray:
    """The density in each bin."""
    outer = masses.mass[masses.right < edges[0]].sum(), masses.mass[masses.left > edges[-1]].sum()
    levels = np.r_[outer[0], np.interp(edges[1:-1], *masses.staircase()), 1 - outer[1]]
    return np.diff(levels) / np.diff(edges)
