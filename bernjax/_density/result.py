"""`Fit`: the result of fitting, and what can be asked of it."""

from __future__ import annotations

import numbers
import os
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import field, fields, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Flag, Scalar, T, in_jax, is_traced, on_host, record
from bernjax._core.basis import Degree
from bernjax._core.checks import one_of, require_concrete
from bernjax._core.compiling import calling_user_code, lenient
from bernjax._core.compression import tie_labels
from bernjax._core.parallel import FEWEST_STACKED, map_table
from bernjax._core.status import Status, warn
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.scale import without_unused_peaks
from bernjax._distribution.wrappers import innermost
from bernjax._errors.intervals import Uncertainty, check_request
from bernjax._errors.result import Result
from bernjax._report.findings import Findings
from bernjax._report.tables import Estimate, Report, Text

from .bootstrap import bootstrap
from .diagnostics import Context, small_weights
from .estimators import Estimator
from .exact_errors import caution
from .options import Options
from .outcome import Fitted, Labels, Outcome, Path, common_weights, on_scale, stacked_paths, wrapped
from .plot import draw
from .plot_groups import draw_groups
from .summary import of_batch, of_one, quantities

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEAST_WEIGHT = 1e-3  # of all rows together. With less, an interval says nothing at all.


@record
class Fit(Result):
    """What `fit` and `fit_batch` return. A pytree; of NumPy arrays, unless it was traced.

    From a batch every field has a leading axis, and `fits[i]` is row i's `Fit`. In a batch or from
    a trace, `dist` is elevated to a common degree, which leaves the density unchanged.

    >>> fit = bj.fit([0.1, 0.1, 0.1, 0.9], (0, 1), degree=1)
    >>> print(fit.dist.weights.round(4), fit.standard_errors().round(4))
    [0.8125 0.1875] [0.2706 0.2706]
    """

    dist: Fitted
    _outcome: Outcome
    _options: Options = field(metadata={"static": True})
    _labels: Labels = field(default=Labels(), metadata={"static": True})

    @classmethod
    def _from_outcome(cls, outcome: Outcome, options: Options, labels: Labels | None = None) -> Fit:
        if not in_jax(outcome):
            outcome = jax.tree.map(lambda leaf: np.asarray(leaf)[()], outcome)
        scale = jax.tree.map(
            lambda a: float(a) if isinstance(a, float) else a, outcome.sample.support
        )
        if not in_jax(outcome):
            outcome = outcome.with_used_masses()
        dist = on_scale(common_weights(outcome, options), scale)
        dist = wrapped(dist, outcome.sample.tally, outcome.masses, options)
        return cls(dist, outcome, options, labels or Labels())

    @property
    def degree(self) -> Degree:
        """The chosen degree; with `criterion="average"`, the one with the best score."""
        return self._outcome.degree

    @property
    def log_likelihood(self) -> Scalar:
        """In the data's units: for exact values, the sum of `dist.log_prob`."""
        is_apart = self._estimator.bins_rows or self._options.has_steps
        if is_apart and (is_traced(self) or self._fitted.any()):
            return self._each_outcome("log_likelihood")
        return self._outcome.log_likelihood

    @property
    def gap(self) -> Scalar:
        """No weights of this degree have a log-likelihood higher by more than this.

        For a smooth fit it is no proof: it is the gain that the last Newton step promised.
        """
        return self._outcome.gap

    @property
    def converged(self) -> Flag:
        """Whether `gap` is at most `tol`."""
        return self._outcome.converged

    @property
    def n(self) -> Scalar:
        """The number of observations: the sum of the sample weights, if they count copies."""
        n = self._outcome.sample.total
        is_whole = isinstance(n, np.ndarray | np.floating) and np.all((n % 1 == 0) & (n < 2**53))
        return np.asarray(n, int)[()] if is_whole else n

    @property
    def path(self) -> Path:
        """`degrees`, `log_likelihood`, `gap` and `score`, with one entry for each candidate.

        The automatic search rules most candidates out unsolved, so the first use solves them.
        """
        path = self._outcome.path
        if not self._options.selects:
            value = self.log_likelihood[..., None]  # pyright: ignore
            return path._replace(
                log_likelihood=value, score=path.score + (value - path.log_likelihood)
            )
        path = path if is_traced(self) or not np.any(self._outcome.pruned) else self._solved_path
        if not self._options.has_steps:
            return path
        more = (self.log_likelihood - self._outcome.log_likelihood)[..., None]  # pyright: ignore
        return path._replace(log_likelihood=path.log_likelihood + more)

    @cached_property
    def _solved_path(self) -> Path:
        whole, estimator = self._flat(), Estimator.of(replace(self._options, whole_path=True))
        rows = [_row(whole, k) for k in range(np.size(self.gap))]
        pruned = [row for row, outcome in enumerate(rows) if outcome.pruned]
        work = estimator.fit_many(lambda k: rows[k].sample, pruned)
        paths = [outcome.path for outcome in rows]
        for row, result in zip(pruned, work, strict=True):
            paths[row] = paths[row] if isinstance(result, Exception) else result.path
        return Path(*(table.reshape(*self._batch_shape, -1) for table in stacked_paths(paths)))

    @property
    def keys(self) -> tuple[Hashable, ...]:
        """A batch's groups, in order: the keys of a groupby or a dict, and otherwise 0, 1, 2..."""
        if not self._batch_shape:
            raise AttributeError("This is a single fit. Only a batch, from `fit_batch`, has keys.")
        return self._labels.keys or tuple(range(len(self)))

    @property
    def loc(self) -> Mapping[Hashable, Fit]:
        """A batch's fits by key: `fits.loc[2020]` is that group's, where `fits[0]` is the first.

        >>> fits = bj.fit_batch({"a": [0.1, 0.2, 0.6], "b": [0.3, 0.9]}, (0, 1), degree=1)
        >>> print(fits.keys, fits.loc["b"].n)
        ('a', 'b') 2
        """
        return _ByKey(self)

    def summary(self, *, weights: bool = False) -> str:
        """A report to print: what was fitted, what it says, and its status.

        With `weights=True` it ends with a table of the weights and their errors.
        """
        require_concrete("`summary`", self)
        if self._batch_shape:
            tally = Counter(Status(int(status)).name for status in np.ravel(self.status))
            return self._report().text(
                ", ".join(f"{count} {name}" for name, count in tally.most_common())
            )
        if not self._fitted:
            return Text(f"Bernstein fit that failed: {Status(int(self.status)).name}")
        return self._report(weights).text(self._status_in_words())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `dist` to a JSON file, for `bernjax.load`. To keep the rest, pickle the fit."""
        self.dist.save(path)

    def information(self) -> AnyArray:
        """The observed information about `dist`'s weights p_1..p_m, with p_0 = 1 - their sum.

        For a smooth fit it is the penalised information about the 58 coefficients of its logits.
        """
        return self._each_outcome("information", innermost(self.dist).degree)

    def covariance(self) -> AnyArray:
        """The covariance of all of `dist`'s weights, with the degree taken as given.

        Warns if a weight is on the boundary or the information is singular: see `estimate`.
        """
        return self._weight_errors(in_full=True)

    def standard_errors(self) -> AnyArray:
        """The square roots of the diagonal of `covariance()`."""
        return self._weight_errors(in_full=False)

    def estimate(
        self,
        fn: Callable[[Any], object],
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        method: str = "information",
        key: Array | int | None = None,
        extrapolate: bool = False,
    ) -> Estimate:
        """`fn(dist)`, with its standard error and confidence interval.

        Args:
            fn: A differentiable JAX function from one `dist` to a number or an array. If the
                degree was selected it is called at other degrees too, so it must depend on the
                density alone and not on the weights.
            level: The confidence level.
            simultaneous: Whether the intervals should hold for all entries at once, as a band.
            method: "information" uses the delta method. A smooth fit takes the posterior covariance
                of its coefficients. An exact fit takes the inverse information, at about twice
                its degree if that was selected. "bootstrap" refits 200 resamples or more.
            key: A JAX random key or an integer seed, for the bootstrap. Without one, the resamples
                are always the same.
            extrapolate: Whether to trust the fitted tails. By default a long tail may be longer
                than was fitted, and beyond the last finite limit of open intervals it may be
                anything. The bootstrap always trusts them.
        """
        one_of(method, ("information", "bootstrap"), "method")
        check_request(fn, level, self._example)
        estimator = self._estimator
        if not (is_traced(self) or self._batch_shape) and 0 < self.n < _LEAST_WEIGHT:
            raise ValueError(small_weights(Context(self._trimmed, self._options)))
        if method == "information":
            return self._each_outcome(
                "estimate", fn, level, simultaneous, extrapolate, is_users=True
            )
        require_concrete('`estimate(method="bootstrap")`', self)
        seed, whole = _seed(key), self._flat()

        def resampled(rows: np.ndarray) -> Estimate:
            rngs = (np.random.default_rng([*seed, row]) for row in rows)
            return _stacked(
                [
                    bootstrap(fn, _row(whole, row), estimator, level, simultaneous, rng)
                    for row, rng in zip(rows, rngs, strict=True)
                ]
            )

        return self._gathered(resampled, [np.flatnonzero(self._fitted)])

    def plot(self, kind: str | None = None, *, ax: Axes | None = None) -> Figure:
        """Draw the fit with matplotlib, and return the figure.

        The density has a pointwise 95% band. For a simultaneous one, use `estimate`. Whole numbers
        and point masses get bars with intervals.

        Args:
            kind: For one fit, "density", "cdf", "quantiles", or the exact fit's "path". By default
                all are drawn, or the density alone if `ax` is given. For a batch, "density" or
                "cdf" lays the fits over each other, and "ridgeline" stacks them, which is the
                default for 9 to 60 fits.
            ax: The axes for one panel.
        """
        require_concrete("`plot`", self)
        if self._batch_shape:
            return draw_groups(self.dist, self._labels, kind, ax)
        return draw(self._trimmed, self._estimator, self._labels, kind, ax)

    def __len__(self) -> int:
        if not self._batch_shape:
            raise TypeError("This is a single fit. Only a batch, from `fit_batch`, has rows.")
        return self._batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Fit]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, index: Any) -> Fit:
        if not is_traced(index):
            index = np.arange(len(self))[index]  # JAX would clamp an index out of range
        part = jax.tree.map(lambda leaf: leaf[index], self)
        if is_traced(part) or part._batch_shape:
            has_keys = self._labels.keys and not is_traced(index) and np.ndim(index) == 1
            keys = tuple(self.keys[k] for k in index) if has_keys else None
            return replace(part, _labels=self._labels._replace(keys=keys))
        labels = self._labels.of_row(int(index))
        return self._from_outcome(part._outcome.trimmed(), self._options, labels)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.gap)

    @property
    def _fitted(self) -> np.ndarray:
        return ~np.isnan(np.asarray(self._outcome.weights)[..., 0])

    @cached_property
    def _estimator(self) -> Estimator:
        """It remembers the errors that it has worked out for `_trimmed`."""
        return Estimator.of(self._options)

    @cached_property
    def _trimmed(self) -> Outcome:
        return self._outcome.trimmed()

    def __getstate__(self) -> dict[str, object]:
        return {own.name: getattr(self, own.name) for own in fields(self)}

    def _findings(self) -> Findings:
        return self._outcome.findings

    def _messages(self) -> list[str]:
        is_sound = not any(finding.is_found for finding in self._findings())
        return [] if is_sound else Context(self._trimmed, self._options).messages()

    def _uncertainty(self) -> Uncertainty[Bernstein]:
        """That of a single fit. `estimate` serves batches too, so it asks the estimator itself."""
        return self._estimator.uncertainty(self._trimmed)

    def _estimates(self) -> tuple[Sequence[str], Estimate]:
        names, methods = quantities(self._outcome, self._options)
        return names, self._each_outcome("estimate", methods)

    def _report(self, weights: bool = False) -> Report:
        if self._batch_shape:
            return of_batch(on_host(self._outcome), self._estimator, self.dist, self._labels)
        return of_one(self._trimmed, self._estimator, self._labels, weights)

    def _samples(self) -> np.ndarray:
        return _as_column(self.keys) if self._labels.keys else super()._samples()

    def _in_brief(self) -> list[str]:
        return [
            f"degree={self.degree}",
            f"n={self.n}",
            f"log_likelihood={self.log_likelihood:.6f}",
            f"gap={self.gap:.1e}",
        ]

    def _weight_errors(self, in_full: bool) -> AnyArray:
        result, *flags = self._each_outcome("weight_spread", innermost(self.dist).degree, in_full)
        if not is_traced(result) and (message := caution(*flags)):
            warn(f"{message} For intervals on the density or its summaries, use `estimate`.")
        return result

    def _flat(self) -> Outcome:
        """The concrete outcome, with just one leading axis."""
        rank = len(self._batch_shape)
        return jax.tree.map(
            lambda a: np.reshape(a, (np.size(self.gap), *np.shape(a)[rank:])),
            on_host(self._outcome),
        )

    def _each_outcome(self, name: str, *arguments: object, is_users: bool = False) -> Any:
        """The estimator's method for each fit, along the leading axes; in float64 if concrete.

        Fits of about one size go through one program together, if there are enough to repay it.
        That program is kept, unless an argument `is_users`.
        """
        method = partial(_apply, (self._estimator, name, arguments))
        if is_traced(self):
            with lenient():
                return self._for_each(lambda one: method(jax.tree.map(jnp.asarray, one._outcome)))
        if not self._batch_shape and self._fitted:
            return method(self._trimmed)
        whole, fitted = self._flat(), np.flatnonzero(self._fitted)
        sizes = np.c_[2 * whole.degree + 4, (whole.sample.observations.counts > 0).sum(axis=1)]  # pyright: ignore
        classes = tie_labels(np.ceil(np.log2(sizes[fitted].clip(min=(64, 256)))).T)[0]

        def alike(rows: np.ndarray) -> Any:
            # NumPy sums over the few whole numbers that matter, and a program over a thousand.
            if len(rows) < FEWEST_STACKED or self._options.steps.discrete:
                return _stacked([method(_row(whole, row)) for row in rows])
            some = _row(whole, rows)
            sample = some.sample._replace(support=without_unused_peaks(some.sample.support))
            table = (some._replace(sample=sample, path=None, findings=()),)  # pyright: ignore
            if not is_users:
                return map_table(_apply, (Estimator.of(self._options), name, arguments), table)
            return calling_user_code(
                lambda: map_table(lambda _, one: method(one), None, table, keeps_program=False)
            )

        return self._gathered(alike, [fitted[classes == k] for k in np.unique(classes)])

    def _gathered(self, method: Callable[[np.ndarray], T], groups: list[np.ndarray]) -> T:
        """The results for groups of rows, in the batch's shape. A row that failed gets NaN."""
        if not self._fitted.any():
            raise ValueError("There is no fitted density to work from. See `status` for the cause.")

        def table(*parts: np.ndarray) -> np.ndarray:
            rows = np.concatenate(parts)
            filled = np.full(
                (np.size(self.gap), *rows.shape[1:]), np.nan if rows.dtype.kind == "f" else 0
            )
            filled[np.concatenate(groups)] = rows
            return filled.reshape((*self._batch_shape, *rows.shape[1:]))[()]

        return jax.tree.map(table, *map(method, groups))


class _ByKey(Mapping[Hashable, Fit]):
    def __init__(self, fits: Fit) -> None:
        self._fits, self._rows = fits, {key: row for row, key in enumerate(fits.keys)}

    def __getitem__(self, key: Hashable) -> Fit:
        if key not in self._rows:
            raise KeyError(f"There is no group {key!r}. The keys are {self._fits.keys!r:.200}.")
        return self._fits[self._rows[key]]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)


def _as_column(keys: tuple[Hashable, ...]) -> np.ndarray:
    """Numbers or text of one type keep it. Other keys, such as tuples, are objects."""
    is_plain = len(set(map(type, keys))) == 1 and np.isscalar(keys[0])
    return np.array(keys) if is_plain else np.fromiter(keys, object)


def _seed(key: object) -> list[int]:
    if isinstance(key, numbers.Integral):
        key = jax.random.key(int(key))
    if not isinstance(key, Array | np.ndarray | None):
        raise TypeError(f"key must be a JAX random key or an integer seed, not {key!r:.60}.")
    return [] if key is None else jax.random.key_data(key).tolist()  # pyright: ignore


def _apply(call: tuple[Estimator, str, tuple], outcome: Outcome) -> Any:
    estimator, name, arguments = call
    return getattr(estimator, name)(outcome, *arguments)


def _row(batch: Outcome, index: AnyArray | int) -> Outcome:
    return jax.tree.map(itemgetter(index), batch).trimmed()


def _stacked(results: list[T]) -> T:
    if is_traced(results):
        raise TypeError(
            "fn closes over a traced value, but the batch is concrete. Call `estimate` outside "
            "jit, vmap or grad; fn may return an array for many points at once."
        )
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
