"""The rows that give no value: how many, where the first is, and what to do."""

import warnings
from collections import Counter
from enum import Enum, auto

import numpy as np

from .cells import counted, is_ambiguous, number, quoted
from .layout import Layout


class Fault(Enum):
    WIDTH = auto()
    TEXT = auto()
    MISSING = auto()
    OUTSIDE = auto()
    EMPTY_ROW = auto()


class Faults:
    """A count of each kind of fault, with its first line."""

    def __init__(self, layout: Layout, support: tuple[float, float] | None) -> None:
        self._layout, self._support = layout, support
        self._counts: Counter[Fault] = Counter()
        self._first: dict[Fault, tuple[int, str]] = {}
        self._empty_run = range(0)  # the lines of the latest empty rows

    def note(self, fault: Fault, shown: str, line: int) -> None:
        self._counts[fault] += 1
        self._first.setdefault(fault, (line, shown))
        if fault is Fault.EMPTY_ROW:
            run = self._empty_run
            self._empty_run = range(run.start if run.stop == line else line, line + 1)

    def forget_final_empty_rows(self, last_line: int) -> None:
        if last_line in self._empty_run:
            self._counts[Fault.EMPTY_ROW] -= len(self._empty_run)

    def report(self, rows: int, skip_missing: bool) -> None:
        """Raise for the gravest fault, or warn of what was left out of so many `rows`."""
        counts, name = self._counts, quoted(self._layout.name)
        values = rows - counts.total() + counts[Fault.EMPTY_ROW]

        def tally(fault: Fault, what: str) -> str:
            line, shown = self._first[fault]
            first = shown if fault is Fault.WIDTH else quoted(shown) if shown else "empty"
            verb = "has" if fault is Fault.WIDTH else "is"
            return (
                f"{counts[fault]:,} of {rows:,} {what}; the first, in line {line}, {verb} {first}."
            )

        missing = f"values of {name} are missing"
        if counts[Fault.WIDTH]:
            what = f"rows do not have the table's {counted(self._layout.width, 'column')}"
            remedy = "Quote cells that contain the delimiter, or name another with --delimiter."
            raise ValueError(f"{tally(Fault.WIDTH, what)} {remedy}")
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
        if not values:
            raise ValueError(f"There are no values in {name}. Choose another with --column.")
        if counts[Fault.MISSING]:
            warnings.warn(tally(Fault.MISSING, f"{missing} and were left out"), stacklevel=1)
        if counts[Fault.EMPTY_ROW] and self._layout.width == 1:
            warnings.warn(
                f"Left out {counted(counts[Fault.EMPTY_ROW], 'empty line')}, from line "
                f"{self._first[Fault.EMPTY_ROW][0]}. In one column they may be missing values.",
                stacklevel=1,
            )

    def _remedy_for_text(self) -> str:
        (line, cell), other = self._first[Fault.TEXT], self._layout.notation.other
        if is_ambiguous(cell):
            return (
                f"It may mean {number(cell, '.'):g} or {number(cell, ','):g}: pass --decimal point "
                "for the first, or --decimal comma for the second."
            )
        if number(cell, other) is not None and other in cell:
            mark = "comma" if other == "," else "point"
            return f"Use one decimal mark throughout; if it is the {mark}, pass --decimal {mark}."
        if line == self._layout.first_line:
            return f"Correct it, or pass --skip-lines {line} if the values start below it."
        return "Correct or remove them."


def mention_total(values: np.ndarray, sketched: float, name: str, line: int) -> None:
    """Warn if the last value is the sum of the others, which may be `values` or `sketched`."""
    if len(values) < 5 or not (last := values[-1]):
        return
    with np.errstate(all="ignore"):
        rest, is_largest = sketched + values[:-1].sum(), abs(last) > 2 * abs(values[:-1]).max()
    # A total may have been rounded. One that does not stand out must be exact, and no small count.
    if abs(last - rest) <= (2e-3 if is_largest else 1e-9 * (last % 1 != 0) - 1e-300) * abs(last):
        warnings.warn(
            f"The last value of {quoted(name)}, {last:.10g} in line {line}, is the sum of those "
            "above it, and was fitted with them. If it is a total, remove that row.",
            stacklevel=1,
        )
