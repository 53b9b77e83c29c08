"""The best unimodal weights, by branch and bound over the position of the mode."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bernjax._problem.likelihood import Optimum
from bernjax._problem.region import Modes
from bernjax._runtime.arrays import AnyArray, varying


class _State(NamedTuple):
    # For each position of the mode: the range that it is now part of, and a bound on its maximum.
    first: Array
    last: Array
    bound: Array
    open: Array
    best: Optimum
    mode: Array
    crowded: AnyArray


def best_mode(
    solve: Callable[[Modes], Optimum], nothing: Optimum, degree: Array, width: int
) -> tuple[Optimum, Array]:
    """The best optimum over all modes, and its mode. `solve` takes a range of modes.

    A range allows all that its members do, so its maximum bounds theirs, and most are never tried.
    """
    index = jnp.arange(width)

    def pending(state: _State) -> Array:
        beats = state.open & (state.bound > state.best.log_likelihood + state.best.gap)
        return jnp.where(beats, state.bound, -jnp.inf)

    def split(state: _State) -> _State:
        position = pending(state).argmax()
        first, last = state.first[position], state.last[position]
        optimum = solve((first, last))
        inside, middle = (index >= first) & (index <= last), (first + last) // 2
        wins = (first == last) & (optimum.log_likelihood > state.best.log_likelihood)
        bound = jnp.nan_to_num(optimum.log_likelihood + optimum.gap, nan=jnp.inf, neginf=-jnp.inf)
        return _State(
            first=jnp.where(inside & (index > middle), middle + 1, state.first),
            last=jnp.where(inside & (index <= middle), middle, state.last),
            bound=jnp.where(inside, bound, state.bound),
            open=state.open & ~(inside & (first == last)),
            best=jax.tree.map(lambda new, old: jnp.where(wins, new, old), optimum, state.best),
            mode=jnp.where(wins, first, state.mode),
            crowded=state.crowded | optimum.crowded,
        )

    bound = jnp.where(index <= degree, jnp.inf, -jnp.inf).astype(nothing.gap.dtype)
    zeros = jnp.zeros_like(index)
    state = _State(
        zeros, zeros + degree, bound, index <= degree, nothing, zeros[0], nothing.crowded
    )
    state = jax.lax.while_loop(
        lambda s: pending(s).max() > -jnp.inf, split, varying(state, nothing)
    )
    value = state.best.log_likelihood
    gap = jnp.where(value > -jnp.inf, jnp.maximum(state.bound.max() - value, state.best.gap), 0)
    return state.best._replace(gap=gap, crowded=state.crowded), state.mode
