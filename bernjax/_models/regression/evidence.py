"""What a regression knows besides its parameters, and the same as the fields of a file."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bernjax._data.covariates import Term
from bernjax._data.responses import Responses
from bernjax._distribution.links import LINKS
from bernjax._distribution.storage import Fields, entry, finite
from bernjax._runtime.checks import one_of
from bernjax._runtime.status import Status

from .search import Spread


@dataclass(frozen=True, eq=False)
class Evidence:
    link: str
    terms: tuple[Term, ...]
    sizes: dict[str, float]  # "n", and how many rows there are of each kind
    log_likelihood: float
    selected: bool
    status: Status
    doubts: str
    covariance: np.ndarray
    wider: Spread
    rows: Responses | None = None  # a file holds no data

    def as_fields(self) -> Fields:
        return {
            "link": self.link,
            "columns": [term._asdict() for term in self.terms],
            "sizes": self.sizes,
            "log_likelihood": self.log_likelihood,
            "selected": self.selected,
            "status": int(self.status),
            "doubts": self.doubts,
            "covariance": self.covariance.tolist(),
            "intervals": {name: array.tolist() for name, array in self.wider._asdict().items()},
        }

    @classmethod
    def from_fields(cls, fields: Fields) -> Evidence:
        terms = tuple(map(_term, entry(fields, "columns", list)))
        wider = entry(fields, "intervals", dict)
        size = sum(len(term.centres) for term in terms)
        parameters = finite(wider, "parameters", (-1,))
        sizes = entry(fields, "sizes", dict)
        if len(parameters) < size + 2:
            raise ValueError('"intervals" has too few parameters.')
        return cls(
            link=one_of(fields.get("link"), LINKS, "link"),
            terms=terms,
            sizes={name: float(finite(sizes, name, ())) for name in dict.fromkeys(["n", *sizes])},
            log_likelihood=float(finite(fields, "log_likelihood", ())),
            selected=entry(fields, "selected", bool),
            status=Status(entry(fields, "status", int)),
            doubts=entry(fields, "doubts", str),
            covariance=finite(fields, "covariance", (size, size)),
            wider=Spread(parameters, finite(wider, "factor", (len(parameters),) * 2)),
        )


def _term(fields: Fields) -> Term:
    levels = tuple(entry(fields, "levels", list))
    are_levels = len(levels) != 1 and {*map(type, levels)} <= {str}
    if not (type(fields.get("name")) in (str, int) and are_levels):
        raise ValueError(f"{fields!r:.80} is not a column.")
    centres = finite(fields, "centres", (max(len(levels) - 1, 1),))
    return Term(fields["name"], levels, tuple(centres.tolist()))
