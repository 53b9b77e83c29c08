"""The small quadratic problem inside a Newton step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from bernjax._core.arrays import AnyArray, Scalar, varying


class _State(NamedTuple):
    x: AnyArray
    free: AnyArray
    residual: AnyArray
    ridge: AnyArray
    pivots: Array
    done: Array


def minimise(
    hessian: AnyArray, linear: AnyArray, start: AnyArray, free: AnyArray, tol: Scalar
) -> AnyArray:
    """Minimise x H x / 2 - linear @ x over x >= 0, by a primal active-set method.

    `free` marks the entries first allowed to move, among them all that `start` has positive.
    """
    # Neighbouring components are almost collinear. The ridge damps the step, not x itself, so
    # it keeps the factorisation alive without moving the solution. It grows if that fails, as it
    # can when many equal observations add up their rounding errors.
    ridge = 32 * jnp.finfo(start.dtype).eps * (hessian.diagonal() + 1)
    size = len(start)
    identity = jnp.eye(size, dtype=bool)

    def pivot(state: _State) -> _State:
        x, free = state.x, state.free
        system = jnp.where(free & free[:, None], hessian + jnp.diag(state.ridge), identity)
        factor = jax.lax.linalg.cholesky(system, symmetrize_input=False)
        step = solve_triangular(factor, jnp.where(free, state.residual, 0), lower=True)
        step = solve_triangular(factor, step, lower=True, trans=1)
        failed = jnp.isnan(step).any()
        step, ridge = jnp.where(failed, 0, step), jnp.where(failed, 16, 1) * state.ridge

        room = jnp.where(step < 0, x / -step, jnp.inf)
        length = jnp.minimum(room.min(), 1)
        blocked = room <= length
        x = jnp.where(blocked, 0, jnp.maximum(x + length * step, 0))
        residual = linear - jnp.sum(hessian * x, axis=1)
        pull = jnp.where(free, 0, residual)
        strongest = pull.max()
        enters = ~failed & (length == 1) & (pull == strongest) & (strongest > tol)
        done = ~failed & (length == 1) & (strongest <= tol)
        return _State(x, (free & ~blocked) | enters, residual, ridge, state.pivots + 1, done)

    residual = linear - jnp.sum(hessian * start, axis=1)
    state = varying(
        _State(start, free, residual, ridge, jnp.asarray(0), jnp.asarray(False)), hessian
    )
    return jax.lax.while_loop(lambda s: ~s.done & (s.pivots < 3 * size), pivot, state).x
