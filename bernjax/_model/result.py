"""`ModelFit`: what `fit_model` returns.

Profile-likelihood intervals for a user's function of the parameters.

A fitted model of one's own, in words.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Flag, Scalar, T, is_traced, matmul, record
from bernjax._core.checks import one_of
from bernjax._core.compiling import float64, lenient, program
from bernjax._core.status import Status, warn
from bernjax._errors.covariance import Covariance, from_information
from bernjax._errors.intervals import called, check_request, errors_of, estimate_of, linearised
from bernjax._errors.profile import profile_limit
from bernjax._report.tables import (
    Z95,
    Estimate,
    Text,
    facts,
    report,
    status_in_words,
    table,
    to_precision,
)

from .likelihood import Function, Likelihood, PyTree, traced
from .solve import Solution

_matrix = program(Covariance.matrix)


@record
class ModelFit:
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
        return self._solution.n[()]

    @property
    def status(self) -> Status | AnyArray:
        """Flags; an integer array in a batch or under a trace."""
        status = self._solution.status
        return status if is_traced(status) or status.ndim else Status(int(status))

    @property
    def converged(self) -> Flag:
        """Whether this is a local maximum, to within `tol`."""
        return self.status & Status.NOT_CONVERGED.value == 0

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
        check_request(fn, level, "the parameters, such as `lambda p: p['rate']`")
        one_of(method, ("information", "profile"), "method")

        def of_one(fit: ModelFit) -> Estimate:
            solution, likelihood = fit._solution, fit._likelihood
            if method == "profile":
                return profile_estimate(fn, solution, likelihood, fit._start, level, simultaneous)
            unravel, params = likelihood.model.layout.unravel, solution.params
            return estimate_of(fn, unravel, params, solution.covariance, level, simultaneous)

        return self._for_each(of_one)

    def summary(self) -> str:
        """A report to print: each parameter by its path, with its error and interval."""
        if is_traced(self) or self._solution.status.ndim:
            raise TypeError(
                "`summary` needs one concrete fit. Call it outside jit, vmap or grad, and take "
                "one of a batch with `jax.tree.map(lambda leaf: leaf[0], fits)`."
            )
        return summary(self._solution, self._likelihood, self._start)

    def to_dict(self) -> dict[str, np.ndarray]:
        """The table of `summary()`, as columns for a data frame.

        Returns:
            The columns `name`, `value`, `standard_error`, `lower` and `upper`. A batch has a row
            for each parameter of each fit, and also the columns `sample` and `converged`.
        """
        if is_traced(self):
            raise TypeError("`to_dict` needs a concrete fit. Call it outside jit, vmap or grad.")
        names, status = self._likelihood.model.layout.names(), self._solution.status
        columns = estimates(self._solution).to_dict(names * status.size)
        if not status.ndim:
            return columns
        samples, converged = np.arange(status.size), np.repeat(np.ravel(self.converged), len(names))
        return {"sample": samples.repeat(len(names)), **columns, "converged": converged}

    def _for_each(self, method: Callable[[ModelFit], T]) -> T:
        for _ in range(self._solution.status.ndim):
            method = jax.vmap(method)
        return method(self)

    def __repr__(self) -> str:
        status = self._solution.status
        if not isinstance(status, np.ndarray | np.generic | jnp.ndarray) or is_traced(status):
            return "ModelFit(traced)"
        if status.ndim:
            return f"ModelFit(batch_shape={status.shape}, converged={np.sum(self.converged)})"
        return (
            f"ModelFit(parameters={len(self._solution.params)}, n={self.n:.12g}, "
            f"log_likelihood={self.log_likelihood:.6f}, converged={self.converged}, "
            f"status={Status(int(status)).name})"
        )


def profile_estimate(
    fn: Callable[[PyTree], object],
    solution: Solution,
    likelihood: Likelihood,
    start: AnyArray,
    level: float,
    simultaneous: bool,
) -> Estimate:
    if is_traced(solution):
        with lenient():
            function = Function(fn, object(), None)
            return _profile(function, simultaneous, solution, likelihood, start, level)

    solution, likelihood, start = jax.tree.map(_in_float64, (solution, likelihood, start))
    with float64():
        params = likelihood.model.layout.unravel(solution.params)
        function = traced(fn, "fn", params)[0]
    found = _profile(function, simultaneous, solution, likelihood, start, level)
    if np.isnan(found.lower).any() or np.isnan(found.upper).any():
        warn(
            "A limit of the profile was not found, and is NaN. The fit must have converged, the "
            "log-likelihood must not have changed since, and it must be smooth: fit a logarithm or "
            "a logit in place of a bounded parameter."
        )
    return jax.tree.map(lambda part: part[()], found)


def _in_float64(leaf: AnyArray) -> np.ndarray:
    return np.asarray(leaf, float if leaf.dtype.kind == "f" else None)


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
    dtype, likelihood = params.dtype, likelihood.filled(jnp.asarray(start))

    def quantity(params: AnyArray) -> Array:
        return called(fn, likelihood.model.layout.unravel(params), dtype)

    value, slopes = linearised(quantity, params, solution.covariance)
    se, z = errors_of(value, slopes, solution.covariance, level, simultaneous)[:2]
    is_usual = (se > 0) & (se < jnp.inf)
    # A quantity with no finite error takes its scale from the way that it came.
    travelled = abs(quantity(start) - value)
    guesses = jnp.where(is_usual, z * se, jnp.where(travelled > 0, travelled, 1))
    drops = jnp.broadcast_to(z, value.shape)
    if likelihood.needs_sandwich:
        # The likelihood ratio is then chi-squared only after Rao and Scott's scaling.
        plain = from_information(likelihood.efficiency(dtype) * solution.information)
        plain_se = errors_of(*linearised(quantity, params, plain), plain, level, False).se
        drops = jnp.where(is_usual, z * se / plain_se, z)

    def limit(task: tuple[Array, Array]) -> Array:
        entry, side = task
        found = profile_limit(
            likelihood.objective(dtype),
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
    again = matmul(likelihood.counts(dtype), likelihood.rows(params))
    is_same = jnp.isclose(again, solution.log_likelihood, rtol=1e-5, atol=1e-5 * solution.n)
    # Separated data have no maximum, but their likelihood has a bound, and so a profile.
    is_sound = is_same & ~jnp.any(solution.diagnostics.rising | solution.diagnostics.saddle)
    return Estimate(value, se, *jnp.where(is_sound, limits, jnp.nan))


_MOST_NAMED = 6


def estimates(solution: Solution) -> Estimate:
    """The parameters, with symmetric 95% intervals."""
    value, se = np.asarray(solution.params, float), np.asarray(solution.standard_errors, float)
    centre = np.where(np.isinf(se), 0, value)  # which may itself be infinite
    return Estimate(value, se, centre - Z95 * se, centre + Z95 * se)


def summary(solution: Solution, likelihood: Likelihood, start: AnyArray) -> Text:
    names, status = likelihood.model.layout.names(), Status(int(solution.status))
    found = estimates(solution)
    heading = {
        "observations": f"{float(solution.n):.12g}",
        "log-likelihood": f"{float(solution.log_likelihood):.6f}"
        + ", without the penalty" * (likelihood.model.penalty is not None),
        "errors": _method(likelihood),
    }
    rows = [("", "estimate", "std. error", "lower 95%", "upper 95%"), *map(_row, names, *found)]
    diverging = np.asarray(solution.diagnostics.diverging)
    notes = {
        "undetermined": np.isinf(found.se).any()
        and "The data do not determine a parameter whose error is inf. That is usual for logits, "
        "which can all be shifted. `estimate` gives the error of whatever they do determine. A "
        "column that is nearly constant, such as a year, can do this too: centre it.",
        "on a boundary": diverging.any()
        and not status
        and f"The best value of {_listed(names, diverging)} is infinite, as for the logit of a "
        "weight of 0. The intervals above hold it there, and may be too narrow. Call `estimate` "
        'with method="profile" for better ones.',
        "status": status_in_words(status, warnings_of(solution, likelihood, start)),
    }
    return report(facts(heading, "Maximum-likelihood fit"), table(*rows), facts(notes))


def _method(likelihood: Likelihood) -> str:
    if likelihood.clusters is not None:
        return f"robust (sandwich), for {len(np.unique(likelihood.clusters))} clusters"
    return {
        "independent": "from the observed information",
        "weighted": "robust (sandwich)",
        "chain": "robust (sandwich), for a chain",
    }[likelihood.model.sampling]


def _row(name: str, value: float, se: float, *limits: float) -> tuple[str, ...]:
    return name, *(to_precision(number, se) for number in (value, se, *limits))


def _listed(names: list[str], flags: AnyArray, values: AnyArray | None = None) -> str:
    chosen = np.flatnonzero(flags)
    shown = [
        names[k] if values is None else f"{names[k]} (now {values[k]:.6g})"
        for k in chosen[:_MOST_NAMED]
    ]
    more = len(chosen) - _MOST_NAMED
    return ", ".join(shown) + f" and {more} more" * (more > 0)


def warnings_of(solution: Solution, likelihood: Likelihood, start: AnyArray) -> list[str]:
    names, params = likelihood.model.layout.names(), np.asarray(solution.params)
    _, rising, blocked, saddle, separating = map(np.asarray, solution.diagnostics)
    messages = []
    if solution.status & Status.INVALID_INPUT:
        return [f"{_bad_start(likelihood, start)} The results are NaN."]
    if separating.any():
        messages.append(
            f"There is no maximum: the likelihood rises without end in "
            f"{_listed(names, separating, params)}, which can give some rows a probability of 1. "
            "The data are separated, as by a group with no events. Add a `penalty`, or leave such "
            "a parameter out."
        )
    elif blocked.any():
        messages.append(
            f"The fit did not converge: the likelihood still rises in "
            f"{_listed(names, blocked, params)}, but further on it or its derivatives are not "
            "finite. Fit a logarithm or a logit in place of a bounded parameter, and compute on "
            "the log scale, as with `jax.nn.log_sigmoid`. If there is no maximum, add a `penalty`."
        )
    elif rising.any():
        messages.append(
            f"The fit did not converge: the likelihood still rises in "
            f"{_listed(names, rising, params)}. If a parameter has left its range, fit its "
            "logarithm or its logit. Or there may be no maximum, or one at a kink, as of `abs`: "
            "add a `penalty`, smooth the kink, start nearer, or raise `max_steps`."
        )
    elif saddle.any():
        messages.append(
            f"The fit stopped at a saddle point, a minimum or a place where parameters merge, in "
            f"{_listed(names, saddle, params)}. Start elsewhere, and give parameters that play the "
            "same part different values. If they merge again, the model has too many parts."
        )
    if solution.status & Status.NOT_INDEPENDENT:
        messages.append(
            "The sample weights are not whole numbers, but the errors take them as counts. For "
            'survey or importance weights, pass sampling="weighted".'
        )
    return messages


def _bad_start(likelihood: Likelihood, start: AnyArray) -> str:
    names = likelihood.model.layout.names()
    rows, penalty, derivatives = map(np.asarray, _at_start(likelihood, start))
    if np.isnan(start).any():
        return f"The start of {_listed(names, np.isnan(start))} is NaN. Give it a number."
    if (bad := ~np.isfinite(rows)).any():
        row = bad.argmax()
        lacks = any(np.isnan(column[row]).any() for column in jax.tree.leaves(likelihood.data))
        remedy = (
            "That row has a missing value. Fill it in, or give the row a `sample_weight` of 0."
            if lacks
            else "Choose a start under which every row is possible."
        )
        return (
            f"At the start the log-likelihood of {bad.sum()} of {len(bad)} rows is not finite; the "
            f"first is {rows[row]}, in row {row}. {remedy}"
        )
    if not np.isfinite(penalty):
        return f"At the start the penalty is {penalty}. Choose a start where it is finite."
    if (bad := ~np.isfinite(derivatives)).any():
        remedy = "Move the start, and keep NaN and inf out of both branches of any `jnp.where`."
        for column in jax.tree.leaves(likelihood.data):
            if len(places := np.argwhere(~np.isfinite(column))):
                remedy = (
                    f"Row {places[0, 0]} holds {column[tuple(places[0])]}, which spoils a "
                    "derivative even if `jnp.where` leaves it out. Put a finite number there."
                )
        return f"At the start the derivatives in {_listed(names, bad)} are not finite. {remedy}"
    return "The sample weights must be finite, not negative, and not all zero."


@program
def _at_start(likelihood: Likelihood, start: AnyArray) -> tuple[Array, Array, Array]:
    params = jnp.asarray(start)
    point = likelihood.filled(params).objective(params.dtype).at(params)
    derivatives = point.gradient + point.information.diagonal()
    return point.terms[: likelihood.size], likelihood.penalty(params), derivatives
