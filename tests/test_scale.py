"""The examples of work across devices and processes give the results of one process."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bernjax as bj

from .support import beta_sample, python


def assert_equals_one_process(degrees, log_likelihoods):
    fits = bj.fit_batch(beta_sample((100, 100)), (0, 1))
    assert json.loads(degrees) == fits.degree.tolist()
    assert_allclose(json.loads(log_likelihoods), fits.log_likelihood, rtol=0, atol=1e-9)


@pytest.mark.slow
def test_four_devices():
    # The last line printed shows that the solver's program was split four ways.
    script = """
import runpy, jax
shard_map, sizes = jax.shard_map, set()
jax.shard_map = lambda f, mesh, **k: sizes.add(mesh.size) or shard_map(f, mesh=mesh, **k)
runpy.run_path("examples/devices.py")
print(sizes)
"""
    title, degrees, values, sizes = python("-c", script, JAX_NUM_CPU_DEVICES="4").splitlines()
    assert (title, sizes) == ("4 devices", "{4}")
    assert_equals_one_process(degrees, values)


@pytest.mark.slow
def test_two_processes():
    script = """
import runpy, jax, bernjax as bj, bernjax._density.fit as public
read, rows = public.Estimator.read, []
public.Estimator.read = lambda *a: rows.append(1) or read(*a)
runpy.run_path("examples/processes.py")
print(len(rows), "rows")
try:
    bj.fit_batch([[0.1, jax.process_index()]])
except ValueError as error:
    print(error)
def broken(*_, **__):
    raise MemoryError("no room")
if jax.process_index():
    public.Estimator.of = broken
for options in {"degree": -jax.process_index()}, {}:
    try:
        bj.fit_batch([[0.1, 0.2]] * 2, **options)
    except Exception as error:
        print(error)
"""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with ThreadPoolExecutor() as pool:
        outputs = list(pool.map(lambda index: python("-c", script, address, 2, index), (0, 1)))
    for index, output in enumerate(outputs):
        title, degrees, values, share, refusal, wrong, broken = output.splitlines()[-7:]
        assert (title, share) == (f"process {index} of 2", "50 rows")
        assert "passed different ones" in refusal
        assert "degree must be a whole number" in wrong and "no room" in broken
        assert_equals_one_process(degrees, values)


@pytest.mark.slow
def test_dask():
    n, log_likelihood = python("examples/dask_sketch.py").split()
    whole = bj.fit(
        np.concatenate([beta_sample(250_000, part) for part in range(8)]), (0, 1), degree=50
    )
    assert int(n) == whole.n
    assert float(log_likelihood) == pytest.approx(whole.log_likelihood, abs=1e-5)


@pytest.mark.slow
def test_forty_sizes_share_their_programs():
    script = """
import numpy as np, bernjax as bj
from tests.support import beta_sample, compilations
for n in 100, 250:
    bj.fit(beta_sample(n), (0, 1))
with compilations() as compiled:
    for n in np.linspace(100, 250, 40).astype(int):
        x = beta_sample(n, seed=n)
        dist = bj.fit(x, (0, 1)).dist
        dist.log_prob(x), dist.prob(np.linspace(0, 1, 200)), dist.cdf(x), dist.mean()
print(len(compiled))
"""
    assert int(python("-c", script)) == 0
