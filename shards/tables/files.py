"""Open a table from a file, as people save it, or from a database."""

import re
from functools import partial
from pathlib import Path

from fedlsq.shards.locations import DatabaseUrl, Location
from fedlsq.shards.opening import ZIP_MAGIC, first_bytes
from fedlsq.shards.settling import read_settled
from fedlsq.shards.tables.excel import ExcelTable
from fedlsq.shards.tables.parquet import ParquetTable
from fedlsq.shards.tables.readstat import statistical_format
from fedlsq.shards.tables.sql import SqlTable
from fedlsq.shards.tables.statistical import StatisticalTable
from fedlsq.shards.tables.table import Table
from fedlsq.shards.tables.text import TextTable
from fedlsq.shards.tables.typed import TYPED_MAGIC, TypedTable
from fedlsq.shards.tables.workbooks import XLS_MAGIC
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError

_DETECT_ALL = TableOptions()
# Each of these tables is keyed by a regular expression that a file's first bytes match.
_DATABASE_FILES = {rb"SQLite format 3\0": "SQLite", rb"(?s).{8}DUCK..\0\0": "DuckDB"}
_NOT_TABLES = {
    rb"\x93NUMPY|%%MatrixMarket": "a matrix, not a table with named columns",
    rb"MATLAB 5\.0": "a MATLAB file, not a table: save it as CSV",
    rb"ARROW1\0\0|FEA1\0\0\0\0": "an Arrow or Feather file, which is not read: save it as Parquet",
    rb"(?s)\x80[\x04\x05]\x95.{4}\0{4}": "a pickle, which is never loaded: save it as Parquet or CSV",
    rb'(?:\xef\xbb\xbf)?\s*\[?\s*\{\s*"[^"]*"\s*:': "JSON, which is not read: save it as CSV",
    # Reporting systems often export these under a name that ends in .xls.
    rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:!doctype html|html[\s>]|table[\s>]|\?xml\s)": (
        "HTML or XML, whatever its name says: open it in a spreadsheet program and save it as .xlsx or CSV"
    ),
    rb"%PDF": "a PDF document, not a table",
    rb"\*\*COMPRESSED\*\* ": "from SAS's PROC CPORT, which only SAS reads: save it as .sas7bdat or .xpt",
    rb"\0{12}\xc2\xea\x81\x63": "a catalogue of SAS formats, not a table: give the .sas7bdat file",
    rb"(?s)\x1c\0{7}ENCRYPTED": "an SPSS file with a password: save it without one",
}
# These are ZIP archives, as an .xlsx workbook is.
_OTHER_ARCHIVES = (".npz", ".zip", ".ods", ".xlsb", ".numbers")


def open_table(path: Location, options: TableOptions = _DETECT_ALL) -> Table:
    """Open the table in a file or a database.

    A file's format is told from its content. What has no other known format is read as delimited text,
    which may be compressed. A file that is still being written is waited for.
    """
    if isinstance(path, DatabaseUrl):
        return SqlTable(path, options)
    return read_settled([path], partial(_open_file, path, options))


def _open_file(path: Path, options: TableOptions) -> Table:
    start = first_bytes(path)
    _refuse_database_file(path, start)
    if options.query is not None:
        raise InputError(f"--query is for a database's URL, but {path} is a file")
    suffix = path.suffix.lower()
    # A text file may start with a column named PAR1, but has no zero byte.
    if start.startswith(b"PAR1") and (b"\0" in start or suffix == ".parquet"):
        return ParquetTable(path, options)
    if start.startswith((ZIP_MAGIC, XLS_MAGIC)):
        if suffix in _OTHER_ARCHIVES:
            raise InputError(f"{path} is not a table that fedlsq reads: use CSV, .xlsx or Parquet")
        return ExcelTable(path, options)
    if start.startswith(TYPED_MAGIC):
        return TypedTable(path, options)
    kind = statistical_format(start)
    if kind is not None:
        return StatisticalTable(path, options, kind)
    _refuse_r_data(path, start)
    for signature, what in _NOT_TABLES.items():
        if re.match(signature, start):
            raise InputError(f"{path} is {what}")
    return TextTable(path, options)


def _refuse_database_file(path: Path, start: bytes) -> None:
    """Explain that a database's file has to be given as a URL, with a query."""
    for signature, name in _DATABASE_FILES.items():
        if re.match(signature, start):
            raise InputError(
                f'{path} is a {name} database: give it as {name.lower()}:///{path}, with --query "select ..."'
            )


def _refuse_r_data(path: Path, start: bytes) -> None:
    """Refuse a file in one of R's own formats, and give the line of R that converts it."""
    suffix = path.suffix.lower()
    if re.match(rb"RD[XAB][23]\n", start) or suffix in (".rdata", ".rda"):
        name = ".RData"
        table = f"get(load({str(path)!r})[1])"
    elif re.match(rb"X\n\0\0\0[\x02\x03]", start) or suffix == ".rds":
        name = ".rds"
        table = f"readRDS({str(path)!r})"
    else:
        return
    raise InputError(
        f"{path} is R's own {name} format. In R, convert it with: "
        f"write.csv({table}, {str(path.with_suffix('.csv'))!r}, row.names = FALSE)"
    )
