"""The smooth fit of checked rows: compress them, run the program, and set the status."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp

from bernjax._data.compression import Rows, compressed
from bernjax._data.sample import Admitted, checked_scale, placed_traced
from bernjax._data.ties import Pile
from bernjax._distribution.foreign import AnyWarp
from bernjax._distribution.support import Support
from bernjax._distribution.warped import Scale
from bernjax._models.batch import in_blocks, map_rows
from bernjax._models.density import warps
from bernjax._models.density.diagnostics import Diagnostics
from bernjax._models.density.options import Options
from bernjax._runtime.arrays import cast, precision
from bernjax._runtime.programs import program
from bernjax._runtime.status import Status

from .outcome import SmoothOutcome, SmoothSample
from .program import MAX_STEPS, Plan, Smoothed, smooth_fit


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


def fit_one(sample: SmoothSample, options: Options) -> SmoothOutcome:
    return _fit_samples(options, [sample], stacked=False)[0]


def fit_many(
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


def fit_traced(admitted: Admitted, warp: AnyWarp | None, options: Options) -> SmoothOutcome:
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
