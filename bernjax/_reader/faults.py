"""The rows that give no value: how many, where the first is, and what to do."""

import re
import warnings
from collections import Counter
from enum import Enum, auto

import numpy as np

from bernjax._distribution.scale import Support

from .cells import UNCALCULATED, counted, is_ambiguous, number, quoted, split_unit
from .layout import Layout


class Fault(Enum):
    # These rows give no value:
    WIDTH = auto()
    TEXT = auto()
    MISSING = auto()
    OUTSIDE = auto()
    # These lines are not rows of the table:
    EMPTY_ROW = auto()
    REMARK = auto()
    # This row gives a value, but with a cell too few or too many it may be another column's:
    RAGGED = auto()


class Faults:
    """A count of each kind of fault, with its first line."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._support: tuple[float, float] | None = None
        self._counts: Counter[Fault] = Counter()
        self._first: dict[Fault, tuple[int, str]] = {}
        self._empty_run = range(0)  # the lines of the latest empty rows

    def note(self, fault: Fault, shown: str, line: int) -> None:
        self._counts[fault] += 1
        self._first.setdefault(fault, (line, shown))
        if fault is Fault.EMPTY_ROW:
            run = self._empty_run
            self._empty_run = range(run.start if run.stop == line else line, line + 1)

    def check_range(
        self, values: np.ndarray, lines: np.ndarray, support: tuple[float, float] | None
    ) -> None:
        """Note the values outside `support`; or without one, as for weights, those below 0."""
        self._support = support
        low, high = Support.between(*support or (0, np.inf)).tolerant(np.dtype(float))
        if (outside := (values < float(low)) | (values > float(high))).any():
            self._counts[Fault.OUTSIDE] += int(outside.sum())
            first = int(lines[outside][0]), f"{values[outside][0]:.15g}"
            self._first[Fault.OUTSIDE] = min(first, self._first.get(Fault.OUTSIDE, first))

    @property
    def has_outside(self) -> bool:
        return self._counts[Fault.OUTSIDE] > 0

    def forget_final_empty_rows(self, last_line: int) -> None:
        if last_line in self._empty_run:
            self._counts[Fault.EMPTY_ROW] -= len(self._empty_run)

    def report(self, rows: int, skip_missing: bool) -> None:
        """Raise for the gravest fault, or warn of what was left out of so many `rows`."""
        counts, name = self._counts, quoted(self._layout.name)

        def tally(fault: Fault, what: str) -> str:
            line, shown = self._first[fault]
            first = f"is {quoted(shown) if shown else 'empty'}"
            first = f"has {shown}" if fault in (Fault.WIDTH, Fault.RAGGED) else first
            return f"{counts[fault]:,} of {rows:,} {what}; the first, in line {line}, {first}."

        missing = f"values of {name} are missing"
        if counts[Fault.WIDTH]:
            what = f"rows do not have the table's {counted(self._layout.width, 'column')}"
            remedy = (
                "Give each row a cell in each column, and quote cells that contain the delimiter. "
                "Or name another with --delimiter."
            )
            raise ValueError(f"{tally(Fault.WIDTH, what)} {remedy}")
        if counts[Fault.TEXT] and (cell := self._first[Fault.TEXT][1]).startswith(UNCALCULATED):
            raise ValueError(
                f"Cell {cell.removeprefix(UNCALCULATED)} of {name} has a formula that was never "
                "calculated. Open the workbook in a spreadsheet program, recalculate, and save it."
            )
        if counts[Fault.TEXT]:
            what = f"cells of {name} cannot be read as numbers"
            raise ValueError(f"{tally(Fault.TEXT, what)} {self._remedy_for_text()}")
        if counts[Fault.MISSING] and not skip_missing:
            remedy = "Fill them in, or pass --skip-missing to fit the others."
            raise ValueError(f"{tally(Fault.MISSING, missing)} {remedy}")
        if counts[Fault.OUTSIDE] and self._support is None:
            raise ValueError(
                f"{tally(Fault.OUTSIDE, f'weights in {name} are negative')} Use 0 or more."
            )
        if counts[Fault.OUTSIDE] and self._support:
            what = "values lie outside the support ({:.10g}, {:.10g})".format(*self._support)
            raise ValueError(f"{tally(Fault.OUTSIDE, what)} Widen --support, or leave it out.")
        if rows <= counts[Fault.MISSING]:
            raise ValueError(f"There are no values in {name}. Choose another with --column.")
        if counts[Fault.MISSING]:
            warnings.warn(tally(Fault.MISSING, f"{missing} and were left out"), stacklevel=1)
        if counts[Fault.REMARK]:
            line, shown = self._first[Fault.REMARK]
            warnings.warn(
                f"Left out {counted(counts[Fault.REMARK], 'line')} of comments or repeated "
                f"headers; the first, line {line}, is {quoted(shown)}.",
                stacklevel=1,
            )
        if counts[Fault.RAGGED]:
            what = f"rows do not have the usual {counted(self._layout.usual_length, 'cell')}"
            warnings.warn(
                f"{tally(Fault.RAGGED, what)} Their cells were matched to the columns from the "
                "left. If a cell has slipped or the line is a note, correct or delete it.",
                stacklevel=1,
            )
        if counts[Fault.EMPTY_ROW] and self._layout.width == 1:
            warnings.warn(
                f"Left out {counted(counts[Fault.EMPTY_ROW], 'empty line')}, from line "
                f"{self._first[Fault.EMPTY_ROW][0]}. In one column they may be missing values.",
                stacklevel=1,
            )

    def _remedy_for_text(self) -> str:
        layout, (line, cell) = self._layout, self._first[Fault.TEXT]
        (digits, unit), other = split_unit(cell), layout.notation.other
        if is_ambiguous(digits) and unit in ("", layout.notation.unit):
            return (
                f"It may mean {number(digits, '.'):g} or {number(digits, ','):g}: pass --decimal "
                "point for the first, or --decimal comma for the second."
            )
        if number(digits, layout.notation.decimal) is not None:
            return "Write every cell of the column in one unit, with the same sign for it."
        if number(digits, other) is not None and other in cell:
            mark = "comma" if other == "," else "point"
            return f"Use one decimal mark throughout; if it is the {mark}, pass --decimal {mark}."
        if re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", cell):
            return "Write a negative number with a minus sign before it."
        if re.match(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d+:\d\d|duration$", cell):
            return "Convert dates and times to numbers, such as days, or choose another column."
        if line == layout.first_line and self._counts[Fault.TEXT] == 1:
            return (
                f"Correct it. If the values start below it, pass --skip-lines {line} --no-header "
                f"{layout.by_number}."
            )
        return (
            "Write each as a number with no unit, or empty it and pass --skip-missing. Delete any "
            "line that is a note."
        )
