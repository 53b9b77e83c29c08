"""The paper's starting values (Section 2.3).

The best unimodal weights, by branch and bound over the position of the mode.

The problems at a rising list of degrees, and the one loop that solves them.

What a solver is, and the derivatives of its maximum, from the optimality conditions.

Newton's method for one degree, on a working set of components.

The sum-to-one constraint is dropped for a linear cost, which has the same maximum:
sum_j w_j log f_j - sum(shares), with w the counts divided by n. Each step maximises the quadratic
model of that over non-negative shares. Equalities enter by the method of multipliers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from scipy.special import roots_sh_legendre

from bernjax._core.arrays import AnyArray, Scalar, jacobian, matmul, varying
from bernjax._core.basis import Degree, basis, shift_down, shift_up, transport
from bernjax._core.compiling import lenient

from . import quadratic
from .observations import Observations
from .region import Modes, Region, Restriction
from .simplex import Optimum, Problem, Start, certified_gap, gap, log_likelihood, scores


def uniform(observations: Observations, degree: Degree, width: int) -> Array:
    return (jnp.arange(width) <= degree).astype(observations.counts.dtype) / (degree + 1)


def binomial(observations: Observations, degree: Degree, width: int) -> Array:
    """The binomial probabilities with the sample mean as the chance of success."""
    mean = jnp.clip(jnp.average(observations.centres(), weights=observations.counts), 0, 1)
    return basis(width, degree, mean, 1 - mean)


def empirical(observations: Observations, degree: Degree, width: int) -> Array:
    """The mass that Vitale's smoothed cdf gives each of degree + 1 equal cells."""
    counts = observations.counts
    cell = jnp.clip(jnp.ceil(observations.centres() * (degree + 1)) - 1, 0, degree).astype(int)
    steps = jnp.zeros(width + 1, counts.dtype).at[cell + 1].add(counts / counts.sum())
    edges = jnp.minimum(jnp.arange(width + 1, dtype=counts.dtype) / (degree + 1), 1)
    smoothed = matmul(jnp.cumsum(steps), basis(width + 1, degree + 1, edges, 1 - edges))
    return jnp.maximum(shift_down(smoothed) - smoothed, 0)[:width]


def moment(observations: Observations, degree: Degree, width: int) -> Array:
    """Weights under which each component's expected value is its sample mean.

    They can be negative, and their equations are nearly singular at high degree. So the equations
    are damped, and the result is cut back to the simplex.
    """
    counts = observations.counts
    nodes, sizes = (jnp.asarray(a, counts.dtype) for a in roots_sh_legendre(width))
    components = (degree + 1) * basis(width, degree, nodes, 1 - nodes)
    gram = matmul(components * sizes, components.T)  # exact: the products are polynomials
    means = matmul(observations.rows(degree, width), counts / counts.sum())
    ridge = jnp.finfo(counts.dtype).eps ** 0.5 * jnp.eye(width, dtype=counts.dtype)
    weights = jnp.maximum(jnp.linalg.solve(gram + ridge, means), 0)
    return weights / weights.sum()


STARTS: dict[str, Callable[[Observations, Degree, int], Array]] = {
    "uniform": uniform,
    "binomial": binomial,
    "empirical": empirical,
    "moment": moment,
}


class _Branches(NamedTuple):
    # For each position of the mode: the range that it is now part of, and a bound on its maximum.
    first: Array
    last: Array
    bound: Array
    open: Array
    best: Optimum
    mode: Array
    crowded: AnyArray


def best_mode(
    solve: Callable[[Modes], Optimum], nothing: Optimum, degree: Array, width: int
) -> tuple[Optimum, Array]:
    """The best optimum over all modes, and its mode. `solve` takes a range of modes.

    A range allows all that its members do, so its maximum bounds theirs, and most are never tried.
    """
    index = jnp.arange(width)

    def pending(state: _Branches) -> Array:
        beats = state.open & (state.bound > state.best.log_likelihood + state.best.gap)
        return jnp.where(beats, state.bound, -jnp.inf)

    def split(state: _Branches) -> _Branches:
        position = pending(state).argmax()
        first, last = state.first[position], state.last[position]
        optimum = solve((first, last))
        inside, middle = (index >= first) & (index <= last), (first + last) // 2
        wins = (first == last) & (optimum.log_likelihood > state.best.log_likelihood)
        bound = jnp.nan_to_num(optimum.log_likelihood + optimum.gap, nan=jnp.inf, neginf=-jnp.inf)
        return _Branches(
            first=jnp.where(inside & (index > middle), middle + 1, state.first),
            last=jnp.where(inside & (index <= middle), middle, state.last),
            bound=jnp.where(inside, bound, state.bound),
            open=state.open & ~(inside & (first == last)),
            best=jax.tree.map(lambda new, old: jnp.where(wins, new, old), optimum, state.best),
            mode=jnp.where(wins, first, state.mode),
            crowded=state.crowded | optimum.crowded,
        )

    bound = jnp.where(index <= degree, jnp.inf, -jnp.inf).astype(nothing.gap.dtype)
    zeros = jnp.zeros_like(index)
    state = _Branches(
        zeros, zeros + degree, bound, index <= degree, nothing, zeros[0], nothing.crowded
    )
    state = jax.lax.while_loop(
        lambda s: pending(s).max() > -jnp.inf, split, varying(state, nothing)
    )
    value = state.best.log_likelihood
    gap = jnp.where(value > -jnp.inf, jnp.maximum(state.bound.max() - value, state.best.gap), 0)
    return state.best._replace(gap=gap, crowded=state.crowded), state.mode


class Solutions(NamedTuple):
    """One entry for each degree. Log-likelihoods are relative to the uniform density's."""

    optimum: Optimum  # until it is solved, with a log-likelihood of -inf and a gap of inf
    weights: AnyArray
    mode: AnyArray
    solved: AnyArray


class Task(NamedTuple):
    """The arrays that define a path."""

    observations: Observations
    restriction: Restriction
    degrees: AnyArray
    wanted: AnyArray  # for each degree, whether it may be solved
    start: AnyArray  # weights, whose length is the width of all
    start_degree: Degree
    earlier: Solutions | None = None  # of the first degrees, from a narrower program


# From what is solved so far, flags for the degrees that are due. The lowest of them comes next.
Schedule = Callable[[Solutions], Array]


class Problems:
    def __init__(self, task: Task, init: str | None, schedule: Schedule) -> None:
        """`init` names a start to use in place of the task's."""
        self.task, self.init, self.schedule = task, init, schedule
        self.counts, self.width = task.observations.counts, len(task.start)
        self.degrees = jnp.asarray(task.degrees)
        self.top = jnp.max(self.degrees, where=task.wanted, initial=0)
        self.source = task.observations.for_path(self.top, self.width)

    def region(self, degree: Array, modes: Modes) -> Region:
        return self.task.restriction.region(degree, modes, self.width, self.counts.dtype)

    def cold_start(self, degree: Array) -> AnyArray:
        """Shares to start `degree` from, when no other degree has been solved."""
        if self.init is None:
            weights = transport(self.task.start, self.task.start_degree, degree)
        else:
            weights = STARTS[self.init](self.task.observations, degree, self.width)
        if self.task.restriction.is_free:
            return weights
        shares = self.region(degree, (0, degree)).per_share(weights)
        return shares / jnp.maximum(shares.sum(), jnp.finfo(shares.dtype).tiny)

    def in_turn(
        self, solve: Callable[[Problem, Start], Optimum], given: tuple[Start, Array] | None = None
    ) -> Solutions:
        """Solve the degrees that fall due, from `given` starts and modes or from each other."""
        restriction, zero = self.task.restriction, jnp.zeros((), self.counts.dtype)
        shares = jnp.zeros(restriction.size(self.width), zero.dtype)
        multipliers = jnp.zeros(restriction.equalities, zero.dtype)
        nothing = Optimum(shares, multipliers, zero - jnp.inf, zero + jnp.inf, jnp.asarray(False))
        nothing = varying(nothing, self.task)

        def warm_start(solutions: Solutions, degree: Array) -> Start:
            distances = jnp.where(solutions.solved, abs(self.degrees - degree), 2**30)
            nearest, optimum = distances.argmin(), solutions.optimum
            ends = (restriction.size(m + 1) - 1 for m in (self.degrees[nearest], degree))
            moved = transport(optimum.shares[nearest], *ends)
            shares = jnp.where(solutions.solved.any(), moved, cold)
            return Start(shares, optimum.multipliers[nearest])

        def visit(carry: tuple) -> tuple:
            due, solutions, rows, before = carry
            k = due.argmax()
            degree = self.degrees[k]
            rows = self.source.advance(rows, before, degree)
            if given is None:
                start, mode = warm_start(solutions, degree), 0 * degree
            else:
                start, mode = jax.tree.map(lambda entries: entries[k], given)

            def within(modes: Modes) -> Optimum:
                return solve(Problem(rows, self.counts, self.region(degree, modes)), start)

            if restriction.has_modes and given is None:
                optimum, mode = best_mode(within, nothing._replace(gap=zero), degree, self.width)
            else:
                optimum = within((mode, mode))
            weights = self.region(degree, (mode, mode)).weights(optimum.shares)
            found = Solutions(optimum, weights, mode, jnp.asarray(True))
            solutions = jax.tree.map(lambda entries, new: entries.at[k].set(new), solutions, found)
            return self.schedule(solutions), solutions, rows, degree

        blank = Solutions(nothing, 0 * self.task.start, 0 * self.top, jnp.asarray(False))
        solutions = jax.tree.map(lambda a: jnp.broadcast_to(a, self.degrees.shape + a.shape), blank)
        if (earlier := self.task.earlier) is not None:
            solutions = jax.tree.map(_with_corner, solutions, earlier)
        due, rows = self.schedule(solutions), jnp.full((self.width, len(self.counts)), zero)
        cold = self.cold_start(self.degrees[due.argmax()])
        carry = varying((due, solutions, rows, 0 * self.top - 1), self.task)
        return jax.lax.while_loop(lambda carry: carry[0].any(), visit, carry)[1]


def _with_corner(table: Array, corner: Array) -> Array:
    return table.at[tuple(map(slice, corner.shape))].set(corner)


class Limits(NamedTuple):
    tol: Scalar
    max_steps: AnyArray | int
    capacity: int  # how many shares a solver may hold positive at once; never traced


@dataclass(frozen=True)
class Solver(ABC):
    """A way to find the maximum. Solvers are hashable, and each shapes its own programs."""

    polish: bool = True  # whether a solver that cannot certify is followed by one that can

    name: ClassVar[str]
    together: ClassVar[bool] = False  # whether `path` holds all its degrees in memory at once

    def __str__(self) -> str:
        return self.name

    @property
    def default_steps(self) -> int:
        return 200

    @abstractmethod
    def maximise(self, problem: Problem, start: Start, limits: Limits) -> Optimum:
        """Go from `start` until the gap is at most `tol`, or the steps run out."""

    def path(self, problems: Problems, limits: Limits) -> Solutions:
        """The maximum at every degree. By default each starts from the nearest one solved."""
        return problems.in_turn(partial(self.maximise, limits=limits))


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
        excess -= scores(rows, matmul(shares, rows), problem.counts)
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
