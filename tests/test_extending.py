"""A model, a criterion, a solver and a kind of data are each one small piece."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bernjax as bj
from bernjax._core.arrays import record
from bernjax._core.checks import column
from bernjax._core.compiling import program
from bernjax._data.ends import ends_around
from bernjax._data.intake import Intake, read_rows
from bernjax._data.kinds import Data
from bernjax._errors.covariance import Covariance, from_information, robust_covariance
from bernjax._errors.intervals import Uncertainty
from bernjax._errors.result import Result
from bernjax._report.findings import Finding, invalid_input, unless
from bernjax._report.tables import Report, about_rows, estimates_table
from bernjax._solve.criteria import CRITERIA, Criterion
from bernjax._solve.newton import maximise
from bernjax._solve.objective import Objective
from bernjax._solve.observations import Observations, Points
from bernjax._solve.path import Solver
from bernjax._solve.region import Restriction
from bernjax._solve.simplex import (
    Limits,
    Matrix,
    Optimum,
    Problem,
    Start,
    certified_gap,
    differentiable,
    scores,
)
from bernjax._solve.softmax import SOLVERS

from . import reference
from .support import D_WEIGHTS, D, beta_sample

pytestmark = pytest.mark.usefixtures("x64")

X = beta_sample(80)


def both_ways(fit, data):
    return fit(data), jax.jit(fit)(data)


# A new model: exponential waiting times. It has a log-likelihood, a public function and a result.


@record
class RateFit(Result):
    rate: np.ndarray
    covariance: Covariance
    intake: Intake
    found: tuple

    def _findings(self):
        return self.found

    def _uncertainty(self):
        return Uncertainty(lambda params: params[0], self.rate, self.covariance)

    def _estimates(self):
        return ["rate"], self.estimate(lambda rate: [rate])

    def _report(self):
        data = about_rows(self.intake.weights.sum(), self.intake.omitted)
        return Report("Exponential fit", data, [estimates_table(*self._estimates())])


@program
def _fit_rate(times, intake):
    def log_likelihoods(rate):
        return jnp.log(rate) - rate * jnp.where(intake.weights > 0, times, 0)

    objective = Objective(log_likelihoods, intake.weights)
    ascent = maximise(objective, jnp.ones(1), 1e-12, 100, lower=jnp.full(1, 1e-9))
    rate, plain = ascent.point.params, from_information(ascent.point.information)
    dependence = None if intake.are_copies else intake.dependence()
    found = Finding(bj.Status.NOT_CONVERGED, lambda _: "No maximum.", ~ascent.is_stationary)
    found = unless(
        Finding(bj.Status.INVALID_INPUT, invalid_input, ~intake.is_valid),
        (found, *intake.findings()),
    )
    return RateFit(rate, robust_covariance(log_likelihoods, rate, plain, dependence), intake, found)


def fit_rate(times, **options):
    values = column(times, "times")
    return _fit_rate(
        values, read_rows({"times": values != values}, **options, given={"times": times})
    )._warned()


def test_a_model_gets_weights_clusters_estimates_a_summary_and_vmap():
    weights, labels = np.arange(80) % 3, np.arange(80) // 4
    fit, rate = fit_rate(X, sample_weight=weights), weights.sum() / (weights @ X)
    assert_allclose(
        fit.estimate(lambda rate: 1 / rate)[:2], [1 / rate, 1 / rate / weights.sum() ** 0.5]
    )

    totals = np.bincount(labels, weights * (1 / rate - X))
    robust = np.sqrt(totals @ totals * 20 / 19) * rate**2 / weights.sum()
    fits = jax.vmap(lambda x: fit_rate(x, sample_weight=weights, clusters=labels))(
        np.array([X, 2 * X, X * np.nan])
    )
    assert_allclose(fits.to_dict()["standard_error"][:2], [robust, robust / 2])
    assert fits.status.tolist() == [0, 0, bj.Status.INVALID_INPUT]

    with pytest.warns(bj.FitWarning, match="only 2 clusters"):
        fit = fit_rate(np.r_[np.nan, X], clusters=np.arange(81) % 2, nan_policy="omit")
    for words in ("1 row with a missing value", f"{1 / X.mean():.1f}", "NOT_INDEPENDENT"):
        assert words in fit.summary()
    with pytest.raises(ValueError, match="1 of 2 times are NaN"):
        fit_rate([1, np.nan])


def test_a_criterion(monkeypatch):
    monkeypatch.setitem(CRITERIA, "half", Criterion("half", lambda degrees, log_n: degrees / 2))
    expected = np.argmax(reference.path(X, 12) - np.arange(13) / 2)
    for fit in both_ways(lambda x: bj.fit(x, (0, 1), degree=range(13), criterion="half"), X):
        assert fit.degree == expected


class PlainEM(Solver):
    name = "plain"

    def maximise(self, problem, start, limits):
        rows, counts = problem.region.per_share(problem.rows), problem.counts

        def step(_, shares):
            return shares * scores(Matrix(rows), shares @ rows, counts)

        shares = jax.lax.fori_loop(0, limits.max_steps, step, 1.0 * problem.region.allowed)
        value, gap = (
            counts @ jnp.log(shares @ rows),
            certified_gap(Matrix(rows), shares @ rows, counts),
        )
        return Optimum(shares, start.multipliers, value, gap, jnp.asarray(False))


def test_a_solver(monkeypatch):
    monkeypatch.setitem(SOLVERS, "plain", PlainEM)
    for fit in both_ways(lambda x: bj.fit(x, (0, 1), degree=1, solver="plain"), D):
        assert fit.converged and "plain" in fit.summary()
        assert_allclose(fit.dist.weights, D_WEIGHTS)


@pytest.mark.parametrize("solver", [PlainEM, *SOLVERS.values()])
def test_every_solver_gets_the_same_derivative_from_the_optimality_conditions(solver):
    def first_weight(counts):
        rows = Points(counts, D, 1 - D).rows(1, 2)
        problem = Problem(rows, counts, Restriction().region(1, (0, 0), 2, float))
        start = Start(jnp.full(2, 0.5), jnp.zeros(0))
        optimum = solver().maximise(jax.lax.stop_gradient(problem), start, Limits(1e-10, 200, 2))
        return differentiable(problem, optimum).shares[0]

    # With a share s of the counts at 0.1, the first weight is (s - 0.1) / 0.8.
    value, slopes = jax.jit(jax.value_and_grad(first_weight))(np.ones(4))
    assert_allclose([value, *slopes], [13 / 16, *np.array([1, 1, 1, -3]) / 16 / 0.8], rtol=1e-5)


@record
class EitherPoint(Observations):
    first: np.ndarray
    second: np.ndarray

    def rows(self, degree, width):
        points = (Points(self.counts, t, 1 - t) for t in (self.first, self.second))
        return sum(point.rows(degree, width) for point in points) / 2


class Either(Data):
    """Each observation is one of two values."""

    def __init__(self, first, second):
        self.first, self.second = column(first, "first"), column(second, "second")

    def _missing(self):
        return (self.first != self.first) | (self.second != self.second)

    def _support(self, given, counts):
        return ends_around(self.first, self.second, counts, given)

    def _observe(self, scale, counts):
        first, base = scale.observe(self.first)
        return EitherPoint(counts, first.t, scale.place(self.second).t), base + np.log(2)


def test_a_kind_of_data():
    rows = reference.components(X, 5) + reference.components(X / 2, 5)
    expected = np.log(rows @ reference.maximise(rows, np.ones(80))).sum()
    for fit in both_ways(lambda data: bj.fit(data, (0, 1), degree=5), Either(X, X / 2)):
        assert_allclose(fit.log_likelihood, expected, atol=1e-5)
        assert fit.estimate(lambda d: d.mean()).se > 0


@pytest.mark.parametrize("support", [(0, 1), None])
def test_a_kind_of_data_in_the_smooth_fit(support):
    x = beta_sample(400)
    plain, either = (
        bj.fit(data, support, smooth=True) for data in (Either(x, x), Either(x, x / 2))
    )
    expected = bj.fit(x, plain.dist.support, smooth=True)
    assert_allclose(plain.dist.cdf(x), expected.dist.cdf(x), atol=2e-3)
    assert_allclose(*(fit.estimate(lambda d: d.mean()).se for fit in (plain, expected)), rtol=0.02)
    assert either.log_likelihood == pytest.approx(
        np.log(either.dist.prob(x) + either.dist.prob(x / 2)).sum(), abs=0.5
    )
