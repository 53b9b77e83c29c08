"""What a kind of data must provide."""

from abc import ABC, abstractmethod

import numpy as np

from .._observations import Observations
from .support import Ends


class Kind(ABC):
    """Rows of data. In the methods, a row whose `counts` entry is zero is no observation."""

    _nan_remedy = 'Remove them, or pass nan_policy="omit".'

    @abstractmethod
    def _counts(self) -> np.ndarray:
        """How many observations each row stands for."""

    def _missing(self) -> np.ndarray:
        """Which rows hold a NaN."""
        return np.zeros(len(self._counts()), bool)

    @abstractmethod
    def _support(self, given: Ends, counts: np.ndarray) -> tuple[float, float]:
        """The support, with the ends that are not `given` chosen from the data."""

    @abstractmethod
    def _observe(
        self, low: float, high: float, counts: np.ndarray
    ) -> tuple[Observations, np.ndarray]:
        """The rows on the unit scale, and the log-likelihood of each under the uniform density."""


def frozen(array: np.ndarray) -> np.ndarray:
    """A float64 copy that later changes to the caller's array cannot reach."""
    array = array.astype(float)
    array.flags.writeable = False
    return array
