import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import bernjax as bj
from benchmarks.densities import PAPER

from . import reference
from .support import D, beta_sample, compilations, quiet

TRUE = np.array([0.3, 0.15, 0.2, 0.35])


def draws(rng, shape):
    component = rng.choice(4, shape, p=TRUE)
    return rng.beta(component + 1, 4 - component)


def mean(dist):
    return dist.mean()


def test_observed_information_has_its_closed_form():
    t, counts = beta_sample(100), np.arange(100.0) % 4
    fit = bj.fit(2 + 3 * t, (2, 5), degree=7, sample_weight=counts)
    rows = reference.components(t, 7)
    scores = (rows[:, 1:] - rows[:, :1]) / (rows @ fit.dist.weights)[:, None]
    assert_allclose(fit.information(), scores.T * counts @ scores, rtol=1e-10)
    assert bj.fit(t, (0, 1), degree=0).information().shape == (0, 0)


@pytest.mark.parametrize("weights", [TRUE, np.array([1e-7, 0.5, 0, 0, 0, 0.4, 0.1 - 1e-7])])
def test_expected_information_matches_quadrature(weights):
    def integrand(t):
        row = reference.components([t], len(weights) - 1)[0]
        return np.outer(row[1:] - row[0], row[1:] - row[0]) / (row @ weights)

    expected = integrate.quad_vec(integrand, 0, 1, epsabs=1e-11, epsrel=1e-12)[0]
    dist = bj.Bernstein(weights, (-4, 4))
    assert_allclose(bj.fisher_information(dist), expected, rtol=0, atol=1e-8)
    assert_allclose(
        bj.fisher_information(dist, [3, 1]), expected[np.ix_([2, 0], [2, 0])], atol=1e-8
    )


def test_expected_information_in_closed_form_and_where_it_diverges():
    s = np.array([0.25, 0.9])  # at degree 1, with a = 2s - 1, it is 4 (atanh(a) - a) / a^3
    expected = 4 * (np.arctanh(2 * s - 1) - (2 * s - 1)) / (2 * s - 1) ** 3
    assert_allclose(
        bj.fisher_information(bj.Bernstein(np.c_[1 - s, s]))[:, 0, 0], expected, rtol=1e-10
    )
    assert np.isinf(bj.fisher_information(bj.Bernstein([0.5, 0.5, 0]))).tolist() == [[0, 0], [0, 1]]
    with pytest.raises(ValueError, match=r"not whole numbers in 1\.\.3"):
        bj.fisher_information(bj.Bernstein(TRUE), [0])


def test_errors_shrink_with_copies_and_compile_once():
    assert_allclose(bj.fit(D, (0, 1), degree=1).standard_errors(), 0.2706329387, rtol=1e-6)
    with compilations() as compiled:
        for k in range(25, 75):
            for fit in (
                bj.fit(np.tile(D, k), (0, 1), degree=1),
                bj.fit(D, (0, 1), degree=1, sample_weight=[k] * 4),
            ):
                assert_allclose(fit.standard_errors(), 0.2706329387 / k**0.5, rtol=1e-6)
    assert not compiled


def test_interior_weights_get_the_textbook_answer():
    fit = bj.fit(draws(np.random.default_rng(0), 1000), (0, 1), degree=3)
    lift = np.r_[-np.ones((1, 3)), np.eye(3)]
    covariance = lift @ np.linalg.inv(fit.information()) @ lift.T
    assert_allclose(fit.covariance(), covariance, rtol=1e-8)
    slopes = np.arange(1, 5) / 5
    value, se = slopes @ fit.dist.weights, np.sqrt(slopes @ covariance @ slopes)
    assert_allclose(
        fit.estimate(mean, 0.9), [value, se, value - 1.6448536 * se, value + 1.6448536 * se]
    )
    root = fit.estimate(lambda d: d.functional(lambda x, theta: x - theta, 0.5), 0.9)
    assert_allclose(root, fit.estimate(mean, 0.9))
    assert_allclose(fit.estimate(lambda d: d.weights).se, fit.standard_errors())


@pytest.mark.slow
def test_errors_match_the_spread_in_simulation():
    fits = bj.fit_batch(draws(np.random.default_rng(1), (600, 2000)), (0, 1), degree=3)
    with quiet():  # a weight reaches zero in about one run of these
        errors = fits.standard_errors()
    assert_allclose(errors.mean(axis=0), fits.dist.weights.std(axis=0), rtol=0.1)


def test_a_weight_on_the_boundary():
    fit = bj.fit([0.1, 0.2, 0.3, 0.4], (0, 1), degree=1)
    with pytest.warns(bj.FitWarning, match="boundary"):
        assert np.all(fit.standard_errors() > 0.2)
    value, se, lower, upper = fit.estimate(lambda d: d.prob(1.0))
    assert value == lower == 0 and se > 0
    assert 1 < upper < 1.3  # the uniform density is only 1.58 worse, and the profile limit is 1.15


def test_a_singular_information_matrix():
    fit = bj.fit([0.5] * 3, (0, 1), degree=1)
    with pytest.warns(bj.FitWarning, match="singular"):
        assert_allclose(fit.standard_errors(), 0.5)
    assert_allclose(fit.estimate(lambda d: d.prob(0.0))[2:], [0, 2], atol=0.05)


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
def test_a_new_function_of_the_same_methods_compiles_nothing(array):
    fit = bj.fit(D, (0, 1), degree=1, sample_weight=[100] * 4)
    for low, new in [(0.1, True), (0.2, False), (0.1, False)]:
        grid = array(np.linspace(low, 0.9, 3000))
        with compilations() as compiled:
            se = fit.estimate(lambda d, grid=grid: d.prob(grid)).se
        assert_allclose(se, 0.02706329387 * abs(4 * np.asarray(grid) - 2), atol=1e-7)
        assert new or not compiled


@pytest.mark.slow
def test_functions_that_differ_only_in_a_buried_constant_are_kept_apart():
    fit = bj.fit(D, (0, 1), degree=1, sample_weight=[100] * 4)
    for factor in (1.0, 3.0):
        table = np.full(3000, factor)

        def buried(d, table=table):
            scaled = jax.jit(lambda x: x * table)
            return jax.lax.cond(d.mean() > 0, scaled, lambda x: jnp.full(3000, x), d.mean())

        assert_allclose(fit.estimate(buried).se, factor * 0.02706329387 / 3, atol=1e-7)


def test_a_constant_changed_in_place_does_not_reach_a_later_estimate():
    fit, memory = bj.fit(D, (0, 1), degree=1, sample_weight=[100] * 4), np.ones(3008)
    shared = memory[-memory.ctypes.data % 64 // 8 :][:3000]  # aligned, so JAX need not copy it
    for table in (shared, np.ones(3000)):
        se = fit.estimate(lambda d, table=table: d.mean() * table).se
        assert_allclose(se, 0.02706329387 / 3, atol=1e-7)
        memory *= 7


def test_degree_zero_has_nothing_to_estimate():
    assert_allclose(bj.fit(D, (0, 1), degree=0).estimate(mean), [0.5, 0, 0.5, 0.5])


@pytest.mark.parametrize("method", ["information", "bootstrap"])
def test_intervals_stay_within_the_range(method):
    grid = np.linspace(0, 1, 9)
    fit = bj.fit(beta_sample(15), (0, 1))
    estimate = fit.estimate(lambda d: jnp.stack([d.prob(grid), d.cdf(grid)]), method=method)
    assert (
        estimate.lower.shape == (2, 9)
        and estimate.lower.min() >= 0
        and estimate.upper[1].max() <= 1
    )
    assert np.all((estimate.lower <= estimate.value) & (estimate.value <= estimate.upper))
    assert method == "bootstrap" or np.all(estimate.upper[0] > estimate.lower[0])


def test_ranges_of_nonlinear_quantities():
    fit = bj.fit(beta_sample(30, a=1, b=1), (0, 1), degree=3)
    entropy, logarithm = np.transpose(fit.estimate(lambda d: [d.entropy(), d.log_prob(2.0)]))
    assert entropy[2] < entropy[0] <= entropy[3] < 1e-9
    assert not np.isnan(logarithm).any()


@pytest.mark.slow
def test_coverage_after_selection():
    density, rng = PAPER["B(2.5,10)"], np.random.default_rng(2)
    grid = density.ppf(np.linspace(0.05, 0.95, 10))
    fits = bj.fit_batch(density.sample(rng, (150, 200)), (0, 1))
    each, band = (fits.estimate(lambda d: d.prob(grid), simultaneous=s) for s in (False, True))
    assert (
        0.92 < np.mean((each.lower <= density.pdf(grid)) & (density.pdf(grid) <= each.upper)) < 0.99
    )
    assert (
        np.all((band.lower <= density.pdf(grid)) & (density.pdf(grid) <= band.upper), axis=1).mean()
        > 0.9
    )
    assert np.all(band.upper >= each.upper)
    assert_allclose(np.array(each)[:, 3], fits[3].estimate(lambda d: d.prob(grid)), rtol=1e-6)


def test_the_bootstrap():
    t = draws(np.random.default_rng(3), 120)
    fit = bj.fit(t, (0, 1), degree=1)
    first, again, other = (
        fit.estimate(mean, method="bootstrap", key=jax.random.key(k)) for k in (0, 0, 1)
    )
    assert first == again != other
    assert_allclose(first, fit.estimate(mean), rtol=0.15)
    each, band = (
        bj.fit(t, (0, 1), degree=3).estimate(
            lambda d: d.weights, method="bootstrap", simultaneous=s
        )
        for s in (False, True)
    )
    assert np.all(band.upper > each.upper)


def test_a_batch_describes_its_elevated_weights():
    fits = bj.fit_batch([beta_sample(100), beta_sample(100, a=9, b=12)], (0, 1))
    top, low = fits.dist.degree, fits[0]
    assert fits.information().shape == (2, top, top) and low.degree < top
    lift = bj.Bernstein(np.eye(low.degree + 1)).elevate(top).weights
    with quiet():
        assert_allclose(fits.covariance()[0], lift.T @ low.covariance() @ lift, atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"level": 95}, "between 0 and 1"),
        ({"method": "jackknife"}, "Unknown method"),
        ({"fn": 0.5}, "must be a function"),
        ({"fn": lambda d: d.weights}, "shape changes with the degree"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bj.fit(beta_sample(50), (0, 1)).estimate(**{"fn": mean} | arguments)


def test_an_estimate_far_from_zero_shows_its_error():
    estimate = bj.Estimate(1700000173.74, 6.1, 1700000161.7, 1700000185.7)
    assert repr(estimate).startswith("Estimate(value=1700000173.7, se=6.1, lower=1700000161.7,")
