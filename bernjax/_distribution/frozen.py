"""One Bernstein distribution as a frozen `scipy.stats` one."""

# SciPy reads shape parameters from the hooks' signatures, so they cannot keep the base's `*args`.
# pyright: reportIncompatibleMethodOverride=false

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numpy as np
from scipy.stats import rv_continuous

from bernjax._runtime.checks import real_array

from . import methods
from .warped import Scale


def frozen(weights: np.ndarray, scale: Scale) -> Any:
    return _Bernstein(weights, scale, a=scale.low, b=scale.high, name="bernstein").freeze()


def _through_our_door(method: Callable) -> Callable:
    """Dates and text are refused, a masked entry is NaN, and a float32 end stays inside."""

    @wraps(method)
    def checked(self: "_Bernstein", x: Any, *arguments: Any, **named: Any) -> Any:
        x = real_array(x, "x")
        return method(self, x if arguments or named else self.on.widened(x), *arguments, **named)

    return checked


class _Bernstein(rv_continuous):
    """The hooks that SciPy documents for subclasses."""

    pdf, logpdf = map(_through_our_door, (rv_continuous.pdf, rv_continuous.logpdf))  # pyright: ignore
    cdf, logcdf = map(_through_our_door, (rv_continuous.cdf, rv_continuous.logcdf))  # pyright: ignore
    sf, logsf = map(_through_our_door, (rv_continuous.sf, rv_continuous.logsf))  # pyright: ignore

    def __init__(self, weights: np.ndarray, on: Scale, **settings: Any) -> None:
        self.weights, self.on = weights, on
        super().__init__(**settings)

    def _updated_ctor_param(self) -> dict[str, object]:
        """Freezing builds a new instance from these, as it does for `rv_histogram`."""
        return super()._updated_ctor_param() | {"weights": self.weights, "on": self.on}

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return self._at(methods.prob, x)

    def _logpdf(self, x: np.ndarray) -> np.ndarray:
        return self._at(methods.log_prob, x)

    def _cdf(self, x: np.ndarray) -> np.ndarray:
        return self._at(methods.cdf, x)

    def _sf(self, x: np.ndarray) -> np.ndarray:
        return self._at(methods.survival, x)

    def _ppf(self, q: np.ndarray) -> np.ndarray:
        return self._apply(methods.icdf, np.asarray(q, float))

    def _isf(self, q: np.ndarray) -> np.ndarray:
        return self._apply(methods.inverse_survival, np.asarray(q, float))

    def _entropy(self) -> np.ndarray:
        return self._apply(methods.entropy)

    def _munp(self, n: int) -> np.ndarray:
        return self._apply(partial(methods.moment, int(n)))

    def _stats(self, moments: str = "mv") -> tuple:
        mean, variance = self._apply(methods.mean), self._apply(methods.variance)

        @np.errstate(all="ignore")
        def standardised(order: int) -> np.ndarray:
            # SciPy would derive these from raw moments, which cancel on a support far from 0.
            return self._apply(partial(methods.moment, order), mean) / variance ** (order / 2)

        skewness = standardised(3) if "s" in moments else None
        kurtosis = standardised(4) - 3 if "k" in moments else None
        return mean, variance, skewness, kurtosis

    @np.errstate(all="ignore")
    def _at(self, method: Callable, x: np.ndarray) -> np.ndarray:
        return self._apply(method, methods.locate(self.on, np.asarray(x, float)))

    @np.errstate(all="ignore")
    def _apply(self, method: Callable, *more: object) -> np.ndarray:
        return np.asarray(method(self.weights, self.on, *more))
