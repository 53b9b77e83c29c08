"""One distribution as a frozen `scipy.stats` one."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from scipy.stats import rv_continuous, rv_discrete

from bernjax._core.checks import real_array

from .formulas import Formulas
from .inflated import InflatedFormulas
from .scale import Support
from .steps import StepFormulas

# SciPy reads shape parameters from the hooks' signatures, so they cannot keep the base's `*args`.
# pyright: reportIncompatibleMethodOverride=false


def frozen(formulas: Formulas) -> Any:
    low, high = map(float, formulas.support)
    if not isinstance(formulas, StepFormulas):
        return _Distribution(formulas, a=low, b=high, name="bernstein").freeze()
    listed = formulas.values if isinstance(formulas, InflatedFormulas) else np.zeros(0)
    if formulas.is_discrete and (listed == listed.round()).all():
        return _Counts(formulas, a=low, b=high, name="discrete").freeze()
    # SciPy takes the cdf to be 0 at the lower end, where there may be a mass.
    below = min(np.nextafter(low, -np.inf), low - np.finfo(float).tiny)
    return _WithMasses(formulas, a=below, b=high, name="inflated").freeze()


def _checked(method: Callable) -> Callable:
    """Dates and text are refused, a masked entry is NaN, and a float32 end stays inside."""

    @wraps(method)
    def checked(self: "_Distribution", x: Any, *arguments: Any, **named: Any) -> Any:
        x = real_array(x, "x")
        if not (arguments or named):
            x = Support.between(*self.formulas.support).widened(x)
        return method(self, x, *arguments, **named)

    return checked


class _Hooks:
    """Those that SciPy documents for subclasses."""

    def __init__(self, formulas: Formulas, **settings: Any) -> None:
        self.formulas = formulas
        super().__init__(**settings)

    def _updated_ctor_param(self) -> dict:
        """Freezing builds a new instance from these, as it does for `rv_histogram`."""
        return super()._updated_ctor_param() | {"formulas": self.formulas}  # pyright: ignore

    def _shape_info(self) -> list:
        """`scipy.stats.make_distribution` asks for the shape parameters, and there are none."""
        return []

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return self._at(self.formulas.prob, x)

    def _logpdf(self, x: np.ndarray) -> np.ndarray:
        return self._at(self.formulas.log_prob, x)

    def _cdf(self, x: np.ndarray) -> np.ndarray:
        return self._at(self.formulas.cdf, x)

    def _logcdf(self, x: np.ndarray) -> np.ndarray:
        return self._at(self.formulas.log_cdf, x)

    def _sf(self, x: np.ndarray) -> np.ndarray:
        return self._at(self.formulas.survival, x)

    def _logsf(self, x: np.ndarray) -> np.ndarray:
        return self._at(self.formulas.log_survival, x)

    def _ppf(self, q: np.ndarray) -> np.ndarray:
        return _quietly(self.formulas.icdf, np.asarray(q, float))

    def _isf(self, q: np.ndarray) -> np.ndarray:
        return _quietly(self.formulas.quantile, np.log1p(-q) - np.log(q))

    def _entropy(self) -> np.ndarray:
        return _quietly(self.formulas.entropy)

    def _munp(self, n: int) -> np.ndarray:
        return _quietly(self.formulas.moment, int(n))

    def _stats(self, moments: str = "mv") -> tuple:
        mean, variance = _quietly(self.formulas.mean), _quietly(self.formulas.variance)

        @np.errstate(all="ignore")
        def standardised(order: int) -> np.ndarray:
            # SciPy would derive these from raw moments, which cancel on a support far from 0.
            return _quietly(self.formulas.moment, order, mean) / variance ** (order / 2)

        skewness = standardised(3) if "s" in moments else None
        kurtosis = standardised(4) - 3 if "k" in moments else None
        return mean, variance, skewness, kurtosis

    @np.errstate(all="ignore")
    def _at(self, formula: Callable, x: np.ndarray) -> np.ndarray:
        return np.asarray(formula(self.formulas.locate(np.asarray(x, float))))


class _Distribution(_Hooks, rv_continuous):
    pdf, logpdf = map(_checked, (rv_continuous.pdf, rv_continuous.logpdf))  # pyright: ignore
    cdf, logcdf = map(_checked, (rv_continuous.cdf, rv_continuous.logcdf))  # pyright: ignore
    sf, logsf = map(_checked, (rv_continuous.sf, rv_continuous.logsf))  # pyright: ignore


class _WithMasses(_Distribution):
    def expect(
        self,
        func: Callable | None = None,
        args: tuple = (),
        loc: float = 0,
        scale: float = 1,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        **options: Any,
    ) -> float:
        """SciPy integrates the density, which would leave out the masses."""
        formulas = self.formulas
        assert isinstance(formulas, InflatedFormulas)
        x, masses = loc + scale * formulas.values, formulas.masses
        is_within = (
            (masses > 0)
            & (x >= (-np.inf if lb is None else lb))
            & (x <= (np.inf if ub is None else ub))
        )
        rest: Any = frozen(formulas.inner).dist
        options |= {"loc": loc} | ({} if formulas.is_discrete else {"scale": scale})

        def total(function: Callable) -> float:
            own = formulas.rest and rest.expect(function, lb=lb, ub=ub, **options)
            return formulas.rest * own + np.dot([*map(function, x[is_within])], masses[is_within])

        return total(func or (lambda x: x)) / (total(np.ones_like) if conditional else 1)


class _Counts(_Hooks, rv_discrete):
    _pmf, _logpmf = _Hooks._pdf, _Hooks._logpdf  # pyright: ignore

    def __new__(cls, *_: object, **__: object) -> "_Counts":  # the base's own takes no formulas
        return object.__new__(cls)


@np.errstate(all="ignore")
def _quietly(formula: Callable, *arguments: object) -> np.ndarray:
    return np.asarray(formula(*arguments))
