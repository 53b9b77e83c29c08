"""What a cell says: a number, nothing, or a name."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from .decoding import spellings

# Besides white space: invisible characters, DOS's end of file, and a code page's no-break space.
_PADDING = " \t\n\v\f\xa0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\ufeff\x1a\udca0"
_MISSING = {
    "",
    "-",
    ".",
    "?",
    "NA",
    "na",
    "N/A",
    "n/a",
    "#N/A",
    "NaN",
    "nan",
    "null",
    "NULL",
    "None",
}
# A workbook's formula with no saved result. The cell's address follows.
UNCALCULATED = "#UNCALCULATED!"
# The signs of currencies, and per cent. The last two are € and £ in a Windows code page.
_UNIT = r"(?:[A-Z]{0,2}\$|[%£-¥\u20a0-\u20c0\udc80\udca3])"
_UNIT_BEFORE = re.compile(rf"([-+(]?)({_UNIT})[\s\udca0]*(.+)")
_UNIT_AFTER = re.compile(rf"(.*[\d)])[\s\udca0]*({_UNIT})(\)?)")
_SIGNS = str.maketrans("\u2212\uff0d\uff0b\uff0e", "--+.")  # typeset and full-width
_OTHER = {".": ",", ",": "."}


def _number_pattern(decimal: str) -> re.Pattern[str]:
    separators = f"[{_OTHER[decimal]} '\u2019\xa0\u2009\u202f\udca0]"
    grouped = rf"[1-9]\d{{0,2}}(?P<separator>{separators})\d{{3}}(?:(?P=separator)\d{{3}})*"
    fraction = rf"[{decimal}]\d+"
    return re.compile(
        rf"[+-]?(?:(?:{grouped})(?:{fraction})?|(?:\d+(?:{fraction}|\.)?|{fraction})(?:[eE][+-]?\d+)?)"
    )


_NUMBER = {decimal: _number_pattern(decimal) for decimal in ".,"}


def trimmed(cell: str) -> str:
    return cell.strip(_PADDING)


def is_missing(cell: str) -> bool:
    return trimmed(cell) in _MISSING


def number(cell: str, decimal: str) -> float | None:
    """The cell's value with this decimal mark. Thousands may be marked, in groups of three."""
    text = trimmed(cell).translate(_SIGNS)
    if not (match := _NUMBER[decimal].fullmatch(text)):
        return None
    return float(text.replace(match["separator"] or "_", "").replace(decimal, "."))


def split_unit(cell: str) -> tuple[str, str]:
    """Such as ("-1,200", "$") for -$1,200, or for ($1,200) as accountants write it."""
    text = trimmed(cell).translate(_SIGNS)
    if not (match := _UNIT_BEFORE.fullmatch(text) or _UNIT_AFTER.fullmatch(text)):
        return text, ""
    digits, unit = match[1] + match[3], match[2]
    return re.sub(r"^\((.*)\)$", r"-\1", digits), unit.replace("\udca3", "£")


def is_number(cell: str) -> bool:
    """Whether the cell holds a number in some notation, or a formula that should give one."""
    digits, _ = split_unit(cell)
    return any(number(digits, mark) is not None for mark in ".,") or cell.startswith(UNCALCULATED)


def is_comment(cell: str) -> bool:
    """Whether the cell starts with #, and is not a spreadsheet's error such as #N/A or ####."""
    return cell.startswith("#") and not re.fullmatch(r"#{3,}|#[A-Z][A-Z/0]*(?:[!?]\w*)?", cell)


def is_ambiguous(cell: str) -> bool:
    """Whether the cell has two values, as 1,234 and 1.234 have."""
    return len({number(cell, "."), number(cell, ",")} - {None}) == 2


def resembles_number(cell: str) -> bool:
    """Whether the cell is more likely a value, even a mistyped one, than the name of a column."""
    pattern = r"[-+<>=~$€£(.,]*\d\S*|[-+]?(?:inf|Inf|Infinity)|#[A-Z/0]+[!?]"
    return is_number(cell) or bool(re.fullmatch(pattern, trimmed(cell)))


def decimal_marks(cells: Iterable[str]) -> Counter[str]:
    """How many cells are numbers with only the one decimal mark, and with only the other."""
    readings = ([mark for mark in ".," if number(cell, mark) is not None] for cell in cells)
    return Counter(marks[0] for marks in readings if len(marks) == 1)


def is_named(cell: str, name: str) -> bool:
    """Whether the cell says `name`, apart from case, spacing and the code page."""

    def folded(text: str) -> str:
        return plain(unicodedata.normalize("NFKC", text)).casefold().strip()

    return folded(name) in map(folded, spellings(cell))


class Notation(NamedTuple):
    """How a column writes its numbers."""

    decimal: str
    marks_thousands: bool  # whether the other mark is known to separate thousands
    unit: str = ""  # a currency's sign, or %

    @property
    def other(self) -> str:
        return _OTHER[self.decimal]

    def value(self, cell: str) -> float | None:
        digits, unit = split_unit(cell)
        # Among amounts a bare 12 is twelve. Among percentages a bare 0.12 may be 12%.
        if unit != self.unit and (unit or self.unit == "%"):
            return None
        if self.other in digits and not self.marks_thousands and is_ambiguous(digits):
            return None
        return number(digits, self.decimal)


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
