"""`fit_model`, against statsmodels, iminuit, closed forms and finite differences."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from jax.scipy.stats import norm
from scipy import optimize, signal, stats

import bernjax as bj

from .support import beta_sample, compilations

close = np.testing.assert_allclose

N = 300
UNITS = np.array([1, 1e-3, 1e3])
RNG = np.random.default_rng(0)
X = np.c_[np.ones(N), RNG.normal(2, 1, (N, 2))] * UNITS
GROUPS = np.arange(N) % 30
LINEAR = X @ ([0.2, 0.5, -0.4] / UNITS) + RNG.normal(0, 0.5, 30)[GROUPS]
EVENTS, COUNTS = RNG.binomial(1, 1 / (1 + np.exp(-LINEAR))), RNG.poisson(np.exp(LINEAR))
VALUES = RNG.normal(3, 2, N)
START = {"mean": 0.0, "sd": 1.0}


def logistic(beta, data):
    x, y = data
    return jax.nn.log_sigmoid((2 * y - 1) * (x @ beta))


def poisson(beta, data):
    x, y = data
    return y * (x @ beta) - jnp.exp(x @ beta) - jax.scipy.special.gammaln(y + 1.0)


def normal(p, x):
    return norm.logpdf((x - p["mean"]) / p["sd"]) - jnp.log(p["sd"])


def bernstein(logits, x):
    return bj.Bernstein.from_logits(logits).log_prob(x)


@pytest.mark.parametrize(
    ("model", "peer", "y"), [(logistic, sm.Logit, EVENTS), (poisson, sm.Poisson, COUNTS)]
)
@pytest.mark.slow
def test_badly_scaled_regressions_match_statsmodels(model, peer, y):
    for ours, theirs, rtol in [
        ({}, {}, 1e-6),
        ({"sampling": "weighted"}, {"cov_type": "HC0"}, 5e-3),
        ({"clusters": GROUPS}, {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}}, 5e-3),
    ]:
        fit = bj.fit_model(model, np.zeros(3), (X, y), **ours)
        expected = peer(y, X).fit(disp=0, **theirs)
        assert fit.converged and fit.n == N
        close(fit.params, expected.params, 1e-6)
        close(fit.log_likelihood, expected.llf, 1e-10)
        close(fit.standard_errors(), expected.bse, rtol)
        close(fit.covariance(), expected.cov_params(), 2 * rtol)
        close(fit.information(), -expected.model.hessian(expected.params), 1e-6)


@pytest.mark.parametrize("solver", ["bfgs", optax.adam(0.3)], ids=["bfgs", "adam"])
@pytest.mark.slow
def test_other_solvers_take_back_a_step_into_nan(solver):
    fit = bj.fit_model(normal, {"mean": 0.0, "sd": 30.0}, VALUES, solver=solver)
    close([fit.params["mean"], fit.params["sd"]], [VALUES.mean(), VALUES.std()], 1e-7)


@pytest.mark.parametrize(("mean", "sd"), [(0, 1), (1e6, 1), (0, 1e6), (3, 1e-4)])
def test_a_poor_start(mean, sd):
    fit = bj.fit_model(normal, {"mean": mean, "sd": sd}, VALUES)
    close([fit.params["mean"], fit.params["sd"]], [VALUES.mean(), VALUES.std()], 1e-7)
    close(fit.standard_errors()["sd"], VALUES.std() / np.sqrt(2 * N), 1e-7)


def test_profile_limits_match_closed_forms():
    fit = bj.fit_model(normal, START, VALUES)
    found = fit.estimate(lambda p: jnp.stack([p["mean"], p["sd"] ** 2]), 0.9, method="profile")
    drop = stats.chi2.ppf(0.9, 1) / N
    reach = VALUES.std() * np.sqrt(np.expm1(drop))
    ratios = [
        optimize.brentq(lambda r: np.log(r) + 1 / r - 1 - drop, *ends)
        for ends in [(0.1, 1), (1, 9)]
    ]
    close([found.lower[0], found.upper[0]] - VALUES.mean(), [-reach, reach], 1e-3)
    close([found.lower[1], found.upper[1]], VALUES.var() * np.array(ratios), 1e-4)


@pytest.mark.slow
def test_profile_limits_of_an_estimate_at_infinity():
    with pytest.warns(bj.FitWarning, match="no maximum"):
        fit = bj.fit_model(poisson, np.zeros(1), (np.ones((20, 1)), np.zeros(20)))
    found = fit.estimate(jnp.exp, method="profile")
    close([found.lower[0], found.upper[0]], [0, stats.chi2.ppf(0.95, 1) / 40], 1e-4, 1e-9)

    # A variance is best at 0, so its inverse is best at infinity, where the profile is level.
    x = VALUES - VALUES.mean()
    fit = bj.fit_model(lambda p, x: norm.logpdf(x, 0, jnp.sqrt(5 + jnp.exp(-p))), 0.0, x)
    found = fit.estimate(jnp.exp, method="profile")

    def drop(precision):
        rows = stats.norm.logpdf(x, 0, np.sqrt(5 + 1 / precision))
        return fit.log_likelihood - rows.sum() - stats.chi2.ppf(0.95, 1) / 2

    close([found.lower, found.upper], [optimize.brentq(drop, 0.1, 1e3), np.inf], 1e-3)


def test_logits_give_the_errors_of_the_exact_fit():
    x = beta_sample(N, a=1.2, b=1.5)
    fit, exact = bj.fit_model(bernstein, np.zeros(3), x), bj.fit(x, (0, 1), degree=2)
    assert np.min(exact.dist.weights) > 0.01 and np.isinf(fit.standard_errors()).all()
    found = fit.estimate(lambda p: bj.Bernstein.from_logits(p).cdf(0.3))
    close(found[:2], exact.estimate(lambda d: d.cdf(0.3))[:2], 1e-4)


def test_a_weight_of_zero_is_no_fault():
    x = beta_sample(N, b=3.5)
    fit = bj.fit_model(bernstein, np.zeros(3), x)
    assert fit.status == bj.Status.OK and "on a boundary" in fit.summary()
    close(fit.log_likelihood, bj.fit(x, (0, 1), degree=2).log_likelihood, atol=1e-6)
    errors = fit.estimate(jax.nn.softmax).se
    assert errors[2] == np.inf and 0.01 < errors[0] < 0.1


@pytest.mark.slow
def test_traced_fits_and_their_derivatives(dtype):
    def fitted(x):
        fit = bj.fit_model(normal, START, x)
        return jnp.stack([fit.params["sd"], fit.standard_errors()["mean"]]), fit

    samples = np.stack([VALUES, 2 * VALUES, VALUES]).astype(dtype)
    samples[2, 5] = np.nan
    slopes, fits = jax.jit(jax.vmap(jax.jacrev(fitted, has_aux=True)))(samples)
    assert fits.params["sd"].dtype == dtype and list(fits.converged) == [True, True, False]
    assert fits.status[2] & bj.Status.INVALID_INPUT and np.isnan(fits.params["sd"][2])
    close(fits.params["sd"][:2], samples[:2].std(axis=1), 1e-5)
    expected = np.outer([1, N**-0.5], stats.zscore(VALUES) / N)
    close(slopes[:2], [expected, expected], atol=1e-7)
    assert pl.DataFrame(fits.to_dict())["sample"].to_list() == [0, 0, 1, 1, 2, 2]


def test_derivatives_in_what_the_model_closes_over_match_finite_differences(x64):
    x = beta_sample(N, b=3.5)  # the logits have a flat direction, and one is best at infinity

    def mean(end):
        fit = bj.fit_model(lambda logits, x: bernstein(logits, x / end), np.zeros(3), x)
        return bj.Bernstein.from_logits(fit.params).mean()

    both = jax.jit(jax.value_and_grad(mean))
    close(both(1.0)[1], (both(1.001)[0] - both(0.999)[0]) / 0.002, 1e-4)


def test_counts_are_copies_and_clusters_undo_them():
    counts = np.arange(N) % 3
    fit = bj.fit_model(normal, START, np.where(counts, VALUES, np.nan), sample_weight=counts)
    copies = bj.fit_model(normal, START, VALUES.repeat(counts))
    close(fit.covariance(), copies.covariance(), atol=1e-10)
    assert fit.n == N
    once, labels = VALUES[:100], np.repeat([f"row {k}" for k in range(100)], 3)
    fit = bj.fit_model(normal, START, once.repeat(3), clusters=labels)
    close(fit.standard_errors()["mean"], stats.sem(once))


def test_a_chain():
    x = signal.lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=20_000))
    fit = bj.fit_model(normal, START, x, sampling="chain")
    close(fit.standard_errors()["mean"], 5 / np.sqrt(len(x)), 0.1)


def test_a_penalty_is_a_prior():
    fit = bj.fit_model(lambda m, x: norm.logpdf(x, m), 0, VALUES, penalty=lambda m: 50 * m**2)
    close([fit.params, fit.standard_errors()], [VALUES.sum() / (N + 100), (N + 100) ** -0.5])
    close(fit.log_likelihood, stats.norm.logpdf(VALUES, fit.params).sum())


def test_separated_data_have_no_maximum():
    x = np.c_[X[:, :2], (np.arange(N) < 20) & (EVENTS == 0)]
    with pytest.warns(bj.FitWarning, match=r"no maximum.* in params\[2\] \(now -"):
        fit = bj.fit_model(logistic, np.zeros(3), (x, EVENTS))
    assert not fit.converged and list(np.isinf(fit.standard_errors())) == [False, False, True]


def test_honest_ends():
    with pytest.warns(bj.FitWarning, match="did not converge.*sd"):
        assert not bj.fit_model(normal, START, np.full(N, 2.0)).converged
    with pytest.warns(bj.FitWarning, match="row 7.*missing"):
        fit = bj.fit_model(normal, START, np.where(np.arange(N) == 7, np.nan, VALUES))
    assert fit.status & bj.Status.INVALID_INPUT and np.isnan(fit.params["mean"])
    with pytest.warns(bj.FitWarning, match="derivatives in rate.*Row 1 holds inf"):
        bj.fit_model(lambda p, x: jnp.log1p(-jnp.exp(-p["rate"] * x)), {"rate": 1}, [1, np.inf])
    with pytest.warns(bj.FitWarning, match="saddle.*root"):
        bj.fit_model(lambda p, x: -((x - p["root"] ** 2) ** 2), {"root": 0.0}, VALUES)


def test_merged_components_are_a_fault_and_a_redundant_product_is_none():
    def mixture(p, x):
        parts = jax.nn.log_softmax(p["logits"]) + norm.logpdf(x[:, None], p["means"], p["sds"])
        return jax.nn.logsumexp(parts, axis=1)

    x = VALUES + 9 * (GROUPS < 10)
    start = {"logits": np.zeros(2), "means": np.full(2, x.mean()), "sds": np.full(2, x.std())}
    with pytest.warns(bj.FitWarning, match=r"merge, in (means|sds)\[0\]"):
        assert not bj.fit_model(mixture, start, x).converged
    fit = bj.fit_model(lambda p, x: norm.logpdf(x, p[0] * p[1]), np.ones(2), VALUES)
    assert fit.converged and np.isinf(fit.standard_errors()).all()
    close(fit.estimate(jnp.prod)[:2], [VALUES.mean(), N**-0.5], 1e-6)


def test_narrow_integers_do_not_wrap_around():
    fits = [bj.fit_model(logistic, np.zeros(3), (X, EVENTS.astype(t))) for t in (np.uint8, int)]
    close(fits[0].params, fits[1].params)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"log_likelihood": lambda p, x: normal(p, x).sum()}, "such as a sum"),
        ({"log_likelihood": lambda p, x: normal(p, x[:, None] - x)}, r"shape \(300,\)"),
        ({"log_likelihood": lambda p, x: stats.norm.logpdf(x, p["mean"])}, "jax.numpy"),
        ({"data": (VALUES, VALUES[1:])}, "share their first axis"),
        ({"data": []}, "no data"),
        ({"start": {}}, "no parameters"),
        ({"sample_weight": -np.ones(N)}, "negative"),
        ({"penalty": lambda p: jnp.ones(2)}, "one number"),
        ({"solver": optax.adam}, "call it"),
        ({"solver": "simplex"}, "newton"),
        ({"tol": 0}, "positive"),
    ],
)
def test_mistakes(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        bj.fit_model(**{"log_likelihood": normal, "start": START, "data": VALUES} | change)


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_go_in_and_come_out(library):
    frame = library.DataFrame({"x": VALUES, "site": ["a", "b", "c"] * 100})
    fit = bj.fit_model(lambda p, rows: normal(p, rows["x"]), START, frame)
    table = library.DataFrame(fit.to_dict())
    assert list(table.columns) == ["name", "value", "standard_error", "lower", "upper"]
    assert list(table["name"]) == ["mean", "sd"]
    close(table["upper"][0], VALUES.mean() + 1.959964 * VALUES.std() / np.sqrt(N))
    with pytest.raises(TypeError, match="'site' holds text"):
        bj.fit_model(lambda p, rows: normal(p, rows["site"]), START, frame)


def test_a_refit_compiles_nothing_and_pickles():
    bj.fit_model(normal, START, VALUES)
    with compilations() as seen:
        fit = bj.fit_model(normal, START, VALUES + 1)
    assert not seen
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


@pytest.mark.parametrize("lag", [0, 1], ids=["independent rows", "a time series"])
@pytest.mark.slow
def test_many_rows_are_summed_in_blocks_only_where_that_is_right(lag):
    x, y = np.split(np.random.default_rng(2).normal(size=(120_001, 11)), [10], axis=1)

    def model(beta, rows):
        return norm.logpdf(rows[1], jnp.roll(rows[0] @ beta, lag))

    fit = bj.fit_model(model, np.zeros(10), (x, y[:, 0]), penalty=lambda b: 500 * b @ b)
    information = x.T @ x + 1000 * np.eye(10)
    close(fit.information(), information, 1e-9)
    close(fit.params, np.linalg.solve(information, np.roll(x, lag, axis=0).T @ y[:, 0]), 1e-7)
