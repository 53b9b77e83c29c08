"""The root of an estimating equation, with implicit derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from bernjax._runtime.arrays import jacobian, varying

Equation = Callable[[Array], Array]


def root(equation: Equation, guess: Array, scale: Equation) -> Array:
    """Solve equation(theta) = 0 for a vector theta, or return NaN.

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
        return jax.lax.while_loop(lambda s: s[2] & (s[3] < 100), step, state)[0]

    def tangent_solve(linear: Equation, target: Array) -> Array:
        return jnp.linalg.solve(jacobian(linear, target), target)

    theta = jax.lax.custom_root(equation, varying(guess, equation(guess)), solve, tangent_solve)
    found = jnp.all(abs(equation(theta)) <= eps**0.5 * scale(theta))
    return jnp.where(found, theta, jnp.nan)
