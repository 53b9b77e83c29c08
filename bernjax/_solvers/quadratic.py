"""The small quadratic problem inside a Newton step."""

from contextlib import suppress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy.linalg import blas
from scipy.optimize import nnls

from bernjax._runtime.arrays import AnyArray, Scalar, varying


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
    ridge = 32 * np.finfo(start.dtype).eps * (hessian.diagonal() + 1)
    if isinstance(hessian, np.ndarray):
        return _by_least_squares(hessian, linear, start, ridge, tol)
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


def _by_least_squares(
    hessian: np.ndarray, linear: AnyArray, start: AnyArray, ridge: AnyArray, tol: Scalar
) -> AnyArray:
    """The same method as SciPy has it, for H = R'R: minimise |R x - R'^-1 linear|."""
    for _ in range(12):
        system = hessian.copy()
        system.flat[:: len(start) + 1] += ridge
        # Not SciPy's factorisation: it has threads of its own, which fight NumPy's for the cores.
        with suppress(np.linalg.LinAlgError, RuntimeError):  # the second if it goes in circles
            factor = np.linalg.cholesky(system).T
            right = linear + ridge * start
            target = blas.dtrsv(factor, right, trans=1)  # pyright: ignore
            x = nnls(factor, target, maxiter=10 * len(start))[0]  # pyright: ignore
            return _refined(system, right, x, tol)
        ridge = 16 * ridge
    return start


def _refined(system: np.ndarray, right: AnyArray, x: np.ndarray, tol: Scalar) -> np.ndarray:
    """On a nearly singular system, SciPy's positive entries can be off by more than `tol`."""
    free = x > 0
    residual = (right - system @ x)[free]
    if abs(residual).max(initial=0) > tol:
        x[free] = np.maximum(x[free] + np.linalg.solve(system[free][:, free], residual), 0)
    return x
