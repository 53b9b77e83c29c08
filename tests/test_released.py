"""Programs and files from the first release keep working."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bernjax as bj

from .released import program

pytestmark = pytest.mark.usefixtures("quick_compiling")

FOLDER = Path(program.__file__).parent
RECORD = json.loads((FOLDER / "record.json").read_text(encoding="utf-8"))


def test_signatures_only_gain_optional_parameters():
    now = program.signatures()
    for name, released in RECORD["signatures"].items():
        positional = [p for p in released if p[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional, name
        assert all(p in now[name] for p in released), name
        assert all("empty" not in p[2] for p in now[name] if p not in released), name


def test_status_flags_keep_their_values():
    assert {name: bj.Status[name].value for name in RECORD["status"]} == RECORD["status"]


@pytest.mark.parametrize("part", RECORD["results"])
def test_results(part):
    found = program.results(part)
    for name, value in RECORD["results"][part].items():
        assert_allclose(found[name], value, rtol=1e-6, atol=2e-6, err_msg=name)


def test_released_pickles_load():
    expected = program.pickled()
    sketch, dist = (pickle.loads((FOLDER / f"{name}.pickle").read_bytes()) for name in expected)
    assert (sketch.n, sketch.support) == (program.COUNTS.sum(), (0, 1))
    fits = (bj.fit(s + s.update([0.5]), degree=6) for s in (sketch, expected["sketch"]))
    assert_allclose(*(fit.dist.weights for fit in fits), atol=1e-9)
    assert_array_equal(dist.weights, expected["bernstein"].weights)
    assert_allclose(dist.mean(), np.array([7 * 7 / 12, 8 / 3]), rtol=1e-6)
