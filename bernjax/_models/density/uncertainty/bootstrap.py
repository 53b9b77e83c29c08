"""Intervals from refits of resampled data."""

import math
from dataclasses import replace

import numpy as np

from bernjax._data.ties import distinct
from bernjax._distribution.dispatch import elevated
from bernjax._models.batch import run_all
from bernjax._models.density.options import Options
from bernjax._models.density.outcome import Outcome
from bernjax._models.density.search import search
from bernjax._models.jobs import Work
from bernjax._models.status import warn
from bernjax._runtime.arrays import AnyArray

from .intervals import Estimate
from .quantity import Quantity, lifting, same_shape, same_value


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
    sample = outcome.sample
    counts, n = np.asarray(sample.observations.counts), round(float(sample.n))
    if n < 2:
        raise ValueError(
            f"The bootstrap draws as many observations as the weights sum to, {sample.n:.3g}, "
            "which is too few. Rescale the sample weights to sum to the sample size."
        )
    draws = rng.multinomial(
        n, counts / counts.sum(), size=max(200, math.ceil(10 / (1 - level) - 1e-6))
    )

    def work(index: int) -> Work:
        observations = distinct(replace(sample.observations, counts=1.0 * draws[index]))
        return search(sample._replace(observations=observations, n=n), outcome.restriction, options)

    results = run_all(work, range(len(draws)), lambda _: None)
    refits = [result[0] for result in results if not isinstance(result, Exception)]
    if unsure := len(draws) - sum(bool(refit.converged) for refit in refits):
        warn(
            f"{unsure} of {len(draws)} bootstrap refits failed or did not converge, so the "
            "interval may be off. Fit with polish=True and the default max_steps."
        )
    top = max(int(refit.weights_degree) for refit in (*refits, outcome))
    size = lifting(top, top + 1, options).shape[1]
    weights = np.stack(
        [elevated(r.weights, r.weights_degree, size - 1) for r in (*refits, outcome)]
    )
    values = quantity.values(weights, sample.support)
    values, own = values[:-1], values[-1]
    same_shape(value, own)

    tail = (1 - level) / 2
    if simultaneous and value.size > 1:
        # Trim each side by as many ranks as leaves `level` of the curves wholly inside.
        ranks = values.reshape(len(values), -1).argsort(axis=0, stable=True).argsort(axis=0)
        depth = np.minimum(ranks, len(values) - 1 - ranks).min(axis=1)
        tail = np.quantile(depth, 1 - level, method="lower") / (len(values) - 1)
    with np.errstate(invalid="ignore"):
        se = np.nan_to_num(values.std(axis=0, ddof=1), nan=np.inf)
    same_value(value, own, se)
    lower = np.quantile(values, tail, axis=0, method="lower")
    upper = np.quantile(values, 1 - tail, axis=0, method="higher")
    return Estimate(value, se, np.minimum(lower, value), np.maximum(upper, value))
