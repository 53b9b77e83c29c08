"""The search for the maximum of a model of one's own, and the derivative of what it finds.

Newton's method runs in rounds. Most fits need one. Another follows while the penalty on smooth
entries changes, or if the verdict knows a better place or better coordinates to begin with.
"""

from collections.abc import Callable
from dataclasses import field
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from bernjax._core.arrays import AnyArray, Flag, Scalar, matmul, record, while_loop
from bernjax._core.compiling import sequential, without_closure
from bernjax._errors.covariance import Dependence, design_effect
from bernjax._solve import first_order, newton
from bernjax._solve.newton import Bounds, differentiable_maximum
from bernjax._solve.objective import Objective, Point

from .likelihood import Likelihood
from .parameters import Layout
from .smoothing import Smoothing
from .verdict import Verdict, diagnose

Solver: TypeAlias = 'Literal["newton"] | first_order.Optimiser'

_MOST_ROUNDS, _MOST_RETRIES = 50, 4


class Settings(NamedTuple):
    solver: Solver
    max_steps: int | None


class Frame(NamedTuple):
    """The coordinates of a search, and its penalty. The parameters are u + u @ shear."""

    shear: AnyArray  # (p, p), and usually zeros; its square always is
    smoothing: Smoothing | None

    def params(self, u: AnyArray, sign: int = 1) -> Array:
        return jnp.add(u, sign * matmul(jnp.where(jnp.isinf(u), 0, u), self.shear))

    def coordinates(self, params: AnyArray) -> Array:
        return self.params(params, -1)

    def objective(self, plain: Objective) -> Objective:
        """In these coordinates, and with the penalty. No smooth entry is sheared."""
        block = plain.block
        sheared = plain._replace(
            terms=lambda u: plain.terms(self.params(u)),
            block=block and (lambda u, k: block(self.params(u), k)),
        )
        if self.smoothing is None:
            return sheared
        p = self.smoothing.precisions()
        return sheared.plus(lambda u: -matmul(p, jnp.where(p > 0, u, 0) ** 2) / 2)


class Found(NamedTuple):
    point: Point  # in the frame's coordinates
    frame: Frame
    verdict: Verdict
    inflation: Scalar  # how many rows are worth one, for the smooth entries
    is_smoothed: Flag  # whether the penalty has settled


@record
class Problem:
    """An objective with the arrays that it closes over as leaves, and what else a search needs."""

    weights: AnyArray
    constants: tuple[list[Array], list[Array]]  # of the terms, and of a block
    bounds: Bounds
    dependence: Dependence | None  # if it bears on the penalty
    functions: tuple[Callable, Callable | None, int] = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})

    @classmethod
    def of(cls, likelihood: Likelihood) -> "Problem":
        start, layout = jnp.asarray(likelihood.start), likelihood.model.layout
        objective = likelihood.in_blocks()
        terms, of_terms = without_closure(objective.terms, start)
        block, of_block = (
            without_closure(objective.block, start, 0) if objective.block else (None, [])
        )
        is_dependent = layout.smooth and likelihood.intake.is_dependent
        dependence = likelihood.dependence() if is_dependent else None
        functions = terms, block, objective.blocks
        return cls(
            objective.weights,
            (of_terms, of_block),
            likelihood.bounds,
            dependence,
            functions,
            layout,
        )

    def objective(self) -> Objective:
        (terms, block, blocks), (of_terms, of_block) = self.functions, self.constants
        return Objective(
            partial(terms, of_terms), self.weights, block and partial(block, of_block), blocks
        )

    def inflation(self, params: Array) -> Scalar:
        if self.dependence is None:
            return jnp.ones((), params.dtype)
        scores = self.objective().scores(params)[: len(self.dependence.counts)]
        effect = design_effect(scores[:, self.layout.flags(self.layout.smooth)], self.dependence)
        return jnp.fmax(effect, 1)


def maximum(
    settings: Settings, problem: Problem, start: Array, frame: Frame, tol: Array, smooths: Flag
) -> Found:
    """Differentiable in the problem's arrays. Unless it `smooths`, the frame's penalty is kept."""
    search = sequential(partial(_search, settings))
    found = search(*jax.lax.stop_gradient((problem, start, frame, tol, smooths)))
    point, frame = _differentiable(found, problem)
    return found._replace(point=point, frame=frame)


class _Round(NamedTuple):
    start: Array
    damping: Array
    frame: Frame
    number: Array
    retries: Array
    is_needed: Array


def _search(
    settings: Settings, problem: Problem, start: Array, frame: Frame, tol: Array, smooths: Array
) -> Found:
    plain, bounds, layout = problem.objective(), problem.bounds, problem.layout
    near, steps = _approach(settings, problem, frame.objective(plain), start)

    @jax.jit  # so that it is traced once
    def one_round(this: _Round) -> tuple[Found, _Round]:
        frame, objective = this.frame, this.frame.objective(plain)
        near, damping = frame.coordinates(this.start), this.damping
        ascent = newton.maximise(objective, near, tol, steps, *bounds, damping=damping)
        verdict, retry = diagnose(objective, ascent, frame.coordinates(start), tol, bounds, layout)
        point, smoothing, is_smoothed = ascent.point, frame.smoothing, jnp.array(True)
        params, is_sheared = frame.params(point.params), frame.shear.any()
        inflation = problem.inflation(params)
        if smoothing is not None:
            used = smoothing.precisions()
            rescaled = smoothing.in_units_of(point, jnp.sum(abs(plain.weights)))
            # A maximum that had a penalty in the wrong units says nothing about the next.
            is_fresh = (this.damping > 0) & (this.number < _MOST_RETRIES)
            restarts = is_fresh & (rescaled.units != smoothing.units).any()
            improved = smoothing.towards(smoothing.proposed(point, used, inflation))
            smoothing = jax.tree.map(partial(jnp.where, restarts), rescaled, improved)
            change = jnp.log(jnp.where(used > 0, smoothing.precisions() / used, 1))
            is_smoothed = ~smooths | (abs(change).max() < 10 * jnp.sqrt(tol))
            goes_on = ~is_smoothed & jnp.isfinite(change).all() & ascent.is_stationary
            smoothing = jax.tree.map(partial(jnp.where, goes_on), smoothing, frame.smoothing)
        else:
            goes_on = restarts = jnp.array(False)
        retries = retry.step.any() | (retry.shear.any() & ~is_sheared & (steps > 0))
        retries &= this.retries < _MOST_RETRIES
        following = _Round(
            bounds.clip(frame.params(point.params + retry.step)),
            (retries | restarts).astype(start.dtype),
            Frame(jnp.where(is_sheared, frame.shear, retry.shear), smoothing),
            this.number + 1,
            this.retries + retries,
            (goes_on | retries) & (this.number < _MOST_ROUNDS),
        )
        return Found(point, frame, verdict, inflation, is_smoothed), following

    first = _Round(near, jnp.ones_like(tol), frame, jnp.array(0), jnp.array(0), jnp.array(True))
    first = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), first)  # with no weak types
    shapes = one_round.eval_shape(first)[0]
    blank = jax.tree.map(lambda own: jnp.zeros(own.shape, own.dtype), shapes)
    return while_loop(
        lambda state: state[1].is_needed, lambda state: one_round(state[1]), (blank, first), problem
    )[0]


def _approach(
    settings: Settings, problem: Problem, objective: Objective, start: Array
) -> tuple[Array, Array | int]:
    """Where Newton's method begins, and how many steps it may take in a round."""
    (solver, max_steps), bounds = settings, problem.bounds
    if solver == "newton":
        return start, newton.MAX_STEPS if max_steps is None else max_steps
    max_steps = first_order.MAX_STEPS if max_steps is None else max_steps
    within = Objective(lambda params: objective.terms(bounds.clip(params)), objective.weights)
    within = objective if bounds.lower is None else within
    near, is_near = first_order.approach(solver, within, start, problem.layout.unravel, max_steps)
    near = jnp.where(problem.layout.flags(problem.layout.fixed), start, near)
    # Newton's method finishes the work, if the optimiser came within a standard error. Once past a
    # limit an optimiser sees no way back, so there Newton's method always does.
    if bounds.lower is not None:
        return bounds.clip(near), newton.MAX_STEPS
    is_near |= newton.quadratic_model(objective.at(near)).gain < 0.5
    return near, jnp.where(is_near, newton.MAX_STEPS, 0)


@jax.custom_jvp
def _differentiable(found: Found, problem: Problem) -> tuple[Point, Frame]:
    """The maximum as it is. Only its derivative in the problem computes anything."""
    return found.point, found.frame


@_differentiable.defjvp
def _differentiable_jvp(primals: tuple[Found, Problem], tangents: tuple) -> tuple[tuple, tuple]:
    found, problem = primals
    return _differentiable(*primals), jax.jvp(partial(_moved, found), (problem,), (tangents[1],))[1]


def _moved(found: Found, problem: Problem) -> tuple[Point, Frame]:
    """The gradient stays 0 as the problem moves, and the penalty goes on reproducing itself."""
    (params, _, gradient, information, _), frame = found.point, found.frame
    plain, held = problem.objective()._replace(block=None), None
    if (lower := problem.bounds.lower) is not None:
        at_limit = found.verdict.at_limit
        limit = jnp.where(at_limit, jnp.where(gradient > 0, problem.bounds.upper, lower), 0)  # pyright: ignore
        held = jnp.where(at_limit, params + (limit - jax.lax.stop_gradient(limit)), -jnp.inf)

    def maximum_for(smoothing: Smoothing | None) -> Point:
        objective = frame._replace(smoothing=smoothing).objective(plain)
        return objective.at(differentiable_maximum(objective.gradient, params, information, held))

    def one_step(smoothing: Smoothing) -> Array:
        point = maximum_for(smoothing)
        inflation = problem.inflation(frame.params(point.params))
        return smoothing.proposed(point, smoothing.precisions(), inflation, steps=1)

    smoothing = frame.smoothing and frame.smoothing.differentiable(one_step)
    return maximum_for(smoothing), frame._replace(smoothing=smoothing)
