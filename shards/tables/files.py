"""Open a table from a file, as people save it, or from a database."""

import re
from pathlib import Path

from fedlsq.shards.locations import DatabaseUrl, Location
from fedlsq.shards.opening import ZIP_MAGIC, first_bytes
from fedlsq.shards.tables.excel import ExcelTable
from fedlsq.shards.tables.parquet import ParquetTable
from fedlsq.shards.tables.sql import SqlTable
from fedlsq.shards.tables.statistical import StatisticalTable, statistical_format
from fedlsq.shards.tables.table import Table
from fedlsq.shards.tables.text import TextTable
from fedlsq.shards.tables.workbooks import XLS_MAGIC
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError

_DETECT = TableOptions()
_NOT_TABLES = {
    b"\x93NUMPY": "a matrix, not a table with named columns",
    b"%%MatrixMarket": "a matrix, not a table with named columns",
    b"MATLAB 5.0": "a MATLAB file, not a table: save it as CSV",
    b"%PDF": "a PDF document, not a table",
}


def open_table(path: Location, options: TableOptions = _DETECT) -> Table:
    """A file's format is told by its content. Delimited text may be compressed."""
    if isinstance(path, DatabaseUrl):
        return SqlTable(path, options)
    start = first_bytes(path)
    if start.startswith(b"SQLite format 3\0"):
        raise InputError(
            f'{path} is a SQLite database: give it as sqlite:///{path}, with --query "select ..."'
        )
    if options.query is not None:
        raise InputError(f"--query is for a database's URL, but {path} is a file")
    if start.startswith(b"PAR1") and (b"\0" in start or path.suffix.lower() == ".parquet"):
        return ParquetTable(path, options)
    if start.startswith((ZIP_MAGIC, XLS_MAGIC)):
        if path.suffix.lower() in (".npz", ".zip", ".ods", ".xlsb", ".numbers"):
            raise InputError(f"{path} is not a table that fedlsq reads: use CSV, .xlsx or Parquet")
        return ExcelTable(path, options)
    if (kind := statistical_format(start)) is not None:
        return StatisticalTable(path, options, kind)
    _refuse_r_data(path, start)
    for magic, what in _NOT_TABLES.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {what}")
    return TextTable(path, options)


def _refuse_r_data(path: Path, start: bytes) -> None:
    is_workspace = re.match(rb"RD[XAB][23]\n", start)
    if (
        is_workspace
        or re.match(rb"X\n\0\0\0[\x02\x03]", start)
        or path.suffix.lower() in (".rds", ".rdata", ".rda")
    ):
        is_single = not is_workspace and path.suffix.lower() not in (".rdata", ".rda")
        table = f"readRDS({str(path)!r})" if is_single else f"get(load({str(path)!r})[1])"
        raise InputError(
            f"{path} is R's own {'.rds' if is_single else '.RData'} format. In R, convert it with: "
            f"write.csv({table}, {str(path.with_suffix('.csv'))!r}, row.names = FALSE)"
        )
