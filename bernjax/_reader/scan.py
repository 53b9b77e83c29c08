"""The pass over all the rows: whole blocks at once where they are clean, else row by row."""

import csv
import io
import math
import sys
from array import array
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np

from bernjax._distribution.support import Support

from . import rows
from .cells import counted, is_missing, trimmed
from .faults import Fault, Faults
from .layout import Layout

_CHUNK_ROWS = 2**17
_SWAPPED_MARKS = str.maketrans(".,", ",.")


class Scan:
    def __init__(self, layout: Layout, support: tuple[float, float] | None) -> None:
        """A column of weights has no `support`."""
        self.faults, support = Faults(layout, support), support or (0, math.inf)
        self.last_line = 0  # of a value
        self._layout, self._line = layout, layout.first_line
        # Finite, so that one comparison also stops nan and inf.
        low, high = map(float, Support.between(*support).tolerant(np.dtype(float)))
        self._low, self._high = max(low, -sys.float_info.max), min(high, sys.float_info.max)

    def chunks(self, blocks: Iterator[str]) -> Iterator[bytes]:
        """A float64 for each row that is not empty: NaN for those that go into `faults`."""
        for block in blocks:
            if '"' in block:  # a quoted cell may run on into any later block
                yield from self._row_by_row(chain([block], blocks))
            elif (values := self._at_once(block)) is None:
                yield from self._row_by_row([block])
            else:
                self._line += len(values)
                self.last_line = self._line - 1
                yield values.tobytes()
        self.faults.forget_final_empty_rows(self._line - 1)

    def _at_once(self, block: str) -> np.ndarray | None:
        """The block's values, if each of its lines has the table's width and a good value."""
        layout, delimiter = self._layout, self._layout.delimiter
        if not block.strip():
            return None
        if layout.notation.decimal == ",":
            block, delimiter = block.translate(_SWAPPED_MARKS), delimiter.translate(_SWAPPED_MARKS)
        # The other columns are read too, so that NumPy checks the width.
        types = ",".join("f8" if index == layout.index else "U1" for index in range(layout.width))
        separator = None if delimiter == rows.SPACE else delimiter
        try:
            table = np.loadtxt(io.StringIO(block), f"{types},", None, separator, ndmin=1)
        except ValueError:
            return None
        values = table[f"f{layout.index}"]
        is_good = (self._low <= values) & (values <= self._high)
        return values if is_good.sum() == block.count("\n") else None

    def _row_by_row(self, blocks: Iterable[str]) -> Iterator[bytes]:
        layout, low, high, first_line = self._layout, self._low, self._high, self._line
        index, width = layout.index, layout.width
        decimal, other = layout.notation.decimal, layout.notation.other
        reader = rows.reader(blocks, layout.delimiter)
        while True:
            chunk, start = array("d"), self._line
            try:
                for cells in islice(reader, _CHUNK_ROWS):
                    # Most rows need no closer look. But `float` would read 1_0 as ten.
                    try:
                        cell = cells[index]
                        value = float(cell.replace(decimal, "."))
                        is_plain = len(cells) == width and other not in cell and "_" not in cell
                    except (ValueError, IndexError):
                        value, is_plain = math.nan, False
                    found = value if is_plain and low <= value <= high else self._examined(cells)
                    if not isinstance(found, tuple):
                        chunk.append(found)
                        self.last_line = self._line
                    else:
                        self.faults.note(*found, self._line)
                        chunk.extend([math.nan] * (found[0] is not Fault.EMPTY_ROW))
                    self._line = first_line + reader.line_num
            except csv.Error as error:
                raise rows.broken_quotes(self._line, error) from None
            if self._line == start:
                return
            yield chunk.tobytes()

    def _examined(self, cells: list[str]) -> float | tuple[Fault, str]:
        """The row's value; or why it has none, with what to show of it."""
        layout, cells = self._layout, [trimmed(cell) for cell in cells]
        if not any(cells):
            return Fault.EMPTY_ROW, ""
        # Between spaces an empty cell leaves no trace, so a short row's columns are unknown.
        is_short = layout.delimiter == rows.SPACE and len(cells) < layout.width
        if is_short or any(cells[layout.width :]):
            return Fault.WIDTH, counted(len(cells), "cell")
        cell = cells[layout.index] if layout.index < len(cells) else ""
        if is_missing(cell):
            return Fault.MISSING, cell
        value = layout.notation.value(cell)
        if value is None or math.isinf(value):
            return Fault.TEXT, cell
        return value if self._low <= value <= self._high else (Fault.OUTSIDE, cell)
