"""Data frames and series of any library as NumPy columns, by Narwhals; and their row labels."""

import numbers
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from itertools import filterfalse
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals import dependencies
from narwhals.exceptions import DuplicateError

STORED_INDEX = "__index_level_"  # how pandas names the index that it leaves in an Arrow table


@dataclass(frozen=True, eq=False)
class Categories:
    """A categorical column. As an array it is its entries, with None for a missing one."""

    entries: np.ndarray
    levels: tuple[Hashable, ...]

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.entries, dtype=dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.entries)


def frame_columns(table: Any) -> dict[Hashable, np.ndarray | Categories] | None:
    """The columns of a data frame, or the one of a named series. None for anything else."""
    if (series := _as_series(table)) is not None:
        return None if series.name in (None, "") else {series.name: _converted(series)}
    if (frame := _as_frame(table)) is None:
        return None
    names = [name for name in frame.columns if not str(name).startswith(STORED_INDEX)]
    return {name: _converted(frame.get_column(name)) for name in names}


def is_frame(table: Any) -> bool:
    return _as_frame(table) is not None


def series_name(column: Any) -> str | None:
    """The name of a data frame's column, if it is one and has one."""
    if isinstance(column, np.ndarray) or not dependencies.is_into_series(column):
        return None
    name = nw.from_native(column, series_only=True).name
    return None if name is None else str(name) or None


def plain_column(column: Any) -> Any:
    """A series as a NumPy array, or as `Categories`. Anything else comes back as it is."""
    series = _as_series(column)
    return column if series is None else _converted(series)


def plain_array(data: Any) -> Any:
    """A series or a frame as a NumPy array, with a row for each row. Anything else as it is."""
    if isinstance(data, np.ndarray | numbers.Number | list | tuple):  # the usual cases, quickly
        return data
    is_numpy = isinstance(dtype := getattr(data, "dtype", None), np.dtype) and dtype.kind in "biuf"
    if is_numpy and dependencies.is_pandas_series(data):  # a batch may have very many of these
        return data.to_numpy()
    if (series := _as_series(data)) is not None:
        return np.asarray(_converted(series))
    # NumPy reads a frame of pandas rightly, and at once however wide it is.
    if dependencies.is_pandas_like_dataframe(data) or not (columns := frame_columns(data)):
        return data
    arrays = [np.asarray(column) for column in columns.values()]
    are_numbers = all(array.dtype.kind in "biuf" for array in arrays)
    return np.stack(arrays if are_numbers else list(map(_objects, arrays)), axis=1)


def _objects(array: np.ndarray) -> np.ndarray:
    return np.fromiter(array, object, len(array))  # `astype` makes integers of nanoseconds


def is_null(entry: object) -> bool:
    """Whether one entry is missing: None, NaN, NaT or pandas' NA."""
    pandas = dependencies.get_pandas()
    if entry is None or (pandas and entry is pandas.NA):
        return True
    return isinstance(unequal := entry != entry, bool | np.bool_) and bool(unequal)  # no array


def _as_frame(table: Any) -> nw.DataFrame | None:
    arrow = dependencies.get_pyarrow()
    if arrow and isinstance(table, arrow.RecordBatch):
        table = arrow.Table.from_batches([table])
    try:
        frame = nw.from_native(table, pass_through=True)
    except DuplicateError:
        names = list(getattr(table, "column_names", table.columns))
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(
            f"Several columns are named {repeated!r}. Give each its own name."
        ) from None
    if isinstance(frame, nw.LazyFrame):
        return frame.collect()
    return frame if isinstance(frame, nw.DataFrame) else None


def _as_series(column: Any) -> nw.Series | None:
    pandas, arrow = dependencies.get_pandas(), dependencies.get_pyarrow()
    if pandas and isinstance(column, pandas.Index | pandas.api.extensions.ExtensionArray):
        column = pandas.Series(column.tolist() if hasattr(column, "levels") else column)
    elif arrow and isinstance(column, arrow.Array):
        column = arrow.chunked_array([column])
    return nw.from_native(column, series_only=True) if dependencies.is_into_series(column) else None


def _converted(series: nw.Series) -> np.ndarray | Categories:
    """Numbers with NaN for a null, times as NumPy's, and the rest as objects with None."""
    dtype = series.dtype
    if dtype in (nw.Float32, nw.Float64, nw.Datetime, nw.Duration):
        return series.to_numpy()
    # Whole numbers stay whole where they can, as they may be indices or long identifiers.
    is_native = not series.null_count() and dtype not in (nw.Int128, nw.UInt128)  # to NumPy
    if (dtype.is_integer() or dtype == nw.Boolean) and is_native:
        return series.to_numpy()
    if (
        dtype.is_integer()
        and not (abs(floats := series.cast(nw.Float64).to_numpy().astype(float)) >= 2**53).any()
    ):
        return floats
    entries = _entries(series)
    if dtype == nw.Date:
        return entries.astype("datetime64[D]")
    if dtype != nw.Categorical and dtype != nw.Enum:
        return entries
    if hasattr(getattr(native := series.to_native(), "dtype", None), "pyarrow_dtype"):
        return plain_column(dependencies.get_pyarrow().array(native))  # Arrow's, held by pandas
    # In pandas the order of the levels is always the user's. In polars and Arrow it is that of
    # the rows, unless the type says that it is meant.
    library = series.implementation
    if library.is_pandas_like() or (library.is_pyarrow() and native.type.ordered):
        levels = series.cat.get_categories().to_list()
    elif isinstance(dtype, nw.Enum):
        levels = dtype.categories
    else:
        levels = sorted(filterfalse(is_null, set(entries)))
    return Categories(entries, tuple(filterfalse(is_null, levels)))


def _entries(series: nw.Series) -> np.ndarray:
    entries = np.fromiter(series.to_list(), object, len(series))
    entries[series.is_null().to_numpy()] = None
    return entries


def same_rows(inputs: Mapping[str, Any]) -> Any:
    """Refuse inputs whose row labels disagree. Return the labels, or None if no input has any.

    Rows are matched by position, so a series that was sorted apart from its frame would meet the
    wrong rows. The keys name the inputs in the message. A dict or a tuple is searched for series,
    and an object that was made from series may keep their labels as `_row_labels`.
    """
    labelled = [found for name, given in inputs.items() for found in _row_labels(name, given)]
    if not labelled:
        return None
    (first, labels), *others = labelled
    for name, own in others:
        if len(own) != len(labels) or own.equals(labels):  # a wrong length has its own message
            continue
        pairs = enumerate(zip(labels, own, strict=True))
        if differing := next(((row, a, b) for row, (a, b) in pairs if _differ(a, b)), None):
            row, a, b = differing
            raise ValueError(
                f"The row labels of {first} and {name} disagree: row {row} is labelled {a!r:.40} "
                f"in one and {b!r:.40} in the other. To match by label, put one in the order of "
                "the other, as in `b.loc[a.index]`. To match by position, pass `b.to_numpy()`."
            )
    return labels


def _differ(a: object, b: object) -> bool:
    return is_null(a) != is_null(b) if is_null(a) or is_null(b) else bool(a != b)


def _row_labels(name: str, given: Any) -> Iterator[tuple[str, Any]]:
    if given is None or isinstance(given, np.ndarray):
        return
    if isinstance(given, Mapping):
        for key, column in given.items():
            yield from _row_labels(f"column {key!r}", column)
    elif isinstance(given, tuple | list):
        if given and not np.isscalar(given[0]):
            for k, column in enumerate(given):
                yield from _row_labels(f"{name}[{k}]", column)
    elif dependencies.is_pandas_like_series(given) or dependencies.is_pandas_like_dataframe(given):
        yield name, given.index
    elif (labels := getattr(given, "_row_labels", None)) is not None:
        yield name, labels
