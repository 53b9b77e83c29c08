"""The Bernstein basis at a known degree, for formulas that take NumPy's arrays as well as JAX's."""

import math
from functools import lru_cache
from itertools import accumulate

import jax
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, in_jax
from bernjax._core.basis import basis

_LARGE_TABLE = 2**14  # entries, from which saving exponentials repays the extra steps


def host_basis(degree: int, t: AnyArray, u: AnyArray, factor: int = 1) -> Array:
    """b[degree, i](t) times `factor`, with i on a new first axis."""
    width = degree + 1
    if in_jax(t):
        return factor * basis(width, degree, t, u)
    logs = np.array([np.ones(np.shape(t)), t, u]).reshape(3, -1)
    logs[1:] = np.log(logs[1:], out=np.full_like(logs[1:], -1e300), where=logs[1:] > 0)
    index, table = np.arange(width), np.empty((width, np.size(t)))
    exponents = np.stack([_log_binomials(degree) + np.log(factor), index, index[::-1]], axis=1)
    # With i = 8a + b, a large table is the product of two short ones, and needs few exponentials.
    whole = width // 8 * 8 if table.size > _LARGE_TABLE else 0
    if whole:
        blocks, b = exponents[:whole].reshape(-1, 8, 3), np.arange(8.0)
        fine = np.exp(np.c_[0 * b, b, 7 - b] @ logs)
        ratios = np.exp(blocks[..., 0] - blocks[:, :1, 0])
        for a, coarse in enumerate(np.exp((blocks[:, 0] - [0, 0, 7]) @ logs)):
            np.multiply(fine, coarse, out=table[8 * a : 8 * a + 8])
            table[8 * a : 8 * a + 8] *= ratios[a, :, None]
    np.exp(exponents[whole:] @ logs, out=table[whole:])
    return table.reshape(width, *np.shape(t))  # pyright: ignore


def sums_from_top(array: AnyArray) -> Array:
    """Entry i of the first axis is the sum of those from i on."""
    if in_jax(array):
        return jax.lax.cumsum(array, reverse=True)  # pyright: ignore
    return array[::-1].cumsum(0)[::-1]  # pyright: ignore


def elevation(degree: int, target: int) -> np.ndarray:
    """`weights @ E` is the same density at degree M, for E[i,k] ~ C(m,i) C(M-m,k-i) / C(M,k)."""
    steps = np.arange(target + 1) - np.arange(degree + 1)[:, None]
    logs = _log_binomials(target - degree).take(steps, mode="clip") - _log_binomials(target)
    is_reached = (steps >= 0) & (steps <= target - degree)
    matrix = np.exp(logs + _log_binomials(degree)[:, None], where=is_reached, out=0 * logs)
    return matrix / matrix.sum(axis=1, keepdims=True)


@lru_cache(256)
def _log_binomials(degree: int) -> np.ndarray:
    """From exact integers: a difference of log-factorials would lose three digits."""
    exact = accumulate(range(degree), lambda c, k: c * (degree - k) // (k + 1), initial=1)
    return np.array([math.log(c) for c in exact])
