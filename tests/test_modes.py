"""JAX's own modes: debugging, strictness, devices, meshes and caches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bernjax as bj
from bernjax._core.parallel import fingerprint, in_threads

from .devices import CHECKS
from .support import D_WEIGHTS, D, beta_sample, compilations, python

X = beta_sample(60)


@pytest.mark.slow
def test_without_jit():
    with jax.disable_jit():
        assert_allclose(bj.Bernstein([0.5, 0.3, 0.2]).prob([0.0, 1.0]), [1.5, 0.6], rtol=1e-6)
        assert_allclose(bj.fit(D, (0, 1), degree=1).dist.weights, D_WEIGHTS, atol=1e-6)


def test_with_checks_for_nan():
    with jax.debug_nans(True):
        assert bj.fit(X, (0, 1)).estimate(lambda d: d.icdf(0.5)).se > 0


@pytest.mark.slow
def test_strict_promotion(dtype):
    def numbers(logits, x):
        d = bj.Bernstein.from_logits(logits)
        fit = bj.fit(x, degree=range(6), constraint=bj.Constraint(mean=0.3))
        parts = d.log_prob(x), d.cdf(x), d.icdf(x), d.entropy(), d.mode(), d.elevate(9).mean()
        parts += fit.dist.variance(), fit.estimate(lambda d: d.mean()).value
        return sum(part.sum() for part in parts)

    arguments = np.arange(4, dtype=dtype), X.astype(dtype)
    usual = jax.jit(jax.value_and_grad(numbers, (0, 1)))(*arguments)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        strict = jax.jit(jax.value_and_grad(numbers, (0, 1)))(*arguments)
    jax.tree.map(assert_array_equal, strict, usual)


@pytest.fixture(scope="module")
def on_four_devices():
    return python("-m", "tests.devices", JAX_NUM_CPU_DEVICES="4").splitlines()


@pytest.mark.parametrize("check", [check.__name__ for check in CHECKS])
@pytest.mark.slow
def test_devices(check, on_four_devices):
    assert f"{check} passed" in on_four_devices, "\n".join(on_four_devices)


def test_threads_keep_the_callers_settings():
    def settings(_):
        return jax.debug_nans.value, jax.default_matmul_precision.value, jax.enable_x64.value

    with jax.debug_nans(True), jax.default_matmul_precision("highest"), jax.enable_x64(True):
        assert set(in_threads(settings, range(4))) == {(True, "highest", True)}


def test_draws_at_many_sizes_share_programs_and_keep_their_values():
    d, key = bj.Bernstein([0.2, 0.5, 0.3]), jax.random.key(3)
    with compilations() as compiled:
        draws = [d.sample(key, size) for size in range(130, 321, 10)]
    assert len(compiled) <= 4
    for some in draws[0], draws[-1]:
        uniform = jax.random.uniform(key, some.shape, minval=jnp.finfo(some.dtype).eps / 4)
        assert_array_equal(some, d.icdf(uniform))


def test_an_estimate_may_read_a_reference():
    fit, where = bj.fit(X, (0, 1), degree=3), jax.new_ref(jnp.asarray(0.25))
    assert_allclose(fit.estimate(lambda d: d.cdf(where[...])), fit.estimate(lambda d: d.cdf(0.25)))


def test_a_narrow_support_far_from_zero_in_float32():
    flat = bj.Bernstein(np.full(4, 0.25), (1.75e9, 1.75e9 + 90))
    assert_allclose(jax.jit(flat.log_prob)(1.75e9 + 45), -np.log(90), rtol=1e-6)
    with pytest.raises(ValueError, match="In float32 the two ends"):
        jax.jit(bj.Bernstein([1.0], (1.75e9, 1.75e9 + 9)).log_prob)(1.75e9)


def test_fingerprints_see_masks_and_not_addresses():
    masked = [np.ma.array(X, mask=limit < X) for limit in (0.3, 0.4)]
    assert fingerprint(masked[0]) != fingerprint(masked[1])
    assert fingerprint(X.astype(object)) == fingerprint((X + 0).astype(object))


@pytest.mark.parametrize("options", [{"degree": range(6)}, {"smooth": True, "degree": 31}], ids=str)
@pytest.mark.slow
def test_a_fits_matrix_products_ask_for_full_precision(options):
    def findings(x):
        fit = bj.fit(x, (0, 1), sampling="weighted", **options)
        slopes = jax.grad(lambda x: bj.fit(x, (0, 1), **options).dist.mean())(x)
        return fit.estimate(lambda d: d.mean()), fit.covariance(), slopes

    program = jax.jit(findings).lower(np.linspace(0.1, 0.9, 20)).as_text()
    products = [line for line in program.splitlines() if "stablehlo.dot" in line]
    assert products and all("HIGHEST" in line for line in products)
