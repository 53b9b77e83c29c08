"""The scores of a pair's copula and of a margin, as the influence of each row on each."""

from dataclasses import replace
from functools import partial
from math import isqrt

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import null_space

from bernjax._data.pairs import Distinct, Pairs, PartLikelihood
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.joint import cells
from bernjax._distribution.joint.formulas import LEAST_SHARE, Mixture
from bernjax._distribution.joint.parametric import Part
from bernjax._distribution.joint.pointwise import by_blocks
from bernjax._distribution.warp import Warp
from bernjax._runtime.arrays import AnyArray, bucket, cast, padded
from bernjax._runtime.programs import float64, program

from .errors import Influence, influence_of_scores
from .families import STRONGEST
from .search import Solved


@np.errstate(all="ignore")
def of_pair(pairs: Pairs, solved: Solved) -> Influence[Mixture]:
    """The positive shares move in ways that keep the margins, and the parts' strengths as one."""
    solved = solved.without_unused_parts()
    size, parts, shares = (solved.degree + 1) ** 2, solved.parts, solved.shares
    rows = pairs.rows(solved.degree, PartLikelihood(pairs).rows(parts))
    face = np.flatnonzero(shares > LEAST_SHARE / size)
    moves = null_space(np.r_[rows.equalities()[:, face], np.ones((1, len(face)))]).T

    densities = rows.mixed(shares)
    to_strength, to_centres, to_halves = _slopes(pairs, shares, parts)
    scores = (np.r_[[to_strength], moves @ rows.rows(face)] / densities).T
    inverse, unseen = influence_of_scores(scores, pairs.counts, pairs.efficiency)
    if pairs.has_estimated_margins:
        scores = scores + _through_ranks(
            pairs, scores, to_centres / densities, to_halves / densities
        )

    # One more parameter mixes in independence. Even if its share is 0, it could be 1 / n without a
    # row to show it, and that keeps an interval open when the dependence is almost perfect.
    towards_independence = np.r_[np.full(size, 1 / size), np.zeros(len(parts))] - shares
    count = bucket(len(moves) + 2, 16)  # padding lets mixtures share a program
    loadings = np.zeros((count, len(shares)))
    loadings[1 : len(moves) + 1, face], loadings[len(moves) + 1] = moves, towards_independence
    unseen = np.pad(unseen, (0, 1))
    unseen[-1, -1] = 1 / pairs.size
    # A trace of it gives the polynomial a share, and so its weights a derivative.
    centre = shares + 10 * LEAST_SHARE * towards_independence
    build = partial(_moved_copula, solved.degree + 1, centre, loadings, parts)
    return Influence(build, padded(scores @ inverse, count), pairs.of_row, padded(unseen, count))


def _moved_copula(
    width: int, shares: np.ndarray, loadings: np.ndarray, parts: tuple[Part, ...], params: AnyArray
) -> Mixture:
    taus = padded(np.array([part.tau for part in parts]), bucket(len(parts), 16))
    shares, loadings = (padded(a, width**2 + len(taus)) for a in (shares, loadings))
    weights, own, taus = _moved_leaves(width, shares, loadings, taus, params)
    moved = zip(parts, own, taus, strict=False)
    return Mixture(
        weights, tuple(replace(part, share=share, tau=tau) for part, share, tau in moved)
    )


@partial(program, static=1, work="errors")
def _moved_leaves(
    width: int, shares: AnyArray, loadings: AnyArray, taus: AnyArray, params: AnyArray
) -> tuple[Array, list[Array], list[Array]]:
    """The weights, and each part's share and tau. They are valid however long the step."""
    shares = jnp.maximum(shares + params @ loadings, 1e-300)
    weights, own = shares[: width**2], shares[width**2 :] / shares.sum()
    taus = jnp.tanh(jnp.arctanh(taus) + params[0]).clip(1e-3, (1 + STRONGEST) / 2)
    return (weights / weights.sum()).reshape(width, width), list(own), list(taus)


def _slopes(
    pairs: Pairs, shares: np.ndarray, parts: tuple[Part, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The derivatives of each cell's density: in the strength, its centres and its halves."""
    width = isqrt(len(shares) - len(parts))
    weights = shares[: width**2].reshape(width, width)
    to_centres, to_halves = by_blocks(partial(_polynomial_slopes, weights), *pairs[:2])
    to_strength = np.zeros(len(pairs.counts))
    for group in pairs.groups():
        order = slice(None, None, -1 if group.is_transposed else 1)
        for part, share in zip(parts, shares[width**2 :], strict=True):
            own = part.transposed() if group.is_transposed else part
            cell = group.sides, group.centres, group.halves
            to_tau, centres, halves = cells.mean_density_slopes(own, *cell)
            to_strength[group.rows] += share * (1 - part.tau**2) * to_tau
            to_centres[order, group.rows] += share * centres
            to_halves[order, group.rows] += share * halves
    return to_strength, to_centres, to_halves


@partial(program, work="errors")
def _polynomial_slopes(weights: AnyArray, centres: Array, halves: Array) -> tuple:
    def total(centres: Array, halves: Array) -> Array:
        first, second = map(partial(cells.mean_betas, len(weights)), centres, halves)
        return (first @ weights * second).sum()

    return jax.grad(total, (0, 1))(centres, halves)


def _through_ranks(
    pairs: Pairs, scores: np.ndarray, to_centres: np.ndarray, to_halves: np.ndarray
) -> np.ndarray:
    """What a row adds to the total score by raising the ranks above it (Genest et al., 1995).

    The slopes are those of each cell's log-likelihood. On average, the derivative of a score in a
    rank is minus the score times that slope.
    """
    total, shares = np.zeros_like(scores), pairs.counts / pairs.counts.sum()
    for axis in range(2):
        for sign in (-1, 1):
            edges = pairs.centres[axis] + sign * pairs.halves[axis]
            slopes = shares * (to_centres[axis] + sign * to_halves[axis]) / 2
            order = np.argsort(edges)
            below = np.pad((slopes[:, None] * scores)[order].cumsum(axis=0), ((1, 0), (0, 0)))
            for side in ("left", "right"):  # a row raises its own rank by half
                total += below[edges[order].searchsorted(pairs.centres[axis], side)] / 2
    return total


def of_independence(rows: Distinct) -> Influence[Mixture]:
    """A pair that was taken as independent could have a Spearman's rho of about 1 / sqrt(n)."""
    unseen = np.full((1, 1), rows.size**-0.5)
    return Influence(
        _weakly_dependent, np.zeros((1, 1)), np.zeros(len(rows.of_row), np.int8), unseen
    )


def _weakly_dependent(rho: AnyArray) -> Mixture:
    return Mixture((1 + jnp.clip(3 * rho[0], -1, 1) * jnp.array([[1, -1], [-1, 1]])) / 4)


def of_margin(margin: Bernstein, rows: Distinct, column: int) -> Influence[Bernstein]:
    """The warp moves in its location and scale, and smooth waves tilt the weights.

    That is a wider model than the one that was chosen, so the error allows for the choice.
    """
    with float64():
        wider = cast(margin.elevate(bucket(margin.degree + 1, 32) - 1), float, np)
    values, index = np.unique(rows.values[column], return_inverse=True)
    (scores,) = by_blocks(partial(_margin_scores, wider), values)
    scores = np.nan_to_num(scores.T, posinf=0, neginf=0)  # a value at a hard end has no slope
    inverse, unseen = influence_of_scores(scores, np.bincount(index, rows.counts), rows.efficiency)
    return Influence(partial(_moved_margin, wider), scores @ inverse, index[rows.of_row], unseen)


def _waves(width: int) -> np.ndarray:
    """Cosines on the scale where components are equally wide. Degree m resolves 2 sqrt(m)."""
    angles = 2 * np.arcsin(np.sqrt((np.arange(width) + 0.5) / width))
    return np.cos(np.arange(1, 2 * isqrt(width) + 1)[:, None] * angles)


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
