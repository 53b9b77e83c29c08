"""The problems at a rising list of degrees, and the one loop that solves them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bernjax._problem.basis import Degree, transport
from bernjax._problem.likelihood import Optimum, Problem, Start
from bernjax._problem.observations import Observations
from bernjax._problem.region import Modes, Region, Restriction
from bernjax._runtime.arrays import AnyArray, varying

from .modes import best_mode
from .starts import STARTS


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
