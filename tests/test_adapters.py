"""The adapters keep the contracts of NumPyro, scikit-learn and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import check_is_fitted

import bernjax as bj
from bernjax.numpyro import Bernstein, Copula, Transform
from bernjax.sklearn import BernsteinDensity

from .support import beta_sample, quiet

WEIGHTS = np.array([[0.4, 0.1, 0.2, 0.3], [0.1, 0.6, 0.2, 0.1]])
KEY = jax.random.key(0)


@pytest.mark.parametrize("steps", [2, 3, 4])
def test_scan_around_a_plate(steps):
    ends, y = 1.0 + np.arange(steps), np.linspace(0.1, 0.9, 2 * steps).reshape(steps, 2)

    def step(_, row):
        with numpyro.plate("pair", 2):
            numpyro.sample("y", Bernstein(WEIGHTS, 0.0, row[0]), obs=row[1])
        return None, None

    expected = sum(
        bj.Bernstein(WEIGHTS, (0, end)).log_prob(row).sum()
        for end, row in zip(ends, y, strict=True)
    )
    assert_allclose(log_density(lambda: scan(step, None, (ends, y)), (), {}, {})[0], expected, 1e-5)


def test_censoring():
    censored = distributions.RightCensoredDistribution(Bernstein(WEIGHTS[0]), np.array([0, 1]))
    assert_allclose(censored.log_prob(0.4), [-0.1916, -0.5873], atol=1e-4)
    left = distributions.LeftCensoredDistribution(Bernstein(WEIGHTS), np.array([1, 1]))
    assert_allclose(left.log_prob(0.4), np.log(bj.Bernstein(WEIGHTS).cdf(0.4)), 1e-5)


def test_mixtures():
    shares = distributions.Categorical(np.array([0.3, 0.7]))
    same = distributions.MixtureSameFamily(shares, Bernstein(WEIGHTS))
    general = distributions.MixtureGeneral(shares, [Bernstein(w) for w in WEIGHTS])
    assert_allclose([same.log_prob(0.4), general.log_prob(0.4)], 0.1932, atol=1e-4)
    assert same.sample(KEY, (5,)).shape == (5,)
    each = distributions.MixtureSameFamily(
        distributions.Categorical(np.tile([0.3, 0.7], (3, 1))), Bernstein(WEIGHTS).expand((3, 2))
    )
    assert_allclose(each.log_prob(0.4), [0.1932] * 3, atol=1e-4)


def test_a_mixture_with_a_uniform_on_the_same_ends():
    shares, ours = distributions.Categorical(np.array([0.3, 0.7])), Bernstein(WEIGHTS[0], 1.0, 3.0)
    mixture = distributions.MixtureGeneral(shares, [ours, distributions.Uniform(1.0, 3.0)])
    assert_allclose(np.exp(mixture.log_prob(1.5)), 0.3 * np.exp(ours.log_prob(1.5)) + 0.35, 1e-5)


def test_a_distribution_has_few_leaves_at_any_degree():
    wide = Bernstein(bj.Bernstein(np.full(1001, 1 / 1001), warp=bj.Warp.normal()))
    assert len(jax.tree.leaves(wide)) < 15
    censored = distributions.RightCensoredDistribution(wide, np.array([[0], [1]]))
    assert_allclose(censored.log_prob(0.0).ravel(), np.log([0.39894, 0.5]), 1e-3)


def test_equal_transforms_and_scipys_new_distributions():
    dist = bj.Bernstein(WEIGHTS[0], (1, 3))
    assert Transform(dist) == Transform(dist) and Transform(dist).inv == Transform(dist).inv
    assert Transform(dist) != Transform(bj.Bernstein(WEIGHTS[0], (1, 4)))
    assert Transform(dist) != Transform(bj.Bernstein(WEIGHTS[1], (1, 3)))
    assert jax.jit(lambda t: t.eq(Transform(dist)))(Transform(dist))
    made = stats.make_distribution(dist.to_scipy().dist)()
    assert_allclose([made.cdf(1.5), made.mean()], [dist.cdf(1.5), dist.mean()], 1e-6)


def test_truncation_as_the_manual_has_it():
    own, peer = Bernstein(WEIGHTS[0]), bj.Bernstein(WEIGHTS[0])
    cut = Bernstein([1.0], 0.2, 0.7, warp=own)
    assert_allclose(
        cut.log_prob(0.4), peer.log_prob(0.4) - np.log(peer.cdf(0.7) - peer.cdf(0.2)), 1e-5
    )
    draws = cut.sample(KEY, (200,))
    assert draws.min() >= 0.2 and draws.max() <= 0.7


def test_expand_mask_mode_and_validation():
    wide = Bernstein(WEIGHTS).expand((3, 2)).mask(np.array([True, False]))
    assert_allclose(wide.log_prob(0.4), [[-0.1916, 0]] * 3, atol=1e-4)
    assert_allclose(Bernstein(WEIGHTS).mode, bj.Bernstein(WEIGHTS).mode())
    assert_allclose(Bernstein([0.5, 0.6], validate_args=False).log_prob(0.5), np.log(1.1), 1e-5)
    with pytest.raises(ValueError, match="weights"):
        Bernstein([0.5, 0.6], validate_args=True)


def test_a_warp_opens_the_support():
    dist = Bernstein(WEIGHTS[0], warp=bj.Warp.lognormal(0, 1))
    assert dist.support(50.0) and not dist.support(-1.0)
    assert distributions.biject_to(dist.support)(0.0) == 1
    assert_allclose(
        jax.jit(lambda d: d.log_prob(3.0))(dist),
        bj.Bernstein(WEIGHTS[0], warp=bj.Warp.lognormal(0, 1)).log_prob(3.0),
        1e-5,
    )


def test_a_copula_in_a_model():
    truth = bj.Copula(np.eye(3) / 3)
    pairs = truth.sample(KEY, 300)

    def model():
        logits = numpyro.param("logits", jnp.zeros((3, 3)))
        with numpyro.plate("rows", 300):
            numpyro.sample("pairs", Copula(bj.Copula.from_logits(logits)), obs=pairs)

    svi = numpyro.infer.SVI(
        model, lambda: None, numpyro.optim.Adam(0.2), numpyro.infer.Trace_ELBO()
    )
    learnt = bj.Copula.from_logits(svi.run(KEY, 100, progress_bar=False).params["logits"])
    assert (
        learnt.log_prob(pairs).sum()
        > bj.fit_copula(pairs, ranks=False, degree=2).log_likelihood - 0.5
    )
    assert jax.jit(lambda d: d.log_prob(pairs[0]))(Copula(truth).expand((4,))).shape == (4,)


@parametrize_with_checks(
    [BernsteinDensity()],
    expected_failed_checks=lambda _: {"check_fit1d": "A vector is one column."},
)
@pytest.mark.slow
def test_scikit_learns_own_checks(estimator, check):
    with quiet():
        check(estimator)


@pytest.mark.parametrize(
    ("column", "error"),
    [
        (pd.Series(pd.to_timedelta([1, 2, None], unit="s")), TypeError),
        (pd.DataFrame({"day": pd.to_datetime(["2020-01-01", "2020-02-01"])}), TypeError),
        (np.array([[1], [2], ["NaT"]], "m8[s]"), TypeError),
        (pd.DataFrame({"x": pd.array([1, 2, None], "Int64")}), ValueError),
        (np.ma.array([[1.0], [2], [3]], mask=[0, 0, 1]), ValueError),
    ],
)
def test_the_estimator_refuses_what_fit_does(column, error):
    model = BernsteinDensity(degree=1).fit([1.0, 2, 4])
    for call in (bj.fit, model.fit):
        with pytest.raises(error, match=r"seconds or days|NaN"):
            call(column)
    with pytest.raises(NotFittedError):
        check_is_fitted(model)


def test_a_float32_value_at_an_end():
    x = np.float32([0.01, 0.03, 0.05, 0.1])[:, None]
    assert BernsteinDensity(support=(0, 0.1), degree=2).fit(x).score(x) == pytest.approx(
        9.4858, abs=1e-4
    )


def test_weights_count_in_a_score():
    x = beta_sample((60, 1))
    model = BernsteinDensity(support=(0, 1), degree=4).fit(x, sample_weight=2)
    weights = np.arange(60) % 3
    assert model.result_.n == 120
    assert model.score(x, sample_weight=weights) == pytest.approx(
        model.score(x.repeat(weights, axis=0))
    )


def test_a_search_over_supports_does_not_reward_dropping_rows():
    x = np.r_[np.random.default_rng(0).normal(0, 100, 90), 420]
    with quiet():
        search = GridSearchCV(BernsteinDensity(), {"support": [None, (-500, 500)]}, cv=3).fit(x)
    assert search.best_params_ == {"support": (-500, 500)}


@pytest.mark.slow
def test_several_columns():
    frame = pd.DataFrame(bj.datasets.old_faithful()._asdict())
    model = BernsteinDensity().fit(frame)
    assert_allclose(model.score_samples(frame), bj.fit_joint(frame).dist.log_prob(frame), 1e-6)
    assert model.sample(3, random_state=0).shape == (3, 2) and model.result_.names == tuple(frame)


def test_scipy_can_shift_and_fit_it():
    frozen = bj.Bernstein(WEIGHTS[0]).to_scipy()
    assert frozen.dist(loc=1, scale=2).pdf(1.5) == pytest.approx(frozen.pdf(0.25) / 2)
    x, known = frozen.rvs(50, random_state=0), {"loc": 0, "scale": 1}
    result = stats.goodness_of_fit(
        frozen.dist, x, known_params=known, statistic="ks", n_mc_samples=99, rng=0
    )
    assert result.statistic == pytest.approx(stats.kstest(x, frozen.cdf).statistic)
    with pytest.raises(TypeError, match="seconds or days"):
        frozen.pdf(np.array([1], "m8[s]"))
    assert np.isnan(frozen.pdf(np.ma.array([0.5], mask=[True])))
