"""The margins of a joint distribution, and the way from their units to the uniform scale."""

from collections.abc import Iterable
from typing import Any, Self

import jax
import numpy as np

from bernjax._distribution.bernstein import Bernstein
from bernjax._runtime.arrays import AnyArray, namespace
from bernjax._runtime.columns import Name, position

from .levels import FARTHEST, Level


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
