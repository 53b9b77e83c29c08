"""The table in a file's first lines: its delimiter, its header and its columns of numbers."""

import csv
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

from . import rows
from .cells import is_comment, is_missing, is_named, is_number, quoted, resembles_number, trimmed
from .rows import NONE, SPACE

_DELIMITERS = ("\t", ";", "|", ",", SPACE, NONE)  # in a tie the earlier one wins
_MOST_ROWS_OF_UNITS = 2  # a description and a unit; more are likelier to be bad cells


@dataclass(frozen=True)
class Hints:
    """What the flags say about the file. None leaves it to be worked out."""

    column: str | None = None
    weights: str | None = None
    sheet: str | None = None
    member: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_lines: int = 0
    skip_missing: bool = False
    keep_totals: bool = False


class Row(NamedTuple):
    line: int
    last_line: int  # a quoted cell may span lines
    cells: list[str]

    @property
    def extent(self) -> int:
        """The number of cells up to the last that is not empty."""
        return max((index + 1 for index, cell in enumerate(self.cells) if cell), default=0)


class Table:
    """The first lines of a file, as one delimiter splits them."""

    def __init__(self, head: str, first_line: int, delimiter: str, hints: Hints) -> None:
        self.delimiter, self.hints = delimiter, hints
        self.rows, self.quote_error = _split(head, first_line, delimiter)
        with_numbers = [row for row in self.rows if any(map(is_number, row.cells))]
        widths = Counter(len(row.cells) for row in reversed(with_numbers))  # in a tie, not a title
        self.width = max(widths, key=widths.__getitem__, default=0)
        self.regular = [row for row in with_numbers if len(row.cells) == self.width]
        self.numeric = [index for index in range(self.width) if self._holds_numbers(index)]
        self.top = self._top()

    def column(self, index: int) -> list[str]:
        return [row.cells[index] for row in self.regular]

    def _holds_numbers(self, index: int) -> bool:
        cells = [cell for cell in self.column(index) if not is_missing(cell)]
        return 2 * sum(map(is_number, cells)) >= max(len(cells), 1)

    def numeric_cells(self, row: Row) -> list[str]:
        return [row.cells[index] for index in self.numeric if index < len(row.cells)]

    def has_values(self, row: Row) -> bool:
        return any(map(resembles_number, self.numeric_cells(row)))

    def _top(self) -> Row | None:
        """The row in the place of the header. One that does not fit the table may be a title."""
        if self.hints.header is False or not self.numeric:
            return None
        if self.hints.header:
            return next(filter(self.names, self.rows), self.rows[0])
        start = next(row.line for row in self.regular if self.has_values(row))
        above = [row for row in self.rows if row.line < start and self._is_text(row)][::-1]
        # The name asked for also finds a header over a row of units, or under "Year,2020".
        named = next(filter(self._has_name, [*above, *self.rows]), None)
        # Under a true header, "about 3.6" is a bad cell, and is not to pass for the header itself.
        # A row of units under the header, or of groups above it, has fewer different names.
        fitting = sorted(
            filter(self.names, above),
            key=lambda row: (self.mentions_number(row), -len({*row.cells[: self.width]} - {""})),
        )
        return named or next(iter(fitting + above), None)

    def rows_of_units(self, header: Row) -> list[Row]:
        """The rows under the header that have words, and no number, where the numbers belong."""

        def has_only_words(row: Row) -> bool:
            words = (word for cell in self.numeric_cells(row) for word in cell.split())
            is_remark = self.may_have_comments and is_comment(row.cells[0])
            return self._is_text(row) and not is_remark and not any(map(is_number, words))

        found = list(takewhile(has_only_words, (r for r in self.rows if r.line > header.line)))
        return found if len(found) <= _MOST_ROWS_OF_UNITS else []

    def mentions_number(self, row: Row) -> bool:
        return all(any(map(is_number, cell.split())) for cell in self.numeric_cells(row))

    def _is_text(self, row: Row) -> bool:
        cells = self.numeric_cells(row)
        return not self.has_values(row) and not (cells and all(map(is_missing, cells)))

    def _has_name(self, row: Row) -> bool:
        name = self.hints.column
        if name is None or is_number(name):
            return False
        is_there = any(is_named(cell, name) for cell in self.numeric_cells(row))
        return is_there and self.names(row) is not None

    def names(self, row: Row) -> list[str] | None:
        """The row as a header, if it has a name for each column."""
        names = row.cells[: row.extent]
        if len(names) > 1 and names[0] == "#" and self.delimiter == SPACE:
            names = names[1:] if len(names) > self.width else names  # NumPy's savetxt
        elif names and names[0].startswith("# "):
            names[0] = names[0].removeprefix("# ")
        if len(names) == self.width - 1 and self._has_row_numbers():
            return ["", *names]  # R's write.table
        if self.delimiter == SPACE:
            return names if len(names) == self.width else None
        filled = min(regular.extent for regular in self.regular)
        return names if len(names) >= max(filled, self.numeric[-1] + 1) else None

    def _has_row_numbers(self) -> bool:
        counting = (cell == str(count) for count, cell in enumerate(self.column(0), 1))
        # A delimiter at the end of each row also makes the rows one cell longer than the header.
        is_padded = not any(self.column(self.width - 1))
        return self.delimiter in "\t " and len(self.regular) > 2 and all(counting) and not is_padded

    @property
    def header(self) -> list[str] | None:
        return self.top and self.names(self.top)

    @property
    def may_have_comments(self) -> bool:
        """In a first column of text, # may be part of a label such as #12."""
        return 0 in self.numeric

    @property
    def has_named_header(self) -> bool:
        """Whether the header has the name that was asked for."""
        return self.top is not None and self._has_name(self.top)

    @property
    def has_incomplete_header(self) -> bool:
        return self.top is not None and self.header is None


def _split(head: str, first_line: int, delimiter: str) -> tuple[list[Row], ValueError | None]:
    """The rows that are not empty, and the first fault in the quotes, which a title may have."""
    reader, found, broken = rows.reader([head], delimiter), [], None
    while True:
        line = first_line + reader.line_num
        try:
            cells = [trimmed(cell) for cell in next(reader)]
        except StopIteration:
            return found, broken
        except csv.Error as error:
            # As a missing value the row is never taken for the header, and is met again later.
            cells, broken = ["?"], broken or rows.broken_quotes(line, error)
        if any(cells):
            found.append(Row(line, first_line + reader.line_num - 1, cells))


def find_table(head: str, first_line: int, hints: Hints) -> Table:
    """The table that the most plausible delimiter gives."""
    present = [mark for mark in _DELIMITERS if mark in head or mark in (SPACE, NONE)]
    tried = [hints.delimiter] if hints.delimiter else present
    tables = [Table(head, first_line, delimiter, hints) for delimiter in tried]
    usable = [t for t in tables if t.numeric and (t.width > 1 or t is tables[-1])]
    if not usable:
        raise min((t.quote_error for t in tables), key=bool) or _no_numbers(tables[-1])
    most = max(len(table.regular) for table in usable)
    candidates = {table.delimiter: table for table in usable if 2 * len(table.regular) >= most}
    best = max(candidates.values(), key=lambda table: _plausibility(table, head, most))
    whole = candidates.get(NONE)
    split = candidates.get(",") or candidates.get(SPACE)
    if whole and split and best in (whole, split) and len(split.regular) <= len(whole.regular):
        return _one_column_or_several(whole, split)
    return best


def _plausibility(table: Table, head: str, most_rows: int) -> tuple:
    """The signs that a delimiter is the right one, strongest first."""
    cells = [cell for row in table.regular for cell in row.cells]
    # Spaces also occur inside text, so they give way to any other delimiter that does as well.
    splits_text = table.delimiter == SPACE and (
        "\t" in head or any(set(cell) & set(",;|") and not is_number(cell) for cell in cells)
    )
    return (
        table.has_named_header,
        len(table.regular) >= 0.9 * most_rows,
        not table.has_incomplete_header,
        len(table.regular),
        not splits_text,
        sum(len(cell) for cell in cells if is_number(cell)),
    )


def _one_column_or_several(whole: Table, split: Table) -> Table:
    """Settle lines such as 3,6 and 100 200, which are one number or two."""
    by_comma, is_ragged = split.delimiter == ",", len(split.regular) < len(whole.regular)
    if (by_comma and whole.hints.decimal == ",") or whole.has_named_header:
        return whole
    if split.header:
        if not is_ragged:
            return split
    elif is_ragged or (by_comma and whole.header):
        return whole
    elif not by_comma and not whole.header:
        return split
    row = split.regular[0]
    raise ValueError(
        f"Line {row.line}, {quoted(split.delimiter.join(row.cells))}, may be one number or "
        f"{split.width} columns. Pass --delimiter none for one number, or --delimiter "
        f"{'comma' if by_comma else 'space'} for columns."
    )


def _no_numbers(table: Table) -> ValueError:
    if not table.rows:
        return ValueError("There is no data: the file is empty, or starts with only empty lines.")
    if len(table.rows) == 1:
        return ValueError(f"There is no data: the only row is {quoted(table.rows[0].cells[0])}.")
    row = table.rows[1]
    return ValueError(
        f"There is no column of numbers in the first {rows.HEAD_LINES:,} lines; line {row.line} "
        f"starts with {quoted(row.cells[0])}. Write numbers without units, name the delimiter with "
        "--delimiter, or pass --skip-lines N if the table starts further down."
    )
