"""One column of a file, as the data of a fit.

A file becomes values in steps: `decoding` (bytes to text), `rows` (text to cells), `table` (the
delimiter and the header), `layout` (which column, in which notation) and `scan` (its numbers).
"""

import math
from array import array
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from bernjax._data.sketch import Sketch

from . import decoding, rows
from .layout import find_layout
from .scan import Scan
from .table import Hints

# `fit` sketches more values than this at any degree, so nothing is lost by not keeping them.
KEPT_VALUES = 2**23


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
    scan = Scan(layout, support)
    data = _gathered(scan.chunks(blocks), support)
    scan.faults.report(int(data.n) if isinstance(data, Sketch) else len(data), hints.skip_missing)
    return Column(layout.name, data)


def _gathered(chunks: Iterator[bytes], support: tuple[float, float]) -> np.ndarray | Sketch:
    values, sketch = array("d"), None
    for chunk in chunks:
        values.frombytes(chunk)
        if len(values) > KEPT_VALUES and np.isfinite(support).all():
            sketch, values = (sketch or Sketch(support)).update(np.frombuffer(values)), array("d")
    return sketch.update(np.frombuffer(values)) if sketch else np.frombuffer(values)
