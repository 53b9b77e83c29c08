"""Fixtures for the tests and for the examples in docstrings."""

import gc
import os

import jax
import numpy as np
import pytest
from hypothesis import settings

import bernjax as bj

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
if jax.__version__.startswith(
    "0.10."
):  # a third less time to compile; later versions lack the flag
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
gc.set_threshold(50_000, 20, 100)  # tracing makes many objects, and JAX's caches keep them


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace, tmp_path_factory):
    doctest_namespace.update(bj=bj, jax=jax, np=np, folder=tmp_path_factory.getbasetemp())


@pytest.fixture(scope="module")
def quick_compiling():
    """Most of a test's time goes on optimising programs that then run once."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Run a test in both precisions."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)
