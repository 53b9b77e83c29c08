"""How a fitted copula or joint distribution would vary from sample to sample.

Each margin and each pair is fitted alone, so each row has an influence on the parameters of each:
the inverse of the information, times the row's score. Side by side, those influences give one
covariance for the whole, under any sampling. The scores and the delta method are by autodiff.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.legendre import legvander
from scipy.linalg import block_diag

from bernjax._data.pairs import Distinct
from bernjax._data.table import Table
from bernjax._inference.covariance import Covariance
from bernjax._inference.delta import Estimate
from bernjax._inference.sandwich import square_root, variance_of_total
from bernjax._models.estimate import (
    NotTraceable,
    called,
    check_request,
    estimate_from,
    estimate_of,
    same_shape,
)
from bernjax._runtime.arrays import AnyArray, T, bucket, padded
from bernjax._runtime.programs import float64, program

_ONE_BY_ONE = (
    8  # outputs whose gradients take less time apart than a program for all would to compile
)


class Influence(NamedTuple, Generic[T]):
    """A model with p parameters that are 0 at the fit, and what moves them."""

    build: Callable[[AnyArray], T]
    of_cells: np.ndarray  # (cells, p): the change that one more count in a cell would make
    of_row: np.ndarray  # the cell of each row of the table
    unseen: np.ndarray  # (k, p): further directions of error, on which the rows are silent


def influence_of_scores(
    scores: np.ndarray, counts: np.ndarray, efficiency: float
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse information for the counts, and the directions of error that its prior adds.

    The parameters are shares and logits, of order 1. A standard normal prior on them bounds the
    directions that no row bears on, such as the dependence within a large cell.
    """
    inverse = np.linalg.inv(np.eye(scores.shape[1]) + efficiency * (scores.T * counts) @ scores)
    return efficiency * inverse, inverse


class Variation(NamedTuple, Generic[T]):
    """A model as a function of parameters that are 0 at the fit, and their covariance."""

    build: Callable[[AnyArray], T]
    factor: np.ndarray  # the covariance is factor.T @ factor

    def estimate(
        self, fn: Callable[[T], object], fitted: T, level: float, simultaneous: bool
    ) -> Estimate:
        """`fn(fitted)`, with the error and the interval of this model, which may be a wider one."""
        check_request(fn, level)
        covariance = Covariance(self.factor, np.zeros(len(self.factor), bool))  # pyright: ignore
        start = np.zeros(self.factor.shape[1])

        def quantity(params: AnyArray) -> Array:
            return called(fn, self.build(params), np.dtype(float))

        with float64():
            value, centre = (
                np.asarray(called(fn, fitted, np.dtype(float))),
                np.asarray(quantity(start)),
            )
            same_shape(value, centre)
            try:
                slopes = self._slopes(quantity, value)
            except NotTraceable:
                found = estimate_of(fn, self.build, start, covariance, level, simultaneous)
            else:
                # A negative entry is mirrored, so that it finds a bound at -1 as it would at 1.
                signs = np.where(centre < 0, -1, 1)

                def at_points(points: np.ndarray) -> np.ndarray:
                    # NumPy's parameters give a concrete model, which has nothing to compile.
                    return signs * np.array([quantity(point) for point in points])

                found = estimate_from(
                    abs(centre), signs * slopes, at_points, start, covariance, level, simultaneous
                )
                ends = np.sort([signs * found.lower, signs * found.upper], axis=0)
                found = found._replace(lower=ends[0], upper=ends[1])
        lower, upper = np.fmin(found.lower, value), np.fmax(found.upper, value)
        return Estimate(value[()], found.se[()], lower, upper)

    def _slopes(self, quantity: Callable[[Array], Array], value: np.ndarray) -> np.ndarray:
        """Along each direction. A vine has hundreds of those, so the outputs are pulled back."""
        if not value.size:
            raise ValueError("fn returned an empty array, so there is nothing to estimate.")
        _, pull_back = jax.vjp(quantity, jnp.zeros(self.factor.shape[1]))
        units = np.eye(value.size).reshape(-1, *value.shape)
        if value.size <= _ONE_BY_ONE:
            gradients = np.array([pull_back(unit)[0] for unit in units])
        else:
            (gradients,) = jax.lax.map(pull_back, units, batch_size=_ONE_BY_ONE)
        return (self.factor @ np.asarray(gradients).T).reshape(-1, *value.shape)


def variation(
    blocks: Sequence[Influence], assemble: Callable[[list], T], table: Table
) -> Variation[T]:
    """The model that `assemble` makes from those of the blocks."""
    influences = np.concatenate([block.of_cells[block.of_row] for block in blocks], axis=1)
    unseen = np.asarray(block_diag(*(block.unseen for block in blocks)))
    size = bucket(influences.shape[1], 16)
    covariance = _variance_of_total(padded(influences, size), table)
    covariance += padded(unseen, size).T @ padded(unseen, size)
    stops = np.cumsum([block.of_cells.shape[1] for block in blocks]).tolist()
    builds, factor = [block.build for block in blocks], np.asarray(_square_root(covariance))
    return Variation(partial(_assembled, assemble, builds, stops), factor)


@program
def _square_root(covariance: AnyArray) -> AnyArray:
    return square_root(jnp.asarray(covariance))


def _assembled(
    assemble: Callable[[list], T], builds: list, stops: list[int], params: AnyArray
) -> T:
    stretches = zip([0, *stops[:-1]], stops, strict=True)
    return assemble([build(params[a:b]) for build, (a, b) in zip(builds, stretches, strict=True)])


def _variance_of_total(values: np.ndarray, table: Table) -> np.ndarray:
    """The covariance of the sum of the (rows, k) values, each times its weight."""
    rows = bucket(len(values), 1024)
    values = values - np.average(values, axis=0, weights=table.counts)
    # c independent copies of a row add c times its square, and a weight of c adds c^2 times.
    are_independent = table.sampling == "independent" and table.clusters is None
    weights = table.counts ** (0.5 if are_independent and table.weights_are_counts else 1)
    clusters = None if table.clusters is None else padded(table.clusters, rows)
    arrays: tuple = padded(values.T, rows).T, padded(weights, rows), clusters
    return np.array(_compiled_variance(table.sampling == "chain", *arrays))


@partial(program, static=1)
def _compiled_variance(chain: bool, values: Array, weights: Array, clusters: Array | None) -> Array:
    return variance_of_total(values, weights, chain=chain, clusters=clusters)


def with_design_effect(rows: Distinct, table: Table) -> Distinct:
    """The rows, with the lower effective size that clusters or a chain give them.

    It is measured on what a copula is fitted to: products of low polynomials in the ranks.
    """
    if table.clusters is None and table.sampling != "chain":
        return rows
    ranks = [rows.rank_cells(k, table.rows_per_count)[0] for k in range(len(rows.values))]
    features = [legvander(2 * t[rows.of_row] - 1, 2)[:, 1:] for t in ranks]
    products = np.concatenate([a * b for a, b in pairwise(features)], axis=1)
    products -= np.average(products, axis=0, weights=table.counts)
    if_independent = table.counts @ (products**2).sum(axis=1)
    actual = np.trace(_variance_of_total(products, table))
    return rows._replace(efficiency=float(min(rows.efficiency, if_independent / (actual + 1e-300))))
