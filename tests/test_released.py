"""Programs and files from every release keep working."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bernjax as bj

from .released import program, second, third
from .support import python

FOLDER = Path(program.__file__).parent
PROGRAMS = {"first": program, "second": second, "third": third}
RECORDS = {
    release: json.loads((FOLDER / name).read_text(encoding="utf-8"))
    for release, name in (
        ("first", "record.json"),
        ("second", "second.json"),
        ("third", "third.json"),
    )
}


@pytest.mark.parametrize("release", RECORDS)
def test_signatures_only_gain_optional_parameters(release):
    now = PROGRAMS[release].signatures()
    for name, released in RECORDS[release]["signatures"].items():
        positional = [p for p in released if p[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional, name
        assert all(p in now[name] for p in released), name
        assert all("empty" not in p[2] for p in now[name] if p not in released), name


@pytest.mark.parametrize("release", RECORDS)
def test_status_flags_keep_their_values(release):
    flags = RECORDS[release]["status"]
    assert {name: bj.Status[name].value for name in flags} == flags


@pytest.mark.parametrize(
    ("release", "part"), [(name, part) for name in RECORDS for part in RECORDS[name]["results"]]
)
def test_results(release, part):
    found = PROGRAMS[release].results(part)
    if (release, part) == ("first", "constraint"):
        # Its mean is held 2.3 standard errors from the sample's, which that release did not flag.
        assert found["choice"][1] == bj.Status.MISFIT
        found["choice"][1] = bj.Status.OK
    for name, value in RECORDS[release]["results"][part].items():
        assert_allclose(found[name], value, rtol=1e-6, atol=2e-6, err_msg=name)


def test_released_pickles_load():
    expected = program.pickled()
    sketch, dist = (pickle.loads((FOLDER / f"{name}.pickle").read_bytes()) for name in expected)
    assert (sketch.n, sketch.support) == (program.COUNTS.sum(), (0, 1))
    fits = (bj.fit(s + s.update([0.5]), degree=6) for s in (sketch, expected["sketch"]))
    assert_allclose(*(fit.dist.weights for fit in fits), atol=1e-9)
    assert_array_equal(dist.weights, expected["bernstein"].weights)
    assert_allclose(dist.mean(), np.array([7 * 7 / 12, 8 / 3]), rtol=1e-6)


def test_released_pickles_with_a_warp_load():
    expected = second.pickled()
    sketch, dist = (pickle.loads((FOLDER / f"{name}.pickle").read_bytes()) for name in expected)
    assert (sketch.n, sketch.support) == (second.COUNTS.sum(), (0, np.inf))
    fits = [bj.fit(s + s.update([0.5]), degree=4) for s in (sketch, expected["warped_sketch"])]
    assert_allclose(*(fit.dist.weights for fit in fits), atol=1e-9)
    assert_allclose(*(fit.log_likelihood for fit in fits))
    assert dist.support == (0.5, np.inf)
    warp = stats.lognorm(0.7, scale=np.exp(0.2))
    t = 1 - warp.sf(2.0) / warp.sf(0.5)
    assert_allclose(dist.cdf(2.0), t / 2 + t**2 / 2, rtol=1e-6)


@pytest.mark.parametrize("name", RECORDS["third"]["files"])
def test_files_and_pickles_of_the_third_release_open_whole(name):
    path = FOLDER / "third" / name
    thing = bj.load(path) if path.suffix == ".json" else pickle.loads(path.read_bytes())
    assert_allclose(third.described(thing), RECORDS["third"]["files"][name], rtol=1e-6, atol=2e-6)


@pytest.mark.slow
def test_results_with_the_compilers_own_settings():
    """Every other test compiles without optimising, and users do not."""
    parts = {"first": ["faithful"], "third": ["smooth", "model", "regression"]}
    script = f"""
import json
from tests.released import program as first, third
programs = {{"first": first, "third": third}}
print(json.dumps([programs[name].results(part) for name, own in {parts}.items() for part in own]))
"""
    found = json.loads(python("-c", script, JAX_DISABLE_MOST_OPTIMIZATIONS="false", XLA_FLAGS=""))
    expected = [RECORDS[name]["results"][part] for name, own in parts.items() for part in own]
    for results, record in zip(found, expected, strict=True):
        for name, value in record.items():
            assert_allclose(results[name], value, rtol=1e-6, atol=2e-6, err_msg=name)
