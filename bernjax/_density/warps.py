"""A warp from the rows: a named family by maximum likelihood, or the best of the candidates.

The candidates are compared by a pilot fit under each: the smooth model with fewer bins and terms.
The best approximate leave-one-out log-likelihood wins.
"""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import (
    AnyArray,
    Flag,
    Scalar,
    cast,
    constant,
    in_jax,
    map_some,
    map_stacked,
    namespace,
    padded,
    precision,
)
from bernjax._core.checks import refuse, require
from bernjax._core.compiling import program
from bernjax._data.ends import NO_SUPPORT
from bernjax._data.kinds import Values
from bernjax._data.noisy import Noisy
from bernjax._data.rows import MOST_ROWS, Rows, compressed, with_room
from bernjax._data.sample import CheckedData
from bernjax._data.sampling import Design, Extremes, typical
from bernjax._distribution.foreign import AnyWarp
from bernjax._distribution.scale import Scale, Support, Uncut, Warped, warp_of
from bernjax._distribution.stretch import stretched
from bernjax._distribution.warp import Warp
from bernjax._solve.observations import Observations
from bernjax._solve.penalty import Parameters, first_guess

from . import families, peaks
from .binning import Binned, Binning, in_bins
from .constraint import Constraint
from .options import FAMILIES, Options
from .smooth_model import BINS, Model, smoothed, tables

# The pilot fit has fewer bins and terms. It chooses the warp, and starts the full fit.
_PILOT_DEGREE, _PILOT_BINS, _PILOT_COSINES, _PILOT_STEPS = 255, 64, 20, 8
# How often an effective parameter counts. Without a warp, a lower figure raises the squared error
# of smooth densities. Under one, a higher figure blurs the edges that real columns have.
_INFLATION, _UNDER_A_GIVEN_WARP, _UNDER_A_CHOSEN_WARP = 1.15, 0.9, 0.96
# An asinh axis has a centre and a bend, which cost this times log(n). Without that, half of all
# normal samples would get its heavy tails. A small sample cannot rule them out, and pays less.
_ASINH_PENALTY = 0.25
# A candidate may expect as few as exp(-2) rows beyond an extreme value at an open end. Each e-fold
# fewer costs this much log-likelihood.
_REACH, _REACH_PENALTY = 2.0, 10.0
_ROUNDING = 32 * float(np.finfo(float).eps)  # what a short calculation leaves on equal numbers
_OPEN = Support.between(-np.inf, np.inf)
_AXES = 3  # plain, asinh and logarithmic
# A trace cannot skip the stretched candidates when there is no peak, and they add half to its
# time. So it does without them up to this many values, which seldom show a peak.
_MOST_UNSTRETCHED = 512
_STRETCHED = 4  # candidates: both shapes on the first two axes


class Axes(NamedTuple):
    """What is known of the candidates before any array is seen."""

    size: int  # how many axes to try
    are_open: bool  # whether neither end cuts a warp short
    stretches: bool = False  # whether the first two are tried again, stretched around peaks

    @classmethod
    def of(cls, given: Support, options: Options) -> "Axes":
        """The logarithmic axis needs a hard end, and leaves no density at it."""
        are_open = not in_jax(given) and given == _OPEN
        has_density = options.constraint.at_low or options.constraint.at_high
        return cls(_AXES - bool(are_open or has_density), are_open)

    def for_rows(self, rows: Rows, design: Design) -> "Axes":
        """Concrete values are stretched if they have peaks, and traced ones if they are many."""
        if not rows.are_values:
            return self
        if in_jax(rows, design):
            return self._replace(stretches=len(rows.counts) > _MOST_UNSTRETCHED)
        return self._replace(stretches=bool(peaks.scan(rows, design).are_found))


class Contest(NamedTuple):
    """What the pilot fits compare. The first two have an entry for each candidate."""

    binned: Binned
    handicaps: AnyArray  # the log-likelihood of the warp alone, less its penalty
    inflation: Scalar
    size: AnyArray | int | None = None  # how many entries are in use, if not all


class Trials(NamedTuple):
    """The rows under each candidate. One that is given is the only one."""

    scale: Scale  # with a warp for each, if there are several
    binning: Binning
    contest: Contest

    def chosen(self, index: AnyArray) -> tuple[Scale, AnyArray, AnyArray | None]:
        """That candidate's scale, and from its binning the log-likelihood and the positions."""
        scale, (_, *rest), own = self.scale, self.binning, partial(jax.tree.map, itemgetter(index))
        if isinstance(scale, Warped) and len(self.binning.base) > 1:
            scale = Warped(*scale.ends, own(scale.warp))
        return scale, *own(rest)


def with_warp(
    checked: CheckedData, warp: AnyWarp | None, options: Options
) -> tuple[CheckedData, AnyWarp | None]:
    """The rows, and the warp that is given or that `options` names."""
    if options.warp is None:
        is_open = warp is None and not in_jax(checked.given) and checked.given == _OPEN
        is_checked = is_open and options.selects and isinstance(checked.data, Values)
        return with_spread(checked, options) if is_checked else checked, warp
    checked, family, given = with_spread(checked, options), _family(checked, options), checked.given
    rows = Rows.of(checked.data, checked.counts)
    if traced := in_jax(rows):
        rows = cast(rows, precision(rows, given))
    if family is None:
        is_free = options.constraint == Constraint()
        rows = compressed(rows)[0]
        checked = checked._replace(design=(design := with_extremes(checked.design, rows)))
        axes = Axes.of(given, options).for_rows(rows, design)
        warp = _choice(axes, is_free, rows, given, design)
    else:
        is_cut = in_jax(given) or given.low > family.low or given.high < np.inf
        warp = _named(bool(is_cut), with_room(rows.merged()), given, family)
    return checked, warp if traced else jax.tree.map(float, warp)


def with_extremes(design: Design, rows: Rows) -> Design:
    return (
        design._replace(extremes=Extremes.of(rows.lower, rows.counts))
        if rows.are_values
        else design
    )


def trials(
    axes: Axes | None,
    rows: Rows | Observations,
    scale: Scale,
    design: Design,
    must_be_unwarped: Flag = False,
) -> Trials:
    """The `merged` rows in their bins: on `scale`, or under each candidate on its support.

    Args:
        axes: Those of the candidates; None to keep the scale.
        rows: Those of one sample.
        scale: The scale, or the given support.
        design: What the rows are worth.
        must_be_unwarped: Whether the first candidate, which is no warp at all, must win.
    """
    xp, dtype, efficiency = namespace(rows), rows.counts.dtype, design.efficiency
    penalties = np.zeros(1, dtype)
    # For concrete values both programs have one shape, and some of its entries go unused.
    has_room = xp is np and isinstance(rows, Rows) and rows.are_values
    if axes and isinstance(rows, Rows):
        # Open ends are constants, which spares XLA the work for them.
        given = _OPEN if axes.are_open else Support.between(*scale.ends)
        warps = _all_candidates(axes, rows, given, design)
        scale = (Uncut if axes.are_open else Warped)(*scale.ends, warps)
        penalties = _ASINH_PENALTY * xp.log1p(efficiency * rows.counts.sum()) * (warps.bend > 0)
        if axes.stretches:
            count = sum(length > 0 for length, _, _ in warps.peaks)
            penalties += (np.arange(len(penalties)) >= 2 * axes.size) * peaks.penalty(count)
        # A flat shape would put a sharp edge where nothing was seen.
        is_open = sum(abs(limit) < np.inf for limit in design.follow_up) > 0
        is_ruled_out = (must_be_unwarped & (np.arange(len(penalties)) > 0)) | (
            is_open & (warps.flat > 0)
        )
        penalties = xp.where(is_ruled_out, np.inf, penalties)
    is_warped = isinstance(scale, Warped) & xp.logical_not(must_be_unwarped)
    under_a_warp = _UNDER_A_CHOSEN_WARP if axes else _UNDER_A_GIVEN_WARP
    inflation = xp.where(is_warped, under_a_warp, _INFLATION).astype(dtype)
    binning = in_bins(rows, scale, efficiency, is_batch=bool(axes))
    binning = binning if axes else jax.tree.map(lambda leaf: leaf[None], binning)
    if axes and binning.positions is not None:
        unreached = _unreached(binning.positions, efficiency * rows.counts)
        penalties += (unreached * xp.isinf(xp.asarray(scale.ends))).sum(axis=1)
    entries, count = (binning.binned, binning.base - penalties), None
    if has_room:
        entries, count = (
            jax.tree.map(lambda a: padded(a.T, 2 * _AXES + _STRETCHED).T, entries),
            len(penalties),
        )
    return Trials(scale, binning, Contest(entries[0], entries[1], inflation, count))


def _unreached(positions: AnyArray, counts: AnyArray) -> AnyArray:
    """What each candidate pays for putting the least and the greatest value out of reach.

    The polynomial cannot shape a tail beyond its outermost component. The likelihood hardly minds
    that, as few rows lie there, but the moments and the top shares do.
    """
    xp, ends = namespace(positions), np.array([0, -1])
    outer, counts = constant((positions[:, ends], xp.asarray(counts)))
    beyond = (np.pi / 2 * xp.minimum(outer, BINS - outer) / BINS) ** 2 + 1e-15
    own = counts[ends * (1 - (counts > 0).sum())].clip(max=1)  # a light row matters less
    return _REACH_PENALTY * own * (xp.log(own / (counts.sum() * beyond)) - _REACH).clip(min=0)


def _all_candidates(axes: Axes, rows: Rows, given: Support, design: Design) -> Warp:
    """Two on each axis, and then those for the stretched values."""

    def of(x: AnyArray, given: Support) -> Warp:
        own = rows._replace(lower=x, counts=rows.counts * design.efficiency)
        if in_jax(own, given) or not own.are_values:
            return _candidates(axes.size, own, given, design.heaviest)
        # One program serves all concrete values.
        warps = _candidates(_AXES, with_room(own, MOST_ROWS), given, design.heaviest)
        return jax.tree.map(itemgetter(slice(2 * axes.size)), warps)

    if not axes.stretches:
        return of(rows.lower, given)
    xp, found = namespace(rows, given), peaks.fitted(rows, design)
    is_stretched = np.arange(2 * axes.size + _STRETCHED) >= 2 * axes.size
    x = xp.concatenate([rows.lower, xp.asarray(given.ends, rows.lower.dtype)])
    both = xp.stack([x, stretched(found, x)[0]])
    warps = map_stacked(
        lambda x: of(x[:-2], given if axes.are_open else Support.between(x[-2], x[-1])), both
    )
    warps = jax.tree.map(lambda leaf: leaf.ravel()[: len(is_stretched)], warps)
    own = tuple(
        (length * is_stretched, *(a + 0 * warps.skew for a in rest)) for length, *rest in found
    )
    return replace(warps, peaks=own)


@partial(program, static=1)
def _candidates(axes: int, rows: Rows, given: Support, heaviest: Scalar) -> Warp:
    return families.candidates(rows, given, axes, heaviest)


@partial(program, static=1)
def best_pilot(model: Model, contest: Contest) -> tuple[Array, Parameters]:
    """The candidate with the best leave-one-out score, and its coarse fit."""
    coarse = tables(min(model.degree, _PILOT_DEGREE), _PILOT_BINS, _PILOT_COSINES, model.symmetric)
    coarse = cast(coarse, contest.handicaps.dtype)

    def fit(candidate: tuple[Binned, AnyArray]) -> tuple[Parameters, Array]:
        (binned, handicap), start = candidate, first_guess(jnp.asarray(coarse.frequency))
        parameters, (value, leverage) = smoothed(
            binned.problem(coarse), start, _PILOT_STEPS, contest.inflation
        )
        # The leverages leave out that the warp and the smoothness were also fitted to these rows.
        return parameters, value - _INFLATION * leverage + handicap

    parameters, scores = map_some(fit, contest[:2], contest.size)
    is_used = contest.size is None or np.arange(len(scores)) < contest.size
    best = jnp.where(is_used & jnp.isfinite(scores), scores, -np.inf).argmax()
    return best, jax.tree.map(itemgetter(best), parameters)


def _choice(axes: Axes, is_free: bool, rows: Rows, given: Support, design: Design) -> Warp:
    """The pilots' warp, for the exact fit."""
    tried = trials(axes, rows if rows.are_values else with_room(rows), given, design)
    warp = warp_of(tried.chosen(best_pilot(Model(), tried.contest)[0])[0])
    assert isinstance(warp, Warp)
    # Two observations' worth of weight is kept uniform. Otherwise the outer weights would be zero,
    # and the fit would have thinner tails than the warp.
    floor = (2 / (design.efficiency * rows.counts.sum())).clip(max=0.2)
    return replace(peaks.with_all_peaks(warp), floor=floor * (is_free & (warp.flat < given.length)))


@partial(program, static=1)
def _named(is_cut: bool, rows: Rows, given: Support, family: Warp) -> Warp:
    given = Support.between(jnp.maximum(given.low, family.low), given.high)
    return families.named(rows, given, family, is_cut)


def _family(checked: CheckedData, options: Options) -> Warp | None:
    family, low = FAMILIES.get(options.warp or "auto"), checked.given.low
    if family and family.low == 0 and (in_jax(low) or low > -np.inf):
        return replace(family, low=low)  # its logarithm starts at the support's end
    return family


@np.errstate(all="ignore")
def with_spread(checked: CheckedData, options: Options) -> CheckedData:
    """`require` rows from which a warp or a support can be estimated."""
    data, counts, given = checked.data, checked.counts, checked.given
    if (limits := data._limits()) is None:
        raise ValueError(
            f'warp="{options.warp}" is estimated from the values, which a {type(data).__name__} '
            "does not keep. Fit a part of the data, and give that `fit.dist.warp` to the sketch: "
            "Sketch(support, warp=...)."
        )
    upper, family, x = limits[1], _family(checked, options), typical(*limits)
    origin = family.low if family and not isinstance(data, Noisy) else -np.inf
    too_low, used = (upper <= origin) & (counts > 0), (counts > 0) & (x == x)
    first = x[used.argmax()]
    # Between two hard ends, "auto" can fall back on the plain model.
    has_spread = (used & (abs(x - first) > _ROUNDING * abs(first))).any() | (
        (family is None) & (given.length < np.inf)
    )
    what = (
        f"values are not above {'the lower end' if in_jax(origin) else format(origin, '.10g')}, "
        f"as a {options.warp}'s are"
    )

    def without_spread() -> str:
        if options.warp is None:
            return f"All {used.sum()} values are {first:.10g}, {NO_SUPPORT}"
        found = f"All the values are {first:.10g}" if used.any() else "No limit is finite"
        return (
            f"{found}, so no warp can be chosen from them. Pass both ends, as support=(a, b), or a "
            "warp such as bernjax.Warp.normal(0, 1)."
        )

    valid = (
        checked.valid
        & data._check_on(given, counts)
        & refuse(too_low, upper, what, 'Pass warp="auto".')
    )
    return checked._replace(valid=valid & require(has_spread, without_spread))
