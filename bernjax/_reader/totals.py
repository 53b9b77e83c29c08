"""Rows of totals and averages, which sum up the observations and are not among them."""

import math
import re
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np

from .cells import counted, quoted, trimmed

_TOTALS = ("total", "totaal", "sum", "gesamt", "итого", "всего", "合计", "总计", "合計", "합계")
_AVERAGES = ("mean", "average", "median", "all")  # the last is the margin of a pivot table
_ENDING = "(?:s|e|me|a)?"  # totals, totale, Summe, suma
_TOTAL = rf"(?:grand |sub[- ]?|ins)?(?:{'|'.join(_TOTALS)}){_ENDING}"
# A search for one word is many times faster than one for any of several.
_WORDS = [re.compile(rf"{word}{_ENDING}\b") for word in _TOTALS + _AVERAGES]
_SAYS_TOTAL = re.compile(rf"{_TOTAL} ?:?", re.IGNORECASE)
_SAYS_SUMMARY = re.compile(rf"(?:{_TOTAL}|{'|'.join(_AVERAGES)}) ?:?", re.IGNORECASE)
_MENTIONS_TOTAL = re.compile(rf"\b{_TOTAL}\b", re.IGNORECASE)  # such as "North Total"
_MOST_LABELS = 100_000  # more are a category in the data, and would use memory without bound
_ROUNDING = 2e-3  # how far a total that was rounded to three digits or so is from the exact sum


class Chunk(NamedTuple):
    """Consecutive rows of a file."""

    values: np.ndarray  # (rows, columns): the values, and then any weights
    lines: np.ndarray
    labels: dict[int, str]  # by line, for the rows that have a cell such as "Total"


def may_have_label(text: str) -> bool:
    """A test that is fast enough for every block of a large file."""
    text = text.lower()
    return any(word.search(text) for word in _WORDS)


def label_of(cells: list[str]) -> str:
    """The cell that suggests a total or an average, if the row has one."""
    cells = list(map(trimmed, cells))
    exact, loose = filter(_SAYS_SUMMARY.fullmatch, cells), filter(_MENTIONS_TOTAL.search, cells)
    return next(exact, "") or next(loose, "")


def says_total(label: str) -> bool:
    return bool(_SAYS_TOTAL.fullmatch(label))


class _Candidate(NamedTuple):
    values: np.ndarray
    line: int
    label: str
    position: int  # among the rows that were passed on
    rows_above: int  # how many rows above it have no label
    sum_above: float  # and the sum of their values


class Totals:
    """Holds back each row that may be a total, until the end of the file shows whether it is."""

    def __init__(self) -> None:
        self._candidates: list[_Candidate] = []
        self._passed, self._rows, self._sum, self._largest = 0, 0, 0.0, 0.0

    @np.errstate(all="ignore")
    def hold_back(self, chunk: Chunk) -> Chunk:
        """The chunk without its labelled rows, and without its last, which may end the file."""
        if not len(chunk.lines):
            return chunk
        labels = chunk.labels if len(self._candidates) < _MOST_LABELS else {}
        is_labelled = np.isin(chunk.lines, list(labels))
        is_held = is_labelled | (chunk.lines == chunk.lines[-1])
        plain = np.where(is_labelled, 0, np.nan_to_num(chunk.values[:, 0]))
        sums, rows = self._sum + plain.cumsum(), self._rows + (~is_labelled).cumsum()
        for before, k in enumerate(np.flatnonzero(is_held).tolist()):
            line, own = int(chunk.lines[k]), int(not is_labelled[k])
            above = int(rows[k]) - own, float(sums[k] - plain[k])
            position = self._passed + k - before
            self._candidates.append(
                _Candidate(chunk.values[k].copy(), line, labels.get(line, ""), position, *above)
            )
        self._passed += int((~is_held).sum())
        self._rows, self._sum = int(rows[-1]), float(sums[-1])
        self._largest = max(self._largest, abs(plain[:-1]).max(initial=0))
        return Chunk(chunk.values[~is_held], chunk.lines[~is_held], {})

    def release(self, columns: int) -> tuple[Chunk, list[int]]:
        """The held rows that are data, and where each belongs. A warning tells of the others."""
        labelled = [row for row in self._candidates if row.label]
        times = Counter(row.label for row in labelled)
        # A label that recurs may be a category, such as the grade "Average".
        lone = [r for r in labelled if times[r.label] == 1 and _SAYS_SUMMARY.fullmatch(r.label)]
        totals = {row.line for row in lone if 0 < row.rows_above == self._rows}
        totals |= {r.line for r in labelled if says_total(r.label) and np.isnan(r.values).any()}
        totals |= self._sums_of_groups([row for row in labelled if row.line not in totals])
        if self._candidates and self._is_unlabelled_summary(last := self._candidates[-1]):
            totals.add(last.line)
        if left_out := [row for row in self._candidates if row.line in totals]:
            first = left_out[0]
            by_value = "is the sum or the mean of those above it"
            sign = f"is labelled {quoted(first.label)}" if first.label else by_value
            warnings.warn(
                f"Left out {counted(len(left_out), 'row')} of totals or averages: line "
                f"{first.line} {sign}. Pass --keep-totals to fit every row.",
                stacklevel=1,
            )
        if unclear := [row for row in lone if row.line not in totals]:
            warnings.warn(
                f"Line {unclear[0].line} is labelled {quoted(unclear[0].label)}, and was fitted "
                "with the others. Remove it if it is no observation, or else pass --keep-totals.",
                stacklevel=1,
            )
        data = [row for row in self._candidates if row.line not in totals]
        values = np.reshape([row.values for row in data], (len(data), columns))
        lines = np.array([row.line for row in data], int)
        return Chunk(values, lines, {}), [row.position for row in data]

    @np.errstate(all="ignore")
    def _sums_of_groups(self, labelled: list[_Candidate]) -> set[int]:
        """The lines whose value is the sum of the group above, the group below, or all rows."""
        values = np.array([row.values[0] for row in labelled])
        groups = np.diff([0, *(row.sum_above for row in labelled), self._sum])
        sums = np.array([groups[:-1], groups[1:], np.full(len(values), self._sum)])
        matches = (abs(sums - values) <= _ROUNDING * abs(values)).sum(axis=0) > 0
        # Among many rows of a category such as "Total cholesterol", a few match by chance.
        if 2 * (matches & (values != 0)).sum() <= (values != 0).sum():
            return set()
        return {row.line for row, match in zip(labelled, matches, strict=True) if match}

    def _is_unlabelled_summary(self, last: _Candidate) -> bool:
        value, rest = float(last.values[0]), last.sum_above
        if last.label or last.rows_above < 4 or value == 0:  # among fewer, chance is too likely
            return False
        # A mean that was calculated has many digits, and no observation meets them all by chance.
        if round(value, 3) != value and math.isclose(value, rest / last.rows_above):
            return True
        others = [abs(row.values[0]) for row in self._candidates[:-1]]
        if abs(value) > 2 * np.nanmax([self._largest, *others]):
            return abs(value - rest) <= _ROUNDING * abs(value)
        # One that does not stand out must be exact, and not a small count.
        return value % 1 != 0 and math.isclose(value, rest)
