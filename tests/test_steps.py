"""`Discrete` and `Inflated`, against SciPy's discrete laws and against sums over every value."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import bernjax as bj

from .support import ROOT, compilations

WEIGHTS = np.array([0.1, 0.4, 0.05, 0.0, 0.15, 0.3])
SMOOTH = {
    "narrow": bj.Bernstein(WEIGHTS, warp=bj.Warp.normal(2.3, 0.2)),
    "bounded": bj.Bernstein(WEIGHTS, (-0.5, 12.5)),
    "cut cells": bj.Bernstein(WEIGHTS, (-3.2, 4.7)),
    "skewed": bj.Bernstein(WEIGHTS, warp=bj.Warp.lognormal(1.5, 0.6)),
    "hundreds": bj.Bernstein(WEIGHTS, warp=bj.Warp.logistic(400.0, 25.0)),
    "wide": bj.Bernstein(WEIGHTS, warp=bj.Warp.normal(-700.0, 3000.0)),
    "long": bj.Bernstein(WEIGHTS, (0, 20000)),
}
COSTS = bj.Inflated(bj.Bernstein(WEIGHTS, (0, 10)), [10.0, 0.0, 4.1], [0.05, 0.3, 0.1])
LEVELS = np.array([1e-4, 0.013, 0.21, 0.33, 0.501, 0.77, 0.9301, 0.9991])


def tolerance(dtype):
    return 1e-6 if dtype == np.float64 else 3e-4


def table(smooth, values=(), masses=()):
    """Every whole number that matters, and its probability by SciPy's view of the density."""
    frozen = smooth.to_scipy()
    k = np.arange(np.floor(frozen.ppf(1e-15)) - 2, np.ceil(frozen.isf(1e-15)) + 3)
    below, above = np.diff(frozen.cdf(np.r_[k[0] - 0.5, k + 0.5])), frozen.sf(k - 0.5)
    p = np.where(above > 0.5, below, above - frozen.sf(k + 0.5))
    return k, (1 - np.sum(masses)) * p + (k[:, None] == np.array(values)) @ np.array(masses)


def by_sums(k, p, x):
    cdf, mean = p.cumsum(), p @ k
    own, below = (k == x[:, None]) @ p, (k <= x[:, None]) @ p
    grid = np.arange(min(k[0], x.min() // 1), max(k[-1], x.max()) + 1)
    level = np.r_[0, cdf][np.searchsorted(k, grid, "right")]
    before = (x[:, None] - grid).clip(0, 1)
    return {
        "prob": own,
        "cdf": below,
        "survival": (k > x[:, None]) @ p,
        "hazard": own / np.maximum((k >= x[:, None]) @ p, 1e-300),
        "to_normal": stats.norm.ppf(below - own / 2),
        "mass": ((k > x[0]) & (k <= x[:, None])) @ p,
        "crps": before @ level**2 + (1 - before) @ (1 - level) ** 2,
        "icdf": k[np.searchsorted(cdf, LEVELS)],
        "mean": mean,
        "variance": p @ (k - mean) ** 2,
        "third": p @ k**3,
        "entropy": stats.entropy(p),
        "top": p.max(),
        "expect": p @ np.log1p(abs(k - k[0])),
    }


def by_methods(dist, x, least):
    return {
        **{name: getattr(dist, name)(x) for name in ("prob", "cdf", "survival", "hazard")},
        "to_normal": dist.to_normal(x),
        "mass": jnp.exp(dist.log_mass(x[0], x)),
        "crps": dist.crps(x),
        "icdf": dist.icdf(LEVELS),
        "mean": dist.mean(),
        "variance": dist.variance(),
        "third": dist.moment(3),
        "entropy": dist.entropy(),
        "top": dist.prob(dist.mode()),
        "expect": dist.expect(lambda k: jnp.log1p(abs(k - least))),
    }


def check_against_sums(name, has_masses, transform, dtype):
    smooth, dist = SMOOTH[name], bj.Discrete(SMOOTH[name])
    k, p = table(smooth)
    x = k[np.searchsorted(p.cumsum(), [0.02, 0.3, 0.3, 0.6, 0.97])] + [0, 0, 0.25, 0, 0]
    if has_masses:
        values, masses = [x[3], x[0] - 1], [0.2, 0.1]
        dist, (k, p) = bj.Inflated(dist, values, masses), table(smooth, values, masses)
    found = transform(by_methods)(dist, x, k[0])
    for method, expected in by_sums(k, p, x).items():
        assert found[method].dtype == dtype
        # In float32 a quantile that is within rounding of a step may land on either side.
        step = method == "icdf" and dtype == np.float32 and len(k) > 10_000
        slack = tolerance(dtype)
        assert_allclose(found[method], expected, rtol=slack, atol=step + 1e-12, err_msg=method)


@pytest.mark.parametrize("has_masses", [False, True])
@pytest.mark.parametrize("name", SMOOTH)
def test_methods_agree_with_sums_over_every_value(name, has_masses, dtype):
    check_against_sums(name, has_masses, lambda function: function, dtype)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "has_masses", "bits"), [("long", True, 32), ("long", True, 64), ("skewed", False, 32)]
)
def test_they_do_under_jit_too(name, has_masses, bits):
    with jax.enable_x64(bits == 64):
        check_against_sums(name, has_masses, jax.jit, np.dtype(f"float{bits}"))


def exponential(rate, start):
    import numpyro.distributions as laws

    return bj.Bernstein([1.0], (start, None), warp=laws.Laplace(start, 1 / rate))


LAWS = {
    "randint": lambda: (bj.Discrete(bj.Bernstein([1.0], (2.5, 40.5))), stats.randint(3, 41)),
    "geom": lambda: (bj.Discrete(exponential(-np.log(0.8), 0.5)), stats.geom(0.2)),
    "binom": lambda: (
        bj.Inflated(SMOOTH["bounded"], np.arange(10.0), stats.binom.pmf(range(10), 9, 0.3)),
        stats.binom(9, 0.3),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_scipys_own_laws(name, dtype):
    (dist, law), k = LAWS[name](), np.arange(-1.0, 44)
    close = {"rtol": tolerance(dtype), "atol": 1e-12}
    assert dist.support == law.support()
    assert_allclose(dist.prob(k), law.pmf(k), **close)
    assert_allclose(dist.cdf(k + 0.3), law.cdf(k), **close)
    assert_allclose(dist.survival(k), law.sf(k), **close)
    assert_array_equal(dist.icdf(LEVELS), law.ppf(LEVELS))
    for own, theirs in (dist.mean, law.mean), (dist.variance, law.var), (dist.entropy, law.entropy):
        assert_allclose(own(), theirs(), **close)
    draws = np.asarray(dist.sample(jax.random.key(0), 20_000))
    assert abs((draws[:, None] <= k).mean(axis=0) - law.cdf(k)).max() < 1.63 / 20_000**0.5


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_quantile_stays_on_its_step(transform, dtype):
    counts, k = bj.Discrete(SMOOTH["bounded"]), np.arange(13.0)
    round_trip = transform(lambda dist, x: dist.icdf(dist.cdf(x)))
    assert_array_equal(round_trip(counts, k), k)
    assert_array_equal(round_trip(bj.Inflated(counts, [0, 5], [0.3, 0.1]), k), k)
    assert_array_equal(round_trip(COSTS, COSTS.values), COSTS.values.astype(dtype))
    assert_array_equal(counts.icdf(counts.cdf(k[:-1]) + 1e-5), k[1:])
    assert_array_equal(counts.from_normal(counts.to_normal(k)), k)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_masses_beside_a_density(transform, dtype):
    rest, values, masses = COSTS.dist.to_scipy(), COSTS.values, COSTS.masses
    x = np.array([-1, 0, 1.5, 4.1, 7, 10, 11])

    def cdf(x):
        return 0.55 * rest.cdf(x) + (values <= np.expand_dims(x, -1)) @ masses

    def integral(function, *points):
        return integrate.quad(function, -2, 12, points=[*values, *points], epsabs=1e-11)[0]

    def methods(dist, x):
        at_points = dist.prob(x), dist.cdf(x), dist.crps(x), dist.to_normal(x[1:-1])
        summaries = dist.mean(), dist.variance(), dist.entropy(), dist.expect(jnp.cos), dist.mode()
        return at_points, summaries, dist.icdf(LEVELS), dist.log_mass(x[1], x[3])

    at_points, summaries, quantiles, log_mass = transform(methods)(COSTS, x)
    steps = (values == x[:, None]) @ masses
    mean = 0.55 * rest.mean() + values @ masses
    expected = (
        np.where(steps > 0, steps, 0.55 * rest.pdf(x)),
        cdf(x),
        [integral(lambda t, y=y: (cdf(t) - (t >= y)) ** 2, y) for y in x],
        stats.norm.ppf(cdf(x) - steps / 2)[1:-1],
        mean,
        0.55 * rest.moment(2) + values**2 @ masses - mean**2,
        stats.entropy([*masses, 0.55]) + 0.55 * rest.entropy(),
        0.55 * rest.expect(np.cos) + np.cos(values) @ masses,
        0,
    )
    for found, known in zip((*at_points, *summaries), expected, strict=True):
        assert_allclose(found, known, rtol=tolerance(dtype))
    assert_allclose(np.exp(log_mass), cdf(4.1) - cdf(0), rtol=tolerance(dtype))
    quantiles = np.asarray(quantiles, float)
    assert (cdf(quantiles + 1e-4) >= LEVELS).all() and (cdf(quantiles - 1e-4) < LEVELS).all()
    assert COSTS.hazard(10.0) == 1 and COSTS.support == (0, 10)


def test_a_value_is_found_in_either_precision():
    assert COSTS.prob(np.float32(4.1)) == COSTS.prob(4.1) == np.float32(0.1)
    narrow = bj.Inflated(COSTS.dist, jnp.array([4.1]), jnp.array([0.1]))
    assert narrow.prob(4.1) == np.float32(0.1)
    draws = COSTS.sample(jax.random.key(0), 4000)
    assert abs(np.mean(COSTS.prob(draws) == np.float32(0.1)) - 0.1) < 0.015


def test_moments_that_do_not_exist_are_infinite():
    heavy = bj.Bernstein([1.0], warp=bj.Warp.loglogistic(1.0, 0.7))
    for dist in bj.Discrete(heavy), bj.Inflated(bj.Discrete(heavy), [0], [0.5]):
        assert dist.variance() == dist.expect(jnp.square) == np.inf
    assert_allclose(bj.Discrete(heavy).mean(), heavy.mean(), rtol=2e-3)
    assert bj.Inflated(heavy, [0, 4], [0.5, 0.5]).variance() == 4


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_count_that_is_all_but_surely_zero_has_finite_moments(transform):
    dist = bj.Discrete(bj.Warp.loglogistic(-np.arange(3.0, 26), 0.1))
    mean, variance = transform(lambda dist: (dist.mean(), dist.variance()))(dist)
    assert np.max([mean, variance]) < 1e-9


def test_nesting(x64):
    x, smooth = np.array([0, 2, 2.5, 4, 4.1, 10]), COSTS.dist
    twice = bj.Inflated(bj.Inflated(smooth, [4.1, 10], [0.2, 0.1]), [0, 4.1], [0.3, 0.2])
    rounded = bj.Inflated(bj.Discrete(smooth), [10, 0, 4], COSTS.masses)
    for nested, flat in (
        (twice, bj.Inflated(smooth, [0, 4.1, 10], [0.3, 0.3, 0.05])),
        (bj.Discrete(bj.Discrete(COSTS)), rounded),
    ):
        for method in "prob", "cdf", "crps":
            assert_allclose(getattr(nested, method)(x), getattr(flat, method)(x), rtol=1e-10)
        assert_allclose(nested.entropy(), flat.entropy())
        assert_allclose(nested.icdf(LEVELS), flat.icdf(LEVELS))


@pytest.mark.parametrize("discrete", [False, True])
def test_a_batch_is_its_members(discrete):
    smooth = bj.Bernstein(WEIGHTS, warp=bj.Warp.lognormal(np.array([0.5, 1, 2]), 0.5))
    masses = np.array([[[0.1, 0.2]], [[0.5, 0.0]]])
    batch = bj.Inflated(bj.Discrete(smooth) if discrete else smooth, [0, 3], masses)
    assert batch.batch_shape == (2, 3) and batch.sample(jax.random.key(0), 5).shape == (5, 2, 3)
    assert {leaf.shape[:2] for leaf in jax.tree.leaves(batch)} == {(2, 3)}
    x = np.array([0.0, 2.0, 3.0, 0.5])

    def methods(dist, x):
        at_points = dist.prob(x), dist.cdf(x), dist.crps(x), dist.icdf(x / 4), dist.hazard(x)
        return *at_points, dist.mean(), dist.stddev(), dist.entropy(), dist.mode(), dist.expect(abs)

    whole = methods(batch, x[:, None, None])
    for i, j in (0, 0), (1, 2):
        for together, alone in zip(whole, methods(batch[i, j], x), strict=True):
            assert_allclose(together[..., i, j], alone, rtol=1e-5)
    mapped = jax.jit(jax.vmap(lambda dist: dist.log_prob(3.0)))(batch)
    assert_allclose(mapped, batch.log_prob(3.0), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
def test_gradients_agree_with_differences(discrete, x64):
    x = np.array([0.0, 1.0, 3.0, 9.0])

    def methods(p):
        smooth = bj.Bernstein.from_logits(p[:3], warp=bj.Warp.loglogistic(p[3], p[4]))
        dist = bj.Inflated(bj.Discrete(smooth) if discrete else smooth, [0, 3], p[5:])
        at_points = (dist.log_prob, dist.log_cdf, dist.hazard, dist.to_normal, dist.crps)
        others = dist.log_mass(x, x + 2), dist.icdf(LEVELS), dist.stddev(), dist.entropy()
        return jnp.hstack([*(method(x) for method in at_points), *others, dist.mean()])

    p = np.array([0.2, -0.3, 0.1, 1.0, 0.2, 0.25, 0.1])
    differences = [(methods(p + step) - methods(p - step)) / 2e-5 for step in 1e-5 * np.eye(7)]
    assert_allclose(jax.jit(jax.jacrev(methods))(p).T, differences, rtol=1e-4, atol=1e-5)


def test_the_gradient_in_a_mass_of_zero(x64):
    counts = bj.Discrete(SMOOTH["bounded"])

    def methods(mass):
        dist = bj.Inflated(counts, 0, mass)
        return jnp.stack([dist.log_prob(0), dist.cdf(2), dist.log_mass(-1, 2)])

    expected = 1 / counts.prob(0) - 1, counts.survival(2), 1 / counts.cdf(2) - 1
    assert_allclose(jax.jit(jax.jacrev(methods))(0.0), expected)


def test_concrete_methods_compile_nothing():
    dist = bj.Inflated(bj.Discrete(SMOOTH["skewed"]), [0], [0.2])
    with compilations() as seen:
        for method in "log_prob", "cdf", "crps", "icdf":
            getattr(dist, method)(np.linspace(0, 1, 7))
        dist.mean(), dist.entropy(), dist.mode()
    assert not seen


def test_as_scipy_distributions():
    counts = bj.Inflated(bj.Discrete(SMOOTH["skewed"]), [0], [0.2])
    frozen, (k, p) = counts.to_scipy(), table(SMOOTH["skewed"], [0], [0.2])
    assert isinstance(frozen.dist, stats.rv_discrete)
    assert_allclose(frozen.pmf(k), p, atol=1e-14)
    assert_allclose([frozen.mean(), frozen.cdf(3)], [p @ k, p[k <= 3].sum()])
    assert_array_equal(frozen.ppf(frozen.cdf(np.arange(9))), np.arange(9))
    assert frozen.rvs(size=5, random_state=0).dtype.kind == "i"
    assert_allclose(COSTS.to_scipy().cdf([-1, 0, 10]), [0, 0.3, 1])
    assert COSTS.to_scipy().ppf(0.2) == 0
    assert_allclose(COSTS.to_scipy().expect(np.cos), COSTS.expect(jnp.cos), rtol=1e-5)


@pytest.mark.parametrize(
    "dist",
    [
        COSTS,
        bj.Discrete(SMOOTH["skewed"]),
        bj.Inflated(bj.Discrete(SMOOTH["bounded"]), [[0], [np.inf]], np.float32([[0.1], [0]])),
    ],
    ids=repr,
)
def test_files_and_pickles(dist, tmp_path):
    dist.save(path := tmp_path / "model.json")
    assert json.loads(path.read_text())["version"] == 4
    for copy in bj.load(path), pickle.loads(pickle.dumps(dist)):
        assert jax.tree.structure(copy) == jax.tree.structure(dist)
        for own, theirs in zip(*map(jax.tree.leaves, (dist, copy)), strict=True):
            assert_array_equal(own, theirs, strict=True)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"masses": [0.9, 0.9, 0]}, "sum to over 1"),
        ({"masses": [0.1]}, "values has shape"),
        ({"values": [None, 0, 1]}, "not finite"),
        ({"dist": {"format": "bernjax.Copula"}}, "one variable"),
        ({"dist": None}, '"dist" must be'),
    ],
)
def test_a_damaged_file_is_refused(change, cause, tmp_path):
    COSTS.save(path := tmp_path / "model.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=f"damaged.*{cause}"):
        bj.load(path)


@pytest.mark.parametrize(
    ("values", "masses", "cause"),
    [
        ([0, 1], [0.6, 0.5], "sum to over 1.*1.1"),
        ([0], [-0.1], "negative"),
        ([0], [np.nan], "NaN"),
        ([np.nan], [0.1], "not finite"),
        ([0], [0.1, 0.2, 0.3], r"masses\[..., None\]"),
        (np.zeros((2, 1)), np.zeros((3, 1)), "do not broadcast"),
    ],
)
def test_bad_masses_are_refused(values, masses, cause):
    with pytest.raises(ValueError, match=cause):
        bj.Inflated(COSTS.dist, values, masses)


def test_a_file_of_version_4_opens():
    assert_allclose(bj.load(ROOT / "tests/data/inflated-v4.json").prob([0, 4, 5]), [0.6, 0.1, 0])


def test_what_can_be_wrapped(tmp_path):
    assert_allclose(bj.Discrete(bj.Warp.normal(0, 1)).prob(0), 2 * stats.norm.cdf(0.5) - 1, 1e-6)
    x = np.random.default_rng(0).normal(size=(200, 2))
    predicted = bj.fit_regression(5 + x.sum(axis=1), x[:, :1], degree=0).predict(x[:3, :1])
    rounded = bj.Discrete(predicted)
    assert_allclose(rounded.prob(5), predicted.cdf(5.5) - predicted.cdf(4.5), rtol=1e-5)
    assert_allclose(rounded.mean(), predicted.mean(), rtol=1e-5)
    with pytest.raises(TypeError, match="cannot be saved"):
        rounded.save(tmp_path / "model.json")
    with pytest.raises(TypeError, match="takes a distribution"):
        bj.Discrete([0.5, 0.5])
    with pytest.raises(AttributeError, match="immutable"):
        COSTS.masses = 0
