"""A warp from the rows: a named family by maximum likelihood, or the winner of the `contest`."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from bernjax._core.arrays import (
    cast,
    in_jax,
    precision,
)
from bernjax._core.checks import refuse, require
from bernjax._core.compiling import program
from bernjax._data.ends import NO_SUPPORT
from bernjax._data.kinds import Values
from bernjax._data.noisy import Noisy
from bernjax._data.rows import Rows, compressed, with_room
from bernjax._data.sample import CheckedData
from bernjax._data.sampling import Design, Extremes, typical
from bernjax._distribution.foreign import AnyWarp
from bernjax._distribution.scale import Support, warp_of
from bernjax._distribution.warp import Warp

from . import families, peaks
from .constraint import Constraint
from .contest import OPEN, Axes, best_pilot, trials
from .options import FAMILIES, Options
from .smooth_model import Model

_ROUNDING = 32 * float(np.finfo(float).eps)  # what a short calculation leaves on equal numbers


def with_warp(
    checked: CheckedData, warp: AnyWarp | None, options: Options
) -> tuple[CheckedData, AnyWarp | None]:
    """The rows, and the warp that is given or that `options` names."""
    if options.warp is None:
        # A chosen degree would follow the rounding error of values that are all but equal.
        is_open = warp is None and not in_jax(checked.given) and checked.given == OPEN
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
    return design._replace(
        extremes=Extremes.of(rows.lower, rows.counts) if rows.are_values else None
    )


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
