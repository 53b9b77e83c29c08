"""The one program of `fit_model`: the maximum, whether it is one, and its covariance."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from bernjax._core.arrays import AnyArray, Flag, Scalar, T, matmul, nan_unless
from bernjax._core.compiling import platform, program
from bernjax._core.status import Status
from bernjax._data.intake import are_whole, weights_taken_as_counts
from bernjax._errors.covariance import Covariance, from_information, robust_covariance
from bernjax._report.findings import Finding, Findings, unless
from bernjax._solve import first_order, newton
from bernjax._solve.newton import Ascent, differentiable_maximum
from bernjax._solve.objective import Objective, Point
from bernjax._solve.quadratic import principal_directions

from . import diagnostics
from .likelihood import Layout, Likelihood

# Where the likelihood levels off towards infinity, a Newton step multiplies a parameter's variance
# by e or more. At a true maximum the last step leaves it as it was.
_GROWTH = 1.5
_LEVEL = 0.01  # a drop this small is none: one standard error from a maximum, it is near 1/2
_SHORTER = 0.25 ** np.arange(8)  # in standard errors: the steps that look for a way up
_CERTAIN = 1e-3  # a row whose log-likelihood is this close to 0 has a probability of 1
_MERGED, _PARTED = 1e-5, 1e-3  # 1 less the correlation of two parameters' scores


class Verdict(NamedTuple):
    findings: Findings  # the evidence of each is a flag for each parameter that it concerns
    diverging: (
        AnyArray  # flags: best at infinity, as the logit of a weight of 0 is; that is no fault
    )
    has_profile: Flag  # separated data have no maximum, but their likelihood has a bound


def diagnose(objective: Objective, ascent: Ascent, start: Array, tol: Scalar) -> Verdict:
    point, none = ascent.point, jnp.zeros(len(start), bool)
    factor, signs = principal_directions(point.information)
    variances = _variances(factor, signs)
    has_grown = variances > _GROWTH * _variances(*principal_directions(ascent.previous))
    has_grown &= ascent.is_stationary
    scales = jnp.sqrt(jnp.maximum(abs(point.information), point.score_products()).diagonal())
    scales = jnp.where(scales > 0, scales, 1)
    rising = ~ascent.is_stationary & _largest(point.gradient / scales)

    # Rounding can give a flat direction a negative curvature, and a weak maximum a variance that
    # grows. So the values must confirm both.
    curves_up = ascent.is_stationary & (signs[0] < 0)
    covariance = from_information(point.information)
    steps = jnp.concatenate(
        [shifts(covariance), _SHORTER[:, None].astype(start.dtype) * factor[:1]]
    )
    is_needed = jnp.concatenate([has_grown, jnp.broadcast_to(curves_up, _SHORTER.shape)])
    gains = _gains(objective, point, steps, is_needed)
    is_saddle = (gains[len(start) :] > tol + objective.noise(point.terms)).any()
    diverging = has_grown & ~(gains[: len(start)] < -_LEVEL).all(axis=1)

    # Two more causes show only in the scores at another point, which few fits need.
    is_certain = abs(point.terms) < _CERTAIN
    may_separate = is_certain.any() & (has_grown.any() | (signs <= 0).any())
    apart = _parting_step(point, objective.weights.sum())
    twins = (apart != 0) & ascent.is_stationary & ~may_separate

    def look_elsewhere() -> tuple[Array, Array]:
        scores = objective.scores(jnp.where(twins.any(), point.params + apart, start))
        products = matmul(scores.T * objective.weights[None, :], scores)
        has_parted = jnp.where(twins[:, None] & twins[None, :], _unlikeness(products), 0) > _PARTED
        return _separating(scores, objective.weights, is_certain), has_parted.any(axis=0)

    separating, merged = jax.lax.cond(
        may_separate | twins.any(), look_elsewhere, lambda: (none, none)
    )
    separating &= may_separate & (has_grown | jnp.isinf(covariance.standard_errors()))
    saddle = (is_saddle & _largest(factor[0] * scales)) | merged
    # Only the first cause that is found is named.
    causes = [
        (Status.NOT_CONVERGED | Status.DEGENERATE, diagnostics.separated, separating),
        (Status.NOT_CONVERGED, diagnostics.blocked, rising & ascent.is_blocked),
        (Status.NOT_CONVERGED, diagnostics.rising, rising),
        (Status.NOT_CONVERGED, diagnostics.saddle, saddle),
    ]
    findings: Findings = ()
    for status, words, flags in reversed(causes):
        findings = unless(Finding(status, words, flags.any(), (flags,)), findings)
    return Verdict(findings, diverging | (separating & has_grown), ~(rising | saddle).any())


def _variances(factor: Array, signs: Array) -> Array:
    return jnp.where(signs[:, None] > 0, factor**2, 0).sum(axis=0)


def _largest(sizes: Array) -> Array:
    sizes = jnp.nan_to_num(abs(sizes), nan=jnp.inf)
    return sizes >= sizes.max() / 2


def shifts(covariance: Covariance) -> Array:
    """Row j moves parameter j by one standard error, and the others as their best values follow."""
    factor = covariance.determined()
    inverse = matmul(factor.T, factor)
    variances = inverse.diagonal()
    return inverse * jax.lax.rsqrt(jnp.where(variances > 0, variances, 1))[:, None]


def _gains(objective: Objective, point: Point, steps: Array, is_needed: Array) -> Array:
    """(m, 2): the gains of m steps forward and back; 0 for those that are not needed."""

    def gain(step: Array) -> Array:
        return objective.change(point.terms, objective.terms(point.params + step))

    def if_needed(task: tuple[Array, Array]) -> Array:
        return jax.lax.cond(task[0], gain, lambda step: jnp.zeros_like(step[0]), task[1])

    tasks = jnp.tile(is_needed, 2), jnp.concatenate([steps, -steps])
    return jax.lax.map(if_needed, tasks).reshape(2, -1).T


def _unlikeness(products: Array) -> Array:
    """1 less the correlation of each two parameters' scores; NaN if either has none."""
    lengths = jnp.sqrt(products.diagonal())
    return 1 - products / lengths[:, None] / lengths[None, :]


def _parting_step(point: Point, count: Array) -> Array:
    """A step that parts two parameters with the same scores; zeros if there are none.

    Those of a * b stay the same after it. The means of two components of a mixture do not: they
    had merged, at a saddle that is too flat to show in the curvature.
    """
    size, spread = len(point.params), point.score_products().diagonal()
    has_effect = spread > _PARTED * abs(point.information.diagonal())  # unlike a logit far out
    is_pair = jnp.triu(has_effect[:, None] & has_effect[None, :], 1)
    unlikeness = jnp.where(is_pair, _unlikeness(point.score_products()), 1)
    first, second = jnp.divmod(unlikeness.argmin(), size)
    signs = jnp.zeros_like(spread).at[first].add(1).at[second].add(-1)
    lengths = jnp.sqrt(count / spread) / 10  # a tenth of the error that one row would give
    return jnp.where((unlikeness.min() < _MERGED) & (signs != 0), signs * lengths, 0)


def _separating(scores: Array, weights: AnyArray, is_certain: Array) -> Array:
    """The parameters of a direction on which only the rows that have become certain depend.

    Give the scores at the start, since these rows' scores have vanished by the end.
    """
    whole, rest = (
        from_information(matmul(scores.T * used[None, :], scores))
        for used in (weights, jnp.where(is_certain, 0, weights))
    )
    is_open = jnp.isinf(rest.standard_errors())
    has_opened = is_open & jnp.isfinite(whole.standard_errors())
    return (rest.flat.sum() > whole.flat.sum()) & jnp.where(has_opened.any(), has_opened, is_open)


Solver: TypeAlias = 'Literal["newton"] | first_order.Optimiser'
Inputs = tuple[AnyArray, list[Array], list[Array]]


class Settings(NamedTuple):
    solver: Solver
    max_steps: int | None


class Solution(NamedTuple):
    params: AnyArray
    log_likelihood: AnyArray
    information: AnyArray
    covariance: Covariance
    standard_errors: AnyArray
    verdict: Verdict


@partial(program, static=1)
def solve(
    settings: Settings, likelihood: Likelihood, start: AnyArray, tol: Scalar | None
) -> Solution:
    start = jnp.asarray(start)
    dtype, likelihood = start.dtype, likelihood.ready(start)
    tol = jnp.asarray(newton.default_tolerance(dtype) if tol is None else tol, dtype)
    intake, efficiency = likelihood.intake, likelihood.efficiency()
    objective_of, inputs = _with_explicit_inputs(likelihood.in_blocks(start), start)

    def search(inputs: Inputs, start: Array, tol: Array) -> tuple[Point, Verdict]:
        return _search(settings, likelihood.model.layout, objective_of(inputs), start, tol)

    # A loop that is vectorised keeps every sample going until the slowest is done. On a CPU that
    # takes three times as long as one sample after another.
    search = sequential_vmap(search) if platform() == "cpu" else search
    point, verdict = search(*jax.lax.stop_gradient((inputs, start, tol)))
    point = _differentiable(objective_of, point, inputs)

    plain, dependence = from_information(point.information), likelihood.dependence()
    penalty = dependence and efficiency * jax.hessian(likelihood.penalty)(point.params)
    covariance = robust_covariance(likelihood.rows, point.params, plain, dependence, penalty)
    covariance = _with_diverging(
        covariance, verdict.diverging, jax.lax.stop_gradient(shifts(plain))
    )
    is_valid = point.is_finite() & intake.is_valid
    are_fractions = (intake.sampling == "independent") & ~are_whole(intake.weights)
    findings = *verdict.findings, *intake.findings(), weights_taken_as_counts(are_fractions)
    failure = Finding(Status.INVALID_INPUT | Status.NOT_CONVERGED, diagnostics.bad_start, ~is_valid)

    def known(values: AnyArray) -> Array:
        return nan_unless(is_valid, values, inputs)  # pyright: ignore

    return Solution(
        params=known(point.params),
        log_likelihood=known(matmul(intake.weights, point.terms[: likelihood.size])),
        information=known(point.information / efficiency),
        covariance=covariance._replace(factor=known(covariance.factor)),
        standard_errors=known(covariance.standard_errors()),
        verdict=verdict._replace(findings=unless(failure, findings)),
    )


def _search(
    settings: Settings, layout: Layout, objective: Objective, start: Array, tol: Array
) -> tuple[Point, Verdict]:
    solver, max_steps = settings
    if solver == "newton":
        near, steps = start, newton.MAX_STEPS if max_steps is None else max_steps
    else:
        max_steps = first_order.MAX_STEPS if max_steps is None else max_steps
        near, is_near = first_order.approach(solver, objective, start, layout.unravel, max_steps)
        # Newton's method finishes the work, if the optimiser came within a standard error.
        is_near |= newton.quadratic_model(objective.at(near)).gain < 0.5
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
        return objective.at(
            differentiable_maximum(objective.gradient, maximum.params, maximum.information)
        )

    return _differentiable(objective_of, *primals), jax.jvp(moved, (inputs,), (tangents[1],))[1]


def _with_diverging(covariance: Covariance, diverging: AnyArray, shifts: Array) -> Covariance:
    """Add a flat direction for each parameter that is best at infinity.

    The curvature there says only how far the search went, and would give a tiny error.
    """
    factor = jnp.concatenate([covariance.factor, jnp.where(diverging[:, None], shifts, 0)])
    return Covariance(factor, jnp.concatenate([covariance.flat, diverging]))
