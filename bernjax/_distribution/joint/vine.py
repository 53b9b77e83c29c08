"""A vine: a copula of many variables, as a product of copulas of pairs given some others."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import field
from typing import NamedTuple

from bernjax._runtime.arrays import AnyArray, Scalar, record

from . import formulas
from .formulas import Mixture
from .parametric import inside


class Edge(NamedTuple):
    first: int
    second: int
    given: frozenset[int]

    @property
    def variables(self) -> frozenset[int]:
        return self.given | {self.first, self.second}


@record
class Vine:
    copulas: tuple[Mixture | None, ...]  # None for independence
    edges: tuple[Edge, ...] = field(metadata={"static": True})  # tree by tree

    def log_density(self, uniforms: Sequence[AnyArray]) -> Scalar:
        cdfs = Conditionals(self, dict(enumerate(uniforms)))
        linked = zip(self.edges, self.copulas, strict=True)
        return sum(formulas.log_prob(copula, *cdfs.of(edge)) for edge, copula in linked if copula)

    def order(self, early: Collection[int] = ()) -> list[int]:
        """An order of drawing, with the `early` variables as early as the vine allows.

        The last must be one of the pair that the top edge links, and so on for those that remain.
        """
        tops = {edge.variables: edge for edge in self.edges}
        remaining, backwards = self.edges[-1].variables, []
        while len(remaining) > 1:
            backwards.append(min(tops[remaining][:2], key=lambda variable: variable in early))
            remaining -= {backwards[-1]}
        return [*remaining, *backwards[::-1]]

    def draw(
        self, order: Sequence[int], known: Mapping[int, AnyArray], levels: Mapping[int, AnyArray]
    ) -> tuple[dict[int, AnyArray], Scalar]:
        """In `order`, each variable that is not `known` at its level of its conditional quantiles.

        The second result is the log-density of each known variable given those before it, summed.
        """
        cdfs, log_weight = Conditionals(self, known), 0.0
        for position, variable in enumerate(order):
            given, value = frozenset(order[:position]), levels.get(variable)
            while given:
                if value is not None:
                    cdfs.values[variable, given] = value
                other, given, copula = cdfs.links[variable, given]
                if copula and value is not None:
                    value = inside(formulas.conditional_icdf(copula, cdfs(other, given), value))
                elif copula:
                    u, v = cdfs(other, given), cdfs(variable, given)
                    log_weight += formulas.log_prob(copula, u, v)
            if value is not None:
                cdfs.values[variable, given] = value
        return {variable: cdfs(variable, frozenset()) for variable in order}, log_weight


class Conditionals:
    """The cdf of a variable given some others, worked out when it is first asked for."""

    def __init__(self, vine: Vine, uniforms: Mapping[int, AnyArray]) -> None:
        self.values = {(variable, frozenset[int]()): inside(u) for variable, u in uniforms.items()}
        self.links: dict[
            tuple[int, frozenset[int]], tuple[int, frozenset[int], Mixture | None]
        ] = {}
        for edge, copula in zip(vine.edges, vine.copulas, strict=True):
            self.link(edge, copula)

    def link(self, edge: Edge, copula: Mixture | None) -> None:
        first, second, given = edge
        self.links[second, given | {first}] = first, given, copula
        self.links[first, given | {second}] = second, given, copula and copula.transposed()

    def of(self, edge: Edge) -> tuple[AnyArray, AnyArray]:
        return self(edge.first, edge.given), self(edge.second, edge.given)

    def __call__(self, variable: int, given: frozenset[int]) -> AnyArray:
        if (variable, given) not in self.values:
            other, rest, copula = self.links[variable, given]
            value = self(variable, rest)
            if copula:
                value = inside(formulas.conditional_cdf(copula, self(other, rest), value))
            self.values[variable, given] = value
        return self.values[variable, given]


def is_regular(edges: Sequence[Edge], size: int) -> bool:
    """Whether the edges, in this order, make a vine of `size` variables."""
    known = {(variable, frozenset[int]()) for variable in range(size)}
    for first, second, given in edges:
        if first == second or not {(first, given), (second, given)} <= known:
            return False
        known |= {(first, given | {second}), (second, given | {first})}
    pairs = {frozenset(edge[:2]) for edge in edges}
    return (
        size > 1
        and len(pairs) == len(edges) == size * (size - 1) // 2
        and len(edges[-1].variables) == size
    )
