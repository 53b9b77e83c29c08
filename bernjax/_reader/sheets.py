"""The cells of a workbook or a Parquet file, as lines with tabs between them."""

import importlib
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from itertools import chain, islice
from typing import Any, BinaryIO

from .cells import is_named, quoted
from .rows import HEAD_LINES
from .table import Hints

_BREAKS = '[\t\n\r"]'


def _library(name: str, what: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.split(".")[0]
        raise ValueError(
            f"Reading {what} needs {package}. Run `pip install {package}`, or install bernjax with "
            "its `files` extra."
        ) from None


@contextmanager
def _damage(what: str) -> Iterator[None]:
    """These libraries raise errors of many kinds on a broken file."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"The {what} is damaged ({error!s:.100}). Save it again.") from None


def workbook_blocks(stream: BinaryIO, hints: Hints) -> Iterator[str]:
    """Line k is row k. A formula gives the value that was saved with it."""
    openpyxl = _library("openpyxl", "an Excel workbook")
    with _damage("workbook"):
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        heads = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs record them wrongly
            heads[sheet.title] = (
                any(map(_extent, islice(sheet.values, HEAD_LINES)))
                and sheet.sheet_state == "visible"
            )
    rows, mark = book[_chosen_sheet(heads, hints.sheet)].values, hints.decimal or "."

    def text(cell: object) -> str:
        if isinstance(cell, float):
            return repr(cell).replace(".", mark)
        return "" if cell is None else re.sub(_BREAKS, " ", str(cell))

    width = 0
    with closing(book):
        while True:
            with _damage("workbook"):
                block = [row[: _extent(row)] for row in islice(rows, HEAD_LINES)]
            if not block:
                return
            width = width or max(map(len, block))
            yield "".join(
                "\t".join([*map(text, row), *[""] * (width - len(row))]) + "\n" for row in block
            )


def _extent(row: tuple) -> int:
    return next((len(row) - k for k, cell in enumerate(reversed(row)) if cell is not None), 0)


def _chosen_sheet(filled: dict[str, bool], wanted: str | None) -> str:
    names = list(filled)
    listed = ", ".join(f"{k} {quoted(name)}" for k, name in enumerate(names[:12], 1))
    if wanted is None:
        if len(found := [name for name in names if filled[name]] or names[:1]) == 1:
            return found[0]
        raise ValueError(
            f"The workbook has {len(names)} sheets: {listed}. Choose one with --sheet."
        )
    if found := [name for name in names if is_named(name, wanted)]:
        return found[0]
    if wanted.isdecimal() and 1 <= int(wanted[:9]) <= len(names):
        return names[int(wanted) - 1]
    raise ValueError(f"There is no sheet {quoted(wanted)}. Give --sheet one of these: {listed}.")


def parquet_blocks(
    stream: BinaryIO, hints: Hints, refuse_size: Callable[[float], None]
) -> Iterator[str]:
    """Line 1 has the names, so row k is line k + 1. Columns that are named are read alone."""
    arrow, compute, parquet = (
        _library(name, "a Parquet file")
        for name in ("pyarrow", "pyarrow.compute", "pyarrow.parquet")
    )
    with _damage("Parquet file"):
        file = parquet.ParquetFile(stream)
        names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        parts = [group.column(k) for group in groups for k in range(group.num_columns)]
    wanted = [hints.column, *filter(None, [hints.weights])]
    names = [name for name in names if name in wanted] if set(wanted) <= set(names) else names
    used = [
        part
        for part in parts
        if part.path_in_schema.split(".")[0] in names or part.path_in_schema in names
    ]
    refuse_size(sum(max(part.total_uncompressed_size, 8 * part.num_values) for part in used))

    def text(cells: Any) -> Any:
        try:
            strings = compute.fill_null(cells.cast(arrow.string()), "NA")
        except (arrow.ArrowNotImplementedError, arrow.ArrowInvalid):
            return arrow.repeat("object", len(cells))
        if arrow.types.is_floating(cells.type):
            return compute.replace_substring(strings, ".", hints.decimal or ".")
        return compute.replace_substring_regex(strings, _BREAKS, " ")

    yield "\t".join(re.sub(_BREAKS, " ", name) for name in names) + "\n"
    batches, size = file.iter_batches(2**13, columns=names), 0
    while True:
        with _damage("Parquet file"):
            if (batch := next(batches, None)) is None:
                return
            lines = compute.binary_join_element_wise(*map(text, batch.columns), "\t").to_pylist()
        block = "".join(chain.from_iterable((line, "\n") for line in lines))
        refuse_size(size := size + batch.nbytes)
        yield block
