"""The sandwich, for where the information alone would misjudge the spread.

That is so for weighted rows, clusters and chains, whose scores vary more than the information
says, and for a warp that was estimated first, to which the weights then adjust.
"""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array

from bernjax._data.groups import Groups, variance_of_scores
from bernjax._data.sample import Sample
from bernjax._data.thinning import Source
from bernjax._distribution.dispatch import elevated
from bernjax._distribution.warped import Scale
from bernjax._inference.covariance import matmul
from bernjax._inference.sandwich import square_root
from bernjax._models.density.options import Options
from bernjax._models.density.outcome import Outcome, Solution
from bernjax._models.density.programs import width_for
from bernjax._problem.observations import Observations
from bernjax._problem.region import Restriction
from bernjax._runtime.arrays import AnyArray, Flag, Scalar, in_jax, jacobian, padded
from bernjax._runtime.programs import program

from .information import gradient_and_information
from .quantity import shifted
from .spread import Z95, Spread, spread

# The scores along a direction have a sum of squares of 1. With less than this, it has none.
_NO_SCORES = 0.01


def sampled_spread(
    sample: Sample, restriction: Restriction, solution: Solution, options: Options, shifts: int = 0
) -> Spread:
    """`spread`, for the way that the rows were sampled.

    Its columns are the weights, which zeros may follow, and then the `shifts` of the warp.
    """
    source, groups, scale = sample.source, sample.groups, sample.support
    is_sampled = options.sampling != "independent" or groups is not None
    if not in_jax(solution):
        width = width_for(len(solution.weights) - 1)
        solution = solution._replace(
            weights=padded(solution.weights, width),
            shares=padded(solution.shares, restriction.size(width)),
        )
    efficiency = sample.design.efficiency if is_sampled else 1.0
    effective = replace(sample.observations, counts=sample.observations.counts * efficiency)
    slopes = gradient_and_information(effective, solution.weights, solution.degree)
    found = spread(*slopes, restriction, solution)
    if source is None or not (is_sampled or shifts):
        return found
    if not in_jax(solution):
        source, groups = source.with_padding(), groups and groups.with_padding()
    seen = source.data._observe(scale, source.counts)[0]
    rows = seen, source, groups, scale if shifts else None
    return _sandwich(options.sampling, shifts, found, solution, efficiency, *rows)


def weight_errors(outcome: Outcome, options: Options, degree: int) -> tuple[AnyArray, Flag, Flag]:
    """A factor of the weights' covariance at `degree`, and the two arguments of `caution`."""
    found = sampled_spread(outcome.sample, outcome.restriction, outcome.solution, options)
    on_boundary = (found.boundary.reach(Z95) > 0).any()
    factor = found.full_factor()[:, : len(outcome.solution.weights)]
    return elevated(factor, outcome.solution.degree, degree), on_boundary, found.singular


@partial(program, static=2, work="errors")
def _sandwich(
    sampling: str,
    shifts: int,
    found: Spread,
    solution: Solution,
    efficiency: Scalar,
    seen: Observations,
    source: Source,
    groups: Groups | None,
    scale: Scale | None,
) -> Spread:
    """Along the rows of the factor the information is the identity, which leaves the middle."""
    factor, boundary, weights = found.factor, found.boundary, solution.weights
    counts = source.counts * efficiency
    rows = seen.rows(solution.degree, len(weights))
    relative = jnp.where(counts > 0, rows / matmul(weights, rows), 0)  # the scores of the weights

    def centred(scores: Array) -> Array:
        scores = jnp.where(jnp.isfinite(scores) & (counts > 0), scores, 0)
        return scores - (matmul(scores, counts) / counts.sum())[..., None]

    influence = centred(matmul(factor, relative))
    # A direction that the data leave open keeps the variance that it had.
    prior = jnp.diag(matmul(influence**2, counts) < _NO_SCORES).astype(counts.dtype)
    if scale is not None:
        alone, whole = centred(_warp_scores(source, scale, solution, shifts))
        # The identity is a prior of one unit, for a parameter that few rows bear on.
        inverse = jnp.linalg.inv(matmul(alone * counts, alone.T) + jnp.eye(shifts))
        # The warp maximises its own likelihood, and the weights then make up for its error.
        response = jnp.vstack([-matmul(matmul(influence * counts, whole.T), inverse), inverse])
        influence = jnp.pad(influence, ((0, shifts), (0, 0))) + matmul(response, alone)
        prior = jnp.pad(prior, (0, shifts)) + matmul(response, response.T)
        moves = jnp.eye(shifts, len(weights) + shifts, len(weights))
        factor = jnp.vstack([padded(factor, moves.shape[1]), moves])
    middle = variance_of_scores(influence.T * efficiency, source, groups, sampling == "chain")
    factor = matmul(square_root(middle + prior), factor).astype(weights.dtype)

    if sampling == "weighted":  # a one-sided direction has the effective size of its own rows
        squares = matmul(boundary.directions, relative) ** 2
        variances = matmul(squares, source.variances) * efficiency**2
        ratio = jnp.where(variances > 0, matmul(squares, counts) / variances, 1)
        boundary = boundary._replace(
            slope=boundary.slope * ratio, curvature=boundary.curvature * ratio
        )
    boundary = boundary._replace(directions=padded(boundary.directions, factor.shape[1]))
    return Spread(factor, boundary, found.singular)


def _warp_scores(source: Source, scale: Scale, solution: Solution, shifts: int) -> Array:
    """Of shape (2, shifts, rows): each row's scores under the warp alone, and under the fit."""

    def log_likelihoods(shift: Array) -> Array:
        seen, base = source.data._observe(shifted(scale, shift), source.counts)
        rows = seen.rows(solution.degree, len(solution.weights))
        return jnp.stack([base, base + jnp.log(matmul(solution.weights, rows))])

    return jacobian(log_likelihoods, jnp.zeros(shifts, solution.weights.dtype)).swapaxes(1, 2)
