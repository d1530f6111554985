"""A column that a job does not use never makes a file unreadable, nor changes what the others hold.

FEDLSQ_TEST_TABLES sets how many tables the longer run takes for each format and each kind of cell.
"""

import os
import random
from decimal import Decimal
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fedlsq.shards.tables import parquet, readstat
from fedlsq.shards.tables.files import open_table
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.solvers.errors import InputError
from support.awkward_tables import Column
from support.table_writers import WRITERS

CELLS = {
    "spoilt numbers": ["1", "2", "n.d.", "<0.1", "12%", "#DIV/0!"],
    "decimal commas": ["1,5", "2,25"],
    "decimal points": ["1.5", "2.25"],
    "both marks": ["1,5", "2.5", "1.234,5", "1,234"],
    "extreme numbers": ["inf", "-Infinity", "1e999", "1e-999", "9" * 400],
    "many digits": ["9" * 5000, "1"],
    "other digits": ["²", "٣", "１２", "½", "1"],
    "comments": ["# see notes", "% unknown", "#"],
    "notes": ["Source: registry", "Note: moved away", "© the trust"],
    "letters": ["Dear colleague,\n\nthank you.\n\nSource: ward 3\n", "a,b\nc,d\n1,2"],
    "long letters": ["seen; well, again\n" * 300, "none"],
    "quotes": ['"', '""', 'a "b', '\\"', "'", "\\"],
    "delimiters": [",", ";;;", "|", "\t", "1;2;3;4", "a b c d e"],
    "units": ["kg", "(mmol/l)", "days"],
    "bad dates": ["31/02/2024", "20214-01-01", "0000-00-00"],
    "line ends": ["a\r\nb", "a\u2028b", "a\x85b", "\ufeffa"],
    "blanks": [" ", "\xa0"],
}
NAMES = ["2024", "NA", "# of beds", "% done", "a,b;c", 'the "x"', "two\nlines", "Total", "sep=;", "ID"]
# The statistical programs restrict a column's name.
PLAIN_NAMES_ONLY = (".sav", ".dta", ".xpt")
# pyreadstat cannot write a Stata file whose text is longer.
LONGEST_IN_STATA = 2045


@pytest.fixture(autouse=True)
def sound_headers(monkeypatch):
    """Spare each statistical file the child process that guards against a damaged header."""
    monkeypatch.setattr(readstat._DataSet, "try_in_another_process", lambda _: None)


def table_with(cells, form, seed):
    """The columns of numbers that a job uses, and all columns. One or two others hold these cells."""
    chance = random.Random(f"{cells}{form}{seed}")
    if form == "pyreadstat.dta":
        cells = [cell[: LONGEST_IN_STATA // 2] for cell in cells]
    rows = chance.choice([4, 30, 250])
    digits = chance.choice([0, 1, 4])
    used = [
        Column(name, "number", [round(chance.uniform(1, 99), digits) for _ in range(rows)], [])
        for name in chance.choice(["y", "yx", "yx"])
    ]
    names = ["extra", "more"]
    if not form.endswith(PLAIN_NAMES_ONLY) and chance.random() < 0.5:
        names = chance.sample(NAMES, 2)
    columns = list(used)
    for name in names[: chance.randint(1, 2)]:
        share_missing = chance.choice([0, 0.5, 0.9])
        values = [None if chance.random() < share_missing else chance.choice(cells) for _ in range(rows)]
        values[chance.randrange(rows)] = chance.choice(cells)
        columns.insert(chance.randint(0, len(columns)), Column(name, "words", values, []))
    return used, columns


def read(table, names):
    chunks = list(table.for_fitting().chunks(names))
    return [[cell for chunk in chunks for cell in chunk[name]] for name in names]


@pytest.mark.parametrize(
    ("forms", "seeds"),
    [
        (["pandas.csv", "pandas-german.csv"], range(1)),
        pytest.param(WRITERS, range(int(os.environ.get("FEDLSQ_TEST_TABLES", 1))), marks=pytest.mark.slow),
    ],
    ids=["few", "many"],
)
def test_awkward_text_in_every_format(tmp_path, forms, seeds):
    faults = []
    for (kind, cells), form, seed in product(CELLS.items(), forms, seeds):
        used, columns = table_with(cells, form, seed)
        path = tmp_path / f"{kind} {seed} {form}"
        WRITERS[form](columns, path)
        try:
            table = open_table(path)
            found = read(table, [column.name for column in used])
            table.readable(table.names)
        except InputError as error:
            faults.append(str(error))
            continue
        if found != [column.values for column in used]:
            faults.append(f"{path} has other numbers")
    assert not faults, "\n".join(faults)


def unchecked(kind, *buffers):
    """Eight values of an Arrow type from their bytes, which Python could not give."""
    return pa.Array.from_buffers(kind, 8, [None, *map(pa.py_buffer, buffers)])


ARROW_COLUMNS = {
    "lists": pa.array([[1, 2], None] * 4),
    "records": pa.array([{"y": 1, "b": [{"c": "d"}]}, None] * 4),
    "maps": pa.array([[("a", 1)], []] * 4, pa.map_(pa.string(), pa.int8())),
    "images": pa.array([b"\x89PNG\0\xff", None] * 4),
    "wide decimals": pa.array([Decimal(10**70), None] * 4, pa.decimal256(76)),
    "signed durations": pa.array([-(2**62), 2**62] * 4, pa.duration("s")),
    "far dates": pa.array([2**31 - 1, -(2**31) + 1] * 4, pa.date32()),
    "far moments": pa.array([2**62, 0] * 4, pa.timestamp("ms")),
    "far moments in a zone": pa.array([2**55, 0] * 4, pa.timestamp("ms", "Europe/Oslo")),
    "an unknown zone": pa.array(range(8), pa.timestamp("ms", "Ward/Three")),
    "fine times": pa.array(range(8), pa.time64("ns")),
    "late times": pa.array([25 * 3_600_000] * 8, pa.time32("ms")),
    "half precision": pa.array(np.full(8, np.inf, np.float16)),
    "nothing": pa.nulls(8),
    "bad text": unchecked(pa.string(), np.arange(9, dtype=np.int32), b"\xff" * 8),
}


@pytest.mark.parametrize("stream_above", [parquet.STREAM_ABOVE_CELLS, 0], ids=["held", "streamed"])
@pytest.mark.parametrize("kind", ARROW_COLUMNS)
def test_any_type_in_parquet(tmp_path, monkeypatch, kind, stream_above):
    monkeypatch.setattr(parquet, "STREAM_ABOVE_CELLS", stream_above)
    y = [3.5, 1.0, 4.0, 1.5, 5.0, 9.0, 2.0, 6.5]
    names = ["extra", "y", "twice", "twice"]
    pq.write_table(pa.table([ARROW_COLUMNS[kind], y, y, ARROW_COLUMNS[kind]], names), tmp_path / "a.parquet")
    table = open_table(tmp_path / "a.parquet")
    assert read(table, ["y"]) == [y]
    # A study's agent and `describe` try every column.
    assert "y" in table.readable(table.names)


@pytest.mark.parametrize(
    "cell",
    [[1], {"a": 1}, {1}, np.eye(2), 1j, 10**400, Decimal("NaN"), Decimal("1e9999"), b"\xff", "\udcff", len],
    ids=lambda cell: type(cell).__name__,
)
def test_any_object_in_a_data_frame(cell):
    y = [3.5, 1.0, 4.0, 1.5, 5.0, 9.0, 2.0, 6.5]
    table = FrameTable(pd.DataFrame({"extra": pd.Series([cell, 1] * 4, dtype=object), "y": y}), "frame")
    assert read(table, ["y"]) == [y]
    assert "y" in table.readable(table.names)
    assert len(table.digest()) == 32
