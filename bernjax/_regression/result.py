"""`Regression`: a fitted model, and what can be asked of it."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Flag, Scalar, is_traced, record
from bernjax._core.columns import listing
from bernjax._core.compiling import lenient, program
from bernjax._core.status import Status, warn
from bernjax._data.table import coded_like
from bernjax._distribution import storage
from bernjax._distribution.prediction import LINKS, Axis, Baseline, Paced, Prediction
from bernjax._errors.intervals import check_request, delta_method
from bernjax._report.tables import Estimate

from . import details, report
from .details import Description, Details, Parts
from .diagnostics import messages
from .intervals import interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@record
class Regression:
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

    @property
    def names(self) -> tuple[str, ...]:
        """One for each coefficient. That of a level is written as "column[level]"."""
        return tuple(label for term in self._description.terms for label in term.labels)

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

    @property
    def status(self) -> Status | AnyArray:
        """Flags for what may be wrong; an integer array in a batch or under a trace."""
        status = _number(self._details.status)
        return Status(int(status)) if isinstance(status, float | int) else status.astype(np.int32)

    @property
    def converged(self) -> Flag:
        """Whether a further step could gain at most 1e-8 in log-likelihood, or 1e-5 in float32."""
        return self.status & Status.NOT_CONVERGED.value == 0

    def covariance(self) -> AnyArray:
        """That of the coefficients, allowing for the baseline's being estimated too."""
        return self._details.covariance.copy()

    def standard_errors(self) -> AnyArray:
        """The square roots of the diagonal of `covariance()`."""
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
        check_request(fn, level, "the model, such as `lambda m: m.predict(rows).icdf(0.5)`")
        if np.ndim(self._details.status):
            options = {"level": level, "simultaneous": simultaneous, "extrapolate": extrapolate}
            return jax.vmap(lambda model: model.estimate(fn, **options))(self)
        model = self if is_traced(self) else self._on_host("estimate")
        details, axis, build = model._details, model.baseline.axis, partial(_moved, model)
        is_trusted = extrapolate or (not is_traced(model) and details.follow_up == np.inf)
        with_pace = None if is_trusted else _with_pace
        found, beyond = interval(fn, model, build, details.wider, with_pace, level, simultaneous)
        if not is_traced(model) and np.any(beyond):
            some = f"{np.sum(beyond)} of the {np.size(beyond)} estimates lie"
            warn(
                f"{some if np.size(beyond) > 1 else 'The estimate lies'} beyond follow-up, or "
                f"depend{'s' * (np.size(beyond) == 1)} on what does: nothing was seen after "
                f"{axis.off(np.asarray(details.follow_up)):.6g}. The value rests on the model's "
                "tail, and the interval allows for any tail. Ask for the survival at an earlier "
                "time, or pass extrapolate=True to trust the tail."
            )
        return found

    def summary(self) -> str:
        """A report to print: the data, the coefficients with their intervals, and any warning."""
        model = self._on_host("summary")
        return report.summary(model._parts(), model._warnings())

    def to_dict(self) -> dict[str, Any]:
        """The coefficients, as columns for `pandas.DataFrame` or `polars.DataFrame`.

        Returns:
            `name`, `value`, `standard_error`, the 95% limits `lower` and `upper`, and `p_value`.
            Under the links "hazards" and "odds" also `ratio`, `ratio_lower` and `ratio_upper`.
        """
        return report.columns(self._on_host("to_dict")._parts())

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
        curves = report.Curves(design, model._given(rows), lambda of, y: _band(of, y, model, rows))
        return report.draw(model._parts(), curves, kind, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model with its coding and its errors, but no data, for `bernjax.load`."""
        model = self._on_host("save")
        if model.status & Status.INVALID_INPUT:
            raise ValueError("This fit's input was invalid, so it has only NaN to save.")
        storage.write(path, "Regression", 2, details.to_fields(model._parts(), model._warnings()))

    @classmethod
    def _from_fields(cls, fields: storage.Fields) -> Regression:
        return cls(*details.from_fields(fields))

    def _given(self, design: AnyArray) -> Prediction:
        link = self._description.link
        shift = ((design - self._details.centres) * self.coefficients).sum(axis=-1)
        return Prediction(self.baseline, (LINKS[link].sign * shift)[...], link)

    def _parts(self) -> Parts:
        return Parts(self.coefficients, self.baseline, self._details, self._description)

    def _warnings(self) -> str:
        details, description = self._details, self._description
        if details.diagnostics is None:
            return description.saved_warnings
        if self.status & Status.INVALID_INPUT:
            return "The input was invalid. Fit it outside jit, vmap or grad to be told why."
        found, terms, step = details.diagnostics, description.terms, float(details.step)
        return " ".join(messages(found, terms, self.degree, step))

    def _on_host(self, method: str) -> Regression:
        """One concrete model, as NumPy arrays of float64."""
        if is_traced(self) or np.ndim(self._details.status):
            raise TypeError(
                f"`{method}` needs one concrete model. Call it outside jit, vmap or grad, and take "
                "one of a batch with `jax.tree.map(lambda leaf: leaf[0], models)`."
            )
        return jax.tree.map(lambda leaf: np.asarray(leaf, float), self)

    def __repr__(self) -> str:
        head, status = f"link={self._description.link!r}, degree={self.degree}", self.status
        if not isinstance(status, Status):
            return f"Regression({head}, batch_shape={status.shape})"
        return (
            f"Regression({head}, n={self.n:.12g}, log_likelihood={self.log_likelihood:.6f}, "
            f"converged={self.converged}, status={status.name})"
        )


def from_parameters(
    parameters: AnyArray, axis: Axis, details: Details, description: Description
) -> Regression:
    """The model whose theta, b, a and coefficients these are."""
    degree = len(parameters) - len(details.centres) - 2
    baseline = Baseline(parameters[degree + 1], parameters[degree], parameters[:degree], axis)
    return Regression(parameters[degree + 2 :], baseline, details, description)


@partial(program, static=1)
def _band(method: str, y: AnyArray, model: Regression, design: AnyArray) -> Estimate:
    """The survival or density of the wider fit, with shape (points, rows)."""

    def curves(parameters: Array) -> Array:
        return getattr(_moved(model, parameters)._given(design), method)(y[:, None])

    wider, bounds = model._details.wider, (0, 1 if method == "survival" else np.inf)
    return delta_method(curves, jnp.asarray(wider.parameters), wider.covariance, bounds=bounds)


def _moved(model: Regression, parameters: AnyArray) -> Regression:
    """The wider fit, with other parameters."""
    return from_parameters(parameters, model.baseline.axis, model._details, model._description)


def _with_pace(pace: float, model: Regression) -> Regression:
    own = model.baseline
    paced = Paced(own.intercept, own.slope, own.weights, own.axis, model._details.follow_up, pace)
    return replace(model, baseline=paced)


def _number(array: Scalar) -> Scalar:
    return array if is_traced(array) or np.ndim(array) else float(array)
