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
from bernjax._inference.newton import Objective, Point
from bernjax._inference.sandwich import sandwich
from bernjax._runtime.arrays import AnyArray, Scalar
from bernjax._runtime.programs import program
from bernjax._runtime.status import Status

from .diagnostics import Diagnostics, diagnose
from .likelihood import Layout, Likelihood

Solver: TypeAlias = 'Literal["newton"] | first_order.Optimiser'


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
    dtype = start.dtype
    tol = jnp.asarray(newton.default_tolerance(dtype) if tol is None else tol, dtype)
    counts, objective = likelihood.counts(dtype), likelihood.objective(dtype)
    objective_of, inputs = _with_explicit_inputs(objective, start)

    def search(inputs: list[Array], start: Array, tol: Array) -> tuple[Point, Diagnostics]:
        return _search(settings, likelihood.model.layout, objective_of(inputs), start, tol)

    # A loop that is vectorised keeps every sample going until the slowest is done. On a CPU that
    # takes three times as long as one sample after another.
    search = sequential_vmap(search) if jax.default_backend() == "cpu" else search
    point, diagnostics = search(*jax.lax.stop_gradient((inputs, start, tol)))
    point = _differentiable(objective_of, point, inputs)

    covariance = from_information(point.information)
    if likelihood.needs_sandwich:
        covariance = _sandwich(likelihood, covariance, point.params)
    covariance = with_diverging(covariance, point.information, diagnostics.diverging)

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
) -> tuple[Callable[[list[Array]], Objective], list[Array]]:
    """The objective as a function of all the arrays that it closes over, and those arrays."""
    traced = jax.make_jaxpr(objective.terms)(params)

    def objective_of(inputs: list[Array]) -> Objective:
        weights, *others = inputs
        return Objective(lambda x: jax.core.eval_jaxpr(traced.jaxpr, others, x)[0], weights)

    return objective_of, [objective.weights, *traced.consts]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(
    objective_of: Callable[[list[Array]], Objective], maximum: Point, inputs: list[Array]
) -> Point:
    """The maximum as it is. Only its derivative in the inputs computes anything."""
    return maximum


@_differentiable.defjvp
def _differentiable_jvp(
    objective_of: Callable[[list[Array]], Objective], primals: tuple, tangents: tuple
) -> tuple[Point, Point]:
    maximum, inputs = primals

    def moved(inputs: list[Array]) -> Point:
        objective, covariance = objective_of(inputs), from_information(maximum.information)
        return objective.at(differentiable_maximum(objective.gradient, maximum.params, covariance))

    return _differentiable(objective_of, *primals), jax.jvp(moved, (inputs,), (tangents[1],))[1]


def _sandwich(likelihood: Likelihood, covariance: Covariance, params: Array) -> Covariance:
    efficiency = likelihood.efficiency(params.dtype)
    return sandwich(
        covariance,
        jax.jacfwd(likelihood.rows)(params),
        efficiency * likelihood.counts(params.dtype),
        chain=likelihood.model.sampling == "chain",
        clusters=None if likelihood.clusters is None else jnp.asarray(likelihood.clusters),
        penalty=efficiency * jax.hessian(likelihood.penalty)(params),
    )


def with_diverging(covariance: Covariance, information: Array, diverging: AnyArray) -> Covariance:
    """Add a flat direction for each parameter that is best at infinity.

    The curvature there says only how far the search went, and would give a tiny error.
    """
    factor = from_information(jax.lax.stop_gradient(information)).determined()
    inverse = matmul(factor.T, factor)
    directions = inverse * jax.lax.rsqrt(inverse.diagonal())[:, None]
    directions = jnp.where(diverging[:, None], directions, 0)
    flat = jnp.concatenate([covariance.flat, diverging])
    return Covariance(jnp.concatenate([covariance.factor, directions]), flat)


def _status(likelihood: Likelihood, diagnostics: Diagnostics, is_valid: Array) -> Array:
    _, rising, saddle, separating = (flags.any() for flags in diagnostics)
    status = jnp.where(rising | saddle | separating, Status.NOT_CONVERGED.value, 0)
    status |= jnp.where(separating, Status.DEGENERATE.value, 0)
    if likelihood.weights is not None and likelihood.model.sampling == "independent":
        status |= jnp.where(are_counts(likelihood.weights), 0, Status.NOT_INDEPENDENT.value)
    return jnp.where(is_valid, status, (Status.INVALID_INPUT | Status.NOT_CONVERGED).value)
