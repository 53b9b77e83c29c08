"""Archives, workbooks and Parquet files give the clean CSV's result."""

import gzip
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bernjax as bj
from bernjax._cli import main
from bernjax._reader import containers

FRAME = pd.DataFrame(bj.datasets.old_faithful()._asdict())
CSV = FRAME.to_csv(index=False).encode()


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (tmp_path / "clean.csv").write_bytes(CSV)

    def run(*words):
        status = main(["fit", *words, "--column", "eruptions", "--json"])
        out, err = capsys.readouterr()
        return None if status else json.loads(out), err

    return run


def zipped(path, **members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


ROWS = [list(FRAME), *FRAME.to_numpy().tolist()]
WRITERS = {
    "gzip": lambda path: path.write_bytes(gzip.compress(CSV)),
    "zip": lambda path: zipped(
        path, **{"data/a.csv": CSV, "__MACOSX/._a.csv": "x", "README": "Hello"}
    ),
    "gzip in zip": lambda path: zipped(path, **{"a.csv.gz": gzip.compress(CSV)}),
    "workbook": lambda path: workbook(path, data=ROWS),
    "workbook with a title": lambda path: workbook(
        path, data=[["Old Faithful"], [], *ROWS, [], []]
    ),
    "workbook of text": lambda path: workbook(path, data=[list(map(str, row)) for row in ROWS]),
    "parquet": lambda path: FRAME.to_parquet(path),
    "parquet with an index": lambda path: (
        FRAME.set_axis(np.arange(272) ** 2).assign(note="a\tb").to_parquet(path)
    ),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_each_kind_gives_the_clean_result(run, tmp_path, kind):
    WRITERS[kind](tmp_path / "file")
    assert run("file")[0] == run("clean.csv")[0] is not None


def test_sheets(run, tmp_path):
    workbook(tmp_path / "book.xlsx", notes=[["x"], [1]], data=ROWS)
    assert "'notes'" in run("book.xlsx")[1] and "no sheet" in run("book.xlsx", "--sheet", "none")[1]
    assert (
        run("book.xlsx", "--sheet", "data") == run("book.xlsx", "--sheet", "3") == run("clean.csv")
    )


@pytest.mark.parametrize(
    "write", [pd.DataFrame.to_parquet, lambda f, path: f.to_excel(path, index=False)]
)
def test_missing_cells(run, tmp_path, write):
    write(pd.concat([FRAME[:5], pd.DataFrame({"waiting": [60.0]}), FRAME[5:]]), tmp_path / "f.xlsx")
    assert "line 7" in run("f.xlsx")[1]
    assert run("f.xlsx", "--skip-missing")[0] == run("clean.csv")[0]


@pytest.mark.parametrize("kind", ["gzip", "zip", "workbook", "parquet"])
def test_a_file_that_is_cut_short_or_too_large(run, tmp_path, monkeypatch, kind):
    WRITERS[kind](path := tmp_path / "file")
    (tmp_path / "cut").write_bytes(path.read_bytes()[:-200])
    assert "damaged" in run("cut")[1]
    monkeypatch.setattr(containers, "WORKBOOK_LIMIT", 1000)
    monkeypatch.setattr(containers._refuse_size, "__defaults__", (1000,))
    assert "more than the limit" in run("file")[1]


def test_weights_and_sampling(run):
    expected = bj.fit(
        FRAME.eruptions, sample_weight=FRAME.waiting, sampling="weighted", warp="auto"
    )
    found, _ = run("clean.csv", "--weights", "waiting", "--sampling", "weighted", "--warp", "auto")
    assert found["weights"] == expected.dist.weights.tolist() and found["support"] == [None, None]


def test_a_row_of_totals_is_left_out(run, tmp_path):
    totals = f"{FRAME.eruptions.sum():.3f},{FRAME.waiting.sum()}\n"
    (tmp_path / "totals.csv").write_bytes(CSV + totals.encode())
    found, warning = run("totals.csv")
    assert found == run("clean.csv")[0] and "line 274" in warning
