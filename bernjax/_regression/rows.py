"""The input of a regression: checked, and put on the standardised axis z that the likelihood sees.

Tied responses, such as whole days, counts and rounded values, each stand for an interval.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import (
    AnyArray,
    Flag,
    Scalar,
    bucket,
    cast,
    constant,
    in_jax,
    is_traced,
    matmul,
    padded,
    precision,
)
from bernjax._core.checks import column, real_or_traced, refuse
from bernjax._core.compiling import program
from bernjax._core.compression import merge_ties
from bernjax._core.frames import frame_columns, plain_column
from bernjax._data.intake import Intake, read_rows
from bernjax._data.kinds import Censored, Data
from bernjax._data.sampling import quantiles
from bernjax._data.table import Term, design_matrix, read_covariates
from bernjax._distribution.prediction import Axis
from bernjax._distribution.scale import Support


class Responses(NamedTuple):
    """Every given row, in the data's units. A row of weight 0 is absent, and may hold anything."""

    lower: AnyArray  # the two limits are equal for an exact value
    upper: AnyArray
    entry: AnyArray | None
    design: AnyArray  # (n, coefficients)
    weights: AnyArray


def response_name(response: Any) -> str:
    name = getattr(response, "_name" if isinstance(response, Censored) else "name", None)
    name = name or next(iter(frame_columns(response) or ()), None)
    return name if isinstance(name, str) and name else "response"


def read_responses(
    response: Any,
    covariates: Any,
    support: tuple[float, float],
    entry: Any,
    sample_weight: Any,
    sampling: Any,
    clusters: Any,
    nan_policy: Any,
) -> tuple[Responses, Intake, tuple[Term, ...]]:
    """The rows, how they were drawn, and the terms that the columns of their design stand for."""
    given = {"the response": response, "the covariates": covariates, "entry": entry}
    (lower, upper), columns = _response_limits(response, support), read_covariates(covariates)
    missing = {"values of the response": (lower != lower) & (upper != upper)}
    missing |= {f"values in column {name!r}": raw.missing for name, raw in columns.items()}
    if entry is not None:
        entry = real_or_traced(plain_column(entry), "entry")
        entry = column(entry if entry.ndim else entry.repeat(len(lower)), "entry")
        missing["values of entry"] = entry != entry
    intake = read_rows(missing, sample_weight, sampling, clusters, nan_policy, given=given)
    weights, is_valid = intake.weights, intake.is_valid
    for bad, shown, what, remedy in _faults(lower, upper, entry, *support):
        is_valid &= refuse(bad & (weights > 0), shown, what, remedy)
    if not in_jax(lower, upper, weights):
        _refuse_uninformative(lower[weights > 0], upper[weights > 0], *support)
    terms, design = design_matrix(columns, weights)
    return (
        Responses(lower, upper, entry, design, weights),
        replace(intake, is_valid=is_valid),
        terms,
    )


def _response_limits(response: Any, support: tuple[float, float]) -> tuple[AnyArray, AnyArray]:
    if isinstance(response, Censored):
        return column(response.lower, "lower"), column(response.upper, "upper")
    if isinstance(response, Data):
        raise TypeError(
            f"The response must be numbers or `Censored`, not {type(response).__name__}."
        )
    values = real_or_traced(plain_column(response), "response")
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        values = Support.between(*support).widened(values)
    values = column(values, "response")
    return values, values


def _faults(
    lower: AnyArray, upper: AnyArray, entry: AnyArray | None, low: float, high: float
) -> Iterator[tuple[AnyArray, AnyArray | tuple[AnyArray, AnyArray], str, str]]:
    """Each kind of impossible row: flags, the values to show, what is wrong, and the remedy."""
    # These are never left out, since they are nearly always the survivors.
    remedy = (
        'Write an open side as -inf or inf. "Not yet" is an upper limit of inf, as in '
        "`Censored(lower, np.where(np.isnan(upper), np.inf, upper))`. A missing response has "
        "NaN for both limits."
    )
    yield (
        (lower != lower) != (upper != upper),
        (lower, upper),
        "responses have one limit that is NaN",
        remedy,
    )
    support, is_exact = f"the support ({low:.10g}, {high:.10g})", lower == upper
    outside = (lower < low) | (lower > high) | (abs(lower) == np.inf)
    remedy = "Correct them, or widen the support."
    yield is_exact & outside, lower, f"responses are not inside {support}", remedy
    outside = (upper <= low) | (lower >= high) | (lower > upper)
    # An interval may reach past an end, but nothing can have been censored there.
    outside |= (upper == np.inf) & (lower > -np.inf) & (lower < low)
    outside |= (lower == -np.inf) & (upper < np.inf) & (upper > high)
    yield ~is_exact & outside, (lower, upper), f"censored rows are not inside {support}", remedy
    if entry is not None:
        is_one_time = is_exact | (upper >= high)
        late = (is_one_time & (entry > lower)) | (~is_one_time & (entry >= upper)) | (entry >= high)
        remedy = "A row is seen only from its entry on, so check both times."
        yield late & (entry > low), (entry, lower), "entries come after their response", remedy


def _refuse_uninformative(lower: AnyArray, upper: AnyArray, low: float, high: float) -> None:
    is_exact = lower == upper
    for side, is_open in (("right", upper >= high), ("left", lower <= low)):
        if (is_open & ~is_exact).all():
            raise ValueError(
                f"There are no events: all {len(lower)} rows of the response are {side}-censored, "
                "so nothing places the distribution. Check the flags: in `Censored.from_events`, 1 "
                "is an event."
            )
    limits = [limit[(limit > low) & (limit < high)] for limit in (lower, upper)]
    is_constant = np.ptp(lower) == 0 if np.isfinite(lower).all() else False
    if len(np.unique(np.concatenate(limits))) < 2 or (is_constant and (upper == upper[0]).all()):
        raise ValueError(
            "The response is constant inside the support, so it has no spread to fit. Check its "
            "column."
        )


# Gaps count as whole steps if within this share of a step, which months in years to two decimals
# are. A third of the gaps between continuous values are so by chance; on a grid nearly all are.
_SLACK, _ON_GRID = 0.15, 0.8


class Rounding(NamedTuple):
    """An exact value y stands for the interval (y - below, y + above]."""

    below: Scalar = 0.0
    above: Scalar = 0.0

    @property
    def step(self) -> Scalar:
        return self.below + self.above


def are_times(link: str, is_right_censored: bool) -> bool:
    return link != "normal" or is_right_censored


def rounding_of(data: Responses, of_times: bool) -> Rounding:
    """That of concrete responses which lie on a grid, and are mostly tied.

    A time counts the period in which the event fell, as in Kaplan and Meier's estimate, so the
    fitted survival at y is that of the recorded times. Other values are taken as the nearest on
    the grid, which keeps their mean.
    """
    is_exact = (data.lower == data.upper) & (data.weights > 0)
    values, weights = np.unique(data.lower[is_exact]), data.weights[is_exact]
    count = np.maximum(weights.round(), 1).sum()
    if len(values) < 3 or count < 2 * len(values):
        return Rounding()
    gaps = np.diff(values)
    step = float(np.quantile(gaps, 0.25, method="lower"))  # a few values may lie off the grid
    if np.mean(abs(gaps / step - np.maximum(np.round(gaps / step), 1)) < _SLACK) < _ON_GRID:
        return Rounding()
    return Rounding(step, 0.0) if of_times else Rounding(step / 2, step / 2)


_FEW_EVENTS = 10  # fewer distinct event times cannot place the axis, so censored times help
# Outliers have taken over a standard deviation that is this many times what the quartiles imply.
# For a normal sample the ratio is 1, for an exponential 1.2, and for a lognormal 2.
OUTLYING = 4.0
_NORMAL_IQR = 1.349


class Rows(NamedTuple):
    """Limits are infinite on an open side, and equal for an exact value."""

    lower: AnyArray
    upper: AnyArray
    entry: AnyArray | None
    design: AnyArray  # (coefficients, n): centred, and at most 1 in size
    weights: AnyArray  # they sum to the effective number of rows
    are_counts: Flag  # whether a weight of 2 is two independent rows


class Units(NamedTuple):
    """What takes results back to the data's units."""

    axis: Axis
    centres: AnyArray  # of the design matrix's columns
    scales: AnyArray
    efficiency: Scalar  # by which the weights were multiplied
    log_jacobian: Scalar
    inflation: Scalar  # the standard deviation of the events over what their quartiles imply


def in_standard_shapes(data: Responses, intake: Intake) -> tuple[Responses, Intake]:
    """Traced rows in one dtype. Concrete ones padded, so that a few programs serve all sizes."""
    if is_traced(data, intake):
        dtype = precision([leaf for leaf in jax.tree.leaves(data) if is_traced(leaf)])
        return cast(data, dtype), intake.cast(dtype)
    n, size = data.design.shape
    rows, columns = bucket(n, 1024, 4 if n > 2**14 else 1), bucket(size, 8, 2)
    data = jax.tree.map(
        lambda leaf: padded(leaf, rows), data._replace(design=padded(data.design, columns).T)
    )
    return data._replace(design=data.design.T), intake.padded(rows)


@partial(program, static=1)
def standardise(
    support: tuple[float, float],
    data: Responses,
    rounding: Rounding,
    are_counts: Flag,
    efficiency: Scalar,
    resists_outliers: Flag,
) -> tuple[Rows, Units]:
    """Put the responses on the axis z, centre and scale the covariates, and scale the weights."""
    weights = jnp.asarray(data.weights)
    lower, upper, entry = _limits(support, data, rounding)
    plain = Axis(*support, *jnp.arange(2, dtype=weights.dtype))
    loc, scale, inflation = _location_and_scale(
        _onto(plain, lower)[0], _onto(plain, upper)[0], weights, resists_outliers
    )
    axis = Axis(*support, loc, scale)
    (first, log_slope), last = _onto(axis, lower), _onto(axis, upper)[0]

    # A very short interval would lose its digits. Its probability is the density times its length.
    is_short = last - first < jnp.finfo(weights.dtype).eps ** 0.375
    length = jnp.where(is_short & (lower < upper), upper - lower, 1)
    # A rounded value keeps the units of a density.
    is_rounded = (data.lower == data.upper) & (lower < upper) & (rounding.step > 0)
    logs = jnp.where(is_short, log_slope + jnp.log(length), 0)
    logs -= jnp.log(jnp.where(is_rounded, rounding.step, 1))

    centres = matmul(weights, data.design) / weights.sum()
    design = jnp.where(weights[:, None] > 0, data.design - centres, 0).T
    scales = jax.lax.stop_gradient(abs(design).max(axis=1))
    scales = jnp.where(scales > 0, scales, 1)

    rows = Rows(
        lower=first,
        upper=jnp.where(is_short, first, last),
        entry=None if entry is None else _onto(axis, entry)[0],
        design=design / scales[:, None],
        weights=weights * efficiency,
        are_counts=are_counts,
    )
    return rows, Units(axis, centres, scales, efficiency, matmul(weights, logs), inflation)


def _limits(
    support: tuple[float, float], data: Responses, rounding: Rounding
) -> tuple[Array, Array, Array | None]:
    """What is known of each response. Of an absent row that is nothing."""
    (low, high), present = support, data.weights > 0
    is_exact = present & (data.lower == data.upper)
    lower = jnp.where(present, data.lower, -jnp.inf)
    upper = jnp.where(present, data.upper, jnp.inf)
    inner = jnp.stack([lower, upper])
    is_inner = (inner > low) & (inner < high)
    lower = jnp.where(is_exact, lower - rounding.below, lower)
    upper = jnp.where(is_exact, upper + rounding.above, upper)
    # The step is inexact, and a logarithm would magnify what it leaves between a limit and an end.
    lower = jnp.where(is_exact & (lower - low < rounding.step / 4), low, lower)
    upper = jnp.where(is_exact & (high - upper < rounding.step / 4), high, upper)
    # A value at an end, such as a time of 0, was too near it to be told from it. So it lies
    # between that end and the nearest value that was recorded.
    upper = jnp.where(upper <= low, inner.min(where=is_inner, initial=high), upper)
    lower = jnp.where(lower >= high, inner.max(where=is_inner, initial=low), lower)
    if data.entry is None:
        return lower, upper, None
    entry = jnp.where(present, data.entry, -jnp.inf)
    return jnp.maximum(lower, entry), upper, entry


def _onto(axis: Axis, y: Array) -> tuple[Array, AnyArray]:
    """z, which is infinite at and beyond the ends, and log(dz/dy)."""
    z, log_slope = axis.onto(y, (y > axis.low) & (y < axis.high))
    return jnp.where(y <= axis.low, -jnp.inf, jnp.where(y >= axis.high, jnp.inf, z)), log_slope


def _location_and_scale(
    lower: Array, upper: Array, weights: Array, resists_outliers: Flag
) -> tuple[Array, Array, Array]:
    """The mean and the spread of the events, which is where the baseline can be learnt."""
    limits = jnp.stack([lower, upper])
    known = jnp.isfinite(limits).sum(axis=0, dtype=weights.dtype)
    values = jnp.where(jnp.isfinite(limits), limits, 0).sum(axis=0) / jnp.maximum(known, 1)
    totals, events = merge_ties(*constant((jnp.where(known == 2, weights, 0), values)))
    are_many = jnp.sum(totals > 0) >= _FEW_EVENTS
    weights = jnp.where(known >= jnp.where(are_many, 2, 1), weights, 0)
    mean = matmul(weights, values) / weights.sum()
    spread = jnp.sqrt(matmul(weights, (values - mean) ** 2) / weights.sum())

    first, median, third = quantiles(events, totals, np.array([0.25, 0.5, 0.75], totals.dtype))
    robust = jnp.where(are_many & (third > first), (third - first) / _NORMAL_IQR, spread)
    resists = resists_outliers & (spread > OUTLYING * robust)
    return jnp.where(resists, median, mean), jnp.where(resists, robust, spread), spread / robust
