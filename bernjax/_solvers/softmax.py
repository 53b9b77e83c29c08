"""What EM and L-BFGS share: softmax weights, and the rounds that drive all degrees at once.

A method is written for one candidate. `solve` maps it over the candidates, which turns their
log-likelihoods and gradients into a few large matrix products.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._basis import elevate, matmul, transport
from .._likelihood import gap, log_likelihood
from .._observations import Mixture
from .._region import Frame
from .newton import Start


class Candidate(NamedTuple):
    """The problem at one degree."""

    mixture: Mixture
    counts: Array
    degree: Array
    frame: Frame

    def objective(self, shares: Array) -> Array:
        """The log-likelihood per observation."""
        densities = self.mixture(self.frame.weights(shares), self.degree)
        return log_likelihood(densities, self.counts / self.counts.sum())

    def evaluate(self, shares: Array) -> tuple[Array, Array, Array]:
        """The objective, the scores and the multipliers that best explain those scores."""
        value, scores = jax.value_and_grad(self.objective)(shares)
        lines = self.frame.equalities
        multipliers = _regress(lines, shares, matmul(lines, shares * (scores - 1)))
        return value, scores - matmul(multipliers, lines), multipliers

    def softmax(self, logits: Array) -> Array:
        """The masked softmax, tilted as little as will meet the equalities."""
        lines = self.frame.equalities
        logits = jnp.where(self.frame.allowed, logits, jnp.finfo(logits.dtype).min)
        if len(lines):
            fixed = jax.lax.stop_gradient(logits)
            logits += jax.lax.fori_loop(0, 12, lambda _, z: _tilted(z, lines), fixed) - fixed
            logits = _tilted(logits, lines)  # one Newton step at the root has its derivative
        return jax.nn.softmax(logits)

    def logits(self, shares: Array) -> Array:
        """The inverse of `softmax`, with a floor from which a weight can still come back."""
        return jnp.log(jnp.maximum(shares, jnp.finfo(shares.dtype).eps ** 1.5))


class Method(NamedTuple):
    improve: Callable[[Candidate, Array, Array], Array]  # takes shares and a number of steps
    steps_per_round: int
    rounds: int  # by default, when no Newton steps follow


def _regress(lines: Array, shares: Array, target: Array) -> Array:
    if not len(lines):
        return target
    centred = lines - matmul(lines, shares)[:, None]
    covariance = matmul(centred * shares, centred.T)
    eps = jnp.finfo(shares.dtype).eps
    return jnp.linalg.solve(covariance + jnp.diag(eps**0.5 * jnp.diag(covariance) + eps), target)


def _tilted(logits: Array, lines: Array) -> Array:
    shares = jax.nn.softmax(logits)
    change = matmul(_regress(lines, shares, matmul(lines, shares)), lines)
    spread = jax.lax.stop_gradient(matmul(change**2, shares) + abs(change).max() / 16)
    return logits - change / jnp.maximum(spread, 1)


def solve(
    method: Method,
    mixture: Mixture,
    counts: Array,
    degrees: Array,
    frames: Frame,
    shares: Array,
    tol: Array,
    max_steps: Array,
) -> Start:
    """Run `method` on every candidate, in rounds, until all are certified or steps run out."""

    def each(function: Callable, *arguments: Array) -> Array:
        def one(degree: Array, frame: Frame, *own: Array) -> Array:
            return function(Candidate(mixture, counts, degree, frame), *own)

        return jax.vmap(one)(degrees, frames, *arguments)

    def review(shares: Array, steps: Array) -> tuple:
        values, scores, multipliers = each(Candidate.evaluate, shares)
        return shares, values, scores, multipliers, steps

    def unfinished(state: tuple) -> Array:
        _, _, scores, _, steps = state
        return (gap(scores, counts.sum()) > tol) & (steps < max_steps)

    def round_(state: tuple) -> tuple:
        before, old_values, scores, _, steps = state
        allowance = jnp.minimum(method.steps_per_round, max_steps - steps)
        after = each(
            lambda c, p, s: method.improve(c, _revived(c, p, s), allowance), before, scores
        )
        values = each(Candidate.objective, after)
        shares = jnp.where((values >= old_values)[:, None], after, before)
        if frames.generators is None:
            shares = _nested(shares, jnp.fmax(values, old_values), degrees)
        return review(shares, steps + allowance)

    # A little of every component keeps a zero in the start from staying zero.
    shares = each(lambda c, p: c.softmax(jnp.log(p + 0.01 / len(p))), shares)
    shares, _, _, multipliers, _ = jax.lax.while_loop(
        unfinished, round_, review(shares, jnp.zeros_like(max_steps))
    )
    return Start(shares, multipliers)


def _revived(candidate: Candidate, shares: Array, scores: Array) -> Array:
    """Give weight back to components that have died, but that the certificate asks for."""
    wanted = jnp.clip(scores - 1, 0, 0.1) / (candidate.degree + 1)
    return candidate.softmax(candidate.logits(jnp.maximum(shares, wanted)))


def _nested(weights: Array, values: Array, degrees: Array) -> Array:
    """Where a degree scores below the one before, take that one's density: models are nested."""

    def step(previous: tuple, current: tuple) -> tuple[tuple, Array]:
        (lower, lower_value, lower_degree), (own, value, degree) = previous, current
        choices = [
            lambda: own,
            lambda: transport(lower, lower_degree, degree),
            lambda: elevate(lower, lower_degree, degree, len(own)),
        ]
        choice = (lower_value > value) * (1 + (degree > lower_degree + 1))
        best = jax.lax.switch(choice, choices)
        return (best, jnp.maximum(value, lower_value), degree), best

    return jax.lax.scan(step, (weights[0], values[0], degrees[0]), (weights, values, degrees))[1]
