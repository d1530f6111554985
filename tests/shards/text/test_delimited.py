"""Reading delimited text, as people and programs write it."""

import csv
import gzip
import io
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedlsq.shards.names import column_key
from fedlsq.shards.tables.files import open_table
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError, PrivateInputError

CLEAN = "y,größe,town\n1.5,70,Zürich\n-2.25,,New York\n1200.125,64,Zürich\n"
EXPECTED = {"y": [1.5, -2.25, 1200.125], "größe": [70, None, 64], "town": ["Zürich", "New York", "Zürich"]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADLESS = CLEAN.partition("\n")[2]


@pytest.fixture
def table(tmp_path):
    def opened(content, **options):
        path = tmp_path / "site.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_table(path, TableOptions(**options)).for_fitting()

    return opened


def values(table):
    [frame] = table.chunks(table.names)
    return {column_key(name): [None if pd.isna(cell) else cell for cell in frame[name]] for name in frame}


SAME = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": "".join(
        '"' + line.replace(";", '","') + '"\n' for line in EUROPEAN.splitlines()
    ),
    "thousands": CLEAN.replace("1200.125", '"1,200.125"'),
    "european thousands": EUROPEAN.replace("1200", "1.200"),
    "thin thousands": EUROPEAN.replace("1200", "1\u202f200"),
    "typeset minus": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("70", "７０"),
    "aligned": '  y  größe town\n 1.5 70 Zürich\n-2.25\tNA  "New York" \n1200.125 64 Zürich',
    "padded": CLEAN.replace(",", " , "),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decomposed": unicodedata.normalize("NFD", CLEAN),
    "upper-case header": "Y, GRÖSSE\u00a0,Town\n" + HEADLESS,
    "title": "Site report, 2024\n\n" + CLEAN,
    "padded title": "Report;;\nYear;2024;\n;;\n" + EUROPEAN,
    "comments": "# by a, b, c\n" + CLEAN + "# end\n",
    "commented header": "# " + CLEAN,
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "spare delimiter": CLEAN.replace("\n", ",\n"),
    "spare delimiter in rows": "y,größe,town\n" + HEADLESS.replace("\n", ",\n"),
    "spare delimiter in header": "y,größe,town,\n" + HEADLESS,
    "row numbers": "".join(f'"{at or ""}",{line}\n' for at, line in enumerate(CLEAN.splitlines())),
    "line break in a cell": CLEAN.replace("New York", '"New\nYork"'),
    "gzip": gzip.compress(CLEAN.encode()),
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]},
    **{f"missing as {word}": CLEAN.replace(",,", f",{word},") for word in ["NA", "?", ".", " NA ", "#N/A"]},
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_table_however_it_is_saved(table, name):
    assert values(table(SAME[name])) == {column_key(name): cells for name, cells in EXPECTED.items()}


@pytest.mark.parametrize(
    ("content", "cause", "options", "x"),
    [
        ("1,2\n3,4\n", "line 1 looks like data.*--columns", {"columns": ("x", "y")}, [1, 3]),
        ("Title\n1,2.5\n3,4.5\n", "line 2 looks like data", {"columns": ("x", "y")}, [1, 3]),
        ("a,2\nb,4\n", "looks like data", {"columns": ("x", "y")}, ["a", "b"]),
        ("x,2019,2020\n1,2,3\n", "--header-row 1", {"header_row": 1}, [1]),
        ('x,y\n"1,234",1.5\n', "line 2.*'1,234'.*--decimal", {"decimal": "point"}, [1234]),
        ("x;y\n1,234;1\n", "--decimal", {"decimal": ","}, [1.234]),
        ("x;y\n1.234;1\n", "--decimal", {"decimal": "."}, [1.234]),
        ("x;y\n1.234;1,5\n", "--decimal", {"decimal": ","}, [1234]),
        ("x\n1\nn.d.\n2\n", "line 3.*--missing 'n.d.'", {"missing": ("n.d.",)}, [1, None, 2]),
        ("x,y\nn.d.,1\n2,2\n", "line 2.*--missing 'n.d.'", {"missing": ("n.d.",)}, [None, 2]),
        ("x\n01\n2\n3+\n", "line 4.*--text 'x'", {"text": ("X",)}, ["01", "2", "3+"]),
        ("x,y\n5%,1\n7%,2\n", "line 2.*symbol", {"text": ("x",)}, ["5%", "7%"]),
        ("x\n1\n-inf\n", "line 3.*infinite", {"missing": ("-inf",)}, [1, None]),
        ("x,y\na,1\nb,2\nTotal,3\n", "line 4.*totals", {"text": ("x",)}, ["a", "b", "Total"]),
        ("x,y\nМосква,1\n".encode("cp1251"), "--encoding", {"encoding": "cp1251"}, ["Москва"]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(table, content, cause, options, x):
    with pytest.raises(InputError, match=rf"site\.csv.*{cause}"):
        values(table(content))
    assert values(table(content, **options))["x"] == x


@pytest.mark.parametrize(
    ("content", "options", "x"),
    [
        ("x;y\n1,234;0,5\n", {}, [1.234]),
        ("x;y\n1.234;0.5\n", {}, [1.234]),
        ("x\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ("x\nNew York\nSan Jose\nOslo\n", {}, ["New York", "San Jose", "Oslo"]),
        ("x,y\na;b,1\nc;d,2\n", {}, ["a;b", "c;d"]),
        ('x,y\n5" pipe,1\n"a ""b"", c",2\n', {}, ['5" pipe', 'a "b", c']),
        ("x,y\nTRUE,1\nfalse,2\n,3\n", {}, ["True", "False", None]),
        ("x,y\nNone,1\nmild,2\n", {}, ["None", "mild"]),
        ("x,y\n<5,1\n5-9,1\n>9,2\n", {}, ["<5", "5-9", ">9"]),
        ("x,y\n#N/A,1\n2,2\n", {}, [None, 2]),
        ("#,x\n1,2\n", {}, [2]),
        ("x,y\ntotal,1\npartial,2\ntotal,3\n", {}, ["total", "partial", "total"]),
        ("x,y\n9007199254740993,1\n", {}, [9007199254740993]),
        ("x,y\n", {}, []),
        ("Title\nx,y\n", {}, []),
        ("x,y\n-999.0,1\n2,2\n", {"missing": ("-999",)}, [None, 2]),
        ("x:y\n1:2\n", {"delimiter": ":"}, [1]),
        ("X,Y\n1,2\n", {"columns": ("x", "y")}, [1]),
        ("a,b\nkg,m\n1,2\n", {"columns": ("x", "y"), "header_row": 2}, [1]),
    ],
)
def test_cells(table, content, options, x):
    assert values(table(content, **options))["x"] == x


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("x,y\n1,2\n3,4,5\n6,7\n", {}, "line 3 has 3 cells where 2"),
        ("x,y\n1,2\n3\n", {}, "line 3 has 1 cell where 2"),
        ("x,y\n1,2,3\n4,5,6\n", {}, "line 2 has 3 cells where 2"),
        ("x,y,z\n1,2\n4,5\n", {}, "line 2 has 2 cells where 3"),
        ("x,y\n" + "1,2,\n" * 300 + "1,2,5\n", {}, "line 302 has more cells"),
        ('x,y\n1,"a\n2,b\n3,"c"\n', {}, "line 2: a quote"),
        ("x,y, X\n1,2,3\n", {}, "columns 1 and 3 are both named"),
        ("x;y\n1,5;1\n2.5;1\n", {}, "line 3.*another decimal mark.*line 2"),
        ("x;y\n1.5;1\n", {"decimal": ","}, "line 2.*--decimal"),
        ("x,y\n1,2\nx,y\n3,4\n", {}, "line 3.*text in a column of numbers"),
        ("1,2,3\n", {"columns": ("x", "y")}, "3 columns, but --columns names 2"),
        ("a,b\n1,2\n", {"columns": ("x", "y")}, "looks like a header"),
        ("x,y\n1,2\n", {"text": ("z",)}, "no column 'z'"),
        ("x,y\n1,2\n", {"header_row": 9}, "--header-row"),
        ("x,größe\n1,a\n".encode() + b"2,\xff\n", {}, "line 3 is not valid utf-8"),
        # The bytes name the test, so they must not hold the time: each worker collects on its own.
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "truncated"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "not text"),
        ("\n \n", {}, "empty"),
    ],
)
def test_a_bad_file_names_the_cause(table, content, options, cause):
    with pytest.raises(InputError, match=rf"site\.csv.*{cause}"):
        values(table(content, **options))


@pytest.mark.parametrize(
    "options", [{"delimiter": "ab"}, {"decimal": ";"}, {"encoding": "hex"}, {"header_row": 0}]
)
def test_a_bad_option_names_its_flag(options):
    with pytest.raises(InputError, match=f"^--{next(iter(options)).replace('_', '-')}"):
        TableOptions(**options)


@pytest.mark.parametrize(
    "cell", ["Smith\x1b[2J", "1e", "1.2.3", "12 kg", "0x10", "1_0", "True", "1e999", "1-2"]
)
def test_a_stray_cell_far_down_is_private_and_only_matters_in_its_column(table, cell):
    opened = table("x,y\n" + "1.5,2\n" * 300 + f"{cell},2\n")
    assert len(next(opened.chunks(["y"]))) == 301
    with pytest.raises(PrivateInputError, match="line 302, column 'x'") as caught:
        next(opened.chunks(["x"]))
    assert repr(cell) in str(caught.value)
    assert "'x'" in caught.value.public
    assert cell[:5] not in caught.value.public


def test_rows_are_indexed_by_their_line(table):
    opened = table('Title\n\n"x\n(kg)",note\n1,"two\n\nlines"\n\n2,b\n')
    assert next(opened.chunks(["x (kg)"])).index.tolist() == [5, 9]
    assert next(opened.chunks([])).index.tolist() == [5, 9]


def test_a_column_that_is_missing_throughout_is_numeric(table):
    frame = next(table("x,t,y\n?,NA,1\n, ,2\n", text=("t",)).chunks(["x", "t"]))
    assert frame.dtypes.tolist() == [np.float64, np.float64]
    assert frame.isna().all(axis=None)


@pytest.mark.parametrize(("delimiter", "decimal"), [(",", "."), (";", ",")])
def test_numbers_are_correctly_rounded(table, delimiter, decimal):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=2000) * 10.0 ** rng.integers(-30, 30, 2000)
    cells = [spelling.format(number) for number in numbers for spelling in ["{:.17g}", "{:.25e}", "{:.9f}"]]
    text = f"x{delimiter}y\n" + "".join(f"{cell.replace('.', decimal)}{delimiter}1\n" for cell in cells)
    assert values(table(text))["x"] == [float(cell) for cell in cells]


def test_the_digest_follows_the_data_and_the_options(table):
    changed = [
        table(CLEAN),
        table(CLEAN.replace("70", "71")),
        table("z" + CLEAN),
        table(CLEAN, missing=("70",)),
    ]
    assert len({opened.digest() for opened in changed}) == 4
    assert table(CLEAN).digest() == changed[0].digest()


@settings(max_examples=100)
@given(
    rows=st.lists(st.tuples(st.text('a ,;|"#\t\n', max_size=6), st.floats(-99, 99)), min_size=1, max_size=6),
    delimiter=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
)
def test_whatever_the_csv_module_writes_is_read_back(tmp_path_factory, rows, delimiter, quoting):
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=delimiter, quoting=quoting)
    writer.writerows([("note", "x", "y"), *((*row, 0.5) for row in rows)])
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_bytes(stream.getvalue().encode())
    found = values(open_table(path))
    assert found["note"] == [" ".join(note.split()) or None for note, _ in rows]
    assert found["x"] == [x for _, x in rows]


def test_public_tables_equal_pandas(data):
    names = tuple("abcdefghijklmn")
    for path in (data / "tables").iterdir():
        headless = path.suffix == ".data"
        opened = open_table(path, TableOptions(columns=names if headless else None))
        delimiter = ";" if "wine" in path.name else ","
        expected = pd.read_csv(path, sep=delimiter, names=names if headless else None, na_values="?")
        [frame] = opened.chunks(opened.names)
        pd.testing.assert_frame_equal(frame.reset_index(drop=True).astype(expected.dtypes), expected)
