"""`ModelFit`: what `fit_model` returns, and its profile intervals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Scalar, is_traced, matmul, on_host, record
from bernjax._core.checks import one_of
from bernjax._core.compiling import calling_user_code, float64, lenient, program
from bernjax._core.status import warn
from bernjax._errors.covariance import Covariance, from_information
from bernjax._errors.intervals import (
    Uncertainty,
    called,
    check_request,
    errors_and_critical_value,
    slopes_along,
)
from bernjax._errors.profile import profile_limit
from bernjax._errors.result import Result
from bernjax._report.findings import Findings, messages
from bernjax._report.tables import Estimate, Report, about_rows, estimates_table, symmetric

from .diagnostics import Context, listed_parameters
from .likelihood import Function, Likelihood, PyTree, traced
from .solve import Solution

_matrix = program(Covariance.matrix)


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

    _solution: Solution
    _likelihood: Likelihood
    _start: AnyArray

    _example = "the parameters, such as `lambda p: p['rate']`"

    @property
    def params(self) -> PyTree:
        """The estimates, shaped like `start`."""
        return self._likelihood.model.layout.unravel(self._solution.params)

    @property
    def log_likelihood(self) -> Scalar:
        """The weighted sum over the rows, without the penalty."""
        return self._solution.log_likelihood[()]

    @property
    def n(self) -> Scalar:
        """The number of rows, or the sum of their weights."""
        return self._likelihood.intake.weights.sum(axis=-1)

    def information(self) -> AnyArray:
        """Minus the Hessian of the penalised log-likelihood, in the order of `summary()`.

        That is the order of `jax.flatten_util.ravel_pytree`, which sorts the keys of a dict.
        """
        return self._solution.information.copy()

    def covariance(self) -> AnyArray:
        """That of the estimates. An undetermined one has inf, and NaN off the diagonal."""
        return self._for_each(lambda fit: _matrix(fit._solution.covariance))

    def standard_errors(self) -> PyTree:
        """Shaped like `params`; infinite for a parameter that the data do not determine."""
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
        return self._for_each(lambda fit: _profile_estimate(fn, fit, level, simultaneous))

    def _findings(self) -> Findings:
        return self._solution.verdict.findings

    def _messages(self) -> list[str]:
        context = Context(self._likelihood, self._start, np.asarray(self._solution.params))
        return messages(jax.device_get(self._findings()), context)

    def _uncertainty(self) -> Uncertainty[PyTree]:
        solution, layout = self._solution, self._likelihood.model.layout
        return Uncertainty(
            lambda params: layout.unravel(jnp.asarray(params)), solution.params, solution.covariance
        )

    def _estimates(self) -> tuple[Sequence[str], Estimate]:
        found = symmetric(self._solution.params, self._solution.standard_errors)
        return self._likelihood.model.layout.names(), found

    def _report(self) -> Report:
        (names, found), intake = self._estimates(), on_host(self._likelihood.intake)
        diverging = np.asarray(self._solution.verdict.diverging)
        has_penalty = self._likelihood.model.penalty is not None
        heading = {
            **about_rows(self.n, intake.omitted),
            "log-likelihood": f"{float(self.log_likelihood):.6f}"
            + ", without the penalty" * has_penalty,
            "errors": intake.about_errors(intake.are_copies),
        }
        undetermined = (
            "The data do not determine a parameter whose error is inf. That is usual for logits, "
            "which can all be shifted. `estimate` gives the error of whatever they do determine. A "
            "column that is nearly constant, such as a year, can do this too: centre it."
        )
        on_boundary = (
            f"The best value of {listed_parameters(names, diverging)} is infinite, as for the "
            "logit of a weight of 0. The intervals above hold it there, and may be too narrow. "
            'Call `estimate` with method="profile" for better ones.'
        )
        notes = {
            "undetermined": np.isinf(found.se).any() and undetermined,
            "on a boundary": diverging.any() and not self.status and on_boundary,
        }
        return Report("Maximum-likelihood fit", heading, [estimates_table(names, found)], notes)

    def _in_brief(self) -> list[str]:
        count = len(self._solution.params)
        return [
            f"parameters={count}",
            f"n={self.n:.12g}",
            f"log_likelihood={self.log_likelihood:.6f}",
        ]


def _profile_estimate(
    fn: Callable[[PyTree], object], fit: ModelFit, level: float, simultaneous: bool
) -> Estimate:
    arrays = fit._solution, fit._likelihood, fit._start
    if is_traced(fit._solution):
        with lenient():
            return _profile(Function(fn, object(), None), simultaneous, *arrays, level)
    solution, likelihood, start = on_host(arrays)

    def limits() -> Estimate:
        with float64():
            function = traced(fn, "fn", likelihood.model.layout.unravel(solution.params))[0]
        return _profile(function, simultaneous, solution, likelihood, start, level)

    found = calling_user_code(limits)
    if np.isnan(found.lower).any() or np.isnan(found.upper).any():
        warn(
            "A limit of the profile was not found, and is NaN. The fit must have converged, the "
            "log-likelihood must not have changed since, and it must be smooth: fit a logarithm or "
            "a logit in place of a bounded parameter."
        )
    return jax.tree.map(lambda part: part[()], found)


@partial(program, static=2)
def _profile(
    fn: Function,
    simultaneous: bool,
    solution: Solution,
    likelihood: Likelihood,
    start: AnyArray,
    level: float,
) -> Estimate:
    params = jnp.asarray(solution.params)
    dtype, likelihood = params.dtype, likelihood.ready(jnp.asarray(start))

    def quantity(params: AnyArray) -> Array:
        return called(fn, likelihood.model.layout.unravel(params), dtype)

    value = quantity(params)

    def errors(covariance: Covariance) -> tuple[AnyArray, AnyArray]:
        slopes = slopes_along(quantity, params, covariance.factor).reshape(-1, value.size)
        se, _, z = errors_and_critical_value(value.ravel(), slopes, covariance, level, simultaneous)
        return se.reshape(value.shape), z

    se, z = errors(solution.covariance)
    is_usual = (se > 0) & (se < jnp.inf)
    # A quantity with no finite error takes its scale from the way that it came.
    travelled = abs(quantity(start) - value)
    guesses = jnp.where(is_usual, z * se, jnp.where(travelled > 0, travelled, 1))
    drops = jnp.broadcast_to(z, value.shape)
    if likelihood.dependence():
        # The likelihood ratio is then chi-squared only after Rao and Scott's scaling.
        plain = from_information(likelihood.efficiency() * solution.information)
        plain_se = errors(plain)[0]
        drops = jnp.where(is_usual, z * se / plain_se, z)

    def limit(task: tuple[Array, Array]) -> Array:
        entry, side = task
        found = profile_limit(
            likelihood.objective(),
            lambda params: quantity(params).ravel()[entry],
            params,
            drops.ravel()[entry],
            side * guesses.ravel()[entry],
        )
        # Far along a flat direction the search can lose its way. It has then shown no limit.
        return jnp.where(jnp.isnan(found) & jnp.isinf(se.ravel()[entry]), side * jnp.inf, found)

    tasks = jnp.tile(jnp.arange(value.size), 2), jnp.repeat(jnp.array([-1, 1], dtype), value.size)
    limits = jax.lax.map(limit, tasks).reshape(2, *value.shape)

    # The function may read a variable that has changed since the fit.
    again = matmul(weights := likelihood.intake.weights, likelihood.rows(params))
    is_same = jnp.isclose(again, solution.log_likelihood, rtol=1e-5, atol=1e-5 * weights.sum())
    is_sound = is_same & solution.verdict.has_profile
    return Estimate(value, se, *jnp.where(is_sound, limits, jnp.nan))
