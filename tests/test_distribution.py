import pickle

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import bernjax as bj

from . import reference


def one_hot(degree, index):
    return bj.Bernstein(np.arange(degree + 1) == index)


@pytest.fixture(params=["eager", "jit"])
def call(request, dtype):
    """Call a method, in each precision, on concrete and on traced arguments."""

    def run(dist, method, *arguments):
        def evaluate(dist, *arguments):
            return getattr(dist, method)(*arguments)

        arguments = [np.asarray(argument, float) for argument in arguments]
        result = (jax.jit(evaluate) if request.param == "jit" else evaluate)(dist, *arguments)
        assert isinstance(result, jax.Array) and result.dtype == dtype
        return np.asarray(result)

    run.rtol = 3e-5 if dtype == np.float32 else 1e-10
    return run


def test_known_values(call):
    dist = bj.Bernstein([0.5, 0.3, 0.2])
    assert_allclose(call(dist, "prob", [0, 1]), [1.5, 0.6], call.rtol)
    assert_allclose(call(dist, "cdf", 0.5), 0.6125, call.rtol)
    assert_allclose(call(bj.Bernstein([0, 0.5, 0.5]), "log_prob", 0.25), np.log(21 / 32), call.rtol)
    line = bj.Bernstein([0.25, 0.75])
    x = [0.25, 1.5, 0.5, -np.inf, np.inf, 0, 1]
    assert_allclose(call(line, "prob", x), [0.75, 0, 1, 0, 0, 0.5, 1.5], call.rtol)
    assert_allclose(call(line, "cdf", x), [5 / 32, 1, 3 / 8, 0, 1, 0, 1], call.rtol)
    quantiles = call(line, "icdf", [0, 3 / 8, 0.5, 1])
    assert_allclose(quantiles, [0, 0.5, (5**0.5 - 1) / 2, 1], call.rtol)


def test_high_degrees_and_far_tails(call):
    assert_allclose(call(one_hot(2000, 1000), "log_prob", 0.5), 3.5750347522, call.rtol)
    assert_allclose(call(one_hot(2000, 1000), "cdf", 0.5), 0.5, call.rtol)
    assert_allclose(call(one_hot(100, 100), "log_prob", [1e-5, 0]), [-1146.6774, -np.inf], 1e-6)
    assert_allclose(call(one_hot(100, 0), "survival", 0.5), 2.0**-101, call.rtol)


def test_degree_5000_against_mpmath(call):
    weights, x = np.zeros(5001), np.array([2.0**-30, 2.0**-12, 0.25, 0.3125, 0.75, 1 - 2.0**-20])
    weights[[3, 1500, 4999]] = 0.25, 0.5, 0.25

    def exact(t):
        t = mpmath.mpf(t)
        terms = (
            weights[i] * mpmath.binomial(5000, i) * t**i * (1 - t) ** (5000 - i)
            for i in (3, 1500, 4999)
        )
        return float(mpmath.log(5001 * sum(terms)))

    assert_allclose(call(bj.Bernstein(weights), "log_prob", x), list(map(exact, x)), call.rtol)


@settings(max_examples=40)
@given(st.integers(0, 127), st.integers(0, 2**32 - 1))
def test_random_weights_against_scipy(degree, seed):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.full(degree + 1, 0.3)) * (rng.random(degree + 1) < 0.6)
    weights[rng.integers(degree + 1)] += 1 - weights.sum()
    weights = weights.clip(0)
    t, i = np.r_[0, 1, rng.random(8), 1e-2], np.arange(degree + 1)
    parts, dist = stats.beta(i + 1, degree - i + 1), bj.Bernstein(weights, (0, 4))
    with jax.enable_x64(True):
        assert_allclose(dist.prob(4 * t), parts.pdf(t[:, None]) @ weights / 4, 1e-10, 1e-280)
        assert_allclose(dist.cdf(4 * t), parts.cdf(t[:, None]) @ weights, 1e-10, 1e-280)
        assert_allclose(dist.survival(4 * t), parts.sf(t[:, None]) @ weights, 1e-10, 1e-280)
        q = np.r_[t, 1e-200, 1 - 1e-9]
        assert_allclose(dist.cdf(dist.icdf(q)), q, 1e-9)
        assert_array_equal(dist.cdf([0, 4]), [0, 1])
        assert_allclose(dist.mean(), 4 * parts.mean() @ weights, 1e-12)
        assert dist.prob(dist.mode()) >= dist.prob(np.linspace(0, 4, 250)).max() * (1 - 1e-12)


def test_quantiles_across_an_empty_valley(call):
    weights = np.zeros(301)
    weights[[10, 290]] = 0.3, 0.7
    q = np.array([1e-30, 0.1, 0.29, 0.31, 0.9, 1 - 2.0**-20])
    lower, upper = stats.beta(11, 291).ppf(q[:3] / 0.3), stats.beta(291, 11).isf((1 - q[3:]) / 0.7)
    assert_allclose(call(bj.Bernstein(weights), "icdf", q), np.r_[lower, upper], call.rtol)


def test_summaries_of_a_beta(call):
    dist, beta = bj.Bernstein(np.arange(11) == 4, (-1, 5)), stats.beta(5, 7, -1, 6)
    expected = {"mean": beta.mean(), "variance": beta.var(), "stddev": beta.std()}
    for method, value in (expected | {"entropy": beta.entropy(), "mode": 1.4}).items():
        assert_allclose(call(dist, method), value, call.rtol, err_msg=method)


def test_moments_and_expectations(x64):
    weights = np.array([0.4, 0, 0, 0.1, 0.5, 0])
    dist = bj.Bernstein(weights, (-2, 1))

    def integral(fn):
        return integrate.quad(
            lambda t: fn(3 * t - 2) * (reference.components([t], 5) @ weights)[0], 0, 1
        )[0]

    for k in (0, 1, 5):
        assert_allclose(dist.moment(k), integral(lambda x, k=k: x**k), 1e-10)
    assert_allclose(
        dist.expect(lambda x: jnp.array([jnp.sin(x), x])), [integral(np.sin), dist.mean()]
    )
    assert_allclose(dist.expect(lambda x: jnp.log(x + 2)), integral(lambda x: np.log(x + 2)), 1e-7)
    assert_allclose([bj.Bernstein(w).mode() for w in ([0.7, 0.3], [0.3, 0.7])], [0, 1])


def test_functional(x64):
    dist = bj.Bernstein([0.1, 0.6, 0.3], (0, 2))

    def psi(x, theta):
        return jnp.array([x - theta[0], (x - theta[0]) ** 2 - theta[1] ** 2])

    assert_allclose(dist.functional(psi, [0.0, 1.0]), [dist.mean(), dist.stddev()], 1e-10)
    with pytest.raises(ValueError, match="No root"):
        dist.functional(lambda x, theta: 1 + theta**2, 1.0)
    with pytest.raises(ValueError, match="2 equations for the 1 unknowns"):
        dist.functional(lambda x, theta: jnp.array([x, theta]), 1.0)


def test_samples_follow_the_distribution(dtype):
    draws = bj.Bernstein(np.arange(8) == 2, (1, 3)).sample(jax.random.key(0), (50, 80))
    assert draws.shape == (50, 80) and draws.dtype == dtype
    assert stats.kstest(np.ravel(draws), stats.beta(3, 6, 1, 2).cdf).pvalue > 0.01


@pytest.mark.parametrize("target", [3, 4, 500])
def test_elevation_keeps_the_density(target, dtype):
    dist, t = bj.Bernstein(np.array([0.5, 0, 0.1, 0.4], dtype)), np.linspace(0, 1, 9)
    for elevated in (dist.elevate(target), jax.jit(lambda d: d.elevate(target))(dist)):
        assert elevated.degree == target and elevated.weights.dtype == dtype
        densities = reference.components(t, target) @ np.asarray(elevated.weights)
        assert_allclose(
            densities, reference.components(t, 3) @ dist.weights, 200 * np.finfo(dtype).eps
        )


def test_leading_axes_broadcast(call):
    weights, highs = np.random.default_rng(0).dirichlet(np.ones(4), (2, 1)), np.array([1.0, 2, 3])
    dist, x = bj.Bernstein(weights, (0, highs)), np.array([0.2, 1.5]).reshape(2, 1, 1)
    assert dist.batch_shape == (2, 3) and dist.degree == 3
    expected = [
        [[bj.Bernstein(w[0], (0, b)).cdf(v) for b in highs] for w in weights] for v in x.ravel()
    ]
    assert_allclose(call(dist, "cdf", x), expected, call.rtol)
    assert_allclose(dist.expect(lambda x: x), call(dist, "mean"), call.rtol)


def test_batch_samples_and_one_weight_vector_on_many_supports():
    dist = bj.Bernstein([0.2, 0.8], (np.array([0.0, 10]), np.array([1.0, 11])))
    draws = np.asarray(dist.sample(jax.random.key(1), 5))
    assert draws.shape == (5, 2) and np.all(np.floor(draws) == [0, 10])


def test_many_points_agree_with_few(call):
    weights, t = np.random.default_rng(0).dirichlet(np.ones(21)), np.linspace(0, 1, 150_001)
    expected = reference.components(t[::500], 20) @ weights
    assert_allclose(call(bj.Bernstein(weights), "prob", t)[::500], expected, call.rtol)


def test_timestamps_and_float32_ends():
    dist = bj.Bernstein([13 / 16, 3 / 16], (1.8e9, 1.8e9 + 60))
    assert_allclose(dist.log_prob(1.8e9 + 6), np.log(1 / 40), 1e-6)
    assert_allclose(
        jax.jit(lambda w: bj.Bernstein(w, dist.support).log_prob(1.8e9 + 6))(dist.weights),
        np.log(1 / 40),
        1e-6,
    )
    assert_allclose(bj.Bernstein([1.0], (0, 0.1)).prob(np.float32(0.1)), 10, 1e-6)


def test_logits():
    assert_allclose(
        bj.Bernstein.from_logits([1000, 1000 + np.log(3), -np.inf]).weights, [0.25, 0.75, 0]
    )


def test_is_immutable_and_can_be_pickled():
    weights = np.array([0.25, 0.75])
    dist = bj.Bernstein(weights, (0, 7))
    weights[0] = 9
    with pytest.raises(AttributeError, match="immutable"):
        dist.weights = weights
    copy = pickle.loads(pickle.dumps(dist))
    assert copy.support == (0, 7) and copy.weights.tolist() == [0.25, 0.75]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bj.Bernstein([-0.5, 1.5]), "1 of 2 weights are negative"),
        (lambda: bj.Bernstein([np.nan, 1]), "negative or NaN"),
        (lambda: bj.Bernstein([0.5, 0.6]), "not 1; the first is 1.1"),
        (lambda: bj.Bernstein([]), "one entry or more"),
        (lambda: bj.Bernstein([1], (2, 2)), "a < b"),
        (lambda: bj.Bernstein([1], (0, np.inf)), "finite"),
        (lambda: bj.Bernstein([1], 3), "pair"),
        (lambda: bj.Bernstein(np.ones((2, 1)), (0, np.ones(3))), "do not broadcast"),
        (lambda: bj.Bernstein(np.full(5002, 1 / 5002)), "limit of 5,000"),
        (lambda: bj.Bernstein.from_logits([np.nan, 0]), "no finite maximum"),
        (lambda: bj.Bernstein([0.5, 0.5]).elevate(0), "lower degree"),
        (lambda: bj.Bernstein([0.5, 0.5]).moment(1.5), "whole number"),
        (lambda: bj.Bernstein([0.5, 0.5]).icdf([0.5, 95]), "1 of 2 probabilities lie outside"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
