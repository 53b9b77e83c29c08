"""Why a model of one's own has no maximum, in words that name its parameters and rows."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Scalar
from bernjax._core.compiling import calling_user_code, program
from bernjax._report.findings import invalid_input
from bernjax._report.tables import first_few

from .likelihood import Likelihood
from .parameters import Layout

_MOST_NAMED = 6


class Context(NamedTuple):
    """What the words of a finding draw on."""

    likelihood: Likelihood
    params: AnyArray

    def named(self, flags: AnyArray) -> str:
        return listed_parameters(self.likelihood.model.layout.names(), flags, self.params)


def listed_parameters(names: Sequence[str], flags: AnyArray, values: AnyArray | None = None) -> str:
    shown = [
        names[k] if values is None else f"{names[k]} (now {values[k]:.6g})"
        for k in np.flatnonzero(flags).tolist()
    ]
    return first_few(shown, _MOST_NAMED)


def separated(context: Context, flags: AnyArray) -> str:
    return (
        f"There is no maximum: the likelihood rises without end in "
        f"{context.named(flags)}, which can give some rows a probability of 1. "
        "The data are separated, as by a group with no events. Add a `penalty`, or leave such "
        "a parameter out."
    )


def blocked(context: Context, flags: AnyArray) -> str:
    return (
        f"The fit did not converge: the likelihood still rises in "
        f"{context.named(flags)}, but further on it or its derivatives are not "
        "finite. Give a bounded parameter `limits`, or fit its logarithm or logit. Compute on "
        "the log scale, as with `jax.nn.log_sigmoid`. If there is no maximum, add a `penalty`."
    )


def rising(context: Context, flags: AnyArray) -> str:
    return (
        f"The fit did not converge: the likelihood still rises in "
        f"{context.named(flags)}. If a parameter has left its range, give it `limits`, or "
        "fit its logarithm or its logit. Or there may be no maximum, or one at a kink, as of `abs`:"
        " add a `penalty`, smooth the kink, start nearer, or raise `max_steps`. A yield needs "
        "`extended`."
    )


def saddle(context: Context, flags: AnyArray) -> str:
    return (
        f"The fit stopped at a saddle point, a minimum or a place where parameters merge, in "
        f"{context.named(flags)}. Start elsewhere, and give parameters that play the "
        "same part different values. If they merge again, the model has too many parts."
    )


def no_gradient(context: Context, flags: AnyArray) -> str:
    return (
        f"The likelihood has no gradient in {context.named(flags)}, and changes only in jumps, so "
        "the start was kept. The other errors take it as known. Smooth the step, as with "
        "`jax.nn.sigmoid`; or list it in `fixed`, and compare fits at several values."
    )


def unsettled(context: Context) -> str:
    entries = first_few(context.likelihood.model.layout.smooth, _MOST_NAMED)
    return (
        f"The smoothness of {entries} did not settle, so the fit is the maximum for the last "
        "penalty that was tried. Start nearer, or use fewer terms."
    )


def not_extended(_: Context) -> str:
    return (
        "The penalty equals the number of rows, as an expected number would. A sandwich takes that "
        "number as given, so the error of a yield is wrong. Pass the function as `extended`."
    )


def about_many_parameters(count: int, is_newton: bool) -> str:
    quicker = 'solver="bfgs" takes cheaper steps, but the' if is_newton else "The"
    return (
        f"This fit has {count:,} parameters, and may take many minutes. {quicker} errors need the "
        "whole Hessian. If the estimates are enough, minimise with `optax.lbfgs` directly."
    )


def about_a_higher_point(layout: Layout, gain: Scalar, best: AnyArray, moves: AnyArray) -> str:
    """`moves` are in standard errors."""
    point = ", ".join(
        f"{layout.names()[k]} = {best[k]:.6g}"
        for k in np.argsort(-moves, stable=True)[:_MOST_NAMED]
    )
    return (
        f"The profile met a point whose log-likelihood is {gain:.3g} higher than the fit's, at "
        f"{point}. So the fit is a lower maximum, and the interval is wrong. Start again from "
        "there."
    )


NO_LIMIT = (
    "A limit of the profile was not found, and is NaN. The fit must have converged, the "
    "log-likelihood must not have changed since, and it must be smooth: give a bounded parameter "
    "`limits`, or fit its logarithm or its logit."
)


def bad_start(context: Context) -> str:
    cause = calling_user_code(partial(_bad_start, context.likelihood))
    return f"{cause} The results are NaN."


def _bad_start(likelihood: Likelihood) -> str:
    names, start = likelihood.model.layout.names(), likelihood.start
    rows, penalty, derivatives = map(np.asarray, _at_start(likelihood))
    if np.isnan(start).any():
        return f"The start of {listed_parameters(names, np.isnan(start))} is NaN. Give it a number."
    if (bad := ~np.isfinite(rows)).any():
        row = bad.argmax()
        lacks = any(np.isnan(column[row]).any() for column in jax.tree.leaves(likelihood.data))
        remedy = (
            "That row has a missing value. Fill it in, or give the row a `sample_weight` of 0."
            if lacks
            else "Choose a start under which every row is possible, and check that the row lies in "
            "the model's support."
        )
        return (
            f"At the start the log-likelihood of {bad.sum()} of {len(bad)} rows is not finite; the "
            f"first is {rows[row]}, in row {row}. {remedy}"
        )
    if not np.isfinite(penalty):
        what = "`extended` plus any penalty" if likelihood.model.extended else "the penalty"
        return f"At the start {what} is {penalty}. Choose a start where it is finite."
    if (bad := ~np.isfinite(derivatives)).any():
        remedy = "Move the start, and keep NaN and inf out of both branches of any `jnp.where`."
        for column in jax.tree.leaves(likelihood.data):
            if len(places := np.argwhere(~np.isfinite(column))):
                remedy = (
                    f"Row {places[0, 0]} holds {column[tuple(places[0])]}, which spoils a "
                    "derivative even if `jnp.where` leaves it out. Put a finite number there."
                )
        return (
            f"At the start the derivatives in {listed_parameters(names, bad)} are not finite. "
            f"{remedy}"
        )
    return invalid_input(likelihood)


@program
def _at_start(likelihood: Likelihood) -> tuple[Array, Array, Array]:
    params = jnp.asarray(likelihood.start)
    point = likelihood.ready().objective().at(params)
    derivatives = point.gradient + point.information.diagonal()
    return point.terms[: likelihood.size], -point.terms[likelihood.size :].sum(), derivatives
