"""`Copula` and `fit_copula`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.test_util import check_grads
from numpy.random import default_rng
from numpy.testing import assert_allclose
from scipy import stats

import bernjax as bj
from benchmarks.copulas import independent_gap, random_fit
from bernjax._distribution.copula import from_mixture
from bernjax._distribution.copula_formulas import Mixture
from bernjax._distribution.parametric import Part

from .support import ROOT, quiet

KEY, GRID = jax.random.key(0), np.linspace(0, 1, 11)
LOGITS = default_rng(0).normal(size=(3, 5))
PARTS = (
    Part(0.3, 0.7, "gaussian", (False, True)),
    Part(0.2, 0.5, "clayton", (True, False)),
    Part(0.3, 0.6, "gumbel", (True, True), 0.3),
)


def mixed(logits=LOGITS):
    return from_mixture(Mixture(bj.Copula.from_logits(logits).weights, PARTS))


def bent(n, seed=0):
    x, noise = default_rng(seed).normal(size=(2, n))
    return np.c_[x, x + x**2 + noise]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_known_values(dtype, wrap):
    @wrap
    def values(c):
        points = np.array([[0.2, 0.7], [0, 1], [1.1, 0.5]])
        rest = (
            c.cdf([0.5, 0.5]),
            c.kendall_tau(),
            c.spearman_rho(),
            c.conditional_cdf(0.5, given=0.25),
        )
        return jnp.hstack([c.prob(points), *rest, c.conditional_icdf(0.625, given=0.25)])

    found = values(bj.Copula([[0.5, 0], [0, 0.5]]))
    assert found.dtype == dtype
    assert_allclose(
        found,
        [1 - 0.6 * 0.4, 0, 0, 0.3125, 2 / 9, 1 / 3, 0.625, 0.5],
        atol=100 * np.finfo(dtype).eps,
    )


def test_parts_against_their_closed_forms(x64):
    u, v, rho = 0.3, 0.8, np.sin(0.45 * np.pi)
    normal = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(stats.norm.ppf([u, 0.32]))
    cases = {
        "gaussian": (0.9, (u, 0.32), normal),
        "clayton": (0.5, (u, v), (u**-2 + v**-2 - 1) ** -0.5),
        "gumbel": (0.5, (u, v), np.exp(-np.hypot(np.log(u), np.log(v)))),
    }
    for family, (tau, point, cdf) in cases.items():
        alone = from_mixture(Mixture(np.ones((1, 1)), (Part(1.0, tau, family, (False, False)),)))
        assert_allclose([alone.cdf(point), alone.kendall_tau()], [cdf, tau], atol=2e-5)


@pytest.mark.slow
def test_the_methods_are_derivatives_of_the_cdf(x64):
    copula, point = mixed(), jnp.array([0.35, 0.6])
    slope, curvature = (jax.jit(f(copula.cdf))(point) for f in (jax.grad, jax.hessian))
    assert_allclose(slope[0], copula.conditional_cdf(0.6, given=0.35), 1e-7)
    assert_allclose(curvature[0, 1], copula.prob(point), 1e-7)
    assert_allclose(copula.cdf(np.c_[GRID, 1 + 0 * GRID]), GRID, atol=1e-10)
    assert_allclose(copula.cdf(np.c_[1 + 0 * GRID, GRID]), GRID, atol=1e-10)
    assert_allclose(
        copula.conditional_cdf(copula.conditional_icdf(GRID, 0.9), 0.9), GRID, atol=1e-10
    )


@pytest.mark.parametrize("method", ["log_prob", "conditional_cdf", "conditional_icdf"])
@pytest.mark.slow
def test_check_grads(x64, method):
    @jax.jit
    def value(logits, point):
        return getattr(mixed(logits), method)(*([point] if method == "log_prob" else point))

    check_grads(value, (LOGITS, np.array([0.3, 0.55])), 1, ["rev"], eps=1e-6)


@pytest.mark.slow
def test_draws(dtype):
    u, v = np.asarray(jax.jit(lambda c: c.sample(KEY, 4000))(mixed())).T
    assert min(stats.kstest(t, "uniform").pvalue for t in (u, v)) > 0.01
    found = stats.kendalltau(u, v)[0], stats.spearmanr(u, v)[0]
    assert_allclose(found, [mixed().kendall_tau(), mixed().spearman_rho()], atol=0.04)
    assert_allclose(mixed().sample(KEY, 4000), np.c_[u, v], atol=1e-3)


@pytest.mark.parametrize("scale", [1, 10, 300])
def test_from_logits_balances_anything(dtype, scale):
    logits = scale * default_rng(scale).normal(size=(4, 6, 6))
    for weights in (
        bj.Copula.from_logits(logits).weights,
        jax.jit(jax.vmap(bj.Copula.from_logits))(logits).weights,
    ):
        assert weights.min() >= 0
        assert_allclose(
            [weights.sum(axis=-1), weights.sum(axis=-2)], 1 / 6, atol=30 * np.finfo(dtype).eps
        )


def test_a_batch_and_a_far_corner(dtype):
    batch = bj.Copula(np.stack([np.eye(41), np.eye(41)[::-1]]) / 41)
    point, i = np.array([1e-3, 1 - 1e-3]), np.arange(41)
    betas = stats.beta(i + 1, 41 - i).logpdf(point[:, None])
    expected = [np.logaddexp.reduce(betas[0] + betas[1, ::k]) - np.log(41) for k in (1, -1)]
    assert_allclose(jax.jit(batch.log_prob)(point), expected, 1e-4)
    assert batch.sample(KEY, 3).shape == (3, 2, 2) and batch.kendall_tau().sum() == pytest.approx(
        0, abs=1e-6
    )


def test_random_fits_are_certified(x64):
    for seed in range(25):
        fit, points, weights = random_fit(seed)
        assert fit.converged and independent_gap(fit, points, weights) < 1e-4
        assert_allclose(fit.dist.cdf(np.c_[GRID, 1 + 0 * GRID]), GRID, atol=1e-8)


def test_only_the_ranks_matter(x64):
    pairs = bent(300)
    fit, other = bj.fit_copula(pairs), bj.fit_copula(np.c_[np.exp(pairs[::-1, 0]), pairs[::-1, 1]])
    assert jax.tree.all(jax.tree.map(np.array_equal, fit.dist, other.dist))
    assert fit.log_likelihood == pytest.approx(
        fit.dist.log_prob(stats.rankdata(pairs, axis=0) / 301).sum()
    )


def test_strong_dependence_and_none():
    x, noise = default_rng(0).normal(size=(2, 500))
    assert bj.fit_copula(np.c_[x, -x + 0.05 * noise]).dist.kendall_tau() == pytest.approx(
        -0.968, abs=0.01
    )
    assert bj.fit_copula(np.c_[x, noise]).log_likelihood == 0


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_two_clusters(sign):
    rng = default_rng(0)
    x, noise = rng.normal(size=(2, 600))
    pairs = np.c_[x, 0.5 * x + noise] + 9 * (rng.random((600, 1)) < 0.3)
    fit = bj.fit_copula(pairs * [1, sign])
    assert "% two clusters" in fit.summary()
    assert fit.dist.kendall_tau() == pytest.approx(sign * stats.kendalltau(*pairs.T)[0], abs=0.02)
    u, v = np.asarray(fit.dist.sample(KEY, 4000)).T
    cut = np.mean(pairs[:, 0] < 4.5)
    assert np.mean((u < cut) != (v < cut if sign > 0 else v > 1 - cut)) < 0.04


@pytest.mark.slow
def test_the_clusters_part_is_a_copula(dtype):
    part = Part(1.0, 0.4, "clusters", (False, True), -0.3)
    mixture, t = Mixture(np.ones((1, 1), dtype), (part,)), (np.arange(1000) + 0.5) / 1000
    points = np.stack(np.meshgrid(t, t, indexing="ij"), axis=-1).astype(dtype)
    density = np.asarray(jax.jit(lambda c: c.prob(points))(from_mixture(mixture)), float)
    assert_allclose([density.mean(axis=0)[20:-20], density.mean(axis=1)[20:-20]], 1, atol=5e-3)
    copula, mirror = from_mixture(mixture), from_mixture(mixture.transposed())
    assert copula.cdf([0.36, 0.7]) == pytest.approx(density[:360, :700].sum() / 1e6, abs=2e-4)
    assert copula.conditional_cdf(0.7, t[360]) == pytest.approx(
        density[360, :700].sum() / 1e3, 1e-3
    )
    assert mirror.prob([t[700], t[100]]) == pytest.approx(density[100, 700], 1e-4)
    assert np.isfinite(
        jax.vmap(jax.grad(copula.log_prob))(points[::333, ::333].reshape(-1, 2))
    ).all()


@pytest.mark.slow
def test_weights_count_copies_and_survey_weights_have_no_scale():
    pairs, counts = bent(200), np.arange(200) % 4
    weighted = bj.fit_copula(pairs, sample_weight=counts)
    copied = bj.fit_copula(pairs.repeat(counts, axis=0))
    assert (weighted.n, weighted.log_likelihood) == (copied.n, pytest.approx(copied.log_likelihood))
    small, large = (
        bj.fit_copula(pairs, sample_weight=k * np.sqrt(counts + 2)).estimate(
            lambda c: c.spearman_rho()
        )
        for k in (1e-4, 1e4)
    )
    assert_allclose(small, large, 1e-3)


def test_ties_do_not_drive_the_degree_up():
    x, noise = default_rng(0).normal(size=(2, 3000))
    fit = bj.fit_copula(np.round(2 * np.c_[x, x + noise]))
    assert fit.degree <= 3 and fit.dist.kendall_tau() == pytest.approx(0.5, abs=0.02)


def test_very_many_rows_all_count():
    x, noise = default_rng(0).normal(size=(2, 150_000))
    fit = bj.fit_copula(np.c_[x, x + noise])
    assert (
        fit.converged
        and fit.n == 150_000
        and fit.dist.kendall_tau() == pytest.approx(0.5, abs=0.005)
    )


def test_errors_allow_for_ranks():
    x, noise = default_rng(0).normal(size=(2, 1000))
    rho = 0.5**0.5
    exact = np.sqrt(
        4 * (1 / 9 - (2 / np.pi * np.arcsin(rho / 2)) ** 2) / 1000
    )  # of Kendall's statistic
    uniform = stats.norm.cdf(np.c_[x, (x + noise) * rho])
    ranked, known = (
        bj.fit_copula(uniform, ranks=r).estimate(lambda c: c.kendall_tau()).se
        for r in (True, False)
    )
    assert ranked == pytest.approx(exact, rel=0.15) and known < 0.95 * ranked


def test_degenerate_columns_are_named():
    x = default_rng(0).normal(size=100)
    with pytest.warns(bj.FitWarning, match="'a' and 'b' repeat each other"):
        assert bj.fit_copula({"a": x, "b": x}).status & bj.Status.DEGENERATE
    with pytest.warns(bj.FitWarning, match="'b' has only 3 distinct values"):
        bj.fit_copula({"a": x, "b": np.arange(100) % 3})


@pytest.mark.parametrize(
    ("pairs", "options", "message"),
    [
        ({"a": [1, 2, 3], "b": [4, 4, 4]}, {}, "'b' is constant"),
        ({"a": [1, 2, 3], "b": ["x", "y", "z"]}, {}, "column 'b' must hold real numbers"),
        (
            pd.DataFrame({"a": [1, None, 3], "b": [4, 5, 6]}),
            {},
            "1 of .* in column 'a' are NaN or missing; the first is in row 1",
        ),
        ([[1, 2], [np.inf, 3]], {}, "column 0 are infinite"),
        ({"a": [1, 2, 3], "b": [4, 5]}, {}, "column 'b' has 2"),
        (np.ones((5, 3)), {}, "fit_joint"),
        ([[0.1, 0.2], [0.3, 2]], {"ranks": False}, r"column 1 lie outside \[0, 1\]"),
        ([[1, 2], [3, 4]], {"degree": 101}, "limit of 100"),
    ],
)
def test_bad_input(pairs, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bj.fit_copula(pairs, **options)


def test_bad_weights():
    with pytest.raises(ValueError, match=r"margin is not uniform.*from_logits"):
        bj.Copula([[0.6, 0], [0, 0.4]])


def test_files_pickles_and_reports(tmp_path):
    with quiet():
        fit = bj.fit_copula(bent(200))
    for copula in (fit.dist, mixed()):
        copula.save(tmp_path / "c.json")
        for again in (bj.load(tmp_path / "c.json"), pickle.loads(pickle.dumps(copula))):
            assert jax.tree.all(jax.tree.map(np.array_equal, again, copula))
    assert_allclose(
        bj.load(ROOT / "tests/data/copula-v2.json").prob([0.3, 0.6]), mixed().prob([0.3, 0.6]), 1e-6
    )
    assert "Kendall's tau" in fit.summary() and fit.plot().axes[0].collections
