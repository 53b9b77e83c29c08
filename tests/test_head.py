"""`Head`: a Bernstein density as the last layer of a network."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bernjax as bj

# Each kind of support, with targets from near its ends to far out.
TARGETS = {
    (None, None): [-1e4, -30, -1, 0, 0.5, 30, 1e4, 1e6],
    (0, None): [1e-20, 1e-4, 0.1, 1, 2, 30, 1e4, 1e20],
    (None, 2): [-1e20, -1e4, -30, -1, 0, 1, 1.9, 1.9999],
    (-1, 3): [-0.9999, -0.9, 0, 0.5, 1, 2, 2.9, 2.9999],
}


def outputs_of(head, *shape, spread=1.0):
    return spread * np.random.default_rng(0).normal(size=(*shape, head.size)).astype(np.float32)


@pytest.mark.parametrize("support", TARGETS, ids=str)
@pytest.mark.slow
def test_any_outputs_give_finite_losses_and_gradients(support):
    head, y = bj.Head(support), jnp.array(TARGETS[support])[:, None]

    @jax.jit
    @jax.value_and_grad
    def loss(outputs):
        dist = head(outputs)
        return (dist.log_prob(y) + dist.log_survival(y) + dist.log_cdf(y)).mean()

    for spread in (0, 1, 10, 50, 1e30):
        value, gradient = loss(outputs_of(head, 100, spread=spread))
        assert value.dtype == np.float32
        assert np.isfinite(value) and np.isfinite(gradient).all(), spread


@pytest.mark.parametrize("support", TARGETS, ids=str)
def test_the_density_integrates_to_the_cdf_and_can_be_saved(support, tmp_path):
    head = bj.Head(support)
    dist = head(outputs_of(head, 3, spread=0.3))[1]
    ends = (-np.inf if support[0] is None else support[0], support[1] or np.inf)
    assert dist.support == head.support == ends
    x = np.asarray(dist.icdf(np.linspace(0.01, 0.99, 2001)), float)
    assert_allclose(np.trapezoid(dist.prob(x), x), 0.98, rtol=1e-3)
    dist.save(tmp_path / "one.json")
    assert_allclose(bj.load(tmp_path / "one.json").log_prob(x), dist.log_prob(x), atol=1e-6)


def test_zeros_give_a_broad_start():
    def start(support):
        return (head := bj.Head(support))(np.zeros(head.size))

    y = np.linspace(-3, 3, 7)
    assert_allclose(start(None).cdf(y), stats.norm.cdf(y), atol=0.05)
    assert_allclose(start((0, None)).cdf(np.exp(y)), stats.norm.cdf(y), atol=0.05)
    assert_allclose(start((None, 0)).survival(-np.exp(y)), stats.norm.cdf(y), atol=0.05)
    bounded = start((10, 20))
    assert_allclose(bounded.cdf(np.linspace(10, 20, 7)), np.linspace(0, 1, 7), atol=0.05)
    assert (bounded.prob(np.array([10.0, 20.0])) > 0.03).all()


@pytest.mark.xfail(
    strict=True,
    reason="the logistic components sag at the ends, and trained networks depend on them",
)
def test_zeros_give_a_nearly_flat_start_between_two_ends():
    head = bj.Head((10, 20))
    assert_allclose(head(np.zeros(head.size)).prob(np.linspace(10, 20, 7)), 0.1, rtol=0.4)


def test_traced_and_concrete_outputs_agree(dtype):
    head, y = bj.Head((0, 1), size=12), np.array([0, 0.2, 0.9, 1], dtype)
    outputs = outputs_of(head, 4).astype(dtype)
    traced = jax.jit(jax.vmap(lambda row, y: head(row).log_prob(y)))(outputs, y)
    assert traced.dtype == dtype and np.isfinite(traced).all()
    assert_allclose(traced, head(outputs).log_prob(y), atol=500 * np.finfo(dtype).eps)


def test_half_precision_outputs_are_widened():
    head = bj.Head(size=8)
    outputs = jnp.asarray(outputs_of(head, 4), jnp.bfloat16)
    expected = head(outputs.astype(np.float32)).log_prob(0.5)
    assert_allclose(jax.jit(lambda o: head(o).log_prob(0.5))(outputs), expected, atol=1e-4)
    assert_allclose(head(outputs).log_prob(0.5), expected)


def test_it_is_a_value_that_holds_no_arrays():
    head = bj.Head((0, None), size=10)
    assert head == pickle.loads(pickle.dumps(head)) == bj.Head([0.0, np.inf], 10) != bj.Head()
    assert jax.tree.leaves(head) == []
    assert repr(head) == "Head(support=(0.0, inf), size=10)"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bj.Head((1, 0)), "a < b"),
        (lambda: bj.Head((0, np.nan)), "a < b"),
        (lambda: bj.Head((-1e308, 1e308)), "finite, positive length"),
        (lambda: bj.Head(([0, 1], 2)), "two numbers"),
        (lambda: bj.Head(16), "a pair"),
        (lambda: bj.Head(size=1), "or more"),
        (lambda: bj.Head(size=10**6), "at most"),
        (lambda: bj.Head(size=8)(np.zeros((8, 3))), r"\(\.\.\., 8\), not \(8, 3\)"),
        (lambda: bj.Head(size=8)([np.zeros(8), np.full(8, np.nan)]), "1 of 2 rows.*row 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def trained(loss, params, steps=300):
    optimiser = optax.adam(0.02)

    def step(_, carry):
        updates, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    return jax.jit(lambda p: jax.lax.fori_loop(0, steps, step, (p, optimiser.init(p)))[0])(params)


def test_a_flax_module_learns_two_modes():
    import flax.linen as nn

    class Network(nn.Module):
        head: bj.Head

        @nn.compact
        def __call__(self, x):
            return self.head(nn.Dense(self.head.size, kernel_init=nn.initializers.zeros)(x))

    rng, network = np.random.default_rng(0), Network(bj.Head())
    x = rng.normal(size=(2, 400, 1))
    noise = rng.choice([-1, 1], (2, 400)) + 0.3 * rng.normal(size=(2, 400))
    y = x[..., 0] + noise
    params = jax.jit(network.init)(jax.random.key(0), x[0])
    params = trained(lambda p: -network.apply(p, x[0]).log_prob(y[0]).mean(), params, 150)
    truth = np.log(stats.norm.pdf(noise[1], [[-1], [1]], 0.3).mean(axis=0)).mean()
    # The best normal is 0.55 below the truth.
    assert jax.jit(network.apply)(params, x[1]).log_prob(y[1]).mean() > truth - 0.15


@pytest.mark.slow
def test_an_equinox_module_learns_from_censored_times():
    import equinox as eqx

    class Network(eqx.Module):
        outputs: jax.Array
        slopes: jax.Array
        head: bj.Head

        def __call__(self, x):
            return self.head(self.outputs + self.slopes * x)

    rng, head = np.random.default_rng(0), bj.Head((0, None), size=8)
    x = rng.normal(size=1000) / 2
    times, limits = np.exp(x) * rng.weibull(1.5, 1000), rng.uniform(0, 3, 1000)
    observed, t = times < limits, np.minimum(times, limits)

    def loss(network):
        dist = jax.vmap(network)(x)
        return -jnp.where(observed, dist.log_prob(t), dist.log_survival(t)).mean()

    dist = trained(loss, Network(*jnp.zeros((2, head.size)), head))(0.0)
    grid = np.array([0.25, 0.5, 1, 1.5])
    assert_allclose(dist.survival(grid), np.exp(-(grid**1.5)), atol=0.04)
