"""Folders of Parquet files that are not the plain sum of their files."""

import pandas as pd
import pytest

from fedlsq.shards.dask.tables import parquet_table
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError


@pytest.fixture
def visits(tmp_path):
    (tmp_path / "visits/data").mkdir(parents=True)
    for part in (10, 2):
        pd.DataFrame({"y": [part]}).to_parquet(tmp_path / f"visits/data/part-{part}.parquet")
    return tmp_path / "visits"


def touch(path):
    path.parent.mkdir(exist_ok=True)
    path.touch()


@pytest.mark.parametrize(
    ("marker", "name"),
    [
        ("_delta_log/00000000000000000000.json", "Delta Lake"),
        ("metadata/00001-5c1e.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("snapshot/snapshot-1", "Paimon"),
        ("ducklake-0197.parquet", "DuckLake"),
        ("_spark_metadata/0", "Spark stream"),
    ],
)
def test_a_table_with_a_log_is_refused_by_name(visits, marker, name):
    touch(visits / marker)
    for folder in (visits, visits / "data", visits.parent):
        with pytest.raises(InputError, match=f"visits is .*{name}.*export its current rows"):
            parquet_table(folder, TableOptions())


def test_a_plain_folder_is_read_in_the_order_of_its_numbers(visits):
    for other in ("_SUCCESS", "_metadata", "metadata/notes.json", "../other/_delta_log"):
        touch(visits / other)
    assert [chunk["y"].item() for chunk in parquet_table(visits, TableOptions()).chunks(["y"])] == [2, 10]
