"""Workbooks as libraries write them, and as Excel does in its strict format."""

import datetime
import zipfile

import pandas as pd
import pytest
import xlsxwriter

from fedlsq.shards.tables.files import open_table
from fedlsq.solvers.errors import PrivateInputError


def cells(table, name):
    return next(table.chunks([name]))[name].tolist()


def edit(path, replacements):
    """Replace texts, each of which must occur, in all the files within a workbook."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    for old, new in replacements.items():
        assert any(old in part for part in parts.values()), old
        parts = {name: part.replace(old, new) for name, part in parts.items()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)


@pytest.fixture
def with_formulas(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row("B1", ["x", "bmi", "day", "first", "second", "given"])
        sheet.write_column("B2", [0, 5])
        sheet.write_column("C2", [3, "=B3*2"])
        sheet.write_column("D2", ["=TODAY()", "=TODAY()"], book.add_format({"num_format": "yyyy-mm-dd"}))
        sheet.write_array_formula("E2:F3", "{=B2:C3}")
        sheet.write_formula("G2", "=B2+1", None, 1)
        sheet.write_formula("G3", "=B3+1", None, 6)
    return tmp_path / "t.xlsx"


def test_the_zero_that_a_library_stores_for_a_formula_is_not_its_value(with_formulas):
    table = open_table(with_formulas).for_fitting()
    assert (cells(table, "x"), table.notes(["x"], table.names)) == ([0, 5], [])
    for name, row in {"bmi": 3, "day": 2, "first": 2, "second": 2}.items():
        with pytest.raises(PrivateInputError, match=f"row {row}: column '{name}' has a formula.*save it"):
            cells(table, name)


def test_a_value_that_the_library_was_given_is_read_with_a_warning(with_formulas):
    table = open_table(with_formulas)
    assert cells(table, "given") == [1, 6]
    assert "asks to be recalculated" in table.notes(["given"], table.names)[0]


def test_a_zero_that_was_calculated_is_a_zero(with_formulas):
    edit(with_formulas, {' fullCalcOnLoad="1"': ""})
    table = open_table(with_formulas)
    assert (cells(table, "bmi"), table.notes(["bmi"], table.names)) == ([3, 0], [])


def test_strict_open_xml(tmp_path):
    frame = pd.DataFrame({"y": [1.5, 2], "g": ["a", "b"], "day": datetime.date(2024, 1, 31)})
    frame.to_excel(tmp_path / "t.xlsx", index=False, engine="xlsxwriter")
    usual, strict = "http://schemas.openxmlformats.org", "http://purl.oclc.org/ooxml"
    edit(
        tmp_path / "t.xlsx",
        {
            f"{usual}/spreadsheetml/2006/main": f"{strict}/spreadsheetml/main",
            f"{usual}/officeDocument/2006/relationships": f"{strict}/officeDocument/relationships",
            "<workbook ": '<workbook conformance="strict" ',
            "<workbookPr ": '<workbookPr dateCompatibility="0" ',
            "><v>45322<": ' t="d"><v>2024-01-31<',
        },
    )
    table = open_table(tmp_path / "t.xlsx")
    assert [cells(table, name) for name in table.names] == [[1.5, 2], ["a", "b"], ["2024-01-31"] * 2]


@pytest.mark.parametrize("cell", ["><v>NaN<", "><v>-INF<", ' t="d"><v>2024-13-45<', ' t="b"><v>true<'])
def test_a_cell_that_is_not_of_its_type_spoils_no_other(tmp_path, cell):
    pd.DataFrame({"y": [1.5, 2, 4], "z": [7, 777, 8]}).to_excel(tmp_path / "t.xlsx", engine="xlsxwriter")
    edit(tmp_path / "t.xlsx", {"><v>777<": cell})
    table = open_table(tmp_path / "t.xlsx").for_fitting()
    assert cells(table, "y") == [1.5, 2, 4]
    if "NaN" in cell:
        assert pd.Series(cells(table, "z")).isna().tolist() == [False, True, False]
    else:
        with pytest.raises(PrivateInputError, match="row 3, column 'z'"):
            cells(table, "z")
