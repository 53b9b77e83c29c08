"""The smooth fit of checked rows: compress them, run the program, and set the status.

The errors of a smooth fit, from the penalised information.

The penalty is a prior, so the inverse of that information is a posterior covariance. It allows for
the bias of smoothing as well as for the variance (Wahba, 1983; Nychka, 1988).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Scalar, cast, is_traced, matmul, precision
from bernjax._core.compiling import float64, program
from bernjax._core.parallel import in_blocks, map_rows
from bernjax._core.status import Status
from bernjax._data.patterns import Pile
from bernjax._data.rows import Rows, compressed, with_room
from bernjax._data.sample import Admitted, checked_scale, placed_traced
from bernjax._data.sampling import Groups, Source, variance_of_scores
from bernjax._distribution.bernstein import Bernstein, unchecked
from bernjax._distribution.foreign import AnyWarp
from bernjax._distribution.scale import Scale, Support, warp_of
from bernjax._distribution.slopes import Centre
from bernjax._errors.covariance import Covariance, from_information, square_root
from bernjax._errors.intervals import called, estimate_from, linearised
from bernjax._report.tables import Estimate

from . import smooth_model, warps
from .binning import in_bins
from .diagnostics import Diagnostics
from .options import Options
from .smooth_model import END_TERMS, Parameters, Tables
from .smooth_outcome import SmoothOutcome, SmoothSample
from .smooth_program import MAX_STEPS, Plan, Smoothed, smooth_fit


def sample_from(admitted: Admitted, warp: AnyWarp | None, options: Options) -> SmoothSample:
    if options.warp == "auto":  # the program chooses it
        scale = warps.checked(admitted, options).given
    else:
        scale = checked_scale(*warps.with_warp(admitted, warp, options))
    rows, is_inexact = compressed(Rows.of(admitted.data, admitted.counts))
    return _sample(admitted._replace(sketched=admitted.sketched or is_inexact), rows, scale)


def _sample(admitted: Admitted, rows: Rows, scale: Scale) -> SmoothSample:
    kept = admitted.n, admitted.design, admitted.source, admitted.sketched, admitted.groups
    return SmoothSample(rows, scale, *kept)


def smooth_one(sample: SmoothSample, options: Options) -> SmoothOutcome:
    return _fit_samples(options, [sample], stacked=False)[0]


def smooth_many(
    sample_at: Callable[[int], SmoothSample],
    rows: Sequence[int],
    options: Options,
    done: Callable[[int], object] = lambda count: None,
) -> list[SmoothOutcome | Exception]:
    """Each row's outcome, or the error with which its input was refused."""
    return in_blocks(sample_at, partial(_fit_samples, options), rows, done)


def _fit_samples(
    options: Options, samples: list[SmoothSample], stacked: bool
) -> list[SmoothOutcome]:
    rows = [(_plan(s, options), s.rows, s.support, s.design.efficiency) for s in samples]
    found = map_rows(smooth_fit, rows, stacked)
    return [_reported(s, f, options) for s, f in zip(samples, found, strict=True)]


def smooth_traced(admitted: Admitted, warp: AnyWarp | None, options: Options) -> SmoothOutcome:
    """The outcome, which is NaN where a concrete fit would have raised."""
    if options.warp == "auto":
        scale, valid = admitted.given, warps.checked(admitted, options).valid
    else:
        placed = placed_traced(*warps.with_warp(admitted, warp, options))
        scale, valid = placed.support, placed.valid
    sample = _sample(admitted, Rows.of(admitted.data, admitted.counts), scale)
    dtype = precision(sample.rows, scale)
    arrays = cast((sample.rows, sample.support, sample.design.efficiency), dtype)
    # No derivative leaves an invalid sample, where it might be NaN.
    arrays = jax.tree.map(lambda a: jnp.where(valid, a, jax.lax.stop_gradient(a)), arrays)
    found = _compiled(_plan(sample, options), *arrays)
    outcome = _reported(sample._replace(rows=arrays[0]), found, options)
    return outcome._replace(
        sample=outcome.sample._replace(n=jnp.where(valid, sample.n, 0)),
        weights=jnp.where(valid, outcome.weights, jnp.nan),
        binned_log_likelihood=jnp.where(valid, outcome.binned_log_likelihood, jnp.nan),
        gap=jnp.where(valid, outcome.gap, jnp.inf),
        converged=valid & outcome.converged,
        status=jnp.where(valid, outcome.status, Status.INVALID_INPUT.value),
    )


_compiled = program(smooth_fit, static=1)


def plan_for(options: Options, given: Support | None = None) -> Plan:
    return Plan(
        axes=warps.axes(given, options) if given and options.warp == "auto" else 0,
        degree=options.top,
        symmetric=options.constraint.symmetric,
        tol=options.effort.tol,
        max_steps=MAX_STEPS if options.effort.max_steps is None else options.effort.max_steps,
    )


def _plan(sample: SmoothSample, options: Options) -> Plan:
    return plan_for(options, Support.between(*sample.support.ends))


def _reported(sample: SmoothSample, found: Smoothed, options: Options) -> SmoothOutcome:
    if options.warp == "auto":  # the given ends keep their float64
        low, high = sample.support.ends
        sample = sample._replace(support=found.scale._replace(low=low, high=high))
    diagnostics = Diagnostics.of_sample(sample.n, sample.design, sample.rows.counts, found.misfit)
    pile = Pile(spike=found.has_spike)
    diagnostics = diagnostics._replace(short=~found.converged, shortfall=found.gap, pile=pile)
    value = found.log_likelihood / sample.design.efficiency
    fields = found.parameters, found.weights, value, found.gap, found.converged
    return SmoothOutcome(sample, *fields, diagnostics.status, diagnostics)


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
    observed = -jax.hessian(partial(smooth_model.log_likelihood, problem))(theta)
    precisions = smooth_model.precisions(tables, parameters.smoothing)
    penalty = jnp.diag(precisions.at[:END_TERMS].min(_END_PRECISION))
    covariance = from_information(observed + penalty)
    count = jnp.sum(matmul(covariance.determined(), observed) * covariance.factor)
    if source is None:  # the smoothness may have discounted ties, but each row counts here
        covariance = covariance._replace(factor=covariance.factor * efficiency**0.5)
    else:  # the sandwich, along directions in which the information is the identity
        factor, each = covariance.determined(), _one_by_one(source, scale, tables)
        scores = jax.jacfwd(lambda theta: jnp.log(smooth_model.likelihoods(each, theta)))(theta)
        scores = matmul(scores, factor.T) * efficiency
        scores -= matmul(each.counts, scores) / each.counts.sum()
        middle = variance_of_scores(scores, source, groups, is_chain)
        middle += matmul(matmul(factor, penalty), factor.T)
        covariance = covariance._replace(factor=matmul(square_root(middle), factor))
    _, changes = linearised(partial(smooth_model.weights, tables), theta, covariance)
    return Errors(observed + penalty, covariance, covariance._replace(factor=changes), count)


def _one_by_one(source: Source, scale: Scale, tables: Tables) -> smooth_model.Problem:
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
    return smooth_model.weights(plan.tables(theta.dtype), jnp.asarray(theta))
