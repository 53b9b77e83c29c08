"""`likelihood_ratio`, against statsmodels, lifelines and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy.stats import norm
from lifelines import CoxPHFitter
from lifelines.datasets import load_rossi
from scipy import stats

import bernjax as bj

from .support import quiet

close = np.testing.assert_allclose
RNG = np.random.default_rng(0)
X = np.c_[np.ones(80), RNG.normal(size=(80, 3))]
Y = X @ [1, 1, 0.2, 0] + RNG.normal(size=80)
START = {"mean": 0.0, "sd": 1.0}


def linear(p, rows):
    return norm.logpdf(rows["y"], rows["x"][:, : len(p["b"])] @ p["b"], jnp.exp(p["log_sd"]))


def regression(size, y=Y, **options):
    return bj.fit_model(linear, {"b": np.zeros(size), "log_sd": 0.0}, {"x": X, "y": y}, **options)


def normal(p, x):
    return norm.logpdf(x, p["mean"], p["sd"])


def test_nested_models_match_statsmodels():
    statistic, p_value, df = sm.OLS(Y, X).fit().compare_lr_test(sm.OLS(Y, X[:, :2]).fit())
    close(bj.likelihood_ratio(regression(4), regression(2)), (statistic, df, p_value), rtol=1e-6)


def test_a_limit_makes_the_test_one_sided(dtype):
    def test(x):
        full = bj.fit_model(normal, START, x, fixed=["sd"], limits={"mean": (0, None)})
        return full, bj.fit_model(normal, START, x, fixed=["sd", "mean"])

    xs = np.array([[0.5, 1.5, 0, 2], [-1, 0.5, 0, -1], [np.nan, 0, 0, 0]], dtype)
    with pytest.warns(bj.FitWarning, match="1 of 3 pairs"):
        found = bj.likelihood_ratio(*jax.jit(jax.vmap(test))(xs))
    close(found.p_value, [stats.norm.sf(2), 1, np.nan], rtol=1e-4)


@pytest.mark.slow
def test_with_smooth_entries_it_agrees_with_the_profile():
    def peak(p, x):
        background = bj.Bernstein.from_series(p["shape"]).prob(x)
        return jnp.log(p["share"] * norm.pdf(x, 0.4, 0.02) + (1 - p["share"]) * background)

    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(0.4, 0.02, 50), rng.beta(1, 2, 1000)]
    start = {"share": 0.0, "shape": np.zeros(8)}
    full = bj.fit_model(peak, start, x, smooth=["shape"])
    lower = full.estimate(lambda p: p["share"], method="profile").lower
    reduced = bj.fit_model(peak, start | {"share": lower}, x, smooth=["shape"], fixed=["share"])
    found = bj.likelihood_ratio(full, reduced)
    assert found.df == 1 and 0.045 < found.p_value <= 0.05


@pytest.mark.slow
def test_a_parameter_that_the_null_lacks_gets_a_warning():
    def bump(p, x):
        return jnp.log(p["share"] * norm.pdf(x, p["place"], 0.3) + (1 - p["share"]) * norm.pdf(x))

    x, start = np.r_[X[:, 1], 2 + X[:20, 2] / 3], {"share": 0.0, "place": 2.0}
    full = bj.fit_model(bump, start | {"share": 0.1}, x)
    for fixed in ["share"], ["share", "place"]:
        with pytest.warns(bj.FitWarning, match="does not depend on place.*`fixed` in both"):
            bj.likelihood_ratio(full, bj.fit_model(bump, start, x, fixed=fixed))


@pytest.mark.parametrize(
    ("reduced", "words"),
    [
        (lambda: regression(4), "as many free parameters"),
        (lambda: regression(2, Y[::-1]), "different data"),
        pytest.param(
            lambda: regression(2, sampling="weighted"),
            "not chi-squared.*`estimate`",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda: regression(2, penalty=lambda p: p["b"] @ p["b"]),
            "different penalties",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda: regression(2, smooth=["b"]), "different smooth entries", marks=pytest.mark.slow
        ),
        pytest.param(
            lambda: regression(2, extended=lambda p: 80.0 + 0 * p["log_sd"]),
            "`extended` to both",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda: regression(2, max_steps=1),
            "reduced model's fit did not converge",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_fits_that_cannot_be_compared(reduced, words):
    with quiet(), pytest.raises(ValueError, match=words):
        bj.likelihood_ratio(regression(4), reduced())


def test_other_results_are_refused():
    with pytest.raises(TypeError, match="two results of `fit_model`"):
        bj.likelihood_ratio(regression(4), 3.0)


@pytest.mark.slow
def test_regressions_with_ties_match_cox_or_are_refused():
    table = load_rossi()
    weeks = bj.Censored.from_events(table["week"], table["arrest"])
    columns = ["fin", "age", "prio"], ["age", "prio"]
    cox = [CoxPHFitter().fit(table[[*own, "week", "arrest"]], "week", "arrest") for own in columns]

    def fitted(own, **options):
        with quiet():
            return bj.fit_regression(weeks, table[own], (0, None), link="hazards", **options)

    full = fitted(columns[0])
    with pytest.raises(ValueError, match=f"Fit both with degree={full.degree}"):
        bj.likelihood_ratio(full, fitted(columns[1], degree=full.degree))
    for options in {}, {"degree": full.degree}:
        found = bj.likelihood_ratio(*(fitted(own, **options) for own in columns))
        close(found[:2], [2 * (cox[0].log_likelihood_ - cox[1].log_likelihood_), 1], rtol=0.03)
    with pytest.raises(ValueError, match="a column that the full one lacks"):
        bj.likelihood_ratio(full, fitted(["mar"]))
