"""What a kind of data must provide."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

import jax
import numpy as np

from bernjax._distribution.support import Support
from bernjax._distribution.warped import Scale
from bernjax._problem.observations import Observations
from bernjax._runtime.arrays import AnyArray, Scalar
from bernjax._runtime.checks import real_or_traced, vector


class Data(ABC):
    """Rows of data. Every subclass is a pytree, whose leaves are its attributes.

    The two methods that raise are for concrete arrays, and the rest serve traced ones too. A row
    whose entry in `counts` is zero is no observation, and may hold anything.
    """

    _static: ClassVar[tuple[str, ...]] = ()  # attributes that are not leaves
    _is_tally: ClassVar[bool] = False  # whether the rows are classes, and not observations
    _nan_remedy = 'Remove them, or pass nan_policy="omit".'

    def __init_subclass__(cls) -> None:
        def flatten(data: Data) -> tuple[list, tuple]:
            fixed = {name: getattr(data, name) for name in cls._static}
            names = sorted(vars(data).keys() - fixed.keys())
            leaves = [(jax.tree_util.GetAttrKey(name), getattr(data, name)) for name in names]
            return leaves, (tuple(names), tuple(fixed.items()))

        def unflatten(layout: tuple, leaves: Iterable) -> Data:
            data = object.__new__(cls)
            vars(data).update(zip(layout[0], leaves, strict=True), **dict(layout[1]))
            return data

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def _check(self) -> None:  # noqa: B027
        """Refuse concrete rows that make no sense on any support."""

    @abstractmethod
    def _missing(self) -> AnyArray:
        """Which rows hold a NaN."""

    def _impossible(self, scale: Scale) -> AnyArray:
        """Which rows cannot have been seen on this scale, missing ones among them."""
        return self._missing()

    def _refuse_impossible(self, scale: Scale, counts: AnyArray) -> None:  # noqa: B027
        """Raise if such a concrete row counts, and say what is wrong with it."""

    def _counts(self) -> AnyArray:
        """How many observations each row stands for."""
        return np.ones(len(self._missing()))

    @abstractmethod
    def _support(self, given: Support, counts: AnyArray) -> Support:
        """The support, with the infinite ends of `given` chosen from the data."""

    @abstractmethod
    def _observe(self, scale: Scale, counts: AnyArray) -> tuple[Observations, Scalar]:
        """The rows on the unit scale, and the log-likelihood of each at degree 0."""

    def _limits(self) -> tuple[AnyArray, AnyArray] | None:
        """Between which values each row was seen, if the data have rows that were sampled."""
        return None

    def _select(self, index: AnyArray | slice) -> "Data":
        return jax.tree.map(lambda leaf: leaf[index], self)


def column(data: Any, name: str) -> AnyArray:
    """A traced vector, or a float64 copy that later changes to the caller's array cannot reach."""
    array = vector(real_or_traced(data, name), name)
    if isinstance(array, np.ndarray):
        array = array.astype(float)
        array.flags.writeable = False
    return array
