import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import bernjax as bj
from bernjax import Constraint

from . import reference
from .support import beta_sample, quiet

DEGREE, SUPPORT = 9, (1, 3)
T = np.r_[beta_sample(70, a=1.5), beta_sample(30, a=8, b=2)]
X = 1 + 2 * T


def equalities(c, m):
    """(matrix, target) on the weights, written from the definitions."""
    unit = np.eye(m + 1)
    rows = [(np.ones(m + 1), 1), *((unit[i], 0) for i in c.zeros)]
    rows += [
        (unit[i] * (m + 1) / 2, v) for i, v in ((0, c.at_low), (m, c.at_high)) if v is not None
    ]
    rows += [(1 + 2 * np.arange(1, m + 2) / (m + 2), c.mean)] * (c.mean is not None)
    rows += [(unit[i] - unit[m - i], 0) for i in range((m + 1) // 2)] * c.symmetric
    return map(np.array, zip(*rows, strict=True))


def inequalities(c, m):
    """Matrices, of which one times the weights must not be negative."""
    first, second = (np.diff(np.eye(m + 1), order, axis=0) for order in (1, 2))
    return {
        None: [np.eye(m + 1)],
        "increasing": [first],
        "decreasing": [-first],
        "convex": [second],
        "concave": [-second],
        "convex-decreasing": [np.r_[second, -first]],
        "unimodal": [np.r_[first[:k], -first[k:]] for k in range(m + 1)],
    }[c.shape]


def best_by_scipy(c, m=DEGREE):
    rows, (matrix, target), values = reference.components(T, m) / 2, equalities(c, m), []
    for cone in inequalities(c, m):
        result = optimize.minimize(
            lambda p: -np.log(np.maximum(rows @ p, 1e-300)).mean(),
            np.full(m + 1, 1 / (m + 1)),
            jac=lambda p: -(1 / np.maximum(rows @ p, 1e-9)) @ rows / len(T),
            method="SLSQP",
            bounds=[(0, 1)] * (m + 1),
            constraints=[
                optimize.LinearConstraint(matrix, target, target),
                optimize.LinearConstraint(cone, 0),
            ],
            options={"ftol": 1e-13, "maxiter": 500},
        )
        if abs(matrix @ result.x - target).max() < 1e-8 and (cone @ result.x).min() > -1e-8:
            values.append(-len(T) * result.fun)
    return max(values)


def assert_holds(c, weights):
    matrix, target = equalities(c, len(weights) - 1)
    assert_allclose(matrix @ weights, target, rtol=0, atol=1e-8)
    assert (
        max((cone @ weights).min(initial=0) for cone in inequalities(c, len(weights) - 1)) > -1e-8
    )
    assert weights.min() >= 0


CONSTRAINTS = [
    Constraint(at_low=0.2),
    Constraint(at_low=0),
    Constraint(at_high=1.1),
    Constraint(mean=2.1),
    Constraint(symmetric=True),
    Constraint(zeros=[1, 2, -2]),
    *(
        Constraint(shape=s)
        for s in ("increasing", "decreasing", "convex", "concave", "convex-decreasing", "unimodal")
    ),
    Constraint(at_low=0.3, at_high=0.1, mean=1.9),
    Constraint(shape="decreasing", at_high=0.1),
    Constraint(shape="unimodal", mean=2.2),
    Constraint(shape="unimodal", symmetric=True),
    Constraint(shape="convex", symmetric=True, at_low=1.0),
    Constraint(shape="concave", symmetric=True),
    Constraint(shape="concave", zeros=[0]),
]


@pytest.mark.parametrize("constraint", CONSTRAINTS, ids=repr)
@pytest.mark.slow
def test_each_constraint_reaches_scipys_maximum(constraint):
    for degree in (DEGREE, DEGREE + 1):
        fit = bj.fit(X, SUPPORT, degree=degree, constraint=constraint)
        assert fit.converged and fit.gap <= 1e-6
        assert_holds(constraint, fit.dist.weights)
        assert_allclose(fit.log_likelihood, best_by_scipy(constraint, degree), rtol=0, atol=1e-4)
    with quiet():
        chosen = bj.fit(X, SUPPORT, constraint=constraint)
    assert not chosen.status & bj.Status.NOT_CONVERGED
    assert_holds(constraint, chosen.dist.weights)


@pytest.mark.parametrize(
    ("solver", "constraint"),
    [
        ("em", Constraint(shape="decreasing", at_high=0.1)),
        ("bfgs", Constraint(shape="unimodal", mean=2.2)),
    ],
    ids=str,
)
@pytest.mark.slow
def test_first_order_solvers_keep_constraints(solver, constraint):
    with quiet():
        fit = bj.fit(X, SUPPORT, degree=DEGREE, constraint=constraint, solver=solver, polish=False)
    assert_holds(constraint, fit.dist.weights)
    assert -1e-6 < best_by_scipy(constraint) - fit.log_likelihood < min(fit.gap + 1e-6, 1e-3)


def test_degrees_that_cannot_meet_it_are_passed_over():
    with quiet():
        fit = bj.fit(X, SUPPORT, degree=range(30), constraint=Constraint(at_low=2.2))
    assert np.isinf(fit.path.log_likelihood).tolist() == [True] * 4 + [False] * 26
    assert_allclose(fit.dist.prob(1.0), 2.2, rtol=1e-6)


def test_batches_and_estimates():
    with pytest.warns(bj.FitWarning, match="INFEASIBLE, row 1.*not inside the support"):
        fits = bj.fit_batch([X, X + 5], constraint=Constraint(mean=2.1))
    pinned, free = np.transpose(fits[0].estimate(lambda d: [d.mean(), d.variance()]))
    assert_allclose(pinned, [2.1, 0, 2.1, 2.1], atol=1e-6)
    assert free[2] < free[0] < free[3]


def test_symmetry_makes_the_median_certain():
    fit = bj.fit(X, SUPPORT, degree=DEGREE, constraint=Constraint(symmetric=True))
    assert_allclose(fit.estimate(lambda d: d.cdf(2.0)), [0.5, 0, 0.5, 0.5], atol=1e-7)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"mean": 5}, "not inside the support"),
        ({"mean": 1.01}, "needs a degree above 9"),
        ({"at_low": 6}, "needs a degree above 9"),
        ({"zeros": [10]}, "index 10"),
        ({"zeros": range(10)}, "no weight"),
        ({"symmetric": True, "at_low": 1, "at_high": 0}, "same at both ends"),
        ({"symmetric": True, "mean": 1.5}, "middle of the support"),
        ({"shape": "decreasing", "at_low": 0.2}, "at least the uniform density, 0.5"),
        ({"shape": "increasing", "mean": 1.5}, "other side"),
        ({"at_low": 4, "at_high": 0.1, "mean": 2.5}, "no weights of degree 9 satisfy"),
        ({"shape": "wavy"}, "Unknown shape"),
        ({"at_low": -1}, "0 or more"),
        ({"zeros": [1.5]}, "whole number"),
    ],
)
def test_refusals_give_the_reason(parts, message):
    with pytest.raises(ValueError, match=message):
        bj.fit(X, SUPPORT, degree=DEGREE, constraint=Constraint(**parts))


def test_data_that_the_constraint_rules_out():
    with pytest.raises(ValueError, match="rules out a value there"):
        bj.fit([1, 2], SUPPORT, degree=DEGREE, constraint=Constraint(at_low=0))
