"""A regression at a given degree, under `jit`, `vmap` and `grad`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose

import bernjax as bj

from .support import python

RNG = default_rng(0)
X = RNG.normal(size=(4, 200, 2))
T = RNG.weibull(1.5, (4, 200)) * np.exp(X @ [0.3, -0.2]) + RNG.choice([0, 0.8], (4, 200))
LABELS = np.arange(200) // 4


def cox(time, x, **options):
    seen = bj.Censored.from_events(time.clip(max=3), time < 3)
    return bj.fit_regression(seen, x, (0, np.inf), link="hazards", **{"degree": 3} | options)


def median(model):
    return model.predict(np.zeros(2)).icdf(0.5)


@pytest.mark.slow
def test_a_batch_in_float32_is_the_fits_one_by_one():
    time, x = T.copy(), X.copy()
    x[1, :5], time[3, 0] = np.nan, -1
    models = jax.jit(jax.vmap(lambda *rows: cox(*rows, nan_policy="omit")))(time, x)
    assert models.coefficients.dtype == np.float32 and models.n[:3].tolist() == [200, 195, 200]
    assert models.converged.tolist() == [True, True, True, False]
    assert models.status[3] & bj.Status.INVALID_INPUT and np.isnan(models.coefficients[3]).all()
    for k in range(3):
        expected = cox(time[k], x[k], nan_policy="omit")
        one = jax.tree.map(lambda leaf, k=k: np.asarray(leaf)[k], models)
        assert_allclose(one.coefficients, expected.coefficients, atol=1e-3)
        assert_allclose(one.standard_errors(), expected.standard_errors(), 2e-3)
        assert one.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-3)
        assert one.summary().splitlines()[:5] == expected.summary().splitlines()[:5]
    with pytest.raises(TypeError, match="one concrete fit"):
        models.summary()


@pytest.mark.slow
def test_clustered_intervals_under_jit(x64):
    def interval(time, x, labels):
        return cox(time, x, clusters=labels).estimate(median)

    assert_allclose(jax.jit(interval)(T[0], X[0], LABELS), interval(T[0], X[0], LABELS), 1e-4)


@pytest.mark.slow
def test_gradients_go_through_the_maximum(x64):
    def numbers(time, x):
        model = cox(time, x)
        return model.coefficients[0] + 5 * model.standard_errors()[1] + model.log_likelihood / 200

    time, x = T[0], X[0]
    by_time, by_x = jax.jit(jax.grad(numbers, (0, 1)))(time, x)
    for dt, dx in ((1e-3 * time * np.sin(3 * time), 0 * x), (0 * time, 1e-3 * x**2)):
        dt = np.where(abs(time - 3) < 0.1, 0, dt)  # no row changes its kind
        change = (numbers(time + dt, x + dx) - numbers(time - dt, x - dx)) / 2
        assert by_time @ dt + np.sum(by_x * dx) == pytest.approx(change, rel=0.01)


def test_a_search_cannot_be_traced():
    with pytest.raises(TypeError, match="needs one degree"):
        jax.jit(lambda time: cox(time, X[0], degree=None))(T[0])


def test_every_product_asks_for_full_precision():
    def everything(time, x, weights):
        model = cox(time, x, sample_weight=weights, clusters=LABELS, entry=time / 9)
        return model, model.predict(x).log_prob(time)

    text = jax.jit(everything).lower(T[0], X[0], jnp.ones(200)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert len(products) > 10
    assert [line for line in products if "HIGHEST" not in line] == []


ON_A_SECOND_DEVICE = """
import pickle, sys, jax, numpy as np
model, x = pickle.load(open(sys.argv[1], "rb")), np.ones((3, 2), np.float32)
placed = jax.device_put(x, jax.devices()[1])
for rows in (placed, {0: placed[:, 0], 1: 1.0}):
    for found in (model.predict(rows).survival(1.0), model.predict(rows).icdf(0.5)):
        print(*(device.id for device in found.devices()))
    np.testing.assert_allclose(found, model.predict(x).icdf(0.5), 1e-5)
"""


def test_predictions_stay_on_the_device_of_their_covariates(tmp_path):
    (path := tmp_path / "model").write_bytes(pickle.dumps(cox(T[0], X[0], degree=0)))
    assert python("-c", ON_A_SECOND_DEVICE, path, JAX_NUM_CPU_DEVICES="2").split() == ["1"] * 4
