"""A criterion, a solver and a kind of data are each one small piece."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bernjax as bj
from bernjax._core.arrays import record
from bernjax._data.ends import ends_around
from bernjax._data.kinds import Data, column
from bernjax._solve.criteria import CRITERIA, Criterion
from bernjax._solve.observations import Observations, Points
from bernjax._solve.path import Limits, Solver, differentiable
from bernjax._solve.region import Restriction
from bernjax._solve.simplex import Optimum, Problem, Start, certified_gap, scores
from bernjax._solve.softmax import SOLVERS

from . import reference
from .support import D_WEIGHTS, D, beta_sample

pytestmark = pytest.mark.usefixtures("x64")

X = beta_sample(80)


def both_ways(fit, data):
    return fit(data), jax.jit(fit)(data)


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
            return shares * scores(rows, shares @ rows, counts)

        shares = jax.lax.fori_loop(0, limits.max_steps, step, 1.0 * problem.region.allowed)
        value, gap = counts @ jnp.log(shares @ rows), certified_gap(rows, shares @ rows, counts)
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
