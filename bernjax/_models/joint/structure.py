"""The vine of a table, tree by tree: each links the pairs that depend on each other the most.

This is the method of Dissmann, Brechmann, Czado and Kurowicka (2013).
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.special import ndtri

from bernjax._data.pairs import Pairs, condensed_pairs
from bernjax._distribution.joint.vine import Conditionals, Edge, Vine
from bernjax._runtime.arrays import AnyArray

from .search import INDEPENDENCE, Solved, search

_EXAMINED = 2**14  # at most this many rows, which are in random order, measure a pair's strength


def grown(
    uniforms: np.ndarray, counts: np.ndarray, efficiency: float
) -> Iterator[tuple[Edge, Pairs | None, Solved]]:
    """Each edge with its data and its fit. A pair that looks independent has no data."""
    cdfs, size = Conditionals(Vine((), ()), dict(enumerate(uniforms))), efficiency * counts.sum()
    # A node is a set of variables, with the two nodes of the tree before that it joins.
    nodes = {frozenset([k]): {frozenset[int]()} for k in range(len(uniforms))}
    while len(nodes) > 1:
        sets, edges, costs = list(nodes), {}, np.zeros((len(nodes), len(nodes)))
        for (i, a), (j, b) in combinations(enumerate(sets), 2):
            if nodes[a] & nodes[b]:
                edge = Edge(min(a - b), min(b - a), a & b)
                gain, is_promising = _promise(*cdfs.of(edge), counts, size)
                edges[i, j], costs[i, j] = (edge, is_promising), 1 / (1 + gain)
        nodes = {}
        for i, j in sorted(zip(*minimum_spanning_tree(costs).nonzero(), strict=True)):
            (edge, is_promising), pairs, solved = edges[min(i, j), max(i, j)], None, INDEPENDENCE
            if is_promising:
                centres = np.stack(cdfs.of(edge))
                halves = np.broadcast_to(0.0, centres.shape)
                pairs = condensed_pairs(Pairs(centres, halves, counts, efficiency))
                solved = search(pairs, None)
            cdfs.link(edge, None if solved is INDEPENDENCE else solved.mixture())
            nodes[edge.variables] = {sets[i], sets[j]}
            yield edge, None if solved is INDEPENDENCE else pairs, solved


def _promise(u: AnyArray, v: AnyArray, counts: np.ndarray, size: float) -> tuple[float, bool]:
    """About what a copula would gain for each row, and whether that could pay for one.

    Normal scores show a trend, and products of Legendre polynomials show any other shape.
    """
    u, v, shares = u[:_EXAMINED], v[:_EXAMINED], counts[:_EXAMINED] / counts[:_EXAMINED].sum()
    size *= counts[:_EXAMINED].sum() / counts.sum()

    def standardised(t: AnyArray) -> np.ndarray:
        features = np.c_[ndtri(t), legvander(2 * t - 1, 4)[:, 1:]]
        features -= shares @ features
        return features / np.sqrt(shares @ features**2 + 1e-30)

    squares = (standardised(u).T * shares @ standardised(v)) ** 2
    trend, shapes = -np.log1p(-min(squares[0, 0], 1 - 1e-12)) / 2, squares[1:, 1:] / 2
    shapes[0, 0] = 0
    excess = max(shapes[:2, :2].sum() - 3 / size, shapes.sum() - 12 / size)
    could_pay = size * trend > 0.7 or excess > 0 or len(counts) > 2 * _EXAMINED
    return trend + max(excess, 0) / 2, bool(could_pay)
