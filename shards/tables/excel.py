"""A table in a sheet of an Excel workbook."""

import hashlib
import io
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from fedlsq.shards.columns import cell_text
from fedlsq.shards.names import column_key, listed, quoted
from fedlsq.shards.opening import reading
from fedlsq.shards.tables.table import Table, notes_left_out
from fedlsq.shards.text.cells import Source
from fedlsq.shards.text.footer import FOOTER_ROWS, start_of_notes
from fedlsq.shards.text.header import SAMPLE_ROWS, Record, Sample
from fedlsq.shards.text.numbers import read_number
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError, PrivateInputError, import_extra


class _Uncomputed:
    """A formula whose value the workbook does not store, as when a script wrote it."""


class ExcelTable(Table):
    def __init__(self, path: Path, options: TableOptions) -> None:
        with reading(path, ".xlsx workbook"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
            content = path.read_bytes()
            rows = _read_sheet(content, path, options.sheet)
        self._digest = hashlib.sha256(content).digest()
        used = [at for row in rows.values() for at in (_first_used(row), len(row))]
        left, right = min(used, default=0), max(used, default=0)
        rows = {number: row[left:] + [None] * (right - len(row)) for number, row in rows.items()}
        last = [Record(number, list(map(_text, rows[number]))) for number in list(rows)[-FOOTER_ROWS:]]
        start = start_of_notes(last, right - left)
        rows = {number: row for number, row in rows.items() if start is None or number < start}
        first = islice(rows.items(), SAMPLE_ROWS + (options.header_row or 0))
        source = Source(str(path), options)
        heading = Sample([Record(number, list(map(_text, row))) for number, row in first], source).heading()
        super().__init__(replace(source, first_row=heading.end + 1), heading.names)
        self._notes += [*heading.notes, *notes_left_out(start, source)]
        self._rows = {number: row for number, row in rows.items() if number > heading.end}
        self._count, self._is_suspect = len(self._rows), True

    def _content_digest(self) -> bytes:
        return self._digest

    def _raw(self, positions: list[int]) -> pd.DataFrame:
        for at in positions:
            if number := next((number for number, row in self._rows.items() if row[at] is _Uncomputed), None):
                fault = f"column {quoted(self._headers[at])} has a formula with no stored value"
                raise PrivateInputError(
                    f"{self.label}, row {number}: {fault}: "
                    "open the workbook in a spreadsheet program and save it",
                    public=fault,
                )
        return self._as_stored(positions)

    def _as_stored(self, positions: list[int]) -> pd.DataFrame:
        index = pd.Index(list(self._rows), dtype="int64")
        columns = {at: _column([row[at] for row in self._rows.values()], index) for at in positions}
        return pd.DataFrame(columns, index=index)


def _column(values: list[Any], index: "pd.Index[int]") -> "pd.Series[Any]":
    is_numeric = set(map(type, values)) <= {int, float, type(None)}
    return pd.Series(values, index, dtype=None if is_numeric else object)


def _text(value: Any) -> str:
    return "" if value is None else "0" if value is _Uncomputed else cell_text(value) or ""


def _first_used(row: list[Any]) -> int:
    return next(at for at, value in enumerate(row) if value is not None)


def _read_sheet(content: bytes, path: Path, wanted: str | None) -> dict[int, list[Any]]:
    """The rows that are not blank, by number, each up to its last value."""
    openpyxl = import_extra("openpyxl", "excel", f"Reading {path}")
    with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True)) as book:
        sheet = _chosen_sheet(book.worksheets, path, wanted)
        rows = [
            [_Uncomputed if cell.data_type == "f" else cell.value for cell in row] for row in _rows(sheet)
        ]
    if any(_Uncomputed in row for row in rows):
        with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as book:
            for row, stored in zip(rows, _rows(book[sheet.title]), strict=True):
                for at, cell in enumerate(stored):
                    if cell.value is not None or cell.data_type != "n":
                        row[at] = cell.value
    for row in rows:
        while row and (row[-1] is None or (isinstance(row[-1], str) and not row[-1].strip())):
            row.pop()
    return {number: row for number, row in enumerate(rows, start=1) if row}


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # Some programs record a wrong size, and rows beyond it would be lost.
    yield from sheet.iter_rows()


def _chosen_sheet(sheets: list[Any], path: Path, wanted: str | None) -> Any:
    titles = listed([sheet.title for sheet in sheets])
    if wanted is not None:
        named = [sheet for sheet in sheets if column_key(sheet.title) == column_key(wanted)]
        if not named:
            raise PrivateInputError(f"{path} has no sheet {quoted(wanted)}: it has {titles}")
        return named[0]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    filled = [sheet for sheet in visible if any(cell.value is not None for cell in _first_cells(sheet))]
    if not filled:
        raise InputError(f"{path} is empty")
    if len(filled) > 1:
        # A sheet without a number is notes, not data.
        filled = [sheet for sheet in filled if any(map(_holds_number, _first_cells(sheet)))]
    if len(filled) != 1:
        raise PrivateInputError(f"{path} has the sheets {titles}: choose one with --sheet")
    return filled[0]


def _first_cells(sheet: Any) -> Iterator[Any]:
    return (cell for row in islice(filter(None, _rows(sheet)), SAMPLE_ROWS) for cell in row)


def _holds_number(cell: Any) -> bool:
    return cell.data_type == "f" or read_number(_text(cell.value)) is not None
