"""`series`, `Bernstein.from_series` and `rescale`, against their definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from scipy import special, stats

import bernjax as bj

from .support import quiet

close = np.testing.assert_allclose
RNG = np.random.default_rng(0)
C = RNG.normal(size=6) / np.arange(2, 8)


def by_definition(c, t):
    return sum(c[..., k] * 2**0.5 * np.cos(np.pi * (k + 1) * t) for k in range(c.shape[-1]))


def test_a_series_is_its_sum(dtype):
    c, t = RNG.normal(size=(3, 6)).astype(dtype), RNG.random((5, 1)).astype(dtype)
    for function in bj.series, jax.jit(bj.series):
        assert function(c, t).dtype == dtype
        close(function(c, t), by_definition(c, t), atol=300 * np.finfo(dtype).eps)
    close(jax.grad(bj.series)(c[0], 0.3), by_definition(np.eye(6), 0.3), atol=1e-5)


def test_a_series_takes_only_the_unit_interval():
    with pytest.raises(ValueError, match=r"1 of 2 values of t.*\(x - low\)"):
        bj.series(C, [0.5, 12])
    assert np.isnan(jax.jit(bj.series)(C, 12.0))
    with pytest.raises(ValueError, match="single number"):
        bj.series(1.0, 0.5)
    with pytest.raises(ValueError, match="not finite"):
        bj.Bernstein.from_series([np.nan])


def test_logits_follow_the_series_on_the_arcsine_scale(dtype):
    angles = np.arcsin(np.sqrt((np.arange(64) + 0.5) / 64)) * 2 / np.pi
    for make in bj.Bernstein.from_series, jax.jit(bj.Bernstein.from_series):
        dist = make(C.astype(dtype))
        assert dist.weights.dtype == dtype and dist.support == (0, 1)
        close(dist.weights, special.softmax(by_definition(C, angles)), 1e-5)
    normal = bj.Bernstein.from_series(np.zeros((2, 20)), warp=bj.Warp.normal(1, 2))
    assert normal.degree == 79
    close(normal.log_prob(-3.0), stats.norm.logpdf(-3, 1, 2), 1e-5)


def shaped(warp, support=None):
    return lambda: bj.Bernstein.from_series(C, support, warp=warp)


def fitted(x, support=None):
    with quiet():
        return bj.fit(x, support, smooth=True).dist


def conditional():
    table = np.random.default_rng(1).normal(size=(200, 2)) @ [[1, 1], [0, 1]]
    return bj.fit_joint(table).dist.given({0: 0.3})


def prediction():
    eruptions, waiting = bj.datasets.old_faithful()
    with quiet():
        return bj.fit_regression(eruptions, waiting, (0, np.inf), degree=3).predict([[60.0]])[0]


def head(support, **options):
    return lambda: bj.Head(support, **options)(np.sin(np.arange(24.0)) / 2)


NARROW_PEAK = np.r_[RNG.normal(1, 0.02, 500), RNG.standard_t(5, 4000)]
DISTRIBUTIONS = {
    "plain": shaped(None, (1, 4)),
    "normal": shaped(bj.Warp.normal(1, 2)),
    "cut": shaped(bj.Warp.logistic(1, 2), (0, None)),
    "lognormal": shaped(bj.Warp.lognormal(0.2, 0.5)),
    "foreign": shaped(nd.Normal(1.0, 2.0)),
    "peak": lambda: fitted(NARROW_PEAK),
    "light head": head((0, None), tails="light"),
    "upper end": head((None, 2), tails="light"),
    "two ends": shaped(bj.Warp(0.3, 0.8, low=1.0, high=3.0)),
    "prediction": prediction,
    "conditional": pytest.param(conditional, marks=pytest.mark.slow),
}


@pytest.mark.parametrize("make", DISTRIBUTIONS.values(), ids=DISTRIBUTIONS)
def test_rescaling_is_a_change_of_units(make, x64):
    dist, q = make(), np.array([0.001, 0.3, 0.9, 0.9999])
    moved, x = dist.rescale(-7, 2.5), np.asarray(dist.icdf(q))
    assert isinstance(moved, bj.Bernstein) == isinstance(dist, bj.Bernstein)
    close(moved.support, -7 + 2.5 * np.array(dist.support))
    close(moved.icdf(q), -7 + 2.5 * x, 1e-6)
    close(moved.cdf(-7 + 2.5 * x), q, 1e-6)
    close(moved.prob(-7 + 2.5 * x), dist.prob(x) / 2.5, 1e-6)
    close([moved.mean(), moved.stddev()], [-7 + 2.5 * dist.mean(), 2.5 * dist.stddev()], 1e-4)
    batch = dist.rescale(np.array([0.0, -7]), np.array([1, 2.5]))
    close(batch.mean(), [dist.mean(), moved.mean()], 1e-4)
    close(batch[1].cdf(-7 + 2.5 * x), q, 1e-6)


@pytest.mark.parametrize("name", ["plain", "normal", "lognormal", "foreign", "prediction"])
def test_derivatives_pass_through_rescaling(name, dtype):
    dist = DISTRIBUTIONS[name]()

    def log_prob(both):
        return dist.rescale(*both).log_prob(5.0)

    def expected(loc, scale):
        with jax.enable_x64(True):
            return float(dist.log_prob((5 - loc) / scale)) - np.log(scale)

    both, steps = np.array([0.5, 2.0]), 1e-5 * np.eye(2)
    slopes = [(expected(*both + step) - expected(*both - step)) / 2e-5 for step in steps]
    function = jax.jit(jax.value_and_grad(log_prob))
    value, gradient = function(both.astype(dtype))
    close([value, *gradient], [expected(*both), *slopes], 2e-3)
    assert not np.isfinite(function(np.array([0.5, -2.0], dtype))[0])


def test_a_rescaled_fit_is_saved_and_has_errors(tmp_path):
    fit = bj.fit(bj.datasets.old_faithful().waiting, (0, None), smooth=True)
    fit.dist.rescale(1, 60).save(tmp_path / "seconds.json")
    close(bj.load(tmp_path / "seconds.json").mean(), 1 + 60 * fit.dist.mean(), 1e-5)
    seconds = fit.estimate(lambda d: d.rescale(0, 60).cdf(3600.0))
    close(seconds[:2], fit.estimate(lambda d: d.cdf(60.0))[:2], 1e-4)


def test_steps_move_with_their_distribution():
    die = bj.Discrete(bj.Bernstein([1.0], (0.5, 6.5)))
    assert die.rescale(-1, 1).support == (0, 5)
    for loc, scale in (0.5, 1), (0, 2):
        with pytest.raises(ValueError, match="only be shifted"):
            bj.Inflated(die, [6], [0.1]).rescale(loc, scale)
    assert np.isnan(jax.jit(lambda loc: die.rescale(loc, 1).mean())(0.5))
    costs = bj.Inflated(bj.Bernstein([1.0], (0, 100)), [0], [0.25]).rescale(jnp.arange(2), 3)
    close(costs.prob(np.array([0.0, 1.0])), 0.25)
    close(costs.mean(), [112.5, 113.5], 1e-6)


@pytest.mark.parametrize("arguments", [(0, 0), (0, -1), (np.nan, 1), (np.zeros(3), np.ones(2))])
def test_a_bad_change_of_units(arguments):
    with pytest.raises(ValueError, match=r"above 0|do not broadcast"):
        bj.Bernstein([1.0]).rescale(*arguments)
