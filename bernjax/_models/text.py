"""Reports for people to read."""

import html
import textwrap
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from bernjax._runtime.arrays import Flag, Scalar
from bernjax._runtime.status import Status

from .estimate import Estimate


class Text(str):
    """A string that a prompt or a notebook shows as it prints."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def report(*sections: Iterable[str]) -> Text:
    return Text("\n\n".join(filter(None, map("\n".join, sections))))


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


def to_precision(value: float, error: float) -> str:
    """`value`, to the place of the second digit of its error."""
    if not (0 < error < np.inf and np.isfinite(value)):
        return f"{value:.6g}"
    place = int(np.floor(np.log10(error))) - 1
    if -8 <= place <= 6:
        return f"{round(value, -place) + 0.0:.{max(-place, 0)}f}"
    return f"{value:.{np.clip(int(np.log10(max(abs(value), error))) - place, 1, 15)}e}"


def intervals(names: Sequence[str], found: Estimate) -> list[str]:
    """A table of estimates with their 95% intervals."""
    rows = [
        (name, *(to_precision(number, se) for number in (value, se, lower, upper)))
        for name, value, se, lower, upper in zip(names, *found, strict=True)
    ]
    return table(("", "estimate", "std. error", "lower 95%", "upper 95%"), *rows)


def certificate(
    log_likelihood: Scalar, gap: Scalar, converged: Flag, sketched: Flag
) -> dict[str, object]:
    proof = "certified" if converged else "NOT converged"
    return {
        "log-likelihood": f"{log_likelihood:.6f}",
        "gap": f"{gap:.1e} ({proof}: this degree's maximum is at most that higher)",
        "sketch": sketched and "log-likelihood and gap are for a sketch, not the raw values",
    }


def status_in_words(status: Status, messages: Iterable[str]) -> str:
    return f"{status.name}. {' '.join(messages)}".removesuffix(". ")
