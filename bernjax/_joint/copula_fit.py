"""`fit_copula`, and its result."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from bernjax._core.checks import candidate_degrees, true_or_false
from bernjax._core.columns import Name, named_columns
from bernjax._core.status import Status
from bernjax._data.table import Table, read_table
from bernjax._distribution.copula import MAX_COPULA_DEGREE, Copula, from_mixture
from bernjax._errors.intervals import Uncertainty
from bernjax._errors.result import Result
from bernjax._report.findings import Finding, Findings, status_of
from bernjax._report.tables import Estimate, Report, about_rows, certificate, estimates_table

from . import diagnostics, errors, plot
from .errors import Influence
from .pairs import Pairs, distinct_rows, on_square, pairs_of
from .search import Solved, search, widened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def fit_copula(
    pairs: Any,
    *,
    ranks: bool = True,
    degree: int | Sequence[int] | None = None,
    sample_weight: Any = None,
    sampling: str = "independent",
    clusters: Any = None,
    nan_policy: str = "raise",
) -> CopulaFit:
    """Estimate the dependence between two variables, apart from their own distributions.

    A value that ties with others counts as the interval of ranks that they share. So counts,
    rounded values and values at a detection limit give the dependence of what lies behind them.

    Args:
        pairs: Concrete data of shape (n, 2): an array, a data frame or a dict of two columns.
        ranks: Whether to replace each column by its ranks over n + 1. If not, the values must be
            uniform on [0, 1] already.
        degree: A number fixes the degree on both axes, and a sequence lists the candidates. None
            searches up to 40, and mixes in parametric copulas where the data call for them.
        sample_weight: A count for each row. Weights that are not whole are taken as survey weights.
        sampling: "independent"; "weighted" for survey or importance weights; or "chain" for rows
            that depend on those before them.
        clusters: A label for each row. Rows with one label may depend on each other, and the errors
            then come from the differences between clusters. They also lower the effective size, so
            a simpler copula may be chosen.
        nan_policy: "raise", or "omit" to leave out rows that lack a value.

    Returns:
        The fit. Its `dist` is a `Copula`.

    >>> fit = bj.fit_copula(np.transpose(bj.datasets.old_faithful()))
    >>> print(fit.converged, f"{fit.dist.kendall_tau():.1f}")
    True 0.6
    """
    candidates = candidate_degrees(degree, MAX_COPULA_DEGREE)
    columns, ranks = named_columns(pairs, "pairs"), true_or_false(ranks, "ranks")
    if len(columns) != 2:
        raise ValueError(
            f"pairs must have shape (n, 2), but has {len(columns)} columns. Join two with "
            "`np.column_stack([x, y])`, or use `fit_joint` for more."
        )
    table = read_table(pairs, columns, "pairs", sample_weight, sampling, clusters, nan_policy)
    rows = errors.with_design_effect(distinct_rows(table), table)
    first, second = on_square(table, rows, ranks)
    square = pairs_of(first, second, rows)._replace(has_estimated_margins=ranks)
    solved = search(square, candidates)

    found = *diagnostics.of_table(table, rows), *diagnostics.of_search(solved, candidates)
    misses = [] if ranks else diagnostics.not_uniform(rows, table.names)
    if candidates is None and not misses and not status_of(found) & Status.DEGENERATE:
        misses = diagnostics.of_copula(square, solved.densities(square), table.names)
    found += (Finding.said(Status.MISFIT, " ".join(misses)),)
    return CopulaFit(table.names, table, square, solved, candidates, found)._warned()


@dataclass(frozen=True, eq=False, repr=False)
class CopulaFit(Result):
    """What `fit_copula` returns.

    Attributes:
        names: The names of the two columns, or their positions if they had none.

    Its errors allow for margins that were taken from ranks. If the degree was chosen, errors
    and intervals come from a wider fit: two degrees higher, and after the automatic search with
    all the parametric parts. `to_dict()` has Kendall's tau and Spearman's rho.

    >>> bj.fit_copula(bj.datasets.old_faithful()._asdict(), degree=3).names
    ('eruptions', 'waiting')
    """

    names: tuple[Name, ...]
    _table: Table
    _pairs: Pairs
    _solved: Solved
    _candidates: tuple[int, ...] | None
    _found: Findings

    @cached_property
    def dist(self) -> Copula:
        """The fitted copula."""
        return from_mixture(self._solved.mixture())

    @property
    def degree(self) -> int:
        """The degree of the polynomial, on both axes."""
        return self._solved.degree

    @property
    def n(self) -> float:
        """The number of rows, or the sum of their weights."""
        return float(self._table.counts.sum())

    @property
    def log_likelihood(self) -> float:
        """The sum of `dist.log_prob`; for values that tie, of the mean density over their cell."""
        return self._solved.log_likelihood

    @property
    def gap(self) -> float:
        """No mixture of the same components has a log-likelihood higher by more than this."""
        return self._solved.gap

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw contours of the density over the data, with matplotlib.

        Args:
            ax: The axes to draw on. By default a new figure is made.
        """
        return plot.of_copula(self.dist, self._pairs, self.names, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `dist` to a JSON file, which `bernjax.load` reads."""
        self.dist.save(path)

    def _findings(self) -> Findings:
        return self._found

    def _uncertainty(self) -> Uncertainty[Copula]:
        return self._cached_uncertainty

    def _estimates(self) -> tuple[Sequence[str], Estimate]:
        return ("kendall_tau", "spearman_rho"), self._strength

    def _report(self) -> Report:
        pairs = self._pairs
        model = {
            "columns": " and ".join(map(repr, self.names))
            + ", as ranks" * pairs.has_estimated_margins,
            **about_table(self._table, pairs.size),
            "copula": copula_in_words(self.dist),
        }
        method = {
            "degree": f"{self.degree} ({'chosen' if self._selects else 'fixed'})",
            "ties": pairs.halves.any() and "values that tie count as the interval that they share",
            **certificate(self.log_likelihood, self.gap, self.converged, pairs.sketched),
        }
        strength = estimates_table(("Kendall's tau", "Spearman's rho"), self._strength)
        return Report("Bernstein copula fit", model, [strength], method)

    def _in_brief(self) -> list[str]:
        return [
            f"degree={self.degree}",
            f"n={self.n:.12g}",
            f"log_likelihood={self.log_likelihood:.6f}",
            f"gap={self.gap:.1e}",
        ]

    @property
    def _selects(self) -> bool:
        return self._candidates is None or len(self._candidates) > 1

    @cached_property
    def _strength(self) -> Estimate:
        return self.estimate(lambda copula: [copula.kendall_tau(), copula.spearman_rho()])

    @cached_property
    def _cached_uncertainty(self) -> Uncertainty[Copula]:
        return errors.uncertainty_of(self.dist, [self._influence()], _only_copula, self._table)

    def _influence(self) -> Influence:
        pairs, solved = self._pairs, self._solved
        wider = widened(pairs, solved, self._candidates is None) if self._selects else solved
        return errors.pair_influence(pairs, wider)


def _only_copula(blocks: list) -> Copula:
    return from_mixture(*blocks)


def about_table(table: Table, size: float) -> dict[str, object]:
    intake, n = table.intake, float(table.counts.sum())
    worth = f", which show as much detail as {size:.0f} independent ones" * (
        abs(size / n - 1) > 0.05
    )
    is_plain = table.weights_are_counts and not intake.is_dependent
    return about_rows(n, intake.omitted, worth) | {
        "errors": not is_plain and intake.about_errors(table.weights_are_counts)
    }


def copula_in_words(copula: Copula) -> str:
    degree, shares = len(copula.weights) - 1, {}
    for part in copula.parts:
        name = "two clusters" if part.family == "clusters" else part.family.capitalize()
        shares[name] = shares.get(name, 0) + part.share
    own = f"a polynomial of degree {degree}" if degree else "independence"
    shares[own] = 1 - sum(shares.values())
    ranked = sorted(((share, name) for name, share in shares.items()), reverse=True)
    words = ", ".join(f"{share:.0%} {name}" for share, name in ranked if share >= 0.005)
    return words if copula.parts else own
