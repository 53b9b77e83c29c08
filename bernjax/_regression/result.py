"""`Regression`: a fitted model, and what can be asked of it.

After the last time that was seen, the fitted tail is an assumption. The data would be the same if
every remaining event came at once, or if none ever did. A quantity that differs between those two
gets an interval that holds both.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, is_traced, may_be_set, namespace, on_host, record
from bernjax._core.columns import listing
from bernjax._core.compiling import lenient
from bernjax._core.status import Status
from bernjax._data.table import code_labels, coded_like
from bernjax._distribution import storage
from bernjax._distribution.prediction import LINKS, Accelerated, Axis, Baseline, Prediction
from bernjax._errors.covariance import Covariance
from bernjax._errors.intervals import AT_ONCE, NEVER, OpenTail, Uncertainty, check_request, estimate
from bernjax._errors.ratio import Gain
from bernjax._errors.result import Result
from bernjax._report.findings import Findings, messages
from bernjax._report.tables import Estimate, Report, symmetric

from . import details, report
from .details import Description, Details, Parts
from .diagnostics import Context
from .nesting import gain_over

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@record
class Regression(Result):
    """What `fit_regression` returns. A pytree of floats; from `vmap` each has a leading axis.

    Attributes:
        coefficients: beta, in the order of `names`.
        baseline: h for the average row. Its `intercept`, `slope` and `weights` are a, b and theta.

    >>> eruptions, waiting = bj.datasets.old_faithful()
    >>> model = bj.fit_regression(waiting, {"eruptions": eruptions}, degree=0)
    >>> print(f"{model.predict({'eruptions': 4.0}).mean():.1f}")
    76.4
    """

    coefficients: AnyArray
    baseline: Baseline
    _details: Details
    _description: Description = field(metadata={"static": True})

    _example = "the model, such as `lambda m: m.predict(rows).icdf(0.5)`"

    @property
    def names(self) -> tuple[str, ...]:
        """One for each coefficient. That of a level is written as "column[level]"."""
        return tuple(code_labels(self._description.terms))

    @property
    def degree(self) -> int:
        """How many beta components the baseline has."""
        return self.baseline.weights.shape[-1]

    @property
    def n(self) -> Scalar:
        """The number of rows, or the sum of their weights."""
        return _number(self._details.sizes["n"])

    @property
    def log_likelihood(self) -> Scalar:
        """The full log-likelihood, in the units of the response."""
        return _number(self._details.log_likelihood)

    def covariance(self) -> AnyArray:
        """That of the coefficients, allowing for the baseline's being estimated too."""
        return self._details.covariance.copy()

    def standard_errors(self) -> AnyArray:
        """The roots of the diagonal of `covariance()`; infinite if the data leave one open."""
        return self._details.standard_errors.copy()

    @lenient()
    def predict(self, covariates: Any = None) -> Prediction:
        """The distribution of the response for each row of covariates.

        Args:
            covariates: As for the fit. Columns with names are matched by name, and a dict may mix
                columns with single values.

        Returns:
            A batch of distributions, with the methods of a `Bernstein`.
        """
        if not (terms := self._description.terms):
            rows = () if covariates is None else np.shape(covariates)[:1]
            return self._given(np.zeros((*rows, 0), np.float32))
        if covariates is None:
            names = listing([term.name for term in terms])
            raise TypeError(f"predict needs covariates: the model was fitted to {names}.")
        return self._given(coded_like(terms, covariates))

    def estimate(
        self,
        fn: Callable[[Regression], object],
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        extrapolate: bool = False,
    ) -> Estimate:
        """`fn(model)`, with its standard error and confidence interval.

        If the degree m was chosen, the interval comes from a refit at degree 2m + 4, which allows
        for that choice. The value is the model's own, so it need not be in the middle.

        Args:
            fn: A smooth function from a model to a number or an array, such as
                `lambda model: model.predict(rows).icdf(0.5)`.
            level: The confidence level.
            simultaneous: Whether the intervals should hold for all entries at once, as a band.
            extrapolate: Whether to trust the fitted tail after the end of follow-up. By default a
                quantity that depends on it gets a warning, and an interval that holds for any tail.
        """
        check_request(fn, level, self._example)
        return self._for_each(
            lambda one: estimate(fn, one._uncertainty(extrapolate), level, simultaneous)
        )

    def to_dict(self) -> dict[str, np.ndarray]:
        """The coefficients, as columns for `pandas.DataFrame` or `polars.DataFrame`.

        Returns:
            `name`, `value`, `standard_error`, the 95% limits `lower` and `upper`, and `p_value`.
            Under the links "hazards" and "odds" also `ratio`, `ratio_lower` and `ratio_upper`.
        """
        return Result.to_dict(self) | report.more_columns(
            self._estimates()[1], self._description.link
        )

    def plot(
        self, kind: str | None = None, *, ax: Axes | None = None, covariates: Any = None
    ) -> Figure:
        """Draw the model with matplotlib.

        Args:
            kind: "coefficients"; "survival" or "density", with a band; "baseline", which is the
                survival for times and else the density; or "check". By default the coefficients,
                the baseline and the check are drawn side by side.
            ax: Where to draw one kind.
            covariates: Rows, as for `predict`. Each gets a curve, in place of the average row's,
                and by default only the curves are drawn.
        """
        model, design = self._on_host("plot"), None
        if covariates is not None and self.names:
            design = np.asarray(coded_like(self._description.terms, covariates), float)
            design = design.reshape(-1, len(self.names))
        rows = model._details.centres[None, :] if design is None else design
        curves = report.Curves(design, model._given(rows), partial(model._band, rows))
        return report.draw(model._parts(), curves, kind, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model with its coding and its errors, but no data, for `bernjax.load`."""
        model = self._on_host("save")
        if model.status & Status.INVALID_INPUT:
            raise ValueError("This fit's input was invalid, so it has only NaN to save.")
        storage.write(
            path, "Regression", 2, details.to_fields(model._parts(), " ".join(model._messages()))
        )

    @classmethod
    def _from_fields(cls, fields: storage.Fields) -> Regression:
        return cls(*details.from_fields(fields))

    def _given(self, design: AnyArray) -> Prediction:
        link = self._description.link
        shift = ((design - self._details.centres) * self.coefficients).sum(axis=-1)
        return Prediction(self.baseline, (LINKS[link].sign * shift)[...], link)

    def _parts(self) -> Parts:
        return Parts(self.coefficients, self.baseline, self._details, self._description)

    def _gain_over(self, reduced: Regression) -> Gain:
        return gain_over(self._parts(), reduced._parts())

    def _findings(self) -> Findings:
        return self._details.findings

    def _messages(self) -> list[str]:
        details, description = on_host(self._details), self._description
        context = Context(
            description.terms,
            self.degree,
            float(details.step),
            details.check,
            description.saved_warnings,
        )
        return messages(details.findings, context)

    def _uncertainty(self, extrapolate: bool = False) -> Uncertainty[Regression]:
        model = self if is_traced(self) else self._on_host("estimate")
        details, axis = model._details, model.baseline.axis

        def build(parameters: AnyArray) -> Regression:
            return from_parameters(parameters, axis, details, self._description)

        shortest, longest = ((partial(_accelerated, rate),) for rate in (AT_ONCE, NEVER))
        with np.errstate(all="ignore"):
            tail = OpenTail(
                shortest,
                longest,
                (-np.inf, axis.off(namespace(details).asarray(details.follow_up))),
            )
        is_trusted = extrapolate or not may_be_set(details.follow_up < np.inf)
        parameters, factor = details.wider
        return Uncertainty(
            build,
            parameters,
            Covariance.of(factor),
            model,
            tail=None if is_trusted else tail,
            follows_curve=True,
        )

    def _band(self, design: AnyArray, method: str, y: AnyArray) -> Estimate:
        """The survival or the density, with shape (points, rows)."""
        bounds = (0, 1 if method == "survival" else np.inf)
        uncertainty = self._uncertainty(extrapolate=True)
        return estimate(
            lambda model: getattr(model._given(design), method)(y[:, None]),
            uncertainty,
            bounds=bounds,
        )

    def _estimates(self) -> tuple[Sequence[str], Estimate]:
        return self.names, symmetric(self.coefficients, self._details.standard_errors)

    def _report(self) -> Report:
        return report.report_of(self._on_host("summary")._parts(), *self._estimates())

    def _in_brief(self) -> list[str]:
        model = [f"link={self._description.link!r}", f"degree={self.degree}"]
        return [*model, f"n={self.n:.12g}", f"log_likelihood={self.log_likelihood:.6f}"]

    def _on_host(self, method: str) -> Regression:
        """One concrete model, as NumPy arrays of float64."""
        self._require_one(method)
        return jax.tree.map(lambda leaf: np.asarray(leaf, float), self)


def from_parameters(
    parameters: AnyArray, axis: Axis, details: Details, description: Description
) -> Regression:
    """The model whose theta, b, a and coefficients these are."""
    degree = len(parameters) - len(details.centres) - 2
    baseline = Baseline(parameters[degree + 1], parameters[degree], parameters[:degree], axis)
    return Regression(parameters[degree + 2 :], baseline, details, description)


def _accelerated(factor: float, model: Regression) -> Regression:
    own = model.baseline
    baseline = Accelerated(
        own.intercept, own.slope, own.weights, own.axis, model._details.follow_up, factor
    )
    return replace(model, baseline=baseline)


def _number(array: Scalar) -> Scalar:
    return array if is_traced(array) or np.ndim(array) else float(array)
