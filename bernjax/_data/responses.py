"""The input of a regression, checked and gathered in arrays."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bernjax._inference.clusters import cluster_codes, label_array, missing_labels
from bernjax._runtime.arrays import AnyArray, Flag, Scalar, is_traced
from bernjax._runtime.checks import one_of, real_or_traced, refuse, same_length
from bernjax._runtime.frames import frame_columns, plain_column, same_rows

from .censored import Censored
from .covariates import Term, design_matrix, read_covariates
from .data import Data, column
from .ends import given_support
from .table import row_counts


class Responses(NamedTuple):
    """Every given row, in the data's units. A row of weight 0 is absent, and may hold anything."""

    lower: AnyArray  # the two limits are equal for an exact value
    upper: AnyArray
    entry: AnyArray | None
    design: AnyArray  # (n, coefficients)
    weights: AnyArray
    clusters: AnyArray | None
    left_out: Scalar  # how many rows lack a value
    is_valid: Flag  # False if traced input would have been refused


def support_ends(support: Any) -> tuple[float, float]:
    if is_traced(support):
        raise TypeError("A regression's support must be concrete. Pass two plain numbers.")
    low, high = given_support(support).ends
    return float(low), float(high)


def response_name(response: Any) -> str:
    name = getattr(response, "_name" if isinstance(response, Censored) else "name", None)
    name = name or next(iter(frame_columns(response) or ()), None)
    return name if isinstance(name, str) and name else "response"


def checked(
    response: Any,
    covariates: Any,
    support: tuple[float, float],
    entry: Any,
    sample_weight: Any,
    clusters: Any,
    nan_policy: Any,
) -> tuple[Responses, tuple[Term, ...]]:
    """The rows, and the terms that the columns of their design matrix stand for."""
    given = {"the response": response, "the covariates": covariates, "entry": entry}
    same_rows(given | {"sample_weight": sample_weight, "clusters": clusters})
    lower, upper = _limits(response)
    columns = read_covariates(covariates)
    missing = {"the response": (lower != lower) | (upper != upper)}
    missing |= {f"column {name!r}": raw.missing for name, raw in columns.items()}
    if entry is not None:
        entry = real_or_traced(plain_column(entry), "entry")
        entry = column(entry if entry.ndim else entry.repeat(len(lower)), "entry")
        missing["entry"] = entry != entry
    if clusters is not None:
        clusters = clusters if is_traced(clusters) else label_array(clusters)
        if isinstance(clusters, np.ndarray) and clusters.shape == lower.shape:
            missing["clusters"] = missing_labels(clusters)
    weights = None if sample_weight is None else column(plain_column(sample_weight), "weights")

    if is_traced(missing, weights, clusters):
        weights, left_out, is_valid = _traced_weights(missing, weights, nan_policy)
        for bad, *_ in _faults(lower, upper, entry, *support):
            is_valid &= ~(bad & (weights > 0)).any()
    else:
        weights, left_out = _concrete_weights(lower, upper, missing, weights, nan_policy)
        for bad, shown, what, remedy in _faults(lower, upper, entry, *support):
            refuse(bad & (weights > 0), shown, what, remedy)
        _refuse_uninformative(lower[weights > 0], upper[weights > 0], *support)
        is_valid = True
    terms, design = design_matrix(columns, weights)
    if clusters is not None:
        clusters = _cluster_codes(clusters, weights)
    return Responses(lower, upper, entry, design, weights, clusters, left_out, is_valid), terms


def _limits(response: Any) -> tuple[AnyArray, AnyArray]:
    if isinstance(response, Censored):
        return column(response.lower, "lower"), column(response.upper, "upper")
    if isinstance(response, Data):
        raise TypeError(
            f"The response must be numbers or `Censored`, not {type(response).__name__}."
        )
    values = column(plain_column(response), "response")
    return values, values


def _concrete_weights(
    lower: AnyArray,
    upper: AnyArray,
    missing: Mapping[str, AnyArray],
    given: AnyArray | None,
    nan_policy: Any,
) -> tuple[np.ndarray, float]:
    counts = np.ones(len(lower)) if given is None else given
    same_length(**{"the response": lower}, sample_weight=counts)
    # These are never left out, since they are nearly always the survivors.
    half_known = (np.isnan(lower) != np.isnan(upper)) & (counts > 0)
    remedy = (
        'Write an open side as -inf or inf. "Not yet" is an upper limit of inf, as in '
        "`Censored(lower, np.where(np.isnan(upper), np.inf, upper))`. A missing response has "
        "NaN for both limits."
    )
    refuse(half_known, (lower, upper), "responses have one limit that is NaN", remedy)
    weights = row_counts({k: np.asarray(v) for k, v in missing.items()}, given, nan_policy)
    return weights, float(np.sum((counts > 0) & (weights == 0)))


def _traced_weights(
    missing: Mapping[str, AnyArray], given: AnyArray | None, nan_policy: Any
) -> tuple[AnyArray, Scalar, Flag]:
    omits = one_of(nan_policy, ("raise", "omit"), "nan_policy") == "omit"
    same_length(**missing, **({} if given is None else {"sample_weight": given}))
    lacks = jnp.stack(list(missing.values())).any(axis=0)
    counts = jnp.ones_like(lacks, float) if given is None else jnp.asarray(given)
    left_out = jnp.sum(lacks & (counts > 0), dtype=counts.dtype)
    is_valid = ((counts >= 0) & (counts < jnp.inf)).all() & (omits | (left_out == 0))
    return jnp.where(lacks, 0, counts), left_out, is_valid


def _faults(
    lower: AnyArray, upper: AnyArray, entry: AnyArray | None, low: float, high: float
) -> Iterator[tuple[AnyArray, AnyArray | tuple[AnyArray, AnyArray], str, str]]:
    """Each kind of impossible row: flags, the values to show, what is wrong, and the remedy."""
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


def _cluster_codes(labels: Any, weights: AnyArray) -> AnyArray:
    if isinstance(labels, np.ndarray) and labels.shape == weights.shape:
        # An absent row takes a present one's label, so that it makes no cluster of its own.
        is_absent = missing_labels(labels) if is_traced(weights) else np.asarray(weights) == 0
        labels = labels[np.where(is_absent, is_absent.argmin(), np.arange(len(labels)))]
    return cluster_codes(labels, len(weights))
