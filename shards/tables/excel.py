"""A table in a sheet of an Excel workbook."""

import hashlib
import warnings
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from fedlsq.shards.names import quoted
from fedlsq.shards.opening import reading
from fedlsq.shards.tables.table import Table, notes_left_out
from fedlsq.shards.tables.workbooks import Uncomputed, as_text, read_sheet
from fedlsq.shards.text.cells import Source
from fedlsq.shards.text.footer import FOOTER_ROWS, start_of_notes
from fedlsq.shards.text.header import SAMPLE_ROWS, Record, Sample
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import PrivateInputError


class ExcelTable(Table):
    def __init__(self, path: Path, options: TableOptions) -> None:
        with reading(path, "Excel workbook"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
            content = path.read_bytes()
            rows = read_sheet(content, path, options.sheet)
        self._digest = hashlib.sha256(content).digest()
        used = [at for row in rows.values() for at in (_first_used(row), len(row))]
        left, right = min(used, default=0), max(used, default=0)
        rows = {number: row[left:] + [None] * (right - len(row)) for number, row in rows.items()}
        last = [Record(number, list(map(as_text, rows[number]))) for number in list(rows)[-FOOTER_ROWS:]]
        start = start_of_notes(last, right - left)
        rows = {number: row for number, row in rows.items() if start is None or number < start}
        first = islice(rows.items(), SAMPLE_ROWS + (options.header_row or 0))
        source = Source(str(path), options)
        heading = Sample([Record(number, list(map(as_text, row))) for number, row in first], source).heading()
        super().__init__(replace(source, first_row=heading.end + 1), heading.names)
        self._notes += [*heading.notes, *notes_left_out(start, source)]
        self._rows = {number: row for number, row in rows.items() if number > heading.end}
        self._count, self._is_suspect = len(self._rows), True

    def _content_digest(self) -> bytes:
        return self._digest

    def _raw(self, positions: list[int]) -> pd.DataFrame:
        for at in positions:
            if number := next((number for number, row in self._rows.items() if row[at] is Uncomputed), None):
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


def _first_used(row: list[Any]) -> int:
    return next(at for at, value in enumerate(row) if value is not None)
