"""A Bernstein density as the output of a network, trained by gradient descent in float32."""

import jax
import numpy as np
import optax
from jax.scipy.stats import beta

import bernjax as bj


def forked(rng, n):
    """Given x, y has two modes that move apart as x grows."""
    x = rng.uniform(0, 1, n)
    centre = 0.5 + rng.choice([-1, 1], n) * (0.1 + 0.25 * x)
    return x[:, None], rng.beta(40 * centre, 40 * (1 - centre))


def bernstein_log_prob(outputs, y):
    return bj.Bernstein.from_logits(outputs).log_prob(y)


def beta_log_prob(outputs, y):
    return beta.logpdf(y, *jax.nn.softplus(outputs).T)


def held_out_log_likelihood(log_prob, outputs):
    rng, optimiser = np.random.default_rng(0), optax.adam(0.02)
    training, held_out = forked(rng, 1000), forked(rng, 1000)
    start = rng.normal(size=(1, 16)), rng.normal(size=16), np.zeros((16, outputs))

    def loss(layers, x, y):
        inner, bias, outer = layers
        return -log_prob(jax.nn.tanh(x @ inner + bias) @ outer, y).mean()

    def step(_, carry):
        layers, state = carry
        updates, state = optimiser.update(jax.grad(loss)(layers, *training), state)
        return optax.apply_updates(layers, updates), state

    @jax.jit
    def trained(layers):
        return -loss(
            jax.lax.fori_loop(0, 400, step, (layers, optimiser.init(layers)))[0], *held_out
        )

    return float(trained(start))


def test_it_beats_a_single_beta_on_a_bimodal_conditional_density():
    bernstein = held_out_log_likelihood(bernstein_log_prob, outputs=41)
    single = held_out_log_likelihood(beta_log_prob, outputs=2)
    assert single > 0  # better than the uniform density, so it did train
    assert bernstein > single + 0.3
