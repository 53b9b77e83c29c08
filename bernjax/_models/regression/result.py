"""`Regression`: a fitted model, and the door to what can be asked of it."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import field, replace
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from bernjax._data.covariates import Term
from bernjax._distribution import storage
from bernjax._distribution.baseline import Axis, Baseline
from bernjax._distribution.links import LINKS
from bernjax._distribution.prediction import Prediction
from bernjax._distribution.storage import Fields, finite, listed, numbers
from bernjax._models.estimate import Estimate, Neighbourhood, delta_interval
from bernjax._runtime.arrays import AnyArray, is_traced, namespace, record
from bernjax._runtime.checks import real_array
from bernjax._runtime.columns import columns_by_name, listing
from bernjax._runtime.programs import lenient
from bernjax._runtime.status import Status

from . import plot
from .evidence import Evidence
from .summary import summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@record
class Regression:
    """What `fit_regression` returns: a pytree whose leaves are the parameters.

    `baseline` is h for the average row: its `intercept`, `slope` and `weights` are a, b and theta.
    """

    coefficients: AnyArray
    baseline: Baseline
    _evidence: Evidence = field(metadata={"static": True})

    @property
    def names(self) -> tuple[str, ...]:
        """One for each coefficient. That of a level is written as "column[level]"."""
        return tuple(label for term in self._evidence.terms for label in term.labels)

    @property
    def degree(self) -> int:
        return len(self.baseline.weights)

    @property
    def n(self) -> float:
        """The number of rows, or the sum of their weights."""
        return self._evidence.sizes["n"]

    @property
    def log_likelihood(self) -> float:
        """The full log-likelihood, in the units of the response."""
        return self._evidence.log_likelihood

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold, to 1e-8 in log-likelihood."""
        return not self.status & Status.NOT_CONVERGED

    @property
    def status(self) -> Status:
        return self._evidence.status

    def covariance(self) -> np.ndarray:
        """That of the coefficients, from the information about all parameters."""
        return self._evidence.covariance.copy()

    def standard_errors(self) -> np.ndarray:
        """The square roots of the diagonal of `covariance()`."""
        return np.sqrt(self._evidence.covariance.diagonal())

    @lenient()
    def predict(self, covariates: Any = None) -> Prediction:
        """The distribution of the response for each row. Columns with names are matched by name."""
        terms, link = self._evidence.terms, self._evidence.link
        if not terms:
            rows = () if covariates is None else np.shape(covariates)[:1]
            return Prediction(self.baseline, np.zeros(rows), link)
        names = [term.name for term in terms]
        if covariates is None:
            raise TypeError(f"predict needs covariates: the model was fitted to {listing(names)}.")
        columns = columns_by_name(covariates, names, "covariates")
        codes = chain.from_iterable(map(Term.coded, terms, columns))
        shift = sum(code * self.coefficients[k] for k, code in enumerate(codes))
        return Prediction(self.baseline, namespace(shift).asarray(LINKS[link].sign * shift), link)

    def estimate(
        self, fn: Callable[[Regression], object], level: float = 0.95, *, simultaneous: bool = False
    ) -> Estimate:
        """`fn(model)`, with its standard error and confidence interval.

        Args:
            fn: A smooth function from a model to a number or an array, such as
                `lambda model: model.predict(rows).icdf(0.5)`.
            level: The confidence level.
            simultaneous: Whether the intervals should hold for all entries at once, as a band.
        """
        self._require_concrete("estimate")
        evidence, (centre, factor) = self._evidence, self._evidence.wider
        degree = len(centre) - len(self.coefficients) - 2
        lowest = np.full(len(centre), -np.inf)
        lowest[:degree], lowest[degree] = 0, centre[degree] / 10  # h must still rise

        def moved(step: np.ndarray, lowest: np.ndarray | float = -np.inf) -> Regression:
            parameters = np.maximum(centre + step @ factor, lowest)
            return from_parameters(parameters, self.baseline.axis, evidence)

        shifted = (replace(self.baseline, intercept=self.baseline.intercept + h) for h in (-8, 8))
        extremes = [replace(self, baseline=baseline) for baseline in shifted]
        around = Neighbourhood(len(factor), moved, lambda step: moved(step, lowest), extremes)
        return delta_interval(fn, self, around, level, simultaneous)

    def summary(self) -> str:
        """A report to print: the table of coefficients, the baseline levels, and any doubt."""
        self._require_concrete("summary")
        return summary(self._evidence, self.baseline, self.names, np.asarray(self.coefficients))

    def plot(self, kind: str | None = None, *, ax: Axes | None = None) -> Figure:
        """Draw "coefficients", "baseline" or "check" with matplotlib; by default all that apply."""
        self._require_concrete("plot")

        evidence, coefficients = self._evidence, np.asarray(self.coefficients)

        def band(method: str, y: np.ndarray) -> Estimate:
            def of_average_row(model: Regression) -> object:
                return getattr(Prediction(model.baseline, np.zeros(()), evidence.link), method)(y)

            return self.estimate(of_average_row)

        subject = plot.Subject(evidence, self.baseline, self.names, coefficients, band)
        return plot.draw(subject, kind, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model with its coding and its errors, but no data, for `bernjax.load`."""
        low, high, loc, scale = vars(self.baseline.axis).values()
        own = {
            name: real_array(getattr(self.baseline, name), name).tolist()
            for name in ("intercept", "slope", "weights")
        }
        own |= {"support": [listed(low), listed(high)], "loc": loc, "scale": scale}
        own |= {"coefficients": real_array(self.coefficients, "coefficients").tolist()}
        storage.write(path, "Regression", 2, own | self._evidence.as_fields())

    @classmethod
    def _from_fields(cls, fields: Fields) -> Regression:
        evidence = Evidence.from_fields(fields)
        ends = numbers(fields.get("support"), "support", np.nan)
        loc, scale, intercept, slope = (
            float(finite(fields, k, ())) for k in ("loc", "scale", "intercept", "slope")
        )
        weights = finite(fields, "weights", (-1,))
        ends = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
        rises = scale > 0 and slope > 0 and (weights >= 0).all()
        if not (rises and ends.shape == (2,) and ends[0] < ends[1]):
            raise ValueError("The baseline does not rise over the support.")
        coefficients = finite(fields, "coefficients", (len(evidence.covariance),))
        parameters = np.r_[weights, slope, intercept, coefficients]
        return from_parameters(parameters, Axis(ends.item(0), ends.item(1), loc, scale), evidence)

    def _require_concrete(self, method: str) -> None:
        if is_traced(self):
            raise TypeError(
                f"`{method}` needs a concrete model. Call it outside jit, vmap or grad."
            )

    def __repr__(self) -> str:
        return (
            f"Regression(link={self._evidence.link!r}, degree={self.degree}, n={self.n:.12g}, "
            f"log_likelihood={self.log_likelihood:.6f}, converged={self.converged}, "
            f"status={self.status.name})"
        )


def from_parameters(parameters: np.ndarray, axis: Axis, evidence: Evidence) -> Regression:
    degree = len(parameters) - len(evidence.covariance) - 2
    weights, (slope, intercept), coefficients = np.split(parameters, [degree, degree + 2])
    return Regression(coefficients, Baseline(intercept, slope, weights, axis), evidence)
