"""Rows of whole numbers, and rows at point masses: what is set aside before a density is fitted.

With masses m_j at the values v_j, and the rest r on a distribution D, a row has the likelihood

    sum_j m_j 1[the row holds v_j] + r D(the row).

For exact values of a continuous variable only one of those terms is ever there. Each mass is then
its share of the rows, and D is fitted to the others. But an interval may hold a listed value, and D
has a share of its own of a whole number. Such a row is divided between the two before D is fitted:
by Turnbull's estimate, and by what the neighbouring numbers' counts suggest.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from bernjax._core.arrays import (
    AnyArray,
    Flag,
    Scalar,
    constant,
    in_jax,
    matmul,
    may_be_set,
    namespace,
)
from bernjax._core.checks import refuse
from bernjax._core.compression import merge_ties
from bernjax._distribution.scale import Support
from bernjax._distribution.wrappers import check_within, rounding_cells

from .heaps import expected_counts, find_heaps
from .intake import Intake
from .kinds import Censored, Data, Grouped, Values
from .sampling import Source, source_of
from .turnbull import completed

MOST_FREQUENCIES = 512  # of distinct counts. With more, none gets a mass of its own.


class Steps(NamedTuple):
    """What a fit was told of the steps in the cdf."""

    discrete: bool = False
    values: tuple[float, ...] | None = ()  # of the point masses; None if they are to be found
    as_values: bool = False  # whether whole numbers are fitted as values, and not as intervals
    mixes: bool = False  # whether they are mixed with the sample's own frequencies


class Tally(NamedTuple):
    """The values that may get a mass. In a batch or under a trace, some entries are not in use."""

    values: AnyArray
    counts: AnyArray  # of the rows at each, with their share of any interval
    is_used: AnyArray
    n: Scalar  # of all rows
    has_no_rest: Flag  # if so, the rows that were fitted are made up, and get no probability
    squares: AnyArray | None = None  # the sums of the rows' squared weights, for `are_mixed`
    source: Source | None = None  # all the rows, unless each is independent and of one part only
    hidden: Scalar = np.inf  # a value that intervals hold, though no row is known to be just that

    @property
    def are_mixed(self) -> bool:
        """Whether the values are all that were seen, and their frequencies are to be mixed in."""
        return self.squares is not None

    def trimmed(self) -> "Tally":
        """Concrete, and without the last entries if no fit uses them."""
        size = np.flatnonzero(np.atleast_2d(self.is_used).any(axis=0)).max(initial=-1) + 1
        columns = self.values, self.counts, self.is_used, self.squares
        values, counts, is_used, squares = jax.tree.map(lambda a: a[..., :size], columns)
        return self._replace(values=values, counts=counts, is_used=is_used, squares=squares)

    def listed(self) -> AnyArray:
        """The values, with infinity for an entry that is not in use."""
        return namespace(self).where(self.is_used, self.values, np.inf)


class Separated(NamedTuple):
    """What is left for the density: rows on its own support."""

    data: Data
    counts: AnyArray
    given: Support
    tally: Tally


def holds(lower: AnyArray, upper: AnyArray, values: AnyArray) -> AnyArray:
    """(values, rows): whether each row is that value, or an interval (lower, upper] around it."""
    values = values.astype(lower.dtype)[:, None]  # which finds a float32 value by its decimals
    if lower is upper:
        return values == lower
    return (values <= upper) & ((lower < values) | (values == upper))


def as_cells(lower: AnyArray, upper: AnyArray) -> Censored:
    """What rounds to a whole number, or to one of those in (lower, upper]."""
    xp = namespace(lower, upper)
    first = xp.where(lower == upper, lower - 0.5, xp.floor(lower) + 0.5)
    return _censored(first, xp.floor(upper) + 0.5)


def separated(
    data: Data,
    counts: AnyArray,
    weights: AnyArray | None,
    given: Support,
    steps: Steps,
    are_copies: bool,
) -> Separated:
    """Tally the listed values, and take those out of the counts.

    Args:
        data: The rows.
        counts: What each counts for.
        weights: The sample weights in those counts, unless they stand for copies.
        given: The support.
        steps: What the fit was told, with any values listed.
        are_copies: Whether concrete rows that are equal may be merged.
    """
    are_values = isinstance(data, Values)
    if steps.discrete and isinstance(data, Values) and are_copies and not in_jax(data, counts):
        counts, x = merge_ties(counts, data.values)
        data = Values(x)
    if steps.mixes and isinstance(data, Values):
        tally, rest = _frequencies(data.values, counts, weights), counts
    else:
        limits, values = _limits(data), np.array(steps.values)
        totals, rest = _divided(limits, counts, values, steps.discrete)
        tally = Tally(values, totals, np.ones(len(values), bool), counts.sum(), np.False_)
        tally = _with_the_last_values(tally, data, counts, rest)
        if not are_values:
            tally = tally._replace(hidden=_hidden(limits, counts, values, given, steps.discrete))
    given = rounding_cells(given) if steps.discrete else given
    if may_be_set(tally.has_no_rest):
        data, rest = _made_up(tally, data, rest, given, are_copies, steps.discrete)
    if steps.discrete and not (steps.as_values and are_values):
        data = as_cells(*_limits(data))
    return Separated(data, rest, given, tally)


def _limits(data: Data) -> tuple[AnyArray, AnyArray]:
    """Those of a kind that `check_steps` has accepted."""
    return data._limits()  # pyright: ignore


def with_found_values(steps: Steps, data: Data, counts: AnyArray, intake: Intake) -> Steps:
    """With the heaps among concrete rows listed, if they were to be found."""
    if steps.values is not None:
        return steps
    lower, upper = _limits(data)
    copies = counts if intake.are_copies else 1.0 * (counts > 0)
    if intake.sampling == "chain":  # which repeats a value whenever it rejects a move
        copies = copies * (np.diff(lower, prepend=np.nan) != 0)
    copies = copies if lower is upper else copies * (lower == upper)
    return steps._replace(values=tuple(find_heaps(copies, lower)))


def _hidden(
    limits: tuple[AnyArray, AnyArray],
    counts: AnyArray,
    values: np.ndarray,
    given: Support,
    discrete: bool,
) -> Scalar:
    """The least value that only intervals hold, along with a part of the density; or infinity."""
    xp, (lower, upper) = namespace(limits, counts, given), limits
    is_held = holds(lower, upper, values) & (counts > 0)
    is_single = (lower == upper) | (upper <= given.low)
    if discrete:
        first, last = xp.maximum(xp.floor(lower) + 1, given.low), xp.floor(upper)
        is_single |= xp.minimum(last, given.high) <= first
    is_hidden = is_held.any(axis=1) & ~(is_held & is_single).any(axis=1)
    return xp.where(is_hidden, values, np.inf).min(initial=np.inf)


def _frequencies(x: AnyArray, counts: AnyArray, weights: AnyArray | None) -> Tally:
    """Every distinct value, unless there are too many."""
    totals, values = merge_ties(counts, x)
    squares = totals if weights is None else merge_ties(counts * weights, x)[0]
    distinct, kept = (totals > 0).sum(), slice(MOST_FREQUENCIES)
    is_used = (totals[kept] > 0) & (distinct <= MOST_FREQUENCIES)
    return Tally(values[kept], totals[kept], is_used, counts.sum(), distinct <= 2, squares[kept])


def all_rows(
    data: Data, counts: AnyArray, weights: AnyArray | None, intake: Intake, tally: Tally
) -> Source:
    """With those that hold a listed value kept apart from the others, however they are thinned."""
    if in_jax(data, counts):
        return source_of(data, counts, counts if weights is None else counts * weights, intake)
    if intake.are_copies and isinstance(data, Values):
        counts, x = merge_ties(counts, data.values)
        data = Values(x)

    def kinds(lower: AnyArray, upper: AnyArray) -> np.ndarray:
        """1 more than the rank of the first listed value that a row holds; 0 for none."""
        rising = np.sort(tally.listed()).astype(lower.dtype)
        first = np.where(
            lower < upper, *(rising.searchsorted(lower, side) for side in ("right", "left"))
        )
        return np.where(first < rising.searchsorted(upper, "right"), 1 + first, 0)

    variances = counts if weights is None else counts * weights
    return source_of(data, counts, variances, intake, kinds)


def check_steps(data: Data, counts: AnyArray, given: Support, steps: Steps) -> Flag:
    """`require` rows and listed values that suit each other, and the support."""
    if not isinstance(data, Values | Censored | Grouped):
        name = "discrete=True" if steps.discrete else "point_masses"
        raise ValueError(
            f"{name} needs to know which rows have just one value, which {type(data).__name__} "
            "data do not show. Pass the values themselves, or `Censored` or `Grouped` ones."
        )
    (lower, upper), is_present = data._limits(), counts > 0
    xp, listed = namespace(data, counts, given), np.array(steps.values or ())
    valid = check_within(listed, given)
    if isinstance(data, Values):
        valid &= data._check_on(given, counts)
    else:  # an interval may reach the support only at its least value
        touches = (upper == given.low) & (steps.discrete | holds(upper, upper, listed).any(axis=0))
        valid &= data._check_on(given, counts * ~touches)
    if not steps.discrete:
        return valid
    if isinstance(data, Grouped):
        remedy = "Put them at halves, as in `edges - 0.5` for the bins of `numpy.histogram`."
        what = "edges are whole numbers, which might belong to the bin on either side"
        valid &= refuse(data.edges % 1 == 0, data.edges, what, remedy)
    is_exact = is_present if lower is upper else is_present & (lower == upper)
    remedy = "Round them, or leave out discrete=True."
    valid &= refuse(
        is_exact & (xp.floor(lower) != lower), lower, "values are not whole numbers", remedy
    )
    largest = 0.5 / np.finfo(lower.dtype if in_jax(lower) else float).eps
    what = "values are too large for their halves to be told apart"
    remedy = "Subtract an origin, or leave out discrete=True."
    valid &= refuse(is_exact & (abs(lower) >= largest), lower, what, remedy)
    if lower is upper:
        return valid
    is_empty = is_present & ~is_exact & (xp.floor(lower) == xp.floor(upper))
    remedy = "An interval leaves out its lower limit: 5 or more is (4, inf)."
    return valid & refuse(is_empty, (lower, upper), "intervals hold no whole number", remedy)


def _divided(
    limits: tuple[AnyArray, AnyArray], counts: AnyArray, values: np.ndarray, discrete: bool
) -> tuple[AnyArray, AnyArray]:
    """The count at each listed value, and what each row has left for the density."""
    (lower, upper), xp = limits, namespace(limits, counts)
    if not len(values):
        return np.zeros(0, counts.dtype), counts
    is_held = holds(lower, upper, values) & (counts > 0)
    if lower is upper:
        points, masses, whole = lower, counts, None
        totals = matmul(is_held.astype(counts.dtype), counts)
    else:
        points, masses, whole = completed(limits, counts, values, discrete)
        totals = matmul(holds(points, points, values).astype(counts.dtype), masses)
    extra = totals
    if discrete:
        others = xp.where(holds(points, points, values).any(axis=0), 0, masses)
        others, rising = merge_ties(others, points)
        extra = (totals - expected_counts(others, rising, values, reach=8)).clip(min=0)
    if whole is None:
        shares = matmul(extra / xp.where(totals > 0, totals, 1), is_held.astype(counts.dtype))
    else:
        shares = matmul(extra, is_held.astype(counts.dtype)) / xp.where(whole > 0, whole, 1)
    return totals, counts * xp.where(shares < 1 - 1e-6, 1 - shares, 0)


def _with_the_last_values(tally: Tally, data: Data, counts: AnyArray, rest: AnyArray) -> Tally:
    """If the rows leave one distinct value, or have only two, those get their frequencies.

    A trace has no room for more values, so there only a density with no rows at all is given up.
    """
    if in_jax(rest) or not isinstance(data, Values):
        return tally._replace(has_no_rest=~(rest > 0).any())
    x = data.values
    is_other = (counts > 0) & ~holds(x, x, tally.values).any(axis=0)
    ends = np.unique(
        [x.min(where=is_other, initial=np.inf), x.max(where=is_other, initial=-np.inf)]
    )
    ends = ends[np.isfinite(ends)]
    if (len(ends) == 2 and tally.counts.any()) or (is_other & ~np.isin(x, ends)).any():
        return tally
    values, totals = np.r_[tally.values, ends], np.r_[tally.counts, holds(x, x, ends) @ counts]
    return Tally(values, totals, np.ones(len(values), bool), tally.n, np.True_)


def _made_up(
    tally: Tally, data: Data, counts: AnyArray, given: Support, may_resize: bool, discrete: bool
) -> tuple[Data, AnyArray]:
    """Where no rows are left, evenly spaced ones that any fit accepts."""
    xp, is_empty = namespace(tally, data, counts, given), tally.has_no_rest
    size = 32 if may_resize and xp is np else len(counts)
    last = xp.where(tally.counts > 0, tally.values, -np.inf).max(initial=-np.inf)
    last = constant(xp.where(xp.isfinite(last), last, 0))
    length = 8 + abs(last) / 1000
    low = xp.where(given.low > -np.inf, given.low, xp.minimum(last, given.high - length))
    high = xp.where(given.high < np.inf, given.high, xp.maximum(last, low) + length)
    places = (np.arange(size, dtype=counts.dtype) + 0.5) / size
    x = (low + (high - low) * places).astype(counts.dtype)
    x = x.round() if discrete else x
    rows = Values(x) if isinstance(data, Values) else _censored(x, x)
    if xp is np:
        return rows, np.full(size, tally.n / size)
    own = data._select(slice(None))
    return jax.tree.map(partial(xp.where, is_empty), (rows, tally.n / size + 0 * x), (own, counts))


def _censored(lower: AnyArray, upper: AnyArray) -> Censored:
    """Without its checks, since an absent row may hold anything."""
    data = object.__new__(Censored)
    data.lower, data.upper = lower, upper
    return data
