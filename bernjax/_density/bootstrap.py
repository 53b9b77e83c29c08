"""Intervals from refits of resampled data."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, precision
from bernjax._core.compiling import calling_user_code, float64
from bernjax._core.status import warn
from bernjax._data.intake import kish_efficiency
from bernjax._data.point_masses import Tally, separated
from bernjax._data.sample import CheckedData, Sample
from bernjax._data.sampling import Source
from bernjax._distribution.scale import Support, warp_of
from bernjax._distribution.wrappers import innermost
from bernjax._errors.intervals import called, same_shape, same_value
from bernjax._report.tables import Estimate

from .estimators import Estimator
from .exact_errors import shared_width
from .options import Options
from .outcome import Outcome, on_scale

_AT_ONCE, _MOST_RESAMPLES = 250, 100_000
_MOST_MAPPED = 256  # weights; NumPy does wider or warped refits sooner than JAX would compile them


def bootstrap(
    fn: Callable[[Any], object],
    outcome: Outcome,
    estimator: Estimator,
    level: float,
    simultaneous: bool,
    rng: np.random.Generator,
) -> Estimate:
    """The percentile interval. Each resample is fitted like the data, with every choice."""
    sample, options, size = (
        outcome.sample,
        estimator.options,
        _resamples(outcome.sample.total, level),
    )
    source = sample.source if sample.tally is None else sample.all_rows()
    counts = np.asarray(sample.observations.counts)
    n = round(float(sample.n))

    def resample(draw: np.ndarray) -> Sample:
        if source is None:
            observations = sample.observations.with_counts(1.0 * draw).merged()
            return sample._replace(observations=observations, n=n)
        drawn = _resampled(source, sample, options.sampling == "chain", np.random.default_rng(draw))
        given = Support.between(*sample.support.ends)
        rows = CheckedData(source.data, drawn, given, drawn.sum(), sample.design)
        if sample.tally:
            rows = _separated_again(rows, sample.tally, options)
        return estimator.sample(rows, warp_of(sample.support))

    def refitted(count: int) -> tuple[np.ndarray, int]:
        """`fn` of so many refits and then of the fit itself, and how many converged."""
        draws = (
            rng.integers(2**63, size=count)
            if source
            else rng.multinomial(n, counts / counts.sum(), size=count)
        )
        results = estimator.fit_many(lambda k: resample(draws[k]), range(count))
        refits = [result for result in results if not isinstance(result, Exception)]
        values = calling_user_code(partial(_values, fn, [*refits, outcome], options))
        return values, sum(bool(refit.converged) for refit in refits)

    rounds = [refitted(min(_AT_ONCE, size - done)) for done in range(0, size, _AT_ONCE)]
    if unsure := size - sum(converged for _, converged in rounds):
        warn(
            f"{unsure} of {size} bootstrap refits failed or did not converge, so the interval may "
            "be off. Fit with polish=True and the default max_steps."
        )

    def of_the_fit() -> np.ndarray:
        with float64():
            return np.asarray(called(fn, outcome.whole(options), precision(0.0)))

    value = calling_user_code(of_the_fit)
    for values, _ in rounds:
        same_shape(value, values[-1])
    found = _percentiles(
        value, np.concatenate([own[:-1] for own, _ in rounds]), level, simultaneous
    )
    same_value(value, rounds[0][0][-1], found.se)
    return found


def _separated_again(rows: CheckedData, tally: Tally, options: Options) -> CheckedData:
    """A resample keeps the values that were found, and the ends of the density's support."""
    steps = options.steps
    steps = steps if steps.values is not None else steps._replace(values=tuple(tally.values))
    rest = separated(rows.data, rows.counts, None, rows.given, steps, True)
    return CheckedData(*rest[:2], rows.given, rest.counts.sum(), rows.design, tally=rest.tally)


def _values(fn: Callable[[Any], object], fits: list[Outcome], options: Options) -> np.ndarray:
    width = shared_width(max(int(fit.weights_degree) for fit in fits) + 1, options)
    dists, scale = (
        [fit.trimmed().whole(options, width - 1) for fit in fits],
        fits[-1].sample.support,
    )
    with float64():
        of = partial(called, fn, dtype=precision(0.0))
        if options.warp or options.has_steps or width > _MOST_MAPPED:
            return np.array([of(dist) for dist in dists])
        weights = np.stack([innermost(dist).weights for dist in dists])
        return np.asarray(jax.vmap(lambda weights: of(on_scale(weights, scale)))(weights))


def _resamples(n: Scalar, level: float) -> int:
    """Enough for five to lie beyond each limit."""
    if round(float(n)) < 2:
        raise ValueError(
            f"The bootstrap draws as many observations as the weights sum to, {n:.3g}, "
            'which is too few. Pass sampling="weighted", or rescale the sample weights to sum to '
            "the sample size."
        )
    if (size := max(200, math.ceil(round(10 / (1 - level), 3)))) > _MOST_RESAMPLES:
        raise ValueError(
            f"At level={level} the bootstrap needs {size:,} refits, and the limit is "
            f'{_MOST_RESAMPLES:,}. Use a level of at most 0.9999, or method="information".'
        )
    return size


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
