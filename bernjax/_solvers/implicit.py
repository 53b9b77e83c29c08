"""Derivatives of a maximum, from its optimality conditions rather than the solver's steps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._basis import matmul
from .._likelihood import scores
from .._region import Frame


def positive(shares: Array) -> Array:
    """Which shares are off the boundary. Softmax solvers leave dying ones just above zero."""
    return shares > jnp.finfo(shares.dtype).eps ** 0.7


def differentiable(
    rows: Array, counts: Array, frame: Frame, shares: Array, multipliers: Array
) -> Array:
    """`shares`, a maximum, with the derivatives that keep it one as the other arguments move.

    Positive shares keep a score of 1, the equalities keep holding, and zero shares stay zero.
    """
    rows, lines, size = frame.per_share(rows), frame.equalities, len(shares)
    free = positive(shares)

    def conditions(unknowns: Array) -> Array:
        moved, tilt = unknowns[:size], matmul(unknowns[size:], lines)
        excess = 1 + tilt - scores(rows, matmul(moved, rows), counts)
        return jnp.concatenate([jnp.where(free, excess, moved - shares), matmul(lines, moved)])

    def tangent_solve(linear: Callable[[Array], Array], target: Array) -> Array:
        # The ridge picks one answer where the maximum is not unique, or an equality is redundant.
        matrix = jax.jacfwd(linear)(target)
        ridge = 8 * jnp.finfo(target.dtype).eps * (jnp.diag(matrix) + 1)
        return jnp.linalg.solve(matrix + jnp.diag(ridge), target)

    solved = jnp.concatenate([shares, multipliers])
    return jax.lax.custom_root(conditions, solved, lambda _, x: x, tangent_solve)[:size]
