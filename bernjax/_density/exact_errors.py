"""How far the weights can move from a maximum, by a quadratic model of the log-likelihood.

Positive weights move both ways, with the inverse information as their covariance. A weight of zero
lies on the boundary and can only rise. Each has a one-sided direction, along which the positive
weights adjust as best they can. A step s along it lowers the log-likelihood by
slope * s + curvature * s^2 / 2.

Information matrices in the paper's coordinates: p_1..p_m, with p_0 = 1 - their sum.

The function that `estimate` is given: how it is called, and what it must satisfy.

The sandwich, for where the information alone would misjudge the spread.

That is so for weighted rows, clusters and chains, whose scores vary more than the information
says, and for a warp that was estimated first, to which the weights then adjust.

Intervals for a function of the distribution, from the information matrix.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from bernjax._core.arrays import (
    AnyArray,
    Flag,
    Scalar,
    bucket,
    in_jax,
    is_traced,
    jacobian,
    matmul,
    padded,
)
from bernjax._core.basis import Degree, scaled_basis
from bernjax._core.checks import MAX_DEGREE, real_vector, refuse
from bernjax._core.compiling import float64, program
from bernjax._core.status import warn
from bernjax._data.patterns import cells
from bernjax._data.sample import Sample
from bernjax._data.sampling import Groups, Source, variance_of_scores
from bernjax._distribution import beta_mixture
from bernjax._distribution.bernstein import Bernstein, unchecked
from bernjax._distribution.dispatch import elevated
from bernjax._distribution.polynomial import log_polynomial
from bernjax._distribution.scale import Scale, Support, warp_of
from bernjax._distribution.slopes import Centre, weight_slopes
from bernjax._errors.covariance import Covariance, square_root
from bernjax._errors.intervals import called, critical_value, same_shape
from bernjax._report.tables import Z95, Estimate
from bernjax._solve.observations import Observations, Points
from bernjax._solve.path import positive
from bernjax._solve.region import Restriction

from .exact import solve_traced
from .options import Effort, Options
from .outcome import Outcome, Solution
from .programs import Request, entries, solve_all, width_for, with_padding


class OneSided(NamedTuple):
    """The directions off the boundary, with a row for each share."""

    directions: AnyArray  # (shares, width), in the weights
    slope: AnyArray
    curvature: AnyArray
    limit: AnyArray  # how far each can go before another weight is zero; 0 for a positive share

    def reach(self, z: Scalar) -> AnyArray:
        """How far each goes before the log-likelihood has fallen by z^2 / 2."""
        root = (self.slope**2 + self.curvature * z**2) ** 0.5
        return (z**2 / (self.slope + root + 1e-30)).clip(max=self.limit)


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


@program
def spread(
    gradient: AnyArray, information: AnyArray, restriction: Restriction, solution: Solution
) -> Spread:
    """From the log-likelihood's gradient and information in the weights, at their maximum."""
    degree, weights, shares, mode = solution
    region = restriction.region(degree, (mode, mode), len(weights), weights.dtype)
    gradient = -region.per_share(gradient)
    information = region.per_share(region.per_share(information).T)
    eps = jnp.finfo(weights.dtype).eps
    free, identity = positive(shares), jnp.eye(len(shares), dtype=shares.dtype)

    # Moves must keep the sum and the equalities. Row i of `moves` raises share i, and has the free
    # shares make up for it; for the free shares themselves that is a projection.
    lines = jnp.concatenate([jnp.ones_like(shares)[None], region.equalities])
    moves = identity - matmul(lines.T, jnp.linalg.pinv(lines * free, rtol=eps**0.5).T) * free
    projection = moves * free[:, None]
    reduced = matmul(matmul(projection, information), projection)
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
        curvature = jnp.maximum(jnp.sum(matmul(directions, information) * directions, axis=1), 0)
        return OneSided(
            region.weights(directions), slope, curvature, can_rise * jnp.minimum(room, 1)
        )

    # The best adjustment can soon be stopped by a small weight. Taking from all in proportion
    # never is, so each direction is whichever goes further.
    adjusted = along(moves - matmul(matmul(matmul(moves, information), firm.T), firm))
    plain = along(matmul(identity - shares, moves))
    further = adjusted.reach(Z95) >= plain.reach(Z95)
    best = jax.tree.map(lambda a, b: jnp.where(further, a.T, b.T).T, adjusted, plain)
    factor = region.weights(factor)
    return Spread(factor, best, jnp.any(flat & (abs(factor).max(axis=1) > eps**0.25)))


def observed_information(observations: Observations, weights: AnyArray) -> AnyArray:
    """Minus the Hessian of the log-likelihood at `weights`, of shape (m, m)."""
    width = len(weights)
    room = width if in_jax(weights) else width_for(width - 1)
    whole = gradient_and_information(observations, padded(weights, room), width - 1)[1]
    columns = whole[:width, 1:width] - whole[:width, :1]
    return columns[1:] - columns[:1]


def gradient_and_information(
    observations: Observations, weights: AnyArray, degree: Degree
) -> tuple[Array, Array]:
    """The log-likelihood's gradient and minus its Hessian, with every weight a free coordinate."""
    if not in_jax(observations, weights):
        observations = with_padding(observations)
    return _derivatives(observations, weights, degree)


@program
def _derivatives(
    observations: Observations, weights: AnyArray, degree: Degree
) -> tuple[Array, Array]:
    # Densities are linear in the weights, so the Hessian is minus the scores' outer product.
    rows, counts = observations.rows(degree, len(weights)), observations.counts
    scores = rows / jnp.where(counts > 0, matmul(weights, rows), 1)
    return matmul(scores, counts), matmul(scores * counts, scores.T)


def fisher_information(dist: Bernstein, indices: Sequence[int] | None = None) -> AnyArray:
    """The expected information of one observation about the weights p_1..p_m.

    Entry (i, k) is the integral of (beta_i - beta_0)(beta_k - beta_0) / f, with beta_i for
    component i. It is inf where that diverges, as it can if f is zero at an end: with p_0 = 0,
    every entry does.

    Args:
        dist: The distribution, or a batch of them.
        indices: The subset of 1..m to keep, in this order. By default all.

    >>> print(bj.fisher_information(bj.Bernstein([0.5, 0.5])).round(6))
    [[1.333333]]
    """
    if not isinstance(dist, Bernstein):
        raise TypeError(f"dist must be a Bernstein, such as `fit.dist`, not {type(dist).__name__}.")
    kept = (
        np.arange(1.0, dist.degree + 1)
        if indices is None
        else real_vector(list(indices), "indices")
    )
    bad = ~np.isin(kept, np.arange(1, dist.degree + 1))
    remedy = "Weight 0 is fixed by the others, so it has no index."
    refuse(bad, kept, f"indices are not whole numbers in 1..{dist.degree}", remedy)
    weights = dist.weights if is_traced(dist.weights) else np.array(dist.weights, float)
    return _expected(weights, kept.astype(int))


@program
@partial(jnp.vectorize, signature="(w)->(k,k)", excluded={1})
def _expected(weights: Array, indices: Array) -> Array:
    # The tanh-sinh rule, whose nodes crowd the ends enough for a density that is tiny there.
    width, degree = len(weights), len(weights) - 1
    s, step = np.linspace(-4, 4, max(2048, 128 * math.isqrt(width)), retstep=True)
    t, u = expit(np.pi * np.sinh(s)), expit(-np.pi * np.sinh(s))
    log_size = np.log(step * np.pi * np.cosh(s) * t * u)
    t, u, log_size = (jnp.asarray(array, weights.dtype) for array in (t, u, log_size))
    log_density = log_polynomial(width * weights, t, u)
    components = width * scaled_basis(width, degree, t, u, (log_density - log_size) / 2)
    contrasts = components[indices] - components[0]
    zeros_at_top = jnp.argmax(weights[::-1] > 0)
    diverges = (weights[0] == 0) | (2 * degree - indices - indices[:, None] < zeros_at_top)
    return jnp.where(diverges, jnp.inf, matmul(contrasts, contrasts.T))


def shifted(scale: Scale, shift: AnyArray) -> Scale:
    if isinstance(scale, Support) or not len(shift):
        return scale
    return scale._replace(warp=scale.warp._moved(shift))  # pyright: ignore


class Quantity(ABC):
    """A function of the distribution, as one of a vector: the weights, then shifts of the warp."""

    def __init__(self, shifts: int) -> None:
        self.shifts = shifts

    @abstractmethod
    def value(self, vector: AnyArray, scale: Scale) -> AnyArray: ...

    @abstractmethod
    def slopes(self, vector: AnyArray, scale: Scale) -> AnyArray:
        """The derivative of `value`, with the vector on a last axis."""

    def values(self, vectors: AnyArray, scale: Scale) -> Iterator[AnyArray]:
        """The value at each vector, in blocks, of which the caller may want only the first."""
        return (self.value(vector, scale)[None] for vector in vectors)

    def _parts(self, vector: AnyArray, scale: Scale) -> tuple[AnyArray, Scale]:
        width = len(vector) - self.shifts
        return vector[:width], shifted(scale, vector[width:])


class Methods(Quantity):
    """Methods of a concrete distribution, each with its argument if it has one, as one vector."""

    def __init__(self, shifts: int, *calls: tuple) -> None:
        super().__init__(shifts)
        self.methods = tuple(call[0] for call in calls)
        self.arguments = [call[1:] for call in calls]

    @np.errstate(all="ignore")
    def value(self, vector: AnyArray, scale: Scale) -> AnyArray:
        weights, scale = self._parts(vector, scale)
        calls = _located(self.methods, self.arguments, scale)
        return np.hstack([method(weights, scale, *more) for method, *more in calls])

    @np.errstate(all="ignore")
    def slopes(self, vector: AnyArray, scale: Scale) -> AnyArray:
        weights, calls = (
            self._parts(vector, scale)[0],
            _located(self.methods, self.arguments, scale),
        )
        own = np.vstack([weight_slopes(method, weights, scale, *more) for method, *more in calls])  # pyright: ignore
        if not self.shifts:
            return own
        return np.c_[own, _warp_slopes(self.methods, self.shifts, self.arguments, weights, scale)]


def _located(names: tuple[Callable, ...], arguments: list[tuple], scale: Scale) -> list[tuple]:
    return [
        (
            method,
            *(x if method is beta_mixture.icdf else beta_mixture.locate(scale, x) for x in more),
        )
        for method, more in zip(names, arguments, strict=True)
    ]


@partial(program, static=2, work="errors")
def _warp_slopes(
    names: tuple[Callable, ...],
    shifts: int,
    arguments: list[tuple],
    weights: AnyArray,
    scale: Scale,
) -> Array:
    def values(shift: Array) -> Array:
        calls = _located(names, arguments, moved := shifted(scale, shift))
        return jnp.hstack([method(weights, moved, *more) for method, *more in calls])

    return jacobian(values, jnp.zeros(shifts))


class Function(Quantity):
    """The user's function. Compiling it pays only over `many` rows."""

    def __init__(self, shifts: int, fn: Callable[[Bernstein], object], *, many: bool) -> None:
        super().__init__(shifts)
        self.fn, self.many, self.is_cheap = fn, many, False
        self._compiled_value = program(self._at)
        self._compiled_values = program(jax.vmap(self._at, (0, None)))
        self._compiled_slopes = program(
            lambda v, scale: jacobian(partial(self._at, scale=scale), v)
        )

    def _at(self, vector: AnyArray, scale: Scale) -> Array:
        return self._of(*self._parts(vector, scale))

    def _of(self, weights: AnyArray, scale: Scale, centre: Centre | None = None) -> Array:
        dist = unchecked(weights, *scale.ends, warp_of(scale), centre)
        return called(self.fn, dist, weights.dtype)

    def value(self, vector: AnyArray, scale: Scale) -> AnyArray:
        if in_jax(vector):
            return self._at(vector, scale)
        with float64():
            value = self._compiled_value(vector, scale) if self.many else self._at(vector, scale)
        if is_traced(value):
            raise TypeError(
                "fn closes over a traced value, but the fit is concrete. Call `estimate` outside "
                "jit, vmap or grad; fn may return an array for many points at once."
            )
        return np.asarray(value)

    def values(self, vectors: AnyArray, scale: Scale) -> Iterator[AnyArray]:
        if self.many or in_jax(vectors, scale):
            return iter([self._compiled_values(vectors, scale)])
        if self.is_cheap:
            return super().values(vectors, scale)
        with float64():
            return iter([np.asarray(jax.vmap(self._at, (0, None))(vectors, scale))])

    def slopes(self, vector: AnyArray, scale: Scale) -> AnyArray:
        if self.many or in_jax(vector):
            return self._compiled_slopes(vector, scale)
        weights, shift = np.split(vector, [len(vector) - self.shifts])
        centre = Centre(weights)  # which knows the derivatives of the usual methods

        def slopes(function: Callable[[Array], Array], at: np.ndarray) -> np.ndarray:
            found = jax.vmap(lambda change: jax.jvp(function, (at,), (change,))[1])(np.eye(len(at)))
            return np.moveaxis(np.asarray(found), 0, -1)

        with float64():
            parts = [slopes(lambda weights: self._of(weights, scale, centre), weights)]
            if self.shifts:
                parts.append(slopes(lambda shift: self._of(weights, shifted(scale, shift)), shift))
        self.is_cheap = centre.sufficed
        return np.concatenate(parts, axis=-1)


def lifting(degree: Degree, width: int, options: Options) -> AnyArray:
    """The matrix that takes `width` weights of `degree` to those that the user's function sees.

    A fixed degree is seen as it is. Selected ones are elevated to a few sizes that share programs.
    """
    if not options.selects:
        return np.eye(width)
    if in_jax(degree):
        return elevated(jnp.eye(width), degree, width - 1)
    size = 64 if width <= 64 else min(bucket(width, 256), MAX_DEGREE + 1)
    return elevated(np.eye(width), degree, size - 1)


def same_value(value: AnyArray, other: AnyArray, se: AnyArray) -> None:
    """Warn unless the function gave the same for the fit as for the fit at a higher degree."""
    with np.errstate(invalid="ignore"):
        differs = abs(value - other) > 0.1 * np.maximum(abs(value), abs(other)) + se / 10 + 1e-12
    if differs.any():
        warn(
            "The function gives another value when the same density is written at a higher degree, "
            "so its interval cannot be trusted. For a function of the weights, fix the degree."
        )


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


_PROBES = 64  # of each kind: single components, and draws around the fit


@np.errstate(invalid="ignore", over="ignore")
def information_interval(
    outcome: Outcome,
    options: Options,
    quantity: Quantity,
    value: AnyArray,
    level: float = 0.95,
    simultaneous: bool = False,
) -> Estimate:
    """The estimate `value` of `quantity`, with its error and interval.

    This is the delta method, widened where weights of zero could rise, and cut to the range that
    the quantity can take. If the degree was selected, it is applied to a refit at twice the degree.
    """
    sample, solution, is_concrete = outcome.sample, outcome.solution, not in_jax(outcome)
    scale, shifts, count = sample.support, quantity.shifts, value.size
    if options.selects:
        if isinstance(sample.observations, Points) and (not is_concrete or outcome.step > 0):
            sample = sample._replace(observations=cells(sample.observations, outcome.step, scale))
        solution = _wider(sample.observations, outcome.restriction, solution, 2 + shifts // 2)
    found = sampled_spread(sample, outcome.restriction, solution, options, shifts)

    lift = lifting(solution.degree, len(solution.weights), options).astype(solution.weights.dtype)
    size, width = lift.shape[1], found.factor.shape[1] - shifts
    vector = padded(solution.weights @ lift, size + shifts)
    centre, flat = quantity.value(vector, scale), value.ravel()
    same_shape(value, centre)
    lift, slopes = padded(lift.T, width).T, quantity.slopes(vector, scale).reshape(count, -1).T
    columns = lift @ slopes[:size], slopes[size:], centre.ravel(), flat
    columns = [padded(column, bucket(count, 512) if is_concrete else count) for column in columns]
    limits = _limits(simultaneous and count > 1, found, level, *columns)
    se, lower, upper, least, most = (column[:count] for column in limits)
    if is_concrete and options.selects and len(outcome.weights) <= size:
        own = elevated(outcome.weights, outcome.weights_degree, size - 1)
        same_value(flat, quantity.value(padded(own, size + shifts), scale).ravel(), se)

    for block in _probed(quantity, scale, padded(solution.weights, width), found, lift):
        block = block.reshape(len(block), -1)
        least = block.min(axis=0, where=block == block, initial=np.inf).clip(max=least)
        most = block.max(axis=0, where=block == block, initial=-np.inf).clip(min=most)
        at_zero = abs(least) <= 1e-12 * se  # as low as a density or a probability goes
        if is_concrete and (((least <= lower) | at_zero) & (most >= upper)).all():
            break
    parts = se, lower.clip(min=least), upper.clip(max=most)
    return Estimate(value, *(part.reshape(value.shape) for part in parts))


def of_methods(outcome: Outcome, options: Options, *calls: tuple) -> Estimate:
    """Intervals for a concrete fit, given pairs such as (methods.cdf, x)."""
    quantity = Methods(options.shifts, *calls)
    vector = padded(outcome.weights, len(outcome.weights) + quantity.shifts)
    return information_interval(
        outcome, options, quantity, quantity.value(vector, outcome.sample.support)
    )


def _wider(
    observations: Observations, restriction: Restriction, solution: Solution, more: int
) -> Solution:
    """The maximum at degree 2m + `more`, whose bias is small beside its error."""
    top = min(2 * len(solution.weights) - 2 + more, MAX_DEGREE)
    if in_jax(solution):
        degrees = jnp.minimum(2 * solution.degree + more, top)[None]
        solved = solve_traced(observations, restriction, Effort(), degrees, np.ones(1), top + 1)
    else:
        degrees = np.array([top])
        request = Request(observations, restriction, degrees, solution.weights)
        (solved,) = solve_all([request], Effort(), stacked=False)
        if solved.optimum.log_likelihood[0] == -np.inf:  # zeros at fixed indices may rule it out
            return solution
    optimum, weights, mode, _ = entries(solved, 0)
    return Solution(degrees[0], weights[: top + 1], optimum.shares, mode)


@partial(program, static=1)
def _limits(
    is_band: bool,
    found: Spread,
    level: float,
    weight_slopes: AnyArray,
    warp_slopes: AnyArray,
    centre: AnyArray,
    value: AnyArray,
) -> tuple[Array, ...]:
    """The errors and limits of linear functions, and the lower and higher of their two values."""
    slopes, boundary = jnp.vstack([weight_slopes, warp_slopes]), found.boundary
    loadings, gains = matmul(found.factor, slopes), matmul(boundary.directions, slopes)
    se = Covariance(loadings, jnp.zeros(len(loadings), bool)).errors(loadings)
    z = critical_value(jnp.where((se > 0) & (se < jnp.inf), loadings / se, 0), level, is_band)

    # Where a function rests on weights of zero, raising one goes further than the delta method.
    # A band must also hold where both add up, so there they may share the fall of z^2 / 2.
    down = up = z * se
    for fraction in (0.25, 0.5, 0.75, 1) if is_band else (1,):
        length = fraction * boundary.reach(z)
        left = jnp.maximum(z**2 - 2 * boundary.slope * length - boundary.curvature * length**2, 0)
        usual, moved = jnp.sqrt(left)[:, None] * se if is_band else 0, length[:, None] * gains
        down = jnp.maximum(down, (usual - moved).max(axis=0))
        up = jnp.maximum(up, (usual + moved).max(axis=0))
    one_sided = abs(boundary.reach(Z95)[:, None] * gains).max(axis=0) / Z95
    known = jnp.isfinite(centre + down + up)
    return (
        jnp.where(known, jnp.maximum(se, one_sided), jnp.inf),
        jnp.where(known, jnp.minimum(centre - down, value), -jnp.inf),
        jnp.where(known, jnp.maximum(centre + up, value), jnp.inf),
        jnp.fmin(value, centre),
        jnp.fmax(value, centre),
    )


def _probed(
    quantity: Quantity, scale: Scale, weights: AnyArray, found: Spread, lift: AnyArray
) -> Iterator[AnyArray]:
    """Blocks of values, at which the quantity shows its range.

    Densities, probabilities, quantiles and moments are extreme at single components, the entropy
    at the uniform density, and the variance at the two ends together. For any other function, far
    draws around the fit make sure that nothing plausible is cut off.
    """
    (width, size), shifts = lift.shape, quantity.shifts
    single = np.eye(size)[np.linspace(0, size - 1, _PROBES - 2).round().astype(int)]
    special = single[0], single[-1], np.full(size, 1 / size), (single[0] + single[-1]) / 2
    fixed = np.vstack([*special, single[1:-1]])  # as many as the draws: one shape
    yield from quantity.values(padded(fixed, size + shifts).astype(weights.dtype), scale)

    factor = found.full_factor()
    normals = np.random.default_rng(0).standard_normal((_PROBES, len(factor)))
    moves = (np.geomspace(0.5, 8, _PROBES)[:, None] * normals).astype(weights.dtype) @ factor
    draws = (weights + moves[:, :width]).clip(min=0)
    draws = padded(draws / draws.sum(axis=1, keepdims=True) @ lift, size + shifts)
    to_last = np.eye(shifts, size + shifts, size, weights.dtype)
    yield from quantity.values(draws + moves[:, width:] @ to_last, scale)
