"""Each remedy that the reader names is followed here, and gives the right values.

`test_reader.py` and `test_spreadsheets.py` follow those that settle an ambiguous notation.
"""

import bz2
import gzip
import lzma
import re

import pytest

from bernjax._reader import containers

from .test_spreadsheets import parquet, read, refusal, workbook, zipped

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VALUES = [3.6, 1.8, 3.333, 4.0]
BODY = "3.6,79\n1.8,54\n3.333,74\n4,62\n"
TABLE, SINGLE = f"x,w\n{BODY}", "x\n3.6\n1.8\n3.333\n4\n"
NEGATIVE = "x,w\n3.6,1\n1.8,-1\n3.333,2\n4,0\n"

# The file, the flags, and a pattern whose group is the flags that the message advises.
REFUSALS = {
    "a header too short": (
        "a,b\n" + BODY.replace("\n", ",0.5\n"),
        "--column 1",
        r"pass (--skip-lines 1 --no-header)",
    ),
    "words beside numbers": (f"x,2019\n{BODY}", "--column 1", r"Pass (--header)"),
    "a row to omit": (f"x,2019\n{BODY}", "--column 1", r"(--skip-lines 1) to omit"),
    "a bad first row": (f"x,w\n1/s,1\n{BODY}", "--column x", r"pass (--skip-lines .*)\."),
    "one number or two": ("3,6\n1,8\n3,333\n4,0\n", "", r"(--delimiter none) for one number"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_the_flags_in_a_refusal_can_be_pasted(case):
    content, flags, pattern = REFUSALS[case]
    advice = re.search(pattern, refusal(content, flags))[1]
    assert read(content, f"{flags} {advice}") == VALUES


WARNINGS = {
    "a title": (f"Geyser\n{BODY}", "--column 1", r"Pass (--skip-lines 1) to confirm"),
    "a header under a title": (f"Geyser\n{SINGLE}", "", r"Pass (.*) to confirm"),
    "a header under a number": (f"Year,1990\n\n{TABLE}", "--column x", r"Pass (.*) to confirm"),
    "a header with a number": (SINGLE.replace("x", "2.5 min"), "", r"Pass (--header) to confirm"),
    "years": (f"2019,2020\n{BODY}", "--column 1", r"pass (--header)"),
    "a label": ("k,x\na,3.6\nMean,1.8\nc,3.333\nd,4\n", "", r"pass (--keep-totals)"),
}


@pytest.mark.parametrize("case", WARNINGS)
def test_the_flags_in_a_warning_settle_it(case):
    content, flags, pattern = WARNINGS[case]
    with pytest.warns(UserWarning, match=pattern) as caught:
        read(content, flags)
    advice = re.search(pattern, str(caught[0].message))[1]
    assert read(content, f"{flags} {advice}") == VALUES


# The file, the flags, the advice, and the flags of someone who takes it.
CHOICES = [
    (TABLE, "", "Choose one with --column", "--column x"),
    (TABLE, "--column y", "--column the name or the number", "--column 1"),
    (f"x,x\n{BODY}", "--column x", "--column the number of one", "--column 1"),
    (TABLE, "--column x --weights x", "Name another column", "--column x --weights w"),
    (TABLE, "--column x --weights v", "--weights the name or", "--column x --weights 2"),
    (SINGLE, "--support 2 5", "Widen --support", "--support 1 5"),
    (SINGLE, "--support 2 5", "or leave it out", ""),
    (SINGLE, "--sheet 1", "Leave out --sheet", ""),
    (parquet(x=VALUES, y=[True] * 4), "--column y", "type bool. Convert it", "--column x"),
    ("x,y\n3.6,\n1.8,\n3.333,\n4,\n", "--column y --skip-missing", "no values in 'y'. Choose", ""),
    (parquet(x=VALUES), "--member a", "Leave out --member", ""),
    (parquet(x=VALUES, y=[None] * 4), "--column y --skip-missing", "another with --column", ""),
    (workbook(["x"], *zip(VALUES), notes=7), "", "Choose one with --sheet", "--sheet 2"),
    (
        workbook(["x"], *zip(VALUES)),
        "--sheet a",
        "--sheet one of these: 1 'Sheet'",
        "--sheet Sheet",
    ),
    (SINGLE.encode("utf-32-le"), "", "name its encoding with --encoding", "--encoding utf-32-le"),
    ("notes\n" * 1000 + SINGLE, "", "--skip-lines N", "--skip-lines 1000"),
]


@pytest.mark.parametrize(
    ("content", "flags", "advice", "mended"), CHOICES, ids=[c[2] for c in CHOICES]
)
def test_another_choice_of_flags(content, flags, advice, mended):
    assert advice in refusal(content, flags)
    assert read(content, mended) == VALUES


# What stands for the row 1.8,54 in the table, the advice, and that row once it is mended.
EDITS = [
    ("1.8,54,Smith", "quote cells that contain the delimiter", '1.8,"54,Smith"'),
    ("1.8 min,54", "a number with no unit", "1.8,54"),
    ("1.8,54\nSource: a ranger", "Delete any line that is a note", "1.8,54"),
    ("NA,54", "Fill them in", "1.8,54"),
    ('"1,8",54', "Use one decimal mark throughout", "1.8,54"),
    ("180%,54", "in one unit", "1.8,54"),
    ("0:01:48,54", "Convert dates and times to numbers", "1.8,54"),
    ('1.8,"5" tall"', "a quote inside a quoted cell is written twice", '1.8,"5"" tall"'),
    ('1.8,"' + "b\n" * 70_000, "a quote that is never closed", '1.8,"b"'),
]


@pytest.mark.parametrize(("row", "advice", "mended"), EDITS, ids=[edit[1] for edit in EDITS])
def test_an_edit_of_the_file(row, advice, mended):
    assert advice in refusal(TABLE.replace("1.8,54", row), "--column x")
    assert read(TABLE.replace("1.8,54", mended), "--column x") == VALUES


def test_a_cell_that_is_emptied_and_skipped():
    assert "empty it and pass --skip-missing" in refusal(f"{TABLE}<0.5,1\n", "--column x")
    with pytest.warns(UserWarning, match="1 of 5 .* left out"):
        assert read(f"{TABLE},1\n", "--column x --skip-missing") == VALUES


def test_negative_numbers_and_weights():
    for cell in ("(2.5)", "2.5-"):
        assert "a minus sign before it" in refusal(f"{SINGLE}{cell}\n")
    assert read(f"{SINGLE}-2.5\n") == [*VALUES, -2.5]
    assert "Use 0 or more" in refusal(NEGATIVE, "--weights w")
    assert read(NEGATIVE.replace("-1", "0"), "--weights w") == VALUES


def test_row_names_that_the_header_lacks():
    content = "x,w\n" + "".join(f"r,{row}\n" for row in BODY.split())
    assert "Name every column" in refusal(content, "--column x")
    assert read(f"name,{content}", "--column x") == VALUES


@pytest.mark.parametrize(("library", "command"), [(bz2, "bzip2 -dc"), (lzma, "xz -dc")])
def test_a_compression_that_must_be_unpacked(library, command):
    packed = library.compress(SINGLE.encode())
    assert f"`{command} FILE | bernjax fit -`" in refusal(packed)
    assert read(library.decompress(packed)) == VALUES


def test_an_archive_that_is_too_deep_or_too_large(monkeypatch):
    twice = gzip.compress(zipped({"a.csv": SINGLE}))
    assert "Unpack it first" in refusal(gzip.compress(twice))
    assert read(twice) == VALUES
    monkeypatch.setattr(containers._refuse_size, "__defaults__", (10,))
    assert "Plain text has no limit" in refusal(gzip.compress(SINGLE.encode()))
    assert read(SINGLE) == VALUES
