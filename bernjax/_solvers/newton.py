"""Newton's method for one degree, on a working set of components.

The sum-to-one constraint is dropped for a linear cost, which has the same maximum:
sum_j w_j log f_j - sum(shares), with w the counts divided by n. Each step maximises the quadratic
model of that over non-negative shares. Equalities enter by the method of multipliers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bernjax._problem.basis import matmul, shift_down, shift_up
from bernjax._problem.likelihood import Optimum, Problem, Start, certified_gap, gap, log_likelihood
from bernjax._runtime.arrays import AnyArray, Scalar, varying

from . import quadratic
from .solver import Limits, Solver

# If no density falls by more than this fraction, a step is sure to raise the likelihood. That
# replaces a line search, which rounding errors would mislead near the maximum.
_LARGEST_FALL = 0.7


class _State(NamedTuple):
    shares: Array
    multipliers: Array
    densities: Array
    scores: Array
    sparse: Array  # where the last quadratic model had its maximum
    steps: Array


class Newton(Solver):
    name = "newton"

    def maximise(self, problem: Problem, start: Start, limits: Limits) -> Optimum:
        return _maximise(problem, start, *limits)


def _maximise(
    problem: Problem, start: Start, tol: Scalar, max_steps: AnyArray | int, capacity: int
) -> Optimum:
    counts, region = jnp.asarray(problem.counts), problem.region
    rows, equalities = region.per_share(problem.rows), region.equalities
    n, eps = counts.sum(), jnp.finfo(rows.dtype).eps
    w = counts / n
    capacity = min(capacity, len(rows))
    components = jnp.maximum(region.allowed.sum(), 1)
    typical = jnp.ones_like(w) if region.generators is None else rows.sum(axis=0) / components
    possible = region.allowed.any() & jnp.all((typical > 0) | (counts == 0))

    def tilt(multipliers: Array) -> Array:
        return matmul(multipliers, equalities)

    def floored(densities: Array, multipliers: Array) -> Array:
        # No score exceeds 1 at the maximum, so no density there is below twice this floor.
        # Under it the logarithm is continued as a parabola, which makes any start a good one.
        floor = w * typical / (2 + 2 * jnp.maximum(tilt(multipliers).max(), 0))
        return jnp.where(w > 0, jnp.maximum(densities, jnp.maximum(floor, eps**2)), 1)

    def at(
        shares: Array, multipliers: Array, densities: Array, sparse: Array, steps: Array
    ) -> _State:
        f = floored(densities, multipliers)
        scores = matmul(rows, w / f * (2 - densities / f)) - tilt(multipliers)
        return _State(shares, multipliers, densities, scores, sparse, steps)

    def violation(state: _State) -> Array:
        return abs(matmul(equalities, state.shares)).max(initial=0)

    def crowded(state: _State) -> Array:
        return (components > capacity) & (jnp.sum(state.sparse > 0) > capacity - 2)

    def unfinished(state: _State) -> Array:
        going = (gap(state.scores, n) > tol) | (violation(state) > 64 * eps)
        if len(equalities):
            # Multipliers that make every share costly prove that none meets the equalities.
            going &= jnp.where(region.allowed, tilt(state.multipliers), 1).min() <= eps**0.5
        return going & possible & (state.steps < max_steps) & ~crowded(state)

    def step(state: _State) -> _State:
        chosen, peaks = _working_set(state.sparse, state.scores, region.allowed, capacity)
        active, lines = rows[chosen], equalities[:, chosen]
        f = floored(state.densities, state.multipliers)
        scaled = active * (jnp.sqrt(w) / f)
        hessian = matmul(scaled, scaled.T)
        linear = 2 * matmul(scaled, jnp.sqrt(w)) - 1 - matmul(state.multipliers, lines)
        penalty = eps**-0.25 / (matmul(equalities**2, state.shares) + eps**0.5)
        hessian += matmul(lines.T * penalty, lines)
        x = state.sparse[chosen]
        x = quadratic.minimise(hessian, linear, x, (x > 0) | peaks, tol / n / 4)

        densities = matmul(x, active)
        fall = jnp.where(w > 0, (state.densities - densities) / f, 0).max()
        length = _LARGEST_FALL / jnp.maximum(fall, _LARGEST_FALL)
        sparse = jnp.zeros_like(state.shares).at[chosen].set(x)
        shares = (1 - length) * state.shares + length * sparse
        densities = (1 - length) * state.densities + length * densities
        multipliers = state.multipliers + length * penalty * matmul(lines, x)
        total = shares.sum()
        return at(shares / total, multipliers, densities / total, sparse / total, state.steps + 1)

    shares = _on_simplex(start.shares, region.allowed)
    sparse = _thinned(shares, capacity)
    state = at(shares, jnp.asarray(start.multipliers), matmul(shares, rows), sparse, jnp.asarray(0))
    state = jax.lax.while_loop(unfinished, step, varying(state, problem))

    feasible = possible & (violation(state) <= eps**0.5)
    densities, multipliers = state.densities, state.multipliers
    final_gap = jax.lax.cond(
        jnp.any((w > 0) & (floored(densities, multipliers) > densities)),
        lambda: certified_gap(rows, densities, counts, tilt(multipliers)),
        lambda: gap(state.scores, n),
    )
    return Optimum(
        shares=state.shares,
        multipliers=jnp.where(feasible, multipliers, 0),
        log_likelihood=jnp.where(feasible, log_likelihood(densities, counts), -jnp.inf),
        gap=jnp.where(feasible, final_gap, 0),
        crowded=crowded(state) & ((final_gap > tol) | ~feasible),
    )


def _on_simplex(shares: AnyArray, allowed: Array) -> Array:
    shares = jnp.where(allowed & (shares > 0), shares, 0)
    shares = jnp.where(shares.sum() > 0, shares, allowed)
    return shares / jnp.maximum(shares.sum(), jnp.finfo(shares.dtype).tiny)


def _peaks(values: Array) -> Array:
    return (values >= shift_up(values)) & (values > shift_down(values))


def _thinned(shares: Array, capacity: int) -> Array:
    """A guess at the sparse optimum near `shares`, for the first quadratic problem to start from.

    An optimum is mostly pairs of neighbours, which one degree higher have become triples. Each
    triple goes back to the pair with the same mass and mean.
    """
    before, after = shift_up(shares), shift_down(shares)
    alone = (shift_up(before) == 0) & (shift_down(after) == 0) & (shares > 0)
    moved = jnp.where(alone, jnp.minimum(before, after), 0)
    paired = shares + 2 * moved - shift_up(moved) - shift_down(moved)
    return jnp.where(jnp.sum(paired > 0) <= capacity - 2, paired, 0)


def _working_set(
    sparse: Array, scores: Array, allowed: Array, capacity: int
) -> tuple[Array, Array]:
    """The components in use, then each peak of the scores above 1, then the highest scores."""
    # Only float32 has a fast `top_k`. The excess over 1 loses nothing in it.
    excess = jnp.clip(scores - 1, -1, 1).astype(jnp.float32)
    peaks = _peaks(scores) & (excess > 0)
    priority = jnp.where(sparse > 0, 8, jnp.where(peaks, excess * 2 + 2, excess))
    priority, chosen = jax.lax.top_k(jnp.where(allowed, priority, -2), capacity)
    return chosen, priority >= 2
