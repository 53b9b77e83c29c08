"""How a fitted copula or joint distribution would vary from sample to sample.

Each margin and each pair is fitted alone, so each row has an influence on the parameters of each:
the inverse of the information, times the row's score. A copula of ranks is a fit in two stages, so
a row's score also has what it does by moving the others' ranks.

Side by side, the influences go into one sandwich, in `uncertainty_of`. That is where weights,
clusters and chains enter the errors: `variance_of_total` sums the influences within each cluster.

A *cell* is a distinct pair of ranks: a point, or a rectangle if its values tie.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from math import isqrt
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.legendre import legvander
from scipy.linalg import block_diag, null_space

from bernjax._core.arrays import AnyArray, T, bucket, cast, in_jax, matmul, namespace, padded
from bernjax._core.basis import component_angles, cosines
from bernjax._core.compiling import float64, program
from bernjax._data.table import Table
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.copula_formulas import LEAST_SHARE, Mixture
from bernjax._distribution.parametric import Part, by_blocks
from bernjax._distribution.warp import Warp
from bernjax._errors.covariance import Covariance, Dependence, design_effect, sandwich
from bernjax._errors.intervals import NotTraceable, Quantity, Uncertainty

from . import cells
from .pairs import Distinct, Pairs, PartLikelihood
from .search import STRONGEST, Solved

# Outputs whose gradients take less time apart than a program for all would to compile.
_ONE_BY_ONE = 8


class Influence(NamedTuple, Generic[T]):
    """A model with p parameters that are 0 at the fit, and what moves them."""

    build: Callable[[AnyArray], T]
    of_cells: np.ndarray  # (cells, p): the change that one more count in a cell would make
    of_row: np.ndarray  # the cell of each row of the table
    prior_factor: np.ndarray  # (k, p): a factor of the variance that the rows do not show


def _inverse_information(
    scores: np.ndarray, counts: np.ndarray, efficiency: float
) -> tuple[np.ndarray, np.ndarray]:
    """From the outer product of the scores: the inverse information, and its `prior_factor`.

    The parameters are shares and logits, of order 1. A standard normal prior on them bounds the
    directions that no row bears on, such as the dependence within a large cell. With that prior the
    information is A = identity + efficiency S'CS, for scores S and counts C. The first result is
    efficiency A^-1. The second is A^-1, since the prior adds A^-2 to the sandwich.
    """
    inverse = np.linalg.inv(np.eye(scores.shape[1]) + efficiency * (scores.T * counts) @ scores)
    return efficiency * inverse, inverse


def uncertainty_of(
    fitted: T, blocks: Sequence[Influence], assemble: Callable[[list], T], table: Table
) -> Uncertainty[T]:
    """That of the model which `assemble` makes from those of the blocks: the sandwich."""
    influences = np.concatenate([block.of_cells[block.of_row] for block in blocks], axis=1)
    size = bucket(influences.shape[1], 16)
    prior_factor = padded(np.asarray(block_diag(*(block.prior_factor for block in blocks))), size)
    bread = Covariance.of(np.eye(size))  # the influences already have the inverse information
    prior = prior_factor.T @ prior_factor
    covariance = sandwich(bread, padded(influences, size), _dependence(table), prior)
    stops = np.cumsum([block.of_cells.shape[1] for block in blocks]).tolist()
    build = partial(_assembled, assemble, [block.build for block in blocks], stops)
    return Uncertainty(build, np.zeros(size), covariance, chosen=fitted, quantity=_PulledBack)


def _dependence(table: Table) -> Dependence:
    return table.intake.dependence(are_counts=table.weights_are_counts)


class _PulledBack(Quantity[T]):
    """A vine has hundreds of directions and a function few outputs, so reverse mode is quicker."""

    def slopes(self, params: AnyArray, directions: AnyArray) -> AnyArray:
        try:
            value, pull_back = jax.vjp(self, jnp.asarray(params))
        except NotTraceable:
            return super().slopes(params, directions)
        units = np.eye(value.size, dtype=value.dtype).reshape(-1, *value.shape)
        if value.size <= _ONE_BY_ONE:
            gradients = jnp.stack([pull_back(unit)[0] for unit in units])
        else:
            (gradients,) = jax.lax.map(pull_back, units, batch_size=_ONE_BY_ONE)
        return matmul(directions, namespace(params).asarray(gradients).T).reshape(-1, *value.shape)

    def values(self, points: AnyArray) -> Iterator[AnyArray]:
        return super().values(points) if in_jax(points) else self.one_by_one(points)


def _assembled(
    assemble: Callable[[list], T], builds: list, stops: list[int], params: AnyArray
) -> T:
    stretches = zip([0, *stops[:-1]], stops, strict=True)
    return assemble([build(params[a:b]) for build, (a, b) in zip(builds, stretches, strict=True)])


def with_design_effect(rows: Distinct, table: Table) -> Distinct:
    """The rows, with the lower effective size that clusters or a chain give them.

    That size guides the choice of a model, and weighs the prior in `pair_influence`. It is measured
    on what a copula is fitted to: products of low polynomials in the ranks.
    """
    if not table.intake.is_dependent:
        return rows
    ranks = [rows.rank_cells(k, table.rows_per_count)[0] for k in range(len(rows.values))]
    features = [legvander(2 * t[rows.of_row] - 1, 2)[:, 1:] for t in ranks]
    products = np.concatenate([a * b for a, b in pairwise(features)], axis=1)
    effect = float(design_effect(products, _dependence(table)))
    return rows._replace(efficiency=float(np.fmin(rows.efficiency, 1 / (effect + 1e-300))))


@np.errstate(all="ignore")
def pair_influence(pairs: Pairs, solved: Solved) -> Influence[Mixture]:
    """Each cell's influence: its score and its effect on the ranks, times the inverse information.

    Parameter 0 is the *strength*, which is added to arctanh(tau) of every parametric part. The next
    ones move the positive shares in directions that keep the margins uniform. The last mixes in
    independence, and has no score.
    """
    solved = solved.without_unused_parts()
    parts, shares = solved.parts, solved.shares
    components = pairs.rows(solved.degree, PartLikelihood(pairs).rows(parts))
    positive = np.flatnonzero(shares > LEAST_SHARE / (solved.degree + 1) ** 2)
    directions = null_space(
        np.r_[components.equalities()[:, positive], np.ones((1, len(positive)))]
    ).T

    densities = components.mixed(shares)
    d_strength, d_centres, d_halves = _slopes(pairs, shares, parts)
    scores = (np.r_[[d_strength], directions @ components.subset(positive).rows()] / densities).T
    inverse, prior_factor = _inverse_information(scores, pairs.counts, pairs.efficiency)
    if pairs.has_estimated_margins:
        scores = scores + _through_ranks(pairs, scores, d_centres / densities, d_halves / densities)

    # Even if the share of independence is 0, it could be 1 / n without a row to show it. That keeps
    # an interval open when the dependence is almost perfect.
    prior_factor = np.asarray(block_diag(prior_factor, 1 / pairs.size))
    count = bucket(len(prior_factor), 16)  # padding lets mixtures share a program
    build = _copula_builder(solved, positive, directions, count)
    return Influence(
        build, padded(scores @ inverse, count), pairs.of_row, padded(prior_factor, count)
    )


def _copula_builder(
    solved: Solved, positive: np.ndarray, directions: np.ndarray, count: int
) -> Callable[[AnyArray], Mixture]:
    """From the `count` parameters that `pair_influence` describes to a copula."""
    width, parts, shares = solved.degree + 1, solved.parts, solved.shares
    to_independence = np.r_[np.full(width**2, 1 / width**2), np.zeros(len(parts))] - shares
    changes = np.zeros((count, len(shares)))  # of the shares, for each parameter
    changes[1 : len(directions) + 1, positive] = directions
    changes[len(directions) + 1] = to_independence
    # A tiny amount of independence gives the polynomial a share, and so its weights a derivative.
    centre = shares + 10 * LEAST_SHARE * to_independence
    return partial(_moved_copula, width, centre, changes, parts)


def _moved_copula(
    width: int, shares: np.ndarray, changes: np.ndarray, parts: tuple[Part, ...], params: AnyArray
) -> Mixture:
    taus = padded(np.array([part.tau for part in parts]), bucket(len(parts), 16))
    shares, changes = (padded(a, width**2 + len(taus)) for a in (shares, changes))
    weights, own, taus = _moved_leaves(width, shares, changes, taus, params)
    moved = zip(parts, own, taus, strict=False)
    return Mixture(
        weights, tuple(replace(part, share=share, tau=tau) for part, share, tau in moved)
    )


@partial(program, static=1, work="errors")
def _moved_leaves(
    width: int, shares: AnyArray, changes: AnyArray, taus: AnyArray, params: AnyArray
) -> tuple[Array, list[Array], list[Array]]:
    """The weights, and each part's share and tau. They are valid however long the step."""
    shares = jnp.maximum(shares + params @ changes, 1e-300)
    weights, own = shares[: width**2], shares[width**2 :] / shares.sum()
    taus = jnp.tanh(jnp.arctanh(taus) + params[0]).clip(1e-3, (1 + STRONGEST) / 2)
    return (weights / weights.sum()).reshape(width, width), list(own), list(taus)


def _slopes(
    pairs: Pairs, shares: np.ndarray, parts: tuple[Part, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The derivatives of each cell's density: in the strength, its centres and its halves."""
    width = isqrt(len(shares) - len(parts))
    weights = shares[: width**2].reshape(width, width)
    d_centres, d_halves = by_blocks(partial(_polynomial_slopes, weights), *pairs[:2])
    d_strength = np.zeros(len(pairs.counts))
    for group in pairs.groups():
        order = slice(None, None, -1 if group.is_transposed else 1)
        for part, share in zip(parts, shares[width**2 :], strict=True):
            own = part.transposed() if group.is_transposed else part
            cell = group.sides, group.centres, group.halves
            d_tau, centres, halves = cells.mean_density_slopes(own, *cell)
            d_strength[group.rows] += share * (1 - part.tau**2) * d_tau
            d_centres[order, group.rows] += share * centres
            d_halves[order, group.rows] += share * halves
    return d_strength, d_centres, d_halves


@partial(program, work="errors")
def _polynomial_slopes(weights: AnyArray, centres: Array, halves: Array) -> tuple:
    def total(centres: Array, halves: Array) -> Array:
        first, second = map(partial(cells.mean_betas, len(weights)), centres, halves)
        return (first @ weights * second).sum()

    return jax.grad(total, (0, 1))(centres, halves)


def _through_ranks(
    pairs: Pairs, scores: np.ndarray, d_centres: np.ndarray, d_halves: np.ndarray
) -> np.ndarray:
    """What a row adds to the total score by raising the ranks above it (Genest et al., 1995).

    The slopes are those of each cell's log-likelihood. On average, the derivative of a score in a
    rank is minus the score times that slope. Minus the sum over the cells above a row is the sum
    over those below it, less a constant that the sandwich's centring removes.
    """
    total, shares = np.zeros_like(scores), pairs.counts / pairs.counts.sum()
    for axis in range(2):
        for sign in (-1, 1):
            edges = pairs.centres[axis] + sign * pairs.halves[axis]
            slopes = shares * (d_centres[axis] + sign * d_halves[axis]) / 2
            order = np.argsort(edges)
            below = np.pad((slopes[:, None] * scores)[order].cumsum(axis=0), ((1, 0), (0, 0)))
            for side in ("left", "right"):  # a row raises its own rank by half
                total += below[edges[order].searchsorted(pairs.centres[axis], side)] / 2
    return total


def independence_influence(rows: Distinct) -> Influence[Mixture]:
    """A pair that was taken as independent could have a Spearman's rho of about 1 / sqrt(n)."""
    prior_factor = np.full((1, 1), rows.size**-0.5)
    return Influence(
        _weakly_dependent, np.zeros((1, 1)), np.zeros(len(rows.of_row), np.int8), prior_factor
    )


def _weakly_dependent(rho: AnyArray) -> Mixture:
    return Mixture((1 + jnp.clip(3 * rho[0], -1, 1) * jnp.array([[1, -1], [-1, 1]])) / 4)


def margin_influence(margin: Bernstein, rows: Distinct, column: int) -> Influence[Bernstein]:
    """The warp moves in its location and scale, and smooth waves tilt the weights.

    That is a wider model than the one that was chosen, so the error allows for the choice.
    """
    with float64():
        wider = cast(margin.elevate(bucket(margin.degree + 1, 32) - 1), float, np)
    values, index = np.unique(rows.values[column], return_inverse=True)
    (scores,) = by_blocks(partial(_margin_scores, wider), values)
    scores = np.nan_to_num(scores.T, posinf=0, neginf=0)  # a value at a hard end has no slope
    inverse, prior_factor = _inverse_information(
        scores, np.bincount(index, rows.counts), rows.efficiency
    )
    return Influence(
        partial(_moved_margin, wider), scores @ inverse, index[rows.of_row], prior_factor
    )


def _waves(width: int) -> np.ndarray:
    """Cosines on the scale where components are equally wide. Degree m resolves 2 sqrt(m)."""
    return cosines(2 * isqrt(width), component_angles(width)) / np.sqrt(2)


def _moved_margin(margin: Bernstein, params: AnyArray) -> Bernstein:
    weights = margin.weights * jnp.exp(params[2:] @ _waves(len(margin.weights)))
    if isinstance(warp := margin.warp, Warp):
        loc, scale = warp.loc + warp.scale * params[0], warp.scale * jnp.exp(params[1])
        warp = replace(warp, loc=loc, scale=scale)
    return Bernstein(weights / weights.sum(), margin.support, warp=warp)


@partial(program, work="errors")
def _margin_scores(margin: Bernstein, values: Array) -> tuple[Array]:
    start = jnp.zeros(2 + len(_waves(len(margin.weights))))
    return (jax.jacfwd(lambda params: _moved_margin(margin, params).log_prob(values))(start).T,)
