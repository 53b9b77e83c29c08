"""The structure of a vine, tree by tree: each links the pairs that depend on each other the most.

This is the method of Dissmann, Brechmann, Czado and Kurowicka (2013). A tree is the maximum
spanning tree of the log-likelihood that a copula is likely to gain on each allowed edge.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import scipy
from numpy.polynomial.legendre import legvander
from scipy.special import ndtri

from bernjax._distribution.vine import Conditionals, Edge, Vine

from . import cells
from .pairs import Distinct, Pairs, pairs_of
from .search import INDEPENDENCE, Solved, search

_EXAMINED = 2**14  # rows: they measure a pair's strength to within 0.01


def fitted_edges(
    columns: list[np.ndarray], rows: Distinct
) -> Iterator[tuple[Edge, Pairs | None, Solved]]:
    """Each edge with its data and its fit. A pair that looks independent has no data.

    Each column has the centres and the half-lengths of its values, on the uniform scale.
    """
    cdfs = Conditionals(Vine((), ()), dict(enumerate(columns)), cells.conditional)
    some = np.sort(np.random.default_rng(0).permutation(len(rows.counts))[:_EXAMINED])
    counts, has_many_more = rows.counts[some], len(rows.counts) > 2 * _EXAMINED
    # A node is a set of variables, with the two nodes of the tree before that it joins.
    nodes = {frozenset([k]): {frozenset[int]()} for k in range(len(columns))}
    for depth in range(len(columns) - 1):
        sets, edges, costs = list(nodes), {}, np.zeros((len(nodes), len(nodes)))
        for (i, a), (j, b) in combinations(enumerate(sets), 2):
            if nodes[a] & nodes[b]:
                edge = Edge(min(a - b), min(b - a), a & b)
                u, v = (column[0, some] for column in cdfs.of(edge))
                gain, is_promising = _likely_gain(u, v, counts, rows.efficiency * counts.sum())
                edges[i, j], costs[i, j] = (edge, is_promising or has_many_more), 1 / (1 + gain)
        cdfs.forget(depth)
        nodes = {}
        for i, j in sorted(
            zip(*scipy.sparse.csgraph.minimum_spanning_tree(costs).nonzero(), strict=True)
        ):
            (edge, is_promising), pairs, solved = edges[min(i, j), max(i, j)], None, INDEPENDENCE
            if is_promising:
                pairs = pairs_of(*cdfs.of(edge), rows)
                solved = search(pairs, None)
            cdfs.link(edge, None if solved is INDEPENDENCE else solved.mixture())
            nodes[edge.variables] = {sets[i], sets[j]}
            yield edge, None if solved is INDEPENDENCE else pairs, solved


def _likely_gain(
    u: np.ndarray, v: np.ndarray, counts: np.ndarray, size: float
) -> tuple[float, bool]:
    """About what a copula would gain for each row, and whether that is worth a search.

    Normal scores show a trend, and products of Legendre polynomials show any other shape.
    """
    shares = counts / counts.sum()

    def standardised(t: np.ndarray) -> np.ndarray:
        features = np.c_[ndtri(t), legvander(2 * t - 1, 4)[:, 1:]]
        features -= shares @ features
        return features / np.sqrt(shares @ features**2 + 1e-30)

    squares = (standardised(u).T * shares @ standardised(v)) ** 2
    trend, shapes = -np.log1p(-min(squares[0, 0], 1 - 1e-12)) / 2, squares[1:, 1:] / 2
    shapes[0, 0] = 0
    # Under independence each of these 3 and 15 terms has mean 1 / (2 size).
    excess = max(shapes[:2, :2].sum() - 3 / size, shapes.sum() - 12 / size)
    is_promising = size * trend > 0.7 or excess > 0  # a third of the gain that a fit must show
    return trend + max(excess, 0) / 2, bool(is_promising)
