"""Many columns are read in one pass, and those that nobody can ask for are not read at all."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import fedlsq
from fedlsq.services.agent.site_data import SiteData
from fedlsq.services.agent.store import open_site_database
from fedlsq.shards.disclosure.limits import NO_LIMITS
from fedlsq.shards.table_site import TableSite
from fedlsq.shards.tables import parquet
from fedlsq.shards.tables.files import open_table
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError

WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 30)).round(3)).add_prefix("x")
SPOILT = WIDE.assign(x7=[*map(str, range(59)), "n.d."], ward=["a", "b"] * 30)


@pytest.fixture
def parses(monkeypatch):
    """A list that gains the columns' positions each time that a text file is parsed."""
    calls = []
    read_csv = pd.read_csv

    def counted(*arguments, **options):
        calls.append(options["usecols"])
        return read_csv(*arguments, **options)

    monkeypatch.setattr(pd, "read_csv", counted)
    # A small table would be parsed once more, to look for a row of totals.
    monkeypatch.setattr("fedlsq.shards.tables.table._MOST_CELLS_TO_ADD_UP", 0)
    return calls


@pytest.fixture
def wide(tmp_path) -> Path:
    WIDE.to_csv(tmp_path / "wide.csv", index=False)
    return tmp_path / "wide.csv"


@pytest.mark.parametrize(("allowed", "positions"), [(None, [*range(30)]), (("x2", "X11", "x5"), [2, 5, 11])])
def test_a_study_parses_the_columns_that_can_be_asked_for_once(wide, tmp_path, parses, allowed, positions):
    limits = replace(NO_LIMITS, allow_columns=allowed)

    def open_site():
        return TableSite(open_table(wide).for_fitting(), "north", limits)

    SiteData(open_site, [wide], open_site_database(tmp_path), print)
    assert parses == [positions]


def test_describe_parses_a_file_once(wide, parses):
    fedlsq.describe([wide])
    assert parses == [[*range(30)]]


def test_a_code_that_matches_nothing_is_searched_for_in_one_pass(wide, parses):
    table = open_table(wide, TableOptions(missing=("-999",)))
    assert table.unmatched_codes(table.names) == ["-999"]
    assert len(parses) == 1


@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet", "streamed parquet"])
def test_a_faulty_column_is_left_out_and_keeps_its_error(tmp_path, monkeypatch, form):
    path = tmp_path / f"table.{form.split()[-1]}"
    writers = {".csv": SPOILT.to_csv, ".xlsx": SPOILT.to_excel, ".parquet": SPOILT.to_parquet}
    writers[path.suffix](path, index=False)
    if form == "streamed parquet":
        monkeypatch.setattr(parquet, "STREAM_ABOVE_CELLS", 0)
    table = open_table(path)
    assert table.readable([*table.names, "absent"]) == [name for name in SPOILT if name != "x7"]
    table = pickle.loads(pickle.dumps(table))
    with pytest.raises(InputError, match=r"column 'x7': 'n\.d\.' is text in a column of numbers"):
        list(table.chunks(["x1", "x7"]))
    [chunk] = table.chunks(["x1", "ward"])
    assert chunk["x1"].tolist() == SPOILT["x1"].tolist()
    assert chunk["ward"].tolist() == SPOILT["ward"].tolist()


def test_a_streamed_file_is_tried_in_one_pass(tmp_path, monkeypatch):
    WIDE.to_parquet(tmp_path / "wide.parquet")
    monkeypatch.setattr(parquet, "STREAM_ABOVE_CELLS", 0)
    passes = []
    iter_batches = pq.ParquetFile.iter_batches

    def counted(file, *arguments, **options):
        passes.append(arguments)
        return iter_batches(file, *arguments, **options)

    monkeypatch.setattr(pq.ParquetFile, "iter_batches", counted)
    table = open_table(tmp_path / "wide.parquet")
    assert table.readable(table.names) == table.readable(table.names) == list(WIDE)
    assert len(passes) == 1
