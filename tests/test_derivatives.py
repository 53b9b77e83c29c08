from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy import stats

import bernjax as bj

from . import reference

assert_close = partial(assert_allclose, rtol=2e-5, atol=1e-7)


def grad(fn, **options):
    return jax.jit(jax.grad(fn, **options))


def test_known_derivatives(dtype):
    dist = bj.Bernstein([0.5, 0.3, 0.2])
    assert_close(jax.vmap(jax.grad(dist.log_prob))(jnp.array([0.0, 1.0])), [-0.8, -1])
    in_weights, in_x = grad(lambda w, x: bj.Bernstein(w).cdf(x), argnums=(0, 1))(dist.weights, 0.5)
    assert_close(in_weights, [7 / 8, 1 / 2, 1 / 8])
    assert_close(in_x, 0.975)
    at_zero_weight = grad(lambda w: bj.Bernstein(w).log_prob(0.25))(jnp.array([0, 0.5, 0.5]))
    assert_close(at_zero_weight, [18 / 7, 12 / 7, 2 / 7])
    assert_close(grad(lambda s: bj.Bernstein([1 - s, s]).icdf(3 / 8))(0.75), 0.5)


def test_sampling_is_reparameterised():
    def mean_draw(s):
        return bj.Bernstein([1 - s, s]).sample(jax.random.key(0), 200_000).mean()

    assert_allclose(grad(mean_draw)(0.75), 1 / 3, atol=2e-3)


def test_derivatives_at_an_end_where_the_density_is_zero(dtype):
    dist = bj.Bernstein([0, 0.5, 0.5])  # f = 3t - 1.5t^2
    assert_close(jax.jit(jax.jacfwd(dist.prob))(0.0), 3)
    assert_close(jax.jit(jax.hessian(dist.prob))(0.0), -3)


@pytest.mark.parametrize("method", ["log_prob", "cdf"])
def test_a_masked_point_leaves_gradients_finite(method):
    keep = np.array([True, False, True, False, False])

    def total(weights, x, high):
        return jnp.where(
            keep[: len(x)], getattr(bj.Bernstein(weights, (0, high)), method)(x), 0
        ).sum()

    # The last point is inside the support, where the density is zero.
    weights, x = jnp.array([0, 0.25, 0.75]), jnp.array([0.25, 1.5, 0.5, -jnp.inf, 0])
    masked, plain = (grad(total, argnums=(0, 2))(weights, points, 1.0) for points in (x, x[:3]))
    jax.tree.map(assert_close, masked, plain)
    assert np.isfinite(grad(total, argnums=1)(weights, x, 1.0)).all()


def test_gradients_in_a_far_tail_and_with_dead_logits():
    logits = jnp.full(101, -200.0).at[100].set(0)
    in_logits, in_x = grad(lambda z, x: bj.Bernstein.from_logits(z).log_prob(x), argnums=(0, 1))(
        logits, 1e-5
    )
    assert_allclose(in_logits, 0, atol=1e-3)
    assert_allclose(in_x, 100 / 1e-5, rtol=1e-3)


@pytest.mark.parametrize("tail", [0.5, 1e-9])
def test_the_gradient_over_many_points(tail, dtype):
    """Large arrays take a quicker route, unless a point lies far out in a tail."""
    weights = np.r_[np.zeros(3), np.random.default_rng(0).dirichlet(np.ones(18))]
    t = np.r_[tail, np.linspace(0.2, 1, 99_999)].astype(dtype)
    rows = reference.components(t.astype(float), 20)
    gradient = grad(lambda w, t: bj.Bernstein(w).log_prob(t).sum())(weights, t)
    assert_allclose(
        gradient, 1 / (rows @ weights) @ rows, rtol=2e-4 if dtype == np.float32 else 1e-10
    )


@pytest.mark.parametrize("degree", [50, 150])
@pytest.mark.slow
def test_blocks_of_points_keep_their_shape_and_order(degree, dtype):
    """Over 2^21 entries the table of the basis is made in blocks, the last of them padded."""
    rng = np.random.default_rng(0)
    weights, t = rng.dirichlet(np.full(degree + 1, 5)), rng.random((7, 5_003)).astype(dtype)
    points = t.ravel().astype(float)
    rows, lower = (reference.components(points, m) for m in (degree, degree - 1))
    density, slope = rows @ weights, (degree + 1) * lower @ np.diff(weights)

    def total(weights, t):
        values = bj.Bernstein(weights).log_prob(t)
        return values.sum(), values

    (in_weights, in_t), values = grad(total, argnums=(0, 1), has_aux=True)(weights, t)
    tol = 2e-4 if dtype == np.float32 else 1e-10
    assert_allclose(values, np.log(density).reshape(t.shape), atol=tol)
    assert_allclose(in_weights, 1 / density @ rows, rtol=tol)
    assert_allclose(in_t, (slope / density).reshape(t.shape), atol=tol * degree)


FUNCTIONS = {
    "log_prob": lambda d, x: d.log_prob(x),
    "cdf": lambda d, x: d.cdf(x),
    "icdf": lambda d, x: d.icdf(x),
    "moments": lambda d, x: jnp.stack([d.mean(), d.variance(), d.stddev(), d.moment(3)]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_check_grads_to_second_order(name, x64):
    @jax.jit
    def function(weights, x, low, high):
        return FUNCTIONS[name](bj.Bernstein(weights, (low, high)), x)

    arguments = (jnp.array([0.2, 0.0, 0.5, 0.3]), jnp.array([0.15, 0.8]), -0.5, 1.5)
    check_grads(function, arguments, order=2, modes=("fwd", "rev"), eps=1e-5)


def test_other_summaries_against_finite_differences(x64):
    def function(logits, high):
        dist = bj.Bernstein.from_logits(logits, (0, high))
        huber = dist.functional(lambda x, theta: jnp.tanh(x - theta), 0.5)
        return jnp.stack(
            [dist.entropy(), dist.mode(), dist.expect(jnp.exp), dist.survival(0.7), huber]
        )

    check_grads(jax.jit(function), (jnp.array([-1, 0.5, 1, -0.5]), 2.0), order=1, eps=1e-5)


def test_batched_hessians_in_float32():
    logits, x = jnp.array([[-jnp.inf, 0, -jnp.inf, -jnp.inf]] * 2), jnp.array([0.25, 0.5])
    second = jax.jit(jax.hessian(lambda x: bj.Bernstein.from_logits(logits).log_prob(x).sum()))(x)
    assert_close(second, np.diag(-1 / x**2 - 2 / (1 - x) ** 2))
    assert_close(
        jax.vmap(lambda d, x: d.prob(x))(bj.Bernstein.from_logits(logits, ([0, 0], [1, 1])), x),
        stats.beta(2, 3).pdf(x),
    )
