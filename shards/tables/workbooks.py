"""The cells of one sheet of an .xlsx or .xls workbook."""

import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from fedlsq.shards.columns import cell_text
from fedlsq.shards.names import column_key, listed, quoted
from fedlsq.shards.text.header import SAMPLE_ROWS
from fedlsq.shards.text.numbers import read_number
from fedlsq.solvers.errors import InputError, PrivateInputError, import_extra

XLS_MAGIC = b"\xd0\xcf\x11\xe0"


class Uncomputed:
    """A formula whose value the workbook does not store, as when a script wrote it."""


class _Sheet(NamedTuple):
    title: str
    is_visible: bool
    rows: Callable[[], Iterable[list[Any]]]


def read_sheet(content: bytes, path: Path, wanted: str | None) -> dict[int, list[Any]]:
    """The rows that are not blank, by number, each up to its last value."""
    rows = (_xls_sheet if content.startswith(XLS_MAGIC) else _xlsx_sheet)(content, path, wanted)
    for row in rows:
        while row and (row[-1] is None or (isinstance(row[-1], str) and not row[-1].strip())):
            row.pop()
    return {number: row for number, row in enumerate(rows, start=1) if row}


def as_text(value: Any) -> str:
    return "" if value is None else "0" if value is Uncomputed else cell_text(value) or ""


def _xlsx_sheet(content: bytes, path: Path, wanted: str | None) -> list[list[Any]]:
    openpyxl = import_extra("openpyxl", "excel", f"Reading {path}")

    def cells(sheet: Any) -> Iterator[Any]:
        sheet.reset_dimensions()  # Some programs record a wrong size, and rows beyond it would be lost.
        yield from sheet.iter_rows()

    def values(sheet: Any) -> Iterator[list[Any]]:
        return ([Uncomputed if cell.data_type == "f" else cell.value for cell in row] for row in cells(sheet))

    with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True)) as book:
        sheets = [
            _Sheet(each.title, each.sheet_state == "visible", partial(values, each))
            for each in book.worksheets
        ]
        rows = list((sheet := _chosen(sheets, path, wanted)).rows())
    if any(Uncomputed in row for row in rows):
        with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as book:
            for row, stored in zip(rows, cells(book[sheet.title]), strict=True):
                for at, cell in enumerate(stored):
                    if cell.value is not None or cell.data_type != "n":
                        row[at] = cell.value
    return rows


def _xls_sheet(content: bytes, path: Path, wanted: str | None) -> list[list[Any]]:
    xlrd = import_extra("xlrd", "excel", f"Reading {path}")
    try:
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)
    except xlrd.XLRDError as error:
        if "encrypted" in str(error) or "EncryptedPackage".encode("utf-16-le") in content:
            raise InputError(f"{path} is a workbook with a password: save it without one") from None
        raise

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if 0 <= cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return (
            bool(cell.value)
            if cell.ctype == xlrd.XL_CELL_BOOLEAN
            else None
            if cell.value == ""
            else cell.value
        )

    def values(sheet: Any) -> Iterator[list[Any]]:
        return (list(map(value, row)) for row in sheet.get_rows())

    sheets = [_Sheet(each.name, not each.visibility, partial(values, each)) for each in book.sheets()]
    return list(_chosen(sheets, path, wanted).rows())


def _chosen(sheets: list[_Sheet], path: Path, wanted: str | None) -> _Sheet:
    titles = listed([sheet.title for sheet in sheets])
    if wanted is not None:
        named = [sheet for sheet in sheets if column_key(sheet.title) == column_key(wanted)]
        if not named:
            raise PrivateInputError(f"{path} has no sheet {quoted(wanted)}: it has {titles}")
        return named[0]
    filled = [
        sheet
        for sheet in sheets
        if sheet.is_visible and any(cell is not None for cell in _first_cells(sheet))
    ]
    if not filled:
        raise InputError(f"{path} is empty")
    if len(filled) > 1:
        # A sheet without a number is notes, not data.
        filled = [
            sheet for sheet in filled if any(read_number(as_text(cell)) for cell in _first_cells(sheet))
        ]
    if len(filled) != 1:
        raise PrivateInputError(f"{path} has the sheets {titles}: choose one with --sheet")
    return filled[0]


def _first_cells(sheet: _Sheet) -> Iterator[Any]:
    return (cell for row in islice(filter(None, sheet.rows()), SAMPLE_ROWS) for cell in row)
