"""A vine: a copula of many variables, as a product of copulas of pairs given some others.

An `Edge` ties variables i and j given a set S. Its copula is evaluated at F(i | S) and F(j | S),
and its conditional cdfs give F(i | S, j) and F(j | S, i) to the next tree. The first tree takes the
cdfs of the `Margins`. All these probabilities are carried as logits.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import field
from typing import Any, Generic, NamedTuple, Self

import jax
import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, T, namespace, record
from bernjax._core.columns import Name, position

from . import copula_formulas
from .bernstein import Bernstein
from .copula_formulas import Mixture
from .parametric import FARTHEST, Level


@jax.tree_util.register_pytree_node_class
class Margins(tuple[Bernstein, ...]):
    """A tuple of distributions that a column's name indexes too."""

    names: tuple[Name, ...]

    def __new__(cls, margins: Iterable[Bernstein], names: tuple[Name, ...] = ()) -> Self:
        self = super().__new__(cls, margins)
        self.names = names
        return self

    def __getitem__(self, key: Any) -> Any:
        is_name = isinstance(key, str) or (key in self.names and not -len(self) <= key < len(self))
        index: Any = position(key, self.names) if is_name else key
        return tuple(self)[index]

    def tree_flatten(self) -> tuple[tuple[Bernstein, ...], tuple[Name, ...]]:
        return tuple(self), self.names

    @classmethod
    def tree_unflatten(cls, names: tuple[Name, ...], margins: Iterable[Bernstein]) -> Self:
        return cls(margins, names)


def observed(margin: Bernstein, x: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The logit of the cdf, and the log-density."""
    formulas = margin._formulas
    at = formulas.locate(x)
    return formulas.logit(at), formulas.log_prob(at)


def level(logit: AnyArray, extremes: AnyArray) -> Level:
    """A margin's logit as a vine takes it.

    At a hard end the logit is infinite, and a copula has no limit there that the data could show.
    Such a value counts as the most extreme of the data, whose two logits are the `extremes`.
    """
    xp = namespace(logit, extremes)
    inner = xp.clip(logit, -FARTHEST, FARTHEST)
    low, high = extremes[..., 0], extremes[..., 1]
    return Level(xp.where(logit == -np.inf, low, xp.where(logit == np.inf, high, inner)))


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
        cdfs = Conditionals(self, levels, copula_formulas.conditional)
        linked = zip(self.edges, self.copulas, strict=True)
        return sum(
            copula_formulas.log_density(copula, *cdfs.of(edge)) for edge, copula in linked if copula
        )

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
        cdfs, log_weight = Conditionals(self, known, copula_formulas.conditional), 0.0
        for count, variable in enumerate(order):
            given, value = frozenset(order[:count]), levels.get(variable)
            while given:
                if value is not None:
                    cdfs.values[variable, given] = value
                other, given, copula = cdfs.links[variable, given]
                if copula and value is not None:
                    value = copula_formulas.conditional_quantile(copula, cdfs(other, given), value)
                elif copula:
                    u, v = cdfs(other, given), cdfs(variable, given)
                    log_weight += copula_formulas.log_density(copula, u, v)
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
