"""The rows of a regression, checked and put on the axis of its baseline."""

from typing import Any, NamedTuple

import numpy as np

from bernjax._distribution.baseline import Axis
from bernjax._runtime.checks import real_array, refuse
from bernjax._runtime.columns import named_columns

from . import covariates as coding
from .censored import Censored
from .covariates import Term
from .data import Data, column
from .ends import given_support
from .table import row_counts
from .thinning import typical


class Responses(NamedTuple):
    """Limits in z. They are infinite on an open side, and equal for an exact value."""

    lower: np.ndarray
    upper: np.ndarray
    entry: np.ndarray
    codes: np.ndarray  # (coefficients, n)
    counts: np.ndarray
    terms: tuple[Term, ...]
    axis: Axis
    log_slope: float  # what turns a log-likelihood in z into one in the data's units

    @property
    def efficiency(self) -> float:
        """Weights that cannot be counts are worth Kish's effective size."""
        return (
            float(self.counts.sum() / (self.counts @ self.counts))
            if (self.counts % 1).any()
            else 1.0
        )


@np.errstate(all="ignore")
def responses(
    response: Any, covariates: Any, support: Any, entry: Any, sample_weight: Any, nan_policy: str
) -> Responses:
    if isinstance(response, Data) and not isinstance(response, Censored):
        raise TypeError(
            f"The response must be numbers or `Censored`, not {type(response).__name__}."
        )
    given = (response.lower, response.upper) if isinstance(response, Censored) else (response,) * 2
    lower, upper = (np.asarray(column(real_array(x, "response"), "response")) for x in given)
    low, high = map(float, given_support(support).ends)
    entry = real_array(-np.inf if entry is None else entry, "entry")
    entry = np.asarray(column(entry, "entry")) if entry.ndim else np.full(len(lower), float(entry))
    named = {} if covariates is None else named_columns(covariates, "covariates")
    columns = {name: coding.read(name, values) for name, values in named.items()}
    missing = {"the response": np.isnan(lower) | np.isnan(upper), "entry": np.isnan(entry)}
    missing |= {f"column {name!r}": raw.missing for name, raw in columns.items()}
    counts = row_counts(missing, sample_weight, nan_policy)

    kept, exact = counts > 0, lower == upper
    remedy = "Widen the support. A time of 0 can be given as an interval, with `Censored`."
    outside = (upper <= low) | (lower >= high)
    refuse(
        kept & outside,
        np.where(upper <= low, upper, lower),
        f"responses are not inside the support ({low:.10g}, {high:.10g})",
        remedy,
    )
    late = np.where(exact | (upper >= high), entry > lower, entry >= upper) | (entry >= high)
    remedy = "A row is seen only from its entry on, so check both times."
    refuse(
        kept & late & (entry > low),
        (entry, np.where(upper >= high, lower, upper)),
        "entries come after their response",
        remedy,
    )
    terms, codes = coding.code(columns, counts)

    def on_axis(y: np.ndarray) -> np.ndarray:
        return np.where(y <= low, -np.inf, np.where(y >= high, np.inf, Axis(low, high).onto(y)[0]))

    lower = np.maximum(lower, entry)[kept]
    upper = upper[kept]
    entry = entry[kept]
    counts = counts[kept]
    first, last = on_axis(lower), on_axis(upper)
    axis = Axis(low, high, *_standard(first, last, counts))
    first, last, start = ((v - axis.loc) / axis.scale for v in (first, last, on_axis(entry)))
    # In a very short interval the probability is the density times the length.
    short = last - first < 1e-6
    logs = axis.onto(lower)[1] + np.log(np.where(lower < upper, upper - lower, 1))
    return Responses(
        first,
        np.where(short, first, last),
        start,
        codes,
        counts,
        terms,
        axis,
        float(counts[short] @ logs[short]),
    )


def _standard(lower: np.ndarray, upper: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """The mean and the spread of the events, which is where the baseline can be learnt."""
    if not np.isfinite(upper).any() or not np.isfinite(lower).any():
        side = "right" if np.isinf(upper).all() else "left"
        raise ValueError(
            f"There are no events: all {len(lower)} rows of the response are {side}-censored, so "
            "nothing places the distribution. Check the flags: in `Censored.from_events`, 1 is an "
            "event."
        )
    values = typical(lower, upper)
    events = np.isfinite(lower) & np.isfinite(upper)
    used = events if len(np.unique(values[events])) >= 10 else np.isfinite(values)
    mean = np.average(values[used], weights=counts[used])
    spread = np.sqrt(np.average((values[used] - mean) ** 2, weights=counts[used]))
    if not np.ptp(values[used]) > 0:
        raise ValueError("The response is constant, so it has no spread to fit. Check its column.")
    return float(mean), float(spread)
