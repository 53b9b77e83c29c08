"""`ModelFit`: what `fit_model` returns, and its report."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Scalar, may_be_set, on_host, record
from bernjax._core.checks import one_of
from bernjax._core.compiling import program
from bernjax._core.status import Status
from bernjax._errors.intervals import (
    Uncertainty,
    check_request,
)
from bernjax._errors.ratio import Gain
from bernjax._errors.result import Result
from bernjax._report.findings import Findings, messages
from bernjax._report.tables import (
    Estimate,
    Report,
    about_rows,
    estimates_table,
    first_few,
    symmetric,
)

from .diagnostics import Context, listed_parameters
from .likelihood import Likelihood
from .nesting import gain_over
from .parameters import PyTree
from .plot import draw
from .profile import profile_estimate
from .solve import Errors, Fitted, Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@program
def _matrix(errors: Errors) -> Array:
    matrix, variances = errors.covariance.matrix(), errors.standard_errors() ** 2
    return jnp.where(jnp.eye(len(matrix), dtype=bool), variances, matrix)


@record
class ModelFit(Result):
    """A fitted model of your own. A pytree; from `vmap` all that it gives has a leading axis.

    >>> def log_likelihood(p, x):
    ...     return bj.Bernstein.from_logits(p).log_prob(x)
    >>> fit = bj.fit_model(log_likelihood, np.zeros(2), [0.1, 0.1, 0.1, 0.9] * 25)
    >>> print(fit.standard_errors())  # logits can all be shifted, so the data determine none
    [inf inf]
    >>> fit.estimate(lambda p: bj.Bernstein.from_logits(p).mean())
    Estimate(value=0.395833, se=0.0180422, lower=0.360471, upper=0.431195)
    """

    _fitted: Fitted

    _example = "the parameters, such as `lambda p: p['rate']`"

    @property
    def params(self) -> PyTree:
        """The estimates, shaped like `start`."""
        return self._likelihood.model.layout.unravel(self._solution.params)

    @property
    def log_likelihood(self) -> Scalar:
        """The weighted sum over the rows, less any `extended`, and without any penalty."""
        return self._solution.log_likelihood[()]

    @property
    def n(self) -> Scalar:
        """The number of rows, or the sum of their weights."""
        return self._likelihood.intake.weights.sum(axis=-1)

    def information(self) -> AnyArray:
        """Minus the Hessian of the penalised log-likelihood, in the order of `summary()`.

        That is the order of `jax.flatten_util.ravel_pytree`, which sorts the keys of a dict. A
        fixed parameter has zeros.
        """
        return self._solution.information.copy()

    def covariance(self) -> AnyArray:
        """That of the estimates. An undetermined one has inf, and NaN off the diagonal."""
        return self._for_each(lambda fit: _matrix(fit._solution.errors))

    def standard_errors(self) -> PyTree:
        """Shaped like `params`; infinite for a parameter that the data do not determine.

        A fixed one has 0. One at a limit has the error that its one-sided 95% interval implies.
        """
        return self._likelihood.model.layout.unravel(self._solution.standard_errors.copy())

    def estimate(
        self,
        fn: Callable[[PyTree], object],
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        method: str = "information",
    ) -> Estimate:
        """`fn(params)`, with its standard error and confidence interval.

        Args:
            fn: A smooth JAX function from the parameters to a number or an array.
            level: The confidence level.
            simultaneous: Whether the intervals should hold for all entries at once, as a band.
            method: "information" for the delta method, or "profile" for the values at which the
                profile likelihood has dropped by half the chi-squared quantile. That is slower,
                and better in a small sample or near a boundary.
        """
        if one_of(method, ("information", "profile"), "method") == "information":
            return Result.estimate(self, fn, level, simultaneous=simultaneous)
        check_request(fn, level, self._example)
        return self._for_each(
            lambda fit: profile_estimate(fn, fit._solution, fit._likelihood, level, simultaneous)
        )

    def plot(self, kind: str | None = None, *, ax: Axes | None = None, bins: Any = None) -> Figure:
        """Draw the fit with matplotlib.

        Args:
            kind: "histogram" draws the density of one column over its data, with a band, and below
                it each bin's pull: its excess, in standard deviations. "parameters" draws the
                estimates with their intervals. The default is the first, if the model allows it.
            ax: Where to draw. The pulls are then left out.
            bins: The number of bins, or their edges.
        """
        self._require_one("plot")
        if self.status & Status.INVALID_INPUT:
            raise ValueError("There is no fit to plot. See `summary()` for the cause.")
        fit = on_host(self)
        return draw(fit._likelihood, fit._uncertainty(), fit._shown(), kind, ax, bins)

    @property
    def _solution(self) -> Solution:
        return self._fitted.solution

    @property
    def _likelihood(self) -> Likelihood:
        return self._fitted.likelihood

    def _gain_over(self, reduced: ModelFit) -> Gain:
        return gain_over(self._fitted, reduced._fitted)

    def _findings(self) -> Findings:
        return self._solution.verdict.findings

    def _messages(self) -> list[str]:
        context = Context(self._likelihood, np.asarray(self._solution.params))
        return messages(jax.device_get(self._findings()), context)

    def _uncertainty(self) -> Uncertainty[PyTree]:
        solution, likelihood = self._solution, self._likelihood
        (covariance, boundary), (lower, upper) = solution.errors, likelihood.bounds
        return Uncertainty(
            lambda params: likelihood.model.layout.unravel(jnp.asarray(params)),
            solution.params,
            covariance,
            boundary=boundary if may_be_set(boundary.limit > 0) else None,
            limits=None if lower is None or upper is None else (lower, upper),
        )

    def _estimates(self) -> tuple[Sequence[str], Estimate]:
        found = symmetric(self._solution.params, self._solution.standard_errors)
        lower, upper = map(on_host(self._likelihood.bounds).clip, found[2:])
        return self._likelihood.model.layout.names(), found._replace(lower=lower, upper=upper)

    def _shown(self) -> tuple[list[str], Estimate]:
        """The estimates, without the coefficients of smooth entries unless there are no others."""
        (names, found), layout = self._estimates(), self._likelihood.model.layout
        is_smooth = layout.flags(layout.smooth)
        rows = np.flatnonzero(~is_smooth | is_smooth.all())
        return [names[k] for k in rows.tolist()], Estimate(*(part[rows] for part in found))

    def _report(self) -> Report:
        solution, intake = on_host((self._solution, self._likelihood.intake))
        model, verdict = self._likelihood.model, solution.verdict
        layout, (shown, found) = model.layout, self._shown()
        names = layout.names()
        heading = {
            **about_rows(self.n, intake.omitted),
            "log-likelihood": f"{float(self.log_likelihood):.6f}"
            + ", extended" * bool(model.extended)
            + ", without the penalty" * bool(model.penalty or layout.smooth),
            "errors": intake.about_errors(intake.are_copies)
            + ", widened for the rows' leverage" * bool(layout.smooth and intake.are_copies),
        }
        smooth = [
            f"  {entry!s:<15} smooth, with {count:.1f} effective parameters of "
            f"{layout.flags([entry]).sum()}"
            for entry, count in zip(layout.smooth, solution.effective, strict=True)
        ]
        undetermined = (
            "The data do not determine a parameter whose error is inf. That is usual for logits, "
            "which can all be shifted. `estimate` gives the error of whatever they do determine."
        )
        if verdict.at_limit.any():
            undetermined = (
                "The data do not determine a parameter whose error is inf, such as the position of "
                "a peak whose size has fallen to 0. Another start may find a higher maximum."
            )
        at_limit = (
            f"{listed_parameters(names, verdict.at_limit)}. The interval is one-sided. Call "
            '`estimate` with method="profile" for a better one.'
        )
        on_boundary = (
            f"The best value of {listed_parameters(names, verdict.diverging)} is infinite, as for "
            "the logit of a weight of 0. The intervals allow for that only roughly. Call "
            '`estimate` with method="profile" for better ones.'
        )
        notes = {
            "fixed": first_few(layout.fixed, 12),
            "undetermined": np.isinf(found.se).any() and undetermined,
            "at a limit": verdict.at_limit.any() and at_limit,
            "on a boundary": verdict.diverging.any() and not self.status and on_boundary,
        }
        table = [] if layout.flags(layout.smooth).all() else estimates_table(shown, found)
        return Report("Maximum-likelihood fit", heading, [table, smooth], notes)

    def _in_brief(self) -> list[str]:
        count = len(self._solution.params)
        return [
            f"parameters={count}",
            f"n={self.n:.12g}",
            f"log_likelihood={self.log_likelihood:.6f}",
        ]
