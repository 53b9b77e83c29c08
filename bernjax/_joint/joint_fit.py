"""`fit_joint`, and its result.

The margins of a table: the fit of each column, and its values on the uniform scale.
"""

from __future__ import annotations

import operator
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit, logit

from bernjax._core.columns import Name, named_columns, position
from bernjax._core.frames import same_rows
from bernjax._core.parallel import progress_bar
from bernjax._core.status import FitWarning, Status, warn
from bernjax._data.table import Table, real_table
from bernjax._density.fit import fit
from bernjax._density.result import Fit
from bernjax._density.summary import warp_in_words
from bernjax._distribution import copula_formulas, vine
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.dispatch import in_chunks
from bernjax._distribution.joint import Joint, log_density
from bernjax._distribution.vine import Edge, Margins, Vine
from bernjax._report.tables import Estimate, facts, report, status_in_words

from . import copula_fit, diagnostics, errors, plot
from .cells import inside
from .copula_fit import CopulaFit
from .errors import Influence, Variation
from .pairs import Distinct, as_cells, distinct_rows
from .search import grown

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
    same_rows({"table": table, "sample_weight": sample_weight, "clusters": clusters})
    table = real_table(columns, sample_weight, sampling, clusters, nan_policy)
    names, size = table.names, len(columns)
    supports = [supports] * size if _is_pair(supports) else supports
    supports = _for_each(supports, names, None, "supports")
    warps = _for_each(warp, names, "auto", "warp")
    rows = errors.with_design_effect(distinct_rows(table), table)

    found = diagnostics.of_table(table, rows)
    messages, fits, cells, pairs = list(found.values()), [], [], {}
    with progress_bar(progress, size * (size + 1) // 2, " parts") as bar:
        for k, name in enumerate(names):
            fit, said = _fit_margin(table, k, supports[k], warps[k])
            fits.append(fit)
            cells.append(_margin_cells(fit.dist, rows, k, table.rows_per_count))
            messages += [f"In column {name!r}: {text}" for text in said]
            bar.update()
        for edge, data, solved in grown(cells, rows):
            pair, own = (names[edge.first], names[edge.second]), diagnostics.of_search(solved, None)
            pairs[edge] = data and CopulaFit(pair, table, data, solved, None, own)
            messages += [f"For the pair {_label(edge, names)}: {text}" for text in own.values()]
            bar.update()

    vine = Vine(tuple(fit and fit._solved.mixture() for fit in pairs.values()), tuple(pairs))
    extremes = logit([[centres.min(), centres.max()] for centres, _ in cells])
    dist = Joint(Margins((fit.dist for fit in fits), names), vine, names, extremes)
    if Status.DEGENERATE not in found and (misses := diagnostics.of_joint(dist, rows)):
        found[Status.MISFIT] = " ".join(misses)
        messages += misses
    if messages:
        warn(" ".join(messages))
    parts: dict[Name, Fit | CopulaFit] = dict(zip(names, fits, strict=True))
    parts |= {_label(edge, names): fit for edge, fit in pairs.items() if fit}
    return JointFit(dist, parts, table, rows, Status(sum(found)), messages)


@dataclass(frozen=True, eq=False, repr=False)
class JointFit:
    """What `fit_joint` returns.

    Attributes:
        dist: The fitted distribution.
        parts: The `Fit` of each column by its name, and the `CopulaFit` of each pair that is not
            independent, by a label such as "a, b | c" for the columns a and b given c.

    >>> list(bj.fit_joint(bj.datasets.old_faithful()._asdict()).parts)
    ['eruptions', 'waiting', 'eruptions, waiting']
    """

    dist: Joint
    parts: dict[Name, Fit | CopulaFit]
    _table: Table
    _rows: Distinct
    _own_status: Status
    _messages: Sequence[str]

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

    @property
    def status(self) -> Status:
        """A flag for each warning, about the whole or about a part."""
        statuses = (Status(int(part.status)) for part in self.parts.values())
        return reduce(operator.or_, statuses, self._own_status)

    def estimate(
        self, fn: Callable[[Joint], object], level: float = 0.95, *, simultaneous: bool = False
    ) -> Estimate:
        """`fn(dist)`, with an error and an interval that allow for the margins and the copulas.

        Args:
            fn: A JAX function of the distribution, such as `lambda d: d.given({"a": 1.0}).mean()`.
            level: The confidence level.
            simultaneous: Whether the intervals should hold for all entries at once, as a band.
        """
        return self._variation.estimate(fn, self.dist, level, simultaneous)

    def summary(self) -> str:
        """A report to print: each margin, each pair that depends, and any warning."""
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
            copulas.append(copula_fit.copula_in_words(pair.dist))

        rest = len(self.dist._vine.edges) - len(self._pairs)
        converged = sum(bool(part.converged) for part in self.parts.values())
        method = {
            "independent": rest
            and f"{rest} pair{'s' * (rest > 1)} of the vine showed no dependence",
            "log-likelihood": f"{self.log_likelihood:.6f}",
            "converged": f"{converged} of {len(self.parts)} parts",
            "status": status_in_words(self.status, self._messages),
        }
        return report(
            facts(
                copula_fit.about_rows(self._table, self._rows.size), "Bernstein joint density fit"
            ),
            copula_fit.with_words(columns, shapes),
            copula_fit.with_words(pairs, copulas) if self._pairs else [],
            facts(method),
        )

    def to_dict(self) -> dict[str, np.ndarray]:
        """Kendall's tau of each pair in `parts` with its 95% interval, as columns for a data frame.

        Returns:
            The columns `name`, `value`, `standard_error`, `lower` and `upper`.
        """
        taus = [[field[0] for field in fit._strength] for fit in self._pairs.values()]
        return Estimate(*np.reshape(taus, (-1, 4)).T).to_dict(self._pairs)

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

    def __repr__(self) -> str:
        return (
            f"JointFit(names={self.names}, n={self.n:.12g}, converged={self.converged}, "
            f"status={self.status.name})"
        )

    @property
    def _pairs(self) -> dict[Name, CopulaFit]:
        return {name: part for name, part in self.parts.items() if isinstance(part, CopulaFit)}

    @cached_property
    def _variation(self) -> Variation[Joint]:
        rows, pairs = self._rows, self._pairs
        blocks: list[Influence] = [
            errors.of_margin(dist, rows, k) for k, dist in enumerate(self.dist.margins)
        ]
        for edge in self.dist._vine.edges:
            fit = pairs.get(_label(edge, self.names))
            blocks.append(fit._influence() if fit else errors.of_independence(rows))
        return errors.variation(blocks, partial(_rebuilt, self.dist), self._table)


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


def _fit_margin(table: Table, column: int, support: Any, warp: Any) -> tuple[Fit, list[str]]:
    """A column's fit, and its warnings."""
    # Rows that were left out stay in with no weight, so that messages count rows as the user does.
    values, weights = np.full(len(table.kept), table.values[column, 0]), np.zeros(len(table.kept))
    values[table.kept], weights[table.kept] = table.values[column], table.counts
    clusters = None
    if table.clusters is not None:
        clusters = np.zeros(len(table.kept), int)
        clusters[table.kept] = table.clusters
    is_survey = table.sampling == "independent" and not table.weights_are_counts
    try:
        with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
            result = fit(
                values,
                support,
                warp=warp,
                sample_weight=None if (weights == 1).all() else weights,
                sampling="weighted" if is_survey else table.sampling,
                clusters=clusters,
                progress=False,
            )
    except (ValueError, TypeError) as error:
        raise type(error)(f"In column {table.names[column]!r}: {error}") from None
    return result, [str(own.message) for own in caught if own.category is FitWarning]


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
