"""Open a table from a file, as people save it."""

from pathlib import Path

from fedlsq.shards.opening import ZIP_MAGIC, first_bytes
from fedlsq.shards.tables.excel import ExcelTable
from fedlsq.shards.tables.parquet import ParquetTable
from fedlsq.shards.tables.table import Table
from fedlsq.shards.tables.text import TextTable
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError

_DETECT = TableOptions()
_NOT_TABLES = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook: save it as plain .xlsx or CSV",
    b"\x93NUMPY": "a matrix, not a table with named columns",
    b"%%MatrixMarket": "a matrix, not a table with named columns",
    b"MATLAB 5.0": "a MATLAB file, not a table: save it as CSV",
    b"%PDF": "a PDF document, not a table",
}


def open_table(path: Path, options: TableOptions = _DETECT) -> Table:
    """Delimited text (which may be compressed), .xlsx or Parquet, told apart by content."""
    start = first_bytes(path)
    if start.startswith(b"PAR1") and (b"\0" in start or path.suffix.lower() == ".parquet"):
        return ParquetTable(path, options)
    if start.startswith(ZIP_MAGIC):
        if path.suffix.lower() in (".npz", ".zip", ".ods", ".xlsb", ".numbers"):
            raise InputError(f"{path} is not a table that fedlsq reads: use CSV, .xlsx or Parquet")
        return ExcelTable(path, options)
    for magic, kind in _NOT_TABLES.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {kind}")
    return TextTable(path, options)
