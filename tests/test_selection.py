import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import bernjax as bj
from benchmarks import densities, kernel

from . import reference
from .support import beta_sample, profile, quiet, real_data


@pytest.mark.parametrize(
    ("name", "first", "last", "degree"),
    [
        ("vaal", 2, 50, 12),
        ("vaal", 9, 200, 40),
        ("faithful", 2, 200, 66),
        ("faithful", 2, 100, 52),
        ("faithful", 5, 205, 77),
    ],
)
@pytest.mark.slow
def test_the_change_point_moves_with_the_candidates(name, first, last, degree):
    assert (
        bj.fit(*real_data(name), degree=range(first, last + 1), criterion="changepoint").degree
        == degree
    )


def test_the_change_point_score_is_the_papers_likelihood_ratio():
    fit = bj.fit(*real_data("faithful"), degree=range(2, 101), criterion="changepoint")
    values, k, tau = profile("faithful", range(2, 101)), 98, np.arange(1, 98)
    before, after = values[1:-1] - values[0], values[-1] - values[1:-1]
    ratio = (
        k * np.log((before + after) / k)
        - tau * np.log(before / tau)
        - (k - tau) * np.log(after / (k - tau))
    )
    assert_allclose(fit.path.score, np.r_[-np.inf, ratio, -np.inf], atol=1e-3)


@pytest.mark.parametrize(("criterion", "price"), [("aic", 1), ("bic", np.log(272) / 2)])
def test_information_criteria(criterion, price):
    degrees = np.arange(101)
    with quiet():  # BIC stops at a degree that misses the data
        fit = bj.fit(*real_data("faithful"), degree=degrees, criterion=criterion)
        searched = bj.fit(*real_data("faithful"), criterion=criterion)
    assert fit.degree == np.argmax(profile("faithful", degrees) - price * degrees)
    assert searched.degree == pytest.approx(fit.degree, rel=0.1)


def test_the_search_finds_what_every_degree_would():
    searched = bj.fit(*real_data("faithful"))
    every = bj.fit(*real_data("faithful"), degree=range(2, 301))
    assert (
        searched.status == bj.Status.OK and every.path.score.max() - searched.path.score.max() < 0.1
    )


@pytest.mark.parametrize(
    ("degree", "message"),
    [(range(2, 11), r"upper edge.*range\(2, 21\)"), ([110, 115, 120], r"upper edge")],
)
def test_a_choice_at_the_upper_edge_warns(degree, message):
    with pytest.warns(bj.FitWarning, match=message):
        assert bj.fit(*real_data("faithful"), degree=degree).status & bj.Status.AT_EDGE


def test_a_choice_at_the_lower_edge_warns_unless_it_is_zero():
    uniform = (np.arange(100) + 0.5) / 100
    with pytest.warns(bj.FitWarning, match=r"lower edge.*range\(0, 21\)"):
        bj.fit(uniform, (0, 1), degree=range(5, 21))
    assert bj.fit(uniform, (0, 1), degree=range(21)).degree == 0


def test_data_too_narrow_for_the_support():
    x = 0.5 + 1e-4 * beta_sample(120)
    with pytest.warns(bj.FitWarning, match="limit of 1000.*smooth=True and warp"):
        assert bj.fit(x, (0, 1)).degree == 1000
    assert bj.fit(x, (0, 1), smooth=True, warp="auto").dist.stddev() == pytest.approx(x.std(), 0.1)


def test_the_average_mixes_the_candidates_by_their_scores():
    t, grid = beta_sample(100), np.linspace(0, 1, 11)
    fit = bj.fit(t, (0, 1), degree=range(16), criterion="average")
    each = [reference.components(grid, m) @ reference.fit(t, m) for m in range(16)]
    assert_allclose(fit.dist.prob(grid), softmax(fit.path.score) @ each, atol=1e-4)
    assert_allclose(fit.log_likelihood, fit.dist.log_prob(t).sum(), rtol=1e-5)
    assert fit.degree == fit.path.score.argmax() and fit.converged


@pytest.mark.slow
def test_the_default_beats_a_kernel_estimate():
    assert kernel.sheather_jones(real_data("faithful")[0]) == pytest.approx(0.140, abs=5e-4)
    rng, ratios = np.random.default_rng(0), []
    for density in densities.PAPER.values():
        samples, grid = density.sample(rng, (16, 100)), density.grid()
        ours = np.array([fit.dist.prob(grid) for fit in bj.fit_batch(samples, density.support)])
        theirs = np.array([kernel.estimate(x, grid) for x in samples])
        ratios.append(density.squared_errors(ours).mean() / density.squared_errors(theirs).mean())
    assert np.prod(ratios[1:]) ** (1 / 7) < 0.75 and ratios[0] < 1  # the uniform is often exact


@pytest.mark.parametrize(
    ("name", "jackknife", "bound"), [("vaal", False, 4), ("vaal", True, 3), ("faithful", False, 7)]
)
def test_known_lower_bounds(name, jackknife, bound):
    assert bj.degree_lower_bound(*real_data(name), jackknife=jackknife) == bound


def test_the_jackknife_leaves_each_value_out():
    t = beta_sample(12, a=200, b=300).round(2)

    def rho(x):
        return x.mean() * (1 - x.mean()) / x.var(ddof=1)

    expected = 12 * rho(t) - 11 * np.mean([rho(np.delete(t, j)) for j in range(12)])
    assert bj.degree_lower_bound(t, (0, 1), jackknife=True) == np.ceil(expected - 3)
    with pytest.raises(ValueError, match="variance"):
        bj.degree_lower_bound([0.3] * 5, (0, 1))


def test_vitale_smooths_the_empirical_cdf():
    t, grid = np.r_[beta_sample(50), 0.1, 0.3, 0.7, 1], np.linspace(0, 1, 7)
    empirical = (t <= np.arange(11)[:, None] / 10).mean(axis=1)
    assert_allclose(
        bj.vitale(t, (0, 1), 9).cdf(grid), reference.components(grid, 10) @ empirical / 11, 1e-6
    )
    assert bj.vitale([0, 0, 3], (0, 3), 2).weights.tolist() == [2 / 3, 0, 1 / 3]
