"""What fitting one sample produces; and outcomes of different sizes as one batch, and back.

The names that came with the data, for summaries and plots.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from bernjax._core.arrays import AnyArray, Flag, Scalar, T, in_jax
from bernjax._core.basis import Degree
from bernjax._core.frames import series_name
from bernjax._core.status import Status
from bernjax._data.patterns import Patterns, Pile
from bernjax._data.sample import Sample
from bernjax._distribution import beta_mixture
from bernjax._distribution.basis import host_basis
from bernjax._distribution.dispatch import elevated
from bernjax._distribution.scale import Place, Support
from bernjax._solve.observations import Points
from bernjax._solve.region import Restriction

from .constraint import on_unit_scale
from .diagnostics import Diagnostics, Misfit
from .options import Options

_SMALL_TABLE = 2**16  # entries: up to here, a plain table gives the cdf ten times as quickly


class Path(NamedTuple):
    """One entry for each candidate degree. `log_likelihood` is in the data's units."""

    degrees: AnyArray
    log_likelihood: AnyArray
    gap: AnyArray
    score: AnyArray


class Solution(NamedTuple):
    """A maximum at one degree. Zeros may follow the weights and the shares."""

    degree: Degree
    weights: AnyArray
    shares: AnyArray
    mode: Degree


class Outcome(NamedTuple):
    sample: Sample
    restriction: Restriction
    solution: Solution  # at the chosen degree
    weights: AnyArray  # of the estimate: the solution's, unless the candidates are averaged
    weights_degree: Degree
    log_likelihood: Scalar
    gap: Scalar
    converged: Flag
    status: AnyArray | int
    path: Path
    step: Scalar  # of the rounding that was noticed, or 0
    diagnostics: Diagnostics = Diagnostics()
    pruned: Flag = False  # whether the path is exact only at the chosen degree

    @property
    def degree(self) -> Degree:
        return self.solution.degree

    def trimmed(self) -> "Outcome":
        """One concrete row of a batch or a trace, without its padding, in float64."""
        outcome = widened(self)
        sample, solution, path = outcome.sample, outcome.solution, outcome.path
        observations = sample.observations.select(sample.observations.counts > 0)
        source = sample.source
        if source and sample.groups is None:  # which would number its rows
            source = source.select(source.counts > 0)
        last = np.flatnonzero((path.log_likelihood != -np.inf) | (path.gap != np.inf))[-1]
        return outcome._replace(
            sample=sample._replace(observations=observations, source=source),
            solution=solution._replace(weights=solution.weights[: solution.degree + 1]),
            weights=outcome.weights[: outcome.weights_degree + 1],
            path=Path(*(column[: last + 1] for column in path)),
        )


class Candidates(NamedTuple):
    """What a search found, with an entry for each degree."""

    degrees: np.ndarray
    log_likelihood: AnyArray  # relative to the uniform density's
    gap: AnyArray
    score: AnyArray
    solved: Flag  # on the observations themselves; the others' log-likelihoods are estimates
    used: AnyArray  # whether it is part of the estimate
    best: Degree  # an index


def reported(
    sample: Sample,
    restriction: Restriction,
    options: Options,
    candidates: Candidates,
    solution: Solution,
    estimate: tuple[AnyArray, Degree, Scalar],
    points: Points | None,
    patterns: Patterns,
    step: Scalar,
    rounding_loss: Scalar,
) -> Outcome:
    """The outcome with its status. `estimate` has the weights, their degree and log-likelihood.

    `points` are the distinct exact values, if the degree was chosen from any.
    """
    degrees, values, gaps, scores, solved, used, best = candidates
    counts, (weights, weights_degree, value) = sample.observations.counts, estimate
    converged = gaps <= options.effort.tolerance(counts, restriction)
    short = solved & (values > -np.inf) & ~converged
    at_lower, at_upper = options.criterion.at_edges(degrees, best)
    pile = patterns.pile(sample.support)
    if options.candidates:  # then a pile matters only if it drives the choice to the top
        pile = Pile(*(flag & at_upper for flag in pile))
    is_plain = isinstance(sample.support, Support)
    diagnostics = Diagnostics()
    if options.selects:
        misfit = Misfit() if points is None else _misfit(points, weights, weights_degree)
        diagnostics = Diagnostics.of_sample(sample.n, sample.design, counts, misfit)
    diagnostics = diagnostics._replace(
        short=short.sum(),
        shortfall=gaps.max(where=short, initial=0),
        at_lower=at_lower,
        at_upper=at_upper,
        pile=pile,
        heavy_tail=is_plain and (solution.degree < patterns.degree_for_tail * ~pile.found),
        rounding_loss=sample.design.efficiency * rounding_loss,
    )
    return Outcome(
        sample=sample,
        restriction=restriction,
        solution=solution,
        weights=weights,
        weights_degree=weights_degree,
        log_likelihood=value + sample.base_log_likelihood,
        gap=gaps.max(where=used, initial=0),
        converged=(converged | ~used).all(),
        status=diagnostics.status,
        path=Path(degrees, values + sample.base_log_likelihood, gaps, scores),
        step=step,
        diagnostics=diagnostics,
    )


@np.errstate(all="ignore")
def _misfit(points: Points, weights: AnyArray, degree: Degree) -> Misfit:
    """With its place on the unit scale."""
    weights, inside = elevated(weights, degree, len(weights) - 1), np.zeros((), bool)
    if len(weights) * len(points.t) <= _SMALL_TABLE:
        cdf = weights.cumsum() @ host_basis(len(weights), points.t, points.u)[1:]
    else:
        cdf = beta_mixture._unit_cdf(weights, Place(points.t, points.u, inside, inside))
    return Misfit.largest(points.t, points.counts, cdf)


def failed(status: Status, like: Outcome | None, options: Options) -> Outcome:
    """The outcome of a row that could not be fitted."""
    nan, degree = np.full(1, np.nan), (options.candidates or (0,))[0]
    weights, nowhere = np.full(degree + 1, np.nan), Support.between(np.nan, np.nan)
    sample = Sample(Points(nan, nan, nan), nowhere, np.nan, 0.0)
    restriction = on_unit_scale(options.constraint, nowhere)
    if like is not None:
        sample, restriction = like.sample, like.restriction
    sample, restriction = blank((sample, restriction))
    support = jax.tree.map(lambda _: np.nan, sample.support)
    return Outcome(
        sample=sample._replace(support=support, base_log_likelihood=np.nan),
        restriction=restriction,
        solution=Solution(degree, weights, weights, 0),
        weights=weights,
        weights_degree=degree,
        log_likelihood=np.nan,
        gap=np.inf,
        converged=False,
        status=int(status),
        path=Path(np.array([degree]), nan, nan, nan),
        step=0.0,
    )


def _rows(*leaves: np.ndarray, fill: float = 0) -> np.ndarray:
    if np.ndim(leaves[0]) == 0:
        return np.array(leaves)
    table = np.full((len(leaves), max(map(len, leaves)), *leaves[0].shape[1:]), float(fill))
    for row, leaf in zip(table, leaves, strict=True):
        row[: len(leaf)] = leaf
    return table


def stacked(trees: Sequence[T]) -> T:
    """As one tree with a leading axis. Zeros fill the shorter rows."""
    flat = [jax.tree.flatten(tree) for tree in trees]
    if len(kinds := {structure for _, structure in flat}) > 1:
        raise TypeError(
            f"A batch holds one kind of data, but this one mixes {len(kinds)}. Fit each kind in a "
            "batch of its own; `Censored(x, x)` and `Noisy(x, 0)` are exact values."
        )
    return flat[0][1].unflatten(map(_rows, *(leaves for leaves, _ in flat)))


def stack(outcomes: Sequence[Outcome]) -> Outcome:
    rest = stacked([outcome._replace(path=None) for outcome in outcomes])
    return rest._replace(path=stacked_paths([outcome.path for outcome in outcomes]))


def stacked_paths(paths: Sequence[Path]) -> Path:
    """A degree that a row's search did not reach has a log-likelihood of -inf and a gap of inf."""
    degrees, values, gaps, scores = zip(*paths, strict=True)
    return Path(
        np.tile(max(degrees, key=len), (len(paths), 1)),
        _rows(*values, fill=-np.inf),
        _rows(*gaps, fill=np.inf),
        _rows(*scores, fill=-np.inf),
    )


def common_weights(outcome: Outcome, options: Options) -> AnyArray:
    """The weights, elevated to the degree that their array has room for."""
    weights, degrees, top = outcome.weights, outcome.weights_degree, outcome.weights.shape[-1] - 1
    if in_jax(weights):
        return elevated(weights, degrees if options.selects and not options.averages else top, top)
    weights = np.array(weights)
    for degree in set(np.ravel(degrees)) - {top}:
        weights[degrees == degree] = elevated(weights[degrees == degree], degree, top)
    return weights


def widened(tree: T) -> T:
    """With NumPy's float64, int and bool for leaves."""

    def convert(leaf: AnyArray) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype({"f": float, "i": int}.get(leaf.dtype.kind, bool))[()]

    return jax.tree.map(convert, tree)


def blank(tree: T) -> T:
    """With zeros for leaves, and one row in each array."""
    return jax.tree.map(lambda a: np.zeros_like(a[:1] if np.ndim(a) else a)[()], tree)


class Labels(NamedTuple):
    column: str | None = None
    grouped_by: str | None = None
    keys: tuple[Hashable, ...] | None = None  # of a batch's groups
    group: str | None = None  # of one fit that was taken from such a batch

    @classmethod
    def of(cls, data: Any, keys: tuple[Hashable, ...] | None = None) -> Self:
        if keys is None:
            return cls(series_name(data))
        if isinstance(data, dict):
            return cls(_shared(map(series_name, data.values())), None, keys)
        # A groupby's sizes are indexed by the columns that it was grouped by.
        by = data.size().index.names if hasattr(data, "ngroups") else ()
        column = series_name(getattr(data, "obj", None))
        return cls(column, ", ".join(str(name) for name in by if name is not None) or None, keys)

    def of_row(self, row: int) -> Self:
        if self.keys is None:
            return self
        prefix = f"{self.grouped_by} = " if self.grouped_by else ""
        return type(self)(self.column, group=prefix + key_in_words(self.keys[row]))

    @property
    def subject(self) -> str:
        """What a title adds, as in " of price, cut = Fair"."""
        by = f" by {self.grouped_by}" if self.grouped_by else ""
        words = ", ".join(filter(None, (self.column, self.group)))
        return f" of {words}{by}" if words else by


def key_in_words(key: Hashable) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _shared(names: Iterable[str | None]) -> str | None:
    first, *others = set(names)
    return None if others else first
