"""From bytes to blocks of text, in bounded memory."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from typing import BinaryIO

LINE_LIMIT = 1_000_000
BLOCK = 2**18  # below the limit, so only a line that spans blocks can be too long

_MARKS = {  # UTF-32 first, since its mark begins like that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_EXPORT = "Save the table as CSV."
_UNPACK = "Unpack it first, or into a pipe: `{} FILE | bernjax fit -`."
_BINARY = {
    rb"\xd0\xcf\x11\xe0": f"an old Excel workbook (xls), or one with a password. {_EXPORT}",
    rb"\x93NUMPY": f"a NumPy array. {_EXPORT}",
    rb"%PDF-": f"a PDF document. {_EXPORT}",
    rb"BZh\d1AY": f"compressed with bzip2. {_UNPACK.format('bzip2 -dc')}",
    rb"\xfd7zXZ": f"compressed with xz. {_UNPACK.format('xz -dc')}",
    rb"\x28\xb5\x2f\xfd": f"compressed with zstd. {_UNPACK.format('zstd -dc')}",
}
_CODE_PAGES = [*(f"cp{n}" for n in (*range(1250, 1259), 874, 932, 936, 949, 950, 850)), "mac-roman"]


def blocks(
    data: bytes, stream: BinaryIO, encoding: str | None, advance: Callable[[int], object]
) -> Iterator[str]:
    """Whole lines, many at a time, from `data` and then `stream`. `advance` counts the bytes."""
    for magic, what in _BINARY.items():
        if re.match(magic, data):
            raise ValueError(f"This is not a text file: it is {what}")
    decoder = io.IncrementalNewlineDecoder(_decoder(data, encoding), translate=True)
    rest, line = "", 1
    while True:
        text = rest + decoder.decode(data, final=not data)
        _refuse_unreadable(text, line)
        advance(len(data))
        if not data:
            break
        end = text.rfind("\n") + 1
        yield text[:end]
        rest, line, data = text[end:], line + text.count("\n"), stream.read(BLOCK)
    if text:
        yield text.removesuffix("\n") + "\n"


def _decoder(start: bytes, given: str | None) -> codecs.IncrementalDecoder:
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if given is None or codecs.lookup(given).name == "utf-16":
        given = _utf16_order(start) or (given and "utf-16-le")
    encoding = marked or given
    # Numbers are the same in UTF-8 and in every code page, so other bytes are kept for `spellings`.
    errors = "replace" if encoding else "surrogateescape"
    return codecs.getincrementaldecoder(encoding or "utf-8")(errors)


def _utf16_order(start: bytes) -> str | None:
    """In UTF-16 every digit and delimiter has a zero byte, always on the same side."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) <= max(len(start) / 16, 4 * min(even, odd)):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _refuse_unreadable(text: str, line: int) -> None:
    if (position := text.find("\0")) >= 0:
        line += text.count("\n", 0, position)
        raise ValueError(
            f"This is not a text file: line {line} has a zero byte. {_EXPORT} If it is text, name "
            "its encoding with --encoding."
        )
    if len(text) > LINE_LIMIT and text.find("\n", 0, LINE_LIMIT + 1) < 0:
        raise ValueError(
            f"Line {line} is longer than the limit of {LINE_LIMIT:,} characters. Put each "
            "observation on a line of its own."
        )


def is_undecoded(text: str) -> bool:
    return bool(re.search("[\udc80-\udcff]", text))


def spellings(text: str) -> list[str]:
    """What `text` says; or, if it was not UTF-8, what it would say in each usual code page."""
    if not is_undecoded(text):
        return [text]
    data = text.encode("utf-8", "surrogateescape")
    return [data.decode(page, "replace") for page in _CODE_PAGES]
