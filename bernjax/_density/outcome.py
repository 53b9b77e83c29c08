"""What fitting one sample produces, by either fit; and outcomes of different sizes as one batch."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from bernjax._core.arrays import AnyArray, Flag, Scalar, T, constant, in_jax, namespace, on_host
from bernjax._core.basis import Degree, elevate
from bernjax._core.frames import series_name
from bernjax._core.status import Status
from bernjax._data.point_masses import Tally
from bernjax._data.sample import Sample
from bernjax._distribution.bernstein import Bernstein, unchecked
from bernjax._distribution.scale import Scale, Support, warp_of
from bernjax._distribution.wrappers import Discrete, Inflated
from bernjax._report.findings import Finding, Findings, invalid_input, status_of, unless
from bernjax._solve.observations import Points
from bernjax._solve.penalty import Parameters
from bernjax._solve.region import Restriction

from .options import Options


class Path(NamedTuple):
    """One entry for each candidate degree. `log_likelihood` is in the data's units."""

    degrees: AnyArray
    log_likelihood: AnyArray
    gap: AnyArray
    score: AnyArray


class Solution(NamedTuple):
    """The exact fit's maximum at one degree. Zeros may follow the weights and the shares."""

    degree: Degree
    weights: AnyArray
    shares: AnyArray
    mode: Degree
    restriction: Restriction

    def trimmed(self) -> "Solution":
        width = int(np.max(self.degree)) + 1
        return self._replace(
            weights=self.weights[..., :width],
            shares=self.shares[..., : self.restriction.size(width)],
        )


S = TypeVar("S", Solution, Parameters)
Fitted = Bernstein | Discrete | Inflated


class Outcome(NamedTuple, Generic[S]):
    """In a batch each leaf has a leading axis, and zeros fill the shorter rows."""

    sample: Sample
    solution: S  # what the errors start from
    degree: Degree  # the chosen one
    weights: AnyArray  # of the estimate, whose degree is higher if candidates were averaged
    weights_degree: Degree
    log_likelihood: Scalar
    gap: Scalar
    converged: Flag
    findings: Findings
    path: Path
    step: Scalar = 0.0  # of the rounding that was noticed, or 0
    pruned: Flag = False  # whether the path is exact only at the chosen degree
    masses: AnyArray | None = None  # at the values of the sample's tally

    @property
    def status(self) -> AnyArray | int:
        return status_of(self.findings)

    def dist(self, degree: int | None = None) -> Bernstein:
        """The estimate of one fit, at that degree or else the highest its array has room for."""
        degree = len(self.weights) - 1 if degree is None else degree
        return on_scale(elevate(self.weights, self.weights_degree, degree), self.sample.support)

    def whole(self, options: Options, degree: int | None = None) -> Fitted:
        """That estimate, with any steps."""
        return wrapped(self.dist(degree), self.sample.tally, self.masses, options)

    def trimmed(self) -> "Outcome[S]":
        """Concrete and in float64, without the padding that no row of the batch needs."""
        outcome = on_host(self).with_used_masses()
        sample, path, rank = outcome.sample, outcome.path, np.ndim(self.gap)

        def present(rows: Any) -> Any:
            kept = np.flatnonzero((rows.counts > 0).any(axis=tuple(range(rank))))
            return jax.tree.map(lambda column: column.take(kept, axis=rank), rows)

        source = sample.source
        if source and source.groups is None:  # which would number its rows
            source = present(source)
        was_tried = (path.log_likelihood != -np.inf) | (path.gap != np.inf)
        if (tally := sample.tally) and tally.source and tally.source.groups is None:
            tally = tally._replace(source=present(tally.source))
        return outcome._replace(
            sample=sample._replace(
                observations=present(sample.observations), source=source, tally=tally
            ),
            solution=outcome.solution and outcome.solution.trimmed(),
            weights=outcome.weights[..., : np.max(outcome.weights_degree) + 1],
            path=Path(*(column[..., : was_tried.nonzero()[-1].max() + 1] for column in path)),
        )

    def with_used_masses(self) -> "Outcome[S]":
        """Concrete, without frequencies that got no share, or entries that no row uses."""
        if (tally := self.sample.tally) is None or (masses := self.masses) is None:
            return self
        is_used = (tally.is_used > 0) & ((masses > 0) | (not tally.are_mixed))
        tally = tally._replace(is_used=is_used).trimmed()
        sample = self.sample._replace(tally=tally)
        return self._replace(sample=sample, masses=masses[..., : tally.values.shape[-1]])

    def unless_failed(self, is_valid: Flag, is_feasible: Flag = True) -> "Outcome[S]":
        """NaN and a status, where one concrete fit would have raised."""
        xp = namespace(self.gap, is_valid, is_feasible)
        is_valid, is_feasible = (
            xp.broadcast_to(a, np.shape(self.gap)) for a in (is_valid, is_feasible)
        )
        good = xp.logical_and(is_valid, is_feasible)

        def or_nan(leaf: Scalar) -> Scalar:
            if not jnp.issubdtype(xp.result_type(leaf), jnp.floating):
                return leaf
            return xp.where(
                good.reshape(*good.shape, *[1] * (np.ndim(leaf) - good.ndim)), leaf, np.nan
            )

        findings = unless(Finding(Status.INFEASIBLE, _infeasible, ~is_feasible), self.findings)
        solution, weights, value, path, masses = jax.tree.map(
            or_nan, (self.solution, self.weights, self.log_likelihood, self.path, self.masses)
        )
        return self._replace(
            sample=self.sample._replace(n=xp.where(is_valid, self.sample.n, 0)),
            solution=solution,
            weights=weights,
            log_likelihood=value,
            gap=xp.where(good, self.gap, np.inf),
            converged=good & self.converged,
            findings=unless(Finding(Status.INVALID_INPUT, invalid_input, ~is_valid), findings),
            path=constant(path),
            masses=masses,
        )


def _infeasible(_: object) -> str:
    return (
        "No candidate degree can meet the constraint. Relax it, or change the support or the "
        "degree."
    )


def on_scale(weights: AnyArray, scale: Scale) -> Bernstein:
    return unchecked(weights, *scale.ends, warp_of(scale))


def wrapped(
    dist: Bernstein, tally: Tally | None, masses: AnyArray | None, options: Options
) -> Fitted:
    """With the steps that the fit was asked for."""
    rounded = Discrete._of(dist=dist) if options.steps.discrete else dist
    if tally is None or masses is None or not (masses.shape[-1] or options.steps.values is None):
        return rounded
    return Inflated._of(dist=rounded, values=tally.listed(), masses=masses)


class Part(NamedTuple):
    """Some rows of a batch."""

    rows: np.ndarray
    outcome: Outcome  # with a leading axis

    @classmethod
    def of(cls, outcomes: Mapping[int, Outcome]) -> "Part":
        paths = stacked_paths([outcome.path for outcome in outcomes.values()])
        whole = _stacked([outcome._replace(path=None) for outcome in outcomes.values()])
        return cls(np.array([*outcomes]), whole._replace(path=paths))


def as_batch(parts: Sequence[Part], is_feasible: np.ndarray, options: Options) -> Outcome:
    """One outcome for all the rows. One that is in none of the parts gets NaN and a status."""
    count, degree = len(is_feasible), (options.candidates or (0,))[0]
    rows = [part.rows for part in parts] or [np.zeros(0, int)]
    outcomes = [part.outcome for part in parts] or [Part.of({0: _nothing(degree)}).outcome]
    is_fitted = np.isin(np.arange(count), np.concatenate(rows))

    def joined(*leaves: np.ndarray, fill: float = 0) -> np.ndarray:
        shape = np.max([leaf.shape for leaf in leaves], axis=0)[1:]
        table = np.full((count, *shape), fill, np.result_type(*leaves))
        for own, leaf in zip(rows, leaves, strict=True):
            table[(own, *map(slice, leaf.shape[1:]))] = leaf[: len(own)]
        return table

    def or_else(filler: Scalar, leaf: np.ndarray) -> np.ndarray:
        return np.where(is_fitted, leaf, filler)

    flat = _flattened([outcome._replace(path=None) for outcome in outcomes])
    batch = flat[0][1].unflatten(map(joined, *(leaves for leaves, _ in flat)))
    path = stacked_paths([outcome.path for outcome in outcomes], joined)
    scale = jax.tree.map(partial(or_else, np.nan), batch.sample.support)
    return batch._replace(
        sample=batch.sample._replace(support=scale),
        degree=or_else(degree, batch.degree),
        weights_degree=or_else(degree, batch.weights_degree),
        path=path,
    ).unless_failed(is_fitted | ~is_feasible, is_feasible)


def _nothing(degree: int) -> Outcome:
    """Stands in where no row at all could be fitted."""
    zero, weights = np.zeros(1), np.zeros(degree + 1)
    sample = Sample(Points(zero, zero, zero), Support(0.0, 0.0, 0.0), 0.0, 0.0)
    path = Path(np.array([degree]), zero, zero, zero)
    return Outcome(sample, None, degree, weights, degree, 0.0, 0.0, False, (), path)  # pyright: ignore


def _rows(*leaves: np.ndarray, fill: float = 0) -> np.ndarray:
    if np.ndim(leaves[0]) == 0:
        return np.array(leaves)
    table = np.full((len(leaves), max(map(len, leaves)), *leaves[0].shape[1:]), float(fill))
    for row, leaf in zip(table, leaves, strict=True):
        row[: len(leaf)] = leaf
    return table


def _stacked(trees: Sequence[T]) -> T:
    """As one tree with a leading axis. Zeros fill the shorter rows."""
    flat = _flattened(trees)
    return flat[0][1].unflatten(map(_rows, *(leaves for leaves, _ in flat)))


def _flattened(trees: Sequence[object]) -> list[tuple[list, PyTreeDef]]:  # pyright: ignore
    flat = [jax.tree.flatten(tree) for tree in trees]
    if len(kinds := {structure for _, structure in flat}) > 1:
        raise TypeError(
            f"A batch holds one kind of data, but this one mixes {len(kinds)}. Fit each kind in a "
            "batch of its own; `Censored(x, x)` and `Noisy(x, 0)` are exact values."
        )
    return flat


def stacked_paths(paths: Sequence[Path], join: Callable[..., np.ndarray] = _rows) -> Path:
    """A degree that a row's search did not reach has a log-likelihood of -inf and a gap of inf."""
    (degrees, *columns), fills = zip(*paths, strict=True), (-np.inf, np.inf, -np.inf)
    values, gaps, scores = (join(*own, fill=fill) for own, fill in zip(columns, fills, strict=True))
    longest = max((np.atleast_2d(own)[0] for own in degrees), key=len)
    return Path(np.tile(longest, (len(values), 1)), values, gaps, scores)


def common_weights(outcome: Outcome, options: Options) -> AnyArray:
    """The weights, elevated to the degree that their array has room for."""
    weights, degrees, top = outcome.weights, outcome.weights_degree, outcome.weights.shape[-1] - 1
    if in_jax(weights):
        return elevate(weights, degrees if options.selects and not options.averages else top, top)
    weights = np.array(weights)
    for degree in set(np.ravel(degrees).tolist()) - {top}:
        weights[degrees == degree] = elevate(weights[degrees == degree], degree, top)
    return weights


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
