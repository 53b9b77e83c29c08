"""The simplex problem at a rising list of degrees, and the one loop that solves them.

Each degree starts from the nearest one that is solved, or else from one of the paper's starting
values (Section 2.3). Under a unimodal constraint, branch and bound finds the position of the mode.
A `Solver` says how one degree is solved. For exact values with no constraint, Newton's runs in
NumPy too.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import roots_sh_legendre

from bernjax._core.arrays import (
    AnyArray,
    matmul,
    namespace,
    padded,
    varying,
    while_loop,
    with_entry,
)
from bernjax._core.basis import Degree, basis, shift_down, transport

from .observations import Observations
from .region import Modes, Region, Restriction
from .simplex import Limits, Optimum, Problem, Start, solve_problem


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
        self.xp = xp = namespace(task)
        self.degrees = xp.asarray(task.degrees)
        self.top = xp.max(self.degrees, where=task.wanted, initial=0)
        self.source = task.observations.for_path(self.top, self.width)

    def region(self, degree: Array, modes: Modes, width: int | None = None) -> Region:
        return self.task.restriction.region(degree, modes, width or self.width, self.counts.dtype)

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
        xp, restriction = self.xp, self.task.restriction
        zero = xp.zeros((), self.counts.dtype)
        shares = xp.zeros(restriction.size(self.width), zero.dtype)
        multipliers = xp.zeros(restriction.equalities, zero.dtype)
        nothing = Optimum(shares, multipliers, zero - np.inf, zero + np.inf, xp.asarray(False))
        nothing = varying(nothing, self.task)

        def warm_start(solutions: Solutions, degree: Array) -> Start:
            distances = xp.where(solutions.solved, abs(self.degrees - degree), 2**30)
            nearest, optimum = distances.argmin(), solutions.optimum
            ends = (restriction.size(m + 1) - 1 for m in (self.degrees[nearest], degree))
            moved = transport(optimum.shares[nearest], *ends)
            shares = xp.where(solutions.solved.any(), moved, cold)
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
                problem = Problem(rows, self.counts, self.region(degree, modes, len(rows)))
                own = start._replace(shares=start.shares[: restriction.size(len(rows))])
                optimum = solve(problem, own)
                return optimum._replace(shares=padded(optimum.shares, len(shares)))

            if restriction.has_modes and given is None:
                optimum, mode = best_mode(within, nothing._replace(gap=zero), degree, self.width)
            else:
                optimum = within((mode, mode))
            weights = self.region(degree, (mode, mode)).weights(optimum.shares)
            found = Solutions(optimum, weights, mode, xp.asarray(True))
            solutions = jax.tree.map(
                lambda entries, new: with_entry(entries, k, new), solutions, found
            )
            return self.schedule(solutions), solutions, rows, degree

        blank = Solutions(nothing, 0 * self.task.start, 0 * self.top, xp.asarray(False))
        solutions = jax.tree.map(lambda a: xp.broadcast_to(a, self.degrees.shape + a.shape), blank)
        if (earlier := self.task.earlier) is not None:
            solutions = jax.tree.map(_with_corner, solutions, earlier)
        due, rows = self.schedule(solutions), xp.broadcast_to(zero, (self.width, len(self.counts)))
        cold = self.cold_start(self.degrees[due.argmax()])
        carry = due, solutions, rows, 0 * self.top - 1
        return while_loop(lambda carry: carry[0].any(), visit, carry, self.task)[1]


def _with_corner(table: Array, corner: Array) -> Array:
    return with_entry(table, tuple(map(slice, corner.shape)), corner)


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


class Newton(Solver):
    name = "newton"

    def maximise(self, problem: Problem, start: Start, limits: Limits) -> Optimum:
        return solve_problem(problem, start, limits)
