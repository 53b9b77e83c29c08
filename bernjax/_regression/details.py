"""What a fitted regression knows besides its parameters, and the fields of its file.

It keeps none of the rows. docs/file-format.md describes the fields.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Scalar
from bernjax._core.checks import one_of
from bernjax._core.compiling import program
from bernjax._core.status import Status
from bernjax._data.intake import SAMPLINGS
from bernjax._data.table import Term
from bernjax._distribution.prediction import LINKS, Axis, Baseline
from bernjax._distribution.storage import Fields, entry, finite, listed, numbers
from bernjax._report.findings import Finding, Findings, status_of

from .check import Check
from .diagnostics import as_saved
from .rows import Responses, Rows

KINDS = ("exact", "right-censored", "left-censored", "in an interval")
SIZES = ("n", *KINDS, "entered late", "at an end", "effective", "left out", "clusters")


class Description(NamedTuple):
    """What a refit to new rows shares. It is static, so it holds no number from the data."""

    link: str
    terms: tuple[Term, ...]
    response: str
    sampling: str
    is_selected: bool  # whether the degree was chosen
    saved_warnings: str = ""  # those of a model from a file, which has only the words


class Wider(NamedTuple):
    """The fit behind intervals: theta, b, a and beta, and a root of their covariance."""

    parameters: AnyArray
    factor: AnyArray  # the covariance is factor.T @ factor


class Details(NamedTuple):
    """All are floats, so that `jax.grad` accepts a model that holds them."""

    centres: AnyArray  # the average row of the design matrix
    sizes: dict[str, Scalar]  # for each of `SIZES`
    log_likelihood: Scalar
    covariance: AnyArray  # of the coefficients
    standard_errors: AnyArray
    wider: Wider
    step: Scalar  # the width of the intervals that tied responses were taken as; or 0
    follow_up: Scalar  # the last z that was seen, if some rows are right-censored; else inf
    findings: Findings
    check: Check | None  # a model from a file has none


class Parts(NamedTuple):
    """The fields of one concrete `Regression`, for what reports or saves it."""

    coefficients: AnyArray
    baseline: Baseline
    details: Details
    description: Description


@program
def count_rows(
    data: Responses, rows: Rows, low: Scalar, high: Scalar
) -> tuple[dict[str, Array], Array]:
    """All of `SIZES` but the last two, and the end of follow-up."""
    weights, exact = jnp.asarray(data.weights), data.lower == data.upper
    right = ~exact & (rows.upper == jnp.inf)
    left = ~exact & ~right & (rows.lower == -jnp.inf)
    kinds = dict(zip(KINDS, (exact, right, left, ~(exact | right | left)), strict=True)) | {
        "n": True,
        "entered late": rows.entry is not None and rows.entry > -jnp.inf,
        "at an end": exact & ((data.lower == low) | (data.lower == high)),
    }
    sizes = {name: jnp.where(flags, weights, 0).sum() for name, flags in kinds.items()}
    sizes["effective"] = jnp.where(rows.are_counts, 0, rows.weights.sum())
    limits = jnp.stack([rows.lower, rows.upper])
    last = limits.max(where=limits < jnp.inf, initial=-jnp.inf)
    return sizes, jnp.where(sizes["right-censored"] > 0, last, jnp.inf)


def to_fields(parts: Parts, warnings: str) -> Fields:
    coefficients, baseline, details, description = parts
    centres = iter(details.centres.tolist())
    return {
        "intercept": float(baseline.intercept),
        "slope": float(baseline.slope),
        "weights": baseline.weights.tolist(),
        "support": [listed(baseline.axis.low), listed(baseline.axis.high)],
        "loc": float(baseline.axis.loc),
        "scale": float(baseline.axis.scale),
        "coefficients": coefficients.tolist(),
        "link": description.link,
        "columns": [
            {"name": t.name, "levels": t.levels, "centres": [next(centres) for _ in t.labels]}
            for t in description.terms
        ],
        "response": description.response,
        "sampling": description.sampling,
        "sizes": {name: float(details.sizes[name]) for name in SIZES if details.sizes[name]},
        "step": float(details.step),
        "follow_up": listed(details.follow_up),
        "log_likelihood": float(details.log_likelihood),
        "selected": description.is_selected,
        "status": int(status_of(details.findings)),
        "doubts": warnings,
        "covariance": details.covariance.tolist(),
        "intervals": {name: array.tolist() for name, array in details.wider._asdict().items()},
    }


def from_fields(fields: Fields) -> Parts:
    # Files of the second release lack these.
    fields = {
        "response": "response",
        "sampling": "independent",
        "step": 0,
        "follow_up": None,
    } | fields
    columns = [_column(column) for column in entry(fields, "columns", list)]
    centres = np.array([centre for _, own in columns for centre in own])
    size, wider = len(centres), entry(fields, "intervals", dict)
    parameters = finite(wider, "parameters", (-1,))
    if len(parameters) < size + 2:
        raise ValueError('"intervals" has too few parameters.')
    sizes: Fields = {**dict.fromkeys(SIZES[1:], 0), **entry(fields, "sizes", dict)}
    covariance = finite(fields, "covariance", (size, size))
    details = Details(
        centres=centres,
        sizes={name: finite(sizes, name, ()) for name in SIZES},
        log_likelihood=finite(fields, "log_likelihood", ()),
        covariance=covariance,
        standard_errors=np.sqrt(covariance.diagonal()),
        wider=Wider(parameters, finite(wider, "factor", (len(parameters),) * 2)),
        step=finite(fields, "step", ()),
        follow_up=np.asarray(np.inf)
        if fields["follow_up"] is None
        else finite(fields, "follow_up", ()),
        findings=(Finding(Status(entry(fields, "status", int)), as_saved, np.ones(())),),
        check=None,
    )
    description = Description(
        link=one_of(fields.get("link"), LINKS, "link"),
        terms=tuple(term for term, _ in columns),
        response=entry(fields, "response", str),
        sampling=one_of(fields["sampling"], SAMPLINGS, "sampling"),
        is_selected=entry(fields, "selected", bool),
        saved_warnings=entry(fields, "doubts", str),
    )
    return Parts(finite(fields, "coefficients", (size,)), _baseline(fields), details, description)


def _baseline(fields: Fields) -> Baseline:
    ends = numbers(fields.get("support"), "support", np.nan)
    loc, scale, intercept, slope = (
        finite(fields, name, ())[()] for name in ("loc", "scale", "intercept", "slope")
    )
    weights = finite(fields, "weights", (-1,))
    ends = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
    rises = scale > 0 and slope > 0 and (weights >= 0).all()
    if not (rises and ends.shape == (2,) and ends[0] < ends[1]):
        raise ValueError("The baseline does not rise over the support.")
    return Baseline(intercept, slope, weights, Axis(ends.item(0), ends.item(1), loc, scale))


def _column(fields: Fields) -> tuple[Term, np.ndarray]:
    levels = tuple(entry(fields, "levels", list))
    are_levels = len(levels) != 1 and {*map(type, levels)} <= {str}
    if not (type(fields.get("name")) in (str, int) and are_levels):
        raise ValueError(f"{fields!r:.80} is not a column.")
    term = Term(fields["name"], levels)
    return term, finite(fields, "centres", (term.size,))
