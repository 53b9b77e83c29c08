"""Profile intervals for a model of one's own."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, is_traced, on_host
from bernjax._core.compiling import (
    calling_user_code,
    float64,
    lenient,
    program,
    sequential,
    without_closure,
)
from bernjax._core.status import warn
from bernjax._errors.intervals import called, errors_and_critical_value, slopes_along
from bernjax._errors.profile import Limit, profile_limit
from bernjax._report.tables import Estimate

from .diagnostics import NO_LIMIT, about_a_higher_point
from .likelihood import Function, Likelihood, traced
from .parameters import PyTree
from .solve import KEPT, Errors, Solution

_HIGHER = 0.05  # a gain in log-likelihood that is no rounding, and would show in an interval


class _Profile(NamedTuple):
    estimate: Estimate
    gain: AnyArray  # over the fit, of the highest point that was met
    best: AnyArray  # that point


def profile_estimate(
    fn: Callable[[PyTree], object],
    solution: Solution,
    likelihood: Likelihood,
    level: float,
    simultaneous: bool,
) -> Estimate:
    if is_traced(solution):
        with lenient():
            profile = partial(_profile, Function(fn, object(), None), simultaneous)
            # Whatever `fn` and the log-likelihood close over may belong to the batch too.
            explicit, constants = without_closure(profile, solution, likelihood, level)
            return sequential(explicit)(constants, solution, likelihood, level).estimate
    solution, likelihood = on_host((solution, likelihood))
    layout = likelihood.model.layout

    def limits() -> _Profile:
        with float64():
            function = traced(fn, "fn", layout.unravel(solution.params))[0]
        return _profile(function, simultaneous, solution, likelihood, level)

    found, gain, best = calling_user_code(limits)
    if gain > _HIGHER:
        moves = abs(best - solution.params) / (solution.standard_errors + 1e-300)
        warn(about_a_higher_point(layout, gain, best, moves))
    elif np.isnan(found.lower).any() or np.isnan(found.upper).any():
        warn(NO_LIMIT)
    return jax.tree.map(lambda part: part[()], found)


@partial(program, static=2, kept=KEPT)
def _profile(
    fn: Function, simultaneous: bool, solution: Solution, likelihood: Likelihood, level: float
) -> _Profile:
    params, frame, likelihood = jnp.asarray(solution.params), solution.frame, likelihood.ready()
    dtype, bounds = params.dtype, likelihood.bounds
    objective = frame.objective(likelihood.objective())

    def quantity(params: AnyArray) -> Array:
        given = likelihood.with_fixed(jnp.asarray(params))
        return called(fn, likelihood.model.layout.unravel(given), dtype)

    value = quantity(params)

    def errors(own: Errors) -> tuple[AnyArray, AnyArray]:
        covariance, boundary = own
        directions = jnp.concatenate([covariance.factor, boundary.directions])
        slopes = slopes_along(quantity, params, directions).reshape(-1, value.size)
        usual, one_sided = jnp.split(slopes, [len(covariance.factor)])
        se, _, z = errors_and_critical_value(value.ravel(), usual, covariance, level, simultaneous)
        return jnp.fmax(se, boundary.errors(one_sided)), z

    se, z = errors(solution.errors)
    is_usual = (se > 0) & (se < jnp.inf)
    # A quantity with no finite error takes its scale from the way that it came.
    travelled = abs(quantity(likelihood.start) - value).ravel()
    guesses = jnp.where(is_usual, z * se, jnp.where(travelled > 0, travelled, 1))
    drops = jnp.broadcast_to(z, se.shape)
    if solution.plain is not None:
        # The likelihood ratio is then chi-squared only after Rao and Scott's scaling.
        drops = jnp.where(is_usual, z * se / errors(solution.plain)[0], z)
    # One that is level at the estimate, as a square is at 0, shows its scale only further out.
    factor = solution.errors.covariance.determined()[: len(params)]
    nearby = bounds.clip(params + jnp.concatenate([factor, -factor]) / 2)
    top = objective.terms(frame.coordinates(params))

    def change_at(point: Array) -> Array:
        drop = objective.change(objective.terms(frame.coordinates(point)), top)
        return jnp.where(drop < 1 / 2, jnp.nan_to_num(quantity(point) - value), 0).ravel()

    changes = jax.lax.map(change_at, nearby)

    def limit(task: tuple[Array, Array]) -> Limit:
        entry, side = task
        change = side * changes[:, entry]
        is_level = change.max() > 10 * se[entry]
        found = profile_limit(
            objective,
            lambda u: quantity(frame.params(u)).ravel()[entry],
            frame.coordinates(params),
            drops[entry],
            side * jnp.where(is_level, 4 * z**2 * change.max(), guesses[entry]),
            frame.coordinates(jnp.where(is_level, nearby[change.argmax()], params)),
            bounds,
        )
        # Far along a flat direction the search can lose its way. It has then shown no limit.
        is_lost = jnp.isnan(found.value) & jnp.isinf(se[entry])
        return found._replace(value=jnp.where(is_lost, side * jnp.inf, found.value))

    tasks = jnp.tile(jnp.arange(value.size), 2), jnp.repeat(jnp.array([-1, 1], dtype), value.size)
    limits, gains, points = jax.lax.map(limit, tasks)

    # The function may read a variable that has changed since the fit.
    again = (objective.weights * top).sum()
    maximum, size = likelihood.efficiency() * solution.maximum, abs(objective.weights).sum()
    is_sound = jnp.isclose(again, maximum, 1e-5, 1e-5 * size) & solution.verdict.has_profile
    limits = jnp.where(is_sound, limits, jnp.nan).reshape(2, *value.shape)
    return _Profile(
        Estimate(value, se.reshape(value.shape), *limits),
        jnp.where(is_sound, gains.max(), 0) / likelihood.efficiency(),
        frame.params(points[gains.argmax()]),
    )
