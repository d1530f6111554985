"""SPSS, Stata, SAS and .xls files, against the same rows in a DataFrame."""

import datetime
import gzip
import struct
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlwt
from numpy.testing import assert_allclose

import fedlsq
from fedlsq.shards.tables import frame as frames
from fedlsq.shards.tables.files import open_table
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError, PrivateInputError
from support.regression import assert_same_fit, cut, patients, pooled

PAIN = {1: "none", 2: "mild", 3: "bad"}
FRAME = patients(150).assign(
    day=[datetime.date(2020, 1, 1) + datetime.timedelta(7 * at) for at in range(150)]
)
NAMED = FRAME.assign(k=pd.Categorical(FRAME.k.map(PAIN), PAIN.values()), days=np.arange(150) * 7)
KINDS = ("sav", "dta", "xpt", "xls")


def write(path, frame, **options):
    if path.suffix == ".xls":
        book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YYYY")
        book.add_sheet("Notes").write(0, 0, "Read me")
        sheet = book.add_sheet("Data")
        for number, row in enumerate([frame.columns, *frame.astype(object).to_numpy()]):
            for at, cell in enumerate(row):
                sheet.write(number, at, cell, *[dated] * isinstance(cell, datetime.date))
        book.save(path)
    else:
        getattr(pyreadstat, f"write_{path.suffix[1:].replace('xpt', 'xport')}")(frame, str(path), **options)
    return path


def test_sites_with_five_formats_agree_on_labels_and_dates(tmp_path):
    parts, named = cut(FRAME, 5), cut(NAMED.drop(columns="days"), 5)
    named[4].assign(day=[f"{day:%d.%m.%Y}" for day in named[4].day]).to_csv(tmp_path / "e.csv", index=False)
    files = [
        write(tmp_path / "a.sav", parts[0], variable_value_labels={"k": PAIN}),
        write(
            tmp_path / "b.dta",
            parts[1].eval("k = 10 * k"),
            variable_value_labels={"k": {10 * at: each for at, each in PAIN.items()}},
        ),
        write(tmp_path / "c.xpt", named[2].astype({"k": str})),
        write(tmp_path / "d.xls", named[3]),
        tmp_path / "e.csv",
    ]
    model = fedlsq.fit("y ~ x + k + g + I(day - '2020-01-01')", files)
    expected = pooled("y ~ x + k + g + days", [NAMED])
    assert (model.terms[2:4], model.warnings) == (["k[T.mild]", "k[T.bad]"], [])
    assert_allclose([model.x, model.bse], [expected.params, expected.bse], 1e-9)


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_declared_and_tagged_missing_values_and_partly_labelled_numbers(tmp_path, kind):
    gap = 9 if kind == "sav" else "a"
    stored = FRAME.astype({"k": object, "z": object})
    stored.loc[:4, "k"], stored.loc[5:7, "z"] = gap, gap
    missing = (
        {"missing_ranges": {"k": [9], "z": [{"lo": 8, "hi": 99}]}}
        if kind == "sav"
        else {"missing_user_values": {"k": ["a"], "z": ["a"]}}
    )
    labels = {"k": PAIN | {gap: "refused"}, "z": {1: "lowest", gap: "unknown"}}
    path = write(tmp_path / f"t.{kind}", stored.infer_objects(), variable_value_labels=labels, **missing)
    model = fedlsq.fit("y ~ k + z", [path])
    assert_same_fit(model, pooled("y ~ k + z", [NAMED[8:]]))
    assert model.dropped_by_column == {"k": 5, "z": 3}
    assert_same_fit(fedlsq.fit("y ~ k + z", [path], codes="k"), pooled("y ~ k + z", [FRAME[8:]]))


def test_missing_takes_a_code_or_a_label_and_equal_labels_stay_apart(tmp_path):
    path = write(
        tmp_path / "t.sav", FRAME, variable_value_labels={"k": PAIN, "g": {"a": "same", "b": "same"}}
    )
    for word in (3, "bad"):
        model = fedlsq.fit("y ~ k", [path], missing={"k": word})
        assert (model.terms, model.nobs, model.warnings) == (
            ["Intercept", "k[T.mild]"],
            (FRAME.k < 3).sum(),
            [],
        )
    assert fedlsq.fit("y ~ 0 + g", [path]).terms == ["g[same (a)]", "g[same (b)]", "g[c]"]


def test_single_precision_is_known_by_its_decimals(tmp_path):
    first, second = cut(FRAME.assign(dose=FRAME.k / 10).drop(columns="day"), 2)
    first.astype({"dose": np.float32}).to_stata(tmp_path / "a.dta", write_index=False)
    for term in ("factor(dose)", "I(dose == 0.1)", "I(dose > 0.2)", "cut(dose, c(0, 0.1, 0.3))"):
        model = fedlsq.fit(f"y ~ {term}", {"a": tmp_path / "a.dta", "b": second})
        assert_allclose(model.x, fedlsq.fit(f"y ~ {term}", [first, second]).x, 1e-12)


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("sav", "Sepal.Length Petal.Width"),
        ("sas7bdat", "Sepal_Length Petal_Width"),
        ("dta", "sepallength petalwidth"),
    ],
)
def test_files_that_others_wrote(data, kind, names):
    """From R's lm(Sepal.Length ~ log(Petal.Width) + Species, iris)."""
    model = fedlsq.fit(
        "{} ~ log({}) + species".format(*names.split()), [data / f"statistical-formats/iris.{kind}"]
    )
    assert_allclose(
        model.x, [5.79634751, 0.532346425, -0.00457778876, 0.420741316], 0, 1e-6 if kind == "dta" else 1e-8
    )


@pytest.mark.slow(lowest=True)
@pytest.mark.parametrize("kind", [*KINDS, "sas7bdat"])
def test_a_truncated_file_is_named_as_such(tmp_path, request, kind):
    path = tmp_path / f"t.{kind}"
    if kind == "sas7bdat":
        whole = (request.getfixturevalue("data") / "statistical-formats/iris.sas7bdat").read_bytes()
    else:
        whole = write(
            path, FRAME, **{"variable_value_labels": {"k": PAIN}} if kind in ("sav", "dta") else {}
        ).read_bytes()
    last = len(whole.rstrip(b"\0\xff")) - 600 if kind == "xls" else len(whole) - 20
    for size in (40, 500, len(whole) // 160 * 80, last):
        path.write_bytes(whole[:size])
        with pytest.raises(PrivateInputError, match="truncated"):
            open_table(path)


@pytest.mark.parametrize("kind", KINDS)
def test_a_missing_extra_and_a_cell_that_stays_at_the_site(tmp_path, monkeypatch, kind):
    path = write(tmp_path / f"t.{kind}", FRAME.assign(x=["secret", *map(str, range(149))]))
    with pytest.raises(PrivateInputError, match="'secret'") as caught:
        next(open_table(path).chunks(["x"]))
    assert "secret" not in caught.value.public
    module, extra = ("xlrd", "excel") if kind == "xls" else ("pyreadstat", "stats")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install \".\[{extra}\]\""):
        open_table(path)


@pytest.mark.slow(lowest=True)
@pytest.mark.parametrize("kind", KINDS[:3])
def test_too_many_cells(tmp_path, monkeypatch, kind):
    path = write(tmp_path / f"t.{kind}", FRAME)
    monkeypatch.setattr(frames, "MAX_CELLS", FRAME.size)
    open_table(path)
    monkeypatch.setattr(frames, "MAX_CELLS", FRAME.size - 1)
    with pytest.raises(InputError, match="more than 1,049 cells"):
        open_table(path)


@pytest.mark.parametrize(
    ("name", "content", "line"),
    [
        ("t.rds", b"X\n\0\0\0\3", r"write.csv\(readRDS\('.*t.rds'\), '.*t.csv'"),
        ("t", b"RDX3\nX\n", r"get\(load\("),
    ],
)
def test_rs_own_files_come_with_the_line_that_converts_them(tmp_path, name, content, line):
    (tmp_path / name).write_bytes(gzip.compress(content))
    with pytest.raises(InputError, match=line):
        open_table(tmp_path / name)


def test_an_old_stata_file_that_has_lost_its_labels_says_so(tmp_path):
    NAMED.drop(columns="day").to_stata(path := tmp_path / "t.dta", version=114)
    assert fedlsq.fit("y ~ k", [path]).warnings == []
    path.write_bytes(path.read_bytes()[:-5])
    assert "lacks the value labels of column 'k'" in fedlsq.fit("y ~ k", [path]).warnings[0]


@pytest.mark.slow
def test_a_damaged_header_is_an_error_and_never_a_crash(tmp_path):
    whole, refused = (
        write(path := tmp_path / "t.sav", FRAME, variable_value_labels={"k": PAIN}).read_bytes(),
        0,
    )
    for at in range(176, 300, 4):
        path.write_bytes(whole[:at] + b"\xff" + whole[at + 1 :])
        try:
            open_table(path)
        except InputError as error:
            refused += "its header cannot be read" in str(error)
    assert refused


def cells(table, name):
    return next(table.chunks([name]))[name].tolist()


@pytest.mark.parametrize("are_whole_files", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("version", [5, 8])
def test_one_of_a_transport_files_data_sets_is_chosen(tmp_path, version, are_whole_files):
    path = tmp_path / "t.xpt"
    first = write(path, FRAME[["y", "x"]], file_format_version=version, table_name="DM").read_bytes()
    second = write(path, FRAME[["z"]][:33], file_format_version=version, table_name="VISITS").read_bytes()
    # The first three records are the header of the whole library.
    path.write_bytes(first + (second if are_whole_files else second[240:]))
    with pytest.raises(InputError, match="has the data sets 'DM', 'VISITS': choose one with --sheet"):
        open_table(path)
    with pytest.raises(InputError, match="has no data set 'AE': it has 'DM', 'VISITS'"):
        open_table(path, TableOptions(sheet="AE"))
    assert_allclose(cells(open_table(path, TableOptions(sheet="dm")), "y"), FRAME.y)
    assert_allclose(cells(open_table(path, TableOptions(sheet="visits")), "z"), FRAME.z[:33])


def test_the_deleted_rows_of_a_sas_file_stay_out(data, tmp_path):
    """SAS leaves deleted rows in place, and marks them. Here the first five of iris are marked so."""
    content = bytearray((data / "statistical-formats/iris.sas7bdat").read_bytes())
    whole = cells(open_table(data / "statistical-formats/iris.sas7bdat"), "Sepal_Length")
    page, row_sizes, bitmap = 65_536, 130_592, 129_480
    content[page + 16] |= 0x80  # The page has deleted rows,
    content[bitmap] = 0b1111_1000  # these ones,
    struct.pack_into("<I", content, row_sizes + 28, 5)  # and the file has so many in all.
    (tmp_path / "t.sas7bdat").write_bytes(content)
    assert cells(open_table(tmp_path / "t.sas7bdat"), "Sepal_Length") == whole[5:]


@pytest.mark.slow(lowest=True)
@pytest.mark.parametrize(
    ("kind", "stored_in", "given", "town"),
    [
        ("xpt", "latin-1", None, "Zürich"),
        ("xpt", "latin-1", "latin-1", "Zürich"),
        ("sav", "utf-8", "latin-1", "Zürch"),
        ("sav", "cp1252", None, "Zürich"),
        ("sav", "mac-roman", "mac-roman", "Zürich"),
        ("dta", "cp1250", "cp1250", "Łódź  "),
    ],
)
def test_text_in_another_encoding(tmp_path, kind, stored_in, given, town):
    labels = {} if kind == "xpt" else {"variable_value_labels": {"k": {1: "@@@@@@", 2: "Bern"}}}
    frame = pd.DataFrame({"town": ["@@@@@@", "Bern"], "k": [1, 2]})
    path = write(tmp_path / f"t.{kind}", frame, column_labels=["@@@@@@", "k"], **labels)
    path.write_bytes(path.read_bytes().replace(b"@@@@@@", town.encode(stored_in)))
    table = open_table(path, TableOptions(encoding=given))
    assert cells(table, "town") == [town.strip(), "Bern"]
    assert cells(table, "k") == ([town.strip(), "Bern"] if labels else [1, 2])


@pytest.mark.parametrize("kind", ["xpt", "sav", "long strings"])
def test_text_in_no_encoding_spoils_only_its_column(tmp_path, kind):
    frame = pd.DataFrame({"y": [1, 2, 4], "note": ["a", "qqqq", "c"], "town": "Zürich"})
    if kind == "long strings":
        path = tmp_path / "t.dta"
        frame.to_stata(path, version=118, convert_strl=["note", "town"], write_index=False)
    else:
        path = write(tmp_path / f"t.{kind}", frame)
    path.write_bytes(path.read_bytes().replace(b"qqqq", b"a\x81\x8db"))
    table = open_table(path).for_fitting()
    assert (cells(table, "y"), cells(table, "town")) == ([1, 2, 4], ["Zürich"] * 3)
    with pytest.raises(PrivateInputError, match=r"column 'note' has .*(--encoding|unicode translate)"):
        cells(table, "note")


def test_an_spss_portable_file(tmp_path):
    path = write(tmp_path / "t.por", FRAME[["y", "x", "g", "day"]])
    model = fedlsq.fit("y ~ x + g + I(day - '2020-01-01')", [path])
    assert_allclose(model.x, pooled("y ~ x + g + days", [NAMED]).params, 1e-8)
    path.write_bytes(path.read_bytes()[: 82 * 30])
    with pytest.raises(InputError, match="truncated"):
        open_table(path)


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        (b"**COMPRESSED** **COMPRESSED** **COMPRESSED**", "PROC CPORT"),
        (bytes(12) + b"\xc2\xea\x81\x63", "catalogue of SAS formats"),
        (b"\x1c" + bytes(7) + b"ENCRYPTEDSAV", "with a password"),
    ],
)
def test_relatives_that_cannot_be_read_are_named(tmp_path, start, cause):
    (tmp_path / "t").write_bytes(start + bytes(100))
    with pytest.raises(InputError, match=cause):
        open_table(tmp_path / "t")
