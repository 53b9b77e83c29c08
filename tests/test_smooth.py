"""The smooth fit: against a plain solver, on every kind of data, and under a trace."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bernjax as bj
from bernjax._density import smooth_model
from bernjax._solve.penalty import precisions as precisions_of
from bernjax.sklearn import BernsteinDensity

from .support import beta_sample, compilations, quiet

X = default_rng(2).gamma(2, size=600)
LEVELS = np.array([0.2, 0.5, 0.85])


def quantiles(x, **options):
    return bj.fit(x, smooth=True, **options).dist.icdf(LEVELS)


def test_the_maximum_is_that_of_a_plain_solver_on_the_raw_values(x64):
    """SciPy maximises the same penalised likelihood, with every beta density and no bins."""
    x = np.r_[beta_sample(150), beta_sample(100, 1, 12, 4)]
    fit, fixed = bj.fit(x, (0, 1), smooth=True), smooth_model.tables(1000)
    precisions = np.asarray(precisions_of(fixed.frequency, fit._outcome.solution.smoothing))
    betas = stats.beta.pdf(x[:, None], np.arange(1, 1002), np.arange(1001, 0, -1))
    places = 2 / np.pi * np.arcsin(np.sqrt((np.arange(1001) + 0.5) / 1001))
    design = np.array([np.interp(places, smooth_model.nodes(128), term) for term in fixed.design])
    design /= np.sqrt(precisions)[:, None]

    def loss(z):
        weights = special.softmax(z @ design)
        shares = weights * (betas.T @ (1 / (betas @ weights)) - len(x))
        return z @ z / 2 - np.log(betas @ weights).sum(), z - design @ shares

    best = optimize.minimize(loss, np.zeros(len(design)), jac=True).x
    assert fit.converged and fit.status == bj.Status.OK
    assert_allclose(fit.dist.prob(x), betas @ special.softmax(best @ design), rtol=0.02)
    assert fit.log_likelihood == pytest.approx(np.log(betas @ fit.dist.weights).sum())


@pytest.mark.slow
def test_the_error_of_the_mean_is_the_textbooks():
    for x, support in [
        (beta_sample(500), (0, 1)),
        (X, None),
        (np.log(X[:99]), None),
    ]:
        found = bj.fit(x, support, smooth=True).estimate(lambda d: d.mean())
        assert found.se == pytest.approx(stats.sem(x), rel=0.15)
        assert abs(found.value - x.mean()) < found.se / 2


@pytest.mark.slow
def test_intervals_cover():
    grid, rows = np.linspace(0.1, 0.6, 6), beta_sample((100, 200))
    fits, truth = bj.fit_batch(rows, (0, 1), smooth=True), stats.beta(2, 5).pdf(grid)
    found = fits.estimate(lambda d: d.prob(grid))
    assert 0.92 <= np.mean((found.lower < truth) & (truth < found.upper)) < 0.995
    assert_allclose([part[3] for part in found], fits[3].estimate(lambda d: d.prob(grid)), 1e-6)


def test_the_information_and_the_covariance(x64):
    fit = bj.fit(beta_sample(200), (0, 1), smooth=True)
    assert np.linalg.eigvalsh(fit.information()).min() > 0
    covariance, means = fit.covariance(), np.arange(1, 1002) / 1002
    assert_allclose(fit.standard_errors() ** 2, np.diag(covariance))
    assert_allclose(means @ covariance @ means, fit.estimate(lambda d: d.mean()).se ** 2, 1e-5)
    assert "effective parameters" in fit.summary()
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


MANY, PHASES = default_rng(2).gamma(2, size=50_000), default_rng(0).random(50_000)
SEEN = np.floor(MANY + PHASES) - PHASES  # the last of regular inspections before the event
LAST = 6 - PHASES
KINDS = {
    "censored": bj.Censored.from_events(np.minimum(X, 4), X < 4),
    "grouped": bj.Grouped(edges := [0, 0.5, 1, 2, 3, 5, np.inf], np.histogram(X, edges)[0]),
    "noisy": bj.Noisy(X + default_rng(3).normal(0, 0.5, 600), 0.5),
    "rounded": np.floor(X * 2) / 2 + 0.25,
    "many": MANY,
    "many censored": bj.Censored(SEEN.clip(max=LAST), np.where(SEEN < LAST, SEEN + 1, np.inf)),
    "sketch": bj.Sketch((0, np.inf), warp=bj.Warp.lognormal(0.4, 0.8)).update(X),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_every_kind_of_data(kind):
    fit = bj.fit(KINDS[kind], (0, np.inf), smooth=True)
    found = fit.estimate(lambda d: d.cdf(stats.gamma(2).ppf(LEVELS)))
    assert fit.converged and 0 < fit.dist.survival(6.0) < 0.05
    assert_allclose(found.se, np.sqrt(LEVELS * (1 - LEVELS) / fit.n), rtol=0.45)
    assert (abs(found.value - LEVELS) < 3 * found.se).all()


def test_weights_that_count_copies():
    counts = default_rng(0).integers(1, 4, 200)
    repeated = quantiles(default_rng(0).permutation(X[:200].repeat(counts)))
    assert_allclose(quantiles(X[:200], sample_weight=counts), repeated, 1e-6)


@pytest.mark.slow
def test_the_errors_of_survey_weights_and_of_a_chain():
    weights = default_rng(0).lognormal(0, 0.8, 600)
    fit = bj.fit(X, smooth=True, sample_weight=100 * weights, sampling="weighted")
    expected = np.linalg.norm(weights * (X - np.average(X, weights=weights))) / weights.sum()
    assert fit.estimate(lambda d: d.mean()).se == pytest.approx(expected, rel=0.2)

    chain = X.repeat(5) + default_rng(1).normal(0, 0.01, 3000)
    found = bj.fit(chain, smooth=True, sampling="chain").estimate(lambda d: d.mean())
    assert found.se == pytest.approx(stats.sem(X), rel=0.25)


def test_the_bootstrap_agrees_with_the_information():
    fit = bj.fit(beta_sample(200), (0, 1), smooth=True)
    errors = [fit.estimate(lambda d: d.mean(), method=m).se for m in ("bootstrap", "information")]
    assert_allclose(*errors, rtol=0.2)


def test_a_symmetric_fit_at_a_low_degree():
    symmetric = bj.Constraint(symmetric=True)
    fit = bj.fit(beta_sample(250, 0, 4, 4), (0, 1), smooth=True, degree=30, constraint=symmetric)
    assert fit.degree == 30 and fit.converged
    assert_allclose(fit.dist.weights, fit.dist.weights[::-1], atol=1e-9)
    assert fit.dist.prob(0.5) == pytest.approx(stats.beta(4, 4).pdf(0.5), rel=0.15)


@pytest.mark.parametrize(
    ("argument", "name"),
    [
        ({"degree": range(9)}, "list of degrees"),
        ({"criterion": "bic"}, "criterion"),
        ({"solver": "em"}, "solver"),
        ({"init": "uniform"}, "init"),
        ({"constraint": bj.Constraint(mean=2)}, "mean"),
        ({"constraint": bj.Constraint(shape="unimodal")}, "unimodal"),
    ],
)
def test_an_argument_with_no_meaning_is_refused_by_name(argument, name):
    with pytest.raises(ValueError, match=f"{name}.*smooth=True"):
        bj.fit(X, (0, 20), smooth=True, **argument)


@pytest.mark.parametrize(
    ("data", "support", "message"),
    [
        ([1, 2, np.nan], None, "1 of 3 values are NaN"),
        ([1, 2, np.inf], None, "infinite"),
        ([1, 2, 7], (0, 5), "outside the support"),
        ([-1, 2, 7], (0, None), "outside the support"),
        ([3, 3, 3], None, "All the values are 3"),
        ([], None, "no data"),
    ],
)
def test_bad_input(data, support, message):
    with pytest.raises(ValueError, match=message):
        bj.fit(data, support, smooth=True)


def test_a_fit_that_stops_short_says_so():
    with pytest.warns(bj.FitWarning, match="did not converge"):
        assert not bj.fit(beta_sample(50), (0, 1), smooth=True, max_steps=0).converged


@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e-9), (0, -1)])
def test_the_answer_is_the_same_in_any_units_and_order(shift, scale, x64):
    moved = bj.fit(shift + scale * np.sort(X), smooth=True).dist.cdf(shift + scale * quantiles(X))
    assert_allclose(moved, LEVELS if scale > 0 else 1 - LEVELS, atol=1e-4)


@pytest.mark.slow
def test_eager_batched_and_traced_fits_agree_and_a_bad_row_harms_no_other(dtype):
    rows = default_rng(0).gamma(3, size=(16, 200)).astype(dtype)
    rows[5, 7], rows[9] = np.nan, 1
    with pytest.warns(bj.FitWarning, match="INVALID_INPUT, rows 5, 9"):
        batch = bj.fit_batch(rows, smooth=True)
    traced = jax.jit(jax.vmap(lambda x: bj.fit(x, smooth=True)))(rows)
    good = ~np.isin(np.arange(16), [5, 9])
    for fits in (batch, traced):
        assert (fits.status == np.where(good, 0, bj.Status.INVALID_INPUT)).all()
        found = np.asarray(fits.dist.icdf(LEVELS[:, None])).T
        assert np.isnan(found[~good]).all()
        assert_allclose(found[good], [quantiles(x) for x in rows[good]], 1e-3)


@pytest.mark.parametrize("support", [(0, 1), None])
@pytest.mark.slow
def test_the_gradient_matches_finite_differences(x64, support):
    x, direction = beta_sample(60), default_rng(1).normal(size=60)

    def value(x):
        return bj.fit(x, support, smooth=True, tol=1e-12).dist.log_prob(jnp.array([0.1, 0.5])).sum()

    both = jax.jit(jax.value_and_grad(value))
    change = (both(x + 1e-7 * direction)[0] - both(x - 1e-7 * direction)[0]) / 2e-7
    assert_allclose(both(x)[1] @ direction, change, 1e-3)


def test_a_second_sample_of_the_same_size_class_compiles_nothing():
    bj.fit(X, smooth=True).summary()
    with compilations() as seen, quiet():
        bj.fit(default_rng(0).standard_t(3, 5000), smooth=True).summary()
    assert not seen


def test_in_scikit_learn():
    estimator = BernsteinDensity(smooth=True).fit(X[:, None])
    expected = bj.fit(X, smooth=True).dist.log_prob([-1.0, 2.0])
    assert_allclose(estimator.score_samples([[-1.0], [2.0]]), expected, 1e-4)
