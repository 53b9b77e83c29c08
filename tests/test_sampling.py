"""Copies, uneven weights, chains and spikes."""

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose
from scipy import signal, stats

import bernjax as bj
from benchmarks.sampling import autoregressive, metropolis

from .support import quiet

GRID = np.linspace(-3, 3, 601)


def peaks(fit):
    return len(signal.find_peaks(np.asarray(fit.dist.prob(GRID)), prominence=0.004)[0])


@pytest.mark.slow
def test_metropolis_draws_give_one_peak():
    draws = metropolis(default_rng(0), stats.norm().logpdf, 0.0, 2.4, 4000)
    with pytest.warns(bj.FitWarning, match='sampling="chain"'):
        default = bj.fit(draws)
    for fit in (
        default,
        bj.fit(draws, sampling="chain"),
        bj.fit(draws, sampling="chain", warp="auto"),
    ):
        assert peaks(fit) == 1 and fit.dist.prob(0.0) == pytest.approx(0.399, rel=0.12)
        assert "effective size" in fit.summary()
    assert peaks(bj.fit(default_rng(1).permutation(draws))) == 1


def test_uneven_weights_give_one_peak():
    x, weights = default_rng(0).normal(size=500), default_rng(1).uniform(1.5, 4.5, 500)
    with pytest.warns(bj.FitWarning, match='sampling="weighted"'):
        assert peaks(bj.fit(x, sample_weight=weights)) == 1
    assert peaks(bj.fit(x, sample_weight=weights.round())) == 1


def test_importance_weights():
    x = default_rng(0).uniform(-5, 5, 1000)
    weights = 0.008 * np.exp(-(x**2) / 2)
    with pytest.warns(bj.FitWarning, match='sampling="weighted"'):
        assert bj.fit(x, sample_weight=weights).dist.stddev() == pytest.approx(1, abs=0.1)
    fits = [bj.fit(x, sample_weight=weights * k, sampling="weighted") for k in (1, 1e-6, 1e6)]
    found = [(fit.degree, *fit.estimate(lambda d: d.mean())) for fit in fits]
    assert_allclose(found[1:], [found[0]] * 2, rtol=1e-5)
    mean = np.average(x, weights=weights)
    assert found[0][2] == pytest.approx(
        np.linalg.norm(weights * (x - mean)) / weights.sum(), rel=0.1
    )


@pytest.mark.slow
def test_ties_from_uneven_rounding_are_not_copies():
    x, grid = default_rng(0).gamma(3, size=100_000), np.linspace(0.05, 12, 300)
    rounded = np.array([float(f"{value:.2g}") for value in x])
    errors = [
        np.mean((bj.fit(v, (0, 25)).dist.prob(grid) - stats.gamma(3).pdf(grid)) ** 2)
        for v in (x, rounded)
    ]
    assert errors[1] < 1.5 * errors[0]


@pytest.mark.parametrize("warp", [None, "auto"])
@pytest.mark.slow
def test_a_chains_errors_are_those_of_its_long_run_variance(warp):
    fit = bj.fit(autoregressive(default_rng(0), 0.8, 4000), sampling="chain", warp=warp)
    assert fit.estimate(lambda d: d.mean()).se == pytest.approx((9 / 4000) ** 0.5, rel=0.25)


def test_the_bootstrap_resamples_a_chain_in_blocks():
    fit = bj.fit(autoregressive(default_rng(0), 0.8, 1000), (-5, 5), degree=40, sampling="chain")
    assert fit.estimate(lambda d: d.mean(), method="bootstrap").se == pytest.approx(
        (9 / 1000) ** 0.5, rel=0.3
    )


@pytest.mark.slow
def test_a_batch_and_a_trace_allow_for_the_sampling(x64):
    x = autoregressive(default_rng(0), 0.7, 400)
    options = {"support": (-5, 5), "degree": range(0, 80, 4), "sampling": "chain"}
    single, batch = bj.fit(x, **options), bj.fit_batch([x, x], **options)
    assert batch.degree[1] == single.degree == jax.jit(lambda x: bj.fit(x, **options).degree)(x)
    with pytest.raises(ValueError, match=r"draws\.ravel"):
        bj.fit(x.reshape(2, -1), sampling="chain")


def mean(dist):
    return dist.mean()


@pytest.mark.parametrize("options", [{}, {"degree": 8}, {"smooth": True}], ids=str)
@pytest.mark.slow
def test_clusters_of_copies_have_the_errors_of_the_rows_taken_once(options):
    x, labels = default_rng(0).beta(2, 5, 80), np.array([f"id{k}" for k in range(80)])
    once = bj.fit(x, (0, 1), sampling="weighted", **options)
    thrice = bj.fit(np.tile(x, 3), (0, 1), clusters=np.tile(labels, 3), **options)
    assert thrice.degree == once.degree and "clustered" in thrice.summary()
    assert_allclose(thrice.estimate(mean), once.estimate(mean), rtol=0.02)
    assert thrice.estimate(mean).se == pytest.approx(stats.sem(x), rel=0.1)


@pytest.mark.slow
def test_clusters_in_a_batch_a_trace_and_the_bootstrap(x64):
    rng, labels = default_rng(0), np.arange(120) // 4
    x = rng.uniform(0, 0.8, 30)[labels] + rng.uniform(0, 0.2, 120)
    x[5], options = np.nan, {"degree": 8, "clusters": labels, "nan_policy": "omit"}
    sums = np.bincount(labels, np.nan_to_num(x - np.nanmean(x)))
    single = bj.fit(x, (0, 1), **options)
    se = single.estimate(mean).se
    assert se == pytest.approx(np.linalg.norm(sums) / 119, rel=0.15)
    traced = jax.jit(lambda rows: bj.fit_batch(rows, (0, 1), **options))(np.stack([x, x]))
    for fits in (bj.fit_batch([x, x], (0, 1), **options), traced):
        assert_allclose(fits.estimate(mean).se, se, rtol=1e-3)
    resampled = single.estimate(mean, method="bootstrap", key=3)
    assert resampled.se == pytest.approx(se, rel=0.2)
    assert resampled == single.estimate(mean, method="bootstrap", key=jax.random.key(3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": [1, 2]}, "one label for each of the 3 rows"),
        ({"clusters": [1, 1, 1]}, "one cluster"),
        ({"clusters": [1, 2, None]}, "missing"),
        ({"clusters": [1, 2, 2], "sampling": "chain"}, "not both"),
    ],
)
def test_faulty_clusters(options, message):
    with pytest.raises(ValueError, match=message):
        bj.fit([0.1, 0.5, 0.7], (0, 1), **options)


@pytest.mark.parametrize("n", [131_073, 10**6])
@pytest.mark.slow
def test_a_long_chain_of_independent_rows(n):
    x = default_rng(0).beta(2, 5, n)
    fit = bj.fit(x, (0, 1), sampling="chain")
    assert fit.estimate(mean).se == pytest.approx(stats.sem(x), rel=0.1)


def test_rounding_does_not_change_what_weights_mean():
    x = default_rng(0).beta(2, 5, 100)
    with quiet():  # 10,000 rows with 100 distinct values are a misfit
        fits = [bj.fit(x, (0, 1), sample_weight=np.full(100, w)) for w in (100, 100.00000000000001)]
    assert fits[0].status == fits[1].status
    assert_allclose(*(fit.estimate(mean) for fit in fits), rtol=1e-6)


def test_a_refit_of_the_same_shapes_is_traced_once():
    traces = []
    first_weight = jax.jit(lambda fit: traces.append(1) or fit.dist.weights[0])
    for seed in range(2):
        fit = bj.fit(default_rng(seed).beta(2, 5, 50), (0, 1), degree=4)
        assert first_weight(fit) == pytest.approx(float(fit.dist.weights[0]), abs=1e-6)
    assert len(traces) == 1


def test_a_spike_is_named_by_its_value():
    with pytest.warns(bj.FitWarning, match="300 of 500 values are 0: a spike"):
        bj.fit(np.r_[np.zeros(300), default_rng(0).gamma(3, size=200)])


def test_a_rounding_error_beyond_an_end_is_that_end():
    values = [0, 0.2, 0.5, np.nextafter(1, 2)]
    assert (
        bj.fit(values, (0, 1), degree=2).log_likelihood
        == bj.fit(np.minimum(values, 1), (0, 1), degree=2).log_likelihood
    )
    with pytest.raises(ValueError, match="outside the support"):
        bj.fit([0.5, 1 + 1e-9], (0, 1))


def test_missing_p_values():
    assert_allclose(
        bj.q_values([0.01, np.nan, 0.04, 0.5], 1, nan_policy="omit"), [0.03, np.nan, 0.06, 0.5]
    )
    p = bj.datasets.golub_pvalues()
    assert bj.null_proportion(np.r_[p, np.nan], nan_policy="omit") == bj.null_proportion(p)
    with pytest.raises(ValueError, match="nan_policy"):
        bj.q_values([0.01, np.nan], 1)


def test_weights_with_a_shuffled_index():
    x = pd.Series([0.1, 0.5, 0.7])
    with pytest.raises(ValueError, match="row labels of data and sample_weight"):
        bj.fit(x, (0, 1), degree=1, sample_weight=pd.Series([1, 2, 3], index=[2, 0, 1]))


def test_a_distribution_whose_leaves_were_trained():
    dist = bj.Bernstein(np.full(4, 0.25))
    x = default_rng(0).uniform(0.4, 0.6, 50)
    adam = optax.adam(0.01)

    @jax.jit
    def step(dist, state):
        updates, state = adam.update(jax.grad(lambda d: -d.log_prob(x).mean())(dist), state)
        return optax.apply_updates(dist, updates), state

    state = adam.init(dist)
    for _ in range(200):
        dist, state = step(dist, state)
    with pytest.raises(ValueError, match="from_logits"):
        dist.mean()
