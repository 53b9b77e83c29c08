"""The smooth fit: from values to a density. Its errors are in `smooth_errors.py`.

1. `smooth_sample` merges ties, and reduces many values to the counts and means of short runs.
2. `trials` places the candidate warps, also around any narrow peaks, and under each puts the rows
   in the model's 128 bins.
3. `_solve` fits a coarse model under each, and takes the best. From there it estimates the penalty,
   and finds the penalised maximum. It sees only the bins, so one program serves every n, support,
   weighting and tolerance.
"""

from dataclasses import replace
from functools import partial
from operator import itemgetter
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
from bernjax._data.rows import Rows, compressed, in_halves, with_room
from bernjax._data.sample import CheckedData, Sample, checked_scale, on_unit_scale
from bernjax._data.sampling import Design
from bernjax._distribution.foreign import AnyWarp
from bernjax._distribution.scale import Scale, Support, Warped
from bernjax._distribution.warp import Warp
from bernjax._report.findings import Finding
from bernjax._solve.observations import Observations
from bernjax._solve.penalty import Parameters

from . import diagnostics, smooth_model
from .contest import Axes, Contest, best_pilot, trials
from .diagnostics import Misfit, about_sampling
from .masses import with_masses
from .options import Options
from .outcome import Outcome, Path, on_scale
from .peaks import scan, with_all_peaks
from .programs import with_padding
from .smooth_model import Model
from .warps import with_extremes, with_spread, with_warp

_MAX_STEPS = 100  # of Newton's method at the final smoothness, which usually takes two
_SMOOTHING_STEPS = 4  # after the pilot's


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
    design = with_extremes(checked.design, rows) if options.warp == "auto" else checked.design
    if options.steps.discrete and rows.are_values:
        rows = in_halves(rows, *scale.ends)
        if extremes := design.extremes:  # a tail starts where a cell ends
            limits = extremes.limits[0] - 0.5, extremes.limits[1] + 0.5
            design = design._replace(extremes=extremes._replace(limits=limits))
    return Sample(
        rows,
        scale,
        0.0,
        checked.n,
        design,
        checked.source,
        checked.sketched or is_inexact,
        valid,
        checked.tally,
    )


class _Plan(NamedTuple):
    model: Model
    axes: Axes | None  # of the candidate warps; None if the scale is given

    @property
    def stretches(self) -> bool:
        return bool(self.axes and self.axes.stretches)


class _Smoothed(NamedTuple):
    scale: Scale
    parameters: Parameters
    weights: AnyArray
    log_likelihood: AnyArray  # of the rows in their bins, without the penalty
    gap: AnyArray  # what a Newton step promised, before the last one was taken
    converged: AnyArray
    misfit: Misfit
    has_spike: Flag
    leverage: AnyArray  # the sum of the rows'


def fit_samples(
    samples: list[Sample], options: Options, stacked: bool
) -> list[Outcome[Parameters]]:
    """Concrete samples: in one program if `stacked`, and else each by the steps of `_fit`."""
    calls = [_arguments(sample, options, stacked) for sample in samples]
    together = {k: call for k, call in enumerate(calls) if stacked and not call[0].stretches}
    found = dict(zip(together, map_rows(_fit, [*together.values()], stacked), strict=True))
    return [
        _outcome(sample, found.get(k) or _fit(*calls[k]), options)
        for k, sample in enumerate(samples)
    ]


def fit_row(sample: Sample, options: Options) -> tuple[Outcome[Parameters], Flag]:
    """A row of a table, and whether it is settled. One with peaks is left to be fitted alone."""
    plan, rows, _, design, must_be_unwarped, *_ = _arguments(sample, options)
    is_left = (
        bool(plan.axes)
        and not options.steps.discrete
        and scan(rows, design).are_found & jnp.logical_not(must_be_unwarped)
    )
    return fit_traced(sample, options, may_stretch=False), sample.valid & jnp.logical_not(is_left)


def fit_traced(sample: Sample, options: Options, may_stretch: bool = True) -> Outcome[Parameters]:
    plan, *arrays = _arguments(sample, options, may_stretch=may_stretch)
    arrays[:-1] = jax.tree.map(
        lambda a: jnp.where(sample.valid, a, constant(a)),
        cast(arrays[:-1], sample.observations.counts.dtype),
    )
    return _outcome(sample, _whole_fit(plan, *arrays), options)


def _padded(rows: Rows | Observations, stacked: bool) -> Rows | Observations:
    if not isinstance(rows, Rows):
        return with_padding(rows)
    return rows if rows.are_values and not stacked else with_room(rows)


def _arguments(
    sample: Sample, options: Options, stacked: bool = False, may_stretch: bool = True
) -> tuple:
    """Those of `_fit`."""
    rows, given, effort = sample.observations, Support.between(*sample.support.ends), options.effort
    chooses = options.warp == "auto" and isinstance(rows, Rows)
    tol = effort.tol or (1e-6 if rows.counts.dtype == np.float64 else 1e-3)
    max_steps = _MAX_STEPS if effort.max_steps is None else effort.max_steps
    must_be_unwarped = options.is_warp_implied & (given.length < np.inf)
    axes = Axes.of(given, options) if chooses else None
    if axes and may_stretch and not options.steps.discrete:
        axes = axes.for_rows(rows, sample.design)
    return (
        _Plan(options.model, axes),
        _padded(rows, stacked),
        sample.support,
        sample.design,
        must_be_unwarped,
        tol,
        max_steps,
    )


def _fit(
    plan: _Plan,
    rows: Rows | Observations,
    scale: Scale,
    design: Design,
    must_be_unwarped: Flag,
    tol: Scalar,
    max_steps: AnyArray | int,
) -> _Smoothed:
    """Choose the warp, estimate the penalty, and maximise.

    With NumPy's arrays only the candidates and the solver are compiled.
    """
    tried = trials(plan.axes, rows, scale, design, must_be_unwarped)
    best, parameters, value, gap, leverage = _solve(plan.model, tried.contest, tol, max_steps)
    scale, base, positions = tried.chosen(best)
    tables, counts = plan.model.tables(like=gap), rows.counts
    misfit, spike = Misfit(), False
    if positions is not None:
        misfit = Misfit.worst(counts, smooth_model.cdf(tables, parameters.theta, positions), design)
        spike = has_spike(
            counts * design.tie_efficiency(counts.sum()), (counts > 0).sum(), on_grid=False
        )
    weights = smooth_model.weights(tables, parameters.theta)
    return _Smoothed(
        scale,
        parameters,
        weights,
        (base + value) / design.efficiency,
        gap,
        gap <= tol,
        misfit,
        spike,
        leverage,
    )


_whole_fit = program(_fit, static=1)


@partial(program, static=1)
def _solve(
    model: Model, contest: Contest, tol: Scalar, max_steps: AnyArray | int
) -> tuple[Array, Parameters, Array, Array, Array]:
    """The best candidate, its parameters, the log-likelihood less the warp's, gap and leverage."""
    best, pilot = best_pilot(model, contest)
    binned = jax.tree.map(itemgetter(best), contest.binned)
    problem = binned.problem(tables := model.tables(binned.counts))
    initial = pilot._replace(theta=padded(pilot.theta, len(tables.frequency)))
    parameters, (_, leverage) = smooth_model.smoothed(
        problem, initial, _SMOOTHING_STEPS, contest.inflation
    )
    theta, gap = smooth_model.penalised_maximum(problem, parameters, tol, max_steps)
    value = smooth_model.log_likelihood(problem, theta)
    return best, parameters._replace(theta=theta), value, gap, leverage


def _outcome(sample: Sample, found: _Smoothed, options: Options) -> Outcome[Parameters]:
    if options.warp == "auto":  # the given ends keep their float64
        low, high = sample.support.ends
        scale = found.scale._replace(low=low, high=high)
        if isinstance(scale, Warped) and isinstance(warp := scale.warp, Warp):
            if Axes.of(Support.between(low, high), options).are_open:
                warp = replace(warp, low=low, high=high)
            scale = scale._replace(warp=with_all_peaks(warp))
        sample = sample._replace(support=scale)
    findings = (
        Finding(Status.NOT_CONVERGED, diagnostics.not_converged, ~found.converged),
        found.misfit.finding(),
        Finding(Status.SPIKE, diagnostics.spike, found.has_spike),
        *about_sampling(sample, options),
    )
    degree, value = options.top, found.log_likelihood + sample.base_log_likelihood
    path = Path(np.array([degree]), value[None], found.gap[None], value[None])
    outcome = Outcome(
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
    return with_masses(outcome, options, found.leverage)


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
