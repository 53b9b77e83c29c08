"""The cells of a workbook or a Parquet file, as lines with tabs between them.

A cell that is stored as a number is written with no decimal mark, as 1125e-3 for 1.125. It then has
the same value whatever notation the cells of text around it use.
"""

import importlib
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from decimal import Decimal
from itertools import chain, islice
from types import ModuleType
from typing import Any, BinaryIO

from bernjax._core.frames import STORED_INDEX

from .cells import UNCALCULATED, is_named, is_number, quoted
from .rows import HEAD_LINES
from .table import Hints

_BREAKS = '[\t\n\r"]'
_NUMBER_PARTS = r"^(?P<whole>-?\d+)\.(?P<fraction>\d+)(?:[eE]\+?(?P<power>-?\d+))?$"


def _library(name: str, what: str) -> ModuleType:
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


def workbook_blocks(stream: BinaryIO, wanted: str | None) -> Iterator[str]:
    """Line k is row k. A formula gives the value that was saved with it."""
    openpyxl = _library("openpyxl", "an Excel workbook")

    def saved_rows(title: str) -> Iterator[tuple]:
        with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as saved:
            saved[title].reset_dimensions()
            yield from saved[title].rows

    with _damage("workbook"):
        settings = zipfile.ZipFile(stream).read("xl/workbook.xml")
        is_stale = bool(re.search(rb"fullCalcOnLoad=.(1|true)", settings))
        book, has_numbers = openpyxl.load_workbook(stream, read_only=True), {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs record them wrongly
            cells = map(_text, chain.from_iterable(islice(sheet.values, HEAD_LINES)))
            found = any(is_number(cell) or cell.startswith("=") for cell in cells)
            has_numbers[sheet.title] = found and sheet.sheet_state == "visible"
    title, width = _chosen_sheet(has_numbers, wanted), 0
    rows = _calculated(book[title].rows, saved_rows(title), is_stale)
    with closing(book):
        while True:
            with _damage("workbook"):
                block = [row[: _extent(row)] for row in islice(rows, HEAD_LINES)]
            if not block:
                return
            width = width or max(map(len, block))
            yield "".join("\t".join(row + [""] * (width - len(row))) + "\n" for row in block)


def _calculated(rows: Iterator[tuple], saved: Iterator[tuple], is_stale: bool) -> Iterator[list]:
    """The text of each row, with the saved result in place of each formula.

    openpyxl gives either the formulas or their results, so `saved` reads the sheet a second time,
    as far as it has formulas. A program that writes formulas and cannot calculate them saves no
    result, or else saves 0 and marks the workbook as stale.
    """

    def result(formula: Any, cell: Any) -> str:
        is_absent = cell.value is None and cell.data_type != "str"  # a result may be empty text
        if formula.data_type == "f" and (is_absent or (is_stale and cell.value == 0)):
            return UNCALCULATED + formula.coordinate
        return _text(cell.value)

    numbered = enumerate(saved)
    for index, row in enumerate(rows):
        if any(cell.data_type == "f" for cell in row):
            yield list(map(result, row, next(cells for k, cells in numbered if k == index)))
        else:
            yield [_text(cell.value) for cell in row]


def _text(value: object) -> str:
    if isinstance(value, float) and math.isfinite(value):
        sign, digits, power = Decimal(repr(value).removesuffix(".0")).as_tuple()
        return "-" * sign + "".join(map(str, digits)) + (f"e{power}" if power else "")
    return "" if value is None else re.sub(_BREAKS, " ", str(value))


def _extent(row: list[str]) -> int:
    return next((len(row) - k for k, cell in enumerate(reversed(row)) if cell), 0)


def _chosen_sheet(has_numbers: dict[str, bool], wanted: str | None) -> str:
    names = list(has_numbers)
    listed = ", ".join(f"{k} {quoted(name)}" for k, name in enumerate(names[:12], 1))
    if wanted is None:
        if len(found := [name for name in names if has_numbers[name]] or names[:1]) == 1:
            return found[0]
        raise ValueError(
            f"The workbook has {len(names)} sheets: {listed}. Choose one with --sheet."
        )
    if found := [name for name in names if is_named(name, wanted)]:
        return found[0]
    if wanted.isdecimal() and 1 <= int(wanted[:9]) <= len(names):
        return names[int(wanted) - 1]
    raise ValueError(f"There is no sheet {quoted(wanted)}. Give --sheet one of these: {listed}.")


def _refuse_other_types(fields: list, arrow: ModuleType) -> None:
    tests = arrow.types.is_temporal, arrow.types.is_boolean, arrow.types.is_nested
    for field in fields:
        if any(test(field.type) for test in (*tests, arrow.types.is_null)):
            raise ValueError(
                f"Column {quoted(field.name)} has the type {field.type!s:.60}. Convert it to "
                "numbers, or choose another with --column."
            )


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
        names = [name for name in file.schema_arrow.names if not name.startswith(STORED_INDEX)]
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        parts = [group.column(k) for group in groups for k in range(group.num_columns)]
    wanted = [hints.column, *filter(None, [hints.weights])]
    if set(wanted) <= set(names):
        names = [name for name in names if name in wanted]
        _refuse_other_types([field for field in file.schema_arrow if field.name in names], arrow)
    used = [
        part
        for part in parts
        if part.path_in_schema.split(".")[0] in names or part.path_in_schema in names
    ]
    refuse_size(sum(max(part.total_uncompressed_size, 8 * part.num_values) for part in used))

    def without_point(numbers: Any) -> Any:
        parts = compute.extract_regex(numbers, _NUMBER_PARTS)
        whole, fraction, power = (compute.struct_field(parts, k) for k in range(3))
        power = compute.if_else(compute.equal(power, ""), "0", power).cast("int32")
        power = compute.subtract(power, compute.binary_length(fraction)).cast("string")
        joined = compute.binary_join_element_wise(whole, fraction, "e", power, "")
        return compute.coalesce(joined, numbers)

    def text(cells: Any) -> Any:
        if arrow.types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
        if arrow.types.is_duration(cells.type):  # as text it would be a count of some unit
            return arrow.repeat("duration", len(cells))
        try:
            strings = compute.fill_null(cells.cast(arrow.string()), "NA")
        except (arrow.ArrowNotImplementedError, arrow.ArrowInvalid):
            return arrow.repeat("object", len(cells))
        if arrow.types.is_floating(cells.type) or arrow.types.is_decimal(cells.type):
            return without_point(strings)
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
