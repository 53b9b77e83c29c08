"""The quadratic model inside a Newton step: its principal directions, and its minimum in bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.linalg import cho_solve

from bernjax._core.arrays import (
    AnyArray,
    Scalar,
    in_jax,
    matmul,
    namespace,
    rounding,
    while_loop,
)
from bernjax._core.compiling import sequential


def eigh(matrix: AnyArray) -> tuple[Array, Array]:
    """That of the symmetric part. NumPy too gives NaN for NaN, and does not raise."""
    if in_jax(matrix):
        return sequential(jnp.linalg.eigh)(matrix)
    if not np.isfinite(matrix).all():
        return matrix[0] * np.nan, matrix * np.nan  # pyright: ignore
    return np.linalg.eigh((matrix + matrix.T) / 2)  # pyright: ignore


def principal_directions(information: AnyArray) -> tuple[Array, Array]:
    """Rows F and signs s, for which F @ information @ F.T is diag(s), from least to greatest.

    A sign is 1 where the log-likelihood curves down, -1 where it curves up, and 0 where rounding
    hides its curvature. The matrix is first scaled to a unit diagonal, so units do not matter.
    """
    xp, scales = namespace(information), scales_of(information.diagonal())
    values, vectors = eigh(information / scales[:, None] / scales[None, :])
    least = rounding(values.dtype)
    signs = xp.where(abs(values) > least, xp.sign(values), 0)
    lengths = 1 / xp.sqrt(xp.maximum(abs(values), least))
    return lengths[:, None] * vectors.T / scales[None, :], signs


def scales_of(diagonal: AnyArray) -> Array:
    """What brings a matrix to a unit diagonal, where that is not 0."""
    xp = namespace(diagonal)
    return xp.sqrt(xp.where(abs(diagonal) > 0, abs(diagonal), 1))


def restricted(matrix: AnyArray, free: AnyArray) -> Array:
    """The matrix among the `free` entries, and the identity elsewhere."""
    return jnp.where(free & free[:, None], matrix, jnp.eye(len(free), dtype=bool))


def following(information: Array, free: Array, ridge: float) -> Array:
    """Row j moves parameter j by 1, and the `free` ones to their best values for that.

    The `ridge`, a share of the diagonal, keeps them still along any direction flatter than that.
    """
    matrix, identity = restricted(information, free), jnp.eye(len(free), dtype=information.dtype)
    matrix += identity * jnp.where(matrix.diagonal() > 0, ridge * matrix.diagonal(), 1)
    others = positive_solve(matrix, jnp.where(free[:, None] & ~free, information, 0))
    return identity - jnp.nan_to_num(others.T)


@jax.custom_jvp
def positive_part(matrix: Array) -> Array:
    """A symmetric matrix, with 0 in place of its negative eigenvalues."""
    values, vectors = eigh(matrix)
    return matmul(vectors * values.clip(min=0), vectors.T)


@positive_part.defjvp
def _positive_part_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Divided differences of the eigenvalues, which unlike the eigenvectors' slopes survive ties.
    values, vectors = eigh(jax.lax.stop_gradient(primals[0]))
    kept, sizes = values.clip(min=0), abs(values) + abs(values)[:, None]
    shares = (kept + kept[:, None]) / jnp.where(sizes > 0, sizes, 1)
    change = shares * matmul(matmul(vectors.T, tangents[0]), vectors)
    return positive_part(*primals), matmul(matmul(vectors, change), vectors.T)


def positive_solve(matrix: AnyArray, vector: AnyArray, free: AnyArray | None = None) -> Array:
    """matrix^-1 @ vector among the `free` entries, and 0 in the others.

    It is NaN unless that part of the matrix is positive definite.
    """
    if in_jax(matrix, vector):
        if free is not None:
            matrix, vector = restricted(matrix, free), jnp.where(free, vector, 0)
        factor = jax.lax.linalg.cholesky(jnp.asarray(matrix), symmetrize_input=False)
        return cho_solve((factor, True), vector)
    solution, own = np.zeros_like(vector), slice(None) if free is None else free
    try:
        factor = np.linalg.cholesky(matrix[own][:, own])
    except np.linalg.LinAlgError:
        return solution * np.nan  # pyright: ignore
    solution[own] = scipy.linalg.cho_solve((factor, True), vector[own], check_finite=False)
    return solution  # pyright: ignore


class _State(NamedTuple):
    x: AnyArray
    free: AnyArray
    residual: AnyArray
    ridge: AnyArray
    pivots: Array
    done: Array


def bounded_minimum(
    hessian: AnyArray,
    linear: AnyArray,
    lower: Scalar,
    start: AnyArray,
    free: AnyArray,
    tol: Scalar,
    upper: AnyArray | None = None,
) -> AnyArray:
    """Minimise x H x / 2 - linear @ x over lower <= x <= upper, by a primal active-set method.

    `free` marks the entries first allowed to move, among them all that `start` has off their
    bounds.
    """
    # Neighbouring components are almost collinear. The ridge damps the step, not x itself, so
    # it keeps the factorisation alive without moving the solution. It grows if that fails, as it
    # can when many equal observations add up their rounding errors, or where H curves down.
    xp = namespace(hessian)
    ridge = 32 * xp.finfo(start.dtype).eps * (abs(hessian.diagonal()) + 1)
    size = len(start)

    def pivot(state: _State) -> _State:
        x, free = state.x, state.free
        step = positive_solve(hessian + xp.diag(state.ridge), state.residual, free)
        failed = xp.isnan(step).any()
        step, ridge = xp.where(failed, 0, step), xp.where(failed, 16, 1) * state.ridge

        room = xp.where(step < 0, (lower - x) / step, np.inf)
        room = room if upper is None else xp.where(step > 0, (upper - x) / step, room)
        length = xp.minimum(room.min(), 1)
        blocked = room <= length
        ahead = lower if upper is None else xp.where(step > 0, upper, lower)
        x = xp.where(blocked, ahead, xp.clip(x + length * step, lower, upper))
        residual = linear - xp.sum(hessian * x, axis=1)
        pull = xp.where(
            free, 0, residual if upper is None else xp.where(x < upper, 1, -1) * residual
        )
        strongest = pull.max()
        enters = ~failed & (length == 1) & (pull == strongest) & (strongest > tol)
        done = ~failed & (length == 1) & (strongest <= tol)
        return _State(x, (free & ~blocked) | enters, residual, ridge, state.pivots + 1, done)

    residual = linear - xp.sum(hessian * start, axis=1)
    state = _State(start, free, residual, ridge, xp.asarray(0), xp.asarray(False))
    return while_loop(lambda s: ~s.done & (s.pivots < 3 * size + 30), pivot, state, hessian).x


def nonnegative_minimum(
    hessian: AnyArray, linear: AnyArray, start: AnyArray, free: AnyArray, tol: Scalar
) -> AnyArray:
    """The same over x >= 0. For NumPy's arrays SciPy does it: H = R'R, and |R x - R'^-1 linear|."""
    if in_jax(hessian):
        return bounded_minimum(hessian, linear, 0, start, free, tol)
    ridge = 32 * np.finfo(float).eps * (hessian.diagonal() + 1)
    for _ in range(12):
        system, right = hessian + np.diag(ridge), linear + ridge * start
        try:
            factor = np.linalg.cholesky(system).T  # SciPy's has threads that fight NumPy's
            target = scipy.linalg.blas.dtrsv(factor, right, trans=1)  # pyright: ignore
            x = scipy.optimize.nnls(factor, target, maxiter=10 * len(start))[0]
        except (np.linalg.LinAlgError, RuntimeError):  # the second if `nnls` goes in circles
            ridge = 16 * ridge
            continue
        # On a nearly singular system the positive entries need a step of refinement.
        if abs(residual := (right - system @ x)[free := x > 0]).max(initial=0) > tol:
            x[free] += np.linalg.solve(system[free][:, free], residual)
        return np.maximum(x, 0)
    return start  # no step, and so the gap reports the failure
