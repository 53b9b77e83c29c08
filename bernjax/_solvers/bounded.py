"""Newton's method for a smooth objective whose first parameters have lower bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import quadratic


class Local(NamedTuple):
    value: float
    gradient: np.ndarray
    information: np.ndarray  # minus the Hessian


class Ascent(NamedTuple):
    parameters: np.ndarray
    local: Local
    step: np.ndarray  # to the maximum of the quadratic model there
    gain: float  # what that step promises: 0 just where the optimality conditions hold


def ascend(
    objective: Callable[[np.ndarray], Local], start: np.ndarray, bounds: np.ndarray, tol: float
) -> Ascent:
    """Climb until the quadratic model promises at most `tol`, or no step gains."""
    x, local = start, objective(start)
    for _ in range(200):
        step, gain = _model_step(local, x[: len(bounds)] - bounds)
        if not gain > tol:
            break
        rise, rounding = local.gradient @ step, 1e-13 * abs(local.value)
        for length in 0.5 ** np.arange(40):
            trial = x + length * step
            trial[: len(bounds)] = np.maximum(trial[: len(bounds)], bounds)
            found = objective(trial)
            gains = found.value >= local.value + 1e-4 * length * rise - rounding
            if gains and np.isfinite(found.information).all():
                x, local = trial, found
                break
        else:
            break
    return Ascent(x, local, step, gain)  # pyright: ignore


def factor(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Roots of the matrix and of its inverse: root.T @ root is each.

    Where the objective is not concave, curvatures count by their size.
    """
    scales = np.sqrt(abs(information.diagonal()) + 1e-300)
    values, vectors = np.linalg.eigh(information / scales / scales[:, None])
    roots = np.sqrt(np.maximum(abs(values), 1e-14))[:, None]
    return roots * vectors.T * scales, vectors.T / roots / scales


def _model_step(local: Local, room: np.ndarray) -> tuple[np.ndarray, float]:
    step = np.zeros_like(local.gradient)
    if not np.isfinite(local.information).all():
        return step, np.nan
    held = (room == 0) & (local.gradient[: len(room)] <= 0)
    index, room = np.flatnonzero(np.r_[~held, np.ones(len(step) - len(room), bool)]), room[~held]
    root = factor(local.information[np.ix_(index, index)])[0]
    gradient = local.gradient[index]
    k = len(room)
    # The free parameters follow the bounded ones, which leaves a small quadratic problem.
    hessian = root.T @ root
    follow = np.linalg.solve(hessian[k:, k:], np.c_[hessian[k:, :k], gradient[k:]])
    reduced = np.c_[hessian[:k, :k], gradient[:k]] - hessian[:k, k:] @ follow
    moved = room
    if k:
        linear = reduced[:, k] + reduced[:, :k] @ room
        moved = quadratic.minimise(reduced[:, :k], linear, room, room > 0, 0)
    step[index] = own = np.r_[moved - room, follow @ np.r_[room - moved, 1]]
    return step, max(gradient @ own - own @ hessian @ own / 2, 0)
