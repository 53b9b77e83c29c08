"""Profile-likelihood intervals for a user's function of the parameters."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._inference.covariance import from_information, matmul
from bernjax._inference.delta import Estimate, errors_of, linearised
from bernjax._inference.profile import profile_limit
from bernjax._models.estimate import called
from bernjax._runtime.arrays import AnyArray, is_traced
from bernjax._runtime.programs import float64, lenient, program
from bernjax._runtime.status import warn

from .function import Function, traced
from .likelihood import Likelihood, PyTree
from .solve import Solution


def profile_estimate(
    fn: Callable[[PyTree], object],
    solution: Solution,
    likelihood: Likelihood,
    start: AnyArray,
    level: float,
    simultaneous: bool,
) -> Estimate:
    if is_traced(solution):
        with lenient():
            function = Function(fn, object(), None)
            return _profile(function, simultaneous, solution, likelihood, start, level)

    solution, likelihood, start = jax.tree.map(_in_float64, (solution, likelihood, start))
    with float64():
        params = likelihood.model.layout.unravel(solution.params)
        function = traced(fn, "fn", params)[0]
    found = _profile(function, simultaneous, solution, likelihood, start, level)
    if np.isnan(found.lower).any() or np.isnan(found.upper).any():
        warn(
            "A limit of the profile was not found, and is NaN. The fit must have converged, the "
            "log-likelihood must not have changed since, and it must be smooth: fit a logarithm or "
            "a logit in place of a bounded parameter."
        )
    return jax.tree.map(lambda part: part[()], found)


def _in_float64(leaf: AnyArray) -> np.ndarray:
    return np.asarray(leaf, float if leaf.dtype.kind == "f" else None)


@partial(program, static=2)
def _profile(
    fn: Function,
    simultaneous: bool,
    solution: Solution,
    likelihood: Likelihood,
    start: AnyArray,
    level: float,
) -> Estimate:
    params = jnp.asarray(solution.params)
    dtype, likelihood = params.dtype, likelihood.filled(jnp.asarray(start))

    def quantity(params: AnyArray) -> Array:
        return called(fn, likelihood.model.layout.unravel(params), dtype)

    value, slopes = linearised(quantity, params, solution.covariance)
    se, z = errors_of(value, slopes, solution.covariance, level, simultaneous)[:2]
    is_usual = (se > 0) & (se < jnp.inf)
    # A quantity with no finite error takes its scale from the way that it came.
    travelled = abs(quantity(start) - value)
    guesses = jnp.where(is_usual, z * se, jnp.where(travelled > 0, travelled, 1))
    drops = jnp.broadcast_to(z, value.shape)
    if likelihood.needs_sandwich:
        # The likelihood ratio is then chi-squared only after Rao and Scott's scaling.
        plain = from_information(likelihood.efficiency(dtype) * solution.information)
        plain_se = errors_of(*linearised(quantity, params, plain), plain, level, False).se
        drops = jnp.where(is_usual, z * se / plain_se, z)

    def limit(task: tuple[Array, Array]) -> Array:
        entry, side = task
        found = profile_limit(
            likelihood.objective(dtype),
            lambda params: quantity(params).ravel()[entry],
            params,
            drops.ravel()[entry],
            side * guesses.ravel()[entry],
        )
        # Far along a flat direction the search can lose its way. It has then shown no limit.
        return jnp.where(jnp.isnan(found) & jnp.isinf(se.ravel()[entry]), side * jnp.inf, found)

    tasks = jnp.tile(jnp.arange(value.size), 2), jnp.repeat(jnp.array([-1, 1], dtype), value.size)
    limits = jax.lax.map(limit, tasks).reshape(2, *value.shape)

    # The function may read a variable that has changed since the fit.
    again = matmul(likelihood.counts(dtype), likelihood.rows(params))
    is_same = jnp.isclose(again, solution.log_likelihood, rtol=1e-5, atol=1e-5 * solution.n)
    # Separated data have no maximum, but their likelihood has a bound, and so a profile.
    is_sound = is_same & ~jnp.any(solution.diagnostics.rising | solution.diagnostics.saddle)
    return Estimate(value, se, *jnp.where(is_sound, limits, jnp.nan))
