"""The engine for errors, against closed forms and plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, special

from bernjax._data.intake import check_sampling, cluster_codes
from bernjax._errors.covariance import Covariance, from_information, sandwich, variance_of_total
from bernjax._errors.intervals import delta_method, estimate_from, estimate_of
from bernjax._solve.newton import differentiable_maximum

from .support import compilations

Z = special.ndtri(0.975)


def test_the_inverse_does_not_depend_on_units(dtype):
    x = np.random.default_rng(0).normal(size=(50, 3)) * [1e-6, 1, 1e6]
    found = jax.jit(lambda a: from_information(a).matrix())((x.T @ x).astype(dtype))
    np.testing.assert_allclose(found, np.linalg.inv(x.T @ x), rtol=1e-3)


def test_logits_are_undetermined_and_their_weights_are_not(dtype):
    p = np.array([0.2, 0.3, 0.5], dtype)

    @jax.jit
    def errors(p):
        covariance = from_information(100 * (jnp.diag(p) - jnp.outer(p, p)))
        return covariance.standard_errors(), delta_method(jax.nn.softmax, jnp.log(p), covariance)

    of_logits, of_weights = errors(p)
    assert np.isinf(of_logits).all()
    np.testing.assert_allclose(of_weights.se, np.sqrt(p * (1 - p) / 100), rtol=1e-4)


def test_intervals_respect_a_range(dtype):
    def fn(p):
        return jnp.stack([p[0], jnp.exp(p[0]), jax.nn.sigmoid(p[0])])

    @jax.jit
    def both(p):
        covariance = from_information(jnp.eye(1))
        bounds = jnp.array([-np.inf, 0, 0]), jnp.array([np.inf, np.inf, 1])
        return delta_method(fn, p, covariance), delta_method(fn, p, covariance, bounds=bounds)

    for found in both(jnp.array([0.5])):
        for limit, end in ((found.lower, 0.5 - Z), (found.upper, 0.5 + Z)):
            np.testing.assert_allclose(limit, [end, np.exp(end), special.expit(end)], rtol=1e-4)


def test_a_band_of_independent_entries_is_sidaks():
    band = jax.jit(
        lambda p: delta_method(lambda p: p, p, from_information(jnp.eye(5)), simultaneous=True)
    )
    expected = special.ndtri(0.5 + 0.95**0.2 / 2)
    np.testing.assert_allclose(band(jnp.zeros(5)).upper, expected, rtol=0.02)


def test_the_clustered_sandwich(dtype):
    rng = np.random.default_rng(1)
    scores, weights, labels = rng.normal(size=(60, 2)), rng.random(60), rng.choice([*"abcdef"], 60)
    scores -= np.average(scores, 0, weights)
    information = np.array([[3.0, 1], [1, 2]])
    totals = np.array([(weights * (labels == label)) @ scores for label in "abcdef"])
    inverse = np.linalg.inv(information)

    @jax.jit
    def matrix(labels):
        covariance, codes = from_information(jnp.asarray(information)), cluster_codes(labels, 60)
        return sandwich(
            covariance, jnp.asarray(scores), jnp.asarray(weights), clusters=codes
        ).matrix()

    expected = inverse @ totals.T @ totals @ inverse * 6 / 5
    np.testing.assert_allclose(matrix(7 * cluster_codes(labels, 60)), expected, rtol=1e-4)


def test_the_long_run_variance_of_autoregressions():
    noise = np.random.default_rng(2).normal(size=(2, 30_000))
    series = np.c_[signal.lfilter([1], [1, -0.8], noise[0]), noise[1]]
    found = jax.jit(lambda x: variance_of_total(x, jnp.ones(len(x)), chain=True))(series)
    np.testing.assert_allclose(np.diag(found) / 30_000, [25, 1], rtol=0.15)


def test_derivatives_of_a_maximum_and_of_its_errors(x64):
    def maximum(a):  # of a x - exp(x), at log(a)
        covariance = from_information(a[None, None])
        return differentiable_maximum(lambda x: a - jnp.exp(x), jnp.log(a)[None], covariance)[0]

    def error(a):  # with tied eigenvalues
        scores = a * jnp.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])
        covariance = sandwich(from_information(a**2 * jnp.eye(2)), scores, jnp.ones(4))
        return covariance.standard_errors()[0]

    slopes = jax.jit(lambda a: [jax.grad(f)(a) for f in (maximum, jax.grad(maximum), error)])
    np.testing.assert_allclose(slopes(2.0), [1 / 2, -1 / 4, -np.sqrt(8 / 3) / 4])


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (["a", None, "b"], "row 1"),
        ([1, 2, np.nan], "row 2"),
        (["a", np.nan, "b"], "row 1"),
        ([4, 4, 4], "one cluster"),
        ([1], "3 rows"),
    ],
)
def test_bad_clusters(labels, words):
    with pytest.raises(ValueError, match=words):
        cluster_codes(labels, 3)
    with pytest.raises(ValueError, match="not both"):
        check_sampling("chain", labels)


def test_a_function_in_numpy_gets_the_errors_of_its_twin_in_jax():
    covariance = Covariance(np.diag([0.3, 0.4]), np.zeros(2, bool))

    def estimate(xp):
        def fn(p):
            return xp.exp(xp.diff(p))

        return estimate_of(fn, lambda p: p, np.array([1.0, 2]), covariance, 0.95, False)

    expected = np.e, np.e / 2, np.exp(1 - Z / 2), np.exp(1 + Z / 2)
    np.testing.assert_allclose(np.ravel(estimate(jnp)), expected, rtol=1e-12)
    np.testing.assert_allclose(np.ravel(estimate(np)), expected, rtol=1e-6)


def test_a_result_cast_to_float32_keeps_its_error():
    covariance = Covariance(np.array([[0.01]]), np.zeros(1, bool))
    for fn in (lambda p: p[0].astype("float32"), lambda p: float(np.float32(p[0]))):
        found = estimate_of(fn, lambda p: p, np.array([100.1]), covariance, 0.95, False)
        np.testing.assert_allclose(found.se, 0.01, rtol=3e-3)


def test_estimates_of_any_shape_share_their_programs():
    def estimate(shape):
        value, k = np.arange(np.prod(shape), dtype=float).reshape(shape), len(shape) + 1
        slopes, covariance = np.stack([value] * k), Covariance(np.eye(k), np.zeros(k, bool))

        def at_points(points):
            return np.multiply.outer(1 + points.sum(axis=1), value)

        found = estimate_from(value, slopes, at_points, np.zeros(k), covariance, 0.95, False)
        np.testing.assert_allclose(found.upper, value * (1 + Z * np.sqrt(k)))
        return found

    assert list(estimate(()).to_dict()["name"]) == ["estimate"]
    with compilations() as seen:
        columns = [estimate(shape) for shape in [(7,), (512,), (2, 3)]][-1].to_dict()
    assert not seen and columns["name"][5] == "estimate[1, 2]" and columns["value"][5] == 5
