"""Tables as spreadsheets hold them: typed cells, formulas, units, amounts and totals."""

import datetime
import decimal
import io
import re
import shlex
import warnings
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bernjax import _reader
from bernjax._cli import arguments, command
from bernjax._reader import decoding

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VALUES = [3.6, 1.8, 3.333, 4.0, 2.25]
BODY = "".join(f"{name},{x},{k}\n" for k, (name, x) in enumerate(zip("abcde", VALUES, strict=True)))
TABLE = f"place,x,w\n{BODY}"


def read_column(content, flags=""):
    stream = io.BytesIO(content.encode() if isinstance(content, str) else content)
    parsed = arguments.parse(["fit", "-", *shlex.split(flags)])
    return _reader.read_column(stream, command.hints_of(parsed), parsed.support)


def read(content, flags=""):
    return read_column(content, flags).data.tolist()


def refusal(content, flags=""):
    with pytest.raises(ValueError) as caught:
        read(content, flags)
    return str(caught.value)


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


def workbook(*rows, edits=(), notes=None):
    """`edits` change the XML, to what programs other than openpyxl write."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if notes:
        book.create_sheet("Notes", 0).append([notes])
    book.save(content := io.BytesIO())
    archive = zipfile.ZipFile(content)
    parts = {name: archive.read(name).decode() for name in archive.namelist()}
    for old, new in edits:
        assert any(re.search(old, text) for text in parts.values())
        parts = {name: re.sub(old, new, text) for name, text in parts.items()}
    return zipped(parts)


def parquet(**columns):
    pq.write_table(pa.table(columns), content := io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize("flags", ["", "--decimal comma", "--decimal point"])
def test_a_typed_number_does_not_depend_on_the_decimal_mark(flags):
    numbers = [1.125, -20.5, 1000.0, 0.00001]
    decimals = [decimal.Decimal(str(x)) for x in numbers]
    for content in (
        workbook(["x"], *zip(numbers)),
        parquet(x=numbers),
        parquet(x=decimals),
        parquet(x=pa.array(numbers, pa.float32())),
        parquet(x=pa.array(numbers).dictionary_encode()),
    ):
        assert read(content, flags) == numbers


def test_typed_numbers_beside_text_with_decimal_commas():
    content = workbook(["x"], ["1.234,5"], [1.125], ["2,5"], [3.6], ["2.000"])
    assert read(content) == [1234.5, 1.125, 2.5, 3.6, 2000]
    found = read_column(parquet(x=["1,5", "2,25"], w=[1.125, 2.0]), "--column x --weights w")
    assert (found.data.tolist(), found.weights.tolist()) == ([1.5, 2.25], [1.125, 2])
    assert "is '1.125'" in refusal(workbook(["x"], [0.5], [1.125]), "--support 0 1")


@settings(max_examples=30)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=4))
def test_any_float_in_parquet_is_read_exactly(numbers):
    assert read(parquet(x=numbers), "--decimal comma") == numbers


@pytest.mark.parametrize("cell", [datetime.date(2024, 1, 3), datetime.timedelta(hours=5)], ids=str)
def test_typed_dates_and_durations_are_not_numbers(cell):
    for content in (workbook(["k", "t"], [1, cell], [2, cell]), parquet(k=[1, 2], t=[cell] * 2)):
        assert "Convert dates and times to numbers" in refusal(content, "--column 2")


FORMULAS = [["a", "b"], [1.5, 3], [2.5, "=A3*2"], [4, "=A4*2"]]
NO_RESULT, RECALCULATED = r"<v ?/>|<v></v>", (' fullCalcOnLoad="1"', "")


@pytest.mark.parametrize("edits", [(), [(NO_RESULT, "<v>0</v>")]], ids=["no result", "zero"])
def test_formulas_that_were_never_calculated_are_refused_with_the_cell(edits):
    content = workbook(*FORMULAS, edits=edits)
    assert "Cell B3 of 'b' has a formula" in refusal(content, "--column b --skip-missing")
    assert "Cell B3" in refusal(content, "--column a --weights b")
    assert "2 columns of numbers" in refusal(content)
    assert "Cell A4" in refusal(workbook(["x"], [1], [2], ["=A3+1"], edits=edits))
    assert read(content, "--column a") == [1.5, 2.5, 4]


def test_formulas_that_were_calculated_give_their_results():
    results = [(rf"(A3\*2</f>)({NO_RESULT})", r"\1<v>5</v>"), (NO_RESULT, "<v>0</v>")]
    assert read(workbook(*FORMULAS, edits=[*results, RECALCULATED]), "--column b") == [3, 5, 0]
    empty_text = [results[0], ('<c r="B4"', '<c r="B4" t="str"'), RECALCULATED]
    assert "1 of 3 values of 'b' are missing" in refusal(
        workbook(*FORMULAS, edits=empty_text), "--column b"
    )


def test_a_sheet_of_notes_needs_no_choice():
    assert read(workbook(["x"], *zip(VALUES), notes="Measured in May")) == VALUES


@pytest.mark.parametrize(
    ("codebook", "table"),
    [("codebook.csv", "survey.txt"), ("doc/variables.tsv", "data/survey.dat"), ("a.csv", "b.csv")],
)
def test_a_zip_of_a_codebook_and_a_table_lists_both(codebook, table):
    content = zipped({codebook: "name,x\nplace,1\nx,2\n", table: TABLE, "README.md": "1\n"})
    message = refusal(content, "--column x")
    assert message.endswith(f"--member one of these: {codebook!r}, {table!r}.")
    for name in (table, table.split("/")[-1]):
        assert read(content, f"--column x --member {name}") == VALUES
    assert "no file 'other'" in refusal(content, "--member other")


def test_documents_in_a_zip_need_no_choice():
    members = {"codebook.txt": "x 1\nw 2\n", "survey.txt": TABLE, "Guide.PDF": "%PDF-"}
    assert read(zipped(members), "--column x") == VALUES
    assert "Leave out --member" in refusal(TABLE, "--member survey.txt")


@pytest.mark.parametrize("units", [",min,kg", "-,[m/s],-", "Where?,How long?,\n,min,kg"])
@pytest.mark.parametrize("column", ["x", "2"])
def test_a_row_of_units_is_left_out_and_said_so(units, column):
    with pytest.warns(UserWarning, match="Line [23], .* left out as part of the header"):
        found = read_column(f"place,x,w\n{units}\n{BODY}", f"--column {column}")
    assert (found.name, found.data.tolist()) == ("x", VALUES)


@pytest.mark.parametrize("flags", ["--column x", "--column x --weights w"])
def test_units_that_resemble_numbers_get_advice_that_works(flags):
    content = f"place,x,w\n,1/s,1000 kg\n{BODY}"
    advice = re.search(r"pass (--skip-lines.*)\.", refusal(content, flags))[1]
    assert read(content, f"{flags} {advice}") == VALUES


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ('k,x\na,"$1,200"\nb,$950\nc,"-$2,500"\nd,0\n', [1200, 950, -2500, 0]),
        ('k,x\na,"$1,200.50"\nb,($3.25)\nc,$ (4)\n', [1200.5, -3.25, -4]),
        ("x\n£1,200\n£950\n", [1200, 950]),
        ("k;x\na;1.200,50 €\nb;-3,25\xa0€\n", [1200.5, -3.25]),
        ("k;x\na;R$ 1.200,50\nb;R$ 7\n", [1200.5, 7]),
        ("k,x\na,12.5%\nb,7 %\n", [12.5, 7]),
    ],
)
def test_amounts_and_percentages(content, values):
    assert read(content) == read(content, "--column x") == values
    assert read_column(content).name == ("x (%)" if "%" in content else "x")


def test_amounts_in_a_code_page():
    assert read("k;x\na;12,50 €\nb;3 €\n".encode("cp1252")) == [12.5, 3]
    assert read("k,x\na,£12.50\nb,£3\n".encode("cp1252")) == [12.5, 3]


@pytest.mark.parametrize("cells", ["$5\n$6\n€7", "5%\n6%\n0.07", "0.05\n0.06\n7%"])
def test_a_column_in_two_units_is_refused(cells):
    assert re.search("line 4.* in one unit", refusal(f"x\n{cells}\n"))


def test_an_ambiguous_amount_names_a_flag_that_works():
    content = 'k,x\na,"€1,659"\nb,"€1,712"\n'
    assert "--decimal comma for the second" in refusal(content)
    assert read(content, "--decimal comma") == [1.659, 1.712]
    with pytest.warns(UserWarning, match="the only one of numbers with no unit"):
        assert read("price,count\n$5,1\n$6,2\n") == [1, 2]
    with pytest.warns(UserWarning, match="'2.500' was read as 2.5.*--decimal comma"):
        read("x\n980\n1.234\n2.500\n")
    assert read("x\n980\n1.234\n2.500\n", "--decimal comma") == [980, 1234, 2500]


TOTALS = {
    "labelled": TABLE + "Total,14.983,10\n",
    "unlabelled": TABLE + ",14.983,10\n",
    "rounded": TABLE + "\n,15,\n\n",
    "with a mean": TABLE + '"Grand total:",15,10\nMean,3,2\n',
    "with no value here": TABLE + "TOTAL,,10\n",
    "with the label in the column": TABLE + ",Total,10\n",
    "a pivot table's margin": TABLE + "All,3.1,2\n",
    "an unlabelled mean": TABLE + ",2.9966,2\n",
    "in German": (TABLE + "Summe,14.983,10\n").replace(",", ";").replace(".", ","),
    "at the top": f"place,x,w\nTotal,14.983,10\n{BODY}",
    "subtotals": TABLE.replace("c,", "North Total,5.4,1\nc,") + "South Total,9.583,9\nTotal,15,10",
    "an uncalculated sum": workbook(
        ["k", "x"], *zip("abcde", VALUES, strict=True), ["Total", "=SUM(B2:B6)"]
    ),
}


@pytest.mark.parametrize("form", TOTALS)
def test_totals_are_left_out_and_said_so(form):
    with pytest.warns(UserWarning, match=r"Left out \d rows? of totals .*line \d.*--keep-totals"):
        assert read(TOTALS[form], "--column x --support 0 4") == VALUES


def test_totals_leave_the_weights_too_and_can_be_kept():
    with pytest.warns(UserWarning, match="line 7 is labelled 'Total'"):
        found = read_column(TOTALS["labelled"], "--column x --weights w")
    assert found.weights.tolist() == [0, 1, 2, 3, 4]
    for form in ("labelled", "unlabelled"):
        assert read(TOTALS[form], "--column x --keep-totals") == [*VALUES, 14.983]


@pytest.mark.parametrize("label", ["Average", "Total cholesterol", "Total", "summer", "Max"])
def test_a_category_is_not_taken_for_a_total(label, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK", 256)
    values = np.random.default_rng(0).integers(1, 9, 1500).tolist()
    rows = (f"{label if k % 3 == 2 else 'other'},{x}\n" for k, x in enumerate(values))
    assert read("kind,x\n" + "".join(rows)) == values


def test_a_missing_value_in_a_category_named_total_is_not_dropped_in_silence():
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert read("k,x\nTotal,1\nother,7\nTotal,\nTotal,3\nother,9\n") == [1, 7, 3, 9]
    assert "line 4" in str(caught[0].message)


def test_a_lone_label_that_sums_nothing_is_fitted_and_mentioned():
    with pytest.warns(UserWarning, match="Line 7 is labelled 'Mean', and was fitted"):
        assert read(TABLE + "Mean,3,2\nSD,0.9,1.6\n", "--column x") == [*VALUES, 3, 0.9]


def test_a_total_under_a_file_that_goes_into_a_sketch(monkeypatch):
    monkeypatch.setattr(_reader, "KEPT_VALUES", 500)
    monkeypatch.setattr(decoding, "BLOCK", 4096)
    values = np.random.default_rng(0).random(3000)
    content = "\n".join(map(str, [*values.tolist(), values.sum()]))
    with pytest.warns(UserWarning, match="line 3001 is the sum"):
        assert read_column(content, "--support 0 1").data.n == 3000
    assert "lie outside the support" in refusal(content, "--support 0 0.9 --keep-totals")
