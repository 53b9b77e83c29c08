"""The kinds of data: what each must provide, exact values, and values that lie in intervals."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from bernjax._core.arrays import AnyArray, Flag, Scalar, in_jax, is_traced, namespace
from bernjax._core.checks import (
    about_bad_rows,
    check_counts,
    column,
    real_array,
    real_or_traced,
    real_vector,
    refuse,
    require,
    same_length,
)
from bernjax._core.frames import same_rows
from bernjax._distribution.scale import Scale, Support
from bernjax._distribution.tails import NOTHING
from bernjax._solve.observations import Intervals, Observations, Points

from .ends import ends_around
from .intake import OMIT_OR_FILL

_FINITE = "Remove them, or use `Censored` for values known only to lie beyond a limit."


class Data(ABC):
    """Rows of data. Every subclass is a pytree, whose leaves are its attributes.

    Its methods serve concrete and traced arrays alike. A row whose entry in `counts` is zero is no
    observation, and may hold anything.
    """

    # What series brought with them. Slots keep it out of `vars`, and so out of the pytree's leaves.
    __slots__ = ("_name", "_row_labels")

    _static: ClassVar[tuple[str, ...]] = ()  # attributes that are not leaves
    _is_tally: ClassVar[bool] = False  # whether the rows are classes, and not observations
    _nan_remedy = OMIT_OR_FILL

    def __init_subclass__(cls) -> None:
        def flatten(data: Data) -> tuple[list, tuple]:
            fixed = {name: getattr(data, name) for name in cls._static}
            names = sorted(vars(data).keys() - fixed.keys())
            leaves = [(jax.tree_util.GetAttrKey(name), getattr(data, name)) for name in names]
            return leaves, (tuple(names), tuple(fixed.items()))

        def unflatten(layout: tuple, leaves: Iterable) -> Data:
            data = object.__new__(cls)
            vars(data).update(zip(layout[0], leaves, strict=True), **dict(layout[1]))
            return data

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __getstate__(self) -> dict[str, AnyArray]:
        return vars(self)  # without the labels, a pickle opens without pandas

    def _check(self) -> None:  # noqa: B027
        """Refuse rows that make no sense on any support."""

    @abstractmethod
    def _missing(self) -> AnyArray:
        """Which rows hold a NaN."""

    def _impossible(self, scale: Scale) -> AnyArray:
        """Which rows cannot have been seen on this scale, missing ones among them."""
        return self._missing()

    def _why_impossible(self, scale: Scale, bad: AnyArray) -> str:
        """The error for those concrete rows."""
        what = f"intervals lie wholly outside the support {scale}"
        return about_bad_rows(
            bad, self._limits() or bad, what, "Widen the support, or pass support=None."
        )

    def _check_on(self, scale: Scale, counts: AnyArray) -> Flag:
        """`require` that every row which counts is possible."""
        bad = self._impossible(scale) & (counts > 0)
        return require(~bad.any(), lambda: self._why_impossible(scale, bad))

    def _counts(self) -> AnyArray | None:
        """How many observations each row stands for, if that is not one."""
        return None

    @abstractmethod
    def _support(self, given: Support, counts: AnyArray) -> Support:
        """The support, with the infinite ends of `given` chosen from the data."""

    @abstractmethod
    def _observe(self, scale: Scale, counts: AnyArray) -> tuple[Observations, Scalar]:
        """The rows on the unit scale, and the log-likelihood of each at degree 0."""

    def _limits(self) -> tuple[AnyArray, AnyArray] | None:
        """Between which values each row was seen, if the data have rows that were sampled."""
        return None

    def _select(self, index: AnyArray | slice) -> Data:
        return jax.tree.map(lambda leaf: leaf[index], self)


class Values(Data):
    def __init__(self, values: AnyArray) -> None:
        self.values = values

    def _missing(self) -> AnyArray:
        return self.values != self.values

    def _impossible(self, scale: Scale) -> AnyArray:
        return ~is_inside(self.values, scale)

    def _why_impossible(self, scale: Scale, bad: AnyArray) -> str:
        values = self.values
        if (infinite := bad & np.isinf(values)).any():
            return about_bad_rows(infinite, values, "values are infinite", _FINITE)
        below, above = bad & (values < scale.low), bad & (values > scale.high)
        extremes = [f"the smallest is {values[below].min()}"] if below.any() else []
        extremes += [f"the largest is {values[above].max()}"] if above.any() else []
        return (
            f"{bad.sum()} of {len(values)} values lie outside the support {scale}, the first in "
            f"row {bad.argmax()}; {' and '.join(extremes)}. Widen the support, or pass "
            "support=None."
        )

    def _support(self, given: Support, counts: AnyArray) -> Support:
        refuse(
            namespace(self).isinf(self.values) & (counts > 0),
            self.values,
            "values are infinite",
            _FINITE,
        )
        return ends_around(self.values, self.values, counts, given)

    def _observe(self, scale: Scale, counts: AnyArray) -> tuple[Points, Scalar]:
        values = self.values
        (t, u, _, _), base = scale.observe(
            values.astype(float, copy=False) if isinstance(values, np.ndarray) else values
        )
        return Points(counts, t, u), base

    def _limits(self) -> tuple[AnyArray, AnyArray]:
        return self.values, self.values


def is_inside(values: AnyArray, scale: Scale) -> AnyArray:
    low, high = scale.tolerant(values.dtype)
    xp, largest = namespace(low, high), np.finfo(values.dtype).max
    return (values >= xp.maximum(low, -largest)) & (values <= xp.minimum(high, largest))


def check_reached(logs: Scalar, shown: AnyArray, counts: AnyArray) -> Flag:
    """`require` that no row which counts has a log-likelihood of -inf under the warp itself."""
    bad = (counts > 0) & (logs < NOTHING / 2)
    remedy = 'Pass warp="auto", or a warp that covers them.'
    return refuse(bad, shown, "values lie where the warp has no density", remedy)


class Censored(Data):
    """Observations that each lie between `lower` and `upper`.

    Equal limits give an exact value, and an infinite limit leaves that side open. An interval that
    reaches past an end of the support is cut there.

    >>> times = bj.Censored([1.0, 2.0, 4.5, 6.0], [1.0, 3.0, 4.5, np.inf])
    >>> print(bj.fit(times, (0, 10), degree=2).converged)
    True
    """

    _nan_remedy = (
        'Write an open side as -inf or inf: "not yet" is an upper limit of inf. Only for rows that '
        'are truly missing, pass nan_policy="omit".'
    )

    def __init__(self, lower: Any, upper: Any) -> None:
        if getattr(upper, "dtype", None) == np.dtype(bool):
            raise TypeError(
                "upper holds flags, but Censored takes two limits. For times with event flags, "
                "use Censored.from_events(time, event)."
            )
        self._name, self._row_labels = None, same_rows({"lower": lower, "upper": upper})
        self.lower, self.upper = column(lower, "lower"), column(upper, "upper")
        same_length(lower=self.lower, upper=self.upper)
        self._check()

    @classmethod
    def from_events(cls, durations: Any, observed: Any) -> Censored:
        """Times to an event. Where `observed` is false or 0, the event had not yet come.

        >>> bj.Censored.from_events([3.0, 5.0, 8.0], [True, False, True]).upper
        array([ 3., inf,  8.])
        """
        labels = same_rows({"durations": durations, "observed": observed})
        times, flags = column(durations, "durations"), column(observed, "observed")
        same_length(durations=times, observed=flags)
        remedy = "Use 1 or True for an event, and 0 or False for a censored time."
        is_flag, xp = (flags == 0) | (flags == 1), namespace(times, flags)
        refuse(~is_flag & (flags == flags), flags, "entries of observed are not flags", remedy)
        lower = xp.where(is_flag, times, np.nan)
        data = cls(lower, xp.where((flags == 0) & (times == times), np.inf, lower))
        data._name, data._row_labels = getattr(durations, "name", None), labels
        return data

    def __repr__(self) -> str:
        return f"Censored({np.size(self.lower)} rows, {np.sum(self.lower == self.upper)} exact)"

    def _check(self) -> None:
        lower, upper = limits = self.lower, self.upper
        remedy = "Swap their limits, or use upper=inf for a time that is only a lower limit."
        refuse(lower > upper, limits, "intervals have lower > upper", remedy)
        nowhere = (lower == np.inf) | (upper == -np.inf)
        remedy = "An open side is -inf in `lower`, or inf in `upper`."
        refuse(nowhere, limits, "intervals hold no finite value", remedy)

    def _missing(self) -> AnyArray:
        return (self.lower != self.lower) | (self.upper != self.upper)

    def _impossible(self, scale: Scale) -> AnyArray:
        return ~_overlaps(self.lower, self.upper, scale)

    def _support(self, given: Support, counts: AnyArray) -> Support:
        return ends_around(self.lower, self.upper, counts, given)

    def _observe(self, scale: Scale, counts: AnyArray) -> tuple[Intervals, Scalar]:
        return intervals(self.lower, self.upper, counts, scale)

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
        self._check()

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

    def _check(self) -> None:
        check_counts(self.counts, "counts")
        lower, upper = limits = self.edges[:-1], self.edges[1:]
        remedy = "Sort the edges, and remove repeated ones and NaN."
        refuse(~(lower < upper), limits, "bins have edges that do not increase", remedy)

    def _missing(self) -> AnyArray:
        return np.zeros(len(self.counts), bool)

    def _counts(self) -> AnyArray:
        return self.counts

    def _impossible(self, scale: Scale) -> AnyArray:
        lower, upper = self._limits()
        return ~(_overlaps(lower, upper, scale) & (lower < upper).all())

    def _support(self, given: Support, counts: AnyArray) -> Support:
        def closed(end: Scalar, edge: Scalar) -> Scalar:
            if in_jax(end):
                return jnp.where(jnp.isinf(end), edge, end)
            return edge if np.isinf(end) else end  # a given end keeps its float64

        ends = map(closed, given.ends, (self.edges[0], self.edges[-1]))
        return ends_around(*self._limits(), counts, Support.between(*ends))

    def _observe(self, scale: Scale, counts: AnyArray) -> tuple[Intervals, Scalar]:
        return intervals(*self._limits(), counts, scale)

    def _limits(self) -> tuple[AnyArray, AnyArray]:
        return self.edges[:-1], self.edges[1:]

    def _select(self, index: AnyArray | slice) -> Censored:
        return Censored(*(limit[index] for limit in self._limits()))


def _overlaps(lower: AnyArray, upper: AnyArray, scale: Scale) -> AnyArray:
    is_cut = (lower < upper) & (lower < scale.high) & (upper > scale.low)
    return is_cut | ((lower == upper) & is_inside(lower, scale))


def intervals(
    lower: AnyArray, upper: AnyArray, counts: AnyArray, scale: Scale
) -> tuple[Intervals, Scalar]:
    """Intervals cut at the support, and the log-likelihood of each at degree 0."""
    first, last = lower.clip(*scale.ends), upper.clip(*scale.ends)
    start, end = scale.place(first), scale.place(last)
    return Intervals(counts, start.t, start.u, end.t, end.u), scale.log_mass(first, last)
