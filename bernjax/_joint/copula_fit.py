"""`fit_copula`, and its result.

What the summaries of a copula and of a joint density share.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bernjax._core.checks import candidate_degrees
from bernjax._core.columns import Name, named_columns
from bernjax._core.frames import same_rows
from bernjax._core.status import Status, warn
from bernjax._data.table import Table, real_table
from bernjax._distribution.copula import MAX_DEGREE, Copula, from_mixture
from bernjax._report.tables import (
    Estimate,
    certificate,
    facts,
    intervals,
    report,
    status_in_words,
    table,
)

from . import diagnostics, errors, plot
from .errors import Influence, Variation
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
        clusters: A label for each row. Rows with one label may depend on each other.
        nan_policy: "raise", or "omit" to leave out rows that lack a value.

    Returns:
        The fit. Its `dist` is a `Copula`.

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
    same_rows({"pairs": pairs, "sample_weight": sample_weight, "clusters": clusters})
    table = real_table(columns, sample_weight, sampling, clusters, nan_policy)
    rows = errors.with_design_effect(distinct_rows(table), table)
    first, second = on_square(table, rows, bool(ranks))
    square = pairs_of(first, second, rows)._replace(has_estimated_margins=bool(ranks))
    solved = search(square, candidates)

    found = diagnostics.of_table(table, rows) | diagnostics.of_search(solved, candidates)
    misses = [] if ranks else diagnostics.not_uniform(rows, table.names)
    if candidates is None and not misses and Status.DEGENERATE not in found:
        misses = diagnostics.of_copula(square, solved.densities(square), table.names)
    if misses:
        found[Status.MISFIT] = " ".join(misses)
    if found:
        warn(" ".join(found.values()))
    return CopulaFit(table.names, table, square, solved, candidates, found)


@dataclass(frozen=True, eq=False, repr=False)
class CopulaFit:
    """What `fit_copula` returns.

    Attributes:
        names: The names of the two columns, or their positions if they had none.

    >>> bj.fit_copula(bj.datasets.old_faithful()._asdict(), degree=3).names
    ('eruptions', 'waiting')
    """

    names: tuple[Name, ...]
    _table: Table
    _pairs: Pairs
    _solved: Solved
    _candidates: tuple[int, ...] | None
    _warnings: Mapping[Status, str]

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

    @property
    def converged(self) -> bool:
        """Whether `gap` is negligible."""
        return self._solved.converged

    @property
    def status(self) -> Status:
        """A flag for each warning that the fit gave."""
        return Status(sum(self._warnings))

    def estimate(
        self, fn: Callable[[Copula], object], level: float = 0.95, *, simultaneous: bool = False
    ) -> Estimate:
        """`fn(dist)`, with an error and an interval that allow for margins taken from ranks.

        Args:
            fn: A JAX function of the copula, such as `lambda copula: copula.kendall_tau()`.
            level: The confidence level.
            simultaneous: Whether the intervals should hold for all entries at once, as a band.
        """
        return self._variation.estimate(fn, self.dist, level, simultaneous)

    def summary(self) -> str:
        """A report to print: what was fitted, how strong the dependence is, and any warning."""
        pairs = self._pairs
        model = {
            "columns": " and ".join(map(repr, self.names))
            + ", as ranks" * pairs.has_estimated_margins,
            **about_rows(self._table, pairs.size),
            "copula": copula_in_words(self.dist),
        }
        method = {
            "degree": f"{self.degree} ({'chosen' if self._selects else 'fixed'})",
            "ties": pairs.halves.any() and "values that tie count as the interval that they share",
            **certificate(self.log_likelihood, self.gap, self.converged, pairs.sketched),
            "status": status_in_words(self.status, self._warnings.values()),
        }
        strength = intervals(("Kendall's tau", "Spearman's rho"), self._strength)
        return report(facts(model, "Bernstein copula fit"), strength, facts(method))

    def to_dict(self) -> dict[str, np.ndarray]:
        """Kendall's tau and Spearman's rho with their 95% intervals, as columns for a data frame.

        Returns:
            The columns `name`, `value`, `standard_error`, `lower` and `upper`.
        """
        return self._strength.to_dict(["kendall_tau", "spearman_rho"])

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw contours of the density over the data, with matplotlib.

        Args:
            ax: The axes to draw on. By default a new figure is made.
        """
        return plot.of_copula(self.dist, self._pairs, self.names, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `dist` to a JSON file, which `bernjax.load` reads."""
        self.dist.save(path)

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
    def _strength(self) -> Estimate:
        return self.estimate(lambda copula: [copula.kendall_tau(), copula.spearman_rho()])

    @cached_property
    def _variation(self) -> Variation[Copula]:
        return errors.variation([self._influence()], _only_copula, self._table)

    def _influence(self) -> Influence:
        pairs, solved = self._pairs, self._solved
        wider = widened(pairs, solved, self._candidates is None) if self._selects else solved
        return errors.of_pair(pairs, wider)


def _only_copula(blocks: list) -> Copula:
    return from_mixture(*blocks)


def with_words(rows: list, words: list[str]) -> list[str]:
    return [f"{line}  {text}".rstrip() for line, text in zip(table(*rows), words, strict=True)]


def about_rows(rows: Table, size: float) -> dict[str, object]:
    n, omitted = float(rows.counts.sum()), rows.omitted
    worth = f", which show as much detail as {size:.0f} independent ones" * (
        abs(size / n - 1) > 0.05
    )
    if rows.clusters is not None:
        errors = f"allow for {rows.clusters.max() + 1} clusters"
    elif rows.sampling == "chain":
        errors = "allow for a chain"
    else:
        errors = not rows.weights_are_counts and "allow for survey weights"
    return {
        "observations": f"{n:.12g}{worth}",
        "left out": omitted and f"{omitted} row{'s' * (omitted > 1)} with a missing value",
        "errors": errors,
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
