import pickle

import numpy as np
import pytest
from scipy import stats

import bernjax as bj

# All the weight on one component gives a distribution that SciPy has itself.
FROZEN = bj.Bernstein([0, 1, 0, 0, 0, 0], (-2, 5)).to_scipy()
BETA = stats.beta(2, 5, loc=-2, scale=7)


def test_it_is_a_frozen_scipy_distribution():
    assert isinstance(FROZEN, type(BETA))
    assert isinstance(FROZEN.dist, stats.rv_continuous)
    assert FROZEN.support() == (-2, 5)


@pytest.mark.parametrize("method", ["pdf", "logpdf", "cdf", "sf", "logcdf", "logsf"])
def test_functions_of_a_value_are_right_in_float64(dtype, method):
    x = np.array([[-3, -2, -1.999, 0.1], [4.999, 5, 6, np.nan]])
    result = getattr(FROZEN, method)(x)
    assert result.dtype == np.float64
    np.testing.assert_allclose(result, getattr(BETA, method)(x), rtol=1e-10, atol=1e-300)
    assert isinstance(getattr(FROZEN, method)(1), np.float64)


@pytest.mark.parametrize("method", ["ppf", "isf"])
def test_quantiles_are_right_in_both_tails(method):
    q = [-0.1, 0, 1e-30, 0.2, 0.5, 0.99, 1, 1.1]
    np.testing.assert_allclose(getattr(FROZEN, method)(q), getattr(BETA, method)(q), rtol=1e-11)


def test_summaries():
    def summaries(d):
        moments = [d.moment(k) for k in (0, 2, 5)]
        return [d.mean(), d.var(), d.std(), d.median(), d.entropy(), *d.interval(0.9), *moments]

    np.testing.assert_allclose(summaries(FROZEN), summaries(BETA), atol=1e-10)
    assert FROZEN.expect(np.cos) == pytest.approx(BETA.expect(np.cos))


def test_shape_survives_a_support_far_from_zero():
    far = bj.Bernstein([0, 1, 0, 0, 0, 0], (1.8e9, 1.8e9 + 7)).to_scipy()
    np.testing.assert_allclose(far.stats("vsk"), BETA.stats("vsk"), atol=1e-5)
    assert far.pdf(1.8e9 + 3) == pytest.approx(BETA.pdf(1), rel=1e-12)


def test_draws_are_seeded_and_pass_kstest():
    draws = FROZEN.rvs(2000, random_state=0)
    assert stats.kstest(draws, BETA.cdf).pvalue > 0.01
    assert stats.kstest(draws, FROZEN.cdf).pvalue > 0.01
    np.testing.assert_array_equal(draws, FROZEN.rvs(2000, random_state=0))
    assert FROZEN.rvs((2, 3)).shape == (2, 3)
    assert np.ndim(FROZEN.rvs()) == 0


def test_each_keeps_its_own_weights_through_pickling():
    other = pickle.loads(pickle.dumps(bj.Bernstein([0.5, 0.3, 0.2]).to_scipy()))
    np.testing.assert_allclose(other.pdf([0, 1]), [1.5, 0.6], rtol=1e-14)
    assert FROZEN.pdf(0) == pytest.approx(BETA.pdf(0))
