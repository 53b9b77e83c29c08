"""An approach to a maximum by an Optax optimiser."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .objective import Objective

if TYPE_CHECKING:
    import optax


Optimiser: TypeAlias = 'Literal["bfgs"] | optax.GradientTransformation'

MAX_STEPS = 5000
_NEAR = 1e-3  # a gain in log-likelihood: what is left 0.05 standard errors from the maximum


class _State(NamedTuple):
    position: Array
    optimiser: optax.OptState


class _Progress(NamedTuple):
    trial: _State
    accepted: _State
    best: Array
    least_loss: Array
    length: Array
    is_near: Array
    steps: Array


def approach(
    optimiser: Optimiser,
    objective: Objective,
    start: Array,
    unravel: Callable[[Array], optax.Params],
    max_steps: Array | int,
) -> tuple[Array, Array]:
    """The best parameters that were met, and whether the gradient became small.

    The optimiser sees the mean loss of a row, as a function of the distance from the start, in
    units that give it a curvature of 1 there. So one learning rate suits all parameters.
    """
    import optax  # a third of a second that Newton's method need not pay

    rule = optax.lbfgs(memory_size=20) if isinstance(optimiser, str) else optimiser
    rule = optax.with_extra_args_support(rule)
    first, total = objective.at(start), objective.weights.sum()
    curvatures = abs(first.information.diagonal())
    curvatures = jnp.where(curvatures > 0, curvatures, first.score_products().diagonal())
    units = jax.lax.rsqrt(jnp.where(curvatures > 0, curvatures / total, 1))

    def loss(position: optax.Params) -> Array:
        terms = objective.terms(start + units * ravel_pytree(position)[0])
        return -objective.change(first.terms, terms) / total

    def advance(progress: _Progress) -> _Progress:
        position, state = progress.trial
        value, gradient = jax.value_and_grad(loss)(unravel(position))
        size = jnp.sum(ravel_pytree(gradient)[0] ** 2)
        updates, following = rule.update(
            gradient, state, unravel(position), value=value, grad=gradient, value_fn=loss
        )
        moved = _State(position + progress.length * ravel_pytree(updates)[0], following)

        # A step into NaN is taken back, and tried again at half its length.
        is_finite = jnp.isfinite(value + size)
        trial, accepted = jax.tree.map(
            lambda new, old: jnp.where(is_finite, new, old),
            (moved, progress.trial),
            (progress.accepted, progress.accepted),
        )
        is_best = is_finite & (value < progress.least_loss)
        # Steps shrink while they bring no gain, so a learning rate that is too high still settles.
        factor = jnp.select([is_best, is_finite], [1.1, 0.99], 0.5).astype(start.dtype)
        return _Progress(
            trial=trial,
            accepted=accepted,
            best=jnp.where(is_best, position, progress.best),
            least_loss=jnp.where(is_best, value, progress.least_loss),
            length=jnp.minimum(factor * progress.length, 1),
            is_near=is_finite & (total * size / 2 < _NEAR),
            steps=progress.steps + 1,
        )

    def is_going(progress: _Progress) -> Array:
        return first.is_finite() & ~progress.is_near & (progress.steps <= max_steps)

    origin, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    state = _State(origin, rule.init(unravel(origin)))
    progress = _Progress(state, state, origin, one, one, jnp.array(False), jnp.array(0))
    progress = jax.lax.while_loop(is_going, advance, progress)
    return start + units * progress.best, progress.is_near
