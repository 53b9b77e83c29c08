"""The one program of `fit_model`: the maximum, whether it is one, and its errors."""

from dataclasses import field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Flag, Scalar, cast, matmul, nan_unless, record
from bernjax._core.compiling import program, sequential
from bernjax._core.status import Status
from bernjax._data.intake import are_whole, weights_taken_as_counts
from bernjax._errors.covariance import (
    Covariance,
    design_effect,
    from_information,
    robust_covariance,
    with_leverage,
)
from bernjax._errors.intervals import OneSided
from bernjax._report.findings import Finding, unless
from bernjax._solve.newton import Bounds, default_tolerance
from bernjax._solve.objective import Objective, Point
from bernjax._solve.quadratic import following, restricted

from . import diagnostics
from .likelihood import Likelihood
from .search import Found, Frame, Problem, Settings, maximum
from .smoothing import Smoothing, effective_parameters
from .verdict import Verdict, shifts

KEPT = 16  # programs for different functions and shapes, each of which holds some 12 MB


class Errors(NamedTuple):
    covariance: Covariance
    boundary: OneSided  # a direction for each parameter that is at a limit, or at infinity

    def standard_errors(self) -> AnyArray:
        one_sided = self.boundary.errors(self.boundary.directions)
        return jnp.maximum(self.covariance.standard_errors(), one_sided)


class Solution(NamedTuple):
    params: AnyArray
    log_likelihood: AnyArray
    maximum: AnyArray  # the same, less every penalty
    information: AnyArray
    errors: Errors
    plain: Errors | None  # those from the information alone, if `errors` are not
    standard_errors: AnyArray
    rank: AnyArray  # how many parameters the data determine
    effective: AnyArray  # the effective number of parameters of each smooth entry
    frame: Frame
    verdict: Verdict


@record
class Fitted:
    """A solution, with what it takes to find it again."""

    solution: Solution
    likelihood: Likelihood
    settings: Settings = field(metadata={"static": True})
    tol: float | None = field(metadata={"static": True})


@partial(program, static=1, kept=KEPT)
def solve(
    settings: Settings,
    likelihood: Likelihood,
    tol: Scalar | None,
    smoothing: Smoothing | None,
    smooths: Flag,
) -> Solution:
    """`smoothing` is the first penalty on any smooth entries. Unless it `smooths`, it is kept."""
    likelihood = likelihood.ready()
    start, intake, efficiency = (
        jnp.asarray(likelihood.start),
        likelihood.intake,
        likelihood.efficiency(),
    )
    tol = jnp.asarray(default_tolerance(start.dtype) if tol is None else tol, start.dtype)
    problem, identity = Problem.of(likelihood), jnp.eye(len(start), dtype=start.dtype)
    frame = Frame(0 * identity, cast(smoothing, start.dtype))
    found = maximum(settings, problem, start, frame, tol, smooths)
    point, frame, verdict = found[:3]
    is_free = ~jnp.asarray(verdict.at_limit | problem.layout.flags(problem.layout.fixed))

    params = likelihood.with_fixed(frame.params(point.params))
    errors, plain = _errors(likelihood, found, is_free)
    inverse = identity - frame.shear
    information = matmul(matmul(inverse, point.information), inverse.T)
    effective = jnp.zeros(0, start.dtype)
    if (own := frame.smoothing) is not None:
        arguments = jax.lax.stop_gradient((point, own.precisions(), own.frequencies))
        effective = sequential(effective_parameters)(*arguments)
    log_likelihood = matmul(intake.weights, point.terms[: likelihood.size])
    log_likelihood -= likelihood.expected(params)

    is_valid = point.is_finite() & intake.is_valid
    are_fractions = (intake.sampling == "independent") & ~are_whole(intake.weights)
    findings = (
        *verdict.findings,
        Finding(
            Status.NOT_CONVERGED,
            diagnostics.unsettled,
            jnp.logical_not(found.is_smoothed) & verdict.has_profile,
        ),
        Finding(Status.NOT_INDEPENDENT, diagnostics.not_extended, _is_extended(likelihood, params)),
        *intake.findings(),
        weights_taken_as_counts(are_fractions),
    )
    failure = Finding(Status.INVALID_INPUT | Status.NOT_CONVERGED, diagnostics.bad_start, ~is_valid)

    def known(values: AnyArray) -> Array:
        return nan_unless(is_valid, values, problem)  # pyright: ignore

    covariance = errors.covariance._replace(factor=known(errors.covariance.factor))
    undetermined = covariance.flat[: len(start)].sum()
    return Solution(
        params=known(params),
        log_likelihood=known(log_likelihood),
        maximum=known(
            matmul(frame.objective(problem.objective()).weights, point.terms) / efficiency
        ),
        information=known(information / efficiency),
        errors=errors._replace(covariance=covariance),
        plain=plain,
        standard_errors=known(errors.standard_errors()),
        rank=(is_free | verdict.at_limit).sum() - undetermined,
        effective=known(effective),
        frame=frame,
        verdict=verdict._replace(findings=unless(failure, findings)),
    )


def _errors(likelihood: Likelihood, found: Found, is_free: Array) -> tuple[Errors, Errors | None]:
    """The errors, and the plain ones too if they differ."""
    point, frame, diverging = found.point, found.frame, found.verdict.diverging
    plain = from_information(restricted(point.information, is_free))
    plain = plain._replace(factor=plain.factor * is_free)
    known = jax.lax.stop_gradient((point, found.verdict, likelihood.bounds))
    boundary = sequential(_boundary)(*known, is_free)
    # Where a parameter is best at infinity, the curvature says only how far the search went, and
    # would give a tiny error. So it gets a flat direction too.
    endless = jnp.where(diverging[:, None], jax.lax.stop_gradient(shifts(plain)), 0)

    def in_params(covariance: Covariance, boundary: OneSided) -> Errors:
        factor = frame.params(jnp.concatenate([covariance.factor, endless]))
        return Errors(
            Covariance(factor, jnp.concatenate([covariance.flat, diverging])),
            boundary._replace(directions=frame.params(boundary.directions)),
        )

    rows = Objective(lambda u: likelihood.rows(frame.params(u)), likelihood.counts())
    if not (dependence := likelihood.dependence()):
        if frame.smoothing is None:
            return in_params(plain, boundary), None
        wider = with_leverage(rows.scores(point.params), plain, rows.weights)
        return in_params(wider, boundary), in_params(plain, boundary)
    prior = jax.hessian(lambda u: likelihood.penalty(frame.params(u)))(point.params)
    prior *= likelihood.efficiency()
    if frame.smoothing is not None:
        prior += jnp.diag(found.inflation * frame.smoothing.precisions())
    robust = boundary
    if likelihood.bounds.lower is not None:
        along = jax.lax.stop_gradient(matmul(boundary.directions, rows.scores(point.params).T))
        effects = jax.lax.map(lambda own: design_effect(own[:, None], dependence), along)
        effects = jax.lax.stop_gradient(jnp.where(effects > 0, effects, 1))
        robust = boundary._replace(
            slope=boundary.slope / effects, curvature=boundary.curvature / effects
        )
    covariance = robust_covariance(rows.terms, point.params, plain, dependence, prior)
    return in_params(covariance, robust), in_params(plain, boundary)


def _boundary(point: Point, verdict: Verdict, bounds: Bounds, is_free: Array) -> OneSided:
    """The ways back from a limit or from infinity, along which the other parameters follow.

    Far out, the derivatives in a logit are those in its weight, times that weight. So the tangent
    there stands for a straight line in the weight, and the scores give the curvature along it.
    """
    at_limit, diverging = jnp.asarray(verdict.at_limit), jnp.asarray(verdict.diverging)
    # Lowering all other logits would raise the weight as well. The ridge leaves that out.
    ridge = float(np.finfo(point.params.dtype).eps) ** 0.4
    directions = following(point.information, is_free & ~diverging, ridge)
    directions *= jnp.where(at_limit | diverging, -jnp.sign(point.gradient), 0)[:, None]
    curvature, products = (
        (matmul(directions, matrix) * directions).sum(axis=1).clip(min=0)
        for matrix in (point.information, point.score_products())
    )
    length = jnp.inf if bounds.lower is None else bounds.upper - bounds.lower  # pyright: ignore
    return OneSided(
        directions,
        abs(point.gradient),
        jnp.where(at_limit, curvature, products),
        jnp.where(at_limit, length, jnp.where(diverging, jnp.inf, 0)).astype(curvature.dtype),
    )


def _is_extended(likelihood: Likelihood, params: Array) -> Flag:
    """Whether a sandwich is asked of a penalty that looks like an expected number of rows.

    At the maximum such a number equals that of the rows themselves.
    """
    model, total = likelihood.model, likelihood.intake.weights.sum()
    if likelihood.intake.are_copies or model.penalty is None or model.extended is not None:
        return False
    return abs(likelihood.penalty(params) / total - 1) < 0.02
