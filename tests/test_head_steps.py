"""Heads for counts and point masses, with light tails; and their NumPyro distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bernjax as bj
from bernjax import numpyro as bn

# With targets from an end to far out.
HEADS = {
    bj.Head((0, None), tails="light"): [1e-10, 0.5, 3, 1e4],
    bj.Head((0, None), point_masses=[0]): [0, 1e-10, 3, 1e4],
    bj.Head((5, None), point_masses=[5]): [5, 5.001, 8, 1e4],
    bj.Head((0, 1), point_masses=[0, 1]): [0, 1e-4, 0.5, 1],
    bj.Head((0, None), discrete=True): [0, 1, 700, 1e6],
    bj.Head((0, None), discrete=True, point_masses=[0]): [0, 1, 700, 1e6],
    bj.Head((None, 3), discrete=True): [-900, 0, 2, 3],
    bj.Head(discrete=True): [-900, -1, 0, 1e4],
    bj.Head((1, 5), discrete=True): [1, 2, 4, 5],
}


def outputs_of(head, rows, spread):
    return spread * np.random.default_rng(0).normal(size=(rows, head.size)).astype(np.float32)


@pytest.mark.slow
@pytest.mark.parametrize("head", HEADS, ids=str)
def test_any_outputs_give_finite_losses_and_gradients(head):
    y = np.array(HEADS[head])[:, None]
    loss = jax.jit(jax.value_and_grad(lambda outputs: head(outputs).log_prob(y).mean()))
    for spread in 0, 1, 10, 50, 1e30:
        value, gradient = loss(outputs_of(head, 100, spread))
        assert np.isfinite(value) and np.isfinite(gradient).all(), spread


@pytest.mark.parametrize("head", HEADS, ids=str)
def test_light_tails_have_finite_moments_for_any_outputs(head):
    dist = head(np.vstack([outputs_of(head, 12, spread) for spread in (1, 5, 30, 1e30)]))
    for values in dist.mean(), dist.variance(), dist.crps(HEADS[head][1]):
        assert np.isfinite(values).all()


@pytest.mark.slow
@pytest.mark.parametrize("head", [*HEADS][1:5:3], ids=str)
def test_they_do_under_jit_too(head):
    outputs = np.vstack([outputs_of(head, 12, spread) for spread in (1, 5, 30, 1e30)])
    mean, variance = jax.jit(lambda o: (head(o).mean(), head(o).variance()))(outputs)
    assert np.isfinite(mean).all() and np.isfinite(variance).all()
    assert_allclose(mean[:24], head(outputs[:24]).mean(), rtol=2e-3)


def test_the_moments_of_a_head_of_counts_are_its_sums(tmp_path):
    head, k = bj.Head((0, None), discrete=True, point_masses=[0]), np.arange(3000.0)
    dist = head(outputs_of(head, 5, 1.5))
    p = np.asarray(dist.prob(k[:, None]), float)
    assert head.size == 25 and head.tails == "light" and dist[0].support == (0, np.inf)
    assert_allclose(p.sum(axis=0), 1, rtol=1e-5)
    assert_allclose(dist.mean(), k @ p, rtol=1e-5)
    assert_allclose(dist.variance(), k**2 @ p - (k @ p) ** 2, rtol=1e-4)
    dist.save(tmp_path / "heads.json")
    assert_array_equal(bj.load(tmp_path / "heads.json").prob(3), dist.prob(3))


def test_a_quantile_of_extreme_outputs_is_the_nearest_float32():
    head = bj.Head((0, 1))
    dist = head(np.random.default_rng(0).uniform(-30, 30, (200, head.size)).astype(np.float32))
    x = np.asarray(dist.icdf(0.5))
    below, above = (dist.cdf(np.nextafter(x, np.float32(end))) for end in (-1, 2))
    assert ((below <= 0.5 + 1e-6) & (above >= 0.5 - 1e-6)).all()


def test_a_column_of_targets_still_broadcasts():
    head = bj.Head((0, None), point_masses=[0])
    assert head(np.zeros((20, head.size))).log_prob(np.ones((20, 1))).shape == (20, 20)


def trained(head, x, y, steps=600):
    """A linear layer's distributions."""
    optimiser, inputs = optax.adam(0.05), np.c_[np.ones(len(x)), x]

    def step(carry, _):
        gradient = jax.grad(lambda layer: -head(inputs @ layer).log_prob(y).mean())(carry[0])
        updates, state = optimiser.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    layer = jnp.zeros((2, head.size))
    return head(inputs @ jax.lax.scan(step, (layer, optimiser.init(layer)), length=steps)[0][0])


@pytest.mark.slow
@pytest.mark.parametrize(("support", "steps"), [((0, None), 600), (None, 1500)])
def test_counts_in_the_hundreds_need_no_scaling(support, steps):
    """With two open ends a head starts around 0, and has further to go."""
    rng = np.random.default_rng(0)
    means = 400 * np.exp(0.3 * (x := rng.normal(size=500)))
    law = stats.nbinom(30, 30 / (30 + means))
    dist = trained(bj.Head(support, discrete=True), x, y := law.rvs(random_state=rng), steps)
    assert dist.log_prob(y).mean() > law.logpmf(y).mean() - 0.02
    assert np.median(abs(dist.mean() / means - 1)) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("zeros", [0, 0.3])
def test_a_trained_head_has_the_targets_mean(zeros):
    rng = np.random.default_rng(0)
    y = 1 + 0.1 * (x := rng.normal(size=500)) + 0.15 * rng.normal(size=500)
    if zeros:
        y = rng.lognormal(0.3 * x, 1.2) * (rng.random(500) > zeros)
    dist = trained(bj.Head((0, None), point_masses=[0] * bool(zeros), tails="light"), x, y)
    assert abs(dist.mean().mean() / y.mean() - 1) < 0.1 and np.isfinite(dist.crps(y)).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"point_masses": [-1]}, "outside the support"),
        ({"point_masses": "auto"}, "sees no data"),
        ({"point_masses": [0.5], "discrete": True}, "fractions"),
        ({"point_masses": [0, 1], "size": 4}, "5 or more"),
        ({"tails": "long"}, "Unknown tails"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(ValueError, match=cause):
        bj.Head((0, None), **options)


SMOOTH = bj.Bernstein([[0.5, 0.3, 0.2], [0.1, 0.1, 0.8]], (-0.5, 9.5))
PLAIN = {
    "discrete": bj.Discrete(SMOOTH),
    "inflated": bj.Inflated(SMOOTH, [0, 12], [0.2, 0.1]),
    "both": bj.Inflated(bj.Discrete(SMOOTH), 0, [[0.2], [0.4]]),
    "open": bj.Inflated(bj.Discrete(bj.Warp.lognormal(np.array([0.0, 1.0]), 0.5)), 0, 0.1),
}


@pytest.mark.parametrize("name", PLAIN)
def test_numpyro_has_the_same_distributions(name):
    plain = PLAIN[name]
    dist = getattr(bn, type(plain).__name__)(plain, validate_args=True)
    draws = dist.expand((3, 2)).sample(jax.random.key(0), (50,))
    assert draws.shape == (50, 3, 2) and dist.support(draws).all() and not dist.support(-1).any()
    assert dist.support.is_discrete == (name != "inflated") == (draws.dtype.kind == "i")
    assert_allclose(dist.mean, plain.mean(), rtol=1e-6)
    found = jax.jit(lambda dist, x: dist.log_prob(x))(dist, draws)
    assert_allclose(found, plain.log_prob(draws), rtol=1e-4)


@pytest.mark.slow
def test_nuts_finds_the_share_of_extra_zeros():
    rng = np.random.default_rng(0)
    y = rng.integers(0, 10, 400) * (rng.random(400) > 0.3)

    def model():
        share = numpyro.sample("share", numpyro.distributions.Beta(1, 1))
        with numpyro.plate("rows", 400):
            numpyro.sample(
                "y", bn.Inflated(bn.Discrete(bn.Bernstein([1.0], -0.5, 9.5)), 0, share), obs=y
            )

    chain = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=200, num_samples=400, progress_bar=False
    )
    chain.run(jax.random.key(0))
    zeros = stats.beta(1 + np.sum(y == 0), 1 + np.sum(y > 0))  # the posterior of 0.1 + 0.9 share
    assert_allclose(chain.get_samples()["share"].mean(), (zeros.mean() - 0.1) / 0.9, atol=0.01)


def test_numpyro_mixes_and_enumerates_them():
    laws = numpyro.distributions
    halves = laws.Categorical(jnp.array([0.5, 0.5]))
    for name in "discrete", "inflated", "both":
        dist = getattr(bn, type(plain := PLAIN[name]).__name__)(plain)
        assert_allclose(
            jnp.exp(laws.MixtureSameFamily(halves, dist).log_prob(0)),
            plain.prob(0).mean(),
            rtol=1e-5,
        )
        assert not dist.has_rsample
    assert_array_equal(
        bn.Inflated(PLAIN["both"]).enumerate_support(expand=False).ravel(), range(10)
    )
    own = bn.Inflated(PLAIN["open"].dist[0])
    mixed = laws.MixtureGeneral(halves, [own, laws.Poisson(3.0)])
    assert_allclose(
        jnp.exp(mixed.log_prob(2)),
        (jnp.exp(own.log_prob(2)) + stats.poisson.pmf(2, 3)) / 2,
        rtol=1e-5,
    )
    with_a_half = bn.Inflated(PLAIN["discrete"], 0.5, 0.5)
    assert (jax.jit(lambda dist: dist.sample(jax.random.key(0), (9,)))(with_a_half) == 0.5).any()


def test_numpyro_scans_over_them():
    from numpyro.contrib.control_flow import scan

    def model():
        def step(last, _):
            counts = bn.Discrete(bn.Bernstein(jnp.array([0.5, 0.3, 0.2]), -0.5, last + 3.5))
            return (own := numpyro.sample("k", bn.Inflated(counts, 0, 0.2))), own

        return scan(step, jnp.array(0), None, length=5)[1]

    site = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace()["k"]
    logs = site["fn"].log_prob(site["value"])
    assert logs.shape == (5,) and np.isfinite(logs).all()
