"""Fixtures for the tests and for the examples in docstrings."""

import ctypes
import gc
import os
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

import bernjax as bj

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# These shorten compiling. XLA aborts on a flag that it lacks, so they name its version.
_QUICK_FLAGS = (
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_cpu_parallel_codegen_split_count=1",  # the other worker has the second core
    "--xla_cpu_opt_preset=FAST_COMPILE",
)
if jax.__version__.startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", " ".join(_QUICK_FLAGS))
# Most of a test's time would go on optimising programs that then run once.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "true"  # for the processes that tests start
jax.config.update("jax_disable_most_optimizations", True)
gc.set_threshold(50_000, 20, 100)  # tracing makes many objects, and JAX's caches keep them


def pytest_configure(config):
    """The workers, and the processes that they start, share what they compile within one run."""
    if not hasattr(config, "workerinput") and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="bernjax-programs-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace, tmp_path_factory):
    doctest_namespace.update(bj=bj, jax=jax, np=np, folder=tmp_path_factory.getbasetemp())


@pytest.fixture(autouse=True)
def _room_for_programs():
    """JAX keeps every program, which would fill a laptop's memory, and Linux's table of maps."""
    sizes = Path("/proc/self/statm")
    if sizes.exists() and int(sizes.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") > 1.9e9:
        jax.clear_caches()
        gc.collect()
        if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
            trim(0)  # or the freed memory would still count as ours


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Run a test in both precisions."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)
