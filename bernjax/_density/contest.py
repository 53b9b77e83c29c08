"""The choice among the candidate warps.

They are compared by a pilot fit under each: the smooth model with fewer bins and terms. The best
approximate leave-one-out log-likelihood wins, after each has paid its penalties.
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
)
from bernjax._core.compiling import program
from bernjax._data.rows import MOST_ROWS, Rows, with_room
from bernjax._data.sampling import Design
from bernjax._distribution.scale import Scale, Support, Uncut, Warped
from bernjax._distribution.stretch import stretched
from bernjax._distribution.warp import Warp
from bernjax._solve.observations import Observations
from bernjax._solve.penalty import Parameters, first_guess

from . import families, peaks
from .binning import Binned, Binning, in_bins
from .options import Options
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
OPEN = Support.between(-np.inf, np.inf)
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
        are_open = not in_jax(given) and given == OPEN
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
    # For concrete values both programs have one shape, and some of its entries go unused.
    has_room = xp is np and isinstance(rows, Rows) and rows.are_values
    if axes and isinstance(rows, Rows):
        # Open ends are constants, which spares XLA the work for them.
        given = OPEN if axes.are_open else Support.between(*scale.ends)
        warps = _all_candidates(axes, rows, given, design)
        scale = (Uncut if axes.are_open else Warped)(*scale.ends, warps)
    is_warped = isinstance(scale, Warped) & xp.logical_not(must_be_unwarped)
    under_a_warp = _UNDER_A_CHOSEN_WARP if axes else _UNDER_A_GIVEN_WARP
    inflation = xp.where(is_warped, under_a_warp, _INFLATION).astype(dtype)
    binning = in_bins(rows, scale, efficiency, is_batch=bool(axes))
    if axes and isinstance(scale, Warped):
        penalties = _penalties(axes, scale, binning, efficiency * rows.counts, design)
        penalties = xp.where(must_be_unwarped & (np.arange(len(penalties)) > 0), np.inf, penalties)
    else:
        binning, penalties = jax.tree.map(lambda leaf: leaf[None], binning), np.zeros(1, dtype)
    entries, count = (binning.binned, binning.base - penalties), None
    if has_room:
        entries = jax.tree.map(lambda a: padded(a.T, 2 * _AXES + _STRETCHED).T, entries)
        count = len(penalties)
    return Trials(scale, binning, Contest(entries[0], entries[1], inflation, count))


def _penalties(
    axes: Axes, scale: Warped, binning: Binning, counts: AnyArray, design: Design
) -> AnyArray:
    """What each candidate pays, in log-likelihood. The counts sum to the effective size."""
    xp, warps = namespace(scale, counts), scale.warp
    assert isinstance(warps, Warp)
    penalties = _ASINH_PENALTY * xp.log1p(counts.sum()) * (warps.bend > 0)
    if axes.stretches:
        count = sum(length > 0 for length, _, _ in warps.peaks)
        penalties += (np.arange(len(penalties)) >= 2 * axes.size) * peaks.penalty(count)
    if binning.positions is not None:
        is_open = xp.isinf(xp.asarray(scale.ends))
        penalties += (_unreached(binning.positions, counts) * is_open).sum(axis=1)
    # Beyond follow-up, a flat shape would put a sharp edge where nothing was seen.
    has_follow_up = sum(abs(limit) < np.inf for limit in design.follow_up) > 0
    return xp.where(has_follow_up & (warps.flat > 0), np.inf, penalties)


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
