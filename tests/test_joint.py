"""`fit_joint` and its distribution."""

import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bernjax as bj

from .support import ROOT

KEY = jax.random.key(0)
FAITHFUL = pd.DataFrame(bj.datasets.old_faithful()._asdict())
COVARIANCE = 0.4 * 0.7 ** abs(np.arange(4) - np.arange(4)[:, None]) + 0.6 * np.outer(
    *[[1, 0.2, -0.6, 0.9]] * 2
)
NORMAL = stats.multivariate_normal(cov=COVARIANCE)


@pytest.fixture(scope="module")
def faithful():
    return bj.fit_joint(FAITHFUL)


@pytest.fixture(scope="module")
def normal():
    return bj.fit_joint(NORMAL.rvs(3000, default_rng(0)))


def test_the_density_integrates_to_one(faithful, x64):
    x, y = np.linspace(0, 7, 400), np.linspace(0, 140, 400)
    density = faithful.dist.prob(np.stack(np.meshgrid(x, y), axis=-1))
    assert_allclose(np.trapezoid(density, y, axis=0), faithful.dist.margins[0].prob(x), atol=2e-3)
    assert np.trapezoid(np.trapezoid(density, x), y) == pytest.approx(1, abs=1e-4)
    assert faithful.log_likelihood == pytest.approx(faithful.dist.log_prob(FAITHFUL).sum())


@pytest.mark.slow
def test_a_vine_finds_a_normal_table(normal):
    rows, draws = NORMAL.rvs(3000, default_rng(1)), np.asarray(normal.dist.sample(KEY, 4000))
    assert normal.converged and np.mean(NORMAL.logpdf(rows) - normal.dist.log_prob(rows)) < 0.02
    assert_allclose(np.cov(draws.T), COVARIANCE, atol=0.07)
    for margin, column in zip(normal.dist.margins, draws.T, strict=True):
        assert stats.kstest(column, margin.to_scipy().cdf).pvalue > 0.005


def test_given_matches_quadrature(normal, x64):
    x, given = np.linspace(-7, 7, 4001), normal.dist.given({0: 0.5, 2: -1.0, 3: 0.2})
    density = normal.dist.prob({0: 0.5, 1: x, 2: -1.0, 3: 0.2})
    density /= np.trapezoid(density, x)
    assert_allclose(given.prob(x), density, atol=1e-5)
    assert_allclose(given.cdf(x), integrate.cumulative_simpson(density, x=x, initial=0), atol=1e-5)
    assert_allclose(given.mean(), np.trapezoid(x * density, x), atol=1e-6)
    assert_allclose(given.survival(given.icdf([0, 0.01, 0.6, 1])), [1, 0.99, 0.4, 0], atol=1e-9)
    assert stats.kstest(given.sample(KEY, 1000), given.cdf).pvalue > 0.01


@pytest.mark.parametrize("known", [[0], [1], [2], [3], [0, 1], [1, 3], [0, 2]])
def test_draws_given_some(normal, known):
    rest, values = np.setdiff1d(range(4), known), np.full(len(known), 0.7)
    draws = np.asarray(normal.dist.given(dict(zip(known, values, strict=True))).sample(KEY, 1500))
    slopes = np.linalg.solve(COVARIANCE[np.ix_(known, known)], COVARIANCE[np.ix_(known, rest)])
    assert_allclose(draws.mean(axis=0), values @ slopes, atol=0.08)
    assert_allclose(
        np.cov(draws.T),
        COVARIANCE[np.ix_(rest, rest)] - COVARIANCE[np.ix_(rest, known)] @ slopes,
        atol=0.08,
    )


@pytest.mark.slow
def test_under_a_trace(faithful, dtype):
    dist, rows = faithful.dist, FAITHFUL.to_numpy()[:5]
    assert_allclose(jax.jit(lambda d, x: d.log_prob(x))(dist, rows), dist.log_prob(rows), 1e-4)
    assert_allclose(jax.jit(lambda key: dist.sample(key, 5))(KEY), dist.sample(KEY, 5), 1e-3)
    slope = jax.jit(jax.grad(lambda wait: dist.given({"waiting": wait}).mean()))(70.0)
    assert slope == pytest.approx(np.diff(dist.given({1: [69.95, 70.05]}).mean())[0] * 10, rel=0.01)


def test_names_and_the_order_of_rows(faithful):
    dist = faithful.dist
    assert (
        dist.names == ("eruptions", "waiting") and list(faithful.parts)[2] == "eruptions, waiting"
    )
    assert_allclose(
        dist.log_prob(FAITHFUL[["waiting", "eruptions"]]), dist.log_prob(FAITHFUL.to_numpy())
    )
    assert bj.fit_joint(FAITHFUL[::-1]).log_likelihood == pytest.approx(faithful.log_likelihood)
    with pytest.raises(ValueError, match="lack column 'waiting'"):
        dist.log_prob(FAITHFUL[["eruptions"]])
    with pytest.raises(ValueError, match="no column 'wait'"):
        dist.given({"wait": 1})


def test_supports_weights_and_missing_rows():
    holed = pd.concat([FAITHFUL, pd.DataFrame({"waiting": [60.0]})])
    fit = bj.fit_joint(
        holed, {"waiting": (0, None)}, nan_policy="omit", sample_weight=np.full(273, 0.3)
    )
    assert fit.n == pytest.approx(81.6) and fit.dist.margins[1].support == (0, np.inf)
    assert fit.dist.log_prob([3, -1]) == -np.inf
    with pytest.raises(ValueError, match="'waiting' has no density at -1"):
        fit.dist.given({"waiting": -1})
    with pytest.raises(
        ValueError,
        match=r"1 of .* in column 'eruptions' are NaN or missing; the first is in row 272",
    ):
        bj.fit_joint(holed)
    with pytest.raises(ValueError, match=r"In column 'waiting': .* outside the support"):
        bj.fit_joint(FAITHFUL, [None, (0, 50)])


def test_columns_that_others_settle():
    frame = pd.DataFrame(default_rng(0).gamma(3, size=(200, 3)), columns=list("abc"))
    with pytest.warns(
        bj.FitWarning, match=r"'a' and 'twin' repeat.*'b', 'c' and 'total' is a weighted sum"
    ):
        fit = bj.fit_joint(frame.assign(twin=2 * frame.a, total=frame.b + frame.c))
    assert fit.status & bj.Status.DEGENERATE and np.isfinite(fit.log_likelihood)
    with pytest.warns(bj.FitWarning, match="'flag' has only 2 distinct values"):
        assert np.isfinite(bj.fit_joint(frame.assign(flag=frame.a > 3)).log_likelihood)


@pytest.mark.slow
def test_twenty_columns_and_too_many(capsys):
    table = default_rng(0).normal(size=(150, 20)).cumsum(axis=1)
    fit = bj.fit_joint(table, progress=True)
    assert fit.converged and all(f"{k}, {k + 1}" in fit.parts for k in range(10))
    assert "parts" in capsys.readouterr().err
    with pytest.raises(ValueError, match="2 to 50 columns"):
        bj.fit_joint(np.ones((100, 51)))


def test_files(normal, tmp_path):
    rows, path = NORMAL.rvs(5, default_rng(1)), tmp_path / "joint.json"
    normal.dist.save(path)
    for again in (bj.load(path), pickle.loads(pickle.dumps(normal)).dist):
        assert (again.log_prob(rows) == normal.dist.log_prob(rows)).all()
    fields = json.loads(path.read_text())
    path.write_text(json.dumps(fields | {"edges": fields["edges"][::-1]}))
    with pytest.raises(ValueError, match=r"damaged.*not a vine"):
        bj.load(path)
    assert bj.load(ROOT / "tests/data/joint-v2.json").given(
        {"waiting": 80}
    ).mean() == pytest.approx(4.28, abs=0.02)


def test_reports(faithful, normal):
    assert "eruptions, waiting" in faithful.summary() and "|" in normal.summary()
    assert (len(faithful.plot().axes), len(normal.plot([0, 1, 3]).axes)) == (1, 6)
