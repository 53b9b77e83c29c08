"""`fit_joint`, and its result."""

from __future__ import annotations

import operator
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from bernjax._data.pairs import efficiency_of, tie_cells
from bernjax._data.table import Table, real_table
from bernjax._distribution.dispatch import in_chunks
from bernjax._distribution.joint import formulas, margins
from bernjax._distribution.joint.joint import Joint, log_density
from bernjax._distribution.joint.vine import Edge, Vine
from bernjax._models.density.fit import fit as fit_density
from bernjax._models.density.result import Fit
from bernjax._models.density.summary import warp_in_words
from bernjax._models.text import facts, report, status_in_words, table
from bernjax._runtime.columns import Name, named_columns, position
from bernjax._runtime.parallel import progress_bar
from bernjax._runtime.status import FitWarning, Status, warn

from . import plot
from .doubts import degenerate
from .pair import CopulaFit, in_words
from .structure import grown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_COLUMNS = 50


def fit_joint(
    table: Any,
    supports: Any = None,
    *,
    warp: Any = "auto",
    sample_weight: Any = None,
    nan_policy: str = "raise",
    progress: bool | None = None,
) -> JointFit:
    """Estimate the joint density of 2 to 50 columns: a margin for each, tied by a vine of copulas.

    Args:
        table: Concrete data of shape (n, d): an array, a data frame or a dict of columns.
        supports: Each column's ends, as in `fit`: a list with a pair or None for each column, a
            dict for some of them, or one pair for all.
        warp: As in `fit`: one for all columns, a list, or a dict whose gaps stand for "auto".
        sample_weight: A count for each row. Weights that are not whole are taken as survey weights.
        nan_policy: "raise", or "omit" to leave out rows that lack a value.
        progress: Whether to show a bar. None shows one for long work that someone may be watching.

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
    rows = real_table(columns, sample_weight, nan_policy)
    names, size = rows.names, len(columns)
    supports = [supports] * size if _is_pair(supports) else supports
    supports = _for_each(supports, names, None, "supports")
    warps = _for_each(warp, names, "auto", "warp")

    with progress_bar(progress, size * (size + 1) // 2, " parts") as bar:
        own, edges, copulas, pairs, said = {}, [], [], {}, {}
        for k, name in enumerate(names):
            own[name], said[name] = _margin(name, columns[name], rows, supports[k], warps[k])
            bar.update()
        dists = tuple(fit.dist for fit in own.values())
        for edge, data, solved in grown(*_uniforms(dists, rows), efficiency_of(rows)):
            if data is not None:
                pair = names[edge.first], names[edge.second]
                pairs[_label(edge, names)] = CopulaFit(pair, data, solved)
            edges.append(edge)
            copulas.append(data and solved.mixture())
            bar.update()
    dist = Joint(dists, Vine(tuple(copulas), tuple(edges)), names)
    fit = JointFit(dist, own | pairs, rows, degenerate(rows), said)
    if messages := fit._messages():
        warn(" ".join(messages))
    return fit


@dataclass(frozen=True, eq=False, repr=False)
class JointFit:
    """What `fit_joint` returns.

    `parts` has the `Fit` of each column by its name, and the fit of each pair that is not
    independent by a label such as "a, b | c". Each has its own `status`, `gap` and `plot()`.
    """

    dist: Joint
    parts: dict[Name, Fit | CopulaFit]
    _rows: Table
    _degenerate: Sequence[str]
    _margin_warnings: dict[Name, list[str]]

    @property
    def names(self) -> tuple[Name, ...]:
        return self.dist.names

    @property
    def n(self) -> float:
        """The number of rows, or the sum of their weights."""
        return float(self._rows.counts.sum())

    @cached_property
    def log_likelihood(self) -> float:
        """The sum of `dist.log_prob` over the rows."""
        with np.errstate(all="ignore"):
            logs = in_chunks(log_density, len(self.names) ** 2, self.dist, *self._rows.values)
        return float(self._rows.counts @ logs)

    @property
    def converged(self) -> bool:
        """Whether every part is certified, given the parts before it."""
        return all(part.converged for part in self.parts.values())

    @property
    def status(self) -> Status:
        """The flags of all the parts."""
        statuses = (Status(int(part.status)) for part in self.parts.values())
        return reduce(operator.or_, statuses, Status.DEGENERATE if self._degenerate else Status.OK)

    def summary(self) -> str:
        """A report to print: each margin, each pair that depends, and any doubt."""
        columns = {
            f"{name} ": _margin_in_words(part)
            for name, part in self.parts.items()
            if isinstance(part, Fit)
        }
        pairs = {name: part for name, part in self.parts.items() if isinstance(part, CopulaFit)}
        rest = len(self.dist._vine.edges) - len(pairs)
        certified = sum(bool(part.converged) for part in self.parts.values())
        method = {
            "observations": f"{self.n:.12g}",
            "independent": rest and f"{rest} other pair{'s' * (rest > 1)} of the vine",
            "log-likelihood": f"{self.log_likelihood:.6f}",
            "certified": f"{certified} of {len(self.parts)} parts",
            "status": status_in_words(self.status, self._messages()),
        }
        return report(facts(columns, "Bernstein joint density fit"), _links(pairs), facts(method))

    def plot(self, columns: Sequence[Name] | None = None) -> Figure:
        """Draw contours over the data, for each pair of `columns`: by default, of the first 8."""
        chosen = [position(k, self.names) for k in (self.names[:8] if columns is None else columns)]
        if len(set(chosen)) < max(len(chosen), 2):
            raise ValueError(
                "columns must name two or more, each once. For one, use `parts[name].plot()`."
            )
        return plot.of_table(self.dist, self._rows, chosen)

    def __repr__(self) -> str:
        return (
            f"JointFit(names={self.names}, n={self.n:.12g}, converged={self.converged}, "
            f"status={self.status.name})"
        )

    def _messages(self) -> list[str]:
        messages = list(self._degenerate)
        for name, texts in self._margin_warnings.items():
            messages += [f"In column {name!r}: {text}" for text in texts]
        for name, part in self.parts.items():
            if isinstance(part, CopulaFit):
                messages += [f"For the pair {name}: {text}" for text in part._doubts.values()]
        return messages


def _margin_in_words(fit: Fit) -> str:
    warp = warp_in_words(fit.dist._warp, fit.dist.support)
    return f"degree {fit.degree}{warp and ';'} {warp}"


def _links(pairs: Mapping[Name, CopulaFit]) -> list[str]:
    """A table of the pairs that depend on each other."""
    rows, words = [("pair | given", "tau", "gain")], ["copula"]
    for name, fit in pairs.items():
        tau = formulas.kendall_tau(fit.dist._mixture)
        rows.append((str(name), f"{tau:.2f}", f"{fit.log_likelihood:.1f}"))
        words.append(in_words(fit.dist))
    lines = zip(table(*rows), words, strict=True)
    return [f"{line}  {text}" for line, text in lines] if pairs else []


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


def _margin(name: Name, values: Any, rows: Table, support: Any, warp: Any) -> tuple[Fit, list[str]]:
    weights = np.zeros(len(rows.kept))
    weights[rows.kept] = rows.counts
    sampling = "weighted" if (rows.counts % 1).any() else "independent"
    weights = None if (weights == 1).all() else weights
    try:
        with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
            fit = fit_density(
                np.asarray(values),
                support,
                warp=warp,
                sample_weight=weights,
                sampling=sampling,
                progress=False,
            )
        return fit, [str(warning.message) for warning in caught]
    except (ValueError, TypeError) as error:
        raise type(error)(f"In column {name!r}: {error}") from None


@np.errstate(all="ignore")
def _uniforms(dists: tuple, rows: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each value's cdf, and the counts. Ties are spread at random, whatever the rows' order."""
    rng, order = np.random.default_rng(0), np.lexsort(rows.values)
    values = rows.values[:, order]
    starts = np.flatnonzero(np.r_[True, np.diff(values).any(axis=0)])
    counts, shuffled = np.add.reduceat(rows.counts[order], starts), rng.permutation(len(starts))
    uniforms = []
    for dist, x in zip(dists, values[:, starts], strict=True):
        centres, halves = tie_cells(x, dist.support)
        spread = np.where(halves > 0, centres + halves * rng.uniform(-1, 1, len(x)), x)
        uniforms.append(in_chunks(lambda d, x: margins.observed(d, x)[0], 512, dist, spread))
    return np.array(uniforms)[:, shuffled], counts[shuffled]


def _label(edge: Edge, names: tuple[Name, ...]) -> str:
    given = ", ".join(str(names[k]) for k in sorted(edge.given))
    return f"{names[edge.first]}, {names[edge.second]}{given and ' | '}{given}"
