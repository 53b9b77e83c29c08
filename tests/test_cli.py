"""The `bernjax` command."""

import io
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import bernjax as bj
from bernjax import _reader
from bernjax._cli import arguments, cache, command, main, messages

FAITHFUL = Path(bj.__file__).parent / "datasets" / "faithful.csv"
MANUAL = (Path(__file__).parents[1] / "docs" / "command-line.md").read_text()
ERUPTIONS = bj.datasets.old_faithful().eruptions
FIT = "fit faithful.csv --column eruptions --degree 19"


@pytest.fixture(autouse=True)
def _workplace(tmp_path, monkeypatch):
    shutil.copy(FAITHFUL, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    given = jax.config.jax_compilation_cache_dir  # JAX read that variable when it was imported
    jax.config.update("jax_compilation_cache_dir", None)
    yield
    jax.config.update("jax_compilation_cache_dir", given)


@pytest.fixture
def run(capsys, monkeypatch):
    """Run a line of shell, after `bernjax`, and give its status, output and errors."""

    def run(line):
        line, _, source = line.partition(" < ")
        if source:
            piped = io.TextIOWrapper(io.BytesIO(Path(source).read_bytes()))
            monkeypatch.setattr(sys, "stdin", piped)
        return main(shlex.split(line)), *capsys.readouterr()

    return run


@pytest.fixture
def no_fit(monkeypatch):
    monkeypatch.setattr(command, "fit", lambda *_, **__: pytest.fail("It came as far as fitting."))


def test_the_default_output_is_the_summary(run):
    assert run(FIT) == (0, f"{bj.fit(ERUPTIONS, degree=19).summary()}\n", "")


@pytest.mark.slow
def test_the_smooth_fit_is_the_librarys(run):
    expected = bj.fit(ERUPTIONS, smooth=True)
    assert run("fit faithful.csv --column eruptions --smooth") == (0, f"{expected.summary()}\n", "")


def test_json_and_the_saved_file_are_exactly_the_librarys_fit(run):
    status, out, err = run(f"{FIT} --support 0 7 --json --save model.json")
    fit = bj.fit(ERUPTIONS, (0, 7), degree=19)
    assert (status, err) == (0, "")
    assert json.loads(out) == {
        "n": 272,
        "support": [0, 7],
        "degree": 19,
        "log_likelihood": fit.log_likelihood,
        "gap": fit.gap,
        "converged": True,
        "weights": fit.dist.weights.tolist(),
    }
    assert bj.load("model.json").weights.tolist() == fit.dist.weights.tolist()


@pytest.mark.parametrize("ends", ["-1e-3 7", "-inf 7", "-.5 inf", "-Infinity inf"])
def test_the_support_may_be_negative_or_open(run, ends):
    expected = bj.fit(ERUPTIONS, tuple(map(float, ends.split())), degree=19).dist.support
    assert json.loads(run(f"{FIT} --support {ends} --json")[1])["support"] == list(expected)


def test_the_flags_reach_the_fit_and_the_reader(run, monkeypatch):
    def spy(data, support, **options):
        seen.update(options, data=data.tolist(), support=support)
        return bj.fit(ERUPTIONS, degree=19)

    seen = {}
    monkeypatch.setattr(command, "fit", spy)
    Path("odd.txt").write_text("9:9\nid:2020\na:-1.234\nb:\nc:-2,5\n", "cp500")
    status, _, err = run(
        "fit odd.txt --encoding cp500 --delimiter : --decimal comma --header --skip-lines 1 "
        "--skip-missing --column 2020 --support -2e3 -1e-3 --degree 2:200 --criterion bic "
        "--solver em --warp auto --sampling chain"
    )
    assert status == 0
    assert re.fullmatch(r"bernjax: warning: 1 of 3 values .* line 4, is empty\.\n", err)
    assert seen == {
        "data": [-1234, -2.5],
        "support": (-2000, -0.001),
        "degree": range(2, 201),
        "criterion": "bic",
        "solver": "em",
        "warp": "auto",
        "sampling": "chain",
        "sample_weight": None,
        "smooth": False,
    }


def test_a_warning_is_one_line_that_names_flags(run):
    status, out, err = run("fit faithful.csv --column 1 --support 0 7 --degree 17:19 --json")
    assert (status, json.loads(out)["degree"]) == (0, 19)
    advice = re.fullmatch(r"bernjax: warning: .*Degree 19 .* (--degree \d+:38), or leave .*\n", err)
    wider = json.loads(run(f"fit faithful.csv --column 1 --support 0 7 {advice[1]} --json")[1])
    assert wider["log_likelihood"] > json.loads(out)["log_likelihood"] + 10


RNG = np.random.default_rng(0)
LOGNORMAL, WEIGHTS = RNG.lognormal(0, 2, 272), RNG.uniform(0.5, 2, 272)


@pytest.mark.parametrize(
    ("x", "flags", "advice"),
    [
        (LOGNORMAL, "--degree 0:19", "--warp auto"),
        (ERUPTIONS, "--smooth --weights w", "--sampling weighted"),
        (np.full(272, 2.0), "--degree 1", "--support A B"),
    ],
    ids=["a heavy tail", "survey weights", "one value"],
)
@pytest.mark.slow
def test_the_flag_that_a_message_advises_settles_it(run, x, flags, advice):
    np.savetxt("data.csv", np.c_[x, WEIGHTS], delimiter=",", header="x,w", comments="")
    line = f"fit data.csv --column x --save model.json {flags}"
    flag = re.search(advice, run(line)[2])[0].replace("A B", "1 3")
    status, _, err = run(f"{line} {flag}")
    assert status == 0 and flag.split()[0] not in err
    assert bj.load("model.json").cdf(np.median(x)) == pytest.approx(0.5, abs=0.07)


def test_a_long_column_reaches_the_smooth_fit_as_a_sketch(run, monkeypatch):
    monkeypatch.setattr(_reader, "KEPT_VALUES", 100)
    status, out, err = run("fit faithful.csv --column 1 --smooth --support 0 7 --json")
    whole = bj.fit(ERUPTIONS, (0, 7), smooth=True)
    assert (status, err) == (0, "")
    assert json.loads(out)["log_likelihood"] == pytest.approx(whole.log_likelihood, abs=0.5)


def test_remedies_are_reworded():
    stopped = "its last step promised a gain of 2, which is above tol. Raise max_steps or tol."
    assert messages.reworded(stopped).endswith("Try a lower --degree, or no --smooth.")
    assert messages.reworded("with degree=range(1000, 2001, 100).") == "with --degree 1000:2000."
    assert messages.reworded("Move it, or pass support=None.") == "Move it, or leave out --support."


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "required: COMMAND"),
        ("fit", 2, "required: FILE"),
        (f"{FIT} --col x", 2, "unrecognized"),
        (f"{FIT} --degree 2.5", 2, "range such as 2:200, not '2.5'"),
        (f"{FIT} --degree 9:2", 2, "as in 2:9"),
        (f"{FIT} --degree 0:99999", 2, "up to 5000"),
        (f"{FIT} --support 7 0", 2, "A < B"),
        (f"{FIT} --support 0 nan", 2, "A < B"),
        (f"{FIT} --support 0 1,5", 2, "expected a number"),
        (f"{FIT} --solver fast", 2, "newton"),
        (f"{FIT} --smooth --solver newton", 2, "--solver has no meaning with --smooth"),
        (f"{FIT} --smooth --criterion bic", 2, "--criterion has no meaning with --smooth"),
        (f"{FIT} --smooth --degree 2:9", 2, "--degree 2:9 has no meaning with --smooth"),
        (f"{FIT} --encoding hex", 2, "an encoding such as"),
        (f"{FIT} --delimiter ab", 2, "semicolon"),
        (f"{FIT} --decimal x", 2, "point or comma"),
        (f"{FIT} --skip-lines -1", 2, "number of lines"),
        (f"{FIT} --plot picture.txt", 2, r"\.png"),
        ("fit absent.csv", 1, "absent.csv: No such file"),
        ("fit '\x1b[2Jabsent\n.csv'", 1, "No such file"),
        ("fit .", 1, "Is a directory"),
        ("fit faithful.csv", 1, "faithful.csv: There are 2 columns"),
        ("fit - < faithful.csv", 1, "standard input: There are 2 columns"),
        (f"{FIT} --support 0 5", 1, "3 of 272 values lie outside.*line.*--support"),
        (f"{FIT} --save absent/model.json", 1, "folder does not exist"),
        (f"{FIT} --plot absent/picture.png", 1, "folder does not exist"),
        (f"{FIT} --save .", 1, "it is a folder"),
        (f"{FIT} --save ./faithful.csv", 1, "also the input"),
        (f"{FIT} --save a.png --plot a.png", 1, "also the file of --save"),
    ],
)
def test_an_error_is_one_line_and_comes_before_the_fit(run, no_fit, line, status, message):
    found, out, err = run(line)
    assert (found, out) == (status, "")
    assert re.fullmatch(f"bernjax: error: .*{message}.*\n", err) and err[:-1].isprintable()


def test_an_error_of_the_library_names_flags(run):
    Path("same.txt").write_text("2\n2\n2\n")
    status, _, err = run("fit same.txt")
    assert status == 1 and "All 3 values are 2" in err and "Pass --support A B" in err


def test_a_read_only_folder_is_noticed_before_the_fit(run, no_fit, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # permissions do not stop root
    status, _, err = run(f"{FIT} --save model.json")
    assert status == 1 and "folder is read-only" in err


def test_missing_matplotlib_is_noticed_before_the_fit(run, no_fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, err = run(f"{FIT} --plot picture.png")
    assert status == 1 and "bernjax[plot]" in err


@pytest.mark.parametrize(
    ("failure", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "Interrupted"),
        (PermissionError(13, "Permission denied", "a.csv"), 1, "a.csv: Permission denied"),
        (MemoryError(), 1, "Out of memory"),
        (RuntimeError("two\nlines"), 1, "RuntimeError.*two lines"),
    ],
)
def test_no_failure_gives_a_traceback(run, monkeypatch, failure, status, message):
    def fail(*_):
        raise failure

    monkeypatch.setattr(command, "read_column", fail)
    found, _, err = run(FIT)
    assert found == status and re.fullmatch(f"bernjax: error: .*{message}.*\n", err)


def test_a_closed_pipe_ends_the_run_quietly(run, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert run(f"{FIT} --json") == (141, "", "")


def test_the_plot_is_labelled_with_the_name_as_plain_text(run):
    name = r"$\nonsense$ <b>"
    Path("named.csv").write_text(FAITHFUL.read_text().replace("eruptions", f"{name}\x1b\x07"))
    status, _, err = run("fit named.csv --column 1 --degree 19 --plot picture.svg")
    assert (status, err) == (0, "")
    labels = Path("picture.svg").read_text().count(r"<!-- $\nonsense$ &lt;b&gt; -->")
    assert labels == 2  # under the density and under the cdf
    assert sorted(os.listdir()) == ["cache", "faithful.csv", "named.csv", "picture.svg"]


def test_version_and_help(run):
    assert run("--version") == (0, f"bernjax {bj.__version__}\n", "")
    status, out, _ = run("fit --help")
    flags = r"--[a-z][a-z-]+"
    assert status == 0
    assert {*re.findall(flags, out), "--version"} == set(re.findall(flags, MANUAL))
    examples = re.findall(r"bernjax (fit .*)", out.partition("examples:")[2])
    files = {arguments.parse(line.split()).file for line in examples}
    assert files == {"faithful.csv", "survey.xlsx", "-"}


@pytest.mark.parametrize("line", re.findall(r"^bernjax (fit .*)", MANUAL, re.MULTILINE))
def test_the_manuals_examples(run, line):
    status, out, err = run(line)
    assert (status, err) == (0, "") and "272" in out
    assert all(os.path.getsize(name) for name in re.findall(r"--(?:plot|save) (\S+)", line))


@pytest.mark.slow
def test_a_second_run_compiles_nothing():
    def launch():
        words = [sys.executable, "-m", "bernjax", *FIT.split(), "--json", "--degree", "0:30"]
        result = subprocess.run(words, capture_output=True, text=True, check=True)
        assert result.stderr == ""
        entries = Path("cache/bernjax").iterdir()
        return result.stdout, {entry: entry.stat().st_mtime_ns for entry in entries}

    out, entries = launch()
    assert json.loads(out)["converged"] and entries
    assert launch() == (out, entries)  # whatever is compiled is also written


@pytest.mark.filterwarnings("always::UserWarning")
def test_a_damaged_cache_is_quiet_and_heals(recwarn):
    def compile_afresh():
        with cache.compilation_cache():
            assert jax.jit(lambda x: x + 1)(np.float32(1)) == 2

    compile_afresh()
    (entry,) = Path("cache/bernjax").glob("*lambda*")
    entry.write_bytes(b"cut short")
    compile_afresh()
    assert entry.stat().st_size > 100 and not recwarn


def test_a_cache_that_cannot_be_made_changes_nothing(run, monkeypatch):
    settings, expected = dict(jax.config.values), run(FIT)
    monkeypatch.setenv("XDG_CACHE_HOME", os.path.abspath("faithful.csv"))
    assert run(FIT) == expected
    assert jax.config.values == settings


@pytest.mark.parametrize(("folder", "is_used"), [("mine", True), ("faithful.csv/mine", False)])
@pytest.mark.filterwarnings("always::UserWarning")
def test_the_users_own_cache_folder_is_kept(recwarn, folder, is_used):
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", os.path.abspath(folder))
    try:
        with cache.compilation_cache():
            assert jax.jit(lambda x: x + 1)(np.float32(1)) == 2
    finally:
        jax.config.update("jax_compilation_cache_dir", before)
    assert bool(list(Path(folder).glob("*-cache"))) == is_used
    assert not recwarn and not Path("cache").exists()
