"""A warp from the rows: a named family by maximum likelihood, or the pilot fit's choice."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from bernjax._core.arrays import Scalar, cast, is_traced, precision
from bernjax._core.checks import refuse
from bernjax._core.compiling import program
from bernjax._data.noisy import Noisy
from bernjax._data.rows import Rows, compressed, with_room
from bernjax._data.sample import Admitted
from bernjax._data.sampling import typical
from bernjax._distribution.foreign import AnyWarp
from bernjax._distribution.scale import Support, warp_of
from bernjax._distribution.warp import Warp

from . import families
from .constraint import Constraint
from .options import FAMILIES, Options
from .smooth_program import Plan, pilot_fit


def with_warp(
    admitted: Admitted, warp: AnyWarp | None, options: Options
) -> tuple[Admitted, AnyWarp | None]:
    """The rows, and the warp that is given or that `options` names."""
    if options.warp is None:
        return admitted, warp
    admitted, family, given = checked(admitted, options), _family(admitted, options), admitted.given
    rows, traced = Rows.of(admitted.data, admitted.counts), is_traced(admitted)
    if traced:
        rows = cast(rows, precision(rows, given))
    if family is None:
        plan, rows = Plan(axes(given, options)), rows if traced else compressed(rows)[0]
        is_free = options.constraint == Constraint()
        warp = _pilot_choice(plan, is_free, rows, given, admitted.design.efficiency)
    else:
        is_cut = is_traced(given) or given.low > family.low or given.high < np.inf
        warp = _named(bool(is_cut), rows if traced else with_room(rows), given, family)
    return admitted, warp if traced else jax.tree.map(float, warp)


def axes(given: Support, options: Options) -> int:
    """The logarithmic axis needs a hard end, and leaves no density at it."""
    has_end = is_traced(given) or given.low > -np.inf or given.high < np.inf
    return 2 + bool(has_end and not (options.constraint.at_low or options.constraint.at_high))


@partial(program, static=2)
def _pilot_choice(
    plan: Plan, is_free: bool, rows: Rows, given: Support, efficiency: Scalar
) -> Warp:
    warp = warp_of(pilot_fit(plan, rows.merged(), given, efficiency).scale)
    assert isinstance(warp, Warp)
    # Two observations' worth of weight is kept uniform. Otherwise the outer weights would be zero,
    # and the fit would have thinner tails than the warp.
    floor = jnp.minimum(2 / (efficiency * rows.counts.sum()), 0.2)
    return replace(warp, floor=floor * (is_free & (warp.flat < given.length)))


@partial(program, static=1)
def _named(is_cut: bool, rows: Rows, given: Support, family: Warp) -> Warp:
    given = Support.between(jnp.maximum(given.low, family.low), given.high)
    return families.named(rows.merged(), given, family, is_cut)


def _family(admitted: Admitted, options: Options) -> Warp | None:
    family, low = FAMILIES.get(options.warp or "auto"), admitted.given.low
    if family and family.low == 0 and (is_traced(low) or low > -np.inf):
        return replace(family, low=low)  # its logarithm starts at the support's end
    return family


@np.errstate(all="ignore")
def checked(admitted: Admitted, options: Options) -> Admitted:
    """Refuse rows from which no warp can be estimated. Traced ones are marked as not valid."""
    data, counts, given = admitted.data, admitted.counts, admitted.given
    if (limits := data._limits()) is None:
        raise ValueError(
            f'warp="{options.warp}" is estimated from the values, which a {type(data).__name__} '
            "does not keep. Fit a part of the data, and give that `fit.dist.warp` to the sketch: "
            "Sketch(support, warp=...)."
        )
    upper, family, x = limits[1], _family(admitted, options), typical(*limits)
    origin = family.low if family and not isinstance(data, Noisy) else -np.inf
    too_low, used = (upper <= origin) & (counts > 0), (counts > 0) & (x == x)
    first = x[used.argmax()]
    # Between two hard ends, "auto" can fall back on the plain model.
    has_spread = (used & (x != first)).any() | ((family is None) & (given.length < np.inf))
    if is_traced(admitted):
        is_possible = ~(too_low | data._impossible(given) & (counts > 0)).any()
        return admitted._replace(valid=admitted.valid & is_possible & has_spread)

    data._refuse_impossible(given, counts)
    what = f"values are not above {origin:.10g}, as a {options.warp}'s are"
    refuse(too_low, upper, what, 'Pass warp="auto".')
    if not has_spread:
        found = f"All the values are {first:.10g}" if used.any() else "No limit is finite"
        raise ValueError(
            f"{found}, so no warp can be chosen from them. Pass both ends, as support=(a, b), or a "
            "warp such as bernjax.Warp.normal(0, 1)."
        )
    return admitted
