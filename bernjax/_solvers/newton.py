"""Newton's method for one degree, on a working set of components.

The sum-to-one constraint is dropped for a linear cost, which has the same maximum:
sum_j w_j log f_j - sum(shares), with w the counts divided by n. Each step maximises the quadratic
model of that over non-negative shares. Equalities enter by the method of multipliers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._problem.basis import matmul, shift_down, shift_up
from bernjax._problem.likelihood import Optimum, Problem, Start, certified_gap, gap, log_likelihood
from bernjax._runtime.arrays import (
    AnyArray,
    Flag,
    Scalar,
    added,
    either,
    in_jax,
    loop,
    namespace,
)

from . import quadratic
from .solver import Limits, Solver

# If no density falls by more than this fraction, a step is sure to raise the likelihood. That
# replaces a line search, which rounding errors would mislead near the maximum.
_LARGEST_FALL = 0.7


class _State(NamedTuple):
    shares: Array
    multipliers: Array
    densities: Array
    floored: Array
    scores: Array
    sparse: Array  # where the last quadratic model had its maximum
    steps: int


class Newton(Solver):
    name, eager = "newton", True

    def maximise(self, problem: Problem, start: Start, limits: Limits) -> Optimum:
        return _maximise(problem, start, *limits)


def _maximise(
    problem: Problem, start: Start, tol: Scalar, max_steps: AnyArray | int, capacity: int
) -> Optimum:
    xp, region = namespace(problem, start), problem.region
    counts, rows = xp.asarray(problem.counts), region.per_share(problem.rows)
    equalities, size = region.equalities, len(rows)
    n, eps = counts.sum(), np.finfo(rows.dtype).eps
    w = counts / n
    root_w, components = xp.sqrt(w), xp.maximum(region.allowed.sum(), 1)
    capacity = size + 2 if xp is np else min(capacity, size)
    typical = xp.ones_like(w) if region.generators is None else rows.sum(axis=0) / components
    possible = region.allowed.any() & xp.all((typical > 0) | (counts == 0))
    lowest = xp.where(w > 0, xp.maximum(w * typical / 2, eps**2), 1)

    def tilt(multipliers: Array) -> Array | float:
        return matmul(multipliers, equalities) if len(equalities) else 0.0

    def at(
        shares: Array, multipliers: Array, densities: Array, sparse: Array, steps: int
    ) -> _State:
        # No score exceeds 1 at the maximum, so no density there is below twice this floor.
        # Under it the logarithm is continued as a parabola, which makes any start a good one.
        costs = tilt(multipliers)
        floor = lowest / (1 + xp.maximum(xp.max(costs), 0)) if len(equalities) else lowest
        f = xp.maximum(densities, floor)
        scores = matmul(rows, w / f * (2 - densities / f)) - costs
        return _State(shares, multipliers, densities, f, scores, sparse, steps)

    def violation(state: _State) -> Array | float:
        return abs(matmul(equalities, state.shares)).max() if len(equalities) else 0.0

    def crowded(state: _State) -> Flag:
        if xp is np:  # only a program has a fixed room
            return np.False_
        return (components > capacity) & (xp.count_nonzero(state.sparse) > capacity - 2)

    def unfinished(state: _State) -> Flag:
        going = n * xp.log(state.scores.max()) > tol
        if len(equalities):
            going |= violation(state) > 64 * eps
            # Multipliers that make every share costly prove that none meets the equalities.
            going &= xp.where(region.allowed, tilt(state.multipliers), 1).min() <= eps**0.5
        return going & possible & (state.steps < max_steps) & ~crowded(state)

    def step(state: _State) -> _State:
        chosen, peaks = _working_set(state.sparse, state.scores, region.allowed, capacity)
        active, x, multipliers = rows[chosen], state.sparse[chosen], state.multipliers
        hessian = _gram(active, root_w / state.floored)
        linear = 2 * matmul(active, w / state.floored) - 1
        lines, penalty = equalities, 0.0
        if len(equalities):
            lines = equalities[:, chosen]
            penalty = eps**-0.25 / (matmul(equalities**2, state.shares) + eps**0.5)
            hessian += matmul(lines.T * penalty, lines)
            linear -= matmul(multipliers, lines)
        x = quadratic.minimise(hessian, linear, x, (x > 0) | peaks, tol / n / 4)

        falls = state.densities - matmul(x, active)
        fall = ((w > 0) * falls / state.floored).max()
        length = _LARGEST_FALL / xp.maximum(fall, _LARGEST_FALL)
        sparse = added(chosen, x, size)
        shares = (1 - length) * state.shares + length * sparse
        densities = state.densities - length * falls
        if len(equalities):
            multipliers = multipliers + length * penalty * matmul(lines, x)
        total = shares.sum()
        return at(shares / total, multipliers, densities / total, sparse / total, state.steps + 1)

    shares = _on_simplex(xp.asarray(start.shares), region.allowed)
    # Many equalities could not be met on a thinned set.
    room = min(capacity, 16 + 8 * round(size**0.5))
    sparse = shares if len(equalities) > 3 else _thinned(shares, room)
    state = at(shares, xp.asarray(start.multipliers), matmul(shares, rows), sparse, 0)
    state = loop(unfinished, step, state, problem)

    feasible = possible & (violation(state) <= eps**0.5)
    densities, multipliers = state.densities, state.multipliers
    final_gap = either(
        ((w > 0) & (state.floored > densities)).any(),
        lambda: certified_gap(rows, densities, counts, tilt(multipliers)),
        lambda: gap(state.scores, n),
    )
    return Optimum(
        shares=state.shares,
        multipliers=xp.where(feasible, multipliers, 0),
        log_likelihood=xp.where(feasible, log_likelihood(densities, counts), -np.inf),
        gap=xp.where(feasible, final_gap, 0),
        crowded=crowded(state) & ((final_gap > tol) | ~feasible),
    )


def _gram(rows: Array, scales: Array) -> Array:
    scaled = rows * scales
    return matmul(scaled, scaled.T)


def _on_simplex(shares: Array, allowed: AnyArray) -> Array:
    xp = namespace(shares)
    shares = xp.where(allowed & (shares > 0), shares, 0)
    shares = xp.where(shares.sum() > 0, shares, allowed)
    return shares / xp.maximum(shares.sum(), np.finfo(shares.dtype).tiny)


def _thinned(shares: Array, capacity: int) -> Array:
    """A guess at the sparse optimum near `shares`, for the first quadratic problem to start from.

    An optimum is mostly pairs of neighbours, which one degree higher have become triples. Each
    triple goes back to the pair with the same mass and mean.
    """
    if not in_jax(shares):  # there the quadratic problem needs no start, only a short list
        if np.count_nonzero(shares) <= capacity - 2:
            return shares
        listed = np.arange(len(shares)) % (1 + len(shares) // 40) == 0
        return shares * listed * (shares > 0.01 / len(shares))
    before, after = shift_up(shares), shift_down(shares)
    alone = (shift_up(before) == 0) & (shift_down(after) == 0) & (shares > 0)
    moved = jnp.where(alone, jnp.minimum(before, after), 0)
    paired = shares + 2 * moved - shift_up(moved) - shift_down(moved)
    return jnp.where(jnp.sum(paired > 0) <= capacity - 2, paired, 0)


def _working_set(
    sparse: Array, scores: Array, allowed: AnyArray, capacity: int
) -> tuple[AnyArray, Flag]:
    """The components in use, then each peak of the scores above 1, then the highest scores."""
    if isinstance(scores, np.ndarray):
        wanted = (sparse > 0) | (len(scores) <= 16)
        # Neighbours of those in use, peaks, and some of the others that would gain.
        if np.count_nonzero(wanted) ** 2 <= 9 * len(scores):
            wanted[1:] |= sparse[:-1] > 0
            wanted[:-1] |= sparse[1:] > 0
        gains = scores > 1
        every = 1 + len(scores) // 32
        wanted[::every] |= gains[::every]
        gains[1:] &= scores[1:] >= scores[:-1]
        gains[:-1] &= scores[:-1] > scores[1:]
        return ((wanted | gains) & allowed).nonzero()[0], True
    # Only float32 has a fast `top_k`. The excess over 1 loses nothing in it.
    excess = jnp.clip(scores - 1, -1, 1).astype(jnp.float32)
    peaks = (scores >= shift_up(scores)) & (scores > shift_down(scores)) & (excess > 0)
    priority = jnp.where(sparse > 0, 8, jnp.where(peaks, excess * 2 + 2, excess))
    priority, chosen = jax.lax.top_k(jnp.where(allowed, priority, -2), capacity)
    return chosen, priority >= 2
