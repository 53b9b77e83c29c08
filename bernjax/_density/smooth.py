"""The smooth fit: from values to a density, and from there to its errors.

1. `smooth_sample` merges ties, and reduces many values to the counts and means of short runs.
2. `pilot_fit` chooses a warp, puts the rows in the model's 128 bins, and fits a coarse model.
3. `_solve` estimates the penalty, and then finds the penalised maximum. It sees only the bins, so
   one program serves every n, support, weighting and tolerance.
4. `uncertainty` gives the coefficients' covariance to `estimate`, which makes intervals and bands.

The penalty is a prior, so the inverse of the penalised information is a posterior covariance. It
allows for the bias of smoothing as well as for the variance (Wahba, 1983; Nychka, 1988).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import (
    AnyArray,
    Flag,
    Scalar,
    cast,
    constant,
    in_jax,
    jacobian,
    matmul,
    namespace,
    padded,
    precision,
)
from bernjax._core.compiling import float64, lenient, program
from bernjax._core.parallel import map_rows
from bernjax._core.status import Status
from bernjax._data.kinds import check_reached
from bernjax._data.noisy import Noisy
from bernjax._data.patterns import has_spike
from bernjax._data.rows import Rows, compressed, with_room
from bernjax._data.sample import CheckedData, Sample, checked_scale, on_unit_scale
from bernjax._data.sampling import Source
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.foreign import AnyWarp
from bernjax._distribution.scale import Scale, Support
from bernjax._errors.covariance import (
    Covariance,
    Dependence,
    from_information,
    information,
    robust_covariance,
)
from bernjax._errors.intervals import Uncertainty
from bernjax._report.findings import Finding
from bernjax._solve.observations import Observations
from bernjax._solve.penalty import Parameters, precisions

from . import diagnostics, smooth_model
from .binning import Binned, in_bins
from .derivatives import DensityQuantity
from .diagnostics import Misfit, about_sampling
from .options import Options
from .outcome import Outcome, Path, on_scale
from .programs import with_padding
from .smooth_model import END_TERMS, Model
from .warps import axes, pilot_fit, with_spread, with_warp

_MAX_STEPS = 100  # of Newton's method at the final smoothness, which usually takes two
_SMOOTHING_STEPS = 4  # after the pilot's
# For the errors, the end terms have at most this precision. They move the location and the spread,
# which are never known better than the data say, however well the warp alone happens to fit.
_END_PRECISION = 1.0


def smooth_sample(checked: CheckedData, warp: AnyWarp | None, options: Options) -> Sample:
    """Rows that stay in the data's units, since a warp may yet be chosen for them."""
    if not Rows.can_hold(checked.data):
        return on_unit_scale(*with_warp(checked, warp, options))
    if options.warp == "auto":
        scale, valid = checked.given, with_spread(checked, options).valid
    else:
        checked, warp = with_warp(checked, warp, options)
        scale, valid = checked_scale(checked, warp)
        if (
            warp is not None
            and (limits := checked.data._limits())
            and not isinstance(checked.data, Noisy)
        ):
            with np.errstate(all="ignore"):
                valid &= check_reached(
                    checked.data._observe(scale, checked.counts)[1], limits[0], checked.counts
                )
    rows = Rows.of(checked.data, checked.counts)
    if in_jax(rows):  # no derivative leaves an invalid sample, where it might be NaN
        rows = jax.tree.map(
            lambda a: jnp.where(valid, a, constant(a)), cast(rows, precision(rows, scale))
        )
    rows, is_inexact = compressed(rows)
    return Sample(
        rows,
        scale,
        0.0,
        checked.n,
        checked.design,
        checked.source,
        checked.sketched or is_inexact,
        valid,
    )


class _Plan(NamedTuple):
    model: Model
    axes: int  # how many of the candidate warps' axes to try; 0 if the scale is given


class _Smoothed(NamedTuple):
    scale: Scale
    parameters: Parameters
    weights: AnyArray
    log_likelihood: AnyArray  # of the rows in their bins, without the penalty
    gap: AnyArray  # what a Newton step promised, before the last one was taken
    converged: AnyArray
    misfit: Misfit
    has_spike: Flag


def fit_samples(
    samples: list[Sample], options: Options, stacked: bool
) -> list[Outcome[Parameters]]:
    """Concrete samples: in one program if `stacked`, and else each by the steps of `_fit`."""
    calls = [_arguments(sample, options) for sample in samples]
    found = map_rows(_fit, calls, stacked) if stacked else [_fit(*call) for call in calls]
    return [_outcome(sample, own, options) for sample, own in zip(samples, found, strict=True)]


def fit_traced(sample: Sample, options: Options) -> Outcome[Parameters]:
    plan, *arrays = _arguments(sample, options)
    arrays[:-1] = jax.tree.map(
        lambda a: jnp.where(sample.valid, a, constant(a)),
        cast(arrays[:-1], sample.observations.counts.dtype),
    )
    return _outcome(sample, _whole_fit(plan, *arrays), options).unless_failed(sample.valid)


def _model(options: Options) -> Model:
    return Model(options.top, options.constraint.symmetric)


def _padded(rows: Rows | Observations) -> Rows | Observations:
    return with_room(rows) if isinstance(rows, Rows) else with_padding(rows)


def _arguments(sample: Sample, options: Options) -> tuple:
    """Those of `_fit`."""
    rows, given, effort = sample.observations, Support.between(*sample.support.ends), options.effort
    chooses = options.warp == "auto" and isinstance(rows, Rows)
    tol = effort.tol or (1e-6 if rows.counts.dtype == np.float64 else 1e-3)
    max_steps = _MAX_STEPS if effort.max_steps is None else effort.max_steps
    must_be_unwarped = options.is_warp_implied & (given.length < np.inf)
    plan = _Plan(_model(options), axes(given, options) if chooses else 0)
    return (
        plan,
        _padded(rows),
        sample.support,
        sample.design.efficiency,
        must_be_unwarped,
        tol,
        max_steps,
    )


def _fit(
    plan: _Plan,
    rows: Rows | Observations,
    scale: Scale,
    efficiency: Scalar,
    must_be_unwarped: Flag,
    tol: Scalar,
    max_steps: AnyArray | int,
) -> _Smoothed:
    """Choose the warp, estimate the penalty, and maximise.

    With NumPy's arrays only the candidates, the pilots and the solver are compiled.
    """
    scale, (binned, base, positions), pilot, inflation = pilot_fit(
        *plan, rows, scale, efficiency, must_be_unwarped
    )
    parameters, value, gap = _solve(plan.model, binned, pilot, inflation, tol, max_steps)
    tables, counts = plan.model.tables(like=gap), rows.counts
    misfit, spike = Misfit(), False
    if positions is not None:
        misfit = Misfit.largest(counts, smooth_model.cdf(tables, parameters.theta, positions))
        spike = has_spike(counts * efficiency, (counts > 0).sum(), on_grid=False)
    weights = smooth_model.weights(tables, parameters.theta)
    return _Smoothed(
        scale, parameters, weights, (base + value) / efficiency, gap, gap <= tol, misfit, spike
    )


_whole_fit = program(_fit, static=1)


@partial(program, static=1)
def _solve(
    model: Model,
    binned: Binned,
    pilot: Parameters,
    inflation: Scalar,
    tol: Scalar,
    max_steps: AnyArray | int,
) -> tuple[Parameters, Array, Array]:
    """The parameters, the log-likelihood relative to the warp's, and the gap."""
    problem = binned.problem(tables := model.tables(binned.counts))
    initial = pilot._replace(theta=padded(pilot.theta, len(tables.frequency)))
    parameters, _ = smooth_model.smoothed(problem, initial, _SMOOTHING_STEPS, inflation)
    theta, gap = smooth_model.penalised_maximum(problem, parameters, tol, max_steps)
    return parameters._replace(theta=theta), smooth_model.log_likelihood(problem, theta), gap


def _outcome(sample: Sample, found: _Smoothed, options: Options) -> Outcome[Parameters]:
    if options.warp == "auto":  # the given ends keep their float64
        low, high = sample.support.ends
        sample = sample._replace(support=found.scale._replace(low=low, high=high))
    findings = (
        Finding(Status.NOT_CONVERGED, diagnostics.not_converged, ~found.converged),
        found.misfit.finding(sample),
        Finding(Status.SPIKE, diagnostics.spike, found.has_spike),
        *about_sampling(sample, has_chosen=True),
    )
    degree, value = options.top, found.log_likelihood + sample.base_log_likelihood
    path = Path(np.array([degree]), value[None], found.gap[None], value[None])
    return Outcome(
        sample,
        found.parameters,
        degree,
        found.weights,
        degree,
        value,
        found.gap,
        found.converged,
        findings,
        path,
    )


def log_likelihood(outcome: Outcome[Parameters]) -> Scalar:
    """That of the rows themselves, not of their bins. It takes longer than the fit."""
    rows = outcome.sample.observations
    if not isinstance(rows, Rows) or rows.noise is not None:
        return outcome.log_likelihood
    rows = rows.filled()
    with lenient() if in_jax(rows) else float64():
        logs = on_scale(outcome.weights, outcome.sample.support).log_prob(
            rows.lower if rows.are_values else rows.as_data()
        )
        return matmul(rows.counts, namespace(rows).asarray(logs))


class Posterior(NamedTuple):
    """The normal approximation to the posterior of the coefficients, theta."""

    information: AnyArray  # about theta, with the penalty
    covariance: Covariance  # of theta
    changes: AnyArray  # (terms, degree + 1): the slopes of the Bernstein weights in theta
    effective_parameters: Scalar


def uncertainty(outcome: Outcome[Parameters], options: Options) -> Uncertainty[Bernstein]:
    """What `estimate` needs. The parameters are the series' coefficients, theta.

    The penalty and the warp are held fixed. The series' end terms stand in for the error of the
    warp's location and spread.
    """
    found, model = posterior(outcome, options), _model(options)

    def build(theta: AnyArray) -> Bernstein:
        return on_scale(smooth_model.weights(model.tables(theta), theta), outcome.sample.support)

    return Uncertainty(
        build,
        outcome.solution.theta,
        found.covariance,
        quantity=partial(DensityQuantity, changes=found.changes),
    )


def posterior(outcome: Outcome[Parameters], options: Options) -> Posterior:
    """The inverse of the penalised information, or for weighted or dependent rows a sandwich."""
    sample = outcome.sample
    rows, scale, source = sample.observations, sample.support, sample.source
    efficiency, unmerged, dependence = sample.design.efficiency, None, None
    if in_jax(theta := outcome.solution.theta):
        rows, scale, efficiency, source = cast((rows, scale, efficiency, source), theta.dtype)
    binned = in_bins(_padded(rows.merged()), scale, efficiency).binned
    if source is not None and (options.sampling != "independent" or source.groups):
        unmerged = _unmerged(source := source.with_padding(), scale)
        dependence = source.dependence(options.sampling)
    return _posterior_from_bins(
        _model(options), binned, outcome.solution, efficiency, unmerged, dependence
    )


def _unmerged(source: Source, scale: Scale) -> Binned:
    """For their scores the rows stay apart, and exact values are intervals of no length."""
    if not Rows.can_hold(source.data):
        return in_bins(source.data._observe(scale, source.counts)[0], scale, 1.0).binned
    rows = Rows.of(source.data, source.counts).filled()
    return in_bins(rows._replace(upper=rows.lower) if rows.are_values else rows, scale, 1.0).binned


@partial(program, static=1, work="errors")
def _posterior_from_bins(
    model: Model,
    binned: Binned,
    parameters: Parameters,
    efficiency: Scalar,
    unmerged: Binned | None,
    dependence: Dependence | None,
) -> Posterior:
    """With e = `efficiency`, the bins hold e times the counts, and so have the information e I.

    For independent rows the covariance is e (e I + P)^-1, so each row counts in full again. In the
    penalty P, the end terms' precision is cut to `_END_PRECISION`.
    """
    theta, tables = parameters.theta, model.tables(parameters.theta)

    def log_likelihoods(rows: Binned) -> Callable[[Array], Array]:
        problem = rows.problem(tables)
        return lambda theta: jnp.log(smooth_model.likelihoods(problem, theta))

    observed = information(log_likelihoods(binned), binned.counts, theta)
    penalty = precisions(jnp.asarray(tables.frequency), parameters.smoothing)
    penalty = jnp.diag(penalty.at[:END_TERMS].min(_END_PRECISION))
    plain = from_information(observed + penalty)
    count = jnp.sum(matmul(plain.determined(), observed) * plain.factor)
    covariance = plain._replace(factor=plain.factor * efficiency**0.5)
    if unmerged is not None:
        terms = log_likelihoods(unmerged)
        covariance = robust_covariance(
            lambda theta: terms(theta) * efficiency, theta, plain, dependence, penalty
        )
    changes = jacobian(partial(smooth_model.weights, tables), theta).T
    return Posterior(observed + penalty, covariance, changes, count)
