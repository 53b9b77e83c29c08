"""Newton's method for weights on a simplex, with its certificate and its derivative.

    maximise  sum_j c_j log f_j,  with f = shares @ rows,  shares >= 0,  sum(shares) = 1

With n = sum(c) and the scores s_i = sum_j c_j rows_ij / f_j / n, Jensen's inequality bounds the
distance to the maximum by n log(max_i s_i): the *gap*. Under equalities G @ shares = 0 the same
holds for s - multipliers @ G, whatever the multipliers.

The solver drops the sum-to-one constraint for a linear cost, which has the same maximum:
sum_j c_j log f_j / n - sum(shares). Each step maximises the quadratic model of that over a working
set of the shares, and the equalities enter by the method of multipliers.
"""

from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import (
    AnyArray,
    Scalar,
    cond,
    in_jax,
    jacobian,
    matmul,
    namespace,
    segment_sum,
    while_loop,
)
from bernjax._core.basis import shift_down, shift_up
from bernjax._core.compiling import lenient

from .quadratic import nonnegative_minimum
from .region import Region


class Problem(NamedTuple):
    rows: Array  # (width, n): one for each weight
    counts: AnyArray
    region: Region


class Start(NamedTuple):
    shares: AnyArray
    multipliers: AnyArray


class Optimum(NamedTuple):
    shares: AnyArray
    multipliers: AnyArray
    log_likelihood: AnyArray  # -inf where no shares meet the constraint
    gap: AnyArray
    crowded: AnyArray  # whether the solver needed more room than it had


class Components(Protocol):
    """The matrix of rows, of shape (shares, n), which need never be built whole."""

    def mixed(self, shares: AnyArray) -> AnyArray:
        """shares @ rows: the density of a mixture at each observation."""
        ...

    def summed(self, factors: AnyArray) -> AnyArray:
        """rows @ factors: a sum over the observations for each component."""
        ...

    def gram(self, scales: AnyArray) -> AnyArray:
        """R @ R.T, where R is the rows times `scales`."""
        ...

    def subset(self, chosen: AnyArray) -> "Components":
        """rows[chosen]."""
        ...

    def promising(self, scores: AnyArray, in_use: AnyArray) -> AnyArray:
        """Flags for the components that are worth a share, such as peaks of the scores above 1."""
        ...


class Matrix(NamedTuple):
    """Components along one axis, whose rows are at hand."""

    rows: AnyArray

    def mixed(self, shares: AnyArray) -> AnyArray:
        return matmul(shares, self.rows)

    def summed(self, factors: AnyArray) -> AnyArray:
        return matmul(self.rows, factors)

    def gram(self, scales: AnyArray) -> AnyArray:
        return matmul(scaled := self.rows * scales, scaled.T)

    def subset(self, chosen: AnyArray) -> "Matrix":
        return Matrix(self.rows[chosen])

    def promising(self, scores: AnyArray, in_use: AnyArray) -> AnyArray:
        if in_jax(scores):
            return (scores >= shift_up(scores)) & (scores > shift_down(scores)) & (scores > 1)
        # A step of NumPy's costs about the same for a few dozen components, so it takes more: the
        # neighbours of those in use, and a regular selection of the others that would gain.
        size, rises = len(scores), scores[1:] >= scores[:-1]
        flags = scores > 1
        flags[1:] &= rises
        flags[:-1] &= ~rises
        flags[:: 1 + size // 32] |= scores[:: 1 + size // 32] > 1
        if np.count_nonzero(in_use) ** 2 <= 9 * size:
            flags[1:] |= in_use[:-1]
            flags[:-1] |= in_use[1:]
        return flags | (size <= 16)


def log_likelihood(densities: AnyArray, counts: AnyArray) -> Array:
    """sum_j c_j log f_j. Padding adds nothing, even where its density is zero."""
    xp = namespace(densities)
    padding = (counts == 0) & (densities <= 0)
    return xp.sum(counts * xp.log(xp.where(padding, 1, densities)))


def scores(rows: Components, densities: AnyArray, counts: AnyArray) -> AnyArray:
    """The gradient of the log-likelihood in the weights, per observation."""
    xp = namespace(densities)
    return rows.summed(counts / counts.sum() / xp.where(densities > 0, densities, 1))


def gap(scores: AnyArray, n: Scalar) -> Array:
    """The most by which the log-likelihood can be below its maximum."""
    xp = namespace(scores)
    return xp.log(xp.maximum(scores.max(), 1)) * n


def certified_gap(
    rows: Components, densities: AnyArray, counts: AnyArray, tilt: Array | float = 0
) -> Array:
    """`gap` for any densities. `tilt` is the multipliers times the equalities."""
    xp = namespace(densities)
    impossible = xp.any((counts > 0) & (densities <= 0))
    return xp.where(impossible, xp.inf, gap(scores(rows, densities, counts) - tilt, counts.sum()))


def default_gap(n: AnyArray, equalities: int) -> AnyArray:
    """The gap to reach, unless rounding errors in a sum over n observations are larger."""
    eps = np.finfo(n.dtype).eps
    floor = 1e-6 if n.dtype == np.float64 else 1e-3
    noise = eps**0.75 * 10 if equalities else eps * 64
    # Counts that sum to less than 1 scale the gap down with them, and so must scale its target.
    return (floor * n.clip(max=1)).clip(min=noise * n)


class Limits(NamedTuple):
    tol: Scalar
    max_steps: AnyArray | int
    capacity: int  # how many shares a solver may hold positive at once; never traced


# If no density falls by more than this fraction, a step is sure to raise the likelihood. That
# replaces a line search, which rounding errors would mislead near the maximum.
_LARGEST_FALL = 0.7


class _State(NamedTuple):
    shares: AnyArray
    multipliers: AnyArray
    densities: AnyArray
    floored: AnyArray  # the densities, or their lower bounds where those are higher
    scores: AnyArray
    sparse: AnyArray  # where the last quadratic model had its maximum
    steps: AnyArray | int


def solve_problem(problem: Problem, start: Start, limits: Limits) -> Optimum:
    """The best shares of a density's generators, from any start."""
    region, rows = problem.region, problem.region.per_share(problem.rows)
    xp = namespace(rows)
    shares = _on_simplex(xp.asarray(start.shares), region.allowed)
    sparse = _paired(shares, min(limits.capacity, len(shares)))
    typical = (
        1 if region.generators is None else rows.sum(axis=0) / xp.maximum(region.allowed.sum(), 1)
    )
    start, counts = Start(shares, xp.asarray(start.multipliers)), xp.asarray(problem.counts)
    return best_shares(Matrix(rows), counts, region, start, sparse, limits, typical)


def best_shares(
    rows: Components,
    counts: AnyArray,
    region: Region,
    start: Start,
    sparse: AnyArray,
    limits: Limits,
    typical: Scalar = 1,
) -> Optimum:
    """The maximum, from a `start` on the simplex. Under JAX the working set has a fixed size.

    Args:
        rows: Those of the shares.
        counts: Of the observations.
        region: Which shares may be positive, and their equalities.
        start: The shares and the multipliers.
        sparse: Shares near the start, of which fewer than `limits.capacity` are positive.
        limits: When to stop.
        typical: For each observation, the mean of its rows.
    """
    xp, equalities = namespace(counts), region.equalities
    n, eps, size = counts.sum(), xp.finfo(counts.dtype).eps, len(region.allowed)
    w, capacity = counts / n, min(limits.capacity, size)
    components = xp.maximum(region.allowed.sum(), 1)
    possible = region.allowed.any() & xp.all((typical > 0) | (counts == 0))
    lowest = xp.where(w > 0, xp.maximum(w * typical / 2, eps**2), 1)

    def costs(multipliers: AnyArray) -> Array | float:
        return matmul(multipliers, equalities) if len(equalities) else 0.0

    def state_at(
        shares: AnyArray,
        multipliers: AnyArray,
        densities: AnyArray,
        sparse: AnyArray,
        steps: AnyArray | int,
    ) -> _State:
        # No score exceeds 1 at the maximum, so no density there is below twice this floor.
        # Under it the logarithm is continued as a parabola, which makes any start a good one.
        cost = costs(multipliers)
        floored = xp.maximum(
            densities, lowest / (1 + xp.maximum(xp.max(cost), 0)) if len(equalities) else lowest
        )
        scores = rows.summed(w / floored * (2 - densities / floored)) - cost
        return _State(shares, multipliers, densities, floored, scores, sparse, steps)

    def violation(state: _State) -> Array | float:
        return abs(matmul(equalities, state.shares)).max() if len(equalities) else 0.0

    def is_full(state: _State) -> Array | np.bool_:
        if capacity == size:
            return np.False_
        return (components > capacity) & (xp.count_nonzero(state.sparse) > capacity - 2)

    def unfinished(state: _State) -> Array:
        going = n * xp.log(state.scores.max()) > limits.tol
        if len(equalities):
            going |= violation(state) > 64 * eps
            # Multipliers that make every share costly prove that none meets the equalities.
            going &= xp.where(region.allowed, costs(state.multipliers), 1).min() <= eps**0.5
        return going & possible & (state.steps < limits.max_steps) & ~is_full(state)

    def step(state: _State) -> _State:
        promising = rows.promising(state.scores, state.sparse > 0)
        chosen, free = _working_set(state.sparse, state.scores, promising, region.allowed, capacity)
        active, multipliers = rows.subset(chosen), state.multipliers
        hessian = active.gram(xp.sqrt(w) / state.floored)
        linear = 2 * active.summed(w / state.floored) - 1
        lines, penalty = equalities[:, chosen], 0.0
        if len(equalities):  # an augmented Lagrangian, as stiff as the factorisation can bear
            penalty = eps**-0.25 / (matmul(equalities**2, state.shares) + eps**0.5)
            hessian += matmul(lines.T * penalty, lines)
            linear -= matmul(multipliers, lines)
        x = nonnegative_minimum(hessian, linear, state.sparse[chosen], free, limits.tol / n / 4)

        falls = state.densities - active.mixed(x)
        fall = ((w > 0) * falls / state.floored).max()
        length = _LARGEST_FALL / xp.maximum(fall, _LARGEST_FALL)
        sparse = segment_sum(x, chosen, size)
        shares = (1 - length) * state.shares + length * sparse
        densities = state.densities - length * falls
        if len(equalities):
            multipliers = multipliers + length * penalty * matmul(lines, x)
        total = shares.sum()
        return state_at(
            shares / total, multipliers, densities / total, sparse / total, state.steps + 1
        )

    shares, multipliers = start
    state = state_at(shares, multipliers, rows.mixed(shares), sparse, 0)
    state = while_loop(unfinished, step, state, rows, counts, region)

    feasible = possible & (violation(state) <= eps**0.5)
    distance = cond(
        ((w > 0) & (state.floored > state.densities)).any(),
        lambda: certified_gap(rows, state.densities, counts, costs(state.multipliers)),
        lambda: gap(state.scores, n),
    )
    return Optimum(
        shares=state.shares,
        multipliers=xp.where(feasible, state.multipliers, 0),
        log_likelihood=xp.where(feasible, log_likelihood(state.densities, counts), -xp.inf),
        gap=xp.where(feasible, distance, 0),
        crowded=is_full(state) & ((distance > limits.tol) | ~feasible),
    )


def _on_simplex(shares: AnyArray, allowed: AnyArray) -> Array:
    xp = namespace(shares)
    shares = xp.where(allowed & (shares > 0), shares, 0)
    shares = xp.where(shares.sum() > 0, shares, allowed)
    return shares / xp.maximum(shares.sum(), xp.finfo(shares.dtype).tiny)


def _paired(shares: Array, capacity: int) -> Array:
    """A guess at the sparse optimum near `shares`, for the first quadratic problem to start from.

    An optimum is mostly pairs of neighbours, which one degree higher have become triples. Each
    triple goes back to the pair with the same mass and mean.
    """
    xp, before, after = namespace(shares), shift_up(shares), shift_down(shares)
    alone = (shift_up(before) == 0) & (shift_down(after) == 0) & (shares > 0)
    moved = xp.where(alone, xp.minimum(before, after), 0)
    paired = shares + 2 * moved - shift_up(moved) - shift_down(moved)
    return xp.where(xp.sum(paired > 0) <= capacity - 2, paired, 0)


def _working_set(
    sparse: AnyArray, scores: AnyArray, promising: AnyArray, allowed: AnyArray, capacity: int
) -> tuple[AnyArray, AnyArray]:
    """The components in use, then the promising ones, and under JAX then the highest scores.

    The flags mark the first two kinds, which the quadratic problem lets move from its start.
    """
    if not in_jax(scores):
        chosen = np.flatnonzero(allowed & ((sparse > 0) | promising))
        return chosen, np.ones(len(chosen), bool)
    # Only float32 has a fast `top_k`. The excess over 1 loses nothing in it.
    excess = jnp.clip(scores - 1, -1, 1).astype(jnp.float32)
    priority = jnp.where(sparse > 0, 8, jnp.where(promising, excess * 2 + 2, excess))
    priority, chosen = jax.lax.top_k(jnp.where(allowed, priority, -2), capacity)
    return chosen, priority >= 2


def positive(shares: AnyArray) -> AnyArray:
    """Which shares are off the boundary. Softmax solvers leave dying ones just above zero."""
    return shares > jnp.finfo(shares.dtype).eps ** 0.7


@jax.custom_jvp
def differentiable(problem: Problem, optimum: Optimum) -> Optimum:
    """`optimum`, with the derivatives that keep it a maximum as `problem` moves.

    Positive shares keep a score of 1, the equalities keep holding, and zero shares stay zero.
    """
    return optimum


@differentiable.defjvp
@lenient()
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple[Optimum, Optimum]:
    (problem, _), (problem_dot, zeros), optimum = primals, tangents, differentiable(*primals)
    size, free = len(optimum.shares), positive(optimum.shares)

    def conditions(unknowns: Array, problem: Problem) -> Array:
        shares, lines = unknowns[:size], problem.region.equalities
        rows = problem.region.per_share(problem.rows)
        excess = 1 + matmul(unknowns[size:], lines)
        excess -= scores(Matrix(rows), matmul(shares, rows), problem.counts)
        return jnp.concatenate([jnp.where(free, excess, shares), matmul(lines, shares)])

    def value(shares: Array, problem: Problem) -> Array:
        return log_likelihood(matmul(problem.region.weights(shares), problem.rows), problem.counts)

    unknowns = jnp.concatenate([optimum.shares, optimum.multipliers])
    matrix = jacobian(partial(conditions, problem=problem), unknowns)
    # The ridge picks one answer where the maximum is not unique, or an equality is redundant.
    ridge = 8 * jnp.finfo(matrix.dtype).eps * (jnp.diag(matrix) + 1)
    _, drift = jax.jvp(partial(conditions, unknowns), (problem,), (problem_dot,))
    change = -jnp.linalg.solve(matrix + jnp.diag(ridge), drift)
    _, gain = jax.jvp(value, (optimum.shares, problem), (change[:size], problem_dot))
    return optimum, Optimum(change[:size], change[size:], gain, zeros.gap, zeros.crowded)
