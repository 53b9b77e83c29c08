"""From what the user passed to one checked sample."""

from typing import Any, NamedTuple

import numpy as np

from .._checks import counts_vector, real_vector, same_length
from .._observations import Observations, Points
from .kind import Kind
from .sketch import Sketch
from .support import Ends
from .values import Values, refuse_missing

# Values are sketched when there are more than this many, and their rows would be large too.
_ALWAYS_EXACT = 20_000
_EXACT_ENTRIES = 2**23


class Sample(NamedTuple):
    """Observations, with what ties them to the data's units. A pytree."""

    observations: Observations
    low: Any
    high: Any
    uniform: Any  # the log-likelihood of the uniform density, in the data's units
    n: Any
    sketched: Any = False


def as_kind(data: Any) -> Kind:
    return data if isinstance(data, Kind) else Values(real_vector(data, "data"))


def prepare(data: Any, given: Ends, sample_weight: Any, nan_policy: str, top: int | None) -> Sample:
    """Check the data, settle the support and merge ties. `top` is the highest degree to be fitted.

    With `top=None` the values are never sketched.
    """
    kind = as_kind(data)
    if isinstance(kind, Sketch) and sample_weight is not None:
        raise ValueError("A Sketch has no rows to weight. Pass sample_weight to its `update`.")
    if isinstance(kind, Sketch) and not kind.n:
        raise ValueError(
            "There is no data to fit: the sketch is empty. `update` returns a new sketch, so write "
            "sketch = sketch.update(values)."
        )
    if isinstance(kind, Values) and top is not None:
        size = len(kind.values)
        if size > _ALWAYS_EXACT and size * (top + 1) > _EXACT_ENTRIES:
            if None in given:
                given = kind._support(given, row_counts(kind, sample_weight, nan_policy))
            kind = Sketch(given).update(kind.values, sample_weight, nan_policy=nan_policy)
            sample_weight = None
    counts = row_counts(kind, sample_weight, nan_policy)
    low, high = kind._support(given, counts)
    observations, uniform = kind._observe(low, high, counts)
    is_sketch = isinstance(kind, Sketch)
    n = kind.n if is_sketch else counts.sum()
    return Sample(merged(observations), low, high, counts @ uniform, n, is_sketch)


def row_counts(kind: Kind, sample_weight: Any, nan_policy: str) -> np.ndarray:
    counts = kind._counts()
    if sample_weight is not None:
        weights = counts_vector(sample_weight, "sample weights")
        same_length(data=counts, sample_weight=weights)
        counts = counts * weights
    missing = kind._missing() & (counts > 0)
    if nan_policy == "raise":
        refuse_missing(missing, kind._nan_remedy)
    counts = np.where(missing, 0, counts)
    if not counts.any():
        cause = f": all {missing.sum()} values are NaN" if missing.any() else ""
        raise ValueError(f"There is no data to fit{cause}. Pass at least one observation.")
    return counts


def merged(observations: Observations) -> Observations:
    """The distinct observations in rising order, each with the sum of its counts."""
    *columns, counts = (np.asarray(column) for column in observations)
    order = (
        np.argsort(columns[0]) if isinstance(observations, Points) else np.lexsort(columns[::-1])
    )
    order = order[counts[order] > 0]
    table = np.stack(columns)[:, order]
    starts = np.flatnonzero(np.r_[True, (table[:, 1:] != table[:, :-1]).any(axis=0)])
    return observations._make([*table[:, starts], np.add.reduceat(counts[order], starts)])
