"""The spread from each row's influence, where the information alone would misjudge it.

That is so for weighted rows and chains, whose scores vary more than the information says, and for
a warp that was estimated first, to which the weights then adjust.
"""

from dataclasses import replace

import numpy as np
from jax import Array

from bernjax._data.sample import Sample
from bernjax._data.thinning import Source
from bernjax._distribution.dispatch import elevated
from bernjax._distribution.warped import Scale
from bernjax._models.density.options import Options
from bernjax._models.density.outcome import Outcome, Solution
from bernjax._problem.region import Restriction
from bernjax._runtime.arrays import AnyArray, Flag, Scalar, bucket, in_jax, namespace, padded
from bernjax._runtime.checks import Audit

from .quantity import shifted
from .spread import Z95, Rays, Spread, spread


def sampled_spread(
    sample: Sample, restriction: Restriction, solution: Solution, options: Options, shifts: int = 0
) -> Spread:
    """`spread`, for the way that the rows were sampled, with columns for shifts of the warp."""
    is_sampled, observations = options.sampling != "independent", sample.observations
    efficiency = sample.design.efficiency if is_sampled else 1.0
    observations = replace(observations, counts=observations.counts * efficiency)
    found = spread(observations, restriction, solution)
    if sample.source is None or not (is_sampled or shifts):
        return found
    with np.errstate(all="ignore"):
        arguments = sample.source, sample.support, efficiency, solution, found.factor
        factor = _sandwich(*arguments, shifts, options.sampling == "chain")
        rays = found.rays
        if options.sampling == "weighted":
            rays = _reweighted(rays, sample.source, sample.support, efficiency, solution)
    return Spread(
        factor, rays._replace(directions=padded(rays.directions, factor.shape[1])), found.singular
    )


def _reweighted(
    rays: Rays, source: Source, scale: Scale, efficiency: Scalar, solution: Solution
) -> Rays:
    """Each ray with the effective size of the rows that it rests on, in place of that of all."""
    xp, (data, counts, variances) = namespace(source, solution), source
    observations, _ = data._observe(scale, counts, Audit(strict=False))
    rows = observations.rows(solution.degree, len(solution.weights))
    squares = xp.where(counts > 0, rays.directions @ rows / (solution.weights @ rows), 0) ** 2
    ratio = (squares @ counts + 1e-30) / (efficiency * squares @ variances + 1e-30)
    return rays._replace(slope=rays.slope * ratio, curvature=rays.curvature * ratio)


def weight_errors(outcome: Outcome, options: Options, degree: int) -> tuple[AnyArray, Flag, Flag]:
    """A factor of the weights' covariance at `degree`, and the two arguments of `caution`."""
    found = sampled_spread(outcome.sample, outcome.restriction, outcome.solution, options)
    factor = found.full_factor()
    factor = factor if in_jax(factor) else factor[factor.any(axis=1)]
    on_boundary = (found.rays.reach(Z95) > 0).any()
    return elevated(factor, outcome.solution.degree, degree), on_boundary, found.singular


def _sandwich(
    source: Source,
    scale: Scale,
    efficiency: Scalar,
    solution: Solution,
    factor: AnyArray,
    shifts: int,
    is_chain: bool,
) -> AnyArray:
    """Along the rows of `factor` the information is the identity, so the bread is too."""
    xp, weights, rank = namespace(source, solution), solution.weights, len(factor)
    counts, variances = source.counts * efficiency, source.variances * efficiency**2

    def observed(shift: AnyArray) -> tuple[Array, AnyArray]:
        """The rows, and each log-likelihood: under the warp alone, and under the whole fit."""
        seen, base = source.data._observe(shifted(scale, shift), counts, Audit(strict=False))
        rows = seen.rows(solution.degree, len(weights))
        return rows, xp.stack([base + 0 * counts, base + xp.log(weights @ rows)])

    def centred(scores: AnyArray) -> AnyArray:
        scores = xp.where(xp.isfinite(scores) & (counts > 0), scores, 0)
        return scores - (scores @ counts / counts.sum())[..., None]

    rows = observed(np.zeros(0))[0]
    influence = centred(factor @ rows / (weights @ rows))
    # A direction that the data leave open has no scores, and keeps the variance that it had.
    extra = xp.diag(1.0 * (influence**2 @ counts < 0.01))
    if shifts:
        step = np.finfo(weights.dtype).eps ** (1 / 3)
        changes = [
            observed(h)[1] - observed(-h)[1] for h in step * np.eye(shifts, dtype=weights.dtype)
        ]
        alone, whole = centred(xp.stack(changes, axis=1) / (2 * step))
        # The identity is a prior of one unit, for a parameter that few rows bear on.
        inverse = xp.linalg.inv(alone * counts @ alone.T + np.eye(shifts))
        response = xp.concatenate([-(influence * counts @ whole.T) @ inverse, inverse])
        influence = padded(influence.T, rank + shifts).T + response @ alone
        extra = padded(padded(extra, rank + shifts).T, rank + shifts) + response @ response.T
        moves = np.eye(shifts, len(weights) + shifts, len(weights))
        factor = xp.concatenate([padded(factor, moves.shape[1]), moves])

    influence, memory = influence * xp.sqrt(variances), counts.sum() / variances.sum()
    meat = _long_run(influence, memory) if is_chain else influence @ influence.T
    values, vectors = xp.linalg.eigh(meat + extra)
    return ((vectors * xp.sqrt(xp.maximum(values, 0))).T @ factor).astype(weights.dtype)


def _long_run(series: AnyArray, memory: Scalar) -> AnyArray:
    """The covariance of the sums of the rows: lags count fully to 2 `memory`, and not past 4."""
    xp, size = namespace(series, memory), series.shape[1]
    length, memory = bucket(2 * size, 4), xp.minimum(memory, size / 24)
    lags = np.minimum(np.arange(length), length - np.arange(length))
    window = xp.clip(2 - lags / (2 * memory), 0, 1)
    smoothed = xp.fft.irfft(xp.fft.rfft(series, length) * xp.fft.rfft(window), length)[:, :size]
    return series @ smoothed.T / (1 - window.sum() / size)  # the mean has been taken out
