"""`Bernstein.save` and `load`."""

import json
import os
import stat
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bernjax as bj

VERSION_1 = Path(__file__).parent / "data" / "model_v1.json"
FIELDS = json.loads(VERSION_1.read_text())
DIST = bj.Bernstein([0.25, 0.75], (0, 7))


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("storage") / "model.json"


def assert_same(loaded, dist):
    np.testing.assert_array_equal(loaded.weights, dist.weights, strict=True)
    for found, expected in zip(loaded.support, dist.support, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


def test_a_version_1_file_loads_and_is_written_the_same(tmp_path):
    dist = bj.load(VERSION_1)
    assert_same(dist, bj.Bernstein([0.1, 0, 1 / 3, 0.5666666666666667], (-1.5, 7)))
    dist.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == VERSION_1.read_text()


@given(
    seed=st.integers(0, 2**32),
    batch=st.sampled_from([(), (1,), (2,), (3, 2)]),
    degree=st.integers(0, 40),
    precision=st.sampled_from(["float32", "float64"]),
    per_row=st.tuples(st.booleans(), st.booleans()),
    scale=st.floats(1e-300, 1e300),
)
def test_every_bit_comes_back(scratch, seed, batch, degree, precision, per_row, scale):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.full(degree + 1, 0.05), batch).astype(precision)
    low, high = (scale * rng.uniform(1, 2, batch if each else ()) for each in per_row)
    dist = bj.Bernstein(weights, (-low, high))
    dist.save(scratch)
    assert_same(bj.load(scratch), dist)


def test_jax_arrays_are_saved(scratch):
    dist = jax.tree.map(lambda leaf: jax.device_put(np.float32(leaf)), bj.load(VERSION_1))
    dist.save(scratch)
    assert_same(bj.load(scratch), bj.Bernstein(np.float32(FIELDS["weights"]), (-1.5, 7)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again_loads(scratch, encoding):
    scratch.write_text(json.dumps(FIELDS | {"note": "mine"}), encoding)
    assert_same(bj.load(scratch), bj.load(VERSION_1))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([[0.5, 0.5], [np.nan, np.nan]], "1 of 2 distributions have NaN weights.*row 1"),
        ([0.5, 0.6], "do not sum to 1"),
        ([-0.5, 1.5], "negative"),
        (np.zeros((0, 2)), "nothing to save"),
    ],
)
def test_what_could_not_be_loaded_is_not_saved(tmp_path, weights, message):
    dist = jax.tree.unflatten(jax.tree.structure(DIST), [np.array(weights), 0.0, 1.0])
    with pytest.raises(ValueError, match=message):
        dist.save(tmp_path / "model.json")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("failure", [OSError(28, "No space left"), KeyboardInterrupt()])
def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path, monkeypatch, failure):
    def fail(_):
        raise failure

    (path := tmp_path / "model.json").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        DIST.save(path)
    assert (os.listdir(tmp_path), path.read_text()) == (["model.json"], "old")


def test_an_error_names_the_path_that_was_given(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent.model\.json"):
        DIST.save(tmp_path / "absent" / "model.json")


def test_permissions_and_links_are_as_after_a_plain_write(tmp_path):
    path, plain, link = (tmp_path / name for name in ("model.json", "plain", "link"))
    plain.touch()
    DIST.save(path)
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    bj.load(VERSION_1).save(link)
    assert link.is_symlink()
    assert (stat.S_IMODE(path.stat().st_mode), bj.load(path).degree) == (0o640, 3)


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as end:
        DIST.save(pipe)
        assert json.load(end)["weights"] == [0.25, 0.75]
    assert pipe.is_fifo()


def changed(**fields):
    return json.dumps(FIELDS | fields).encode()


REFUSED = {
    "empty": (b"", "is not JSON"),
    "cut short": (VERSION_1.read_bytes()[:-20], "is damaged"),
    "binary": (b"\x89PNG\xff", "is not JSON"),
    "deep": (b"[" * 100_000, "is not JSON"),
    "a list": (b"[1, 2]", "not a saved distribution"),
    "foreign": (b'{"weights": [1.0], "support": [0, 1]}', "not a saved distribution"),
    "newer": (changed(version=5), "version 5.*Upgrade"),
    "true as version": (changed(version=True), '"version" must be'),
    "dtype": (changed(dtype="int8"), '"dtype" must be'),
    "one end": (changed(support=[0]), "two ends"),
    "reversed ends": (changed(support=[1, 0]), "not an interval"),
    "huge end": (changed(support=[0, 10**400]), "too large"),
    "text": (changed(weights=["1.0"]), "only numbers"),
    "true as weight": (changed(weights=[True]), "only numbers"),
    "ragged": (changed(weights=[[1.0], [0.5, 0.5]]), "one length"),
    "no weights": (changed(weights=[]), "one entry or more"),
    "NaN": (changed(weights=[np.nan, 1]), "negative or NaN"),
    "sum": (changed(weights=[0.5, 0.6]), "not 1"),
    "shapes": (changed(weights=[[1.0]] * 2, support=[0, [1, 2, 3]]), "do not broadcast"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_bad_file_is_refused_by_name(scratch, case):
    content, message = REFUSED[case]
    scratch.write_bytes(content)
    with pytest.raises(ValueError, match=rf"model\.json.*{message}"):
        bj.load(scratch)


def assert_faithful_or_refused(path, content):
    path.write_bytes(content)
    try:
        dist = bj.load(path)
    except ValueError as error:
        assert str(error).startswith(repr(str(path)))
    else:
        fields = json.loads(content)
        weights = np.array(fields["weights"], fields["dtype"])
        assert_same(dist, bj.Bernstein(weights, fields["support"]))


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("1.e", max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("a"), inner),
    max_leaves=6,
)


@given(name=st.sampled_from(list(FIELDS)), value=JSON)
def test_any_value_in_any_field_loads_or_is_refused(scratch, name, value):
    assert_faithful_or_refused(scratch, changed(**{name: value}))


@given(start=st.integers(0, 160), length=st.integers(0, 4), patch=st.binary(max_size=2))
def test_damaged_bytes_load_or_are_refused(scratch, start, length, patch):
    content = VERSION_1.read_bytes()
    assert_faithful_or_refused(scratch, content[:start] + patch + content[start + length :])


def test_a_version_3_file_loads_and_is_written_the_same(tmp_path):
    dist = bj.load(path := VERSION_1.with_name("logistic-v3.json"))
    t = 1 / (1 + (3 / np.e) ** -2)  # the log-logistic cdf at 3
    np.testing.assert_allclose(dist.cdf(3.0), t * (1 + t) / 2, rtol=1e-6)
    dist.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == path.read_text()


@pytest.mark.parametrize(
    ("family", "version"), [("normal", 2), ("lognormal", 2), ("logistic", 3), ("loglogistic", 3)]
)
def test_a_warp_is_saved_in_the_lowest_version_that_holds_it(scratch, family, version):
    dist = bj.Bernstein([0.25, 0.75], (None, 9), warp=getattr(bj.Warp, family)([1, 2], 0.5))
    dist.save(scratch)
    assert json.loads(scratch.read_text())["version"] == version
    np.testing.assert_array_equal(bj.load(scratch).log_prob(3.0), dist.log_prob(3.0))


@pytest.mark.parametrize("shoulder", ["cauchy", None, 3])
def test_an_unknown_shoulder_is_refused(scratch, shoulder):
    fields = json.loads(VERSION_1.with_name("logistic-v3.json").read_text())
    scratch.write_text(json.dumps(fields | {"warp": fields["warp"] | {"shoulder": shoulder}}))
    with pytest.raises(ValueError, match=r"is damaged.*shoulder"):
        bj.load(scratch)
