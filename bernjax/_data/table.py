"""The rows of a table that are to be fitted, with messages that name the columns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bernjax._inference.clusters import are_counts, check_sampling, cluster_codes
from bernjax._runtime.checks import check_counts, one_of, real_array, refuse, same_length
from bernjax._runtime.columns import Name

from .data import column


class Table(NamedTuple):
    """Rows that are all finite, and all count."""

    names: tuple[Name, ...]
    values: np.ndarray  # (columns, n)
    counts: np.ndarray
    kept: np.ndarray  # which of the given rows these are
    omitted: int  # how many rows lacked a value
    sampling: str
    clusters: np.ndarray | None  # codes below n

    @property
    def weights_are_counts(self) -> bool:
        """If not, they are survey or importance weights, whose scale means nothing."""
        return self.sampling != "weighted" and bool(are_counts(self.counts))

    @property
    def rows_per_count(self) -> float:
        """1 for counts. For other weights, Kish's effective size over their sum."""
        if self.weights_are_counts:
            return 1.0
        shares = self.counts / self.counts.sum()  # squares of the weights might overflow
        return float(1 / (shares @ self.counts))


def row_counts(
    missing: Mapping[str, np.ndarray], sample_weight: Any, nan_policy: str
) -> np.ndarray:
    """What each row counts for, given where each named thing is missing."""
    one_of(nan_policy, ("raise", "omit"), "nan_policy")
    same_length(**missing)
    first, flags = next(iter(missing.items()))
    counts = np.ones(len(flags))
    if sample_weight is not None:
        counts = np.array(column(sample_weight, "sample weights"))
        same_length(**{first: flags}, sample_weight=counts)
        check_counts(counts, "sample weights")
    lacking = {
        name: rows for name, flags in missing.items() if (rows := flags & (counts > 0)).any()
    }
    if lacking and nan_policy == "raise":
        found = (
            f"{rows.sum()} in {name}, the first in row {rows.argmax()}"
            for name, rows in lacking.items()
        )
        raise ValueError(
            f'Values are missing: {"; ".join(found)}. Fill them in, or pass nan_policy="omit".'
        )
    for rows in lacking.values():
        counts[rows] = 0
    if not counts.any():
        cause = f": every row lacks a value in {' or '.join(lacking)}" if lacking else ""
        raise ValueError(f"There is no data to fit{cause}. Pass at least two whole rows.")
    return counts


def refuse_unusable(name: Name, values: np.ndarray, counts: np.ndarray) -> None:
    what = f"values in column {name!r} are infinite"
    refuse(np.isinf(values) & (counts > 0), values, what, "Remove those rows.")
    if np.ptp(used := values[counts > 0]) == 0:
        raise ValueError(
            f"Column {name!r} is constant: every value is {used[0]:.10g}. Leave it out."
        )


def real_column(name: Name, entries: Any) -> np.ndarray:
    """A column as float64, with NaN for a missing entry."""
    what = f"column {name!r}"
    return np.asarray(column(real_array(entries, what), what))


def _measurements(name: Name, entries: Any) -> np.ndarray:
    try:
        return real_column(name, entries)
    except TypeError as error:
        if not any(isinstance(entry, str | bytes) for entry in np.asarray(entries, object).flat):
            raise
        cause = str(error).removesuffix(" Pass a list or array of numbers.")
    raise TypeError(
        f"The {cause} Categories are not modelled. Leave the column out, or fit each group apart, "
        f"as in `{{key: bj.fit_joint(rows.drop(columns={name!r})) for key, rows in "
        f"frame.groupby({name!r})}}`."
    )


def real_table(
    columns: Mapping[Name, Any], sample_weight: Any, sampling: Any, clusters: Any, nan_policy: str
) -> Table:
    sampling = check_sampling(sampling, clusters)
    values = {name: _measurements(name, entries) for name, entries in columns.items()}
    missing = {f"column {name!r}": np.isnan(x) for name, x in values.items()}
    counts = row_counts(missing, sample_weight, nan_policy)
    for name, x in values.items():
        refuse_unusable(name, x, counts)
    kept, omitted = counts > 0, int(np.any(list(missing.values()), axis=0).sum())
    if clusters is not None:
        clusters = cluster_codes(cluster_codes(clusters, len(kept))[kept], kept.sum())
    rows = np.array([x[kept] for x in values.values()])
    return Table(tuple(values), rows, counts[kept], kept, omitted, sampling, clusters)
