"""Reports for people to read: the table of estimates, and the summary around it."""

import html
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from bernjax._core.arrays import AnyArray, Flag, Scalar

Z95 = 1.959963984540054


class Estimate(NamedTuple):
    """A quantity, its standard error and the ends of its interval, all of one shape.

    >>> fit = bj.fit([0.1, 0.1, 0.1, 0.9] * 25, (0, 1), degree=1)
    >>> fit.estimate(lambda d: d.mean())
    Estimate(value=0.395833, se=0.0180422, lower=0.360471, upper=0.431195)
    """

    value: AnyArray
    se: AnyArray
    lower: AnyArray
    upper: AnyArray

    def to_dict(self, names: Iterable[object] | None = None) -> dict[str, np.ndarray]:
        """Columns for a data frame, with a row for each entry.

        Args:
            names: One for each entry, in row-major order. By default they show the indices.

        Returns:
            The columns `name`, `value`, `standard_error`, `lower` and `upper`.

        >>> fit = bj.fit([0.1, 0.1, 0.1, 0.9] * 25, (0, 1), degree=1)
        >>> columns = fit.estimate(lambda d: d.mean()).to_dict(["mean"])
        >>> print(columns["name"], columns["standard_error"].round(3))
        ['mean'] [0.018]
        """
        if names is None:
            names = indexed_names("estimate", np.shape(self.value))
        labels = np.array([names] if isinstance(names, str) else list(map(str, names)), str)
        if len(labels) != np.size(self.value):
            raise ValueError(
                f"There are {len(labels)} names for {np.size(self.value)} estimates. Give one each."
            )
        headings = "value", "standard_error", "lower", "upper"
        columns = (np.array(field, float).ravel() for field in self)
        return {"name": labels, **dict(zip(headings, columns, strict=True))}

    def __repr__(self) -> str:
        def shown(field: Scalar) -> str:
            if not isinstance(field, float):
                return str(field)
            # A value far from zero, such as a timestamp, needs enough digits to show its error.
            ratio = abs(field) / self.se if 0 < self.se < abs(field) < np.inf else 1
            return f"{field:.{np.clip(int(np.log10(ratio)) + 3, 6, 16)}g}"

        return f"Estimate({', '.join(f'{k}={shown(v)}' for k, v in self._asdict().items())})"


def indexed_names(stem: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each entry of an array: "stem" for a scalar, or "stem[0, 2]" and the like."""
    return [f"{stem}{list(index) if index else ''}" for index in np.ndindex(shape)]


def symmetric(value: AnyArray, se: AnyArray) -> Estimate:
    """Concrete estimates with Wald's 95% intervals."""
    value, se = np.asarray(value, float), np.asarray(se, float)
    centre = np.where(np.isinf(se), 0, value)  # which may itself be infinite
    return Estimate(value, se, centre - Z95 * se, centre + Z95 * se)


class Report(NamedTuple):
    """What a model fills in for its summary. Facts whose values are empty are left out."""

    title: str
    data: Mapping[str, object]
    tables: Sequence[Sequence[str]] = ()  # each is a list of lines
    method: Mapping[str, object] = MappingProxyType({})
    notes: Sequence[str] = ()  # lines after the status

    def text(self, status: str) -> "Text":
        method = facts({**self.method, "status": status})
        sections = facts(self.data, self.title), *self.tables, method, self.notes
        return Text("\n\n".join(filter(None, map("\n".join, sections))))


class Text(str):
    """A string that a prompt or a notebook shows as it prints."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def facts(rows: Mapping[str, object], title: str | None = None) -> list[str]:
    """Names with their values, but for the values that are empty."""
    lines = (paragraph(str(value), f"  {name:<16}") for name, value in rows.items() if value)
    return [title] * bool(title) + [line for some in lines for line in some]  # pyright: ignore


def paragraph(text: str, lead: str = "  ") -> list[str]:
    indent = " " * len(lead)
    return textwrap.wrap(
        text, 100, initial_indent=lead, subsequent_indent=indent, break_on_hyphens=False
    )


def table(*rows: Sequence[str]) -> list[str]:
    """The first column flush left, and the others flush right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join(["", name.ljust(max(first, 14)), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    ]


def first_few(items: Sequence[object], most: int) -> str:
    """Such as "a, b and 3 more"."""
    more = len(items) - most
    return ", ".join(map(str, items[:most])) + f" and {more} more" * (more > 0)


def to_precision(value: float, error: float) -> str:
    """`value`, to the place of the second digit of its error."""
    if not (0 < error < np.inf and np.isfinite(value)):
        return f"{value:.6g}"
    place = int(np.floor(np.log10(error))) - 1
    if -8 <= place <= 6:
        return f"{round(value, -place) + 0.0:.{max(-place, 0)}f}"
    return f"{value:.{np.clip(int(np.log10(max(abs(value), error))) - place, 1, 15)}e}"


def estimates_table(
    names: Iterable[str], found: Estimate, more: Mapping[str, Sequence[str]] | None = None
) -> list[str]:
    """Estimates with their 95% intervals, and any `more` columns by their headings."""
    more = more or {}
    rows = [
        (name, *(to_precision(number, se) for number in (value, se, lower, upper)), *others)
        for name, value, se, lower, upper, *others in zip(
            names, *found, *more.values(), strict=True
        )
    ]
    return (
        table(("", "estimate", "std. error", "lower 95%", "upper 95%", *more), *rows)
        if rows
        else []
    )


def about_rows(n: Scalar, omitted: Scalar, note: str = "") -> dict[str, object]:
    count = int(np.sum(omitted))
    return {
        "observations": f"{float(n):.12g}{note}",
        "left out": count and f"{count} row{'s' * (count > 1)} with a missing value",
    }


def about_errors(sampling: str, clusters: Scalar, effective: Scalar = 0) -> str:
    """How the errors were found. `effective` is what weights that are no counts are worth."""
    if clusters:
        caution = "; with under 30 they tend to be too small" * bool(clusters < 30)
        return f"robust (sandwich), for {clusters:.0f} clusters{caution}"
    if sampling == "chain":
        return "robust (sandwich), for a chain"
    if effective:
        return f"robust (sandwich), for weights that are worth {effective:.0f} rows"
    return "from the observed information"


def certificate(
    log_likelihood: Scalar, gap: Scalar, converged: Flag, sketched: Flag
) -> dict[str, object]:
    proof = "certified" if converged else "NOT converged"
    return {
        "log-likelihood": f"{log_likelihood:.6f}",
        "gap": f"{gap:.1e} ({proof}: this degree's maximum is at most that higher)",
        "sketch": sketched and "log-likelihood and gap are for a sketch, not the raw values",
    }
