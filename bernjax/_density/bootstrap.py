"""Intervals from refits of resampled data."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, precision
from bernjax._core.compiling import calling_user_code, float64
from bernjax._core.status import warn
from bernjax._data.intake import kish_efficiency
from bernjax._data.sample import CheckedData, Sample
from bernjax._data.sampling import Source
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.scale import Support, warp_of
from bernjax._errors.intervals import called, same_shape, same_value
from bernjax._report.tables import Estimate

from .estimators import Estimator
from .exact_errors import shared_width
from .outcome import Outcome, on_scale

_MOST_MAPPED = 256  # weights; NumPy does wider or warped refits sooner than JAX would compile them


def bootstrap(
    fn: Callable[[Bernstein], object],
    outcome: Outcome,
    estimator: Estimator,
    level: float,
    simultaneous: bool,
    rng: np.random.Generator,
) -> Estimate:
    """The percentile interval. Each resample is fitted like the data, with every choice."""
    sample, options, size = outcome.sample, estimator.options, _resamples(outcome.sample.n, level)
    source = sample.source
    counts = np.asarray(sample.observations.counts)
    n = round(float(sample.n))
    draws = (
        rng.integers(2**63, size=size)
        if source
        else rng.multinomial(n, counts / counts.sum(), size=size)
    )

    def resample(index: int) -> Sample:
        if source is None:
            observations = sample.observations.with_counts(1.0 * draws[index]).merged()
            return sample._replace(observations=observations, n=n)
        drawn = _resampled(
            source, sample, options.sampling == "chain", np.random.default_rng(draws[index])
        )
        rows = CheckedData(
            source.data, drawn, Support.between(*sample.support.ends), drawn.sum(), sample.design
        )
        return estimator.sample(rows, warp_of(sample.support))

    refits = [*_successes(estimator.fit_many(resample, range(size))), outcome]
    width = shared_width(max(int(refit.weights_degree) for refit in refits) + 1, options)
    dists = [refit.trimmed().dist(width - 1) for refit in refits]

    def values_of() -> tuple[np.ndarray, np.ndarray]:
        with float64():
            of = partial(called, fn, dtype=precision(0.0))
            if options.warp or width > _MOST_MAPPED:
                values = np.array([of(dist) for dist in dists])
            else:
                values = jax.vmap(lambda weights: of(on_scale(weights, sample.support)))(
                    np.stack([dist.weights for dist in dists])
                )
            return np.asarray(of(outcome.dist())), np.asarray(values)

    value, values = calling_user_code(values_of)
    same_shape(value, values[-1])
    found = _percentiles(value, values[:-1], level, simultaneous)
    same_value(value, values[-1], found.se)
    return found


def _resamples(n: Scalar, level: float) -> int:
    """Enough for five to lie beyond each limit."""
    if round(float(n)) < 2:
        raise ValueError(
            f"The bootstrap draws as many observations as the weights sum to, {n:.3g}, "
            'which is too few. Pass sampling="weighted", or rescale the sample weights to sum to '
            "the sample size."
        )
    return max(200, math.ceil(10 / (1 - level) - 1e-6))


def _successes(results: Sequence[Outcome | Exception]) -> list[Outcome]:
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
    source: Source, sample: Sample, is_chain: bool, rng: np.random.Generator
) -> AnyArray:
    """New counts: a weighted row or a cluster is drawn whole, and a chain in blocks."""
    if source.groups is None:
        unit = source.variances / source.counts
        rows = source.counts / unit
        return unit * rng.multinomial(round(rows.sum()), rows / rows.sum())
    row, group, counts, totals = source.groups
    present = np.flatnonzero(totals > 0)
    size, length = len(present), 1
    if is_chain:  # a block spans 8 autocorrelation times, and there are at least 10 blocks
        time = kish_efficiency(totals) / sample.design.efficiency
        length = int(np.clip(8 * time, 1, max(size // 10, 1)))
    blocks = rng.integers(size, size=(-(-size // length), 1)) + np.arange(length)
    times = np.bincount(present[blocks.ravel()[:size] % size], minlength=len(totals))
    return np.bincount(row.astype(int), counts * times[group.astype(int)], len(source.counts))
