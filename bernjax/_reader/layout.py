"""Where in the table the values are, and how they are written."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from .cells import (
    Notation,
    counted,
    decimal_marks,
    is_ambiguous,
    is_comment,
    is_missing,
    is_named,
    is_number,
    number,
    plain,
    quoted,
    resembles_number,
    split_unit,
)
from .decoding import is_undecoded
from .rows import SPACE
from .table import Hints, Row, Table, find_table

_LISTED = 12


@dataclass(frozen=True)
class Layout:
    delimiter: str
    first_line: int  # of the values
    width: int
    index: int
    name: str
    notation: Notation
    usual_length: int  # of a row, which may leave out the last columns
    header: list[str] | None
    may_have_comments: bool
    by_number: str = ""  # the flags that choose the same columns without their names

    def is_remark(self, cells: list[str]) -> bool:
        """Whether the row is a comment, or the header again, as in files that were joined."""
        if self.may_have_comments and is_comment(cells[0]):
            return True
        return self.header is not None and cells[: len(self.header)] == self.header


def find_layouts(head: str, hints: Hints) -> list[Layout]:
    """The layout of the values and of any weights, from the first lines that are not skipped."""
    first_line = hints.skip_lines + 1
    # Excel's way to name the delimiter.
    if declared := re.match(r'"?sep=([^\w\n"])"?[,;\t ]*\n', head, re.IGNORECASE):
        hints = replace(hints, delimiter=hints.delimiter or declared[1])
        head, first_line = head[declared.end() :], first_line + 1
    table = find_table(head, first_line, hints)
    start = _first_line_of_values(table)
    names = table.header or []
    width = max(table.width, len(names))
    names = names + [""] * (width - len(names))

    def layout(flag: str, wanted: str | None, taken: int | None = None) -> Layout:
        index = _chosen_column(table, names, flag, wanted, taken)
        name = names[index] or f"column {index + 1}"
        if is_undecoded(name) and wanted and is_named(name, wanted):
            name = wanted
        notation = _notation(table, index, start)
        if notation.unit == "%" and "%" not in name:
            name = f"{name} (%)"
        rows = table.width, table.header, table.may_have_comments
        return Layout(table.delimiter, start, width, index, plain(name), notation, *rows)

    weights = None if hints.weights is None else layout("--weights", hints.weights)
    values = layout("--column", hints.column, weights.index if weights else None)
    if weights and values.index == weights.index:
        raise ValueError(f"{quoted(values.name)} cannot be its own weights. Name another column.")
    _mention_numbers_as_names(table, start)
    flags = f"--column {values.index + 1}" + (f" --weights {weights.index + 1}" if weights else "")
    return [replace(column, by_number=flags) for column in (values, weights) if column]


def _first_line_of_values(table: Table) -> int:
    top = table.top
    if top and table.header:
        _mention_uncertain_header(table, top)
        units = table.rows_of_units(top)
        for row in units:
            warnings.warn(
                f"Line {row.line}, {quoted(table.delimiter.join(row.cells))}, has no numbers, and "
                "was left out as part of the header.",
                stacklevel=1,
            )
        return [top, *units][-1].last_line + 1
    if top and (table.hints.header or (top.extent > 1 and table.delimiter != SPACE)):
        raise ValueError(
            f"Line {top.line} has {counted(top.extent, 'name')}, but line {table.regular[-1].line} "
            f"has {table.width} cells. Name every column, and quote numbers that have a comma. If "
            f"line {top.line} is no header, pass --skip-lines {top.last_line} --no-header."
        )
    if top:
        warnings.warn(
            f"Line {top.line} was read as a title, as it does not name each of the {table.width} "
            f"columns. Pass --skip-lines {top.last_line} to confirm that, or another --delimiter.",
            stacklevel=1,
        )
    first = next(row for row in table.rows if not top or row.line > top.line)
    cells = table.numeric_cells(first)
    words = [cell for cell in cells if not (is_missing(cell) or resembles_number(cell))]
    # pandas writes ",0" over an index and an unnamed column.
    if table.hints.header is None and table.has_values(first) and (words or cells[0] == ""):
        raise ValueError(
            f"Line {first.line}, {quoted(table.delimiter.join(first.cells))}, may be a header or "
            f"values. Pass --header or --no-header, or --skip-lines {first.last_line} to omit it."
        )
    return first.line


def _mention_numbers_as_names(table: Table, start: int) -> None:
    """A first row of years, or of 0, 1, 2 as pandas writes, may be a header if no other is such."""

    def may_be_names(row: Row) -> bool:
        cells = table.numeric_cells(row)
        counts = [str(k) for k in range(len(cells) + 1)]
        are_years = all(re.fullmatch(r"(?:19|20)\d\d", cell) for cell in cells)
        return are_years or cells == counts[:-1] or (len(cells) > 1 and cells == counts[1:])

    found = list(filter(may_be_names, table.regular))
    if table.hints.header is None and not table.header and [row.line for row in found] == [start]:
        warnings.warn(
            f"Line {start}, {quoted(table.delimiter.join(found[0].cells))}, was read as values. "
            "If it names the columns, pass --header; if not, --no-header.",
            stacklevel=1,
        )


def _mention_uncertain_header(table: Table, top: Row) -> None:
    """The header might be a row of bad cells, and what passes for a title might be data."""
    above = [row for row in table.rows if row.line < top.line and row.extent == table.width]
    is_adjacent = bool(above) and above[-1].last_line + 1 == top.line
    is_confirmed = table.hints.header or table.has_named_header
    is_uncertain = not is_confirmed and (is_adjacent or table.mentions_number(top))
    if is_uncertain or any(map(table.has_values, above)):
        title, flag = ", and all above it as a title", f"--skip-lines {top.line - 1} "
        warnings.warn(
            f"Line {top.line}, {quoted(table.delimiter.join(top.cells))}, was read as the "
            f"header{title * bool(above)}. Pass {flag * bool(above)}--header to confirm that.",
            stacklevel=1,
        )


def _chosen_column(
    table: Table, names: list[str], flag: str, wanted: str | None, taken: int | None
) -> int:
    if wanted is None:
        if len(numeric := [k for k in table.numeric if k != taken] or table.numeric) == 1:
            return numeric[0]
        if len(bare := [k for k in numeric if not _unit(table.column(k))]) == 1:
            warnings.warn(
                f"Read column {_listing(names, bare)}, the only one of numbers with no unit. Pass "
                f"--column to choose among {_listing(names, numeric)}.",
                stacklevel=1,
            )
            return bare[0]
        raise ValueError(
            f"There are {len(numeric)} columns of numbers: {_listing(names, numeric)}. "
            f"Choose one with --column.{_about_names(table, names)}"
        )
    matches = [index for index, name in enumerate(names) if name == wanted]
    matches = matches or [index for index, name in enumerate(names) if is_named(name, wanted)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(
            f"{len(matches)} columns are named {quoted(wanted)}: {_listing(names, matches)}. Give "
            f"{flag} the number of one.{_about_names(table, names)}"
        )
    if wanted.isdecimal() and 1 <= float(wanted) <= len(names):
        return int(wanted) - 1
    raise ValueError(
        f"There is no column {quoted(wanted)}. Give {flag} the name or the number of one of "
        f"these: {_listing(names, range(len(names)))}.{_about_names(table, names)}"
    )


def _listing(names: list[str], indices: Sequence[int]) -> str:
    shown = (f"{i + 1} {quoted(names[i])}" if names[i] else f"{i + 1}" for i in indices[:_LISTED])
    return ", ".join(shown) + f" and {len(indices) - _LISTED:,} more" * (len(indices) > _LISTED)


def _about_names(table: Table, names: list[str]) -> str:
    if not table.top:
        return " No header was found; if the first row is one, pass --header."
    if any(map(is_undecoded, names)):
        return " The names are not UTF-8: give their code page, as in --encoding cp1252."
    return ""


def _unit(cells: list[str]) -> str:
    """The commonest sign of a currency, or %, among the cells that are numbers."""
    units = Counter(split_unit(cell)[1] for cell in cells if is_number(cell))
    # A few percentages among plain numbers are the faults, but amounts may well be bare.
    if units[""] > units["%"]:
        del units["%"]
    del units[""]
    return max(units, key=units.__getitem__, default="")


def _notation(table: Table, index: int, start: int) -> Notation:
    body = [row for row in table.rows if row.line >= start and index < len(row.cells)]
    unit = _unit([row.cells[index] for row in body])
    if table.hints.decimal:
        return Notation(table.hints.decimal, True, unit)
    own = [split_unit(row.cells[index])[0] for row in body]
    if marks := decimal_marks(own):
        notation = Notation(max(".,", key=marks.__getitem__), False, unit)
        grouped = (cell for cell in own if notation.other in cell and not is_ambiguous(cell))
        is_shown = any(number(cell, notation.decimal) is not None for cell in grouped)
    else:
        # The column does not tell. The others may, and semicolons are a sign of decimal commas.
        others = list(decimal_marks(cell for row in body for cell in table.numeric_cells(row)))
        usual = "," if table.delimiter == ";" else "."
        notation, is_shown = Notation(others[0] if len(others) == 1 else usual, False, unit), False
        if notation.decimal == ".":
            _mention_thousands_points(own)
    # These currencies are written with a decimal point, so $1,200 is not a dollar and a fifth.
    is_usual = notation.decimal == "." and unit in ("$", "US$", "£", "¥", "₹")
    return notation._replace(marks_thousands=is_shown or is_usual)


def _mention_thousands_points(cells: list[str]) -> None:
    """A program that pads 2.5 to 2.500 would not write 980 beside it."""
    padded = [cell for cell in cells if re.fullmatch(r"-?\d+\.\d\d0", cell)]
    if padded and any(re.fullmatch(r"-?\d{2,3}", cell) for cell in cells):
        warnings.warn(
            f"{quoted(padded[0])} was read as {number(padded[0], '.'):g}. If its point marks "
            "thousands, pass --decimal comma; if not, --decimal point.",
            stacklevel=1,
        )
