import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bernjax as bj
from bernjax._core.compiling import program
from bernjax._data.sample import prepare

from . import reference
from .support import beta_sample, external_columns, quiet

T, RNG = beta_sample(100), np.random.default_rng(1)
EDGES = np.array([-0.2, 0.05, 0.1, 0.3, 0.35, 0.6, 0.9, 0.95, 1.5])
SIGMA = RNG.uniform(0.02, 0.1, 100)
KINDS = {
    "grouped": bj.Grouped(EDGES, np.histogram(T, EDGES)[0]),
    "censored": bj.Censored(
        np.r_[T[:40], T[40:70] - 0.1, 0.8 * T[70:90], [-np.inf] * 10],
        np.r_[T[:40], T[40:70] + 0.05, [np.inf] * 20, T[90:]],
    ),
    "noisy": bj.Noisy(T + SIGMA * RNG.normal(size=100), SIGMA),
}


def interval_rows(lower, upper, m):
    parts = stats.beta(np.arange(1, m + 2), np.arange(m + 1, 0, -1))
    lower, upper = lower[:, None], upper[:, None]
    return np.where(lower == upper, parts.pdf(lower), parts.cdf(upper) - parts.cdf(lower))


def noisy_row(value, sigma, m):
    def integrand(t):
        return reference.components([t], m)[0] * stats.norm.pdf(value, t, sigma)

    low, high = np.clip([value - 12 * sigma, value + 12 * sigma], 0, 1)
    return integrate.quad_vec(integrand, low, high, epsabs=1e-14, epsrel=1e-11)[0]


def plain_problem(data, m):
    if isinstance(data, bj.Grouped):
        rows = interval_rows(data.edges[:-1], data.edges[1:], m)
        return rows[data.counts > 0], data.counts[data.counts > 0]
    if isinstance(data, bj.Censored):
        return interval_rows(data.lower, data.upper, m), np.ones(100)
    t = (np.arange(20_000) + 0.5) / 20_000
    return stats.norm.pdf(data.values[:, None], t, data.sigma[:, None]) @ reference.components(
        t, m
    ) / len(t), np.ones(100)


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_against_the_plain_solver(name):
    data = KINDS[name]
    rows, counts = plain_problem(data, 8)
    best = counts @ np.log(rows @ reference.maximise(rows, counts))
    fit = bj.fit(data, (0, 1), degree=8)
    assert fit.n == 100 and fit.converged
    assert_allclose(fit.log_likelihood, best, atol=1e-5)
    assert_allclose(bj.fit(data, (0, 1)).path.log_likelihood[8], best, atol=1e-5)
    uniform = np.full(9, 1 / 9)
    assert_allclose(
        bj.optimality_gap(bj.Bernstein(uniform), data), reference.gap(rows, counts, uniform), 1e-6
    )


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.slow
def test_each_kind_works_with_everything(name):
    data = KINDS[name]
    with quiet():
        for criterion in ("changepoint", "aic", "bic", "average"):
            assert bj.fit(data, (0, 1), degree=range(20), criterion=criterion).converged
    estimate = bj.fit(data, (0, 1)).estimate(lambda d: d.mean())
    assert estimate.lower < 2 / 7 + 0.02 and 2 / 7 - 0.02 < estimate.upper < estimate.lower + 0.15
    assert_allclose(
        bj.fit_batch([data, data], (0, 1), degree=8).log_likelihood,
        bj.fit(data, (0, 1), degree=8).log_likelihood,
    )
    shaped = bj.fit(data, (0, 1), degree=8, constraint=bj.Constraint(shape="decreasing"))
    assert shaped.converged and np.diff(shaped.dist.weights).max() < 1e-12


@pytest.mark.parametrize(("name", "solver"), [("censored", "em"), ("noisy", "bfgs")])
@pytest.mark.slow
def test_first_order_solvers(name, solver):
    with quiet():
        exact = bj.fit(KINDS[name], (0, 1), degree=range(12))
        alone = bj.fit(KINDS[name], (0, 1), degree=range(12), solver=solver, polish=False)
    assert_allclose(alone.path.log_likelihood, exact.path.log_likelihood, atol=1e-3)


def test_chicken_embryos():
    data = bj.Grouped(np.arange(22), external_columns("chicken_embryo.csv")[1])
    assert_allclose(bj.fit(data, degree=13).log_likelihood, -107.317974, atol=1e-5)


def test_cosmesis():
    data = bj.Censored(*external_columns("cosmesis.csv")[:2])
    assert_allclose(bj.fit(data, (0, 100), degree=10).log_likelihood, -148.272515, atol=1e-5)


@pytest.mark.parametrize("degree", [3, 127, 1000])
@pytest.mark.slow
def test_noisy_rows_match_adaptive_quadrature(degree):
    rows = program(lambda observations: observations.rows(degree, degree + 1))
    for sigma in (1e-4, 1e-2, 0.1, 1):
        for value in (-3 * sigma, 0.4 * sigma, 0.37, 1 + sigma):
            sample = prepare(bj.Noisy([value], sigma), (0.0, 1.0))
            row = rows(sample.observations)[:, 0] * np.exp(sample.base_log_likelihood)
            assert_allclose(row, noisy_row(value, sigma, degree), rtol=1e-9, atol=1e-9)


def test_vanishing_widths_give_the_exact_fit():
    exact = bj.fit(3 * T, (0, 3), degree=8)
    for data in (bj.Censored(3 * T, 3 * T), bj.Noisy(3 * T, 0), bj.Noisy(3 * T, 1e-9)):
        assert_allclose(
            bj.fit(data, (0, 3), degree=8).log_likelihood, exact.log_likelihood, atol=1e-6
        )
    for width in (1e-12, 1e-6, 1e-3):
        fit = bj.fit(bj.Censored(3 * T - width, 3 * T + width), (0, 3), degree=8)
        assert_allclose(fit.dist.weights, exact.dist.weights, atol=1e-4)


def test_a_noisy_value_far_outside_the_support():
    fit = bj.fit(bj.Noisy([-50.0], 0.1), (0, 1), degree=2)
    assert_allclose(fit.dist.weights, [1, 0, 0], atol=1e-9)
    assert_allclose(fit.log_likelihood, np.log(3) + stats.norm.logcdf(-500), atol=1e-3)


@pytest.mark.slow
def test_allowing_for_noise_beats_ignoring_it():
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 101)
    measured = rng.beta(5, 7, 1000) + 0.12 * rng.normal(size=1000)
    fits = bj.fit(bj.Noisy(measured, 0.12), (0, 1)), bj.fit(measured)
    allowed, ignored = (
        np.mean((fit.dist.prob(grid) - stats.beta(5, 7).pdf(grid)) ** 2) for fit in fits
    )
    assert allowed < ignored / 4


def test_supports_from_the_data():
    assert bj.fit(bj.Grouped([1, 2, 4], [0, 5]), degree=1).dist.support == (1, 4)
    assert bj.fit(bj.Grouped([0, 2, np.inf], [4, 5]), degree=1).dist.support[1] > 2
    low, high = bj.fit(bj.Censored([1, 5], [2, np.inf]), degree=1).dist.support
    assert low < 1 and high > 6


def test_missing_rows_and_weights():
    data = bj.Censored([0.1, np.nan, 0.5], [0.2, 0.3, 0.9])
    with pytest.raises(ValueError, match=r"NaN.*row 1"):
        bj.fit(data, (0, 1))
    assert bj.fit(data, (0, 1), degree=1, nan_policy="omit", sample_weight=[2, 5, 1]).n == 3


def test_from_rounded():
    grouped = bj.Grouped.from_rounded([0.35, 0.15, 0.15, 0.25, 0.65], 0.1)
    assert_allclose(grouped.edges, [0.1, 0.2, 0.3, 0.4, 0.6, 0.7])
    assert grouped.counts.tolist() == [2, 1, 1, 0, 1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bj.Grouped([0, 2, 1, 3], [1, 1, 1]), r"do not increase.*\(2, 1\), in row 1"),
        (lambda: bj.Grouped([0, 1, 2], [1, -1]), "negative.*row 1"),
        (lambda: bj.Grouped([0, 1, 2], [1, 1, 1]), "3 counts need 4 edges.*row 2"),
        (lambda: bj.Grouped([0, 1, 2], [1, 1]), r"wholly outside.*\(1, 2\), in row 1"),
        (lambda: bj.Grouped.from_rounded([0.1, 0.2, 0.2, 0.33], 0.1), "off the grid.*row 3"),
        (lambda: bj.Grouped.from_rounded([0.1], 0), "positive"),
        (lambda: bj.Censored([0, 0.5], [1, 0.4]), "lower > upper.*row 1"),
        (lambda: bj.Censored([0, 0.5], [1]), "2 entries but upper has 1, so row 1"),
        (lambda: bj.Censored([0, 1.5], [1, np.inf]), "wholly outside.*row 1"),
        (lambda: bj.Censored([np.inf], [np.inf]), "no finite value.*row 0"),
        (lambda: bj.Noisy([0.1, 0.2], [0.1, -0.1]), "negative.*row 1"),
        (lambda: bj.Noisy([0.1, 0.2], [0.1] * 3), "2 entries but sigma has 3"),
        (lambda: bj.Noisy([0.1, 2], [0.1, 0]), "outside.*row 1"),
        (lambda: bj.Noisy([0.1, np.inf], 0.1), "infinite.*row 1"),
    ],
)
def test_errors_name_the_row(make, message):
    with pytest.raises(ValueError, match=message):
        bj.fit(make(), (0, 1), degree=1)


def test_work_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match=r"limit is 134,217,728.*lower degree"):
        bj.fit(bj.Noisy(beta_sample(50_000), 0.1), (0, 1), degree=5000)
