"""A table in a sheet of an Excel workbook."""

import hashlib
import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from fedlsq.shards.names import quoted
from fedlsq.shards.opening import reading
from fedlsq.shards.tables.table import Table, notes_left_out
from fedlsq.shards.tables.workbooks import as_text, read_sheet
from fedlsq.shards.text.cells import Series
from fedlsq.shards.text.footer import FOOTER_ROWS, start_of_notes
from fedlsq.shards.text.header import SAMPLE_ROWS, FirstRecords, TextRecord
from fedlsq.shards.text.options import TableOptions
from fedlsq.shards.text.source import TableSource


class ExcelTable(Table):
    """The table in one sheet, without any title above it, margin to its left, or notes below it."""

    def __init__(self, path: Path, options: TableOptions) -> None:
        with reading(path, "Excel workbook"), warnings.catch_warnings():
            # openpyxl warns about styles and extensions, which do not matter here.
            warnings.filterwarnings("ignore", module="openpyxl")
            content = path.read_bytes()
            sheet = read_sheet(content, path, options.sheet)
        self._digest = hashlib.sha256(content).digest()

        left = min(map(_first_filled, sheet.rows.values()), default=0)
        right = max(map(len, sheet.rows.values()), default=0)
        rows = {number: row[left:] + [None] * (right - len(row)) for number, row in sheet.rows.items()}
        self._stale_positions = {column - left for column in sheet.stale_columns}

        notes_start = start_of_notes(_as_records(list(rows.items())[-FOOTER_ROWS:]), right - left)
        if notes_start is not None:
            rows = {number: row for number, row in rows.items() if number < notes_start}

        source = TableSource(str(path), options)
        first_rows = islice(rows.items(), SAMPLE_ROWS + (options.header_row or 0))
        heading = FirstRecords(_as_records(first_rows), source).heading()
        super().__init__(replace(source, first_row=heading.end + 1), heading.names)
        self._notes += [*heading.notes, *notes_left_out(notes_start, source)]
        self._rows = {number: row for number, row in rows.items() if number > heading.end}
        self._count = len(self._rows)
        # Rows of totals are common in workbooks, so even a large one is searched for them.
        self._is_suspect = True

    def notes(self, used: Sequence[str], visible: Collection[str]) -> list[str]:
        return super().notes(used, visible) + [
            f"the formulas in column {quoted(name)} were read by their stored values, but the workbook asks "
            "to be recalculated: to be sure, open it in a spreadsheet program and save it"
            for name in used
            if self._position(name) in self._stale_positions
        ]

    def _content_digest(self) -> bytes:
        return self._digest

    def _raw(self, positions: list[int]) -> pd.DataFrame:
        index = pd.Index(list(self._rows), dtype="int64")
        columns = {at: _column([row[at] for row in self._rows.values()], index) for at in positions}
        return pd.DataFrame(columns, index=index)


def _as_records(rows: Iterable[tuple[int, list[Any]]]) -> list[TextRecord]:
    """Write numbered rows as text, so that header and notes are found as they are in a text file."""
    return [TextRecord(number, [as_text(cell) for cell in row]) for number, row in rows]


def _column(values: list[Any], index: "pd.Index[int]") -> Series:
    """Hold a column as numbers, unless it has other values, or whole numbers that floats would round."""
    is_numeric = set(map(type, values)) <= {int, float, type(None)}
    if is_numeric and not any(isinstance(value, int) and abs(value) >= 2**53 for value in values):
        return pd.Series(values, index)
    return pd.Series(values, index, dtype=object)


def _first_filled(row: list[Any]) -> int:
    return next(at for at, value in enumerate(row) if value is not None)
