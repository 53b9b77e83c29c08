"""`fit_joint`, and its result. Each column is fitted alone, and then each pair of the vine."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit, logit

from bernjax._core.columns import Name, named_columns, position
from bernjax._core.parallel import progress_bar
from bernjax._core.status import Status
from bernjax._data.batch import Inputs
from bernjax._data.table import Table, read_table
from bernjax._density.fit import fit_concrete
from bernjax._density.options import parse
from bernjax._density.result import Fit
from bernjax._density.summary import warp_in_words
from bernjax._distribution import copula_formulas, vine
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.dispatch import in_chunks
from bernjax._distribution.joint import Joint, log_density
from bernjax._distribution.vine import Edge, Margins, Vine
from bernjax._distribution.wrappers import innermost
from bernjax._errors.intervals import Uncertainty
from bernjax._errors.result import Result
from bernjax._report.findings import Finding, Findings, messages, status_of
from bernjax._report.tables import Estimate, Report, table

from . import diagnostics, errors, plot
from .cells import inside
from .copula_fit import CopulaFit, about_table, copula_in_words
from .errors import Influence
from .pairs import Distinct, as_cells, distinct_rows
from .structure import fitted_edges

if TYPE_CHECKING:
    from matplotlib.figure import Figure


MAX_COLUMNS = 50  # a vine of so many has 1,225 pairs


def fit_joint(
    table: Any,
    supports: Any = None,
    *,
    warp: Any = "auto",
    sample_weight: Any = None,
    sampling: str = "independent",
    clusters: Any = None,
    nan_policy: str = "raise",
    progress: bool | None = None,
) -> JointFit:
    """Estimate the joint density of 2 to 50 columns: a margin for each, tied by a vine of copulas.

    The fit is checked against the rows. Where it misses them, it warns, names the columns and sets
    `Status.MISFIT`.

    Args:
        table: Concrete data of shape (n, d): an array, a data frame or a dict of columns.
        supports: Each column's ends, as in `fit`: a list with a pair or None for each column, a
            dict for some of them, or one pair for all.
        warp: As in `fit`: one for all columns, a list, or a dict whose gaps stand for "auto".
        sample_weight: A count for each row. Weights that are not whole are taken as survey weights.
        sampling: "independent"; "weighted" for survey or importance weights; or "chain" for rows
            that depend on those before them.
        clusters: A label for each row. Rows with one label may depend on each other.
        nan_policy: "raise", or "omit" to leave out rows that lack a value.
        progress: Whether to show a bar. None shows one for long work that someone may be watching.

    Returns:
        The fit. Its `dist` is a `Joint`.

    >>> joint = bj.fit_joint(bj.datasets.old_faithful()._asdict())
    >>> print(joint.converged, f"{joint.dist.given({'waiting': 80.0}).mean():.1f}")
    True 4.3
    """
    columns = named_columns(table, "table")
    if not 2 <= len(columns) <= MAX_COLUMNS:
        too_many = "Leave some out, or see that rows are not columns."
        raise ValueError(
            f"fit_joint takes 2 to {MAX_COLUMNS} columns, but the table has {len(columns)}. "
            + ("Use `fit` for one." if len(columns) < 2 else too_many)
        )
    table = read_table(table, columns, "table", sample_weight, sampling, clusters, nan_policy)
    names, size = table.names, len(columns)
    supports = [supports] * size if _is_pair(supports) else supports
    supports = _for_each(supports, names, None, "supports")
    warps = _for_each(warp, names, "auto", "warp")
    rows = errors.with_design_effect(distinct_rows(table), table)

    own = diagnostics.of_table(table, rows)
    found, fits, cells, pairs = list(own), [], [], {}

    def add(part: Fit | CopulaFit, lead: str) -> None:
        said = [text for text in part._messages() if text not in messages(own, None)]
        found.append(
            Finding.said(Status(int(part.status)), f"{lead}: {' '.join(said)}" * bool(said))
        )

    with progress_bar(progress, size * (size + 1) // 2, " parts") as bar:
        for k, name in enumerate(names):
            fits.append(fit := _fit_margin(table, k, supports[k], warps[k]))
            cells.append(_margin_cells(innermost(fit.dist), rows, k, table.rows_per_count))
            add(fit, f"In column {name!r}")
            bar.update()
        for edge, data, solved in fitted_edges(cells, rows):
            pair = (names[edge.first], names[edge.second])
            about = diagnostics.of_search(solved, None)
            pairs[edge] = data and CopulaFit(pair, table, data, solved, None, about)
            if fitted := pairs[edge]:
                add(fitted, f"For the pair {_label(edge, names)}")
            bar.update()
    vine = Vine(tuple(fit and fit._solved.mixture() for fit in pairs.values()), tuple(pairs))
    extremes = logit([[centres.min(), centres.max()] for centres, _ in cells])
    dist = Joint(Margins((fit.dist for fit in fits), names), vine, names, extremes)
    if not status_of(own) & Status.DEGENERATE:
        found.append(Finding.said(Status.MISFIT, " ".join(diagnostics.of_joint(dist, rows))))
    parts: dict[Name, Fit | CopulaFit] = dict(zip(names, fits, strict=True))
    parts |= {_label(edge, names): fit for edge, fit in pairs.items() if fit}
    return JointFit(dist, parts, table, rows, tuple(found))._warned()


@dataclass(frozen=True, eq=False, repr=False)
class JointFit(Result):
    """What `fit_joint` returns.

    Attributes:
        dist: The fitted distribution.
        parts: The `Fit` of each column by its name, and the `CopulaFit` of each pair that is not
            independent, by a label such as "a, b | c" for the columns a and b given c.

    Its errors allow for the margins and the copulas. `to_dict()` has Kendall's tau of each pair.

    >>> list(bj.fit_joint(bj.datasets.old_faithful()._asdict()).parts)
    ['eruptions', 'waiting', 'eruptions, waiting']
    """

    dist: Joint
    parts: dict[Name, Fit | CopulaFit]
    _table: Table
    _rows: Distinct
    _found: Findings  # about the whole, and about each part

    @property
    def names(self) -> tuple[Name, ...]:
        """The names of the columns, or their positions if they had none."""
        return self.dist.names

    @property
    def n(self) -> float:
        """The number of rows, or the sum of their weights."""
        return float(self._table.counts.sum())

    @cached_property
    def log_likelihood(self) -> float:
        """The sum of `dist.log_prob` over the rows."""
        with np.errstate(all="ignore"):
            logs = in_chunks(log_density, len(self.names) ** 2, self.dist, *self._rows.values)
        return float(self._rows.counts @ logs)

    @property
    def converged(self) -> bool:
        """Whether every part reached its maximum, given the parts before it."""
        return all(part.converged for part in self.parts.values())

    def plot(self, columns: Sequence[Name] | None = None) -> Figure:
        """Draw contours over the data for each pair of columns, with matplotlib.

        Args:
            columns: Two or more names or positions. By default, the first 8.
        """
        chosen = [position(k, self.names) for k in (self.names[:8] if columns is None else columns)]
        if len(set(chosen)) < max(len(chosen), 2):
            raise ValueError(
                "columns must name two or more, each once. For one, use `parts[name].plot()`."
            )
        return plot.of_table(self.dist, self._table, chosen)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `dist` to a JSON file, which `bernjax.load` reads."""
        self.dist.save(path)

    def _findings(self) -> Findings:
        return self._found

    def _uncertainty(self) -> Uncertainty[Joint]:
        return self._cached_uncertainty

    def _estimates(self) -> tuple[Sequence[str], Estimate]:
        taus = [[field[0] for field in fit._strength] for fit in self._pairs.values()]
        return list(map(str, self._pairs)), Estimate(*np.reshape(taus, (-1, 4)).T)

    def _report(self) -> Report:
        columns: list[tuple[str, ...]] = [("column", "median", "5%", "95%")]
        shapes = ["margin"]
        for name, margin in zip(self.names, self.dist.margins, strict=True):
            columns.append(
                (str(name), *(f"{x:.5g}" for x in margin.icdf([0.5, 0.05, 0.95]).tolist()))
            )
            warp = warp_in_words(margin._warp, margin.support)
            shapes.append(f"degree {margin.degree}{warp and ';'} {warp}")

        pairs, copulas = [("pair | given", "Kendall's tau", "log-likelihood")], ["copula"]
        for name, pair in self._pairs.items():
            tau = copula_formulas.kendall_tau(pair.dist._mixture)
            pairs.append((str(name), f"{tau:.2f}", f"{pair.log_likelihood:.1f}"))
            copulas.append(copula_in_words(pair.dist))

        rest = len(self.dist._vine.edges) - len(self._pairs)
        converged = sum(bool(part.converged) for part in self.parts.values())
        method = {
            "independent": rest
            and f"{rest} pair{'s' * (rest > 1)} of the vine showed no dependence",
            "log-likelihood": f"{self.log_likelihood:.6f}",
            "converged": f"{converged} of {len(self.parts)} parts",
        }
        tables = [_with_words(columns, shapes), _with_words(pairs, copulas) if self._pairs else []]
        return Report(
            "Bernstein joint density fit", about_table(self._table, self._rows.size), tables, method
        )

    def _in_brief(self) -> list[str]:
        return [f"names={self.names}", f"n={self.n:.12g}"]

    @property
    def _pairs(self) -> dict[Name, CopulaFit]:
        return {name: part for name, part in self.parts.items() if isinstance(part, CopulaFit)}

    @cached_property
    def _cached_uncertainty(self) -> Uncertainty[Joint]:
        rows, pairs = self._rows, self._pairs
        blocks: list[Influence] = [
            errors.margin_influence(dist, rows, k) for k, dist in enumerate(self.dist.margins)
        ]
        for edge in self.dist._vine.edges:
            fit = pairs.get(_label(edge, self.names))
            blocks.append(fit._influence() if fit else errors.independence_influence(rows))
        return errors.uncertainty_of(self.dist, blocks, partial(_rebuilt, self.dist), self._table)


def _rebuilt(joint: Joint, blocks: list) -> Joint:
    """`joint` with other margins and then other copulas."""
    size = len(joint.names)
    vine = replace(joint._vine, copulas=tuple(blocks[size:]))
    return replace(joint, margins=Margins(blocks[:size], joint.names), _vine=vine)


def _is_pair(ends: object) -> bool:
    return isinstance(ends, tuple | list) and len(ends) == 2 and not any(map(np.iterable, ends))


def _for_each(given: Any, names: tuple[Name, ...], default: object, what: str) -> list:
    if isinstance(given, Mapping):
        own = {position(key, names): value for key, value in given.items()}
        return [own.get(k, default) for k in range(len(names))]
    if not isinstance(given, list | tuple | np.ndarray):
        return [given] * len(names)
    if len(given) != len(names):
        raise ValueError(
            f"{what} has {len(given)} entries for {len(names)} columns. Give one for each, or a "
            "dict."
        )
    return list(given)


def _label(edge: Edge, names: tuple[Name, ...]) -> str:
    given = ", ".join(str(names[k]) for k in sorted(edge.given))
    return f"{names[edge.first]}, {names[edge.second]}{given and ' | '}{given}"


def _fit_margin(table: Table, column: int, support: Any, warp: Any) -> Fit:
    values = table.as_given(table.values[column], fill=table.values[column, 0])
    intake, weights = table.intake, table.as_given(table.counts)
    clusters = None if intake.clusters is None else table.as_given(np.asarray(intake.clusters))
    is_survey = intake.sampling == "independent" and not table.weights_are_counts
    try:
        options, _, warp = parse(warp=warp, sampling="weighted" if is_survey else intake.sampling)
        return fit_concrete(
            Inputs(values, support, None if (weights == 1).all() else weights, clusters, warp),
            options,
        )
    except (ValueError, TypeError) as error:
        raise type(error)(f"In column {table.names[column]!r}: {error}") from None


@np.errstate(all="ignore")
def _margin_cells(margin: Bernstein, rows: Distinct, column: int, unit: float) -> np.ndarray:
    """Each value as an interval of the margin's cdf: centres and half-lengths, of shape (2, n).

    A density cannot follow a pile of ties, as at a detection limit, and the dependence would take
    the blame. Where it misses the ties' own steps, the ranks serve in place of the cdf.
    """
    limits = rows.value_cells(column, margin.support)
    logits = in_chunks(lambda margin, x: vine.observed(margin, x)[0], 512, margin, limits)
    smooth, ranked = as_cells(*inside(expit(logits))), rows.rank_cells(column, unit)
    at_end = np.isinf(logits).all(axis=0)  # a lone value there has no level but its rank
    if np.abs(smooth[1] - ranked[1]).max() > max(0.01, rows.size**-0.5):
        return ranked
    return np.where(at_end, ranked, smooth)


def _with_words(rows: list, words: list[str]) -> list[str]:
    return [f"{line}  {text}".rstrip() for line, text in zip(table(*rows), words, strict=True)]
