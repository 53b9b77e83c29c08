"""One NumPy array that both the user's float32 programs and our float64 ones see."""

import jax
import numpy as np
import pytest

import bernjax as bj

from .support import beta_sample, compilations


@pytest.fixture
def x():
    """A new array, which JAX has not met."""
    return beta_sample(200)


def training_step(x):
    return jax.jit(lambda p: ((x - p) ** 2).sum())


def test_training_and_then_a_fit_of_the_same_array(x):
    (step := training_step(x))(0.0)
    fit = bj.fit_model(lambda p, x: -((x - p) ** 2), 0.0, x, sample_weight=np.ones(200))
    assert fit.params == pytest.approx(x.mean(), rel=1e-12)
    assert bj.fit(x, (0, 1), degree=2, sample_weight=x * 0 + 1).converged
    assert step(0.0) == pytest.approx(x @ x, rel=1e-5)


def test_training_and_then_a_likelihood_that_closes_over_the_array(x):
    (step := training_step(x))(0.0)
    fit = bj.fit_model(lambda p, _: -((x - p) ** 2), 0.0, np.zeros(200))
    assert fit.converged and fit.params == pytest.approx(x.mean(), rel=1e-5)
    with compilations() as seen:
        step(0.0)
    assert not seen  # the user's own programs were kept


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
@pytest.mark.parametrize("is_nested", [False, True])
def test_a_likelihood_that_closes_over_the_array_and_then_training(x, wrap, is_nested):
    squares = wrap(lambda p, _: -((x - p) ** 2))
    fit = bj.fit_model((lambda *a: squares(*a)) if is_nested else squares, 0.0, np.zeros(200))
    assert fit.params == pytest.approx(x.mean(), rel=1e-12)
    assert training_step(x)(0.0) == pytest.approx(x @ x, rel=1e-5)
