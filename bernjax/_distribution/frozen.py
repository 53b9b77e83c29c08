"""One Bernstein distribution as a frozen `scipy.stats` one."""

# SciPy reads shape parameters from the hooks' signatures, so they cannot keep the base's `*args`.
# pyright: reportIncompatibleMethodOverride=false

from typing import Any

import numpy as np
from scipy.stats import rv_continuous

from . import pointwise, summaries
from .dispatch import Formula, on_host
from .support import Place, Support


def frozen(weights: np.ndarray, low: float, high: float) -> Any:
    result = _Bernstein(a=low, b=high, name="bernstein").freeze()
    # Freezing builds a new instance from SciPy's own arguments, so the weights go in afterwards.
    result.dist.weights = weights  # pyright: ignore
    return result


class _Bernstein(rv_continuous):
    """The hooks that SciPy documents for subclasses, on the support (a, b)."""

    weights: np.ndarray
    a: float
    b: float

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return self._apply(pointwise.prob, self._support.place(x))

    def _logpdf(self, x: np.ndarray) -> np.ndarray:
        return self._apply(pointwise.log_prob, self._support.place(x))

    def _cdf(self, x: np.ndarray) -> np.ndarray:
        return self._apply(pointwise.cdf, self._support.place(x))

    def _sf(self, x: np.ndarray) -> np.ndarray:
        return self._apply(pointwise.survival, self._support.place(x))

    def _ppf(self, q: np.ndarray) -> np.ndarray:
        return self._apply(pointwise.icdf, q)

    def _isf(self, q: np.ndarray) -> np.ndarray:
        # The quantile of the mirror image keeps a tiny q that 1 - q would lose.
        return -on_host(pointwise.icdf, self.weights[::-1], Support.between(-self.b, -self.a), q)

    def _entropy(self) -> np.ndarray:
        return self._apply(summaries.entropy)

    def _munp(self, n: int) -> np.ndarray:
        return self._apply(summaries.moment(int(n)))

    def _stats(self, moments: str = "mv") -> tuple:
        mean, variance = self._apply(summaries.mean), self._apply(summaries.variance)

        def standardised(order: int) -> np.ndarray:
            # SciPy would derive these from raw moments, which cancel on a support far from 0.
            support = Support.between(
                *((end - mean) / np.sqrt(variance) for end in (self.a, self.b))
            )
            return on_host(summaries.moment(order), self.weights, support)

        skewness = standardised(3) if "s" in moments else None
        kurtosis = standardised(4) - 3 if "k" in moments else None
        return mean, variance, skewness, kurtosis

    @property
    def _support(self) -> Support:
        return Support.between(self.a, self.b)

    def _apply(self, formula: Formula, *point: np.ndarray | Place) -> np.ndarray:
        return on_host(formula, self.weights, self._support, *point)
