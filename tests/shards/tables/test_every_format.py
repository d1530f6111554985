"""A generated table reads the same from every format and every writer, or is refused with the cause.

FEDLSQ_TEST_TABLES sets how many tables the longer runs take.
"""

import datetime as dt
import os
import uuid

import pandas as pd
import pytest

from fedlsq.shards.columns import level_text
from fedlsq.shards.locations import location
from fedlsq.shards.tables import parquet, readstat
from fedlsq.shards.tables.files import open_table
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError
from support.awkward_tables import awkward_table, text_of
from support.table_writers import WRITERS, data_frame, write_to_database, write_with_r

FEW = range(2)
MANY = range(2, 2 + int(os.environ.get("FEDLSQ_TEST_TABLES", 25)))
# These formats can say that a column is categories, and in which order.
KEEP_CATEGORIES = (".parquet", ".sav", ".zsav", ".dta", "DataFrame")


@pytest.fixture(autouse=True)
def sound_headers(monkeypatch):
    """Spare each statistical file the child process that guards against a damaged header."""
    monkeypatch.setattr(readstat._DataSet, "try_in_another_process", lambda _: None)


def meaning(kind, value):
    """What a job should see for a value: a number, a number of days, or the name of a level."""
    if value is None:
        return None
    if kind in ("number", "whole"):
        # R may be one bit off when it reads a decimal number.
        return pytest.approx(value, rel=1e-15, abs=0)
    if kind in ("date", "moment"):
        days = (pd.Timestamp(value) - pd.Timestamp(0)) / dt.timedelta(days=1)
        return pytest.approx(days, rel=0, abs=1e-9)
    return text_of(value)


def seen(table, name, kind):
    cells = [None if pd.isna(cell) else cell for chunk in table.chunks([name]) for cell in chunk[name]]
    if kind in ("number", "whole"):
        return cells
    convert = table.days(name).get if kind in ("date", "moment") else level_text
    return [None if cell is None else convert(cell) for cell in cells]


def column_fault(table, column, form):
    """Say how a column differs from what was saved, or return None if it does not."""
    name, kind, values, levels = column
    try:
        found = seen(table, name, kind)
    except InputError as error:
        if kind == "duration" and "is a duration, which has no unit" in str(error):
            return None
        # Without other bands beside it, this could be an amount below the limit of detection.
        if set(values) <= {"<5", None} and "is a number with a symbol" in str(error):
            return None
        return str(error)
    if len(found) != len(values):
        return f"{len(found)} rows for {len(values)}"
    for cell, value in zip(found, values, strict=True):
        if cell != meaning(kind, value):
            return f"{cell!r} for {value!r}"
    if levels and form.endswith(KEEP_CATEGORIES):
        used = [str(level) for level in levels if level in values]
        for chunk in table.chunks([name]):
            if not isinstance(chunk[name].dtype, pd.CategoricalDtype):
                return "not categories"
            if [level for level in chunk[name].cat.categories if level in used] != used:
                return f"the levels {list(chunk[name].cat.categories)} for {used}"
    return None


def is_rightly_refused(columns, form, message):
    """R's write.table puts no quotes around a date with a time, though a space is its delimiter."""
    has_moments = any(column.kind == "moment" for column in columns)
    return form == "write.table" and has_moments and "delimiter without quotes" in message


def faults(seed, form, place, query=None):
    """List all that is wrong with the table of this seed, as it is read from a file or the like."""
    columns = awkward_table(seed)
    try:
        if isinstance(place, pd.DataFrame):
            table = FrameTable(place, form).for_fitting()
        else:
            table = open_table(location(place), TableOptions(query=query)).for_fitting()
    except InputError as error:
        return [] if is_rightly_refused(columns, form, str(error)) else [f"table {seed}, {form}: {error}"]
    if table.names != [column.name for column in columns]:
        return [f"table {seed}, {form}: the names are {table.names}"]
    found = {column.name: column_fault(table, column, form) for column in columns}
    found["notes"] = " ".join(table.notes(table.readable(table.names), table.names))
    return [f"table {seed}, {form}, {name}: {fault}" for name, fault in found.items() if fault]


def assert_none(found):
    assert not found, "\n".join(found)


@pytest.mark.parametrize("seeds", [FEW, pytest.param(MANY, marks=pytest.mark.slow)], ids=["few", "many"])
def test_files_from_python(tmp_path, monkeypatch, seeds):
    found = []
    for seed in seeds:
        found += faults(seed, "DataFrame", data_frame(awkward_table(seed)))
        for name, write in WRITERS.items():
            write(awkward_table(seed), tmp_path / f"{seed}-{name}")
            found += faults(seed, name, tmp_path / f"{seed}-{name}")
        with monkeypatch.context() as patch:
            patch.setattr(parquet, "STREAM_ABOVE_CELLS", 0)
            found += faults(seed, "streamed.parquet", tmp_path / f"{seed}-pyarrow.parquet")
    assert_none(found)


@pytest.mark.slow
def test_files_from_r(tmp_path):
    write_with_r({str(seed): awkward_table(seed) for seed in MANY}, tmp_path)
    paths = sorted(tmp_path.glob("*/*"))
    assert len(paths) == 8 * len(MANY)
    assert_none([fault for path in paths for fault in faults(int(path.parent.name), path.name, path)])


@pytest.mark.parametrize(
    ("kind", "seeds"),
    [
        ("sqlite", FEW),
        pytest.param("sqlite", MANY, marks=pytest.mark.slow),
        pytest.param("postgres", MANY, marks=pytest.mark.postgres),
        pytest.param("mariadb", MANY, marks=pytest.mark.mariadb),
    ],
)
def test_databases(tmp_path, kind, seeds):
    url = f"sqlite:///{tmp_path}/a.db" if kind == "sqlite" else os.environ[f"FEDLSQ_TEST_{kind.upper()}"]
    found = []
    for seed in seeds:
        name = f"t{uuid.uuid4().hex}"
        write_to_database(awkward_table(seed), url, name)
        found += faults(seed, kind, url, f"select * from {name}")
    assert_none(found)
