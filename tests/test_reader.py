"""The command's reader: files as people save them give the right values, or a clear error."""

import codecs
import csv
import io
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bernjax as bj
from bernjax import _reader as column
from bernjax._reader import decoding, scan
from bernjax._reader.rows import NONE
from bernjax._reader.table import Hints

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VALUES = [3.6, 1.8, 3.333, 4.0]
CLEAN = "eruptions,waiting\n3.6,79\n1.8,54\n3.333,74\n4,62\n"
BODY = CLEAN.partition("\n")[2]
SINGLE = "eruptions\n3.6\n1.8\n3.333\n4\n"
STAN = (
    "# model = geyser\n#   num_samples = 4\nlp__,eruptions\n# Adaptation terminated\n"
    "# Step size = 0.8\n# Diagonal elements of inverse mass matrix:\n# 0.5, 0.7\n"
    "-7.1,3.6\n-7.5,1.8\n-6.9,3.333\n-7,4\n# \n#  Elapsed Time: 0.01 seconds (Warm-up)\n"
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read_column(content, name=None, support=(-np.inf, np.inf), **hints):
    stream = io.BytesIO(content.encode() if isinstance(content, str) else content)
    return column.read_column(stream, Hints(name, **hints), support)


def read(*arguments, **hints):
    return read_column(*arguments, **hints).data.tolist()


NAMED = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "utf-16-be marked": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.replace("waiting", "durée").encode("cp1252"),
    "shift-jis": CLEAN.replace("waiting", "待ち時間").encode("cp932"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "DOS end of file": CLEAN + "\x1a",
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": "  eruptions  waiting \n  3.6   79\n  1.8 \t 54  \n3.333   74\n    4   62\n",
    "padded": CLEAN.replace(",", " , "),
    "no-break spaces": CLEAN.replace(",", "\xa0,").encode("cp1252"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": 'eruptions,waiting\n"3,6",79\n"1,8",54\n"3,333",74\n4,62\n',
    "padded quotes": '"eruptions" , "w"\n"3.6" , "79"\n"1.8" ,"54" \n"3.333",74\n4,62\n',
    "delimiters in quotes": 'note,eruptions\n"a,b;c",3.6\n"x\n1,2",1.8\n"""q""",3.333\n,4\n',
    "sep line": "sep=;\n" + EUROPEAN,
    "unusual sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "title": "Old Faithful\n" + CLEAN,
    "title like the header": "Old Faithful, Yellowstone\n" + CLEAN,
    "title that is the name": "Eruptions\n" + CLEAN,
    "title with quotes": '"Old Faithful" in 1990\n\n' + CLEAN,
    "padded title": "Old Faithful;\n;\n" + EUROPEAN,
    "empty rows": "\n\n" + CLEAN.replace("54\n", "54\n\n,\n  \n") + "\n,\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters in rows": "eruptions,waiting\n" + BODY.replace("\n", ",,\n"),
    "short rows": "eruptions,waiting,note\n3.6,79\n1.8,54,odd\n3.333,74\n4,62\n",
    "a tab after each row": "id\teruptions\tw\n"
    + "".join(f"{k}\t{x}\t7\t\n" for k, x in enumerate(VALUES, 1)),
    "labels with #": "order,eruptions\n#1,3.6\nx,1.8\n#3,3.333\n# 4,4\n",
    "case and spaces": CLEAN.replace("eruptions", "  ERUPTIONS "),
    "NumPy": "# " + CLEAN.replace(",", " "),
    "R": '"eruptions" "waiting"\n"1" 3.6 79\n"2" 1.8 54\n"3" 3.333 74\n"4" 4 62\n',
    "pandas": ",eruptions\n0,3.6\n1,1.8\n2,3.333\n3,4.0\n",
    "other spellings": "eruptions,w\n+3.6,1\n18E-1,2\n\uff13\uff0e333,3\n4.,4\n",
}


@pytest.mark.parametrize("form", NAMED)
def test_a_named_column(form):
    assert read(NAMED[form], "eruptions") == VALUES


UNNAMED = {
    "one column": SINGLE,
    "no header": SINGLE.partition("\n")[2],
    "decimal commas": SINGLE.replace(".", ","),
    "decimal commas, no header": SINGLE.replace(".", ",").partition("\n")[2],
    "a name with a comma": SINGLE.replace("eruptions", "length, in minutes"),
    "title": "Geyser data of 1990\n\n" + SINGLE,
    "final empty lines": SINGLE + "\n \n",
    "beside text": "day,place,x\n2024-01-01,A b,3.6\n2024-01-02,C,1.8\n,D,3.333\n2024-01-04,,4\n",
    "beside text, no header": "Route 66,3.6\nRoute 67,1.8\nRoute 68,3.333\nRoute 69,4\n",
}


@pytest.mark.parametrize("form", UNNAMED)
def test_the_only_column_of_numbers_needs_no_name(form):
    assert read(UNNAMED[form]) == VALUES


@pytest.mark.parametrize("content", [CLEAN, BODY, BODY.replace(",", " ")])
def test_a_column_by_number(content):
    assert read(content, "1") == VALUES
    assert read(content, "2") == [79, 54, 74, 62]


@pytest.mark.parametrize(
    ("name", "page"), [("Durée", "cp1252"), ("Время", "cp1251"), ("時間", "cp932")]
)
def test_a_name_is_found_in_its_code_page(name, page):
    content = CLEAN.replace("eruptions", name).encode(page)
    found = read_column(content, name)
    assert (found.name, found.data.tolist()) == (name, VALUES)
    assert read_column(content, "1", encoding=page).name == name


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ('x\n"1,234.5"\n"2,000"\n7', [1234.5, 2000, 7]),
        ("x;y\n1.234,5;a\n2.000;b\n7;c", [1234.5, 2000, 7]),
        ("x\n1 234,5\n2\u202f000\n\u22127", [1234.5, 2000, -7]),
        ("x\n1'234.5\n7", [1234.5, 7]),
        ("x\n0,125\n1,234", [0.125, 1.234]),
        ("x\n1.234\n2.345", [1.234, 2.345]),
    ],
)
def test_thousands_where_the_column_shows_them(content, values):
    assert read(content) == values


POINT, COMMA = {"decimal": "."}, {"decimal": ","}


@pytest.mark.parametrize(
    ("content", "name", "message", "hints", "values"),
    [
        ("x\n1,234\n2,500", None, "line 2.*1234 or 1.234.*--decimal", POINT, [1234, 2500]),
        ("x\n1,234\n2,500", None, "--decimal comma", COMMA, [1.234, 2.5]),
        ("x;y\n1.234;1\n980;2", "x", "--decimal comma", COMMA, [1234, 980]),
        ("x\ty\n1.234\t1,5\n980\t2", "x", "--decimal point", POINT, [1.234, 980]),
        ('x\n3.6\n"1,234"\n1.8', None, "line 3.*--decimal", POINT, [3.6, 1234, 1.8]),
        ("3,6\n1,8", None, "one number or 2 columns", {"delimiter": NONE}, [3.6, 1.8]),
        ("3,6\n1,8", None, "--delimiter none", COMMA, [3.6, 1.8]),
        ("3,6\n1,8", "2", "--delimiter comma", {"delimiter": ","}, [6, 8]),
        ("a,b\n3,6\n4\n1,8", None, "--delimiter none", {"delimiter": NONE}, [3.6, 4, 1.8]),
        ("x\n100 200\n300 400", None, "--delimiter", {"delimiter": NONE}, [100200, 300400]),
        ("id,2019\n1,5.5\n2,6.5", "2", "--header or --no-header", {"header": True}, [5.5, 6.5]),
        (",0\n0,5.5\n1,6.5", "2", "--header or --no-header", {"header": True}, [5.5, 6.5]),
        ("id,2019\na,5.5\nb,6.5", "2019", "pass --header", {"header": True}, [5.5, 6.5]),
        ("x,5\n1,5.5\n2,6.5", "2", "--no-header", {"header": False}, [5, 5.5, 6.5]),
        ("a,b\n" * 1000 + BODY, "1", "1,000 lines.*--skip-lines", {"skip_lines": 1000}, VALUES),
        ("a:b\n1:2\n3:4", "b", "--delimiter", {"delimiter": ":"}, [2, 4]),
    ],
    ids=lambda value: str(value)[:16],
)
def test_an_ambiguity_names_the_flag_that_settles_it(content, name, message, hints, values):
    with pytest.raises(ValueError, match=message):
        read(content, name)
    assert read(content, name, **hints) == values


REFUSED = {
    "several columns": (CLEAN, None, "2 columns of numbers: 1 'eruptions', 2 'waiting'.*--column"),
    "unknown name": (CLEAN, "length", "no column 'length'.*1 'eruptions', 2 'waiting'"),
    "number too high": (CLEAN, "3", "no column '3'"),
    "twice the name": ("x,x\n1,2.5", "x", "2 columns are named 'x'"),
    "text": (CLEAN + "abc,1\n1_0,2\n", "1", "2 of 6 cells.*line 6, is 'abc'"),
    "text in the first row": ("x\nabout 3.6\n1.8\n4", None, "line 2, is 'about 3.6'"),
    "mistyped first row": ("3..6\n1.8\n4", None, "line 1, is '3..6'"),
    "line after a long cell": ('x,y\n1,"a\nb"\n2,c\n-3-,d', "x", "line 5, is '-3-'"),
    "number broken by a line": ('x,y\n1,a\n"2\n3",b\n4,c', "x", "line 3"),
    "spreadsheet errors": (CLEAN + "#DIV/0!,1\n#####,2\n", "1", "2 of 6 cells.*'#DIV/0!'"),
    "infinite": (SINGLE + "inf\n1e999\n", None, "2 of 6 cells.*'inf'"),
    "both marks": ("x;y\n1,5;a\n2,5;b\n3.5;c", None, "line 4.*one decimal mark"),
    "empty cell": (CLEAN + ",5\n", "1", "1 of 5 .* missing.*line 6, is empty.*--skip-missing"),
    "NA first": ("x\nNA\n1\nnan\n", None, "2 of 3 .* missing.*line 2, is 'NA'"),
    "long row": (CLEAN + "3,6,79\n", "1", "line 6, has 3 cells"),
    "short row between spaces": ("a b\n1.5 2\n3\n4.5 5", "a", "line 3, has 1 cell"),
    "unquoted decimal commas": ("a,b\n3,6,79\n1,8,54", "1", "2 names, but line 3 has 3 cells"),
    "open quote": ('x,y\n1,a\n2,"b\n3,c\n', "x", "line 3 has a quote that is never closed"),
    "open quote at the top": ('x\n"1\n2\n', None, "line 2 has a quote"),
    "long cell": ('x,y\n1,a\n2,"' + "b\n" * 70_000, "x", "line 3 is longer than the limit"),
    "empty": ("", None, "no data"),
    "only a header": ("x,y\n", None, "no data: the only row is 'x,y'"),
    "units in every cell": ("x\n3kg\n4kg\n", None, "without units"),
    "cut archive": (b"PK\x03\x04\x14\x00", None, "damaged or cut short"),
    "xls": (b"\xd0\xcf\x11\xe0", None, "old Excel workbook.*CSV"),
    "other binary": (np.linspace(1, 2, 99).tobytes(), None, "not a text file"),
    "control characters": ("x\n1\n2\n\x1b[2J\x9b\n", None, r"'\\x1b\[2J\\x9b'"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_refusal_names_the_cause(case):
    content, name, message = REFUSED[case]
    with pytest.raises(ValueError, match=message):
        read(content, name)


def test_a_name_in_an_unusual_code_page_asks_for_the_encoding():
    content = CLEAN.replace("eruptions", "время").encode("koi8-r")
    with pytest.raises(ValueError, match="--encoding"):
        read(content, "время")
    assert read(content, "время", encoding="koi8-r") == VALUES


def test_values_outside_the_support_are_reported_by_line():
    assert read(SINGLE, support=(1.8, 4)) == VALUES
    with pytest.raises(ValueError, match=r"2 of 4 values lie outside .*\(2, 3.7\).*line 3"):
        read(SINGLE, support=(2, 3.7))


@pytest.mark.parametrize(
    ("content", "name", "hints", "message"),
    [
        (CLEAN + ",1\nNA,2\n", "1", {"skip_missing": True}, "2 of 6 .* left out.*line 6"),
        (SINGLE.replace("1.8\n", '1.8\n\n""\n') + "\n", None, {}, "2 empty lines, from line 4"),
        ("Old Faithful\n" + SINGLE, None, {}, "Line 2, 'eruptions', was read as the header"),
        (SINGLE.replace("eruptions", "2.5 min"), None, {}, "Line 1, '2.5 min', was read as"),
        ("Old Faithful\n" + BODY, "1", {}, "Line 1 was read as a title"),
        ("Year,1990\n\n" + CLEAN, "eruptions", {}, "all above it as a title"),
        (CLEAN.replace("4,62", "4"), "1", {}, "1 of 4 rows .* 2 cells.*line 5, has 1 cell"),
        ("x,k,note\n3.6,a,\n1.8,b,c,\n3.333,d,\n4,e,\n", "x", {}, "line 3, has 4 cells"),
        (CLEAN.replace("4,62", "eruptions,waiting\n4,62"), "1", {}, "1 line of .* headers.*line 5"),
        ("k,x\n1,3.6\n#2,99\n3,1.8\n4,3.333\n5,4\n", "x", {}, "line 3, is '#2,99'"),
        (STAN, "eruptions", {}, "6 lines of comments.*line 4, is '# Adaptation terminated'"),
    ],
)
def test_what_might_have_been_a_value_is_not_left_out_silently(content, name, hints, message):
    with pytest.warns(UserWarning, match=message):
        assert read(content, name, **hints) == VALUES


@pytest.mark.parametrize("names", ["2019,2020", "0,1", "1,2"])
def test_names_that_are_numbers_are_not_fitted_in_silence(names):
    with pytest.warns(UserWarning, match="Line 1.* was read as values.*--header.*--no-header"):
        read(f"{names}\n{BODY}", "2")
    assert read(f"{names}\n{BODY}", "2", header=True) == [79, 54, 74, 62]
    assert len(read(f"{names}\n{BODY}", "2", header=False)) == 5
    assert len(read(f"{names}\n{BODY}{names}\n", "2")) == 6  # such rows are usual here


def test_a_line_past_the_limit_is_refused_without_reading_on():
    stream = io.BytesIO(b"x\n" + b"1," * 5 * decoding.LINE_LIMIT)
    with pytest.raises(ValueError, match="Line 2 is longer than the limit of 1,000,000"):
        column.read_column(stream, Hints())
    assert stream.tell() < 2 * decoding.LINE_LIMIT


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_characters_and_rows_may_span_blocks(monkeypatch, encoding):
    monkeypatch.setattr(decoding, "BLOCK", 37)
    monkeypatch.setattr(scan, "_CHUNK_ROWS", 100)
    text = "title\r\n" * 20 + "é,x\r\n" + "".join(f'"é\r\n€",{i}.5\r\n' for i in range(1200))
    assert read(text.encode(encoding), skip_lines=15) == [i + 0.5 for i in range(1200)]
    with pytest.raises(ValueError, match="line 2422, is 'é'"):
        read(f"{text}a,é".encode(encoding), skip_lines=15)


def test_lines_are_counted_across_clean_and_faulty_blocks(monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK", 512)
    clean = "1,5;a\n" * 1200
    with pytest.raises(ValueError, match=r"2 of 3,602 cells.*line 2403, is '1\.5'"):
        read(f'x;y\n{clean}\n{clean}1.5;a\n{clean}"?!";a\n')


def test_a_large_file_goes_into_a_sketch_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(column, "KEPT_VALUES", 3000)
    monkeypatch.setattr(decoding, "BLOCK", 4096)
    values = np.random.default_rng(0).beta(2, 5, 150_000)
    content = "\n".join(map(str, values.tolist())).encode()
    expected = sum(bj.Sketch((0, 1)).update(part) for part in np.array_split(values, 40))
    tracemalloc.start()
    try:
        sketch = read_column(content, support=(0, 1)).data
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < values.nbytes
    np.testing.assert_allclose(sketch._moments, expected._moments, rtol=1e-12)
    assert read(content, support=(0, np.inf)) == values.tolist()


@settings(max_examples=200)
@given(
    values=st.lists(st.floats(-1e20, 1e20) | st.integers(-999, 9999), min_size=1, max_size=6),
    notes=st.lists(st.text("ab 1,;|\"'\né", max_size=5), min_size=6, max_size=6),
    order=st.permutations(range(3)),
    width=st.integers(1, 3),
    delimiter=st.sampled_from(",;\t "),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    title=st.sampled_from(["", "Geysers\n", "Survey of 1990, part 2\n\n"]),
)
def test_any_saved_table_gives_its_values(
    values, notes, order, width, delimiter, decimal, quoting, newline, encoding, title
):
    rows = [("Durée", "note", "count")] + [
        (str(value).replace(".", decimal), f"n{note}n", count)
        for count, (value, note) in enumerate(zip(values, notes, strict=False))
    ]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n")
    writer.writerows([row[index] for index in order if index < width] for row in rows)
    content = (title + text.getvalue()).replace("\n", newline).encode(encoding)
    try:
        found = read(content, "durée")
    except ValueError as error:
        assert "--decimal" in str(error)
        found = read(content, "durée", decimal=decimal)
    assert found == values


PIECES = [*'0123,.;"\t\n\r -_e#x\0\x1b\xa0', "\n", "\n", "1.5", "NA", "sep=", "1,234", "x,y\n"]


def outcome(content, name, **hints):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = read(content, name, **hints)
        except ValueError as error:
            assert type(error) is ValueError
            result = str(error)
    return result, [str(warning.message) for warning in caught]


@settings(max_examples=500)
@given(
    start=st.sampled_from([b"", b"", b"x\n1.5\n", b"x;y\n1,5;2\n", b"x y\n1 2\n", b"x,y\n1,2\n"]),
    rest=st.binary(max_size=30)
    | st.lists(st.sampled_from(PIECES), max_size=20).map(lambda parts: "".join(parts).encode()),
    name=st.sampled_from([None, "x", "1", "2"]),
    header=st.sampled_from([None, True, False]),
    encoding=st.sampled_from([None, None, None, "utf-16", "cp1252"]),
)
def test_any_bytes_give_finite_values_or_a_clear_error(start, rest, name, header, encoding):
    result, notes = outcome(start + rest, name, header=header, encoding=encoding)
    if isinstance(result, str):
        assert result.isprintable() and not result[0].islower() and result.endswith(".")
    else:
        assert result and np.isfinite(result).all()
    with pytest.MonkeyPatch.context() as patch:  # whole blocks must read as their rows do
        patch.setattr(scan.Scan, "_at_once", lambda *_: None)
        assert outcome(start + rest, name, header=header, encoding=encoding) == (result, notes)
