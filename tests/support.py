"""Data and small tools that several test files share."""

import csv
import os
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import pytest

import bernjax as bj

ROOT = Path(__file__).parents[1]
EXTERNAL = Path(os.environ.get("BERNJAX_DATA", ROOT.parent / "shared" / "data"))

# At degree 1 the weights are (13/16, 3/16).
D = np.array([0.1, 0.1, 0.1, 0.9])
D_WEIGHTS = np.array([13, 3]) / 16


def external(name):
    """A data file that cannot be shipped with the project."""
    if not (EXTERNAL / name).exists():
        pytest.skip(f"{name} is not redistributable; set BERNJAX_DATA to a folder that holds it")
    return EXTERNAL / name


def external_columns(name):
    return np.genfromtxt(external(name), delimiter=",", skip_header=1, filling_values=np.inf).T


def real_data(name):
    """The values and their support."""
    if name == "vaal":
        return external_columns("vaal.csv")[1], (0, 3000)
    if name == "golub":
        return bj.datasets.golub_pvalues(), (0, 1)
    return bj.datasets.old_faithful().eruptions, (0, 7)


def profile(name, degrees):
    """The known maximum log-likelihoods, in the data's units."""
    path = external("profiles.csv") if name == "vaal" else ROOT / "tests/data/profiles.csv"
    with path.open() as file:
        known = {(row[0], row[1]): row[2] for row in csv.reader(file)}
    values, (low, high) = real_data(name)
    return np.array([float(known[name, str(m)]) for m in degrees]) - len(values) * np.log(
        high - low
    )


def beta_sample(n, seed=0, a=2, b=5):
    return np.random.default_rng(seed).beta(a, b, n)


def quiet():
    return warnings.catch_warnings(action="ignore", category=bj.FitWarning)


@contextmanager
def compilations():
    """A list that gains an entry for each program that XLA compiles."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def python(*arguments, **environment):
    """The output of a new interpreter."""
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout
