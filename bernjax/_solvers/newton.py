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
from bernjax._runtime.arrays import AnyArray, varying

from . import quadratic
from .solver import Limits, Solver

# If no density falls by more than this fraction, a step is sure to raise the likelihood. That
# replaces a line search, which rounding errors would mislead near the maximum.
_LARGEST_FALL = 0.7


class _State(NamedTuple):
    shares: Array
    multipliers: Array
    densities: Array
    floored: Array  # the densities, or their lower bounds where those are higher
    scores: Array
    sparse: Array  # where the last quadratic model had its maximum
    steps: Array | int


class Newton(Solver):
    name = "newton"

    def maximise(self, problem: Problem, start: Start, limits: Limits) -> Optimum:
        return _maximise(problem, start, limits)


def _maximise(problem: Problem, start: Start, limits: Limits) -> Optimum:
    region, counts = problem.region, jnp.asarray(problem.counts)
    rows, equalities = region.per_share(problem.rows), region.equalities
    n, eps, size = counts.sum(), jnp.finfo(rows.dtype).eps, len(rows)
    w, capacity = counts / n, min(limits.capacity, size)
    components = jnp.maximum(region.allowed.sum(), 1)
    typical = jnp.ones_like(w) if region.generators is None else rows.sum(axis=0) / components
    possible = region.allowed.any() & jnp.all((typical > 0) | (counts == 0))
    lowest = jnp.where(w > 0, jnp.maximum(w * typical / 2, eps**2), 1)

    def costs(multipliers: Array) -> Array | float:
        return matmul(multipliers, equalities) if len(equalities) else 0.0

    def state_at(
        shares: Array, multipliers: Array, densities: Array, sparse: Array, steps: Array | int
    ) -> _State:
        # No score exceeds 1 at the maximum, so no density there is below twice this floor.
        # Under it the logarithm is continued as a parabola, which makes any start a good one.
        cost = costs(multipliers)
        floored = jnp.maximum(densities, lowest / (1 + jnp.maximum(jnp.max(cost), 0)))
        scores = matmul(rows, w / floored * (2 - densities / floored)) - cost
        return _State(shares, multipliers, densities, floored, scores, sparse, steps)

    def violation(state: _State) -> Array | float:
        return abs(matmul(equalities, state.shares)).max() if len(equalities) else 0.0

    def is_full(state: _State) -> Array:
        return (components > capacity) & (jnp.count_nonzero(state.sparse) > capacity - 2)

    def unfinished(state: _State) -> Array:
        going = n * jnp.log(state.scores.max()) > limits.tol
        if len(equalities):
            going |= violation(state) > 64 * eps
            # Multipliers that make every share costly prove that none meets the equalities.
            going &= jnp.where(region.allowed, costs(state.multipliers), 1).min() <= eps**0.5
        return going & possible & (state.steps < limits.max_steps) & ~is_full(state)

    def step(state: _State) -> _State:
        chosen, free = _working_set(state.sparse, state.scores, region.allowed, capacity)
        active, multipliers = rows[chosen], state.multipliers
        scaled = active * (jnp.sqrt(w) / state.floored)
        hessian = matmul(scaled, scaled.T)
        linear = 2 * matmul(active, w / state.floored) - 1
        lines, penalty = equalities[:, chosen], 0.0
        if len(equalities):  # an augmented Lagrangian, as stiff as the factorisation can bear
            penalty = eps**-0.25 / (matmul(equalities**2, state.shares) + eps**0.5)
            hessian += matmul(lines.T * penalty, lines)
            linear -= matmul(multipliers, lines)
        x = quadratic.minimise(hessian, linear, state.sparse[chosen], free, limits.tol / n / 4)

        falls = state.densities - matmul(x, active)
        fall = ((w > 0) * falls / state.floored).max()
        length = _LARGEST_FALL / jnp.maximum(fall, _LARGEST_FALL)
        sparse = jnp.zeros_like(state.sparse).at[chosen].set(x, unique_indices=True)
        shares = (1 - length) * state.shares + length * sparse
        densities = state.densities - length * falls
        if len(equalities):
            multipliers = multipliers + length * penalty * matmul(lines, x)
        total = shares.sum()
        return state_at(
            shares / total, multipliers, densities / total, sparse / total, state.steps + 1
        )

    shares = _on_simplex(jnp.asarray(start.shares), region.allowed)
    multipliers, sparse = jnp.asarray(start.multipliers), _paired(shares, capacity)
    state = state_at(shares, multipliers, matmul(shares, rows), sparse, 0)
    state = jax.lax.while_loop(unfinished, step, varying(state, problem))

    feasible = possible & (violation(state) <= eps**0.5)
    distance = jax.lax.cond(
        ((w > 0) & (state.floored > state.densities)).any(),
        lambda: certified_gap(rows, state.densities, counts, costs(state.multipliers)),
        lambda: gap(state.scores, n),
    )
    return Optimum(
        shares=state.shares,
        multipliers=jnp.where(feasible, state.multipliers, 0),
        log_likelihood=jnp.where(feasible, log_likelihood(state.densities, counts), -jnp.inf),
        gap=jnp.where(feasible, distance, 0),
        crowded=is_full(state) & ((distance > limits.tol) | ~feasible),
    )


def _on_simplex(shares: Array, allowed: AnyArray) -> Array:
    shares = jnp.where(allowed & (shares > 0), shares, 0)
    shares = jnp.where(shares.sum() > 0, shares, allowed)
    return shares / jnp.maximum(shares.sum(), jnp.finfo(shares.dtype).tiny)


def _paired(shares: Array, capacity: int) -> Array:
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
    sparse: Array, scores: Array, allowed: AnyArray, capacity: int
) -> tuple[Array, Array]:
    """The components in use, then each peak of the scores above 1, then the highest scores.

    The flags mark the first two kinds, which the quadratic problem lets move from its start.
    """
    # Only float32 has a fast `top_k`. The excess over 1 loses nothing in it.
    excess = jnp.clip(scores - 1, -1, 1).astype(jnp.float32)
    peaks = (scores >= shift_up(scores)) & (scores > shift_down(scores)) & (excess > 0)
    priority = jnp.where(sparse > 0, 8, jnp.where(peaks, excess * 2 + 2, excess))
    priority, chosen = jax.lax.top_k(jnp.where(allowed, priority, -2), capacity)
    return chosen, priority >= 2
