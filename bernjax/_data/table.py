"""The columns of a table as numbers: measurements as they are, and categories coded.

A category or a text is coded against a baseline level. Messages name the columns.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bernjax._core.arrays import AnyArray, is_traced
from bernjax._core.checks import column, real_array, real_in_place, real_or_traced, refuse
from bernjax._core.columns import Name, columns_by_name, listing, named_columns
from bernjax._core.frames import Categories, is_null, plain_column, same_rows

from .intake import Intake, read_rows


class Table(NamedTuple):
    """Concrete rows that are all finite, and all count."""

    names: tuple[Name, ...]
    values: np.ndarray  # (columns, n)
    intake: Intake
    kept: np.ndarray  # which of the given rows these are

    @property
    def counts(self) -> np.ndarray:
        return np.asarray(self.intake.weights)

    @property
    def weights_are_counts(self) -> bool:
        """If not, they are survey or importance weights, whose scale means nothing."""
        return bool(self.intake.are_counts())

    @property
    def rows_per_count(self) -> float:
        """1 for counts. For other weights, Kish's effective size over their sum."""
        return float(self.intake.efficiency(self.weights_are_counts))

    def as_given(self, column: np.ndarray, fill: float = 0) -> np.ndarray:
        """With `fill` for the rows that were left out, so that messages count as the user does."""
        whole = np.full(len(self.kept), fill, column.dtype)
        whole[self.kept] = column
        return whole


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


def read_table(
    given: Any,
    columns: Mapping[Name, Any],
    name: str,
    sample_weight: Any,
    sampling: Any,
    clusters: Any,
    nan_policy: Any,
) -> Table:
    """Columns of measurements, without the rows that do not count. `name` is the argument's."""
    if is_traced(columns, sample_weight, clusters):
        raise TypeError(
            f"{name} is traced by jit, vmap or grad, but the fit of several variables ranks its "
            "rows and chooses its structure, which takes concrete data. Fit outside the "
            "transformation: the `dist` of the result works inside it."
        )
    values = {key: _measurements(key, entries) for key, entries in columns.items()}
    missing = {f"values in column {key!r}": np.isnan(x) for key, x in values.items()}
    intake = read_rows(missing, sample_weight, sampling, clusters, nan_policy, given={name: given})
    for key, x in values.items():
        refuse_unusable(key, x, np.asarray(intake.weights))
    kept = np.asarray(intake.weights > 0)
    codes = (
        None
        if intake.clusters is None
        else np.unique(intake.clusters[kept], return_inverse=True)[1]
    )
    intake = replace(intake, weights=intake.weights[kept], clusters=codes)
    return Table(tuple(values), np.array([x[kept] for x in values.values()]), intake, kept)


# Each level has a coefficient. A column with more is nearly always an identifier, or numbers that
# were read as text.
MOST_LEVELS = 200


class Term(NamedTuple):
    """One column: numbers as they are, or an indicator for each level but the first."""

    name: Name
    levels: tuple[str, ...]  # the baseline first; none for a column of numbers

    @property
    def labels(self) -> list[str]:
        """The names of its coefficients."""
        name = self.name if isinstance(self.name, str) else f"x{self.name}"
        return [f"{name}[{level}]" for level in self.levels[1:]] or [name]

    @property
    def size(self) -> int:
        return len(self.labels)

    def columns(self, values: AnyArray) -> list[AnyArray]:
        return [np.asarray(values) == level for level in self.levels[1:]] or [values]


class Raw(NamedTuple):
    """A column as numbers, which may be traced, or as labels with the order of their levels."""

    values: AnyArray
    order: tuple[str, ...] = ()

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind == "U"

    @property
    def missing(self) -> AnyArray:
        return np.asarray(self.values) == "" if self.is_text else self.values != self.values


def read_covariates(covariates: Any) -> dict[Name, Raw]:
    """The columns of a data frame, a dict or an array. None has no columns."""
    named = {} if covariates is None else named_columns(covariates, "covariates")
    return {name: read(name, column) for name, column in named.items()}


def design_matrix(
    columns: Mapping[Name, Raw], counts: AnyArray
) -> tuple[tuple[Term, ...], AnyArray]:
    """The terms, and their (rows, coefficients) matrix, in which a row that counts 0 has zeros.

    Columns whose effects could not be estimated are refused, unless something is traced.
    """
    used = np.ones(len(counts), bool) if is_traced(counts) else np.asarray(counts) > 0
    terms = tuple(
        Term(name, _levels(name, np.asarray(raw.values)[used], raw.order) if raw.is_text else ())
        for name, raw in columns.items()
    )
    coded = [code for term in terms for code in term.columns(columns[term.name].values)]
    if not coded:
        return terms, np.zeros((len(counts), 0))
    if is_traced(coded, counts):
        return terms, jnp.where(counts[:, None] > 0, jnp.stack(coded, axis=-1), 0.0)
    for name, raw in columns.items():
        if not raw.is_text:
            refuse_unusable(name, np.asarray(raw.values), used)
    matrix = np.where(used[:, None], np.stack(coded, axis=-1, dtype=float), 0.0)
    _refuse_collinear((matrix[used] - matrix[used].mean(axis=0)).T, owners(terms))
    return terms, matrix


def coded_like(terms: Sequence[Term], covariates: Any) -> AnyArray:
    """New rows in the coding of a fit, with shape (..., coefficients)."""
    same_rows({"the covariates": covariates})
    columns = columns_by_name(covariates, [term.name for term in terms], "covariates")
    coded = [
        code
        for term, column in zip(terms, columns, strict=True)
        for code in term.columns(_new_values(term, column))
    ]
    if any(isinstance(code, jax.Array) for code in coded):
        return jnp.stack(jnp.broadcast_arrays(*coded), axis=-1)
    return np.stack(np.broadcast_arrays(*coded), axis=-1, dtype=float)


def _new_values(term: Term, column: Any) -> AnyArray:
    what = f"column {term.name!r}"
    if not term.levels:
        if not is_traced(values := real_in_place(column, what)):
            flat = np.ravel(np.asarray(values))
            what = f"values in {what} are missing or infinite"
            refuse(~np.isfinite(flat), flat, what, "Fill them in.")
        return values.astype(float) if isinstance(values, np.ndarray) else values
    if is_traced(column):
        raise TypeError(
            f"The {what} holds categories, which cannot be traced. Pass a dict of columns."
        )
    labels = _labels(plain_column(column))
    if (unseen := ~np.isin(labels, term.levels)).any():
        label = str(labels.flat[unseen.argmax()])
        found = f"the level {label!r}, which the fit never saw" if label else "a missing value"
        raise ValueError(
            f"Row {unseen.argmax()} of {what} has {found}. The levels are {term.levels}."
        )
    return labels


def read(name: Name, column: Any) -> Raw:
    column = plain_column(column)
    if traced := is_traced(column):
        column = real_or_traced(column, f"column {name!r}")
    if np.ndim(column) != 1:
        raise ValueError(
            f"Column {name!r} must have one entry for each row, not shape {np.shape(column)}."
        )
    if traced:
        return Raw(column)
    if isinstance(column, Categories):
        return Raw(_labels(column), tuple(map(_label, column.levels)))
    try:
        return Raw(real_column(name, column))
    except TypeError:
        entries = np.asarray(column, dtype=object)
        is_text = np.array([isinstance(entry, str | bytes) for entry in entries])
        if not is_text.any():
            raise
    labels = _labels(entries)
    if (others := ~is_text & (labels != "")).any():
        raise TypeError(
            f"Column {name!r} mixes text, such as {entries[is_text][0]!r:.40} in row "
            f"{is_text.argmax()}, with other values, such as {entries[others][0]!r:.40}. Make it "
            "all numbers or all text."
        )
    return Raw(labels)


def _label(entry: Any) -> str:
    """An entry as text; empty if it is missing."""
    if is_null(entry):
        return ""
    if isinstance(entry, float | np.floating) and float(entry).is_integer():
        return str(int(entry))
    return entry.decode(errors="replace") if isinstance(entry, bytes) else str(entry)


def _labels(column: Any) -> np.ndarray:
    entries = np.asarray(column, dtype=object)
    return np.array([_label(entry) for entry in entries.flat], str).reshape(entries.shape)


def owners(terms: Sequence[Term]) -> list[Name]:
    """The column that each code comes from."""
    return [term.name for term in terms for _ in term.labels]


def code_labels(terms: Sequence[Term]) -> list[str]:
    """The name of each code's coefficient."""
    return [label for term in terms for label in term.labels]


def _levels(name: Name, labels: np.ndarray, order: tuple[str, ...]) -> tuple[str, ...]:
    seen = np.unique(labels).tolist()
    if len(seen) == 1:
        raise ValueError(f"Column {name!r} is constant: every value is {seen[0]!r}. Leave it out.")
    if len(seen) > min(MOST_LEVELS, max(len(labels) // 2, 2)):
        raise ValueError(
            f"Column {name!r} has {len(seen)} levels in {len(labels)} rows, such as "
            f"{seen[0]!r:.40}, and the limit is {MOST_LEVELS} or half the rows. Convert it to "
            "numbers, group its levels, or leave it out."
        )
    return tuple(level for level in order or seen if level in seen)


def _refuse_collinear(coded: np.ndarray, names: list[Name]) -> None:
    size, rows = coded.shape
    if size > max(rows - 2, 0):
        raise ValueError(f"{size} coefficients need more than {rows} rows. Leave some columns out.")
    if involved := list(dict.fromkeys(names[k] for k in collinear(coded, 1e-11, 1e-4))):
        raise ValueError(
            f"The {listing(involved)} are collinear: one is a constant plus a weighted sum of the "
            "others, so their effects cannot be told apart. Leave one out."
        )


def collinear(columns: np.ndarray, variance: float, loading: float) -> np.ndarray:
    """The positions of the (k, n) columns that take part in a linear relation.

    That is a principal component of their correlations with less than `variance`, in which a
    column has more than `loading`.
    """
    values, vectors = np.linalg.eigh(
        np.atleast_2d(np.corrcoef(columns / abs(columns).max(axis=1, keepdims=True)))
    )
    return np.flatnonzero(np.linalg.norm(vectors[:, values < variance], axis=1) > loading)
