"""The EM algorithm, accelerated by Nesterov momentum in the logits."""

import jax
import jax.numpy as jnp
from jax import Array

from bernjax._runtime.arrays import varying

from .softmax import Candidate, Softmax


def step(candidate: Candidate, shares: Array) -> tuple[Array, Array]:
    """The objective at `shares`, and the paper's update: each weight times its score."""
    value, scores, _ = candidate.evaluate(shares)
    if len(candidate.region.equalities):
        # Multipliers can make a score negative, and what is cut off must be made up for.
        return value, candidate.softmax(candidate.logits(shares * jnp.maximum(scores, 0.1)))
    return value, shares * scores


class EM(Softmax):
    name, steps_per_round, rounds = "em", 150, 4

    def improve(self, candidate: Candidate, shares: Array, steps: Array) -> Array:
        """Take each step from a point ahead of the last. One that loses clears the momentum."""

        def accelerated(_: Array, state: tuple) -> tuple:
            logits, velocity, best, run = state
            ahead = logits + run / (run + 3) * velocity
            value, updated = step(candidate, candidate.softmax(ahead))
            gains = (value >= best) | (run == 0)
            following = jnp.where(gains, candidate.logits(updated), logits)
            return following, following - logits, jnp.where(gains, value, best), gains * (run + 1)

        logits, zero = candidate.logits(shares), jnp.zeros((), shares.dtype)
        state = (logits, jnp.zeros_like(logits), zero, zero)
        return candidate.softmax(
            jax.lax.fori_loop(0, steps, accelerated, varying(state, shares))[0]
        )
