"""Optax's L-BFGS on the logits of the weights."""

import jax
import jax.numpy as jnp
from jax import Array

from . import em
from .softmax import Candidate, Method


def _improve(candidate: Candidate, shares: Array, steps: Array) -> Array:
    """Restart L-BFGS from `shares`, after a few EM steps, and return the best point it finds."""
    import optax  # a third of a second that the other solvers need not pay

    shares = jax.lax.fori_loop(0, 3, lambda _, p: em.step(candidate, p)[1], shares)
    # The curvature in a logit is about its weight, so this scale evens the curvatures out.
    origin, scale = candidate.logits(shares), jax.lax.rsqrt(shares + 1e-4 / (candidate.degree + 1))

    def weights(z: Array) -> Array:
        return candidate.softmax(origin + scale * z)

    loss = jax.value_and_grad(lambda z: -candidate.objective(weights(z)))
    optimiser = optax.scale_by_lbfgs(memory_size=6)

    def step(_: Array, state: tuple) -> tuple:
        # A line search would hold every degree up for the slowest. Instead a step that fails is
        # undone, and tried again at a quarter of the length.
        z, value, gradient, direction, length, memory = state
        trial = z - length * direction
        trial_value, trial_gradient = loss(trial)
        gains = trial_value < value
        z, value = jnp.where(gains, trial, z), jnp.where(gains, trial_value, value)
        gradient = jnp.where(gains, trial_gradient, gradient)
        update, memory = optimiser.update(gradient, memory, z)
        update = jnp.asarray(update)
        downhill = update * jnp.sign(jnp.sum(update * gradient))
        direction = jnp.where(gains, downhill, direction)
        return z, value, gradient, direction, jnp.where(gains, 1, length / 4), memory

    z = jnp.zeros_like(shares)
    value, gradient = loss(z)
    _, memory = optimiser.update(gradient, optimiser.init(z), z)
    state = (z, value, gradient, gradient, jnp.ones_like(value), memory)
    return weights(jax.lax.fori_loop(0, steps, step, state)[0])


METHOD = Method(_improve, steps_per_round=30, rounds=15)
