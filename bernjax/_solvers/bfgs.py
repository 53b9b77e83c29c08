"""Optax's L-BFGS on the logits of the weights."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from bernjax._runtime.arrays import varying

from . import em
from .softmax import Candidate, Softmax


class LBFGS(Softmax):
    name, steps_per_round, rounds = "bfgs", 30, 15

    def improve(self, candidate: Candidate, shares: Array, steps: Array) -> Array:
        """Restart from `shares`, after a few EM steps, and return the best point found."""
        import optax  # a third of a second that the other solvers need not pay

        shares = jax.lax.fori_loop(0, 3, lambda _, p: em.step(candidate, p)[1], shares)
        # The curvature in a logit is about its weight, so this scale evens the curvatures out.
        origin = candidate.logits(shares)
        scale = jax.lax.rsqrt(shares + 1e-4 / (candidate.degree + 1))

        def weights(z: Array) -> Array:
            return candidate.softmax(origin + scale * z)

        loss = jax.value_and_grad(lambda z: -candidate.objective(weights(z)))
        optimiser = optax.scale_by_lbfgs(memory_size=6)

        def step(_: Array, state: tuple) -> tuple:
            # A line search would hold every degree up for the slowest. Instead a step that fails
            # is undone, and tried again at a quarter of the length.
            z, value, direction, length, memory = state
            trial = z - length * direction
            trial_value, trial_gradient = loss(trial)
            update, learned = optimiser.update(trial_gradient, memory, trial)
            downhill = jnp.asarray(update) * jnp.sign(jnp.sum(trial_gradient * update))
            gains = (trial_value < value) & candidate.is_met(weights(trial))
            taken = trial, trial_value, downhill, 1, memory.count + 1, trial, trial_gradient
            undone = z, value, direction, length / 4, memory.count, z, memory.updates
            *kept, count, point, slope = map(partial(jnp.where, gains), taken, undone)
            # A failed pair stays in the slot that the next one overwrites, so it is never used.
            return *kept, learned._replace(count=count, params=point, updates=slope)  # pyright: ignore

        z = 0 * shares
        value, gradient = loss(z)
        _, memory = optimiser.update(gradient, optimiser.init(z), z)
        state = varying((z, value, gradient, jnp.ones_like(value), memory), shares)
        return weights(jax.lax.fori_loop(0, steps, step, state)[0])
