"""Intervals from refits of resampled data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, padded
from bernjax._core.compiling import float64
from bernjax._core.status import warn
from bernjax._data.patterns import distinct
from bernjax._data.sample import Admitted, Sample
from bernjax._data.sampling import Source
from bernjax._distribution.bernstein import Bernstein, unchecked
from bernjax._distribution.dispatch import elevated
from bernjax._distribution.scale import Support, warp_of
from bernjax._errors.intervals import called, same_shape
from bernjax._report.tables import Estimate

from .exact import fit_many, on_scale
from .exact_errors import Quantity, lifting, same_value
from .options import Options
from .outcome import Outcome
from .smooth import sample_from, smooth_many
from .smooth_outcome import SmoothOutcome, SmoothSample

Refit = TypeVar("Refit", Outcome, SmoothOutcome)


def bootstrap_interval(
    outcome: Outcome,
    options: Options,
    quantity: Quantity,
    value: AnyArray,
    level: float,
    simultaneous: bool,
    rng: np.random.Generator,
) -> Estimate:
    """The percentile interval. Each resample is fitted like the data, its degree chosen anew."""
    sample, size = outcome.sample, _resamples(outcome.sample.n, level)
    seeds, source = rng.integers(2**63, size=size) if sample.source else (), sample.source
    counts = np.asarray(sample.observations.counts)
    n = round(float(sample.n))
    draws = () if source else rng.multinomial(n, counts / counts.sum(), size=size)

    def resample(index: int) -> Sample:
        if source is None:
            observations = distinct(replace(sample.observations, counts=1.0 * draws[index]))
            return sample._replace(observations=observations, n=n)
        drawn = _resampled(
            source, sample, options.sampling == "chain", np.random.default_rng(seeds[index])
        )
        given, again = Support.between(*sample.support.ends), source._replace(counts=drawn)
        rows = Admitted(source.data, drawn, given, drawn.sum(), sample.design, again)
        return on_scale(rows, warp_of(sample.support), options)._replace(source=None)

    results = fit_many(resample, range(size), options)
    refits = _successes(results)
    refits.append(outcome)
    top = max(int(refit.weights_degree) for refit in refits)
    width = lifting(top, top + 1, options).shape[1]
    weights = np.stack([elevated(r.weights, r.weights_degree, width - 1) for r in refits])
    vectors = padded(weights, width + quantity.shifts)
    if options.warp:
        values = np.stack(
            [quantity.value(v, r.sample.support) for v, r in zip(vectors, refits, strict=True)]
        )
    else:
        values = np.concatenate(list(quantity.values(vectors, sample.support)))
    values, own = values[:-1], values[-1]
    same_shape(value, own)

    found = _percentiles(value, values, level, simultaneous)
    same_value(value, own, found.se)
    return found


def smooth_bootstrap(
    outcome: SmoothOutcome,
    options: Options,
    fn: Callable[[Bernstein], object],
    level: float,
    simultaneous: bool,
    rng: np.random.Generator,
) -> Estimate:
    """The same for a smooth fit, whose warp and smoothness are estimated anew."""
    sample, source = outcome.sample, outcome.sample.drawn()
    seeds = rng.integers(2**63, size=_resamples(sample.n, level))
    is_chain = options.sampling == "chain"

    def resample(index: int) -> SmoothSample:
        drawn = _resampled(source, sample, is_chain, np.random.default_rng(seeds[index]))
        given = Support.between(*sample.support.ends)
        rows = Admitted(source.data, drawn, given, drawn.sum(), sample.design)
        return sample_from(rows, warp_of(sample.support), options)

    def value(fitted: SmoothOutcome) -> np.ndarray:
        scale = fitted.sample.support
        with float64():
            dist = unchecked(fitted.weights, *scale.ends, warp_of(scale))
            return np.asarray(called(fn, dist, np.dtype(float)))

    refits = _successes(smooth_many(resample, range(len(seeds)), options))
    return _percentiles(value(outcome), np.stack(list(map(value, refits))), level, simultaneous)


def _resamples(n: Scalar, level: float) -> int:
    """Enough for five to lie beyond each limit."""
    if round(float(n)) < 2:
        raise ValueError(
            f"The bootstrap draws as many observations as the weights sum to, {n:.3g}, "
            'which is too few. Pass sampling="weighted", or rescale the sample weights to sum to '
            "the sample size."
        )
    return max(200, math.ceil(10 / (1 - level) - 1e-6))


def _successes(results: Sequence[Refit | Exception]) -> list[Refit]:
    size = len(results)
    refits = [result for result in results if not isinstance(result, Exception)]
    if unsure := size - sum(bool(refit.converged) for refit in refits):
        warn(
            f"{unsure} of {size} bootstrap refits failed or did not converge, so the interval may "
            "be off. Fit with polish=True and the default max_steps."
        )
    return refits


def _percentiles(value: AnyArray, values: np.ndarray, level: float, simultaneous: bool) -> Estimate:
    tail = (1 - level) / 2
    if simultaneous and value.size > 1:
        # Trim each side by as many ranks as leaves `level` of the curves wholly inside.
        ranks = values.reshape(len(values), -1).argsort(axis=0, stable=True).argsort(axis=0)
        depth = np.minimum(ranks, len(values) - 1 - ranks).min(axis=1)
        tail = np.quantile(depth, 1 - level, method="lower") / (len(values) - 1)
    with np.errstate(invalid="ignore"):
        se = np.nan_to_num(values.std(axis=0, ddof=1), nan=np.inf)
    lower = np.quantile(values, tail, axis=0, method="lower")
    upper = np.quantile(values, 1 - tail, axis=0, method="higher")
    return Estimate(value, se, np.minimum(lower, value), np.maximum(upper, value))


def _resampled(
    source: Source, sample: Sample | SmoothSample, is_chain: bool, rng: np.random.Generator
) -> AnyArray:
    """New counts: a weighted row or a cluster is drawn whole, and a chain in blocks."""
    if sample.groups is None:
        unit = source.variances / source.counts
        rows = source.counts / unit
        return unit * rng.multinomial(round(rows.sum()), rows / rows.sum())
    row, group, counts, totals = sample.groups
    present = np.flatnonzero(totals > 0)
    size, length = len(present), 1
    if is_chain:  # a block spans 8 autocorrelation times, and there are at least 10 blocks
        time = totals.sum() / (totals @ totals) / sample.design.efficiency
        length = int(np.clip(8 * time, 1, max(size // 10, 1)))
    blocks = rng.integers(size, size=(-(-size // length), 1)) + np.arange(length)
    times = np.bincount(present[blocks.ravel()[:size] % size], minlength=len(totals))
    return np.bincount(row.astype(int), counts * times[group.astype(int)], len(source.counts))
