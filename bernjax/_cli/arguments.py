"""The command's flags and help."""

import argparse
import math
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from bernjax import __version__
from bernjax._core.checks import MAX_DEGREE
from bernjax._data.intake import SAMPLINGS
from bernjax._density.options import WARPS
from bernjax._reader.rows import NONE, SPACE
from bernjax._solve.criteria import CRITERIA
from bernjax._solve.softmax import SOLVERS

from .messages import say
from .picture import FORMATS, format_of

_EXAMPLES = """\
examples:
  bernjax fit faithful.csv --column eruptions --smooth
  bernjax fit faithful.csv --column waiting --smooth --discrete
  bernjax fit survey.xlsx --sheet 2024 --column income --weights weight --sampling weighted
  bernjax fit faithful.csv --column eruptions --support 0 7 --plot eruptions.png
  bernjax fit faithful.csv --column 2 --support 0 inf --degree 2:200 --save model.json
  xz -dc values.txt.xz | bernjax fit - --degree 19 --json
"""
_DELIMITERS = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "space": SPACE,
    "none": NONE,
}
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break with the next flag.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(
            **settings, epilog=_EXAMPLES, formatter_class=formatter, allow_abbrev=False
        )

    def error(self, message: str) -> NoReturn:
        say("error", f"{message.rstrip('.')}. See `bernjax fit --help`.")
        self.exit(2)


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="bernjax", description="Density estimation with Bernstein polynomials.")
    parser.add_argument("--version", action="version", version=f"bernjax {__version__}")
    fit = parser.add_subparsers(required=True, metavar="COMMAND").add_parser(
        "fit",
        usage="bernjax fit FILE [options]",
        prog="bernjax fit",
        help="estimate the density of one column of a file",
        description="Estimate the density of one column of a file, by maximum likelihood.",
    )
    _add_model_flags(fit)
    _add_output_flags(fit)
    _add_file_flags(fit)
    # argparse takes -1e-3 and -inf for flags, unless something comes before the minus sign.
    arguments = parser.parse_args(
        [
            f" {word}" if _is_negative(word) and _takes_numbers(words[:i]) else word
            for i, word in enumerate(words)
        ]
    )
    listed = arguments.point_masses or []
    if "auto" in listed and len(listed) > 1:
        parser.error("--point-masses takes either auto or values, not both")
    arguments.point_masses = "auto" if "auto" in listed else listed or None
    low, high = arguments.support = tuple(arguments.support)
    if not low < high:
        parser.error(f"--support needs A < B, but is {low:.10g} {high:.10g}")
    if arguments.smooth and (flag := _flag_of_exact_fit(arguments)):
        parser.error(
            f"{flag} has no meaning with --smooth, which has one degree and one solver. Leave out "
            "one of the two"
        )
    return arguments


def _flag_of_exact_fit(arguments: argparse.Namespace) -> str | None:
    if isinstance(degrees := arguments.degree, range):
        return f"--degree {degrees[0]}:{degrees[-1]}"
    return next((f"--{name}" for name in ("criterion", "solver") if getattr(arguments, name)), None)


def _add_model_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        help="a CSV or other text file, xlsx, Parquet, gzip or zip; - for standard input",
    )
    add(
        "--column",
        metavar="NAME",
        help="the column's name, or its number from 1; needed if several hold numbers",
    )
    add("--weights", metavar="COLUMN", help="the column that holds each row's count or weight")
    add(
        "--sampling",
        choices=SAMPLINGS,
        default="independent",
        metavar="NAME",
        help="independent (the default), weighted for survey weights, or chain for MCMC draws",
    )
    add("--smooth", action="store_true", help="make the smooth fit, which suits most columns")
    add(
        "--discrete",
        action="store_true",
        default=None,
        help="fit probabilities of whole numbers, such as counts",
    )
    add(
        "--point-masses",
        nargs="+",
        type=_masses,
        metavar="VALUE",
        help="values with a probability of their own, such as 0; or auto, to find them",
    )
    add(
        "--warp",
        choices=WARPS,
        metavar="NAME",
        help="the density's tails: %(choices)s; auto chooses them from the data",
    )
    add(
        "--support",
        nargs=2,
        type=_end,
        default=(-math.inf, math.inf),
        metavar=("A", "B"),
        help="the ends of the density; inf is open with --smooth or --warp, else near the data",
    )
    add(
        "--degree",
        type=_degree,
        metavar="M",
        help="a degree such as 19, or candidates such as 2:200, ends included (default: search)",
    )
    add(
        "--criterion",
        choices=list(CRITERIA),
        metavar="NAME",
        help="how the exact fit chooses its degree: %(choices)s (default: penalized)",
    )
    add(
        "--solver",
        choices=list(SOLVERS),
        metavar="NAME",
        help="the exact fit's solver: %(choices)s (default: newton)",
    )


def _add_output_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--plot", type=_picture, metavar="FILE", help="draw the fit in a .png, .svg or .pdf file")
    add("--save", metavar="FILE", help="save the distribution, for bernjax.load")


def _add_file_flags(parser: argparse.ArgumentParser) -> None:
    about = "Needed only where a file is ambiguous; a message then names the flag."
    add = parser.add_argument_group("reading the file", about).add_argument
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or its number from 1")
    add("--member", metavar="NAME", help="the file to read in a zip archive")
    add("--encoding", type=_encoding, metavar="NAME", help="such as cp1252, cp1251 or shift-jis")
    add(
        "--delimiter",
        type=_delimiter,
        metavar="NAME",
        help="comma, semicolon, tab, space, none (one column), or the character itself",
    )
    add("--decimal", type=_decimal, metavar="NAME", help="the decimal mark: point or comma")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first row names the columns",
    )
    add("--skip-lines", type=_count, default=0, metavar="N", help="ignore the first N lines")
    add("--skip-missing", action="store_true", help="leave out empty and NA cells, with a warning")
    add("--keep-totals", action="store_true", help="fit the rows that look like totals too")


def _takes_numbers(before: Sequence[str]) -> bool:
    flag = next((word for word in before[::-1] if word.startswith("--")), None)
    return "--support" in before[-2:] or flag == "--point-masses"


def _is_negative(word: str) -> bool:
    return bool(re.match(r"-([\d.]|inf)", word, re.IGNORECASE))


def _refuse(text: str, expected: str) -> NoReturn:
    raise argparse.ArgumentTypeError(f"expected {expected}, not {text.strip()!r:.60}")


def _end(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        _refuse(text, "a number such as 0.5, -1e-3 or inf")


def _masses(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        _refuse(text, "auto, or numbers such as 0 99.5 with spaces between them, after FILE")


def _degree(text: str) -> int | range:
    if not (match := re.fullmatch(r"(\d{1,9})(?::(\d{1,9}))?", text)):
        _refuse(text, "a whole number such as 19, or a range such as 2:200")
    first, last = int(match[1]), int(match[2] or match[1])
    if first > last:
        _refuse(text, f"the lower degree first, as in {last}:{first}")
    if last > MAX_DEGREE:
        _refuse(text, f"degrees up to {MAX_DEGREE}")
    return range(first, last + 1) if match[2] else first


def _picture(text: str) -> str:
    if format_of(text) not in FORMATS:
        _refuse(text, f"a name that ends in one of .{', .'.join(FORMATS)}")
    return text


def _encoding(text: str) -> str:
    try:
        b"0".decode(text, "replace")
    except (LookupError, ValueError):
        _refuse(text, "an encoding such as utf-8, utf-16 or cp1252")
    return text


def _delimiter(text: str) -> str:
    if text not in _DELIMITERS and not re.fullmatch(r'[^\w\r\n".+-]', text):
        _refuse(text, "comma, semicolon, tab, space, none, or a character such as |")
    return _DELIMITERS.get(text, text)


def _decimal(text: str) -> str:
    return _DECIMALS.get(text) or _refuse(text, "point or comma")


def _count(text: str) -> int:
    return int(text) if re.fullmatch(r"\d{1,18}", text) else _refuse(text, "a number of lines")
