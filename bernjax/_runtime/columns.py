"""Columns with names, from an array, a data frame or a dict."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from .checks import real_array, real_in_place

Name = str | int


def has_names(table: Any) -> bool:
    fields = getattr(getattr(table, "dtype", None), "names", None)
    return isinstance(table, Mapping) or hasattr(table, "columns") or bool(fields)


def named_columns(table: Any, what: str) -> dict[Name, Any]:
    """The columns as they are. Without names they are known by their positions."""
    if hasattr(table, "column_names"):  # Arrow's `columns` are the columns themselves
        table = dict(zip(table.column_names, table.columns, strict=True))
    if isinstance(table, Mapping) or hasattr(table, "columns"):
        labels = list(table if isinstance(table, Mapping) else table.columns)
        names = [_name(label) for label in labels]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"Several columns are named {repeated[0]!r}. Give each its own name.")
        return {name: table[label] for name, label in zip(names, labels, strict=True)}
    if hasattr(table, "to_frame") and table.name is not None:
        return {_name(table.name): table}
    if names := getattr(getattr(table, "dtype", None), "names", None):
        return {name: table[name] for name in names}
    try:
        array = real_array(table, what)
    except TypeError:
        if not isinstance(table, list | tuple | np.ndarray) and not hasattr(table, "to_frame"):
            raise
        array = np.asarray(table, dtype=object)  # each column's own check names it
    if array.ndim not in (1, 2):
        raise ValueError(f"{what} must have shape (rows, columns), not {array.shape}.")
    return dict(enumerate(array.T if array.ndim == 2 else [array]))


def _name(label: Hashable) -> Name:
    return int(label) if isinstance(label, int | np.integer) else str(label)


def listing(names: Sequence[Name]) -> str:
    """Such as "columns 'a', 'b' and 'c'"."""
    *others, last = map(repr, names)
    return f"columns {', '.join(others)} and {last}" if others else f"column {last}"


def columns_by_name(table: Any, names: Sequence[Name], what: str) -> list:
    """The columns that a model was fitted to: by name, or else along the last axis of an array."""
    if hasattr(table, "to_frame") and hasattr(table, "index") and set(names) <= set(table.index):
        table = dict(table) if any(isinstance(name, str) for name in names) else table  # a row
    if has_names(table):
        columns = named_columns(table, what)
        if all(name in columns for name in names):
            return [columns[name] for name in names]
        if any(isinstance(name, str) for name in names) or len(columns) != len(names):
            lacking = listing([name for name in names if name not in columns])
            raise ValueError(
                f"The {what} lack {lacking}. The model was fitted to {listing(names)}."
            )
        return list(columns.values())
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
