"""Each format of table gives the same columns, and so does a data frame."""

import datetime
import decimal
import re
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fedlsq
from fedlsq.shards.tables import parquet as parquet_table
from fedlsq.shards.tables.files import open_table
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError, PrivateInputError

FRAME = pd.DataFrame(
    {
        " y ": [1.234, np.nan, 3],
        "town": [" Oslo", "NA", "Bern"],
        "smoker": [True, None, False],
        "dose": ["1", "?", "2.5"],
        "day": pd.to_datetime(["2024-01-31", None, "2024-02-01"]),
        "nothing": [None, None, None],
        "n": [1, 2, 3],
    }
)
EXPECTED = pd.DataFrame(
    {
        "y": [1.234, np.nan, 3],
        "town": pd.Categorical(["Oslo", None, "Bern"]),
        "smoker": pd.Categorical(["True", None, "False"]),
        "dose": [1, np.nan, 2.5],
        "day": pd.Categorical(["2024-01-31", None, "2024-02-01"]),
        "nothing": [np.nan] * 3,
        "n": [1.0, 2, 3],
    }
)


def whole(table):
    [frame] = table.chunks(table.names)
    return frame


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("count", [3, 0])
@pytest.mark.parametrize("kind", ["csv", "excel", "parquet", "frame"])
def test_every_format_gives_the_same_columns(tmp_path, kind, count):
    frame, path = FRAME.set_axis([7, 3, 5])[:count], tmp_path / ("t.xlsx" if kind == "excel" else "t")
    if kind != "frame":
        getattr(frame, f"to_{kind}")(path)
    table = FrameTable(frame, "site") if kind == "frame" else open_table(path)
    expected = EXPECTED if count else EXPECTED[:0].astype(float)
    pd.testing.assert_frame_equal(whole(table).reset_index(drop=True), expected)
    assert table.in_memory
    assert len(table.digest()) == 32


def test_a_frame_is_never_changed():
    frame = FRAME.copy()
    chunk = whole(FrameTable(frame, "site"))
    chunk.iloc[0, 0] = 99
    pd.testing.assert_frame_equal(frame, FRAME)


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pd.Categorical([2.0, 1.0], [3.0, 2.0, 1.0]), pd.Categorical(["2", "1"], ["3", "2", "1"])),
        (pd.Categorical(["a ", "a"]), pd.Categorical(["a", "a"])),
        (pd.array([True, None]), pd.Categorical(["True", None])),
        (pd.array([100, None], "Int8"), [100, np.nan]),
        (pd.array([100, None], "int64[pyarrow]"), [100, np.nan]),
        (pd.array(["1.5", None], "string[pyarrow]"), [1.5, np.nan]),
        (pd.arrays.SparseArray([0, 2]), [0.0, 2]),
        (np.array([0.5, 2], np.float32), np.array([0.5, 2], np.float32)),
        (np.array([0.5, 2], ">f8"), [0.5, 2]),
        ([decimal.Decimal("1.5"), "2"], [1.5, 2]),
    ],
)
def test_types_in_a_frame(column, expected):
    found = whole(FrameTable(pd.DataFrame({"x": column}), "site"))
    pd.testing.assert_frame_equal(found, pd.DataFrame({"x": expected}, index=[1, 2]))


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        ([1, "oops", 3], r"row 2.*'oops'.*astype\(\"category\"\)"),
        ([1, True, 3], "row 2.*'True'"),
        ([1, 2, np.inf], "row 3.*infinite"),
        ([1j, 2, 3], "complex"),
        ([[1], [2], [3]], "list"),
        ([datetime.timedelta(1)] * 3, "Timedelta"),
    ],
)
def test_faults_in_a_frame(column, cause):
    table = FrameTable(pd.DataFrame({"x": column}), "site")
    assert len(table.digest()) == 32
    with pytest.raises(PrivateInputError, match=f"^site, .*{cause}"):
        whole(table)


def test_the_digest_of_a_frame_follows_its_cells():
    frames = [FRAME, FRAME[::-1], FRAME.assign(n=0), FRAME.rename(columns={"n": "m"})]
    assert len({FrameTable(frame, "site").digest() for frame in [*frames, FRAME.copy()]}) == 4


def test_a_sheet_with_a_title_a_margin_and_notes_beside_it(tmp_path):
    rows = [["Report"], [], [None, "x", "y"], [None, 1, 2], [], [None, "3,5", 4]]
    frame = whole(open_table(workbook(tmp_path / "t.xlsx", notes=[["Read me"]], data=rows)))
    assert frame.to_dict() == {"x": {4: 1, 6: 3.5}, "y": {4: 2, 6: 4}}


def test_a_formula_gives_its_stored_value_and_a_wrong_recorded_size_loses_nothing(tmp_path):
    path = workbook(tmp_path / "t.xlsx", data=[["x", "y"], [1, "=A2*7"], [2, '=""']])
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet = members["xl/worksheets/sheet2.xml"].replace('ref="A1:B3"', 'ref="A1"')
    sheet = re.sub(r"(A2\*7</f>)<v ?(/>|></v>)", r"\1<v>7</v>", sheet).replace('r="B3"', 'r="B3" t="str"')
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"xl/worksheets/sheet2.xml": sheet}).items():
            archive.writestr(name, content)
    assert whole(open_table(path))["y"].fillna(-1).tolist() == [7, -1]


def test_two_sheets_of_data_need_a_choice(tmp_path):
    path = workbook(tmp_path / "t.xlsx", old=[["x"], [1]], new=[["x"], [2]])
    with pytest.raises(InputError, match=r"'old', 'new'.*--sheet"):
        open_table(path)
    with pytest.raises(InputError, match="no sheet 'newer'"):
        open_table(path, TableOptions(sheet="newer"))
    assert whole(open_table(path, TableOptions(sheet="New")))["x"].tolist() == [2]


@pytest.mark.parametrize(
    ("last", "cause"),
    [(["c", "=B2*2"], "no stored value"), (["c", "#DIV/0!"], "#DIV/0!"), (["Total", 3], "row of totals")],
)
def test_faults_in_a_sheet(tmp_path, last, cause):
    path = workbook(tmp_path / "t.xlsx", data=[["g", "x"], ["a", 1], ["b", 2], last])
    with pytest.raises(InputError, match=f"row 4.*{cause}"):
        whole(open_table(path).for_fitting())


@pytest.mark.parametrize(
    ("name", "extra", "module"), [("t.xlsx", "excel", "openpyxl"), ("t", "parquet", "pyarrow.parquet")]
)
def test_a_truncated_file_and_a_missing_extra(tmp_path, monkeypatch, name, extra, module):
    path = tmp_path / name
    getattr(FRAME, f"to_{extra}")(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="truncated"):
        open_table(path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install \".\[{extra}\]\""):
        open_table(path)


@pytest.fixture
def streamed(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet_table, "STREAM_ABOVE_CELLS", 0)
    columns = {
        "town": [None, None, "1", "1", "Oslo", "Bern", "Oslo", "Bern"],
        "dose": [None, None, "1,234", "2", "0,5", "1", "1", "1"],
        "typo": ["1", "2", "3", "4", "5", "6", "oops", "oops"],
        "flag": [None, None, True, False, True, None, True, True],
        "n": [1, 2, 3, None, 5, 6, 7, 8],
    }
    pq.write_table(pa.table(columns), tmp_path / "t.parquet", row_group_size=2)
    return open_table(tmp_path / "t.parquet")


def test_a_streamed_column_has_one_kind_in_every_chunk(streamed):
    chunks = list(streamed.chunks(["town", "dose", "flag", "n"]))
    assert not streamed.in_memory
    assert [list(map(str, chunk.dtypes)) for chunk in chunks] == [["category", "float64"] * 2] * 4
    assert pd.concat(chunks)["dose"].loc[3:5].tolist() == [1.234, 2, 0.5]
    assert sum(map(len, streamed.chunks([]))) == 8
    with pytest.raises(PrivateInputError, match=r"row 7.*'oops'"):
        next(streamed.chunks(["typo"]))


def test_a_streamed_file_that_changes_is_refused(streamed, tmp_path):
    FRAME.to_parquet(tmp_path / "t.parquet")
    with pytest.raises(InputError, match="changed while it was in use"):
        next(streamed.chunks(["n"]))


SUM_STREAMED_ROWS = """
import re, sys
from pathlib import Path
from fedlsq.shards.tables.files import open_table

def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])

table = open_table(Path(sys.argv[1]))
before = peak()
print(sum(chunk.to_numpy().sum() for chunk in table.chunks(table.names)), peak() - before)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_one_huge_row_group_streams_in_bounded_memory(tmp_path):
    column, path = np.random.default_rng(0).random(6_000_000), tmp_path / "t.parquet"
    pq.write_table(pa.table({f"x{at}": column for at in range(10)}), path, row_group_size=len(column))
    total, grown = subprocess.check_output([sys.executable, "-c", SUM_STREAMED_ROWS, path]).split()
    path.unlink()
    assert float(total) == pytest.approx(10 * column.sum())
    assert int(grown) * 1024 < 10 * column.nbytes / 3


@pytest.mark.parametrize(
    ("writer", "options", "cause"),
    [
        ("to_feather", {}, "an Arrow or Feather file"),
        ("to_pickle", {}, "a pickle"),
        ("to_json", {}, "JSON"),
        ("to_json", {"orient": "records", "indent": 2}, "JSON"),
        ("to_html", {}, "HTML or XML"),
        ("to_xml", {"parser": "etree"}, "HTML or XML"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, writer, options, cause):
    path = tmp_path / "export.xls"
    getattr(pd.DataFrame({"x": [1, 2], "y": [3, 5]}), writer)(path, **options)
    with pytest.raises(InputError, match=f"export.xls is {cause}.*save it as"):
        open_table(path)


@pytest.mark.parametrize("name", ["<table", "<html5>", "[x]", "{x}", "ARROW1", "FEA1"])
def test_a_first_column_may_be_named_as_such_a_format_starts(tmp_path, name):
    (tmp_path / "t.csv").write_text(f"{name},y\n1,2\n3,5\n")
    assert open_table(tmp_path / "t.csv").names == [name, "y"]


@pytest.mark.parametrize("levels", [[1, 2, 10], [0.5, 1.0, 2.5]])
def test_a_categorical_of_numbers_is_one_in_parquet_too(tmp_path, levels):
    frame = pd.DataFrame({"k": pd.Categorical(levels[::-1] * 4), "y": np.arange(12) ** 2})
    frame.to_parquet(tmp_path / "t.parquet")
    means = frame.groupby("k", observed=True).y.mean().to_numpy()
    model = fedlsq.fit("y ~ k", [tmp_path / "t.parquet"])
    assert model.terms == fedlsq.fit("y ~ k", [frame]).terms
    assert model.x == pytest.approx([means[0], *(means[1:] - means[0])])
