"""What the command says on standard error."""

import re
import sys
import unicodedata
from contextlib import suppress

# The library's remedies name Python arguments. These are the same remedies at the command line.
_REWORDINGS = {
    r"degree=range\((\d+), (\d+)(?:, \d+)?\)": lambda m: f"--degree {m[1]}:{int(m[2]) - 1}",
    r"pass (degree|support)=None": r"leave out --\1",
    r"support=\(a, b\)|\(a, b\) with a < b": "--support A B, with A < B",
    r"\(None, ": "(-inf, ",
    r", None\)": ", inf)",
    r"Raise max_steps or tol\.": "Try another --solver, or a lower --degree.",
    r" If there are sample weights[^.]*\.": "",
    r"use (`Grouped` or `Censored`)": r"use the library's \1",
    r"Fit (bernjax\.Grouped)": r"In Python, fit \1",
    r"fix the degree": "fix the degree with --degree",
}


def reworded(message: str) -> str:
    for pattern, replacement in _REWORDINGS.items():
        message = re.sub(pattern, replacement, message)
    return message


def plain(text: str) -> str:
    """One line without control characters, with U+FFFD for each byte that was not decoded."""
    line = re.sub("[\ud800-\udfff]", "\ufffd", " ".join(text.split()))
    return "".join(char for char in line if unicodedata.category(char) not in ("Cc", "Cf"))


def quoted(text: str) -> str:
    """Text from a file, cut short and with its control characters spelled out."""
    text = re.sub("[\ud800-\udfff]", "\ufffd", text)
    return repr(text if len(text) <= 40 else f"{text[:40]}...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def say(kind: str, message: str) -> None:
    if sys.stderr:  # without it, `print` would fall back on standard output
        erase = "\r\x1b[K" if sys.stderr.isatty() else ""  # a progress bar may be on the line
        with suppress(OSError):
            print(f"{erase}bernjax: {kind}: {plain(message)}", file=sys.stderr)
