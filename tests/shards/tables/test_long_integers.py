"""Whole numbers beyond 2^53 keep all their digits, whatever they are read from."""

import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import fedlsq
from fedlsq.shards.tables import parquet as parquet_table
from fedlsq.shards.tables.files import open_table
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.shards.tables.parts import parts_by_value
from fedlsq.shards.text.options import TableOptions

# The first of a run of identifiers: around 2^53, in int64, negative, in uint64 alone, and in neither.
STARTS = [2**53 - 1, 123456789012345678, -(2**62), 2**63 + 5, 10**24]
SPELLINGS = {"csv": "{}", "csv with .0": "{}.0", "csv with thousands": '"{:,}"', "csv, padded": " {} "}
SOURCES = [*SPELLINGS, "parquet", "streamed", "decimals", "frame", "objects", "strings"]


@pytest.fixture
def saved(tmp_path, monkeypatch):
    """Save identifiers beside other columns, and return the path or the DataFrame."""

    def save(source, ids, **others):
        frame = pd.DataFrame(others or {"x": np.arange(len(ids)) % 2 + 0.5})
        path = tmp_path / "site"
        if source in SPELLINGS:
            cells = ["id", *("NA" if each is None else SPELLINGS[source].format(each) for each in ids)]
            lines = frame.to_csv(index=False).splitlines()
            path.write_text("".join(f"{line},{cell}\n" for line, cell in zip(lines, cells, strict=True)))
            return path
        if source == "objects":
            return frame.assign(id=pd.Series(ids, dtype=object))
        if source == "strings":
            return frame.assign(id=[None if each is None else str(each) for each in ids])
        largest = max(each for each in ids if each is not None)
        if source == "decimals" or largest >= 2**64:
            decimals = [None if each is None else decimal.Decimal(each) for each in ids]
            column = pa.array(decimals, pa.decimal128(30, 2))
        else:
            column = pa.array(ids, pa.uint64() if largest >= 2**63 else pa.int64())
        if source == "frame":
            return frame.assign(id=pd.arrays.ArrowExtensionArray(column))
        if source == "streamed":
            monkeypatch.setattr(parquet_table, "STREAM_ABOVE_CELLS", 0)
        table = pa.Table.from_pandas(frame).append_column("id", column)
        pq.write_table(table, path, row_group_size=len(ids) // 3 + 1)
        return path

    return save


def opened(site, **options):
    if isinstance(site, pd.DataFrame):
        return FrameTable(site, "site", TableOptions(**options)).for_fitting()
    return open_table(site, TableOptions(**options)).for_fitting()


def identifiers(table):
    cells = [cell for chunk in table.chunks(["id"]) for cell in chunk["id"].tolist()]
    return [None if pd.isna(cell) else int(cell) for cell in cells]


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("source", SOURCES)
def test_every_digit_is_read(saved, source, start):
    for last in (start + 5, None):
        ids = [7, start, start + 1, start + 2, start + 3, last]
        table = opened(saved(source, ids))
        assert identifiers(table) == ids
        assert set(parts_by_value(table, "id")) == {str(each) for each in ids if each is not None}


@pytest.mark.parametrize("source", SOURCES)
def test_a_long_code_for_missing_spares_its_neighbours(saved, source):
    code = 10**18 - 1
    site = saved(source, [code - 2, code - 1, code, -9, None])
    assert identifiers(opened(site, missing=(str(code), "-9"))) == [code - 2, code - 1, None, None, None]


@pytest.mark.parametrize("source", ["parquet", "decimals", "frame"])
def test_as_text_they_keep_their_digits_too(saved, source):
    ids = [10**17 + 1, 10**17 + 2, None]
    assert identifiers(opened(saved(source, ids), text=("id",))) == ids


@pytest.mark.parametrize("start", [1_700_000_000 * 10**9, 10**24])
@pytest.mark.parametrize("source", ["csv", "parquet", "objects"])
def test_used_as_numbers_they_fit_as_floats_do(saved, source, start):
    random = np.random.default_rng(0)
    times = [None, *(start + int(step) * (start // 10**12) for step in random.integers(0, 10**11, 29))]
    others = {"y": random.normal(size=30)}
    floats = pd.DataFrame({**others, "id": np.array(times, float)})
    for formula in ("y ~ id", "y ~ log(id)", "I(id / 1e18) ~ y"):
        model = fedlsq.fit(formula, [saved(source, times, **others)])
        assert_allclose(model.x, fedlsq.fit(formula, [floats]).x, 1e-12)
        assert (model.nobs, model.warnings) == (29, [])
