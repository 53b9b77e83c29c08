"""Newton's method for a smooth objective whose parameters have lower bounds, some of them -inf.

The mixture solvers have no use for it: their weights are all bounded, and their objective concave.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from bernjax._core.arrays import Scalar, matmul, varying

_MOST_STEPS = 300  # a fit takes about 10, and one that has no maximum about 40
_SHORTEST = 2.0**-40  # a step that gains nothing at this length never will
_ARMIJO = 1e-4  # the usual share of the gain along the tangent that a step must achieve


class Local(NamedTuple):
    """An objective around one point."""

    value: Array
    gradient: Array
    information: Array  # minus the Hessian


class Ascent(NamedTuple):
    params: Array
    local: Local
    target: Array  # the maximum of the quadratic model, within the bounds
    gain: Array  # what a step there promises: 0 just where the optimality conditions hold


def maximise(
    objective: Callable[[Array], Local], start: Array, lower: Array, tol: Scalar, noise: Scalar
) -> Ascent:
    """Climb until the quadratic model promises at most `tol`, or no step gains.

    `noise` is the rounding error of the objective's value. Where the objective is not finite at
    the start, the gain is NaN.
    """

    def advance(state: tuple[Ascent, Array, Array]) -> tuple[Ascent, Array, Array]:
        (params, local, target, _), length, steps = state
        trial = jnp.maximum(target - (1 - length) * (target - params), lower)
        found = objective(trial)
        wanted = local.value + _ARMIJO * matmul(local.gradient, trial - params) - noise
        is_accepted = (found.value >= wanted) & jnp.isfinite(found.information).all()
        params, local = jax.tree.map(
            lambda new, old: jnp.where(is_accepted | (steps == 0), new, old),
            (trial, found),
            (params, local),
        )
        ascent = Ascent(params, local, *_quadratic_maximum(params, local, lower))
        return ascent, jnp.where(is_accepted, 1, length / 2), steps + 1

    def goes_on(state: tuple[Ascent, Array, Array]) -> Array:
        ascent, length, steps = state
        return (ascent.gain > tol) & (length > _SHORTEST) & (steps < _MOST_STEPS)

    # The first pass evaluates the start, so that the objective is compiled only once.
    inf, zeros = jnp.full((), jnp.inf, start.dtype), jnp.zeros_like(start)
    blank = Ascent(start, Local(-inf, zeros, jnp.diag(zeros)), start, inf)
    state = varying((blank, jnp.ones_like(inf), jnp.array(0)), start)
    return jax.lax.while_loop(goes_on, advance, state)[0]


class _ActiveSet(NamedTuple):
    target: Array
    free: Array  # flags: which parameters are not held at their bounds
    ridge: Array
    pivots: Array
    is_done: Array


def _quadratic_maximum(params: Array, local: Local, lower: Array) -> tuple[Array, Array]:
    """Where the quadratic model is highest, by a primal active-set method; and its gain there."""
    _, gradient, information = local
    size, eps = len(params), jnp.finfo(params.dtype).eps
    scales, identity = abs(information.diagonal()) + eps**0.5, jnp.eye(size, dtype=params.dtype)

    def pivot(state: _ActiveSet) -> _ActiveSet:
        target, free, ridge = state[:3]
        curvature = information + jnp.diag(ridge * scales)
        system = jnp.where(free[:, None] & free[None, :], curvature, identity)
        factor = jax.lax.linalg.cholesky(system, symmetrize_input=False)
        pull = gradient - matmul(curvature, target - params)
        step = cho_solve((factor, True), jnp.where(free, pull, 0))

        room = jnp.where(step < 0, (lower - target) / step, jnp.inf)
        length = jnp.minimum(room.min(), 1)
        is_blocked = room <= length
        target = jnp.where(is_blocked, lower, jnp.maximum(target + length * step, lower))
        # After a whole step, the held parameter that pulls hardest, beyond rounding, is released.
        pull = jnp.where(free, 0, pull - matmul(curvature, step)) * jax.lax.rsqrt(scales)
        pulls = pull.max() > 100 * eps
        free = (free & ~is_blocked) | ((length == 1) & pulls & (pull == pull.max()))
        # Where the model is not concave, the search starts again with a larger ridge.
        fails = jnp.isnan(step).any()
        return _ActiveSet(
            target=jnp.where(fails, params, target),
            free=jnp.where(fails, params > lower, free),
            ridge=jnp.where(fails, 16 * ridge, ridge),
            pivots=state.pivots + 1,
            is_done=~fails & (length == 1) & ~pulls,
        )

    # Neighbouring Bernstein components are almost collinear, so even at first there is a ridge.
    is_finite = jnp.isfinite(local.value + information.sum())
    first = _ActiveSet(params, params > lower, jnp.array(32 * eps), jnp.array(0), ~is_finite)
    first = varying(first, information)
    last = jax.lax.while_loop(lambda s: ~s.is_done & (s.pivots < 3 * size + 30), pivot, first)
    step = last.target - params
    gain = matmul(step, gradient - matmul(information, step) / 2)
    return last.target, jnp.where(is_finite, gain, jnp.nan)
