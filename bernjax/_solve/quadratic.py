"""The quadratic model inside a Newton step: its principal directions, and its minimum in bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.linalg import solve_triangular

from bernjax._core.arrays import AnyArray, Scalar, in_jax, rounding, varying


def principal_directions(information: Array) -> tuple[Array, Array]:
    """Rows F and signs s, for which F @ information @ F.T is diag(s), from least to greatest.

    A sign is 1 where the log-likelihood curves down, -1 where it curves up, and 0 where rounding
    hides its curvature. The matrix is first scaled to a unit diagonal, so units do not matter.
    """
    diagonal = abs(jnp.diagonal(information))
    scales = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    values, vectors = jnp.linalg.eigh(information / scales[:, None] / scales[None, :])
    least = rounding(values.dtype)
    signs = jnp.where(abs(values) > least, jnp.sign(values), 0)
    lengths = jax.lax.rsqrt(jnp.maximum(abs(values), least))
    return lengths[:, None] * vectors.T / scales[None, :], signs


class _State(NamedTuple):
    x: AnyArray
    free: AnyArray
    residual: AnyArray
    ridge: AnyArray
    pivots: Array
    done: Array


def bounded_minimum(
    hessian: AnyArray, linear: AnyArray, lower: Scalar, start: AnyArray, free: AnyArray, tol: Scalar
) -> AnyArray:
    """Minimise x H x / 2 - linear @ x over x >= lower, by a primal active-set method.

    `free` marks the entries first allowed to move, among them all that `start` has off their
    bounds.
    """
    # Neighbouring components are almost collinear. The ridge damps the step, not x itself, so
    # it keeps the factorisation alive without moving the solution. It grows if that fails, as it
    # can when many equal observations add up their rounding errors, or where H curves down.
    ridge = 32 * jnp.finfo(start.dtype).eps * (abs(hessian.diagonal()) + 1)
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

        room = jnp.where(step < 0, (lower - x) / step, jnp.inf)
        length = jnp.minimum(room.min(), 1)
        blocked = room <= length
        x = jnp.where(blocked, lower, jnp.maximum(x + length * step, lower))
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
    return jax.lax.while_loop(lambda s: ~s.done & (s.pivots < 3 * size + 30), pivot, state).x


def nonnegative_minimum(
    hessian: AnyArray, linear: AnyArray, start: AnyArray, free: AnyArray, tol: Scalar
) -> AnyArray:
    """The same over x >= 0. For NumPy's arrays SciPy does it: H = R'R, and |R x - R'^-1 linear|."""
    if in_jax(hessian):
        return bounded_minimum(hessian, linear, 0, start, free, tol)
    for growth in 16.0 ** np.arange(12):
        ridge = 32 * np.finfo(float).eps * growth * (hessian.diagonal() + 1)
        system, right = hessian + np.diag(ridge), linear + ridge * start
        try:
            factor = np.linalg.cholesky(system).T
            target = scipy.linalg.solve_triangular(factor, right, trans=1, check_finite=False)
            x = scipy.optimize.nnls(factor, target, maxiter=10 * len(start))[0]
        except (np.linalg.LinAlgError, RuntimeError):  # the second if `nnls` goes in circles
            continue
        # On a nearly singular system the positive entries need a step of refinement.
        free = x > 0
        x[free] += np.linalg.solve(system[np.ix_(free, free)], (right - system @ x)[free])
        return np.maximum(x, 0)
    return start  # no step, and so the gap reports the failure
