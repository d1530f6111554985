"""Finds a site's data files in a folder. This runs on a Dask worker."""

import re
from pathlib import Path

from fedlsq.shards.settling import read_settled
from fedlsq.solvers.errors import InputError

# These formats keep superseded and uncommitted Parquet files beside the current ones, and only a log tells
# which are which. Each is known by a pattern that something in the table's own folder matches.
_LAKE_FORMATS = {
    "_delta_log": "a Delta Lake table",
    "metadata/*.metadata.json*": "an Iceberg table",
    ".hoodie": "a Hudi table",
    "snapshot/snapshot-*": "a Paimon table",
    "ducklake-*.parquet": "a DuckLake table",
    "_spark_metadata": "the output of a Spark stream",
}


def natural_order(name: str) -> str:
    """Return a key for sorting names so that part-2 comes before part-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def settled_contents(data: Path) -> list[Path]:
    """List all that lies in a folder, at any depth, once nothing in it is being written or added."""
    return read_settled([data, *data.rglob("*")], lambda: list(data.rglob("*")), at_an_agent=True)


def refuse_lake_table(data: Path) -> None:
    """Refuse a folder that is a table of Delta Lake or a like format, or lies within one, or holds one."""
    if not data.is_dir():
        return
    subfolders = sorted(path for path in data.rglob("*") if path.is_dir())
    for folder in (data, *data.resolve().parents, *subfolders):
        for pattern, what in _LAKE_FORMATS.items():
            if any(folder.glob(pattern)):
                raise InputError(
                    f"{folder} is {what}, whose files may also hold rows that were deleted or replaced: "
                    "export its current rows to a folder of plain Parquet files, and give that"
                )
