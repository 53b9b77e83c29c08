"""The errors of the exact fit, by a quadratic model of the log-likelihood around its maximum.

Positive weights move both ways, with the inverse information as their covariance. A weight of zero
lies on the boundary and can only rise. Each has a one-sided direction, along which the positive
weights adjust as best they can. Inverting the information of all the weights would instead give
intervals too wide to use.

Weighted rows, clusters and chains get the sandwich. So does a warp that was estimated first: each
row then moves the warp, and the weights make up for that.

If the degree m was chosen, intervals come from a refit at degree 2m + 2, or 2m + 4 under an
estimated warp.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import (
    AnyArray,
    Flag,
    Scalar,
    bucket,
    in_jax,
    jacobian,
    matmul,
    may_be_set,
    namespace,
    padded,
)
from bernjax._core.basis import Degree, elevate
from bernjax._core.checks import MAX_DEGREE
from bernjax._core.compiling import program
from bernjax._data.patterns import cells
from bernjax._data.sample import Sample
from bernjax._data.sampling import Source
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.scale import Scale, Support, without_unused_peaks
from bernjax._errors.covariance import Covariance, information, sandwich
from bernjax._errors.intervals import OneSided, Uncertainty
from bernjax._report.tables import Z95
from bernjax._solve.objective import Objective
from bernjax._solve.observations import Observations, Points
from bernjax._solve.simplex import positive

from .derivatives import DensityQuantity
from .exact_traced import solve_traced
from .options import Effort, Options
from .outcome import Outcome, Solution, on_scale
from .programs import Request, entries, solve_all, width_for, with_padding

_PROBES = 64  # of each kind: single components, and draws around the fit
# The scores along a direction have a sum of squares of 1. With less than this, it has none.
_NO_SCORES = 0.01


class Spread(NamedTuple):
    factor: AnyArray  # (rank, width): factor.T @ factor is the covariance of the positive weights
    boundary: OneSided
    singular: AnyArray  # whether the data leave some direction open

    def full_factor(self) -> AnyArray:
        """`factor`, and below it each one-sided direction, counted as 1.96 standard errors long."""
        parts = self.factor, self.boundary.directions * (self.boundary.reach(Z95) / Z95)[:, None]
        return jnp.vstack(parts) if in_jax(parts) else np.vstack(parts)


def caution(on_boundary: Flag, singular: Flag) -> str:
    """What to tell the user about those errors. The arguments may have one entry for each row."""
    notes = []
    if np.any(on_boundary):
        notes.append(
            "Weights of zero lie on the boundary and can only rise, so their errors are one-sided."
        )
    if np.any(singular):
        notes.append(
            "The information matrix is singular: the data leave some combination of the weights "
            "open, and it has the largest possible variance. A lower degree may settle it."
        )
    return " ".join(notes)


def uncertainty(outcome: Outcome[Solution], options: Options) -> Uncertainty[Bernstein]:
    """The parameters are the weights, and then the shifts of an estimated warp."""
    sample = outcome.sample
    solution = outcome.solution
    shifts = options.shifts
    xp = namespace(outcome)
    scale, dtype = sample.support, solution.weights.dtype
    if options.selects:
        if isinstance(sample.observations, Points) and may_be_set(outcome.step > 0):
            sample = sample._replace(observations=cells(sample.observations, outcome.step, scale))
        solution = _wider(sample.observations, solution, 2 + shifts // 2)
    found = sampled_spread(sample, solution, options, shifts)
    width, size = found.factor.shape[1] - shifts, shared_width(len(solution.weights), options, xp)

    lift = xp.eye(width, size, dtype=dtype)
    if options.selects:
        lift = elevate(xp.eye(width, dtype=dtype), solution.degree, size - 1)

    def lifted(rows: AnyArray) -> AnyArray:
        """From `width` weights to the `size` that the user's function sees."""
        return xp.concatenate([matmul(rows[..., :width], lift), rows[..., width:]], axis=-1)

    def build(params: AnyArray) -> Bernstein:
        return on_scale(params[:size], shifted(scale, params[size:]))

    centre = padded(solution.weights, width + shifts)
    is_comparable = options.selects and xp is np and len(outcome.weights) <= size
    return Uncertainty(
        build=build,
        params=lifted(centre),
        covariance=Covariance.of(lifted(found.factor)),
        chosen=outcome.dist(None if options.selects else size - 1),
        elevated=padded(outcome.dist(size - 1).weights, size + shifts) if is_comparable else None,
        boundary=found.boundary._replace(directions=lifted(found.boundary.directions)),
        extremes=xp.vstack(
            [
                padded(_vertices(size).astype(dtype), size + shifts),
                lifted(_far_draws(centre, found, width)),
            ]
        ),
        quantity=partial(DensityQuantity, changes=np.eye(size, dtype=dtype)),
    )


def shifted(scale: Scale, shift: AnyArray) -> Scale:
    """With the estimated parameters of its warp moved."""
    if isinstance(scale, Support) or not len(shift):
        return scale
    return scale._replace(warp=scale.warp._moved(shift))  # pyright: ignore


def shared_width(width: int, options: Options, xp: ModuleType = np) -> int:
    """A fixed degree is seen as it is. Chosen ones are elevated to a few sizes, for sharing."""
    if not options.selects or (xp is jnp and width > 256):
        return width
    return 64 if width <= 64 else min(bucket(width, 256), MAX_DEGREE + 1)


def _vertices(size: int) -> np.ndarray:
    """Weights at which a function shows its range.

    Densities, probabilities, quantiles and moments are extreme at single components, the entropy
    at the uniform density, and the variance at the two ends together.
    """
    single = np.eye(size)[np.linspace(0, size - 1, _PROBES - 2).round().astype(int)]
    return np.vstack(
        [single[0], single[-1], np.full(size, 1 / size), (single[0] + single[-1]) / 2, single[1:-1]]
    )


def _far_draws(centre: AnyArray, found: Spread, width: int) -> AnyArray:
    """For any other function, these make sure that nothing plausible is cut off."""
    factor = found.full_factor()
    normals = np.random.default_rng(0).standard_normal((_PROBES, len(factor)))
    draws = centre + matmul(
        (np.geomspace(0.5, 8, _PROBES)[:, None] * normals).astype(centre.dtype), factor
    )
    weights = draws[:, :width].clip(min=0)
    return namespace(draws).hstack([weights / weights.sum(axis=1, keepdims=True), draws[:, width:]])


def _wider(observations: Observations, solution: Solution, more: int) -> Solution:
    """The maximum at degree 2m + `more`, whose bias is small beside its error."""
    top, restriction = min(2 * len(solution.weights) - 2 + more, MAX_DEGREE), solution.restriction
    if in_jax(solution):
        degrees = jnp.minimum(2 * solution.degree + more, top)[None]
        solved = solve_traced(
            observations,
            restriction,
            Effort(),
            degrees,
            solution.weights,
            top + 1,
            start_degree=solution.degree,
        )
    else:
        degrees = np.array([top])
        (solved,) = solve_all(
            [Request(observations, restriction, degrees, solution.weights)], Effort(), stacked=False
        )
    optimum, weights, mode, _ = entries(solved, 0)
    wider = Solution(degrees[0], weights[: top + 1], optimum.shares, mode, restriction)
    # Zeros at fixed indices may rule the higher degree out.
    own = solution._replace(
        weights=padded(solution.weights, top + 1), shares=padded(solution.shares, len(wider.shares))
    )
    return jax.tree.map(
        partial(namespace(wider).where, optimum.log_likelihood > -np.inf), wider, own
    )


def weight_errors(
    outcome: Outcome[Solution], options: Options, degree: int
) -> tuple[AnyArray, Flag, Flag]:
    """A factor of the weights' covariance at `degree`, and the two arguments of `caution`."""
    found = sampled_spread(outcome.sample, outcome.solution, options)
    on_boundary = (found.boundary.reach(Z95) > 0).any()
    factor = found.full_factor()[:, : len(outcome.solution.weights)]
    return elevate(factor, outcome.degree, degree), on_boundary, found.singular


def observed_information(observations: Observations, weights: AnyArray) -> AnyArray:
    """In the paper's coordinates: p_1..p_m, with p_0 = 1 - their sum."""
    width = len(weights)
    room = width if in_jax(weights) else width_for(width - 1)
    whole = _derivatives(with_padding(observations), padded(weights, room), width - 1)[1]
    columns = whole[:width, 1:width] - whole[:width, :1]
    return columns[1:] - columns[:1]


def sampled_spread(
    sample: Sample[Observations], solution: Solution, options: Options, shifts: int = 0
) -> Spread:
    """`spread`, for the way that the rows were sampled.

    Its columns are the weights, which zeros may follow, and then the `shifts` of the warp.
    """
    source, scale = sample.source, without_unused_peaks(sample.support)
    is_sampled = options.sampling != "independent" or bool(source and source.groups)
    if not in_jax(solution):
        width = width_for(len(solution.weights) - 1)
        solution = solution._replace(
            weights=padded(solution.weights, width),
            shares=padded(solution.shares, solution.restriction.size(width)),
        )
    efficiency = sample.design.efficiency if is_sampled else 1.0
    effective = sample.observations.with_counts(sample.observations.counts * efficiency)
    found = spread(with_padding(effective), solution)
    if source is None or not (is_sampled or shifts):
        return found
    source = source.with_padding()
    seen = source.data._observe(scale, source.counts)[0]
    return _sandwich(
        options.sampling,
        shifts,
        found,
        solution,
        efficiency,
        seen,
        source,
        scale if shifts else None,
    )


def _log_likelihoods(
    observations: Observations, degree: Degree, width: int
) -> Callable[[Array], Array]:
    """Each observation's, as a function of the weights, every one of which is a free coordinate."""
    rows, is_present = observations.rows(degree, width), observations.counts > 0
    rows = jnp.where(is_present, rows, 1)
    return lambda weights: jnp.log(matmul(weights, rows))


@program
def _derivatives(
    observations: Observations, weights: AnyArray, degree: Degree
) -> tuple[Array, Array]:
    terms = _log_likelihoods(observations, degree, len(weights))
    counts = jnp.asarray(observations.counts)
    return Objective(terms, counts).gradient(jnp.asarray(weights)), information(
        terms, counts, weights
    )


@program
def spread(observations: Observations, solution: Solution) -> Spread:
    """At the maximum, for rows that are independent copies."""
    degree, weights, shares, mode, restriction = solution
    gradient, in_weights = _derivatives(observations, weights, degree)
    region = restriction.region(degree, (mode, mode), len(weights), weights.dtype)
    gradient = -region.per_share(gradient)
    curvatures = region.per_share(region.per_share(in_weights).T)
    eps = jnp.finfo(weights.dtype).eps
    free, identity = positive(shares), jnp.eye(len(shares), dtype=shares.dtype)

    # Moves must keep the sum and the equalities. Row i of `moves` raises share i, and has the free
    # shares make up for it; for the free shares themselves that is a projection.
    lines = jnp.concatenate([jnp.ones_like(shares)[None], region.equalities])
    moves = identity - matmul(lines.T, jnp.linalg.pinv(lines * free, rtol=eps**0.5).T) * free
    projection = moves * free[:, None]
    reduced = matmul(matmul(projection, curvatures), projection)
    size = jnp.diag(reduced).max() + 1
    values, vectors = jnp.linalg.eigh(reduced + 2 * len(shares) * size * (identity - projection))
    within = values < 1.5 * len(shares) * size
    # Along a direction that the data leave open, the variance is the most that weights can have.
    flat = values < 16 * eps * len(shares) * size
    factor = (vectors * jnp.where(flat, 0.5**0.5, within / jnp.sqrt(abs(values)))).T
    firm = factor * ~flat[:, None]

    can_rise = region.allowed & ~free & (abs(matmul(moves, lines.T)).max(axis=1) < eps**0.25)

    def along(directions: Array) -> OneSided:
        room = jnp.where(directions < -(eps**0.5), shares / -directions, 1).min(axis=1)
        slope = jnp.maximum(matmul(directions, gradient), 0)
        curvature = jnp.maximum(jnp.sum(matmul(directions, curvatures) * directions, axis=1), 0)
        return OneSided(
            region.weights(directions), slope, curvature, can_rise * jnp.minimum(room, 1)
        )

    # The best adjustment can soon be stopped by a small weight. Taking from all in proportion
    # never is, so each direction is whichever goes further.
    adjusted = along(moves - matmul(matmul(matmul(moves, curvatures), firm.T), firm))
    plain = along(matmul(identity - shares, moves))
    further = adjusted.reach(Z95) >= plain.reach(Z95)
    best = jax.tree.map(lambda a, b: jnp.where(further, a.T, b.T).T, adjusted, plain)
    factor = region.weights(factor)
    return Spread(factor, best, jnp.any(flat & (abs(factor).max(axis=1) > eps**0.25)))


@partial(program, static=2, work="errors")
def _sandwich(
    sampling: str,
    shifts: int,
    found: Spread,
    solution: Solution,
    efficiency: Scalar,
    seen: Observations,
    source: Source,
    scale: Scale | None,
) -> Spread:
    """With each row's influence on the weights, and through the warp if that was estimated."""
    factor, boundary, weights = found.factor, found.boundary, solution.weights
    counts = source.counts * efficiency
    terms = _log_likelihoods(seen.with_counts(counts), solution.degree, len(weights))
    relative = Objective(terms, counts).scores(jnp.asarray(weights)).T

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
    robust = sandwich(
        Covariance.of(factor), efficiency * influence.T, source.dependence(sampling), prior
    )
    factor = robust.factor.astype(weights.dtype)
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
