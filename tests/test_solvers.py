from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bernjax as bj

from . import reference
from .support import D_WEIGHTS, D, beta_sample, profile, quiet, real_data

SOLVERS = ["newton", "bfgs", "em"]
EXAMPLES = {"vaal": (200, 19), "faithful": (300, 94), "golub": (100, 28)}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.slow
def test_the_papers_examples(name, solver):
    top, degree = EXAMPLES[name]
    degrees = range(2, top + 1)
    # The p-values have a pole at 0, which degree 28 cannot follow.
    with pytest.warns(bj.FitWarning, match="misses its own") if name == "golub" else nullcontext():
        fit = bj.fit(*real_data(name), degree=degrees, criterion="changepoint", solver=solver)
    assert fit.degree == degree and fit.converged and fit.path.gap.max() <= 1e-6
    assert_allclose(fit.path.log_likelihood, profile(name, degrees), rtol=0, atol=1e-5)
    assert fit.log_likelihood == fit.path.log_likelihood[degree - 2]


@pytest.mark.parametrize("solver", ["bfgs", "em"])
@pytest.mark.parametrize("name", ["vaal", "faithful"])
@pytest.mark.slow
def test_first_order_solvers_alone(name, solver):
    (top, degree), (values, support) = EXAMPLES[name], real_data(name)
    degrees = range(2, top + 1)
    with pytest.warns(bj.FitWarning, match="did not converge.*polish=True"):
        fit = bj.fit(
            values, support, degree=degrees, criterion="changepoint", solver=solver, polish=False
        )
    shortfall = profile(name, degrees) - fit.path.log_likelihood
    assert fit.degree == degree and fit.status == bj.Status.NOT_CONVERGED
    assert shortfall.max() < 0.05 and np.diff(fit.path.log_likelihood).min() > -1e-9
    assert np.all(shortfall <= fit.path.gap + 1e-8)
    assert_allclose(fit.gap, bj.optimality_gap(fit.dist, values), atol=1e-9)
    assert fit.converged == (fit.gap <= 1e-6)


@pytest.mark.parametrize(("solver", "polish"), [("newton", True), ("bfgs", False), ("em", False)])
@pytest.mark.parametrize("start", [(0, 1), (1, 0)])
@pytest.mark.slow
def test_a_zero_in_the_start_does_not_stay_zero(solver, polish, start):
    fit = bj.fit(D, (0, 1), degree=1, solver=solver, polish=polish, init=start)
    assert_allclose(fit.dist.weights, D_WEIGHTS, atol=1e-6)
    assert_allclose(fit.log_likelihood, 0.5232481438, atol=1e-9)


@pytest.mark.parametrize("solver", ["newton", "em"])
def test_a_start_under_which_the_data_are_impossible(solver):
    fit = bj.fit([0] * 7 + [1] * 3, (0, 1), degree=5, solver=solver, init=np.eye(6)[2])
    assert_allclose(fit.dist.weights, [0.7, 0, 0, 0, 0, 0.3], atol=1e-6)


@pytest.mark.parametrize("init", ["uniform", "binomial", "empirical", "moment"])
@pytest.mark.slow
def test_named_starts(init):
    t, degree = beta_sample(100), 6
    rows, edges = reference.components(t, degree), np.arange(degree + 2) / (degree + 1)
    nodes, sizes = np.polynomial.legendre.leggauss(20)
    at_nodes = reference.components((nodes + 1) / 2, degree)
    moments = np.linalg.solve(at_nodes.T * sizes / 2 @ at_nodes, rows.mean(axis=0))
    assert moments.min() < 0  # the formula leaves the simplex here
    expected = {
        "uniform": np.ones(degree + 1),
        "binomial": reference.components([t.mean()], degree)[0],
        "empirical": np.diff(
            reference.components(edges, degree + 1) @ (t <= edges[:, None]).mean(axis=1)
        ),
        "moment": moments.clip(0),
    }[init]
    with quiet():
        start = bj.fit(t, (0, 1), degree=degree, init=init, max_steps=0)
    assert_allclose(start.dist.weights, expected / expected.sum(), atol=1e-5)
    for degree in (6, 90):
        best = np.log(reference.components(t, degree) @ reference.fit(t, degree)).sum()
        assert_allclose(bj.fit(t, (0, 1), degree=degree, init=init).log_likelihood, best, atol=1e-6)


@pytest.mark.parametrize("seed", range(60))
def test_hard_samples_are_certified(seed):
    rng = np.random.default_rng(seed)
    t = reference.hard_sample(rng, largest=256)
    degree = int(rng.choice([rng.integers(128), rng.integers(256, 301)]))
    fit, rows = bj.fit(t, (0, 1), degree=degree), reference.components(t, degree)
    assert fit.converged and reference.gap(rows, np.ones(len(t)), fit.dist.weights) < 1.001e-6
    assert_allclose(fit.log_likelihood, np.log(rows @ fit.dist.weights).sum(), atol=1e-8)


def test_the_path_agrees_with_the_plain_solver():
    t = beta_sample(100)
    assert_allclose(
        bj.fit(t, (0, 1), degree=range(41)).path.log_likelihood, reference.path(t, 40), atol=2e-6
    )


@pytest.mark.slow
def test_the_working_set_grows():
    """A histogram of exactly the right shape needs all 41 weights."""
    weights, edges = np.linspace(1, 2, 41) ** 9, np.linspace(0, 1, 101)
    t = (edges[1:] + edges[:-1]) / 2
    counts = 1e6 * reference.components(t, 40) @ weights / weights.sum()
    fit = bj.fit(t, (0, 1), degree=120, sample_weight=counts * (1 + 0.5 * np.cos(70 * t)))
    assert fit.converged
    spread = bj.fit(t, (0, 1), degree=3000)
    assert spread.converged and np.count_nonzero(spread.dist.weights) > 64


def test_the_highest_degree():
    t = beta_sample(50)
    fit = bj.fit(t, (0, 1), degree=5000)
    assert reference.gap(reference.components(t, 5000), np.ones(50), fit.dist.weights) < 1.001e-6


def test_too_few_steps_are_reported():
    t = beta_sample(100)
    with pytest.warns(bj.FitWarning, match="did not converge.*max_steps"):
        fit = bj.fit(t, (0, 1), degree=50, max_steps=1)
    assert not fit.converged and fit.status == bj.Status.NOT_CONVERGED
    assert_allclose(
        fit.gap, reference.gap(reference.components(t, 50), np.ones(100), fit.dist.weights)
    )
    assert bj.fit(t, (0, 1), degree=50, tol=1e-11).gap <= 1e-11


def test_the_gap_bounds_the_shortfall_of_any_weights():
    t, counts, rng = beta_sample(80), np.arange(80.0), np.random.default_rng(1)
    rows = reference.components(t, 9)
    best = counts @ np.log(rows @ reference.fit(t, 9, counts))
    for weights in rng.dirichlet(np.ones(10), 10):
        gap = bj.optimality_gap(bj.Bernstein(weights, (1, 3)), 1 + 2 * t, counts)
        assert_allclose(gap, reference.gap(rows, counts, weights))
        assert gap >= best - counts @ np.log(rows @ weights)
    assert bj.optimality_gap(bj.Bernstein([0, 1]), [0, 0.5]) == np.inf


@pytest.mark.parametrize("seed", [763, 1554, 1865])
def test_nearly_singular_problems_are_certified(seed):
    rng = np.random.default_rng(seed)
    t, degree = reference.hard_sample(rng), int(rng.integers(301))
    fit = bj.fit(t, (0, 1), degree=degree)
    assert reference.gap(reference.components(t, degree), np.ones(len(t)), fit.dist.weights) < 1e-6
