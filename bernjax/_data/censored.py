"""Values known only to lie in intervals: `Censored` and `Grouped`."""

from __future__ import annotations

from typing import Any

import numpy as np

from bernjax._distribution.support import Support
from bernjax._distribution.warped import Scale
from bernjax._problem.observations import Intervals
from bernjax._runtime.arrays import AnyArray, Scalar, is_traced, namespace, perhaps
from bernjax._runtime.checks import (
    Audit,
    real_array,
    real_or_traced,
    real_vector,
    refuse,
    same_length,
)

from .data import Data, column
from .ends import ends_around


class Censored(Data):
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
                "use Censored.from_events(time, event)."
            )
        self.lower, self.upper = column(lower, "lower"), column(upper, "upper")
        same_length(lower=self.lower, upper=self.upper)
        self._check(Audit(strict=not is_traced(self)))

    @classmethod
    def from_events(cls, durations: Any, observed: Any) -> Censored:
        """Times to an event. Where `observed` is false or 0, the event had not yet come.

        >>> bj.Censored.from_events([3.0, 5.0, 8.0], [True, False, True]).upper
        array([ 3., inf,  8.])
        """
        times, flags = column(durations, "durations"), column(observed, "observed")
        same_length(durations=times, observed=flags)
        xp = namespace(times, flags)
        remedy = "Use 1 or True for an event, and 0 or False for a censored time."
        bad = (flags != 0) & (flags != 1) & ~xp.isnan(flags)
        Audit(strict=xp is np).refuse(bad, flags, "entries of observed are not flags", remedy)
        return cls(times, xp.where(flags == 1, times, xp.where(flags == 0, np.inf, np.nan)))

    def __repr__(self) -> str:
        return f"Censored({np.size(self.lower)} rows, {np.sum(self.lower == self.upper)} exact)"

    def _check(self, audit: Audit) -> None:
        lower, upper = limits = self.lower, self.upper
        remedy = "Swap their limits, or use upper=inf for a time that is only a lower limit."
        audit.refuse(lower > upper, limits, "intervals have lower > upper", remedy)
        nowhere = (lower == np.inf) | (upper == -np.inf)
        remedy = "An open side is -inf in `lower`, or inf in `upper`."
        audit.refuse(nowhere, limits, "intervals hold no finite value", remedy)

    def _missing(self) -> AnyArray:
        xp = namespace(self)
        return xp.isnan(self.lower) | xp.isnan(self.upper)

    def _support(self, given: Support, counts: AnyArray, audit: Audit) -> Support:
        return _around(self.lower, self.upper, counts, given, audit)

    def _observe(self, support: Scale, counts: AnyArray, audit: Audit) -> tuple[Intervals, Scalar]:
        return intervals(self.lower, self.upper, counts, support, audit)

    def _limits(self) -> tuple[AnyArray, AnyArray]:
        return self.lower, self.upper


class Grouped(Data):
    """A histogram: `counts[i]` values lie between `edges[i]` and `edges[i + 1]`.

    Bins may be uneven or empty, and the outer edges infinite. A bin that straddles an end of the
    support is cut there. An end of the support that is not given is the outer edge, if finite.

    >>> histogram = bj.Grouped([0, 1, 2, 5, 10], [12, 20, 31, 4])
    >>> print(bj.fit(histogram).n)
    67
    """

    _is_tally = True

    def __init__(self, edges: Any, counts: Any) -> None:
        self.edges, counts = column(edges, "edges"), real_or_traced(counts, "counts")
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
        self.counts = column(counts, "counts")
        if len(self.edges) != len(self.counts) + 1:
            raise ValueError(
                f"{len(self.counts)} counts need {len(self.counts) + 1} edges, but there are "
                f"{len(self.edges)}, so row {min(len(self.counts), max(len(self.edges) - 1, 0))} "
                "is incomplete. Give both ends of every bin."
            )
        self._check(Audit(strict=not is_traced(self)))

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
        total = self.counts.sum()
        return (
            f"Grouped({np.size(self.counts)} bins, n={total:{'' if is_traced(total) else '.10g'}})"
        )

    def _check(self, audit: Audit) -> None:
        audit.counts(self.counts, "counts")
        lower, upper = limits = self.edges[:-1], self.edges[1:]
        remedy = "Sort the edges, and remove repeated ones and NaN."
        audit.refuse(~(lower < upper), limits, "bins have edges that do not increase", remedy)

    def _missing(self) -> AnyArray:
        return np.zeros(len(self.counts), bool)

    def _counts(self) -> AnyArray:
        return self.counts

    def _support(self, given: Support, counts: AnyArray, audit: Audit) -> Support:
        xp, outer = namespace(self.edges, given), (self.edges[0], self.edges[-1])
        ends = (xp.where(xp.isinf(a), b, a)[()] for a, b in zip(given.ends, outer, strict=True))
        return _around(self.edges[:-1], self.edges[1:], counts, Support.between(*ends), audit)

    def _observe(self, support: Scale, counts: AnyArray, audit: Audit) -> tuple[Intervals, Scalar]:
        return intervals(*self._limits(), counts, support, audit)

    def _limits(self) -> tuple[AnyArray, AnyArray]:
        return self.edges[:-1], self.edges[1:]

    def _select(self, index: AnyArray | slice) -> Censored:
        return Censored(*(limit[index] for limit in self._limits()))


def _around(
    lower: AnyArray, upper: AnyArray, counts: AnyArray, given: Support, audit: Audit
) -> Support:
    """A support that holds every finite limit, with a quarter more on a side left open."""
    if not perhaps(is_open := given.length == np.inf):
        return given
    xp = namespace(lower, upper, counts, given)
    limits = xp.concatenate([lower, upper])
    weights = xp.where(xp.isfinite(limits), xp.tile(counts, 2) / 2, 0)
    audit.require(
        weights.any() | xp.logical_not(is_open),
        lambda: "No interval has a finite limit to choose a support from. Pass one.",
    )
    low, high, length = ends_around(limits, weights, given, audit)
    low -= length / 4 * (xp.isinf(given.low) & xp.any(xp.isinf(lower) & (counts > 0)))
    high += length / 4 * (xp.isinf(given.high) & xp.any(xp.isinf(upper) & (counts > 0)))
    return Support.between(low, high)


def intervals(
    lower: AnyArray, upper: AnyArray, counts: AnyArray, support: Scale, audit: Audit
) -> tuple[Intervals, Scalar]:
    """Intervals cut at the support, and the log-likelihood of each at degree 0."""
    xp, (low, high) = namespace(lower, upper, support), support.ends
    exact, (lowest, highest) = lower == upper, support.tolerant(lower.dtype)
    first, last = (xp.where(x < low, low, xp.where(x > high, high, x)) for x in (lower, upper))
    inside = xp.where(exact, (lower >= lowest) & (upper <= highest), first < last)
    what = f"intervals lie wholly outside the support {support}"
    remedy = "Widen the support, or pass support=None."
    audit.refuse(~inside & (counts > 0), (lower, upper), what, remedy)
    first, last = xp.where(inside, first, low), xp.where(inside, last, high)
    start, end = support.place(first), support.place(last)
    return Intervals(counts, start.t, start.u, end.t, end.u), support.log_mass(first, last)
