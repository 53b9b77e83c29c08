"""Checks that need a process with four devices. `test_modes.py` runs them."""

import gc
import traceback

import jax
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


def set_mesh():
    expected = bj.fit_batch(ROWS, (0, 1), degree=4).dist.mean()
    for kind in AxisType.Auto, AxisType.Explicit:
        with jax.set_mesh(mesh(kind)):
            assert_allclose(bj.fit_batch(ROWS, (0, 1), degree=4).dist.mean(), expected)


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
    assert bj.fit(beta_sample(50), (0, 1), degree=2).converged and alive()
    jax.clear_caches()
    assert not alive()


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    for check in shard_map, set_mesh, arrays_stay_put, default_device, clear_caches:
        try:
            check()
            print(check.__name__, "passed")
        except Exception:
            print(traceback.format_exc()[-1500:])
