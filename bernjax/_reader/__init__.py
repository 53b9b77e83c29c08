"""One column of a file, as the data of a fit.

A file becomes values in steps: `containers` and `decoding` (bytes to text), `rows` (text to cells),
`table` (the delimiter and the header), `layout` (which column, in which notation) and `scan` (its
numbers).
"""

import math
from array import array
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import tee
from typing import BinaryIO, NamedTuple

import numpy as np

from bernjax._data.sketch import Sketch

from . import rows
from .containers import DAMAGE, text_of
from .faults import mention_total
from .layout import find_layouts
from .scan import Scan
from .table import Hints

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
    scans = list(map(Scan, layouts, (support, None)))
    streams = list(map(Scan.chunks, scans, tee(blocks, len(scans))))
    columns, sketch, passed, total = [array("d") for _ in scans], None, 0, 0.0
    while streams:  # the columns are read side by side, so that little text is held
        for column, chunk in zip(columns, chunks := [next(s, None) for s in streams], strict=True):
            column.frombytes(chunk or b"")
        streams = streams if any(chunk is not None for chunk in chunks) else []
        if len(columns[0]) > KEPT_VALUES and may_sketch and np.isfinite(support).all():
            values, columns[0] = np.frombuffer(columns[0])[:-8], columns[0][-8:]
            sketch = (sketch or Sketch(support)).update(values, nan_policy="omit")
            passed, total = passed + len(values), total + float(np.nansum(values))
    for scan in scans:
        scan.faults.report(passed + len(columns[0]), hints.skip_missing)

    values, *weights = arrays = [np.frombuffer(column) for column in columns]
    if not (complete := ~np.isnan(sum(weights, values))).all():
        values, *weights = (entries[complete] for entries in arrays)
    mention_total(values, total, layouts[0].name, scans[0].last_line)
    return Column(layouts[0].name, sketch.update(values) if sketch else values, *weights)
