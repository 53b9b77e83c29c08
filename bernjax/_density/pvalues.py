"""The share of true null hypotheses among p-values, and q-values (the paper's Section 6.3)."""

from typing import Any

import numpy as np

from bernjax._core.checks import one_of, real_array, real_vector, refuse
from bernjax._core.status import warn
from bernjax._data.batch import Inputs
from bernjax._data.intake import NAN_POLICIES
from bernjax._report.tables import Estimate
from bernjax._solve.criteria import CRITERIA

from .constraint import Constraint
from .fit import fit_concrete
from .options import Options

_METHODS = {
    # The shape does the smoothing, and the pile at 0 would drive a chosen degree to its limit.
    "convex": Options((40,), constraint=Constraint(shape="convex-decreasing")),
    "paper": Options(tuple(range(2, 101)), criterion=CRITERIA["changepoint"]),
}
_FEWEST = 30  # with fewer, an interval for the proportion spans most of [0, 1]


def null_proportion(p: Any, method: str = "convex", *, nan_policy: str = "raise") -> Estimate:
    """The share of true null hypotheses: the density of the p-values at 1, with a 95% interval.

    The value lies in (0, 1]. Where the p-values are too few or look truncated, it warns and gives
    the safe value 1.

    Args:
        p: All the p-values, significant or not.
        method: "convex" fits a convex, decreasing density. "paper" fits an unconstrained one,
            with the change-point degree among 2..100, and is much noisier.
        nan_policy: "raise", or "omit" for tests that gave no p-value.

    >>> print(f"{bj.null_proportion(bj.datasets.golub_pvalues()).value:.3f}")
    0.475
    """
    options = _METHODS[one_of(method, _METHODS, "method")]
    p = _checked(real_vector(p, "p"), nan_policy)
    if reason := _why_uninformative(p):
        warn(f"{reason} The null proportion is taken as 1, which is always safe.")
        return Estimate(*np.array([1, 0.5, 0, 1]))
    if (ones := np.sum(p == 1)) >= max(5, 0.02 * len(p)):
        warn(
            f"{ones} of {len(p)} p-values are exactly 1, which pushes the null proportion up. If "
            "they come from tests that could not have rejected, leave those out."
        )
    fit = fit_concrete(Inputs(p, (0, 1)), options)
    if not fit.converged:
        warn(f"The fit of the p-values did not converge: its gap is {fit.gap:.2g}.")
    value, se, lower, upper = fit.estimate(lambda dist: dist.prob(1.0))
    # A proportion of 0 would make every q-value 0. Less than one hypothesis cannot be told from it.
    value, upper = np.clip([value, upper], 1 / len(p), 1)
    return Estimate(value, se, np.minimum(lower, value), upper)


_estimated_proportion = null_proportion  # the name is an argument's below


def q_values(
    p: Any, null_proportion: float | Estimate | None = None, *, nan_policy: str = "raise"
) -> np.ndarray:
    """For each p-value, the least false discovery rate at which it would be called significant.

    Args:
        p: The p-values. The result has their shape and order.
        null_proportion: In (0, 1]; 1 gives Benjamini and Hochberg's values. By default estimated.
        nan_policy: "raise", or "omit": a NaN then counts as no test, and stays in its place.

    >>> print(bj.q_values([0.01, 0.04, 0.03, 0.5], null_proportion=1).round(4))
    [0.04   0.0533 0.0533 0.5   ]
    """
    array = real_array(p, "p")
    flat = _checked(array.ravel(), nan_policy)
    given = _estimated_proportion(flat) if null_proportion is None else null_proportion
    proportion = real_array(
        given.value if isinstance(given, Estimate) else given, "null_proportion"
    )
    if proportion.ndim or not 0 < proportion <= 1:
        raise ValueError(
            f"null_proportion must be one number in (0, 1], not {proportion}. Leave it out to have "
            "it estimated."
        )
    order = np.argsort(flat)[::-1]
    rates = proportion * flat[order] * len(flat) / np.arange(len(flat), 0, -1)
    q = np.full(array.size, np.nan)
    q[np.flatnonzero(~np.isnan(array))[order]] = np.minimum.accumulate(rates)
    return q.reshape(array.shape)


def _checked(p: np.ndarray, nan_policy: str) -> np.ndarray:
    if one_of(nan_policy, NAN_POLICIES, "nan_policy") == "raise":
        remedy = 'Remove the tests that gave no p-value, or pass nan_policy="omit".'
        refuse(np.isnan(p), p, "p-values are NaN", remedy)
    if np.isnan(p).all():
        raise ValueError("There are no p-values. Pass at least one.")
    remedy = "Pass the probabilities themselves, not their logarithms or percentages."
    refuse((p < 0) | (p > 1), p, "p-values lie outside [0, 1]", remedy)
    return p[~np.isnan(p)].astype(float)


def _why_uninformative(p: np.ndarray) -> str | None:
    if len(p) < _FEWEST:
        return f"{len(p)} p-values are too few to estimate a proportion from; it takes {_FEWEST}."
    # Nulls are uniform, so those just below the largest p-value say how many should lie above it.
    # On a grid the largest stands for its cell, as with mid-p-values.
    largest = p.max()
    near, below = np.sum(p >= 0.75 * largest), p[p < largest]
    room = (
        1 - largest - (largest - below.max()) / 2 * (np.sum(p == largest) > 1) if len(below) else 1
    )
    if largest < 0.99 and near * room > (20 if near < 5 else 12) * 0.25 * largest:
        return (
            f"The p-values look truncated: none of the {len(p)} is above {largest:.3g}. Pass those "
            "of all the tests, not only the small ones."
        )
    return None
