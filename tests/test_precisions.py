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


def squares_in_a_loop(x):
    def add_squares(p, _):
        return ((x - p) ** 2).sum(), None

    return lambda p: jax.lax.scan(add_squares, p, length=1)[0]


def plain_squares(x):
    return lambda p: ((x - p) ** 2).sum()


CLOSURES = [
    pytest.param(plain_squares, id="plain"),
    pytest.param(training_step, id="jit"),
    pytest.param(squares_in_a_loop, id="scan"),
]
CHECKPOINT = pytest.param(
    lambda x: jax.checkpoint(plain_squares(x)),
    id="checkpoint",
    marks=pytest.mark.xfail(
        jax.__version__ == "0.10.0",
        strict=True,
        reason="this JAX keeps a checkpoint's constants apart from its trace",
    ),
)


@pytest.mark.parametrize("closing_over", CLOSURES)
def test_training_and_then_an_estimate_that_closes_over_the_array(x, closing_over):
    (step := training_step(x))(0.0)
    fit, squares = bj.fit(beta_sample(50), (0, 1), degree=2), closing_over(x)
    found = fit.estimate(lambda d: squares(d.mean()))
    assert found.value == pytest.approx(((x - float(fit.dist.mean())) ** 2).sum(), rel=1e-5)
    assert step(0.0) == pytest.approx(x @ x, rel=1e-5)


@pytest.mark.parametrize("closing_over", [*CLOSURES, CHECKPOINT])
def test_an_estimate_that_closes_over_the_array_and_then_training(x, closing_over):
    fit, squares = bj.fit_model(lambda p, y: -((y - p) ** 2), 0.0, np.arange(3.0)), closing_over(x)
    assert fit.estimate(squares).value == pytest.approx(((x - 1) ** 2).sum(), rel=1e-9)
    assert training_step(x)(0.0) == pytest.approx(x @ x, rel=1e-5)


@pytest.mark.slow
def test_an_estimate_for_a_batch_that_closes_over_the_array_and_then_training(x):
    fits = bj.fit_batch(beta_sample(2000).reshape(40, 50), (0, 1), degree=2)
    step = training_step(x)
    found = fits.estimate(lambda d: step(d.mean()))
    expected = ((x - np.asarray(fits.dist.mean())[:, None]) ** 2).sum(axis=1)
    assert found.value == pytest.approx(expected, rel=1e-5)
    assert step(0.0) == pytest.approx(x @ x, rel=1e-5)


def test_new_fits_and_estimates_keep_the_users_programs(x):
    bj.fit_model(lambda p, y: -((y - p) ** 2), 0.0, x)  # clears what other tests left
    (step := training_step(x.copy()))(0.0)
    fit = bj.fit_model(lambda p, y: -((y - p) ** 4), 0.0, x)
    fit.estimate(lambda p: jax.numpy.arcsinh(p * x))
    with compilations() as seen:
        step(0.0)
    assert not seen
