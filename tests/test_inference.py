"""The shared way to errors, against closed forms and plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, special

from bernjax._data.intake import check_sampling, cluster_codes, read_rows
from bernjax._errors.covariance import (
    Covariance,
    from_information,
    robust_covariance,
    variance_of_total,
)
from bernjax._errors.intervals import OneSided, Quantity, Uncertainty, estimate
from bernjax._solve.newton import differentiable_maximum

from .support import compilations

Z = special.ndtri(0.975)


def delta_method(fn, params, covariance, **options):
    return estimate(fn, Uncertainty(jnp.asarray, params, covariance), **options)


def taken_in(size, *arguments, **options):
    return read_rows({"values": np.zeros(size, bool)}, *arguments, **options, given={"data": None})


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


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["concrete", "jit"])
def test_intervals_respect_a_range(dtype, wrap):
    def fn(p):
        return jnp.stack([p[0], jnp.exp(p[0]), jax.nn.sigmoid(p[0]), -jnp.exp(-p[0])])

    def both(p):
        covariance = Covariance.of(np.eye(1))
        return delta_method(fn, p, covariance), delta_method(
            jax.nn.sigmoid, p, covariance, bounds=(0, 1)
        )

    probed, bounded = wrap(both)(np.array([0.5], dtype))
    for side, end in (("lower", 0.5 - Z), ("upper", 0.5 + Z)):
        expected = [end, np.exp(end), special.expit(end), -np.exp(-end)]
        np.testing.assert_allclose(getattr(probed, side), expected, rtol=1e-4)
        np.testing.assert_allclose(getattr(bounded, side), special.expit(end), rtol=1e-4)


def test_a_one_sided_direction_widens_one_side():
    # The second parameter rests at 0, and a step s costs 2 s + s^2 / 2.
    boundary = OneSided(np.array([[0.0, 1]]), np.array([2.0]), np.ones(1), np.full(1, np.inf))
    uncertainty = Uncertainty(
        jnp.asarray, np.array([3.0, 0]), Covariance.of(np.array([[0.1, 0]])), boundary=boundary
    )
    found = estimate(lambda p: p.sum(), uncertainty)
    np.testing.assert_allclose([found.lower, found.upper], [3 - 0.1 * Z, 1 + np.sqrt(4 + Z**2)])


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
        dependence = taken_in(60, weights, clusters=labels).dependence()
        plain = from_information(jnp.asarray(information))
        return robust_covariance(lambda p: scores @ p, jnp.zeros(2), plain, dependence).matrix()

    expected = inverse @ totals.T @ totals @ inverse * 6 / 5
    np.testing.assert_allclose(matrix(7 * cluster_codes(labels, 60)[0]), expected, rtol=1e-4)


def test_the_long_run_variance_of_autoregressions():
    noise = np.random.default_rng(2).normal(size=(2, 30_000))
    series = np.c_[signal.lfilter([1], [1, -0.8], noise[0]), noise[1]]
    found = jax.jit(
        lambda x: variance_of_total(x, taken_in(len(x), sampling="chain").dependence())
    )(series)
    np.testing.assert_allclose(np.diag(found) / 30_000, [25, 1], rtol=0.15)


def test_derivatives_of_a_maximum_and_of_its_errors(x64):
    def maximum(a):  # of a x - exp(x), at log(a)
        return differentiable_maximum(lambda x: a - jnp.exp(x), jnp.log(a)[None], a[None, None])[0]

    def error(a):  # with tied eigenvalues
        scores = a * jnp.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])
        plain, dependence = from_information(a**2 * jnp.eye(2)), taken_in(4).dependence()
        covariance = robust_covariance(lambda p: scores @ p, jnp.zeros(2), plain, dependence)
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
        taken_in(3, clusters=labels)
    with pytest.raises(ValueError, match="not both"):
        check_sampling("chain", labels)


def test_a_function_in_numpy_gets_the_errors_of_its_twin_in_jax():
    covariance = Covariance(np.diag([0.3, 0.4]), np.zeros(2, bool))

    def with_library(xp):
        def fn(p):
            return xp.exp(xp.diff(p))

        return delta_method(fn, np.array([1.0, 2]), covariance)

    expected = np.e, np.e / 2, np.exp(1 - Z / 2), np.exp(1 + Z / 2)
    np.testing.assert_allclose(np.ravel(with_library(jnp)), expected, rtol=1e-12)
    np.testing.assert_allclose(np.ravel(with_library(np)), expected, rtol=1e-6)


def test_a_result_cast_to_float32_keeps_its_error():
    covariance = Covariance(np.array([[0.01]]), np.zeros(1, bool))
    for fn in (lambda p: p[0].astype("float32"), lambda p: float(np.float32(p[0]))):
        found = delta_method(fn, np.array([100.1]), covariance)
        np.testing.assert_allclose(found.se, 0.01, rtol=3e-3)


def test_concrete_intervals_of_any_shape_compile_nothing():
    class Known(Quantity):
        def slopes(self, params, directions):
            return np.multiply.outer(directions.sum(axis=1), self.fn(0 * params))

        values = Quantity.one_by_one

    def of_shape(shape):
        value, k = np.arange(np.prod(shape), dtype=float).reshape(shape), len(shape) + 1
        uncertainty = Uncertainty(np.asarray, np.zeros(k), Covariance.of(np.eye(k)), quantity=Known)
        found = estimate(lambda p: value * (1 + p.sum()), uncertainty)
        np.testing.assert_allclose(found.upper, value * (1 + Z * np.sqrt(k)))
        return found

    assert list(of_shape(()).to_dict()["name"]) == ["estimate"]
    with compilations() as seen:
        columns = [of_shape(shape) for shape in [(7,), (512,), (2, 3)]][-1].to_dict()
    assert not seen and columns["name"][5] == "estimate[1, 2]" and columns["value"][5] == 5
