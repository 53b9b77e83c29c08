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

from bernjax._core.arrays import Flag, Scalar, cast, in_jax, namespace, precision
from bernjax._core.checks import refuse, require
from bernjax._core.compiling import program
from bernjax._data.noisy import Noisy
from bernjax._data.rows import Rows, compressed, with_room
from bernjax._data.sample import CheckedData
from bernjax._data.sampling import typical
from bernjax._distribution.foreign import AnyWarp
from bernjax._distribution.scale import Scale, Support, Uncut, Warped, warp_of
from bernjax._distribution.warp import Warp
from bernjax._solve.observations import Observations
from bernjax._solve.penalty import Parameters, first_guess

from . import families
from .binning import Binned, Binning, in_bins
from .constraint import Constraint
from .options import FAMILIES, Options
from .smooth_model import Model, smoothed, tables

# The pilot fit has fewer bins and terms. It chooses the warp, and starts the full fit.
_PILOT_DEGREE, _PILOT_BINS, _PILOT_COSINES, _PILOT_STEPS = 255, 64, 20, 8
# How often an effective parameter counts. Without a warp, a lower figure raises the squared error
# of smooth densities. Under one, a higher figure blurs the edges that real columns have.
_INFLATION, _INFLATION_UNDER_A_WARP = 1.15, 0.9
# An asinh axis has a centre and a bend, which cost this times log(n). Without that, half of all
# normal samples would get its heavy tails. A small sample cannot rule them out, and pays less.
_ASINH_PENALTY = 0.25


class Pilot(NamedTuple):
    scale: Scale
    binning: Binning
    parameters: Parameters
    inflation: Scalar


def with_warp(
    checked: CheckedData, warp: AnyWarp | None, options: Options
) -> tuple[CheckedData, AnyWarp | None]:
    """The rows, and the warp that is given or that `options` names."""
    if options.warp is None:
        return checked, warp
    checked, family, given = with_spread(checked, options), _family(checked, options), checked.given
    rows = Rows.of(checked.data, checked.counts)
    if traced := in_jax(rows):
        rows = cast(rows, precision(rows, given))
    if family is None:
        is_free = options.constraint == Constraint()
        warp = _choice(
            axes(given, options),
            is_free,
            with_room(compressed(rows)[0]),
            given,
            checked.design.efficiency,
        )
    else:
        is_cut = in_jax(given) or given.low > family.low or given.high < np.inf
        warp = _named(bool(is_cut), with_room(rows.merged()), given, family)
    return checked, warp if traced else jax.tree.map(float, warp)


def axes(given: Support, options: Options) -> int:
    """The logarithmic axis needs a hard end, and leaves no density at it."""
    has_end = in_jax(given) or given.low > -np.inf or given.high < np.inf
    return 2 + bool(has_end and not (options.constraint.at_low or options.constraint.at_high))


def pilot_fit(
    model: Model,
    axes: int,
    rows: Rows | Observations,
    scale: Scale,
    efficiency: Scalar,
    must_be_unwarped: Flag = False,
) -> Pilot:
    """A coarse fit of `merged` rows: on `scale`, or under the best warp on its support.

    Args:
        model: The full one.
        axes: How many of the candidates' axes to try; 0 to keep the scale.
        rows: Each counts `efficiency` times.
        scale: The scale, or the given support.
        efficiency: The effective size over the sum of the counts.
        must_be_unwarped: Whether the first candidate, which is no warp at all, must win.
    """
    xp, dtype = namespace(rows), rows.counts.dtype
    penalties = np.zeros(1, dtype)
    if axes and isinstance(rows, Rows):
        warps = _candidates(
            axes, rows.with_counts(rows.counts * efficiency), Support.between(*scale.ends)
        )
        is_open = not in_jax(scale) and scale.ends == (-np.inf, np.inf)
        scale = (Uncut if is_open else Warped)(*scale.ends, warps)
        penalties = _ASINH_PENALTY * xp.log1p(efficiency * rows.counts.sum()) * (warps.bend > 0)
        penalties = xp.where(must_be_unwarped & (np.arange(2 * axes) > 0), np.inf, penalties)
    is_warped = isinstance(scale, Warped) & xp.logical_not(must_be_unwarped)
    inflation = xp.where(is_warped, _INFLATION_UNDER_A_WARP, _INFLATION).astype(dtype)
    binning = in_bins(rows, scale, efficiency, is_batch=bool(axes))
    binning = binning if axes else jax.tree.map(lambda leaf: leaf[None], binning)
    parameters, scores = _pilots(model, binning.binned, inflation)
    scores = scores + binning.base - penalties
    best = itemgetter(xp.where(xp.isfinite(scores), scores, -np.inf).argmax())
    if axes and isinstance(scale, Warped):
        scale = Warped(*scale.ends, jax.tree.map(best, scale.warp))
    binning, parameters = jax.tree.map(best, (binning, parameters))
    return Pilot(scale, binning, parameters, inflation)


@partial(program, static=1)
def _candidates(axes: int, rows: Rows, given: Support) -> Warp:
    return families.candidates(rows, given, axes)


@partial(program, static=1)
def _pilots(model: Model, binned: Binned, inflation: Scalar) -> tuple[Parameters, Array]:
    """For each candidate, the coarse fit and its leave-one-out score, less the warp's own."""
    coarse = tables(min(model.degree, _PILOT_DEGREE), _PILOT_BINS, _PILOT_COSINES, model.symmetric)
    coarse = cast(coarse, binned.counts.dtype)

    def fit(binned: Binned) -> tuple[Parameters, Array]:
        start = first_guess(jnp.asarray(coarse.frequency))
        parameters, (value, leverage) = smoothed(
            binned.problem(coarse), start, _PILOT_STEPS, inflation
        )
        # The leverages leave out that the warp and the smoothness were also fitted to these rows.
        return parameters, value - _INFLATION * leverage

    return jax.vmap(fit)(binned)


@partial(program, static=2)
def _choice(axes: int, is_free: bool, rows: Rows, given: Support, efficiency: Scalar) -> Warp:
    """The pilots' warp, for the exact fit."""
    warp = warp_of(pilot_fit(Model(), axes, rows, given, efficiency).scale)
    assert isinstance(warp, Warp)
    # Two observations' worth of weight is kept uniform. Otherwise the outer weights would be zero,
    # and the fit would have thinner tails than the warp.
    floor = (2 / (efficiency * rows.counts.sum())).clip(max=0.2)
    return replace(warp, floor=floor * (is_free & (warp.flat < given.length)))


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
    """`require` rows from which a warp can be estimated."""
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
    has_spread = (used & (x != first)).any() | ((family is None) & (given.length < np.inf))
    what = (
        f"values are not above {'the lower end' if in_jax(origin) else format(origin, '.10g')}, "
        f"as a {options.warp}'s are"
    )

    def without_spread() -> str:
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
