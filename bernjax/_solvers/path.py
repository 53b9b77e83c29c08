"""The problems at a rising list of degrees, and the loop that solves them in turn."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._problem.basis import Degree, elevation, transport
from bernjax._problem.likelihood import Optimum, Problem, Start
from bernjax._problem.observations import Observations
from bernjax._problem.region import Modes, Region, Restriction
from bernjax._runtime.arrays import AnyArray, padded, varying

from .modes import best_mode
from .starts import STARTS


class Task(NamedTuple):
    """The arrays that define a path."""

    observations: Observations
    restriction: Restriction
    degrees: AnyArray
    used: Degree  # how many of the degrees to solve; the rest repeat the last
    start: AnyArray  # weights, whose length is the width of all
    start_degree: Degree


class Solutions(NamedTuple):
    """One entry for each degree. Log-likelihoods are relative to the uniform density's."""

    optimum: Optimum
    weights: AnyArray
    mode: AnyArray


@lru_cache(256)
def _elevation(degree: int, target: int) -> np.ndarray:
    """Across a jump of several degrees, the same density is a better start than a sparse one."""
    return np.asarray(
        elevation(degree, target, (degree + 1, target + 1), np.dtype(float)), np.float32
    )


def eagerly(task: Task, solve: Callable[[Problem, Start], Optimum]) -> Solutions:
    """`Problems.in_turn` for NumPy's arrays, with each degree at its own width."""
    observations, restriction, degrees = task.observations, task.restriction, task.degrees.tolist()
    width, found = degrees[-1] + 1, []
    source = observations.for_path(task.degrees[-1], width)
    shares, multipliers, before = task.start, np.zeros(restriction.equalities), task.start_degree
    for degree in degrees:
        region = restriction.region(degree, (0, 0), degree + 1, observations.counts.dtype)
        size = len(region.allowed) if found else degree + 1
        if restriction.is_free and before < degree:
            shares = shares[: before + 1] @ _elevation(int(before), degree)
        else:
            shares = transport(padded(shares, max(size, len(shares))), before, size - 1)[:size]
        if not found and not restriction.is_free:
            shares = region.per_share(shares)
        problem = Problem(source.rows(degree, degree + 1), observations.counts, region)
        optimum = solve(problem, Start(shares, multipliers))
        shares, multipliers, before = optimum.shares, optimum.multipliers, len(optimum.shares) - 1
        weights = padded(region.weights(shares), width)
        found.append((padded(shares, restriction.size(width)), *optimum[1:], weights, 0))
    *optima, weights, modes = map(np.array, zip(*found, strict=True))
    return Solutions(Optimum(*optima), weights, modes)


class Problems:
    def __init__(self, task: Task, init: str | None) -> None:
        """`init` names a start to use in place of the task's."""
        self.task, self.init, self.counts = task, init, task.observations.counts
        self.degrees, self.width = jnp.asarray(task.degrees), len(task.start)
        self.source = task.observations.for_path(self.degrees[-1], self.width)

    def region(self, degree: Array, modes: Modes) -> Region:
        return self.task.restriction.region(degree, modes, self.width, self.counts.dtype)

    def cold_start(self, degree: Array) -> AnyArray:
        """Shares to start `degree` from, when no neighbour has been solved."""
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
        """Solve each degree from its `given` start and mode, or else from the one before."""
        restriction, zero = self.task.restriction, jnp.zeros((), self.counts.dtype)
        first = Start(self.cold_start(self.degrees[0]), jnp.full(restriction.equalities, zero))
        nothing = varying(Optimum(*first, zero - jnp.inf, zero, jnp.asarray(False)), self.task)

        def visit(k: Array, carry: tuple) -> tuple:
            rows, last, solutions = carry
            degree, before = self.degrees[k], self.degrees[jnp.maximum(k - 1, 0)]
            rows = self.source.advance(rows, before, degree)
            if given is None:
                ends = restriction.size(before + 1) - 1, restriction.size(degree + 1) - 1
                start, mode = Start(transport(last.shares, *ends), last.multipliers), 0 * degree
            else:
                start, mode = jax.tree.map(lambda entries: entries[k], given)

            def within(modes: Modes) -> Optimum:
                return solve(Problem(rows, self.counts, self.region(degree, modes)), start)

            if restriction.has_modes and given is None:
                optimum, mode = best_mode(within, nothing, degree, self.width)
            else:
                optimum = within((mode, mode))
            weights = self.region(degree, (mode, mode)).weights(optimum.shares)
            solved = Solutions(optimum, weights, mode)
            solutions = jax.tree.map(lambda entries, new: entries.at[k].set(new), solutions, solved)
            return rows, Start(optimum.shares, optimum.multipliers), solutions

        blank = Solutions(nothing, self.task.start, self.degrees[0])
        solutions = jax.tree.map(lambda a: jnp.zeros((len(self.degrees), *a.shape), a.dtype), blank)
        carry = (jnp.full((self.width, len(self.counts)), zero), first, solutions)
        return jax.lax.fori_loop(0, self.task.used, visit, varying(carry, self.task))[2]
