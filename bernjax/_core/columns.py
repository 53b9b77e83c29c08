"""Columns with names, from an array, a data frame or a dict."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from narwhals.dependencies import is_pandas_like_series

from .checks import real_in_place, real_or_traced
from .frames import Categories, frame_columns, is_frame, plain_column, same_rows

Name = str | int


def has_names(table: Any) -> bool:
    return isinstance(table, Mapping) or is_frame(table) or bool(_fields(table))


def named_columns(table: Any, what: str) -> dict[Name, Any]:
    """The columns, those of a data frame as arrays or `Categories`.

    Without names they are known by their positions.
    """
    if isinstance(table, Mapping):
        same_rows({what: table})
        return _by_name({label: plain_column(column) for label, column in table.items()})
    if (columns := frame_columns(table)) is not None:
        return _by_name(columns)
    if fields := _fields(table):
        return {name: table[name] for name in fields}
    table = plain_column(table)
    if isinstance(table, Categories):
        return {0: table}
    try:
        array = real_or_traced(table, what)
    except TypeError:
        if not isinstance(table, list | tuple | np.ndarray):
            raise
        # Each column's own check names it.
        array = table if isinstance(table, np.ndarray) else np.asarray(table, dtype=object)
    if array.ndim not in (1, 2):
        raise ValueError(f"{what} must have shape (rows, columns), not {array.shape}.")
    return dict(enumerate(array.T if array.ndim == 2 else [array]))


def _fields(table: Any) -> tuple[str, ...]:
    """The names in a structured array."""
    return getattr(getattr(table, "dtype", None), "names", None) or ()


def _by_name(columns: Mapping[Hashable, Any]) -> dict[Name, Any]:
    names = [_name(label) for label in columns]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"Several columns are named {repeated[0]!r}. Give each its own name.")
    return dict(zip(names, columns.values(), strict=True))


def _name(label: Hashable) -> Name:
    return int(label) if isinstance(label, int | np.integer) else str(label)


def listing(names: Sequence[Name]) -> str:
    """Such as "columns 'a', 'b' and 'c'"."""
    *others, last = map(repr, names)
    return f"columns {', '.join(others)} and {last}" if others else f"column {last}"


def columns_by_name(table: Any, names: Sequence[Name], what: str) -> list:
    """The columns that a model was fitted to: by name, or else along the last axis of an array."""
    are_named = any(isinstance(name, str) for name in names)
    if are_named and is_pandas_like_series(table) and set(names) <= set(table.index):
        table = dict(table)  # one row of a frame
    if has_names(table):
        columns = named_columns(table, what)
        if all(name in columns for name in names):
            return [columns[name] for name in names]
        if are_named or len(columns) != len(names):
            lacking = listing([name for name in names if name not in columns])
            raise ValueError(
                f"The {what} lack {lacking}. The model was fitted to {listing(names)}."
            )
        return list(columns.values())
    table = plain_column(table)
    try:
        array = real_in_place(table, what)
    except TypeError:
        array = np.asarray(table, dtype=object)
    if len(names) == 1 and array.ndim < 2:
        return [array]
    if array.shape[-1:] != (len(names),):
        raise ValueError(
            f"The {what} have shape {array.shape}, but need a last axis of length {len(names)}, "
            f"for {listing(names)}."
        )
    return [array[..., k] for k in range(len(names))]


def position(key: Any, names: Sequence[Name]) -> int:
    """Of a column that is known by its name, or else by its position."""
    if key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and -len(names) <= key < len(names):
        return int(key) % len(names)
    raise ValueError(f"There is no column {key!r:.60}. Choose among {listing(names)}.")
