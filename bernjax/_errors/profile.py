"""Limits from the profile likelihood, for any smooth function of the parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bernjax._solve.newton import MAX_STEPS, Bounds, default_tolerance, maximise
from bernjax._solve.objective import Objective

# At the limit the likelihood pulls back with a force of z^2, so the function ends up 1% short of
# its target. A stiffer spring would only slow Newton's method.
_STIFFNESS = 400
_GROWTH = 8  # the most by which one distance may differ from the last
_FURTHEST = 1e6  # times the first distance: a limit beyond this counts as infinite
_ACCURACY = 2e-3  # in the root of the drop; a last linear step removes most of that
_MAX_TRIALS = 40


class _Search(NamedTuple):
    """Distances are in multiples of the first guess."""

    params: Array  # the furthest point of the profile that is known to lie inside the interval
    ratio: Array  # the root of the drop there, over its value at the limit
    distance: Array  # of the spring's target
    inside: Array
    outside: Array
    stuck: Array  # the first distance to which the quantity would not follow
    is_done: Array
    trials: Array


class Limit(NamedTuple):
    value: Array  # NaN if the search failed
    gain: Array  # over the maximum, of the highest point that was met: 0, unless it was none
    best: Array  # that point


def profile_limit(
    objective: Objective,
    quantity: Callable[[Array], Array],
    maximum: Array,
    z: Array,
    guess: Array,
    start: Array,
    bounds: Bounds,
) -> Limit:
    """The value of a scalar `quantity` at which its profile has dropped by z^2 / 2.

    `guess` estimates the limit less the value at the maximum; its sign picks the side. The search
    begins at `start`, and keeps within the `bounds`.

    A quadratic penalty, like a spring, pulls the quantity towards a target. Wherever it comes to
    rest, the other parameters are at their best, so that is an exact point of the profile. If a
    harder pull no longer lowers the profile, the quantity is at an end of its range: the limit.
    Last the spring is let go, which shows whether the limit lies on the side of a higher maximum.
    """
    top, value = objective.terms(maximum), quantity(maximum)
    tol = default_tolerance(maximum.dtype)

    def advance(state: tuple[_Search, Limit, Array]) -> tuple[_Search, Limit, Array]:
        search, found, _ = state
        target, unit = search.distance * guess, jnp.minimum(search.distance, search.stuck) * guess
        stiffness = jnp.where(search.is_done, 0, _STIFFNESS)

        def spring(params: Array) -> Array:
            return -stiffness / 2 * ((quantity(params) - value - target) / unit) ** 2

        first = jnp.where(search.is_done & (found.gain > tol), found.best, search.params)
        ascent = maximise(objective.plus(spring), first, tol, MAX_STEPS, *bounds)
        params, drop = ascent.point.params, objective.change(ascent.point.terms[:-1], top)
        last = quantity(params)
        reached = last - value
        ratio = jnp.sqrt(2 * jnp.maximum(drop, 0)) / z
        is_inside, follows = ratio < 1, reached / target > 0.5

        inside = jnp.where(is_inside, search.distance, search.inside)
        outside = jnp.where(is_inside, search.outside, search.distance)
        # The root of the drop is nearly linear. Every third trial bisects, in case it is not.
        linear = search.distance / jnp.clip(ratio, 1 / _GROWTH, _GROWTH)
        # Until a trial lands outside, the last two show the way. A level profile is crossed
        # quickly.
        rise = (ratio - search.ratio).clip(min=0) / (search.distance - search.inside)
        onward = jnp.minimum(search.distance + (1 - ratio) / rise, _GROWTH * search.distance)
        linear = jnp.where(is_inside & (outside == jnp.inf), onward, linear)
        linear = jnp.where(is_inside & ~follows, _GROWTH * search.distance, linear)
        is_bracketed = (inside > 0) & (outside < jnp.inf)
        is_astray = (linear <= inside) | (linear >= outside)
        bisects = is_bracketed & (is_astray | (search.trials % 3 == 2))

        slope = _STIFFNESS * (target - reached) / unit / unit  # the spring balances the profile
        is_found = ascent.is_stationary & (abs(ratio - 1) < _ACCURACY)
        is_level = (search.stuck < search.distance) & (ratio - search.ratio < _ACCURACY)
        is_at_end = is_inside & is_level & (outside == jnp.inf)
        is_unbounded = is_inside & follows & (search.distance > _FURTHEST)
        # The profile may jump past the limit, to another ridge. The target then lies just beyond.
        has_jumped = ascent.is_stationary & (outside < inside * (1 + _ACCURACY / 10))
        endings = [is_found, is_at_end, is_unbounded, has_jumped]
        limits = [last + (z**2 / 2 - drop) / slope, last, guess * jnp.inf, value + target]
        following = _Search(
            params=jnp.where(is_inside | is_found, params, search.params),
            ratio=jnp.where(is_inside, ratio, search.ratio),
            distance=jnp.where(bisects, jnp.sqrt(inside * outside), linear),
            inside=inside,
            outside=outside,
            stuck=jnp.minimum(search.stuck, jnp.where(is_inside & ~follows, inside, jnp.inf)),
            is_done=jnp.array([*endings, jnp.isnan(ratio), search.trials >= _MAX_TRIALS]).any(),
            trials=search.trials + 1,
        )
        found = Limit(
            jnp.where(search.is_done, found.value, jnp.select(endings, limits, jnp.nan)),
            jnp.fmax(found.gain, -drop),
            jnp.where(-drop > found.gain, params, found.best),
        )
        return following, found, search.is_done

    (zero, one, far), no = jnp.array([0, 1, jnp.inf], maximum.dtype), jnp.array(False)
    search = _Search(start, zero, one, zero, far, far, no, jnp.array(0))
    first = search, Limit(zero, zero, maximum), no
    return jax.lax.while_loop(lambda state: ~state[2], advance, first)[1]
