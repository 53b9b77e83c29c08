"""From blocks of text to rows of cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

SPACE = " "  # any run of spaces and tabs
NONE = "\x1f"  # one column: `csv` needs some delimiter, and no text has this one

HEAD_LINES = 1000
_HEAD_CHARACTERS = 2_000_000


def reader(blocks: Iterable[str], delimiter: str) -> Any:
    """A `csv.reader`. It is strict, since a stray quote would otherwise swallow rows unnoticed."""
    lines = chain.from_iterable(io.StringIO(_tidied(block, delimiter)) for block in blocks)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _tidied(block: str, delimiter: str) -> str:
    """Without the padding that `csv` would take for a cell, or for text after a closing quote."""
    if delimiter == SPACE:
        block = block.replace("\t", " ")
        return re.sub(r"(?<! ) ++\n", "\n", block) if " \n" in block else block
    return re.sub(rf'" ++(?=[\n{re.escape(delimiter)}])', '"', block) if '" ' in block else block


def without_lines(blocks: Iterator[str], count: int) -> Iterator[str]:
    for block in blocks:
        if (lines := block.count("\n")) >= count:
            return chain([block.split("\n", count)[-1]], blocks)
        count -= lines
    return blocks


def peek(blocks: Iterator[str]) -> tuple[str, Iterator[str]]:
    """The first lines, from which the layout is judged, and all the blocks again."""
    text = ""
    for block in blocks:
        text += block
        if text.count("\n") >= HEAD_LINES or len(text) >= _HEAD_CHARACTERS:
            break
    return "".join(islice(io.StringIO(text), HEAD_LINES)), chain([text], blocks)


def broken_quotes(line: int, error: csv.Error) -> ValueError:
    if "field limit" in str(error):
        return ValueError(
            f"A cell that starts in line {line} is longer than the limit of "
            f"{csv.field_size_limit():,} characters. Look there for a quote that is never closed."
        )
    return ValueError(
        f"The row in line {line} has a quote that is never closed, or text after a closing quote. "
        "Correct it; a quote inside a quoted cell is written twice."
    )
