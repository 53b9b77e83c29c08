"""`fit_copula`, and its result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bernjax._data.pairs import Pairs, on_square
from bernjax._data.table import real_table
from bernjax._distribution.joint import formulas
from bernjax._distribution.joint.copula import MAX_DEGREE, Copula, from_mixture
from bernjax._models.estimate import Estimate, Neighbourhood, delta_interval
from bernjax._models.text import certificate, facts, intervals, report, status_in_words
from bernjax._runtime.checks import candidate_degrees
from bernjax._runtime.columns import Name, named_columns
from bernjax._runtime.status import Status, warn

from . import errors, plot
from .doubts import degenerate
from .search import LADDER, Solved, search

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def fit_copula(
    pairs: Any,
    *,
    ranks: bool = True,
    degree: int | Sequence[int] | None = None,
    sample_weight: Any = None,
    nan_policy: str = "raise",
) -> CopulaFit:
    """Estimate the dependence between two variables, and certify the maximum.

    Args:
        pairs: Concrete data of shape (n, 2): an array, a data frame or a dict of two columns.
        ranks: Whether to replace each column by its ranks over n + 1. If not, the values must be
            uniform on [0, 1] already. Values that tie stand for the range that they share.
        degree: A number fixes the degree on both axes, and a sequence lists the candidates. None
            searches up to 40, and mixes in parametric copulas where the data call for them.
        sample_weight: A count for each row. Weights that are not whole are taken as survey weights.
        nan_policy: "raise", or "omit" to leave out rows that lack a value.

    >>> fit = bj.fit_copula(np.transpose(bj.datasets.old_faithful()))
    >>> print(fit.converged, f"{fit.dist.kendall_tau():.1f}")
    True 0.6
    """
    candidates, columns = candidate_degrees(degree, MAX_DEGREE), named_columns(pairs, "pairs")
    if not isinstance(ranks, bool | np.bool_):
        raise TypeError(f"ranks must be True or False, not {ranks!r:.60}.")
    if len(columns) != 2:
        raise ValueError(
            f"pairs must have shape (n, 2), but has {len(columns)} columns. Join two with "
            "`np.column_stack([x, y])`, or use `fit_joint` for more."
        )
    table = real_table(columns, sample_weight, nan_policy)
    square = on_square(table, bool(ranks))
    fit = CopulaFit(table.names, square, search(square, candidates), candidates, degenerate(table))
    if fit._doubts:
        warn(" ".join(fit._doubts.values()))
    return fit


@dataclass(frozen=True, eq=False, repr=False)
class CopulaFit:
    """What `fit_copula` returns."""

    names: tuple[Name, ...]
    _pairs: Pairs
    _solved: Solved
    _candidates: tuple[int, ...] | None = None
    _degenerate: Sequence[str] = ()

    @cached_property
    def dist(self) -> Copula:
        return from_mixture(self._solved.mixture())

    @property
    def degree(self) -> int:
        """Of the polynomial, on both axes."""
        return self._solved.degree

    @property
    def n(self) -> float:
        """The number of rows, or the sum of their weights."""
        return float(self._pairs.counts.sum())

    @property
    def log_likelihood(self) -> float:
        """The sum of `dist.log_prob`; for values that tie, of the mean density over their cell."""
        return self._solved.log_likelihood

    @property
    def gap(self) -> float:
        """No copula of this degree, with the same parts on offer, does better by more than this."""
        return self._solved.gap

    @property
    def converged(self) -> bool:
        return self._solved.converged

    @property
    def status(self) -> Status:
        return Status(sum(self._doubts))

    def estimate(
        self, fn: Callable[[Copula], object], level: float = 0.95, *, simultaneous: bool = False
    ) -> Estimate:
        """`fn(dist)`, with an error and an interval that allow for margins taken from ranks."""
        return delta_interval(fn, self.dist, self._around, level, simultaneous)

    def summary(self) -> str:
        """A report to print: what was fitted, how strong the dependence is, and any doubt."""
        pairs = self._pairs
        effective = f", with an effective size of {pairs.size:.0f}" * (pairs.efficiency != 1)
        model = {
            "columns": " and ".join(map(repr, self.names)) + ", as ranks" * pairs.ranked,
            "observations": f"{self.n:.12g}{effective}",
            "copula": in_words(self.dist),
        }
        measures = formulas.kendall_tau, formulas.spearman_rho
        found = self.estimate(lambda copula: [measure(copula._mixture) for measure in measures])
        method = {
            "degree": f"{self.degree} ({'chosen' if self._selects else 'fixed'})",
            "ties": pairs.halves.any() and "values that tie stand for the range that they share",
            **certificate(self.log_likelihood, self.gap, self.converged, pairs.sketched),
            "status": status_in_words(self.status, self._doubts.values()),
        }
        strength = intervals(("Kendall's tau", "Spearman's rho"), found)
        return report(facts(model, "Bernstein copula fit"), strength, facts(method))

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw contours of the density over the data, with matplotlib."""
        return plot.of_copula(self.dist, self._pairs, self.names, ax)

    def __repr__(self) -> str:
        return (
            f"CopulaFit(degree={self.degree}, n={self.n:.12g}, "
            f"log_likelihood={self.log_likelihood:.6f}, gap={self.gap:.1e}, "
            f"converged={self.converged}, status={self.status.name})"
        )

    @property
    def _selects(self) -> bool:
        return self._candidates is None or len(self._candidates) > 1

    @cached_property
    def _around(self) -> Neighbourhood[Copula]:
        pairs, solved = self._pairs, self._solved
        wider = errors.widened(pairs, solved, self._candidates is None) if self._selects else solved
        return errors.neighbourhood(pairs, wider)

    @property
    def _doubts(self) -> dict[Status, str]:
        found, top = {}, (self._candidates or LADDER)[-1]
        if self._degenerate:
            found[Status.DEGENERATE] = " ".join(self._degenerate)
        if not self.converged:
            found[Status.NOT_CONVERGED] = (
                f"The fit did not converge: the gap is {self.gap:.2g}. Try a lower degree."
            )
        if self._selects and self.degree == top:
            found[Status.AT_EDGE] = (
                f"Degree {top} is the highest candidate, so the dependence may be sharper than the "
                f"fit. `fit_copula` takes degrees up to {MAX_DEGREE}."
            )
        return found


def in_words(copula: Copula) -> str:
    degree, shares = len(copula.weights) - 1, {}
    for part in copula.parts:
        name = "two clusters" if part.family == "clusters" else part.family.capitalize()
        shares[name] = shares.get(name, 0) + part.share
    own = f"a polynomial of degree {degree}" if degree else "independence"
    shares[own] = 1 - sum(shares.values())
    ranked = sorted(((share, name) for name, share in shares.items()), reverse=True)
    words = ", ".join(f"{share:.0%} {name}" for share, name in ranked if share >= 0.005)
    return words if copula.parts else own
