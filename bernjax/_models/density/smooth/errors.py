"""The errors of a smooth fit, from the penalised information.

The penalty is a prior, so the inverse of that information is a posterior covariance. It allows for
the bias of smoothing as well as for the variance (Wahba, 1983; Nychka, 1988).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._data.compression import Rows, with_room
from bernjax._data.groups import Groups, variance_of_scores
from bernjax._data.thinning import Source
from bernjax._distribution.bernstein import Bernstein, unchecked
from bernjax._distribution.slopes import Centre
from bernjax._distribution.warped import Scale, warp_of
from bernjax._inference.covariance import Covariance, from_information, matmul
from bernjax._inference.delta import Estimate, linearised
from bernjax._inference.sandwich import square_root
from bernjax._models.density.options import Options
from bernjax._models.estimate import called, estimate_from
from bernjax._runtime.arrays import AnyArray, Scalar, cast, is_traced
from bernjax._runtime.programs import float64, program

from . import model
from .binning import in_bins
from .fitting import plan_for
from .model import Parameters
from .outcome import SmoothOutcome
from .program import Plan
from .tables import END_TERMS, Tables

# For the errors, the end terms have at most this precision. They move the location and the spread,
# which are never known better than the data say, however well the warp alone happens to fit.
_END_PRECISION = 1.0


class Errors(NamedTuple):
    information: AnyArray  # about theta, with the penalty
    covariance: Covariance  # of theta
    of_weights: Covariance  # the same directions, as changes in the Bernstein weights
    effective_parameters: Scalar


def errors(outcome: SmoothOutcome, options: Options) -> Errors:
    rows, scale, _, design, source, _, groups = _padded(outcome).sample
    arrays = rows, source, groups, scale, design.efficiency, outcome.parameters
    return _errors(plan_for(options), options.sampling == "chain", *arrays)


def _padded(outcome: SmoothOutcome) -> SmoothOutcome:
    """Concrete rows at one of a few sizes, so that programs are shared."""
    if is_traced(outcome):
        return outcome
    sample = outcome.sample
    source, groups = (part and part.with_padding() for part in (sample.source, sample.groups))
    return outcome._replace(
        sample=sample._replace(rows=with_room(sample.rows), source=source, groups=groups)
    )


@partial(program, static=2, work="errors")
def _errors(
    plan: Plan,
    is_chain: bool,
    rows: Rows,
    source: Source | None,
    groups: Groups | None,
    scale: Scale,
    efficiency: Scalar,
    parameters: Parameters,
) -> Errors:
    theta, tables = parameters.theta, plan.tables(parameters.theta.dtype)
    rows, source, scale, efficiency = cast((rows, source, scale, efficiency), theta.dtype)
    problem = in_bins(rows.merged(), scale, efficiency).problem(tables)
    observed = -jax.hessian(partial(model.log_likelihood, problem))(theta)
    precisions = model.precisions(tables, parameters.smoothing)
    penalty = jnp.diag(precisions.at[:END_TERMS].min(_END_PRECISION))
    covariance = from_information(observed + penalty)
    count = jnp.sum(matmul(covariance.determined(), observed) * covariance.factor)
    if source is None:  # the smoothness may have discounted ties, but each row counts here
        covariance = covariance._replace(factor=covariance.factor * efficiency**0.5)
    else:  # the sandwich, along directions in which the information is the identity
        factor, each = covariance.determined(), _one_by_one(source, scale, tables)
        scores = jax.jacfwd(lambda theta: jnp.log(model.likelihoods(each, theta)))(theta)
        scores = matmul(scores, factor.T) * efficiency
        scores -= matmul(each.counts, scores) / each.counts.sum()
        middle = variance_of_scores(scores, source, groups, is_chain)
        middle += matmul(matmul(factor, penalty), factor.T)
        covariance = covariance._replace(factor=matmul(square_root(middle), factor))
    _, changes = linearised(partial(model.weights, tables), theta, covariance)
    return Errors(observed + penalty, covariance, covariance._replace(factor=changes), count)


def _one_by_one(source: Source, scale: Scale, tables: Tables) -> model.Problem:
    """Exact values stay apart, as intervals of no length."""
    rows = Rows.of(source.data, source.counts).filled()
    rows = rows._replace(upper=rows.lower) if rows.are_values else rows
    return in_bins(rows, scale, 1).problem(tables)


def interval(
    outcome: SmoothOutcome,
    options: Options,
    fn: Callable[[Bernstein], object],
    level: float = 0.95,
    simultaneous: bool = False,
) -> Estimate:
    """The delta method for `fn` of the distribution."""
    found, scale, weights = errors(outcome, options), outcome.sample.support, outcome.weights
    weights_at = partial(_weights, plan_for(options))

    def quantity(weights: AnyArray, centre: Centre | None = None) -> Array:
        return called(fn, unchecked(weights, *scale.ends, warp_of(scale), centre), weights.dtype)

    def finished(centre: Centre | None, at_points: Callable[[AnyArray], AnyArray]) -> Estimate:
        value, slopes = linearised(
            partial(quantity, centre=centre), jnp.asarray(weights), found.of_weights
        )
        theta = outcome.parameters.theta
        return estimate_from(value, slopes, at_points, theta, found.covariance, level, simultaneous)

    if is_traced(outcome):
        return finished(None, jax.vmap(lambda theta: quantity(weights_at(theta))))
    with float64():  # NumPy gives the usual methods and their slopes, with nothing to compile
        return finished(
            Centre(np.asarray(weights)),
            lambda points: np.stack([quantity(weights_at(theta)) for theta in np.asarray(points)]),
        )


def compiled(function: Callable[[SmoothOutcome], Estimate]) -> Callable[[SmoothOutcome], Estimate]:
    """An `interval` as one program, which repays its compiling over the rows of a batch."""
    whole = program(function)
    return lambda outcome: whole(_padded(outcome))


@partial(program, static=1)
def _weights(plan: Plan, theta: AnyArray) -> Array:
    return model.weights(plan.tables(theta.dtype), jnp.asarray(theta))
