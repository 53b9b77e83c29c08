"""`Fit`: the result of fitting, and what can be asked of it."""

from __future__ import annotations

import numbers
import os
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import field, replace
from functools import cached_property
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Flag, Scalar, T, in_jax, is_traced, padded, record
from bernjax._core.basis import Degree
from bernjax._core.checks import one_of
from bernjax._core.compiling import lenient
from bernjax._core.parallel import in_threads
from bernjax._core.status import Status, warn
from bernjax._distribution.bernstein import Bernstein, unchecked
from bernjax._distribution.scale import warp_of
from bernjax._errors.intervals import check_request
from bernjax._report.tables import Estimate

from . import smooth
from .bootstrap import bootstrap_interval, smooth_bootstrap
from .exact import fit_many
from .exact_errors import (
    Function,
    caution,
    information_interval,
    observed_information,
    weight_errors,
)
from .options import Options
from .outcome import Labels, Outcome, Path, common_weights, stacked_paths
from .plot import draw, draw_groups
from .smooth_outcome import AnyOutcome, SmoothOutcome
from .summary import QUANTITIES, estimates, of_batch, of_one

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@record
class Fit:
    """What `fit` and `fit_batch` return. A pytree; of NumPy arrays, unless it was traced.

    From a batch every field has a leading axis, and `fits[i]` is row i's `Fit`. In a batch or from
    a trace, `dist` is elevated to a common degree, which leaves the density unchanged.

    >>> fit = bj.fit([0.1, 0.1, 0.1, 0.9], (0, 1), degree=1)
    >>> print(fit.dist.weights.round(4), fit.standard_errors().round(4))
    [0.8125 0.1875] [0.2706 0.2706]
    """

    dist: Bernstein
    _outcome: AnyOutcome
    _options: Options = field(metadata={"static": True})
    _labels: Labels = field(default=Labels(), metadata={"static": True})

    @classmethod
    def _from_outcome(
        cls, outcome: AnyOutcome, options: Options, labels: Labels | None = None
    ) -> Fit:
        if not in_jax(outcome):
            outcome = jax.tree.map(lambda leaf: np.asarray(leaf)[()], outcome)
        scale = jax.tree.map(
            lambda a: float(a) if isinstance(a, float) else a, outcome.sample.support
        )
        is_smooth = isinstance(outcome, SmoothOutcome)
        weights = outcome.weights if is_smooth else common_weights(outcome, options)
        dist = unchecked(weights, scale.low, scale.high, warp_of(scale))
        return cls(dist, outcome, options, labels or Labels())

    @property
    def degree(self) -> Degree:
        """The chosen degree; with `criterion="average"`, the one with the best score."""
        return self._outcome.degree

    @property
    def log_likelihood(self) -> Scalar:
        """In the data's units: for exact values, the sum of `dist.log_prob`."""
        if isinstance(self._outcome, SmoothOutcome) and np.any(is_traced(self) or self._fitted):
            return self._each_row(lambda outcome, *_: outcome.log_likelihood)
        return (
            self._outcome.log_likelihood
            if isinstance(self._outcome, Outcome)
            else self.gap * np.nan
        )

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
    def status(self) -> Status | AnyArray:
        """What may be wrong, as `Status` flags. In a batch or under a trace, an integer array."""
        status = self._outcome.status
        return status if is_traced(status) or np.ndim(status) else Status(int(status))  # pyright: ignore

    @property
    def n(self) -> Scalar:
        """The number of observations: the sum of the sample weights, if they count copies."""
        n = self._outcome.sample.n
        is_whole = isinstance(n, np.ndarray | np.floating) and np.all((n % 1 == 0) & (n < 2**53))
        return np.asarray(n, int)[()] if is_whole else n

    @property
    def path(self) -> Path:
        """`degrees`, `log_likelihood`, `gap` and `score`, with one entry for each candidate.

        The automatic search rules most candidates out unsolved, so the first use solves them.
        """
        if isinstance(self._outcome, SmoothOutcome):
            value = self.log_likelihood
            return Path(*(a[..., None] for a in (self.degree, value, self.gap, value)))  # pyright: ignore
        is_whole = is_traced(self) or not np.any(self._outcome.pruned)
        return self._outcome.path if is_whole else self._solved_path

    @cached_property
    def _solved_path(self) -> Path:
        rows, options = self._rows(), replace(self._options, whole_path=True)
        pruned = [row for row, outcome in enumerate(rows) if outcome.pruned]
        work = fit_many(lambda k: rows[k].sample, pruned, options)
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
        self._require_concrete("summary")
        if self._batch_shape:
            return of_batch(self._outcome, self._options, self.dist, self._labels)
        return of_one(self._outcome.trimmed(), self._options, self._labels, weights)

    def to_dict(self) -> dict[str, np.ndarray]:
        """The table of `summary()`, as columns for a data frame: the mean, spread and quantiles.

        Returns:
            The columns `name`, `value`, `standard_error`, `lower` and `upper`. A batch has a row
            for each quantity of each fit, and also the columns `sample`, with its key, and
            `converged`.
        """
        self._require_concrete("to_dict")
        found = self._each_row(lambda outcome, *_: estimates(outcome, self._options))
        columns = found.to_dict(QUANTITIES * np.size(self.gap))
        if not self._batch_shape:
            return columns
        keys = _as_column(self.keys) if self._labels.keys else np.arange(np.size(self.gap))
        sample, converged = (np.repeat(a, len(QUANTITIES)) for a in (keys, self.converged))
        return {"sample": sample, **columns, "converged": converged}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `dist` to a JSON file, for `bernjax.load`. To keep the rest, pickle the fit."""
        self.dist.save(path)

    def information(self) -> AnyArray:
        """The observed information about `dist`'s weights p_1..p_m, with p_0 = 1 - their sum.

        For a smooth fit it is the penalised information about the 58 coefficients of its logits.
        """

        def one(outcome: AnyOutcome, weights: AnyArray, _: int) -> AnyArray:
            if isinstance(outcome, SmoothOutcome):
                return smooth.errors(outcome, self._options).information
            return observed_information(outcome.sample.observations, weights)

        return self._each_row(one)

    def covariance(self) -> AnyArray:
        """The covariance of all of `dist`'s weights, with the degree taken as given.

        Warns if a weight is on the boundary or the information is singular: see `estimate`.
        """
        return self._weight_errors(lambda factor: factor.T @ factor)

    def standard_errors(self) -> AnyArray:
        """The square roots of the diagonal of `covariance()`."""
        return self._weight_errors(lambda factor: (factor**2).sum(axis=0) ** 0.5)

    def estimate(
        self,
        fn: Callable[[Bernstein], object],
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        method: str = "information",
        key: Array | int | None = None,
    ) -> Estimate:
        """`fn(dist)`, with its standard error and confidence interval.

        Args:
            fn: A differentiable JAX function from one `Bernstein` to a number or an array. If the
                degree was selected it is called at other degrees too, so it must depend on the
                density alone and not on the weights.
            level: The confidence level.
            simultaneous: Whether the intervals should hold for all entries at once, as a band.
            method: "information" uses the delta method: at a fixed degree m, or at 2m + 2 to allow
                for a selected one. "bootstrap" refits 200 resamples or more.
            key: A JAX random key or an integer seed, for the bootstrap. Without one, the resamples
                are always the same.
        """
        one_of(method, ("information", "bootstrap"), "method")
        check_request(fn, level)
        quantity = Function(self._options.shifts, fn, many=np.size(self.gap) > 8)
        if method == "bootstrap":
            self._require_concrete('estimate(method="bootstrap")')
        seed = _seed(key) if method == "bootstrap" else []
        request = self._options, fn, level, simultaneous

        def of_smooth(outcome: SmoothOutcome) -> Estimate:
            return smooth.interval(outcome, *request)

        by_information = smooth.compiled(of_smooth) if quantity.many else of_smooth

        def one(outcome: AnyOutcome, weights: AnyArray, row: int) -> Estimate:
            if isinstance(outcome, SmoothOutcome):
                if method == "bootstrap":
                    return smooth_bootstrap(outcome, *request, np.random.default_rng([*seed, row]))
                return by_information(outcome)
            value = quantity.value(
                padded(weights, len(weights) + quantity.shifts), outcome.sample.support
            )
            arguments = (outcome, self._options, quantity, value, level, simultaneous)
            if method == "bootstrap":
                return bootstrap_interval(*arguments, np.random.default_rng([*seed, row]))
            return information_interval(*arguments)

        return self._each_row(one)

    def plot(self, kind: str | None = None, *, ax: Axes | None = None) -> Figure:
        """Draw the fit with matplotlib, and return the figure.

        Args:
            kind: For one fit, "density", "cdf", "quantiles", or the exact fit's "path". By default
                all are drawn, or the density alone if `ax` is given. For a batch, "density" or
                "cdf" lays the fits over each other, and "ridgeline" stacks them, which is the
                default for 9 to 60 fits.
            ax: The axes for one panel.
        """
        self._require_concrete("plot")
        if self._batch_shape:
            return draw_groups(self.dist, self._labels, kind, ax)
        return draw(self._outcome.trimmed(), self._options, self._labels, kind, ax)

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

    def __repr__(self) -> str:
        if not isinstance(self.gap, np.ndarray | np.floating | Array) or is_traced(self):
            return f"Fit(dist={self.dist!r})"
        if self._batch_shape:
            return f"Fit(batch_shape={self._batch_shape}, converged={np.sum(self.converged)})"
        status = Status(int(self.status)).name
        return (
            f"Fit(degree={self.degree}, n={self.n}, log_likelihood={self.log_likelihood:.6f}, "
            f"gap={self.gap:.1e}, converged={self.converged}, status={status})"
        )

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.gap)

    @property
    def _fitted(self) -> np.ndarray:
        return ~np.isnan(np.asarray(self._outcome.weights)[..., 0])

    def _require_concrete(self, method: str) -> None:
        if is_traced(self):
            raise TypeError(f"`{method}` needs a concrete fit. Call it outside jit, vmap or grad.")

    def _weight_errors(self, reduce: Callable[[AnyArray], AnyArray]) -> AnyArray:
        def one(outcome: AnyOutcome, weights: AnyArray, _: int) -> tuple:
            if isinstance(outcome, SmoothOutcome):
                return reduce(smooth.errors(outcome, self._options).of_weights.factor), False, False
            factor, *flags = weight_errors(outcome, self._options, len(weights) - 1)
            return reduce(factor), *flags

        result, *flags = self._each_row(one)
        if not is_traced(result) and (message := caution(*flags)):
            warn(f"{message} For intervals on the density or its summaries, use `estimate`.")
        return result

    def _rows(self) -> list:
        whole = jax.tree.map(np.asarray, jax.device_get(self._outcome))
        return [
            jax.tree.map(itemgetter(at), whole).trimmed() for at in np.ndindex(self._batch_shape)
        ]

    def _each_row(self, function: Callable[[AnyOutcome, AnyArray, int], T]) -> T:
        """`function(outcome, dist.weights, row)` for each row. A row that failed gets NaN."""
        shape = self._batch_shape
        if is_traced(self):

            def mapped(outcome: AnyOutcome, weights: Array) -> T:
                return function(outcome, weights, 0)

            for _ in shape:
                mapped = jax.vmap(mapped)
            with lenient():
                return mapped(*jax.tree.map(jnp.asarray, (self._outcome, self.dist.weights)))

        outcomes = self._rows()
        weights = np.reshape(jax.device_get(self.dist.weights), (len(outcomes), -1)).astype(float)
        fitted = np.flatnonzero(self._fitted)
        if not len(fitted):
            raise ValueError("There is no fitted density to work from. See `status` for the cause.")

        def one(row: int) -> T:
            return function(outcomes[row], weights[row], row)

        def gathered(*results: np.ndarray) -> np.ndarray:
            rows = np.stack(results)
            table = np.full((len(weights), *rows.shape[1:]), np.nan if rows.dtype == float else 0)
            table[fitted] = rows
            return table.reshape((*shape, *rows.shape[1:]))[()]

        return jax.tree.map(gathered, one(fitted[0]), *in_threads(one, fitted[1:].tolist()))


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
