"""EM and L-BFGS on softmax weights, for all candidate degrees at once.

The weights are softmax(logits), so every step stays on the simplex. EM multiplies each weight by
its score, with Nesterov's momentum in the logits. L-BFGS is Optax's, on the same logits.

A method is written for one `Candidate`, and mapped over the candidates, which turns their
log-likelihoods and gradients into a few large matrix products. It runs in rounds, and the gap of
`simplex.py` is checked after each.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bernjax._core.arrays import AnyArray, matmul, varying
from bernjax._core.basis import elevate, transport

from .observations import Mixture
from .path import Newton, Problems, Solutions, Solver
from .region import Region
from .simplex import Limits, Optimum, Problem, Start, gap, log_likelihood


class Candidate(NamedTuple):
    """The problem at one degree."""

    mixture: Mixture
    counts: AnyArray
    degree: Array
    region: Region

    def objective(self, shares: Array) -> Array:
        """The log-likelihood per observation."""
        densities = self.mixture(jnp.asarray(self.region.weights(shares)), self.degree)
        return log_likelihood(densities, self.counts / self.counts.sum())

    def evaluate(self, shares: Array) -> tuple[Array, Array, Array]:
        """The objective, the scores and the multipliers that best explain those scores."""
        value, scores = jax.value_and_grad(self.objective)(shares)
        lines = jnp.asarray(self.region.equalities)
        multipliers = _regress(lines, shares, matmul(lines, shares * (scores - 1)))
        return value, scores - matmul(multipliers, lines), multipliers

    def softmax(self, logits: Array) -> Array:
        """The masked softmax, tilted as little as will meet the equalities."""
        lines = jnp.asarray(self.region.equalities)
        logits = jnp.where(self.region.allowed, logits, jnp.finfo(logits.dtype).min)
        if len(lines):
            fixed = jax.lax.stop_gradient(logits)
            logits += jax.lax.fori_loop(0, 12, lambda _, z: _tilted(z, lines), fixed) - fixed
            logits = _tilted(logits, lines)  # one Newton step at the root has its derivative
        return jax.nn.softmax(logits)

    def is_met(self, shares: Array) -> Array | bool:
        """Whether the equalities hold. After a wild step, `softmax` may fall short of them."""
        lines, eps = self.region.equalities, jnp.finfo(shares.dtype).eps
        return not len(lines) or abs(matmul(lines, shares)).max() < eps**0.5 / 2

    def logits(self, shares: Array) -> Array:
        """The inverse of `softmax`, with a floor from which a weight can still come back."""
        return jnp.log(jnp.maximum(shares, jnp.finfo(shares.dtype).eps ** 1.5))


class Softmax(Solver):
    """A first-order method. Newton steps follow it, or with `polish=False` only the certificate."""

    together = True
    steps_per_round: ClassVar[int]
    rounds: ClassVar[int]  # by default, when no Newton steps follow

    @abstractmethod
    def improve(self, candidate: Candidate, shares: Array, steps: Array) -> Array: ...

    def __str__(self) -> str:
        return self.name + ", then newton" * self.polish

    @property
    def default_steps(self) -> int:
        return min(self.steps_per_round, 150) if self.polish else self.steps_per_round * self.rounds

    def maximise(self, problem: Problem, start: Start, limits: Limits) -> Optimum:
        rows, counts, region = problem
        one = jnp.asarray(len(rows) - 1), region, start.shares
        degrees, regions, shares = jax.tree.map(lambda a: a[None], one)
        found = _in_rounds(
            self, lambda p, _: matmul(p, rows), counts, degrees, regions, shares, limits
        )
        return self._finish(problem, jax.tree.map(lambda a: a[0], found), limits)

    def path(self, problems: Problems, limits: Limits) -> Solutions:
        degrees, located = jnp.minimum(problems.degrees, problems.top), None
        if problems.task.restriction.has_modes:  # only a certified solver can rule a mode out
            located = Newton().path(problems, limits._replace(max_steps=Newton().default_steps))
        mode = jnp.zeros_like(degrees) if located is None else jnp.asarray(located.mode)
        regions = jax.vmap(problems.region)(degrees, (mode, mode))
        mixture = problems.source.mixture(problems.top, problems.width)
        shares = jax.lax.map(problems.cold_start, degrees)
        starts = _in_rounds(self, mixture, problems.counts, degrees, regions, shares, limits)
        solutions = problems.in_turn(partial(self._finish, limits=limits), (starts, mode))
        if located is None:
            return solutions
        own, best = solutions.optimum, located.optimum
        gaps = jnp.fmax(own.gap, best.log_likelihood + best.gap - own.log_likelihood)
        return solutions._replace(
            optimum=own._replace(gap=gaps, crowded=own.crowded | best.crowded)
        )

    def _finish(self, problem: Problem, start: Start, limits: Limits) -> Optimum:
        steps = self.polish * Newton().default_steps
        return Newton().maximise(problem, start, limits._replace(max_steps=steps))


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


def _in_rounds(
    method: Softmax,
    mixture: Mixture,
    counts: AnyArray,
    degrees: Array,
    regions: Region,
    shares: Array,
    limits: Limits,
) -> Start:
    """Run `method` on every candidate, in rounds, until all are certified or steps run out."""

    def per_degree(function: Callable, *arguments: Array) -> Array:
        def one(degree: Array, region: Region, *own: Array) -> Array:
            return function(Candidate(mixture, counts, degree, region), *own)

        return jax.vmap(one)(degrees, regions, *arguments)

    def review(shares: Array, steps: Array) -> tuple:
        values, scores, multipliers = per_degree(Candidate.evaluate, shares)
        return shares, values, scores, multipliers, steps

    def unfinished(state: tuple) -> Array:
        _, _, scores, _, steps = state
        return (gap(scores, counts.sum()) > limits.tol) & (steps < limits.max_steps)

    def round_(state: tuple) -> tuple:
        before, old_values, scores, _, steps = state
        allowance = jnp.minimum(method.steps_per_round, limits.max_steps - steps)
        after = per_degree(
            lambda c, p, s: method.improve(c, _with_small_weights_raised(c, p, s), allowance),
            before,
            scores,
        )
        values = per_degree(Candidate.objective, after)
        shares = jnp.where((values >= old_values)[:, None], after, before)
        if regions.generators is None:
            shares = _nested(shares, jnp.fmax(values, old_values), degrees)
        return review(shares, steps + allowance)

    # A little of every component keeps a zero in the start from staying zero.
    shares = per_degree(lambda c, p: c.softmax(jnp.log(p + 0.01 / len(p))), shares)
    state = varying(review(shares, jnp.zeros_like(limits.max_steps)), counts)
    shares, _, _, multipliers, _ = jax.lax.while_loop(unfinished, round_, state)
    return Start(shares, multipliers)


def _with_small_weights_raised(candidate: Candidate, shares: Array, scores: Array) -> Array:
    """A weight near 0 hardly moves in the logits. Raise those whose score is above 1."""
    wanted = jnp.clip(10 * (scores - 1), 0, 0.1) / (candidate.degree + 1)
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


def _em_step(candidate: Candidate, shares: Array) -> tuple[Array, Array]:
    """The objective at `shares`, and the paper's update: each weight times its score."""
    value, scores, _ = candidate.evaluate(shares)
    if len(candidate.region.equalities):
        # Multipliers can make a score negative, and what is cut off must be made up for.
        return value, candidate.softmax(candidate.logits(shares * jnp.maximum(scores, 0.1)))
    return value, shares * scores


class EM(Softmax):
    name, steps_per_round, rounds = "em", 240, 2  # momentum needs long runs

    def improve(self, candidate: Candidate, shares: Array, steps: Array) -> Array:
        """Take each step from a point ahead of the last. One that loses clears the momentum."""

        def accelerated(_: Array, state: tuple) -> tuple:
            logits, velocity, best, run = state
            ahead = logits + run / (run + 3) * velocity
            value, updated = _em_step(candidate, candidate.softmax(ahead))
            gains = (value >= best) | (run == 0)
            following = jnp.where(gains, candidate.logits(updated), logits)
            return following, following - logits, jnp.where(gains, value, best), gains * (run + 1)

        logits, zero = candidate.logits(shares), jnp.zeros((), shares.dtype)
        state = (logits, jnp.zeros_like(logits), zero, zero)
        return candidate.softmax(
            jax.lax.fori_loop(0, steps, accelerated, varying(state, shares))[0]
        )


class LBFGS(Softmax):
    name, steps_per_round, rounds = "bfgs", 30, 15

    def improve(self, candidate: Candidate, shares: Array, steps: Array) -> Array:
        """Restart from `shares`, after a few EM steps, and return the best point found."""
        import optax  # a third of a second that the other solvers need not pay

        shares = jax.lax.fori_loop(0, 3, lambda _, p: _em_step(candidate, p)[1], shares)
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
            is_sound = jnp.isfinite(trial_gradient.sum()) & candidate.is_met(weights(trial))
            # A failed step still shows the curvature. One that is unsound is stored as no step.
            seen = map(partial(jnp.where, is_sound), (trial_gradient, trial), (memory.updates, z))
            update, learned = optimiser.update(next(seen), memory, next(seen))
            downhill = jnp.asarray(update) * jnp.sign(jnp.sum(trial_gradient * update))
            taken = trial, trial_value, downhill, 1, trial_gradient
            undone = z, value, direction, length / 4, memory.updates
            *kept, slope = map(partial(jnp.where, is_sound & (trial_value < value)), taken, undone)
            return *kept, learned._replace(params=kept[0], updates=slope)  # pyright: ignore

        z = 0 * shares
        value, gradient = loss(z)
        _, memory = optimiser.update(gradient, optimiser.init(z), z)
        state = varying((z, value, gradient, jnp.ones_like(value), memory), shares)
        return weights(jax.lax.fori_loop(0, steps, step, state)[0])


SOLVERS: dict[str, type[Solver]] = {"newton": Newton, "bfgs": LBFGS, "em": EM}
