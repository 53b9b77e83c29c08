import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bernjax as bj

from .support import quiet

GOLUB = bj.datasets.golub_pvalues()


def simulated(proportion, effect, seed=0, n=3000):
    z = np.random.default_rng(seed).normal(size=n) + effect * (np.arange(n) >= proportion * n)
    return stats.norm.sf(z)


def test_golub():
    estimate = bj.null_proportion(GOLUB)
    assert abs(estimate.value - 0.473) < 0.03 and 0.35 < estimate.lower < estimate.upper < 0.6
    assert_allclose(bj.null_proportion(GOLUB, "paper").value, 0.5431, atol=1e-4)
    assert [np.sum(bj.q_values(GOLUB, share) <= 0.05) for share in (0.5, 1)] == [934, 695]
    assert_allclose(bj.q_values(GOLUB), bj.q_values(GOLUB, estimate))


def test_q_values_scale_those_of_benjamini_and_hochberg():
    p = simulated(0.7, 2, n=60).round(2)
    assert_allclose(
        bj.q_values(p.reshape(6, 10), 0.7).ravel(), 0.7 * stats.false_discovery_control(p)
    )


def test_beats_storeys_estimate_on_weak_effects():
    samples = [simulated(0.6, 1, seed) for seed in range(8)]
    ours, storeys = np.transpose(
        [(bj.null_proportion(p).value, 2 * np.mean(p > 0.5)) for p in samples]
    )
    assert np.mean((ours - 0.6) ** 2) < np.mean((storeys - 0.6) ** 2)


@pytest.mark.parametrize("cut", [0.05, 0.5, 0.9])
@pytest.mark.parametrize("method", ["convex", "paper"])
def test_truncated_p_values(cut, method):
    p = simulated(1, 0)
    with pytest.warns(bj.FitWarning, match="truncated"):
        assert bj.null_proportion(p[p < cut], method).value == 1


def test_too_few():
    with pytest.warns(bj.FitWarning, match="5 p-values are too few"):
        assert bj.null_proportion([0.02, 0.2, 0.4, 0.55, 0.6]).value == 1


def test_exact_zeros_and_ones_and_few_distinct_values():
    p = simulated(1, 0)
    assert bj.null_proportion(np.where(np.arange(3000) < 900, 0, p)).value == pytest.approx(
        0.7, abs=0.06
    )
    with pytest.warns(bj.FitWarning, match="900 of 3000 p-values are exactly 1"):
        assert 0 < bj.null_proportion(np.where(np.arange(3000) < 900, 1, p)).value <= 1
    with quiet():
        for values in (np.ceil(4 * p) / 4, (np.floor(4 * p) + 0.5) / 4, np.zeros(50), np.ones(50)):
            assert 0 < bj.null_proportion(values).value <= 1


def test_strong_signal_with_few_nulls_is_not_truncation():
    assert bj.null_proportion(simulated(0.05, 4)).value == pytest.approx(0.05, abs=0.03)


@pytest.mark.parametrize("function", [bj.null_proportion, bj.q_values])
@pytest.mark.parametrize(
    ("p", "message"), [([0.1, 1.2], "1 of 2.*outside"), ([np.nan], "NaN"), ([], "no p-values")]
)
def test_bad_p_values(function, p, message):
    with pytest.raises(ValueError, match=message):
        function(p)


def test_bad_options():
    with pytest.raises(ValueError, match=r"\(0, 1\]"):
        bj.q_values([0.5], 0)
    with pytest.raises(ValueError, match="Unknown method"):
        bj.null_proportion(GOLUB, "storey")
