"""One Bernstein distribution as a frozen `scipy.stats` one."""

# SciPy reads shape parameters from the hooks' signatures, so they cannot keep the base's `*args`.
# pyright: reportIncompatibleMethodOverride=false

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import rv_continuous

from . import pointwise, summaries
from .dispatch import in_float64, measured, place


def frozen(weights: np.ndarray, low: float, high: float) -> Any:
    result = _Bernstein(a=low, b=high, name="bernstein").freeze()
    # Freezing builds a new instance from SciPy's own arguments, so the weights go in afterwards.
    result.dist.weights = weights  # pyright: ignore
    return result


class _Bernstein(rv_continuous):
    """The hooks that SciPy documents for subclasses, on the support (a, b)."""

    weights: np.ndarray
    a: Any
    b: Any

    def _pdf(self, x: Any) -> Any:
        return self._at(pointwise.prob, x)

    def _logpdf(self, x: Any) -> Any:
        return self._at(pointwise.log_prob, x)

    def _cdf(self, x: Any) -> Any:
        return self._at(pointwise.cdf, x)

    def _sf(self, x: Any) -> Any:
        return self._at(pointwise.survival, x)

    def _ppf(self, q: Any) -> Any:
        return self._apply(pointwise.icdf, q)

    def _isf(self, q: Any) -> Any:
        # The quantile of the mirror image keeps a tiny q that 1 - q would lose.
        return -in_float64(pointwise.icdf, self.weights[::-1], measured(-self.b, -self.a), q)

    def _entropy(self) -> Any:
        return self._apply(summaries.entropy)

    def _munp(self, n: Any) -> Any:
        return self._apply(summaries.moment(int(n)))

    def _stats(self, moments: str = "mv") -> Any:
        mean, variance = self._apply(summaries.mean), self._apply(summaries.variance)

        def standardised(order: int) -> Any:
            # SciPy would derive these from raw moments, which cancel on a support far from 0.
            support = measured(*((end - mean) / np.sqrt(variance) for end in (self.a, self.b)))
            return in_float64(summaries.moment(order), self.weights, support)

        skewness = standardised(3) if "s" in moments else None
        kurtosis = standardised(4) - 3 if "k" in moments else None
        return mean, variance, skewness, kurtosis

    def _at(self, formula: Callable, x: Any) -> np.ndarray:
        return self._apply(formula, place(np.asarray(x, float), self.a, self.b))

    def _apply(self, formula: Callable, *point: Any) -> np.ndarray:
        return in_float64(formula, self.weights, measured(self.a, self.b), *point)
