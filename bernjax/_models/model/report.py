"""A fitted model of one's own, in words."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._models.estimate import Z95, Estimate
from bernjax._models.text import Text, facts, report, status_in_words, table, to_precision
from bernjax._runtime.arrays import AnyArray
from bernjax._runtime.programs import program
from bernjax._runtime.status import Status

from .likelihood import Likelihood
from .solve import Solution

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
