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
    segment_sum,
    while_loop,
)
from bernjax._core.checks import refuse
from bernjax._core.compression import merge_ties
from bernjax._distribution.scale import Support
from bernjax._distribution.wrappers import check_within, rounding_cells

from .intake import Intake
from .kinds import Censored, Data, Grouped, Values
from .sampling import Source, source_of

MOST_FREQUENCIES = 512  # of distinct counts. With more, none gets a mass of its own.
_MOST_FOUND = 64
_NEIGHBOURS = np.array([-4, -3, -2, -1, 1, 2, 3, 4], np.int32)
# Normal priors on the level, the slope and the curvature of the neighbours' log-counts.
_PRIOR_PRECISIONS = np.array([1e-6, 1.0, 25.0])


class Steps(NamedTuple):
    """What a fit was told of the steps in the cdf."""

    discrete: bool = False
    values: tuple[float, ...] | None = ()  # of the point masses; None if they are to be found
    smooth: bool = False  # whether the fit is the smooth one

    @property
    def mixes(self) -> bool:
        """Whether counts are mixed with the sample's own frequencies."""
        return self.discrete and self.smooth and self.values == ()


class Tally(NamedTuple):
    """The values that may get a mass. In a batch or under a trace, some entries are not in use."""

    values: AnyArray
    counts: AnyArray  # of the rows at each, with their share of any interval
    is_used: AnyArray
    n: Scalar  # of all rows
    has_no_rest: Flag  # if so, the rows that were fitted are made up, and get no probability
    squares: AnyArray | None = (
        None  # the sums of the rows' squared weights, if they are to be mixed
    )
    source: Source | None = None  # all the rows, unless each is independent and of one part only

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
        steps: What the fit was told.
        are_copies: Whether concrete rows that are equal may be merged.
    """
    lower, upper = limits = data._limits()  # pyright: ignore
    xp, are_values, n = namespace(data, counts), isinstance(data, Values), counts.sum()
    is_exact = True if are_values else lower == upper
    merged = merge_ties(counts, lower) if steps.discrete and are_values else None
    squares = None
    if steps.mixes and merged:
        squares = merged[0] if weights is None else merge_ties(counts * weights, lower)[0]
        totals, values, squares = (a[:MOST_FREQUENCIES] for a in (*merged, squares))
        is_used = (totals > 0) & ((merged[0] > 0).sum() <= MOST_FREQUENCIES)
        tally = Tally(values, totals, is_used, n, (merged[0] > 0).sum() <= 2, squares)
        rest = counts
    else:
        copies = counts if weights is None else 1.0 * (counts > 0)
        values = (
            np.array(steps.values) if steps.values is not None else found(copies * is_exact, lower)
        )
        if merged and are_copies and xp is np:
            (counts, lower), merged = merged, None
            data, limits = Values(lower), (lower, lower)
        totals, rest = _divided(limits, counts, values, steps.discrete)
        tally = Tally(values, totals, np.ones(len(values), bool), n, np.False_)
        tally = _with_the_last_values(tally, data, counts, rest)
    if steps.discrete:
        given = rounding_cells(given)
        if merged and are_copies and xp is np:
            rest, data = merged[0], Values(merged[1])
    if may_be_set(tally.has_no_rest):
        data, rest = _made_up(tally, data, rest, given, are_copies, steps.discrete)
    if steps.discrete and not (steps.smooth and are_values):
        data = as_cells(*data._limits())  # pyright: ignore
    return Separated(data, rest, given, tally)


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
    is_exact = True if lower is upper else lower == upper
    remedy = "Round them, or leave out discrete=True."
    valid &= refuse(
        is_present & is_exact & (xp.floor(lower) != lower),
        lower,
        "values are not whole numbers",
        remedy,
    )
    is_huge = (
        is_present
        & is_exact
        & (abs(lower) >= 0.5 / np.finfo(lower.dtype if in_jax(lower) else float).eps)
    )
    remedy = "Subtract an origin, or leave out discrete=True."
    valid &= refuse(
        is_huge, lower, "values are too large for their halves to be told apart", remedy
    )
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
        points, masses, whole = _completed(limits, counts, values, discrete)
        totals = matmul(holds(points, points, values).astype(counts.dtype), masses)
    extra = totals
    if discrete:
        others = xp.where(holds(points, points, values).any(axis=0), 0, masses)
        extra = (totals - expected(*merge_ties(others, points), values)).clip(min=0)
    if whole is None:
        shares = matmul(extra / xp.where(totals > 0, totals, 1), is_held.astype(counts.dtype))
    else:
        shares = matmul(extra, is_held.astype(counts.dtype)) / xp.where(whole > 0, whole, 1)
    return totals, counts * xp.where(shares < 1 - 1e-6, 1 - shares, 0)


def _completed(
    limits: tuple[AnyArray, AnyArray], counts: AnyArray, values: np.ndarray, discrete: bool
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Turnbull's estimate as counts at rising points, and how much of it each row holds."""
    xp = namespace(limits, counts)
    lower, upper = constant(tuple(xp.where(counts > 0, limit, np.inf) for limit in limits))
    last = xp.floor(upper) if discrete else upper
    points = xp.sort(xp.concatenate([last, values.astype(last.dtype)]))
    start = xp.where(
        lower < upper, *(xp.searchsorted(points, lower, side) for side in ("right", "left"))
    )
    stop, n = xp.searchsorted(points, upper, "right"), counts.sum()
    masses = n * self_consistent(start, stop, constant(counts / n), len(points))
    below = xp.pad(masses.cumsum(), (1, 0))
    return points, masses, below[stop] - below[start]


def self_consistent(start: AnyArray, stop: AnyArray, shares: AnyArray, size: int) -> AnyArray:
    """EM for `size` masses, of which observation j covers those in start[j]:stop[j]."""
    xp = namespace(start, shares)
    tolerance = max(1e-7, 64 * float(np.finfo(shares.dtype).eps))

    def step(state: tuple) -> tuple:
        mass, _, steps = state
        total = xp.pad(mass.cumsum(), (1, 0))
        pull = shares / xp.maximum(total[stop] - total[start], shares / 2 / size + (shares == 0))
        jumps = segment_sum(pull, start, size + 1) - segment_sum(pull, stop, size + 1)
        following = mass * jumps.cumsum()[:-1].clip(min=0)
        return following, abs(following - mass).sum(), steps + 1

    state = xp.full(size, 1 / size, shares.dtype), xp.ones((), shares.dtype), 0
    return while_loop(lambda s: (s[1] >= tolerance) & (s[2] < 3000), step, state, start, shares)[0]


def _neighbours(counts: AnyArray, rising: AnyArray, values: AnyArray) -> AnyArray:
    """(values, 8): the counts of the four distinct values on each side; 0 where there are fewer."""
    xp, size = namespace(counts, rising), (counts > 0).sum()
    if not len(counts):
        return np.zeros((len(values), len(_NEIGHBOURS)))
    rising = xp.where(counts > 0, rising, np.inf)
    before, after = (xp.searchsorted(rising, values, side)[:, None] for side in ("left", "right"))
    index = xp.where(_NEIGHBOURS < 0, before, after - 1) + _NEIGHBOURS
    return xp.where((index >= 0) & (index < size), counts[index.clip(0, len(counts) - 1)], 0)


def expected(counts: AnyArray, rising: AnyArray, values: AnyArray) -> AnyArray:
    """The count that its neighbours suggest for each value: a parabola through their logarithms."""
    near = _neighbours(counts, rising, values)
    xp, powers = namespace(near), (_NEIGHBOURS[:, None] ** np.arange(3)).astype(near.dtype)
    weights = near * np.exp(-(_NEIGHBOURS**2) / 8).astype(near.dtype)
    weighted = (weights[..., None] * powers).swapaxes(1, 2)
    information = matmul(weighted, powers) + np.diag(_PRIOR_PRECISIONS).astype(near.dtype)
    logs = xp.log(xp.where(near > 0, near, 1))[..., None]
    return xp.exp(xp.linalg.solve(information, matmul(weighted, logs))[:, 0, 0]) * near.any(axis=1)


def found(counts: AnyArray, x: AnyArray) -> np.ndarray:
    """The concrete values that have far more copies than those around them explain.

    One must also be the least or the greatest, or hold 1% of the rows, unless it is overwhelming.
    Each that is taken out may uncover another.
    """
    values = np.zeros(0)
    counts, x = merge_ties(counts, x) if counts.any() else (values, values)
    while len(x) and len(values) < _MOST_FOUND:
        fewest = 5 if np.mean(counts > 1) < 0.1 else 10  # where ties are rare, fewer tell
        own, at = (column[counts >= fewest] for column in (counts, x))
        beside = _neighbours(counts, x, at)[:, 3:5].max(axis=1)
        usual = np.maximum(expected(counts, x, at), beside)
        is_far = (own >= 5 * beside) | ((own > 2.5 * usual) & ((own - usual) ** 2 > 16 * own))
        matters = (own >= 0.01 * counts.sum()) | (at == x[0]) | (at == x[-1]) | (own >= 50 * usual)
        if not len(new := at[np.argsort(-own)][(is_far & matters)[np.argsort(-own)]]):
            break
        values = np.r_[values, new][:_MOST_FOUND]
        counts, x = (column[~np.isin(x, new)] for column in (counts, x))
    return np.sort(values)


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
    x = (low + (high - low) * (np.arange(size, dtype=counts.dtype) + 0.5) / size).astype(
        counts.dtype
    )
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
