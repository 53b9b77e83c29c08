"""Archives, workbooks and Parquet files, as the text of the table that they hold."""

import gzip
import io
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import BinaryIO

from . import decoding
from .cells import quoted
from .sheets import parquet_blocks, workbook_blocks
from .table import Hints

UNPACKED_LIMIT = 2**30
WORKBOOK_LIMIT = 2**28
_GZIP, _ZIP, _PARQUET = b"\x1f\x8b", (b"PK\x03\x04", b"PK\x05\x06"), b"PAR1\x15"
DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile)
_NOT_A_FILE = re.compile(r"/$|(^|/)(\.[^/.]|__MACOSX)")
_DOCUMENT = re.compile(
    r"(^|/)(read_?me|licen[cs]e|notes|code_?book)(\.txt)?$|\.(md|pdf|html?|docx?|rtf|png|jpe?g)$",
    re.IGNORECASE,
)


def text_of(
    stream: BinaryIO, hints: Hints, advance: Callable[[int], object], stack: ExitStack
) -> tuple[Iterator[str], Hints]:
    """Blocks of lines, and the hints that go with them. `stack` closes what is opened."""
    member = hints.member
    for _ in range(3):  # one wrapping, or two, and then a table
        start = stream.read(decoding.BLOCK)
        if not start.startswith((_GZIP, *_ZIP, _PARQUET)):
            _refuse_sheet(hints)
            _refuse_member(member)
            return decoding.blocks(start, stream, hints.encoding, advance), hints
        stream, advance = _rewound(start, stream, stack), lambda _: None
        if start.startswith(_PARQUET):
            _refuse_sheet(hints)
            _refuse_member(member)
            own = replace(hints, delimiter="\t", header=True, skip_lines=0)
            return parquet_blocks(stream, hints, _refuse_size), own
        if start.startswith(_GZIP):
            stream = _gunzipped(stream, stack)
            continue
        archive = stack.enter_context(zipfile.ZipFile(stream))
        if "xl/workbook.xml" in archive.namelist():
            _refuse_size(sum(part.file_size for part in archive.infolist()), WORKBOOK_LIMIT)
            _refuse_member(member)
            return workbook_blocks(stream, hints.sheet), replace(hints, delimiter="\t")
        stream, member = stack.enter_context(_opened_member(archive, member)), None
    raise ValueError("It is packed three times over. Unpack it first.")


def _refuse_sheet(hints: Hints) -> None:
    if hints.sheet is not None:
        raise ValueError("This is not an Excel workbook, so it has no sheets. Leave out --sheet.")


def _refuse_member(member: str | None) -> None:
    if member is not None:
        raise ValueError("This is not a zip archive of files. Leave out --member.")


def _refuse_size(size: float, limit: int = UNPACKED_LIMIT) -> None:
    if size > limit:
        raise ValueError(
            f"It unpacks to more than the limit of {limit >> 20:,} MiB. Plain text has no limit: "
            "save the table as CSV, or unpack it into a pipe, as in `gzip -dc FILE | bernjax fit "
            "-`."
        )


def _rewound(start: bytes, stream: BinaryIO, stack: ExitStack) -> BinaryIO:
    """The whole of the stream, in a form that can be read in any order."""
    if isinstance(stream, io.BufferedReader) and stream.seekable() and stream.tell() == len(start):
        stream.seek(0)
        return stream
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while start:
        copy.write(start)
        _refuse_size(copy.tell())
        start = stream.read(2**22)
    copy.seek(0)
    return copy  # pyright: ignore


def _gunzipped(stream: BinaryIO, stack: ExitStack) -> BinaryIO:
    """The size that gzip records can be wrong, so a quick first pass counts."""
    unpacked = stack.enter_context(gzip.GzipFile(fileobj=stream, mode="rb"))
    while unpacked.read(2**22):
        _refuse_size(unpacked.tell())
    unpacked.seek(0)
    return unpacked  # pyright: ignore


def _opened_member(archive: zipfile.ZipFile, wanted: str | None) -> BinaryIO:
    names = set(archive.namelist())
    if {"mimetype", "content.xml"} <= names or "[Content_Types].xml" in names:
        raise ValueError("It is a document or spreadsheet of another kind. Save it as xlsx or CSV.")
    every = [file for file in archive.infolist() if not _NOT_A_FILE.search(file.filename)]
    if wanted is None:
        files = [file for file in every if not _DOCUMENT.search(file.filename)] or every
    else:
        files = [file for file in every if file.filename == wanted]
        files = files or [file for file in every if file.filename.endswith(f"/{wanted}")]
    if not every:
        raise ValueError("There is no data: the archive is empty.")
    if len(files) != 1:
        listed = ", ".join(repr(file.filename[-200:]) for file in (files or every)[:12])
        cause = f"{len(files)} files" if files else f"no file {quoted(wanted or '')}"
        raise ValueError(f"The archive holds {cause}. Give --member one of these: {listed}.")
    _refuse_size(files[0].file_size)
    try:
        return archive.open(files[0])  # pyright: ignore
    except (RuntimeError, NotImplementedError):
        raise ValueError(
            "The archive has a password, or a rare kind of compression. Unpack it first."
        ) from None
