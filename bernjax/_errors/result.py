"""`Result`: the members that every fitted model has, written once."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Flag, T, is_traced
from bernjax._core.checks import require_concrete
from bernjax._core.compiling import on_automatic_axes
from bernjax._core.status import Status, warn
from bernjax._report.findings import Findings, messages, status_of
from bernjax._report.tables import Estimate, Report

from .intervals import Uncertainty, check_request, estimate

R = TypeVar("R", bound="Result")


class Result(ABC):
    """A model gives its findings, its uncertainty, its table of estimates and its report.

    If it is a pytree, then from `vmap` each leaf has a leading axis, and so has all that it gives.
    """

    _example: ClassVar[str] = "the distribution, such as `lambda d: d.mean()`"  # of what fn takes

    @abstractmethod
    def _findings(self) -> Findings: ...

    @abstractmethod
    def _uncertainty(self) -> Uncertainty:
        """That of one fit."""

    @abstractmethod
    def _estimates(self) -> tuple[Sequence[str], Estimate]:
        """The rows of the table: their names, and for one concrete fit or a batch their values."""

    @abstractmethod
    def _report(self) -> Report:
        """That of one concrete fit."""

    @property
    def status(self) -> Status | AnyArray:
        """What may be wrong, as `Status` flags. In a batch or under a trace, an integer array."""
        status = status_of(self._findings())
        return status if is_traced(status) or np.ndim(status) else Status(int(status))  # pyright: ignore

    @property
    def converged(self) -> Flag:
        """Whether the maximum was reached, to within the fit's tolerance."""
        return self.status & Status.NOT_CONVERGED.value == 0

    def estimate(
        self, fn: Callable[[Any], object], level: float = 0.95, *, simultaneous: bool = False
    ) -> Estimate:
        """A function of the fitted model, with its standard error and confidence interval.

        Args:
            fn: A smooth JAX function from the model, such as a fit's `dist`, to a number or an
                array.
            level: The confidence level.
            simultaneous: Whether the intervals should hold for all entries at once, as a band.
        """
        check_request(fn, level, self._example)
        return self._for_each(lambda one: estimate(fn, one._uncertainty(), level, simultaneous))

    def summary(self) -> str:
        """A report to print: what was fitted, its estimates and intervals, and any warning."""
        self._require_one("summary")
        return self._report().text(self._status_in_words())

    def to_dict(self) -> dict[str, np.ndarray]:
        """The estimates with their 95% intervals, as columns for a data frame.

        Returns:
            The columns `name`, `value`, `standard_error`, `lower` and `upper`. A batch has a row
            for each estimate of each fit, and also the columns `sample` and `converged`.
        """
        require_concrete("`to_dict`", self)
        (names, found), count = self._estimates(), math.prod(self._batch_shape)
        columns = found.to_dict([*names] * count)
        if not self._batch_shape:
            return columns
        sample, converged = (
            np.repeat(a, len(names)) for a in (self._samples(), np.ravel(self.converged))
        )
        return {"sample": sample, **columns, "converged": converged}

    def __repr__(self) -> str:
        name, flags = type(self).__name__, [own.is_found for own in self._findings()]
        numbers = Array | np.ndarray | np.generic | int | float  # and not a pytree's placeholders
        if is_traced(self) or not all(isinstance(flag, numbers) for flag in flags):
            return f"{name}(traced)"
        if self._batch_shape:
            return f"{name}(batch_shape={self._batch_shape}, converged={np.sum(self.converged)})"
        facts = [
            *self._in_brief(),
            f"converged={self.converged}",
            f"status={Status(int(self.status)).name}",
        ]
        return f"{name}({', '.join(facts)})"

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.status)

    def _samples(self) -> np.ndarray:
        """A key for each fit of a batch."""
        return np.arange(math.prod(self._batch_shape))

    def _in_brief(self) -> list[str]:
        """What `repr` shows before the status."""
        return []

    def _for_each(self: R, method: Callable[[R], T]) -> T:
        for _ in self._batch_shape:
            method = jax.vmap(method)
        return on_automatic_axes(method, self, like=lambda: self.status)

    def _require_one(self, method: str) -> None:
        if is_traced(self) or self._batch_shape:
            raise TypeError(
                f"`{method}` needs one concrete fit. Call it outside jit, vmap or grad, and take "
                "one of a batch with `jax.tree.map(lambda leaf: leaf[0], fits)`."
            )

    def _messages(self) -> list[str]:
        return messages(jax.device_get(self._findings()), self)

    def _status_in_words(self) -> str:
        return f"{Status(int(self.status)).name}. {' '.join(self._messages())}".removesuffix(". ")

    def _warned(self) -> Self:
        """The result, after one warning with all its findings. A trace has only its `status`."""
        if not is_traced(self._findings()) and (said := self._messages()):
            warn(" ".join(said))
        return self
