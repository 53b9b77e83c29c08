"""A distribution inside a larger model: traced parameters, batches, `vmap` and `scan`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bernjax as bj


def normal(loc, scale, support=None):
    return bj.Bernstein.from_logits(jnp.zeros(6), support, warp=bj.Warp.normal(loc, scale))


def test_a_location_outside_the_support():
    median = jax.jit(lambda *warp: normal(*warp, (-1, 1)).icdf(0.5))
    for loc in (1.13, -1.13, 1.5):
        law = stats.truncnorm((-1 - loc) / 0.01, (1 - loc) / 0.01, loc, 0.01)
        assert_allclose(median(loc, 0.01), law.median(), atol=2e-6)


def test_a_censored_loss_in_the_far_tail():
    value, slope = jax.jit(jax.value_and_grad(lambda loc: normal(loc, 1.0).log_survival(13)))(0.0)
    assert_allclose([value, slope], [-87.98972, 13.07604], rtol=1e-5)


def test_a_support_that_is_a_sliver_of_the_warp():
    @jax.jit
    def results(scale):
        dist = normal(0.0, scale, (0, 1))
        return dist.cdf(0.25), dist.icdf(0.25), dist.prob(0.25)

    for scale in (1e3, 1e5, 1e7, 1e12):
        assert_allclose(results(scale), [0.25, 0.25, 1], rtol=1e-4)


def test_a_traced_scale_that_is_not_positive_gives_nan():
    @jax.jit
    def results(scale):
        dist = normal(0.0, scale)
        return dist.cdf(1), dist.log_prob(1), dist.log_survival(1), dist.icdf(0.3), dist.mean()

    assert np.isnan([results(-1.0), results(0.0)]).all() and np.isfinite(results(1.0)).all()


def test_a_batch_comes_out_of_vmap_with_its_axes_in_order():
    batch = jax.jit(jax.vmap(normal))(jnp.zeros((2, 2)), jnp.array([1.0, 3.0]))
    assert_allclose(batch.stddev(), [[1, 1], [3, 3]], rtol=1e-5)


def batches():
    """Of shape (3, 2), with parameters that only broadcast against each other."""
    weights = np.random.default_rng(0).dirichlet(np.ones(4), (3, 2))
    return [
        bj.Bernstein(weights, (0, 1)),
        bj.Bernstein(weights[:, :1], (0, np.array([1.0, 2.0]))),
        bj.Bernstein(weights[0, 0], warp=bj.Warp.logistic(np.arange(3.0)[:, None], [1.0, 2.0])),
        bj.Head((0, None), size=6)(weights @ np.eye(4, 6)),
    ]


@pytest.mark.parametrize("k", range(4))
def test_a_batch_is_indexed_as_an_array_is(k):
    batch = batches()[k]
    whole = np.asarray(batch.cdf(0.7))
    for index in (1, -1, (2, 0), np.s_[1:], np.s_[..., 1], np.s_[None, :, 0], [2, 0], whole > 0.5):
        assert batch[index].batch_shape == whole[index].shape
        assert_allclose(batch[index].cdf(0.7), whole[index], rtol=1e-6)
    assert_allclose([row.cdf(0.7) for row in batch], whole, rtol=1e-6)
    assert_allclose(jax.jit(lambda batch, i: batch[i].cdf(0.7))(batch, 2), whole[2], rtol=1e-5)
    with pytest.raises(IndexError):
        batch[3]
    with pytest.raises(IndexError, match="not a batch"):
        batch[0, 0][0]


@pytest.mark.parametrize("k", range(4))
def test_a_batch_goes_through_vmap_and_scan(k):
    batch, x = batches()[k], np.array([0.2, 0.5, 0.9])
    expected = batch.log_prob(x[:, None])

    def step(total, row):
        return total + row[0].log_prob(row[1]), row[0]

    @jax.jit
    def results(batch):
        mapped = jax.vmap(lambda row, x: row.log_prob(x))(batch, x)
        return mapped, *jax.lax.scan(step, jnp.zeros(2), (batch, x))

    mapped, total, stacked = results(batch)
    assert_allclose(mapped, expected, atol=1e-5)
    assert_allclose(total, expected.sum(axis=0), atol=1e-5)
    assert_allclose(stacked.log_prob(x[:, None]), expected, atol=1e-5)
    swapped = jax.vmap(lambda column: column, in_axes=1)(batch)
    assert_allclose(swapped.log_prob(x), expected.T, atol=1e-5)


def test_a_distribution_is_the_carry_of_a_scan():
    def step(dist, loc):
        return normal(dist.warp.loc + loc, 1.0), dist.cdf(0.0)

    last, shares = jax.lax.scan(step, normal(0.0, 1.0), jnp.ones(3))
    assert_allclose(shares, stats.norm.cdf([0, -1, -2]), rtol=1e-5)
    assert_array_equal(last.warp.loc, 3)


def test_matrix_products_ask_for_full_precision():
    def summaries(outputs, weights):
        dist, one = bj.Head()(outputs), bj.Bernstein(weights)
        own = one.mean(), one.variance(), one.entropy(), one.elevate(20).weights.sum()
        own += (one.log_prob(jnp.linspace(0, 1, 10_000)).sum(),)
        return sum(own) + (dist.log_survival(0.5) + dist.mean() + dist.crps(0.5)).sum()

    gradient = jax.jit(jax.grad(summaries, (0, 1)))
    program = gradient.lower(jnp.zeros((3, bj.Head().size)), jnp.full(8, 1 / 8)).as_text()
    products = [line for line in program.splitlines() if "stablehlo.dot" in line]
    assert products and all("HIGHEST" in line for line in products)
