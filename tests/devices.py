"""Checks that need a process with four devices. `test_modes.py` runs them."""

import gc
import traceback
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.backend import get_backend
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import bernjax as bj

from .support import beta_sample, compilations

ROWS = beta_sample((4, 64)).astype(np.float32)
DIST = bj.Bernstein([0.4, 0.1, 0.2, 0.3])


def mesh(kind):
    return jax.make_mesh((4,), ("rows",), axis_types=(kind,))


def shard_map():
    def numbers(x, weights):
        fit, d = bj.fit(x[0], (0, 1), degree=range(7)), bj.Bernstein(weights)
        rough = bj.fit(bj.Noisy(x[0], 0.02), (0, 1), degree=3, solver="bfgs")
        concrete = bj.fit(ROWS[0], (0, 1), degree=2).dist.mean()
        own = fit.dist.icdf(0.5) + fit.estimate(lambda d: d.mean()).value + rough.dist.mode()
        return (own + concrete + d.log_prob(x).mean() + d.icdf(x).mean())[None]

    sharded = jax.shard_map(
        numbers, mesh=mesh(AxisType.Auto), in_specs=(P("rows"), P()), out_specs=P("rows")
    )
    plain = jax.vmap(lambda x, weights: numbers(x[None], weights), (0, None))
    found, expected = (
        jax.jit(jax.value_and_grad(lambda *a, f=f: f(*a).sum(), (0, 1)))(ROWS, DIST.weights)
        for f in (sharded, plain)
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-2, atol=2e-3), found, expected)


def a_model_in_shards():
    def log_likelihood(p, x):
        return jax.scipy.stats.norm.logpdf(x, p["mean"], p["sd"])

    def numbers(x):
        start, limits = {"mean": 0.0, "sd": 1.0}, {"sd": (0.01, None)}
        return bj.fit_model(log_likelihood, start, x[0], limits=limits).standard_errors()["mean"][
            None
        ]

    sharded = jax.shard_map(
        numbers, mesh=mesh(AxisType.Auto), in_specs=P("rows"), out_specs=P("rows")
    )
    assert_allclose(jax.jit(sharded)(ROWS), ROWS.std(axis=1) / 8, rtol=1e-3)


def set_mesh():
    expected = bj.fit_batch(ROWS, (0, 1), degree=4).dist.mean()
    for kind in AxisType.Auto, AxisType.Explicit:
        with jax.set_mesh(mesh(kind)):
            assert_allclose(bj.fit_batch(ROWS, (0, 1), degree=4).dist.mean(), expected)


def explicit_axes():
    head, key = bj.Head((0, None), 8), jax.random.key(0)

    def model(x):
        fit = bj.fit_model(lambda p, x: -((x - p) ** 2), 0.0, x)
        return fit.params, fit.estimate(lambda p: p**2).se

    def density(x):
        fit = bj.fit(x, (0, 1), degree=3)
        return fit.dist.log_prob(x), fit.estimate(lambda d: d.mean()).se

    def regression(x):
        return bj.fit_regression(x, jnp.sin(9 * x)[:, None], degree=0).coefficients

    cases = [
        (ROWS[0], density),
        (ROWS[0], jax.grad(lambda x: bj.fit(x, (0, 1), degree=3).dist.mean())),
        (ROWS[0], lambda x: bj.fit(x, smooth=True).dist.mean()),
        (ROWS, lambda x: bj.fit_batch(x, (0, 1), degree=3).dist.mean()),
        (ROWS, lambda x: bj.fit_batch(x, (0, 1), degree=3).estimate(lambda d: d.mean()).se),
        (ROWS, jax.vmap(density)),
        (ROWS[0], model),
        (ROWS[0], regression),
        (ROWS[:, :8], lambda x: head(x).sample(key, 3)),
        (ROWS[:, :8], lambda x: (bj.Head((0, 1), 8)(x).sample(key), bj.Head(None, 8)(x).mean())),
        (ROWS[:, :8], lambda x: (head(x).log_prob(x[:, 0]), head(x).icdf(0.3), head(x).crps(1.0))),
    ]
    explicit = mesh(AxisType.Explicit)
    for x, work in cases:
        sharded = jax.device_put(x, NamedSharding(explicit, P("rows")))
        with jax.set_mesh(explicit):
            found = jax.jit(work)(sharded)
        assert_close = partial(assert_allclose, rtol=2e-3, atol=1e-4)
        jax.tree.map(assert_close, found, jax.jit(work)(x))


def a_batch_is_shared_among_devices():
    rows = beta_sample((70, 30))
    fits = bj.fit_batch(rows, (0, 1), degree=3)
    for k in 0, 33, 69:
        assert_allclose(fits.log_likelihood[k], bj.fit(rows[k], (0, 1), degree=3).log_likelihood)


def arrays_stay_put():
    shardings = [
        NamedSharding(mesh(kind), P("rows")) for kind in (AxisType.Auto, AxisType.Explicit)
    ]
    for place in jax.devices()[1], *shardings:
        x = jax.device_put(ROWS, place)
        for method in DIST.log_prob, DIST.icdf:
            with jax.transfer_guard("disallow"):
                result = method(x)
            assert result.sharding.is_equivalent_to(x.sharding, 2) and result.dtype == x.dtype
            assert_allclose(result, method(ROWS), rtol=1e-6)
    logits = jax.device_put(ROWS[0, :5], jax.devices()[2])
    assert bj.Bernstein.from_logits(logits).mean().devices() == logits.devices()
    warped = bj.Bernstein(DIST.weights, warp=bj.Warp.lognormal(0.1, 0.8))
    x = jax.device_put(ROWS[1], jax.devices()[1])
    with compilations() as compiled:
        assert_allclose(warped.log_prob(x), warped.log_prob(ROWS[1]), rtol=1e-6)
    assert len(compiled) <= 4


def default_device():
    jax.clear_caches()
    gc.collect()
    before = get_backend().live_executables()
    with jax.default_device(jax.devices()[3]):
        bj.fit(ROWS[0], (0, 1), degree=range(100))
    new = [program for program in get_backend().live_executables() if program not in before]
    assert {device.id for program in new for device in program.local_devices()} == {3}


def clear_caches():
    def alive():
        gc.collect()
        return len(get_backend().live_executables())

    batch = bj.Bernstein(np.eye(3))
    jax.clear_caches()
    with compilations() as compiled:
        for size in range(2, 82):
            t = np.linspace(0, 1, size)
            assert_allclose(np.array(batch.prob(t[:, None]))[:, 2], 3 * t**2, atol=1e-6)
    assert len(compiled) <= 3
    assert bj.fit(beta_sample(50), (0, 1)).converged and alive()
    jax.clear_caches()
    assert not alive()


CHECKS = (
    shard_map,
    a_model_in_shards,
    set_mesh,
    explicit_axes,
    a_batch_is_shared_among_devices,
    arrays_stay_put,
    default_device,
    clear_caches,
)

if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    for check in CHECKS:
        try:
            check()
            print(check.__name__, "passed")
        except Exception:
            print(traceback.format_exc()[-1500:])
