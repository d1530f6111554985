"""Text that looks like numbers is read as numbers, with a warning where that loses something."""

import csv
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fedlsq
from fedlsq.shards.tables import parquet
from fedlsq.shards.tables.files import open_table
from fedlsq.shards.text.options import TableOptions

FRAME = pd.DataFrame(
    {
        "y": np.random.default_rng(0).normal(size=24).round(3),
        "icd": ["250.0", "250.00", "250.10"] * 8,
        "zip": ["01234", "56789"] * 12,
        "dose": ["0.5", "10", "0", "2.50"] * 6,
        "id": ["1234567890123456712", "1234567890123456713"] * 12,
    }
)
WRITERS = {
    "sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "dta": lambda path: pyreadstat.write_dta(FRAME, path),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, path),
    "parquet": FRAME.to_parquet,
    "xlsx": lambda path: FRAME.to_excel(path, index=False),
    "csv": lambda path: FRAME.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC),
}
NOTES = [
    "column 'icd' is stored as text but was read as numbers, which makes one number of cells that differ: "
    "if it holds codes, use --text 'icd'",
    "column 'zip' is stored as text but was read as numbers, which drops leading zeros: "
    "if it holds codes, use --text 'zip'",
]


def notes(path, used=tuple(FRAME), **options):
    table = open_table(path, TableOptions(**options))
    list(table.chunks(list(FRAME)))
    return table.notes(used, table.names)


@pytest.mark.parametrize("kind", WRITERS)
def test_only_a_used_column_that_loses_something_is_noted(tmp_path, kind):
    path = tmp_path / f"site.{kind}"
    WRITERS[kind](path)
    assert notes(path) == NOTES
    assert notes(path, ["y", "dose"]) == []
    assert notes(path, text=("icd", "zip")) == []


def test_cells_that_merge_are_found_in_different_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "STREAM_ABOVE_CELLS", 0)
    FRAME.sort_values("icd").to_parquet(tmp_path / "site.parquet", row_group_size=8)
    assert notes(tmp_path / "site.parquet") == NOTES


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_a_csv_file_that_does_not_mark_its_text_gets_no_note(tmp_path, quoting):
    FRAME.to_csv(tmp_path / "site.csv", index=False, quoting=quoting)
    assert notes(tmp_path / "site.csv") == []


def test_a_column_of_a_database_is_noted(tmp_path):
    with closing(sqlite3.connect(tmp_path / "site.db")) as database:
        FRAME.to_sql("visits", database, index=False)
    model = fedlsq.fit("y ~ icd", [f"sqlite:///{tmp_path}/site.db"], query="select * from visits")
    assert any(NOTES[0] in warning for warning in model.warnings)


def test_a_fit_keeps_the_numbers_and_the_remedy_keeps_the_codes_apart():
    merged = fedlsq.fit("y ~ factor(icd)", [FRAME], transport="inline")
    assert len(merged.terms) == 2
    assert merged.warnings[0].endswith("if it holds codes, use text='icd'")
    apart = fedlsq.fit("y ~ factor(icd)", [FRAME], transport="inline", text="icd")
    assert (len(apart.terms), apart.warnings) == (3, [])


def test_a_comparison_with_a_code_offers_to_read_it_as_text():
    with pytest.raises(fedlsq.InputError, match=r"leave out the quotes, or .* --text 'icd'"):
        fedlsq.fit("y ~ I(icd == '250.10')", [FRAME], transport="inline")
