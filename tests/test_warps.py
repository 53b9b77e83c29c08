"""Warped distributions, and fits with open ends, heavy tails and poles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.random import default_rng
from numpy.testing import assert_allclose
from numpyro import distributions
from scipy import integrate, optimize, stats

import bernjax as bj

from .support import ROOT, quiet

WEIGHTS = np.array([0.4, 0.1, 0.2, 0.3])
SAMPLES = {
    "cauchy": (default_rng(0).standard_cauchy(1000), (None, None)),
    "lognormal": (default_rng(0).lognormal(0, 1.5, 1000), (None, None)),
    "positive": (default_rng(0).lognormal(0, 1.5, 1000), (0, None)),
    "outlier": (np.r_[default_rng(0).normal(size=50), 999], (None, None)),
    "arcsine": (default_rng(0).beta(0.5, 0.5, 1000), (0, 1)),
    "uniform": (default_rng(0).random(500), (None, None)),
}


def auto(name):
    with quiet():
        found = bj.fit(*SAMPLES[name], warp="auto")
    assert found.status == (bj.Status.HEAVY_TAIL if name in ("cauchy", "outlier") else 0)
    return found.dist


def test_a_cauchy_sample():
    assert auto("cauchy").prob(0.0) == pytest.approx(1 / np.pi, rel=0.15)
    quartiles = np.quantile(SAMPLES["cauchy"][0], [0.25, 0.75])
    assert_allclose(auto("cauchy").icdf([0.25, 0.75]), quartiles, atol=0.12)


def test_a_lognormal_sample_hardly_leaks():
    assert auto("lognormal").cdf(0.0) < 0.002 and auto("positive").cdf(0.0) == 0
    assert auto("positive").support == (0, np.inf)


def test_an_outlier():
    assert np.diff(auto("outlier").cdf([-2, 2])) >= 0.85


def test_poles():
    assert auto("arcsine").prob(0.5) == pytest.approx(2 / np.pi, rel=0.15)
    assert auto("arcsine").cdf(0.01) == pytest.approx(0.064, abs=0.02)


@pytest.mark.slow
def test_sharp_edges_with_no_support():
    x, known = np.linspace(0.05, 0.95, 50), bj.fit(SAMPLES["uniform"][0], (0, 1)).dist
    assert_allclose(auto("uniform").prob(x), known.prob(x), rtol=0.05)
    assert np.isfinite(auto("uniform").log_prob([-3, 50])).all()


@pytest.mark.slow
def test_intervals_cover_under_a_heavy_tail():
    hits = []
    for seed in range(100):
        with quiet():
            fit = bj.fit(default_rng(seed).standard_t(2, 100), warp="auto")
        found = fit.estimate(lambda d: d.prob(0.0))
        hits.append(found.lower <= stats.t(2).pdf(0) <= found.upper)
    assert np.mean(hits) >= 0.9


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize(("shift", "scale"), [(1e6, 1), (0, 1e-6)])
def test_the_answer_is_the_same_in_any_units(name, shift, scale):
    (x, ends), levels = SAMPLES[name], np.linspace(0.05, 0.95, 7)
    ends = [None if end is None else shift + scale * end for end in ends]
    with quiet():
        moved = bj.fit(shift + scale * x, ends, warp="auto").dist
    assert moved.degree == auto(name).degree
    assert_allclose(moved.cdf(shift + scale * auto(name).to_scipy().ppf(levels)), levels, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "flag"),
    [
        ("cauchy", "HEAVY_TAIL"),
        ("outlier", "HEAVY_TAIL"),
        ("lognormal", "HEAVY_TAIL"),
        ("arcsine", "SPIKE"),
    ],
)
@pytest.mark.slow
def test_the_plain_fit_speaks_up(name, flag):
    with pytest.warns(bj.FitWarning, match='warp="auto"'):
        assert bj.fit(*SAMPLES[name]).status & (bj.Status[flag] | bj.Status.SPIKE)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_far_tails(dtype, wrap):
    flat = bj.Bernstein(np.full(4, 0.25), warp=bj.Warp.normal(0, 1))
    rtol = 1e-4 if dtype == "float32" else 1e-9
    assert_allclose(wrap(flat.log_prob)(jnp.array([40.0, -40])), stats.norm.logpdf(40), rtol)
    assert_allclose(wrap(flat.survival)(jnp.array(10.0)), stats.norm.sf(10), rtol)
    larger = bj.Bernstein([0.0, 1], warp=bj.Warp.normal(0, 1))
    moments = wrap(lambda d: jnp.stack([d.mean(), d.variance(), d.log_prob(-40.0)]))(larger)
    far = np.log(2) + stats.norm.logpdf(-40) + stats.norm.logcdf(-40)
    assert_allclose(moments, [np.pi**-0.5, 1 - 1 / np.pi, far], rtol)


@pytest.mark.parametrize(
    ("warp", "peer", "support"),
    [
        (bj.Warp.normal(1, 2), stats.norm(1, 2), None),
        (bj.Warp.lognormal(0.5, 0.4), stats.lognorm(0.4, scale=np.exp(0.5)), None),
        (bj.Warp.normal(0, 1), stats.truncnorm(0.5, 3), (0.5, 3)),
        (distributions.Logistic(1.0, 0.5), stats.logistic(1, 0.5), None),
    ],
)
def test_every_method_against_scipy(x64, warp, peer, support):
    dist = bj.Bernstein(WEIGHTS, support, warp=warp)
    betas = stats.beta(np.arange(1, 5), np.arange(4, 0, -1))

    def density(x):
        return peer.pdf(x) * (betas.pdf(peer.cdf(x)) @ WEIGHTS)

    def expect(fn):
        return integrate.quad(lambda x: fn(x) * density(x), *peer.ppf([1e-13, 1 - 1e-13]))[0]

    x, mean = peer.ppf([0.01, 0.3, 0.8]), expect(lambda x: x)
    assert_allclose(dist.prob(x), [density(a) for a in x])
    assert_allclose(dist.cdf(x), betas.cdf(peer.cdf(x)[:, None]) @ WEIGHTS)
    assert_allclose(dist.icdf(1 - dist.survival(x)), x)
    expected = (
        mean,
        expect(lambda x: (x - mean) ** 2),
        -expect(lambda x: np.log(density(x))),
        expect(np.cos),
    )
    assert_allclose(
        [dist.mean(), dist.variance(), dist.entropy(), dist.expect(jnp.cos)], expected, 1e-6
    )
    assert dist.prob(dist.mode()) >= dist.prob(peer.ppf(np.linspace(0, 1, 999))).max() - 1e-9
    assert stats.kstest(dist.sample(jax.random.key(0), 2000), dist.to_scipy().cdf).pvalue > 0.01


def test_moments_that_do_not_exist():
    both = bj.Bernstein(WEIGHTS, warp=distributions.Cauchy(0.0, 1.0))
    one = bj.Bernstein(WEIGHTS, (0, None), warp=distributions.Cauchy(0.0, 1.0))
    assert np.isnan(both.mean()) and one.mean() == np.inf and one.variance() == np.inf


@pytest.mark.parametrize("method", ["log_prob", "cdf", "icdf", "mean"])
def test_derivatives_in_the_weights_and_the_warp(x64, method):
    @jax.jit
    def value(logits, loc, scale):
        dist = bj.Bernstein.from_logits(logits, warp=bj.Warp.lognormal(loc, scale))
        return dist.mean() if method == "mean" else getattr(dist, method)(0.7)

    check_grads(value, (np.log(WEIGHTS), 0.2, 0.8), 1, ["rev"], eps=1e-6)


def test_named_warps_are_the_familiar_models_at_degree_zero():
    x = default_rng(1).weibull(1.5, 300)
    fit = bj.fit(x, warp="lognormal", degree=0)
    peer = stats.lognorm(np.log(x).std(), scale=np.exp(np.log(x).mean()))
    assert fit.log_likelihood == pytest.approx(peer.logpdf(x).sum())
    censored = bj.fit(bj.Censored.from_events(np.minimum(x, 1), x < 1), warp="normal", degree=0)
    best = optimize.minimize(
        lambda p: -np.where(x < 1, stats.norm(*p).logpdf(x), stats.norm(*p).logsf(1)).sum(),
        [0.8, 0.5],
        method="Nelder-Mead",
        tol=1e-8,
    )
    assert censored.log_likelihood == pytest.approx(-best.fun, abs=1e-5)


X = default_rng(2).gamma(2, size=600)
KINDS = {
    "censored": bj.Censored.from_events(np.minimum(X, 4), X < 4),
    "grouped": bj.Grouped(edges := [0, 0.5, 1, 2, 3, 5, np.inf], np.histogram(X, edges)[0]),
    "noisy": bj.Noisy(X + default_rng(3).normal(0, 0.3, 600), 0.3),
    "rounded": np.floor(X * 8) / 8 + 1 / 16,
    "many": default_rng(2).gamma(2, size=50_000),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_every_kind_of_data(kind):
    fit, levels = bj.fit(KINDS[kind], (0, np.inf), warp="auto"), np.array([0.2, 0.5, 0.85])
    assert fit.converged and 0 < fit.dist.survival(6.0) < 0.08
    found = fit.estimate(lambda d: d.cdf(stats.gamma(2).ppf(levels)))
    assert_allclose(found.value, levels, atol=0.07)
    assert (found.se < 0.1).all() and "median" in fit.summary()


@pytest.mark.parametrize(
    "options", [{"solver": "em", "degree": 8}, {"criterion": "aic"}, {"criterion": "average"}]
)
@pytest.mark.slow
def test_the_certificate_holds_with_any_options(x64, options):
    fit = bj.fit(X[:200], warp="auto", **options)
    assert fit.converged and fit.log_likelihood == pytest.approx(fit.dist.log_prob(X[:200]).sum())
    assert "average" in options.values() or bj.optimality_gap(fit.dist, X[:200]) < 1e-5


def test_a_batch_has_a_warp_for_each_row():
    rows = [X[:100], np.exp(X[100:250]), -X[:80]]
    with pytest.warns(bj.FitWarning, match="HEAVY_TAIL, row 1"):
        fits = bj.fit_batch(rows, warp="auto")
    with quiet():
        singles = [bj.fit(row, warp="auto").dist.icdf(0.3) for row in rows]
    assert_allclose(fits.dist.icdf(0.3), singles, 1e-5)
    assert fits.estimate(lambda d: d.icdf(0.5)).se.shape == (3,)


def test_a_given_warp_under_a_trace_and_in_a_sketch(x64):
    warp = bj.Warp.lognormal(0.4, 0.8)
    concrete = bj.fit(X, warp=warp, degree=6).log_likelihood
    traced = jax.jit(lambda x, warp: bj.fit(x, warp=warp, degree=6).log_likelihood)(X, warp)
    sketched = bj.fit(bj.Sketch((0, np.inf), warp=warp).update(X), degree=6).log_likelihood
    assert_allclose([traced, sketched], concrete, atol=1e-3)


@pytest.mark.parametrize("name", ["auto", "loglogistic"])
@pytest.mark.slow
def test_a_warp_is_estimated_under_a_trace(x64, name):
    def quantiles(x):
        return bj.fit(x, warp=name, degree=range(6)).dist.icdf(jnp.array([0.1, 0.5, 0.99]))

    rows = X[:400].reshape(2, 200)
    with quiet():
        assert_allclose(jax.jit(jax.vmap(quantiles))(rows), [quantiles(x) for x in rows], 1e-4)


def test_a_refit_with_the_chosen_warp_has_the_same_degree():
    x = default_rng(0).lognormal(size=200)
    fit = bj.fit(x, warp="auto")
    assert bj.fit(x, warp=fit.dist.warp).degree == fit.degree


@pytest.mark.slow
def test_constraints_keep_their_meaning_or_are_refused(x64):
    assert bj.fit(
        X, (0, None), warp="auto", constraint=bj.Constraint(mean=2.1)
    ).dist.mean() == pytest.approx(2.1)
    with pytest.raises(ValueError, match="cannot be kept with a warp"):
        bj.fit(X, warp="auto", constraint=bj.Constraint(shape="decreasing"))


def test_the_bootstrap_chooses_the_warp_anew():
    with quiet():
        fit = bj.fit(X[:100], warp="lognormal", degree=0)
        found = fit.estimate(lambda d: jnp.log(d.icdf(0.5)), method="bootstrap")
    assert found.se == pytest.approx(np.log(X[:100]).std() / 10, rel=0.2)


def test_files(tmp_path):
    dist = auto("cauchy")
    dist.save(tmp_path / "a.json")
    assert jax.tree.all(jax.tree.map(np.array_equal, dist, bj.load(tmp_path / "a.json")))
    kept = bj.load(ROOT / "tests/data/warped-v2.json")
    assert_allclose(kept.prob(2.0), 2 * stats.lognorm(0.5).cdf(2) * stats.lognorm(0.5).pdf(2), 1e-6)
    with pytest.raises(TypeError, match="cannot be saved"):
        bj.Bernstein(WEIGHTS, warp=distributions.Cauchy(0.0, 1.0)).save(tmp_path / "b.json")
    assert not (tmp_path / "b.json").exists()


def test_very_many_draws_are_the_exact_quantiles(x64):
    dist, q = auto("lognormal"), default_rng(0).random(40_000)
    assert_allclose(dist.icdf(q)[:500], dist.icdf(q[:500]), 1e-9)
