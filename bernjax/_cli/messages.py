"""What the command says on standard error."""

import re
import sys
from contextlib import suppress

from bernjax._reader.cells import plain

# The library's remedies name Python arguments. These are the same remedies at the command line.
_REWORDINGS = {
    r"degree=range\((\d+), (\d+)(?:, \d+)?\)": lambda m: f"--degree {m[1]}:{int(m[2]) - 1}",
    r"pass (degree|support)=None": r"leave out --\1",
    r"support=\(a, b\)|\(a, b\) with a < b": "--support A B, with A < B",
    r"(promised a gain .*)Raise max_steps or tol\.": r"\1Try a lower --degree, or no --smooth.",
    r"Raise max_steps or tol\.": "Try another --solver, or a lower --degree.",
    r'(warp|sampling)="(\w+)"': r"--\1 \2",
    r"(smooth|discrete)=True": r"--\1",
    r'point_masses="auto"': "--point-masses auto",
    r"point_masses=\[(.*?)\]": lambda m: f"--point-masses {m[1].replace(',', '')}",
    r"point_masses": "--point-masses",
    r"See `plot\(\)`": "Draw it with --plot",
    r"use (`Grouped` or `Censored`)": r"use the library's \1",
    r"Fit (bernjax\.Grouped)": r"In Python, fit \1",
    r"fix the degree": "fix the degree with --degree",
}


def reworded(message: str) -> str:
    for pattern, replacement in _REWORDINGS.items():
        message = re.sub(pattern, replacement, message)
    return message


def say(kind: str, message: str) -> None:
    if sys.stderr:  # without it, `print` would fall back on standard output
        erase = "\r\x1b[K" if sys.stderr.isatty() else ""  # a progress bar may be on the line
        with suppress(OSError):
            print(f"{erase}bernjax: {kind}: {plain(message)}", file=sys.stderr)
