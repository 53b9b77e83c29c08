"""One column of a file, as the data of a fit.

A file becomes values in steps: `containers` and `decoding` (bytes to text), `rows` (text to cells),
`table` (the delimiter and the header), `layout` (which column, in which notation), `scan` (its
numbers) and `totals` (which rows are not observations).
"""

import math
from array import array
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import BinaryIO, NamedTuple

import numpy as np

from bernjax._data.sketch import Sketch

from . import rows
from .containers import DAMAGE, text_of
from .layout import find_layouts
from .scan import Scan
from .table import Hints
from .totals import Chunk, Totals

# `fit` sketches more values than this at any degree, so nothing is lost by not keeping them.
KEPT_VALUES = 2**23


class Column(NamedTuple):
    name: str
    data: np.ndarray | Sketch
    weights: np.ndarray | None = None


def read_column(
    stream: BinaryIO,
    hints: Hints,
    support: tuple[float, float] = (-math.inf, math.inf),
    advance: Callable[[int], object] = lambda _: None,
    may_sketch: bool = True,
) -> Column:
    """The column that `hints` picks. `advance` is told of the bytes read."""
    try:
        with ExitStack() as stack:
            blocks, hints = text_of(stream, hints, advance, stack)
            return _from_text(blocks, hints, support, may_sketch and hints.weights is None)
    except DAMAGE as error:
        raise ValueError(
            f"The archive is damaged or cut short ({error}). Fetch it again."
        ) from None


def _from_text(
    blocks: Iterator[str], hints: Hints, support: tuple[float, float], may_sketch: bool
) -> Column:
    head, blocks = rows.peek(rows.without_lines(blocks, hints.skip_lines))
    layouts = find_layouts(head, hints)
    blocks = rows.without_lines(blocks, layouts[0].first_line - 1 - hints.skip_lines)
    scan, totals = Scan(layouts, hints.keep_totals), Totals()
    kept, sketch, count = array("d"), None, 0
    may_sketch = may_sketch and bool(np.isfinite(support).all())

    def checked(chunk: Chunk) -> np.ndarray:
        ranges = support, None  # weights have no support
        for faults, values, ends in zip(scan.faults, chunk.values.T, ranges, strict=False):
            faults.check_range(values, chunk.lines, ends)
        return chunk.values

    for chunk in scan.chunks(blocks):
        chunk = chunk if hints.keep_totals else totals.hold_back(chunk)
        kept.frombytes(checked(chunk).tobytes())
        count += len(chunk.lines)
        if may_sketch and len(kept) > KEPT_VALUES:
            if not scan.faults[0].has_outside:
                sketch = (sketch or Sketch(support)).update(np.frombuffer(kept), nan_policy="omit")
            kept = array("d")
    held, positions = totals.release(len(layouts))
    table = np.frombuffer(kept).reshape(-1, len(layouts))
    # Once part of the rows are in a sketch, their order no longer matters.
    table = np.insert(table, np.minimum(positions, len(table)).astype(int), checked(held), axis=0)
    for faults in scan.faults:
        faults.report(count + len(positions), hints.skip_missing)

    if not (complete := ~np.isnan(table).any(axis=1)).all():
        table = table[complete]
    values, *weights = table.T
    return Column(layouts[0].name, sketch.update(values) if sketch else values, *weights)
