"""Values known only to lie in intervals: `Censored` and `Grouped`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import counts_vector, real_array, real_vector, refuse, same_length
from .._distribution.dispatch import place
from .._observations import Intervals
from .kind import Kind, frozen
from .support import Ends, chosen


class Censored(Kind):
    """Observations that each lie between `lower` and `upper`.

    Equal limits give an exact value, and an infinite limit leaves that side open. An interval that
    reaches past an end of the support is cut there.

    >>> times = bj.Censored([1.0, 2.0, 4.5, 6.0], [1.0, 3.0, 4.5, np.inf])
    >>> print(bj.fit(times, (0, 10), degree=2).converged)
    True
    """

    _nan_remedy = 'Write an open side as -inf or inf. To drop those rows, pass nan_policy="omit".'

    def __init__(self, lower: Any, upper: Any) -> None:
        if getattr(upper, "dtype", None) == np.dtype(bool):
            raise TypeError(
                "upper holds flags, but Censored takes two limits. For times with event flags, "
                "use Censored(time, np.where(event, time, np.inf))."
            )
        self.lower = frozen(real_vector(lower, "lower"))
        self.upper = frozen(real_vector(upper, "upper"))
        same_length(lower=self.lower, upper=self.upper)
        limits = np.c_[self.lower, self.upper]
        remedy = "Swap their limits, or use upper=inf for a time that is only a lower limit."
        refuse(self.lower > self.upper, limits, "intervals have lower > upper", remedy)
        nowhere = (self.lower == np.inf) | (self.upper == -np.inf)
        remedy = "An open side is -inf in `lower`, or inf in `upper`."
        refuse(nowhere, limits, "intervals hold no finite value", remedy)

    def __repr__(self) -> str:
        return f"Censored({len(self.lower)} rows, {np.sum(self.lower == self.upper)} exact)"

    def _counts(self) -> np.ndarray:
        return np.ones(len(self.lower))

    def _missing(self) -> np.ndarray:
        return np.isnan(self.lower) | np.isnan(self.upper)

    def _support(self, given: Ends, counts: np.ndarray) -> tuple[float, float]:
        return _around(self.lower, self.upper, counts, given)

    def _observe(self, low: float, high: float, counts: np.ndarray) -> tuple[Intervals, np.ndarray]:
        return intervals(self.lower, self.upper, counts, low, high)


class Grouped(Kind):
    """A histogram: `counts[i]` values lie between `edges[i]` and `edges[i + 1]`.

    Bins may be uneven or empty, and the outer edges infinite. A bin that straddles an end of the
    support is cut there. An end of the support that is not given is the outer edge, if finite.

    >>> histogram = bj.Grouped([0, 1, 2, 5, 10], [12, 20, 31, 4])
    >>> print(bj.fit(histogram).n)
    67
    """

    def __init__(self, edges: Any, counts: Any) -> None:
        self.edges, counts = frozen(real_vector(edges, "edges")), real_array(counts, "counts")
        if sum(length > 1 for length in counts.shape) > 1:
            raise ValueError(
                f"counts must be one histogram, but has shape {counts.shape}. For one in each row, "
                "use fit_batch([Grouped(edges, row) for row in counts])."
            )
        if counts.size == len(self.edges) + 1:
            raise ValueError(
                f"There are {counts.size} counts for {len(self.edges)} edges, so row "
                f"{max(len(self.edges) - 1, 0)} is incomplete. The edges come first, and are one "
                "more than the counts; `np.histogram` returns the two the other way round."
            )
        self.counts = frozen(counts_vector(counts, "counts"))
        if len(self.edges) != len(self.counts) + 1:
            raise ValueError(
                f"{len(self.counts)} counts need {len(self.counts) + 1} edges, but there are "
                f"{len(self.edges)}, so row {min(len(self.counts), max(len(self.edges) - 1, 0))} "
                "is incomplete. Give both ends of every bin."
            )
        limits = np.c_[self.edges[:-1], self.edges[1:]]
        remedy = "Sort the edges, and remove repeated ones and NaN."
        refuse(
            ~(limits[:, 0] < limits[:, 1]), limits, "bins have edges that do not increase", remedy
        )

    @classmethod
    def from_rounded(cls, values: Any, step: float) -> Grouped:
        """Values rounded to a grid of spacing `step`: each stands for the cell around it.

        >>> bj.Grouped.from_rounded([3, 4, 4, 7], step=1).edges
        array([2.5, 3.5, 4.5, 6.5, 7.5])
        """
        values, size = real_vector(values, "values").astype(float), real_array(step, "step")
        if size.ndim or not 0 < size < np.inf:
            raise ValueError(f"step must be one positive number, the grid's spacing, not {step}.")
        if not len(values):
            raise ValueError("There are no values. Pass at least one.")
        refuse(~np.isfinite(values), values, "values are not finite", "Remove them.")
        origin = np.sort(values)[len(values) // 2]
        positions = (values - origin) / size
        cells = positions.round()
        what = f"values are off the grid of step {size:.10g} through {origin:.10g}"
        refuse(abs(positions - cells) > 0.1, values, what, "Check the step, or use `Censored`.")
        edges = np.unique(np.r_[cells - 0.5, cells + 0.5])
        return cls(origin + size * edges, np.bincount(np.searchsorted(edges, cells) - 1))

    def __repr__(self) -> str:
        return f"Grouped({len(self.counts)} bins, n={self.counts.sum():.10g})"

    def _counts(self) -> np.ndarray:
        return self.counts

    def _support(self, given: Ends, counts: np.ndarray) -> tuple[float, float]:
        outer = (float(edge) if np.isfinite(edge) else None for edge in self.edges[[0, -1]])
        low, high = (edge if end is None else end for end, edge in zip(given, outer, strict=True))
        return _around(self.edges[:-1], self.edges[1:], counts, (low, high))

    def _observe(self, low: float, high: float, counts: np.ndarray) -> tuple[Intervals, np.ndarray]:
        return intervals(self.edges[:-1], self.edges[1:], counts, low, high)


def _around(
    lower: np.ndarray, upper: np.ndarray, counts: np.ndarray, given: Ends
) -> tuple[float, float]:
    """A support that holds every finite limit, with a quarter more on a side left open."""
    limits = np.r_[lower, upper]
    weights = np.where(np.isfinite(limits), np.r_[counts, counts] / 2, 0)
    if None in given and not weights.any():
        raise ValueError("No interval has a finite limit to choose a support from. Pass one.")
    low, high = chosen(limits, weights, given)
    room = (high - low) / 4
    low -= room * (given[0] is None and np.isinf(lower[counts > 0]).any())
    high += room * (given[1] is None and np.isinf(upper[counts > 0]).any())
    return float(low), float(high)


def intervals(
    lower: np.ndarray, upper: np.ndarray, counts: np.ndarray, low: float, high: float
) -> tuple[Intervals, np.ndarray]:
    """Intervals cut at the support, and the log-likelihood of each under the uniform density."""
    exact, inner = lower == upper, np.minimum(upper, high) - np.maximum(lower, low)
    inside = np.where(exact, inner == 0, inner > 0)
    what = f"intervals lie wholly outside the support ({low:.10g}, {high:.10g})"
    remedy = "Widen the support, or pass support=None."
    refuse(~inside & (counts > 0), np.c_[lower, upper], what, remedy)
    start = place(np.where(inside, lower, low), low, high)
    end = place(np.where(inside, upper, high), low, high)
    uniform = np.log(np.where(inside & ~exact, inner, 1)) - np.log(high - low)
    return Intervals(start.t, start.u, end.t, end.u, counts), uniform
