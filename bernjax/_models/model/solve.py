"""The one program of `fit_model`: the maximum, its status and its covariance."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.core
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from bernjax._inference import first_order, newton
from bernjax._inference.clusters import are_counts
from bernjax._inference.covariance import Covariance, from_information, matmul
from bernjax._inference.implicit import differentiable_maximum
from bernjax._inference.objective import Objective, Point
from bernjax._inference.sandwich import sandwich
from bernjax._runtime.arrays import AnyArray, Scalar, T
from bernjax._runtime.programs import program
from bernjax._runtime.status import Status

from .diagnostics import Diagnostics, diagnose, shifts
from .likelihood import Layout, Likelihood

Solver: TypeAlias = 'Literal["newton"] | first_order.Optimiser'
Inputs = tuple[Array, list[Array], list[Array]]


class Settings(NamedTuple):
    solver: Solver
    max_steps: int | None


class Solution(NamedTuple):
    params: AnyArray
    log_likelihood: AnyArray
    n: AnyArray
    status: AnyArray
    information: AnyArray
    covariance: Covariance
    standard_errors: AnyArray
    diagnostics: Diagnostics


@partial(program, static=1)
def solve(
    settings: Settings, likelihood: Likelihood, start: AnyArray, tol: Scalar | None
) -> Solution:
    start = jnp.asarray(start)
    dtype, likelihood = start.dtype, likelihood.filled(start)
    tol = jnp.asarray(newton.default_tolerance(dtype) if tol is None else tol, dtype)
    counts = likelihood.counts(dtype)
    objective_of, inputs = _with_explicit_inputs(likelihood.in_blocks(start), start)

    def search(inputs: Inputs, start: Array, tol: Array) -> tuple[Point, Diagnostics]:
        return _search(settings, likelihood.model.layout, objective_of(inputs), start, tol)

    # A loop that is vectorised keeps every sample going until the slowest is done. On a CPU that
    # takes three times as long as one sample after another.
    search = sequential_vmap(search) if jax.default_backend() == "cpu" else search
    point, diagnostics = search(*jax.lax.stop_gradient((inputs, start, tol)))
    point = _differentiable(objective_of, point, inputs)

    covariance = plain = from_information(point.information)
    if likelihood.needs_sandwich:
        covariance = _sandwich(likelihood, covariance, point.params)
    covariance = _with_diverging(
        covariance, diagnostics.diverging, jax.lax.stop_gradient(shifts(plain))
    )

    is_valid = point.is_finite() & (counts >= 0).all() & (counts.sum() > 0)

    def known(values: Array) -> Array:
        return jnp.where(is_valid, values, jnp.nan)

    return Solution(
        params=known(point.params),
        log_likelihood=known(matmul(counts, point.terms[: likelihood.size])),
        n=counts.sum(),
        status=_status(likelihood, diagnostics, is_valid),
        information=known(point.information / likelihood.efficiency(dtype)),
        covariance=covariance._replace(factor=known(covariance.factor)),
        standard_errors=known(covariance.standard_errors()),
        diagnostics=diagnostics,
    )


def _search(
    settings: Settings, layout: Layout, objective: Objective, start: Array, tol: Array
) -> tuple[Point, Diagnostics]:
    solver, max_steps = settings
    if solver == "newton":
        near, steps = start, newton.MAX_STEPS if max_steps is None else max_steps
    else:
        max_steps = first_order.MAX_STEPS if max_steps is None else max_steps
        near, is_near = first_order.approach(solver, objective, start, layout.unravel, max_steps)
        # Newton's method finishes the work, if the optimiser came within a standard error.
        is_near |= newton.quadratic(objective.at(near)).gain < 0.5
        steps = jnp.where(is_near, newton.MAX_STEPS, 0)
    ascent = newton.maximise(objective, near, tol, steps)
    return ascent.point, diagnose(objective, ascent, start, tol)


def _with_explicit_inputs(
    objective: Objective, params: Array
) -> tuple[Callable[[Inputs], Objective], Inputs]:
    """The objective as a function of all the arrays that it closes over, and those arrays."""
    terms, of_terms = _without_closure(objective.terms, params)
    block, of_block = (
        _without_closure(objective.block, params, 0) if objective.block else (None, [])
    )

    def objective_of(inputs: Inputs) -> Objective:
        weights, of_terms, of_block = inputs
        blocked = None if block is None else partial(block, of_block)
        return Objective(partial(terms, of_terms), weights, blocked, objective.blocks)

    return objective_of, (objective.weights, of_terms, of_block)


def _without_closure(
    function: Callable[..., T], *examples: object
) -> tuple[Callable[..., T], list]:
    """Like `jax.closure_convert`, which leaves integers and undifferentiated arrays inside."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)

    def explicit(constants: list[Array], *arguments: Array) -> T:
        results = jax.core.eval_jaxpr(traced.jaxpr, constants, *arguments)
        return jax.tree.structure(shapes).unflatten(results)

    return explicit, traced.consts


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(
    objective_of: Callable[[Inputs], Objective], maximum: Point, inputs: Inputs
) -> Point:
    """The maximum as it is. Only its derivative in the inputs computes anything."""
    return maximum


@_differentiable.defjvp
def _differentiable_jvp(
    objective_of: Callable[[Inputs], Objective], primals: tuple, tangents: tuple
) -> tuple[Point, Point]:
    maximum, inputs = primals

    def moved(inputs: Inputs) -> Point:
        objective = objective_of(inputs)._replace(block=None)
        covariance = from_information(maximum.information)
        return objective.at(differentiable_maximum(objective.gradient, maximum.params, covariance))

    return _differentiable(objective_of, *primals), jax.jvp(moved, (inputs,), (tangents[1],))[1]


def _sandwich(likelihood: Likelihood, covariance: Covariance, params: Array) -> Covariance:
    efficiency = likelihood.efficiency(params.dtype)
    weights = efficiency * likelihood.counts(params.dtype)
    return sandwich(
        covariance,
        Objective(likelihood.rows, weights).scores(params),
        weights,
        chain=likelihood.model.sampling == "chain",
        clusters=None if likelihood.clusters is None else jnp.asarray(likelihood.clusters),
        penalty=efficiency * jax.hessian(likelihood.penalty)(params),
    )


def _with_diverging(covariance: Covariance, diverging: AnyArray, shifts: Array) -> Covariance:
    """Add a flat direction for each parameter that is best at infinity.

    The curvature there says only how far the search went, and would give a tiny error.
    """
    factor = jnp.concatenate([covariance.factor, jnp.where(diverging[:, None], shifts, 0)])
    return Covariance(factor, jnp.concatenate([covariance.flat, diverging]))


def _status(likelihood: Likelihood, diagnostics: Diagnostics, is_valid: Array) -> Array:
    _, rising, _, saddle, separating = (flags.any() for flags in diagnostics)
    status = jnp.where(rising | saddle | separating, Status.NOT_CONVERGED.value, 0)
    status |= jnp.where(separating, Status.DEGENERATE.value, 0)
    if likelihood.weights is not None and likelihood.model.sampling == "independent":
        status |= jnp.where(are_counts(likelihood.weights), 0, Status.NOT_INDEPENDENT.value)
    return jnp.where(is_valid, status, (Status.INVALID_INPUT | Status.NOT_CONVERGED).value)
