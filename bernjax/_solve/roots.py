"""Roots of equations, with implicit derivatives."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Scalar, T, jacobian, namespace, varying, while_loop
from bernjax._core.compiling import lenient

Rising = Callable[[T, Array], tuple[AnyArray, AnyArray]]  # of parameters and z: value and slope
Equation = Callable[[Array], AnyArray]

_MOST_STEPS = 100  # bisection alone needs about 60 in float64


def bracketed_newton(
    function: Rising[T], parameters: T, start: AnyArray, low: Scalar, high: Scalar
) -> Array:
    """Where a rising function is 0 between `low` and `high`, at an array of points at once.

    Newton's method finds it, with bisection where that strays or is slow. It has no derivative.
    """
    xp, eps = namespace(parameters, start), float(np.finfo(start.dtype).eps)

    def step(state: tuple) -> tuple:
        z, left, right, before, steps = state
        value, slope = function(parameters, z)
        left, right = xp.where(value < 0, z, left), xp.where(value < 0, right, z)
        newton, size = z - value / slope, 1 + abs(z)
        # Newton's error is about the square of its step, so one this short is the last, unless
        # the function is so steep that it is still far from 0.
        is_last = (abs(newton - z) <= eps**0.5 / 4 * size) & (abs(value) <= 16 * eps**0.5)
        helps = (newton >= left) & (newton <= right) & (abs(newton - z) <= 0.9 * before)
        following = xp.where(is_last | helps | xp.isnan(value), newton, (left + right) / 2)
        goes_on = (before > 0) & ~is_last & (abs(following - z) > eps * size)
        change = xp.where(goes_on, abs(following - z), 0)
        return xp.where(before > 0, following, z), left, right, change, steps + 1

    def unfinished(state: tuple) -> Array:
        return xp.any(state[3] > 0) & (state[4] < _MOST_STEPS)

    z, left, right = xp.broadcast_arrays(start, low + 0 * start, high + 0 * start)
    state = z, left, right, xp.full_like(z, np.inf), 0
    return while_loop(unfinished, step, state, parameters, z)[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def rising_root(
    function: Rising[T], parameters: T, start: Array, low: Scalar, high: Scalar
) -> Array:
    """`bracketed_newton`, with derivatives of every order in the parameters."""
    return bracketed_newton(function, parameters, start, low, high)


@rising_root.defjvp
@lenient()
def _rising_root_jvp(function: Rising, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    z = rising_root(function, *primals)
    (value, slope), (change, _) = jax.jvp(lambda p: function(p, z), primals[:1], tangents[:1])
    # A root that is held at an end of its bracket, or lies where the function is flat, stays put.
    limits = jnp.finfo(z.dtype)
    moves = (abs(value) < (1e-2 + 16 * limits.eps * abs(z)) * slope) & (slope > limits.tiny**0.5)
    return z, -jnp.where(moves, change, 0) / jnp.where(moves, slope, 1)


def system_root(equation: Equation, guess: Array, scale: Equation) -> Array:
    """Solve equation(theta) = 0 for a vector theta, with implicit derivatives; or return NaN.

    `scale(theta)` is the size of the terms that must cancel, against which the residual is judged.
    """
    eps = jnp.finfo(guess.dtype).eps
    # Newton's step at every length from far too short to too long, all tried at once.
    lengths = 2.0 ** -jnp.arange(-1, 24, dtype=guess.dtype)

    def solve(function: Equation, start: Array) -> Array:
        def step(state: tuple) -> tuple:
            theta, size, _, steps = state
            direction = jnp.linalg.solve(jacobian(function, theta), function(theta))
            trials = theta - lengths[:, None] * direction
            sizes = jnp.nan_to_num(abs(jax.vmap(function)(trials)).sum(axis=1), nan=jnp.inf)
            gains = sizes.min() < size
            best = jnp.where(gains, trials[sizes.argmin()], theta)
            return best, jnp.minimum(sizes.min(), size), gains, steps + 1

        size = abs(function(start)).sum()
        state = varying((start, size, jnp.asarray(True), 0), size)
        return jax.lax.while_loop(lambda s: s[2] & (s[3] < _MOST_STEPS), step, state)[0]

    def tangent_solve(linear: Equation, target: Array) -> Array:
        return jnp.linalg.solve(jacobian(linear, target), target)

    theta = jax.lax.custom_root(equation, varying(guess, equation(guess)), solve, tangent_solve)
    found = jnp.all(abs(equation(theta)) <= eps**0.5 * scale(theta))
    return jnp.where(found, theta, jnp.nan)
