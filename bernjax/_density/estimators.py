"""The exact and the smooth fit behind one interface, so that `Fit` need not ask which it has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from bernjax._core.arrays import AnyArray, Flag, Scalar, T, cast, in_jax, matmul
from bernjax._core.parallel import in_blocks
from bernjax._data.batch import Inputs
from bernjax._data.rows import MOST_ROWS
from bernjax._data.sample import CheckedData, Sample, on_unit_scale, read_sample
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.foreign import AnyWarp
from bernjax._errors.intervals import Uncertainty, estimate
from bernjax._report.tables import Estimate, certificate
from bernjax._solve.path import Newton
from bernjax._solve.penalty import Parameters

from . import exact, exact_errors, exact_traced, masses, smooth, smooth_errors
from .constraint import restriction_of
from .mass_errors import with_steps
from .options import Options
from .outcome import Outcome, S, Solution
from .warp_errors import with_peaks, with_tails
from .warps import with_warp

E = TypeVar("E", bound="Estimator")


def _remembered(method: Callable[[E, Outcome], T]) -> Callable[[E, Outcome], T]:
    """Keep the result for the last concrete outcome, so that a summary and a plot share it."""

    def recall(self: E, outcome: Outcome) -> T:
        if in_jax(outcome):
            return method(self, outcome)
        known, result = vars(self).get(method.__qualname__, (None, None))
        if known is not outcome:
            result = method(self, outcome)
            vars(self)[method.__qualname__] = outcome, result
        return result  # pyright: ignore

    return recall


@dataclass(frozen=True)
class Estimator(ABC, Generic[S]):
    options: Options

    title: ClassVar[str]
    # Whether the outcome's log-likelihood is that of binned rows, and not of the rows themselves.
    bins_rows: ClassVar[bool] = False
    row_sizes: ClassVar[tuple[int, ...]]  # of tables. A longer sample is compressed first.

    @staticmethod
    def of(options: Options) -> "Estimator":
        return Smooth(options) if options.smooth else Exact(options)

    @abstractmethod
    def sample(self, checked: CheckedData, warp: AnyWarp | None) -> Sample:
        """The rows, compressed as this fit needs them."""

    @abstractmethod
    def fit_many(
        self,
        sample_at: Callable[[int], Sample],
        rows: Sequence[int],
        start: AnyArray | None = None,
        done: Callable[[int], object] = id,
    ) -> list[Outcome[S] | Exception]:
        """Each concrete row's outcome, or the error with which it was refused."""

    @abstractmethod
    def fit_traced(self, sample: Sample, start: AnyArray | None) -> Outcome[S]: ...

    @abstractmethod
    def stages(self) -> tuple[int, ...]:
        """The highest degrees with which `fit_row` is to be tried in turn, if it serves at all."""

    @abstractmethod
    def fit_row(self, top: int, sample: Sample) -> tuple[Outcome[S], Flag]:
        """A row of a concrete batch, within a program; and whether that has settled it."""

    @abstractmethod
    def own_uncertainty(self, outcome: Outcome[S], /) -> Uncertainty[Bernstein]:
        """That of the fitted parameters, in a large sample."""

    @abstractmethod
    def information(self, outcome: Outcome[S], degree: int) -> AnyArray: ...

    @abstractmethod
    def weight_errors(self, outcome: Outcome[S], degree: int) -> tuple[AnyArray, Flag, Flag]:
        """A factor of the weights' covariance at `degree`, and the two arguments of `caution`."""

    @abstractmethod
    def about_method(self, outcome: Outcome[S]) -> dict[str, object]:
        """The last lines of one fit's summary."""

    @abstractmethod
    def about_batch(self, outcome: Outcome[S], span: Callable[[Scalar], str]) -> dict[str, object]:
        """The same for a batch. `span` words the range of a number over its fits."""

    def own_log_likelihood(self, outcome: Outcome[S]) -> Scalar:
        """That of the rows to which the density was fitted."""
        return outcome.log_likelihood

    def log_likelihood(self, outcome: Outcome[S]) -> Scalar:
        if outcome.sample.tally is None:
            return self.own_log_likelihood(outcome)
        return masses.log_likelihood(outcome, self.options, self.own_log_likelihood)

    def uncertainty(self, outcome: Outcome[S], extrapolate: bool = False) -> Uncertainty:
        own, options = self.own_uncertainty(outcome), self.options
        found = with_peaks(own, outcome.sample)
        # A fixed degree for independent rows is a given model, whose spread is not estimated apart.
        if options.smooth or options.selects or options.sampling != "independent":
            found = found._replace(size=outcome.sample.size)
        found = found if extrapolate else with_tails(found, outcome.sample)
        if outcome.sample.tally is None:
            return found
        rank = len(own.covariance.factor)
        return with_steps(found, outcome, options, rank, partial(self._as_independent, outcome))

    def _as_independent(self, outcome: Outcome[S]) -> Uncertainty[Bernstein]:
        sample, options = outcome.sample, replace(self.options, sampling="independent")
        source = sample.source and sample.source._replace(
            variances=sample.source.counts, groups=None
        )
        sample = sample._replace(source=source)
        return type(self)(options).own_uncertainty(outcome._replace(sample=sample))

    def estimate(
        self,
        outcome: Outcome[S],
        fn: Callable[[Any], object],
        level: float = 0.95,
        simultaneous: bool = False,
        extrapolate: bool = False,
    ) -> Estimate:
        return estimate(fn, self.uncertainty(outcome, extrapolate), level, simultaneous)

    def weight_spread(
        self, outcome: Outcome[S], degree: int, in_full: bool
    ) -> tuple[AnyArray, Flag, Flag]:
        """The weights' covariance `in_full`, or else their errors; and the flags for `caution`."""
        factor, *flags = self.weight_errors(outcome, degree)
        return matmul(factor.T, factor) if in_full else (factor**2).sum(axis=0) ** 0.5, *flags  # pyright: ignore

    def read(self, given: Inputs, is_traced: bool = False) -> Sample:
        """One sample, checked, and compressed as this fit needs it."""
        data, support, sample_weight, clusters, warp = given
        reading = self.options.reading(warp, is_traced)
        checked = read_sample(data, support, sample_weight, reading, clusters)
        return self.sample(checked, warp if is_traced else cast(warp, float, np))

    def fit_one(self, sample: Sample, start: AnyArray | None = None) -> Outcome[S]:
        (result,) = self.fit_many(lambda _: sample, [0], start)
        if isinstance(result, Exception):
            raise result
        return result


class Exact(Estimator[Solution]):
    title, row_sizes = "Bernstein density fit", (128, 256, 512)

    def sample(self, checked: CheckedData, warp: AnyWarp | None) -> Sample:
        return on_unit_scale(*with_warp(checked, warp, self.options))

    def fit_many(
        self,
        sample_at: Callable[[int], Sample],
        rows: Sequence[int],
        start: AnyArray | None = None,
        done: Callable[[int], object] = id,
    ) -> list[Outcome[Solution] | Exception]:
        def fit(cases: list[exact.Case], stacked: bool) -> list[Outcome | Exception]:
            return exact.fit_cases(cases, self.options, start, stacked)

        return in_blocks(lambda row: exact.case_of(sample_at(row), self.options), fit, rows, done)

    def fit_traced(self, sample: Sample, start: AnyArray | None) -> Outcome[Solution]:
        restriction = restriction_of(self.options.constraint, sample.support)
        outcome = exact_traced.fit_traced(
            self.options, sample, cast(restriction, sample.observations.counts.dtype), start
        )
        # A concrete support keeps its float64.
        return outcome._replace(sample=outcome.sample._replace(support=sample.support))

    def stages(self) -> tuple[int, ...]:
        options = self.options
        if options.constraint != Options.constraint or options.effort.solver != Newton():
            return ()
        if options.steps.discrete:  # its rows are intervals
            return ()
        if options.candidates:
            return (options.top,) * (options.top <= exact.TOPS[1] and not options.averages)
        return exact.TOPS[:2] * options.prunes

    def fit_row(self, top: int, sample: Sample) -> tuple[Outcome[Solution], Flag]:
        return exact_traced.fit_row(self.options, top, sample)

    @_remembered
    def own_uncertainty(self, outcome: Outcome[Solution]) -> Uncertainty[Bernstein]:
        return exact_errors.uncertainty(outcome, self.options)

    def information(self, outcome: Outcome[Solution], degree: int) -> AnyArray:
        return exact_errors.observed_information(
            outcome.sample.observations, outcome.dist(degree).weights
        )

    def weight_errors(self, outcome: Outcome[Solution], degree: int) -> tuple[AnyArray, Flag, Flag]:
        return exact_errors.weight_errors(outcome, self.options, degree)

    def about_method(self, outcome: Outcome[Solution]) -> dict[str, object]:
        options = self.options
        degrees, sketched = outcome.path.degrees, outcome.sample.sketched
        how = (
            f'"{options.criterion.name}" among {len(degrees)} candidates, '
            f"{degrees[0]}..{degrees[-1]}"
        )
        how = f"chosen by {how}" if options.selects else "fixed"
        if options.averages:
            how += f"; their mixture has degree {outcome.weights_degree}"
        return {
            "degree": f"{outcome.degree} ({how})",
            "rounding": outcome.step
            and f"values are rounded to a step of {outcome.step:.6g}; their cells chose the degree",
            **certificate(self.log_likelihood(outcome), outcome.gap, outcome.converged, sketched),
            "solver": options.effort.solver,
        }

    def about_batch(
        self, outcome: Outcome[Solution], span: Callable[[Scalar], str]
    ) -> dict[str, object]:
        gaps = np.asarray(outcome.gap)[~np.isnan(outcome.log_likelihood)]
        rounded = np.count_nonzero(outcome.step)
        return {
            "degree": span(outcome.degree),
            "certified": f"{np.sum(outcome.converged)} of {np.size(outcome.gap)}",
            "largest gap": len(gaps) and f"{gaps.max():.1e}",
            "rounding": rounded and f"noticed in {rounded} rows",
            "sketch": np.any(outcome.sample.sketched)
            and "some gaps are for a sketch, not the raw values",
            "solver": self.options.effort.solver,
        }


class Smooth(Estimator[Parameters]):
    title, row_sizes = "Smooth Bernstein density fit", (256, MOST_ROWS)
    bins_rows = True

    def sample(self, checked: CheckedData, warp: AnyWarp | None) -> Sample:
        return smooth.smooth_sample(checked, warp, self.options)

    def fit_many(
        self,
        sample_at: Callable[[int], Sample],
        rows: Sequence[int],
        start: AnyArray | None = None,
        done: Callable[[int], object] = id,
    ) -> list[Outcome[Parameters] | Exception]:
        return in_blocks(
            sample_at,
            lambda samples, stacked: smooth.fit_samples(samples, self.options, stacked),
            rows,
            done,
            fewest_stacked=256,  # a single fit's programs are quick, and are already compiled
        )

    def fit_traced(self, sample: Sample, start: AnyArray | None) -> Outcome[Parameters]:
        return smooth.fit_traced(sample, self.options).unless_failed(sample.valid)

    def stages(self) -> tuple[int, ...]:
        return (self.options.top,)

    def fit_row(self, top: int, sample: Sample) -> tuple[Outcome[Parameters], Flag]:
        return smooth.fit_row(sample, self.options)

    @_remembered
    def _posterior(self, outcome: Outcome[Parameters]) -> smooth_errors.Posterior:
        return smooth_errors.posterior(outcome, self.options)

    def own_uncertainty(self, outcome: Outcome[Parameters]) -> Uncertainty[Bernstein]:
        return smooth_errors.uncertainty(outcome, self._posterior(outcome), self.options.model)

    def information(self, outcome: Outcome[Parameters], degree: int) -> AnyArray:
        return self._posterior(outcome).information.copy()

    def weight_errors(
        self, outcome: Outcome[Parameters], degree: int
    ) -> tuple[AnyArray, Flag, Flag]:
        found = self._posterior(outcome)
        return matmul(found.covariance.factor, found.changes), False, False

    def about_method(self, outcome: Outcome[Parameters]) -> dict[str, object]:
        count = self._posterior(outcome).effective_parameters
        note = " (of a summary of the rows)" * bool(outcome.sample.sketched)
        return {
            "smoothness": f"{count:.1f} effective parameters, at degree {outcome.degree}",
            "log-likelihood": f"{self.log_likelihood(outcome):.3f}{note}",
            "converged": "yes" if outcome.converged else "NO",
        }

    def about_batch(
        self, outcome: Outcome[Parameters], span: Callable[[Scalar], str]
    ) -> dict[str, object]:
        return {"converged": f"{np.sum(outcome.converged)} of {np.size(outcome.gap)}"}

    def own_log_likelihood(self, outcome: Outcome[Parameters]) -> Scalar:
        return smooth.log_likelihood(outcome)
