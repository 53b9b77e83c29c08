"""The pass over all the rows: whole blocks at once where they are clean, else row by row."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from . import rows
from .cells import counted, is_missing, trimmed
from .faults import Fault, Faults
from .layout import Layout
from .totals import Chunk, label_of, may_have_label, says_total

_CHUNK_ROWS = 2**9  # how many rows are held as text at a time
_SWAPPED_MARKS = str.maketrans(".,", ",.")


class Scan:
    """Reads the columns of `layouts`, which share their delimiter, width and first line."""

    def __init__(self, layouts: Sequence[Layout], keep_totals: bool) -> None:
        self.faults = [Faults(layout) for layout in layouts]
        self._layouts, self._keep_totals = layouts, keep_totals
        self._delimiter, self._width = layouts[0].delimiter, layouts[0].width
        self._line = layouts[0].first_line

    def chunks(self, blocks: Iterator[str]) -> Iterator[Chunk]:
        """The rows that are not empty, with NaN for a cell that went into `faults`."""
        for block in blocks:
            if '"' in block:  # a quoted cell may run on into any later block
                yield from self._row_by_row(chain([block], blocks))
            elif (values := self._at_once(block)) is None:
                yield from self._row_by_row([block])
            else:
                start, self._line = self._line, self._line + len(values)
                yield Chunk(values, np.arange(start, self._line), {})
        self.faults[0].forget_final_empty_rows(self._line - 1)

    def _at_once(self, block: str) -> np.ndarray | None:
        """The block's values, if each of its lines has the table's width and plain numbers."""
        notations = {(layout.notation.decimal, layout.notation.unit) for layout in self._layouts}
        if notations not in ({(".", "")}, {(",", "")}) or not block.strip():
            return None
        if self._may_have_label(block) or self._may_have_remark(block):
            return None
        delimiter, indices = self._delimiter, [layout.index for layout in self._layouts]
        if notations == {(",", "")}:
            block, delimiter = block.translate(_SWAPPED_MARKS), delimiter.translate(_SWAPPED_MARKS)
        # The other columns are read too, so that NumPy checks the width.
        types = ",".join("f8" if index in indices else "U1" for index in range(self._width))
        separator = None if delimiter == rows.SPACE else delimiter
        try:
            table = np.loadtxt(io.StringIO(block), f"{types},", None, separator, ndmin=1)
        except ValueError:
            return None
        values = np.stack([table[f"f{index}"] for index in indices], axis=1)
        return values if len(values) == block.count("\n") and np.isfinite(values).all() else None

    def _may_have_label(self, text: str) -> bool:
        return not self._keep_totals and may_have_label(text)

    def _may_have_remark(self, text: str) -> bool:
        """A comment can have numbers in the chosen columns, so `float` alone would pass it."""
        return self._layouts[0].may_have_comments and "#" in text

    def _row_by_row(self, blocks: Iterable[str]) -> Iterator[Chunk]:
        reader, first_line = rows.reader(blocks, self._delimiter), self._line
        while True:
            table, lines = [], []
            try:
                for cells in islice(reader, _CHUNK_ROWS):
                    table.append(cells)
                    lines.append(self._line)
                    self._line = first_line + reader.line_num
            except csv.Error as error:
                raise rows.broken_quotes(self._line, error) from None
            if not table:
                return
            yield self._chunk(table, lines)

    def _chunk(self, table: list[list[str]], lines: list[int]) -> Chunk:
        labels, first, text = {}, self._layouts[0], "\t".join(chain.from_iterable(table))
        if self._may_have_label(text):
            labels = {n: s for n, row in zip(lines, table, strict=True) if (s := label_of(row))}
        values = np.array([_plain_numbers(table, layout) for layout in self._layouts]).T
        is_row, is_plain = np.ones(len(table), bool), np.isfinite(values).all(axis=1)
        if self._may_have_remark(text):
            is_plain &= np.array([not row or "#" not in row[0] for row in table])
        for k in np.flatnonzero(~is_plain):
            cells, line = [trimmed(cell) for cell in table[k]], lines[k]
            if not any(cells) or first.is_remark(cells):
                fault = Fault.REMARK if any(cells) else Fault.EMPTY_ROW
                self.faults[0].note(fault, self._delimiter.join(cells), line)
                is_row[k] = False
                continue
            if len(cells) not in (first.width, first.usual_length) and line not in labels:
                self.faults[0].note(Fault.RAGGED, counted(len(cells), "cell"), line)
            for column, layout in enumerate(self._layouts):
                found = _examined(cells, layout)
                values[k, column] = math.nan if isinstance(found, tuple) else found
                # A row of totals need not have a number in every column.
                if isinstance(found, tuple) and not says_total(labels.get(line, "")):
                    self.faults[column].note(*found, line)
        return Chunk(values[is_row], np.array(lines)[is_row], labels)


def _plain_numbers(table: list[list[str]], layout: Layout) -> list[float]:
    """What `float` can read, which is most cells. NaN marks those that need a closer look."""
    index, width, notation = layout.index, layout.width, layout.notation
    decimal, other = notation.decimal, notation.other

    def plain(cells: list[str]) -> float:
        if len(cells) != width or other in (cell := cells[index]) or "_" in cell:  # 1_0 is not ten
            return math.nan
        try:
            return float(cell.replace(decimal, "."))
        except ValueError:
            return math.nan

    return [math.nan] * len(table) if notation.unit else list(map(plain, table))


def _examined(cells: list[str], layout: Layout) -> float | tuple[Fault, str]:
    """The row's value; or why it has none, with what to show of it."""
    # Between spaces an empty cell leaves no trace, so a short row's columns are unknown.
    is_short = layout.delimiter == rows.SPACE and len(cells) < layout.width
    if is_short or any(cells[layout.width :]):
        return Fault.WIDTH, counted(len(cells), "cell")
    cell = cells[layout.index] if layout.index < len(cells) else ""
    if is_missing(cell):
        return Fault.MISSING, cell
    value = layout.notation.value(cell)
    return (Fault.TEXT, cell) if value is None or math.isinf(value) else value
