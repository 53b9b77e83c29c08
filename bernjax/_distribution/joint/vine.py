"""A vine: a copula of many variables, as a product of copulas of pairs given some others."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import field
from typing import Generic, NamedTuple

from bernjax._runtime.arrays import Scalar, T, record

from . import logits
from .formulas import Mixture
from .levels import Level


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

    def log_density(self, levels: Mapping[int, Level]) -> Scalar:
        cdfs = Conditionals(self, levels, logits.conditional)
        linked = zip(self.edges, self.copulas, strict=True)
        return sum(logits.log_density(copula, *cdfs.of(edge)) for edge, copula in linked if copula)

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
        self, order: Sequence[int], known: Mapping[int, Level], levels: Mapping[int, Level]
    ) -> tuple[dict[int, Level], Scalar]:
        """In `order`, each variable that is not `known` at its level of its conditional quantiles.

        The second result is the log-density of each known variable given those before it, summed.
        """
        cdfs, log_weight = Conditionals(self, known, logits.conditional), 0.0
        for position, variable in enumerate(order):
            given, value = frozenset(order[:position]), levels.get(variable)
            while given:
                if value is not None:
                    cdfs.values[variable, given] = value
                other, given, copula = cdfs.links[variable, given]
                if copula and value is not None:
                    value = logits.conditional_quantile(copula, cdfs(other, given), value)
                elif copula:
                    u, v = cdfs(other, given), cdfs(variable, given)
                    log_weight += logits.log_density(copula, u, v)
            if value is not None:
                cdfs.values[variable, given] = value
        return {variable: cdfs(variable, frozenset()) for variable in order}, log_weight


class Conditionals(Generic[T]):
    """The cdf of a variable given some others, worked out when it is first asked for.

    `step(copula, u, v)` gives P(V <= v | U = u): of points, or of intervals.
    """

    def __init__(
        self, vine: Vine, levels: Mapping[int, T], step: Callable[[Mixture, T, T], T]
    ) -> None:
        self.step = step
        self.values = {(variable, frozenset[int]()): u for variable, u in levels.items()}
        self.links: dict[
            tuple[int, frozenset[int]], tuple[int, frozenset[int], Mixture | None]
        ] = {}
        for edge, copula in zip(vine.edges, vine.copulas, strict=True):
            self.link(edge, copula)

    def link(self, edge: Edge, copula: Mixture | None) -> None:
        first, second, given = edge
        self.links[second, given | {first}] = first, given, copula
        self.links[first, given | {second}] = second, given, copula and copula.transposed()

    def forget(self, depth: int) -> None:
        """Free the values that are given fewer than `depth` variables."""
        self.values = {key: value for key, value in self.values.items() if len(key[1]) >= depth}

    def of(self, edge: Edge) -> tuple[T, T]:
        return self(edge.first, edge.given), self(edge.second, edge.given)

    def __call__(self, variable: int, given: frozenset[int]) -> T:
        if (variable, given) not in self.values:
            other, rest, copula = self.links[variable, given]
            value = self(variable, rest)
            if copula:
                value = self.step(copula, self(other, rest), value)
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
