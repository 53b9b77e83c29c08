"""One column of a file, streamed into numbers."""

import csv
import math
import sys
from array import array
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._data.sketch import Sketch
from . import decoding, rows
from .cells import is_missing, trimmed
from .faults import Fault, Faults
from .layout import Layout, find_layout
from .messages import counted
from .table import Hints

# `fit` sketches more values than this at any degree, so nothing is lost by not keeping them.
KEPT_VALUES = 2**23
_CHUNK_ROWS = 2**17


class Column(NamedTuple):
    name: str
    data: np.ndarray | Sketch


def read_column(
    stream: BinaryIO,
    hints: Hints,
    support: tuple[float, float] = (-math.inf, math.inf),
    advance: Callable[[int], object] = lambda _: None,
) -> Column:
    """The column that `hints` picks. `advance` is told of the bytes read."""
    blocks = rows.without_lines(decoding.blocks(stream, hints.encoding, advance), hints.skip_lines)
    head, blocks = rows.peek(blocks)
    layout = find_layout(head, hints)
    blocks = rows.without_lines(blocks, layout.first_line - 1 - hints.skip_lines)
    faults = Faults(layout, support)
    data = _gathered(
        _chunks(rows.reader(blocks, layout.delimiter), layout, support, faults), support
    )
    faults.report(int(data.n) if isinstance(data, Sketch) else len(data), hints.skip_missing)
    return Column(layout.name, data)


def _gathered(chunks: Iterator[array], support: tuple[float, float]) -> np.ndarray | Sketch:
    values = array("d")
    for chunk in chunks:
        values += chunk
        if len(values) > KEPT_VALUES and np.isfinite(support).all():
            sketch = Sketch(support).update(np.frombuffer(values))
            for later in chunks:
                sketch = sketch.update(np.frombuffer(later))
            return sketch
    return np.frombuffer(values)


def _chunks(
    reader: Any, layout: Layout, support: tuple[float, float], faults: Faults
) -> Iterator[array]:
    index, width = layout.index, layout.width
    decimal, other = layout.notation.decimal, layout.notation.other
    low, high = np.clip(support, -sys.float_info.max, sys.float_info.max).tolist()
    done = 0  # the lines before the current row
    while True:
        chunk, start = array("d"), done
        try:
            for cells in islice(reader, _CHUNK_ROWS):
                # Nearly every row takes this short way. `float` also reads 1_0, nan and inf.
                try:
                    cell = cells[index]
                    value = float(cell.replace(decimal, "."))
                    is_plain = len(cells) == width and other not in cell and "_" not in cell
                except (ValueError, IndexError):
                    value, is_plain = math.nan, False
                if is_plain and low <= value <= high:
                    chunk.append(value)
                elif isinstance(found := _examined(cells, layout, support), tuple):
                    faults.note(*found, layout.first_line + done)
                else:
                    chunk.append(found)
                done = reader.line_num
        except csv.Error as error:
            raise rows.broken_quotes(layout.first_line + done, error) from None
        if done == start:
            faults.forget_final_empty_rows(layout.first_line + done - 1)
            return
        yield chunk


def _examined(
    cells: list[str], layout: Layout, support: tuple[float, float]
) -> float | tuple[Fault, str]:
    """The row's value; or why it has none, with what to show of it."""
    cells = [trimmed(cell) for cell in cells]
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
    return value if support[0] <= value <= support[1] else (Fault.OUTSIDE, cell)
