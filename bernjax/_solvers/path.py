"""One driver for every solver: the maximum at each of a rising list of degrees."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._basis import AnyArray, transport
from .._likelihood import default_tolerance
from .._observations import Observations, for_path
from .._region import Frame, Region
from . import bfgs, em, modes, newton, softmax
from .newton import Optimum, Start
from .starts import STARTS

_FIRST_ORDER = {"bfgs": bfgs.METHOD, "em": em.METHOD}
SOLVERS = ("newton", *_FIRST_ORDER)


class Plan(NamedTuple):
    """What a compiled program is specialised to."""

    width: int
    capacity: int  # the size of Newton's working set
    solver: str = "newton"
    init: str | None = None  # a named start, used in place of the task's


class Task(NamedTuple):
    """What a compiled program takes."""

    observations: Observations
    region: Region
    degrees: AnyArray  # rising, then padded with -1
    start: AnyArray  # weights, (width,)
    start_degree: AnyArray
    tol: AnyArray  # negative for the default
    max_steps: AnyArray  # negative for the default
    polish: AnyArray


class Solutions(NamedTuple):
    """One entry for each of the task's degrees. Log-likelihoods are relative to the uniform's."""

    weights: Array
    shares: Array
    multipliers: Array
    mode: Array
    log_likelihood: Array
    gap: Array
    converged: Array
    crowded: Array


def solve_path(plan: Plan, task: Task) -> Solutions:
    """Solve every degree of `task`."""
    counts = task.observations.counts
    default = default_tolerance(counts.sum(), task.region.equalities)
    tol = jnp.where(task.tol < 0, default, task.tol)
    path = _Path(plan, task._replace(tol=tol))

    def steps(default: int | Array) -> Array:
        return jnp.where(task.max_steps < 0, default, task.max_steps)

    if plan.solver == "newton":
        return path.newton(steps(newton.DEFAULT_STEPS))

    method = _FIRST_ORDER[plan.solver]
    # Only a certified solver can rule a mode out, so Newton's method finds the modes for all.
    located = path.newton(jnp.asarray(newton.DEFAULT_STEPS)) if task.region.has_modes else None
    mode = jnp.zeros_like(task.degrees) if located is None else located.mode
    budget = steps(method.steps_per_round * jnp.where(task.polish, 1, method.rounds))
    starts = path.first_order(method, mode, budget)
    solutions = path.newton(task.polish * newton.DEFAULT_STEPS, (starts, mode))
    if located is None:
        return solutions
    shortfall = located.log_likelihood + located.gap - solutions.log_likelihood
    gap = jnp.fmax(solutions.gap, shortfall)
    return solutions._replace(
        gap=gap,
        converged=(solutions.log_likelihood > -jnp.inf) & (gap <= tol),
        crowded=solutions.crowded | located.crowded,
    )


class _Path:
    def __init__(self, plan: Plan, task: Task) -> None:
        self.plan, self.task = plan, task
        self.top = task.degrees.max()
        self.source = for_path(task.observations, self.top, plan.width)
        self.dtype = self.source.counts.dtype

    def frame(self, degree: Array, modes: Array) -> Frame:
        return self.task.region.frame(degree, modes, self.plan.width, self.dtype)

    def cold_start(self, degree: Array) -> Array:
        """Shares to start `degree` from, when no neighbour has been solved."""
        plan, task = self.plan, self.task
        if plan.init is None:
            weights = transport(task.start, task.start_degree, degree)
        else:
            weights = STARTS[plan.init](task.observations, degree, plan.width)
        if task.region.is_free:
            return weights
        shares = self.frame(degree, jnp.stack([0 * degree, degree])).per_share(weights)
        return shares / jnp.maximum(shares.sum(), jnp.finfo(self.dtype).tiny)

    def first_order(self, method: softmax.Method, mode: Array, max_steps: Array) -> Start:
        degrees = jnp.where(self.task.degrees < 0, self.top, self.task.degrees)
        frames = jax.vmap(self.frame)(degrees, jnp.stack([mode, mode], axis=1))
        mixture = self.source.mixture(self.top, self.plan.width)
        shares = jax.lax.map(self.cold_start, degrees)
        counts, tol = self.source.counts, self.task.tol
        return softmax.solve(method, mixture, counts, degrees, frames, shares, tol, max_steps)

    def newton(self, max_steps: Array, given: tuple[Start, Array] | None = None) -> Solutions:
        """Solve the degrees in turn, each from its `given` start and mode, or from the last."""
        task, region, width = self.task, self.task.region, self.plan.width
        counts, zero = self.source.counts, jnp.zeros((), self.dtype)
        first = Start(self.cold_start(task.degrees[0]), jnp.zeros(region.equalities, self.dtype))
        nothing = Optimum(*first, zero - jnp.inf, zero, jnp.asarray(False))

        def solver(rows: Array, degree: Array, start: Start) -> Callable[[Array], Optimum]:
            limits = (task.tol, max_steps, self.plan.capacity)
            return lambda span: newton.solve(rows, counts, self.frame(degree, span), start, *limits)

        def visit(k: Array, carry: tuple) -> tuple:
            rows, last, solutions = carry
            degree, before = task.degrees[k], task.degrees[jnp.maximum(k - 1, 0)]
            rows = self.source.advance(rows, before, degree)
            if given is None:
                ends = region.size(before + 1) - 1, region.size(degree + 1) - 1
                start, mode = Start(transport(last.shares, *ends), last.multipliers), 0 * degree
            else:
                start, mode = jax.tree.map(lambda entries: entries[k], given)
            if region.has_modes and given is None:
                optimum, mode = modes.search(solver(rows, degree, start), nothing, degree, width)
            else:
                optimum = solver(rows, degree, start)(jnp.stack([mode, mode]))
            solved = self.solution(optimum, degree, mode)
            solutions = jax.tree.map(lambda entries, new: entries.at[k].set(new), solutions, solved)
            return rows, Start(optimum.shares, optimum.multipliers), solutions

        blank = jax.eval_shape(self.solution, nothing, self.top, self.top)
        solutions = jax.tree.map(lambda a: jnp.zeros((len(task.degrees), *a.shape), a.dtype), blank)
        carry = (jnp.zeros((width, len(counts)), self.dtype), first, solutions)
        return jax.lax.fori_loop(0, jnp.sum(task.degrees >= 0), visit, carry)[2]

    def solution(self, optimum: Optimum, degree: Array, mode: Array) -> Solutions:
        weights = self.frame(degree, jnp.stack([mode, mode])).weights(optimum.shares)
        converged = (optimum.log_likelihood > -jnp.inf) & (optimum.gap <= self.task.tol)
        return Solutions(weights=weights, mode=mode, converged=converged, **optimum._asdict())
