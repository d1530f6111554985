"""Read the cells of one sheet of an .xlsx or .xls workbook."""

import datetime
import io
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from functools import cache, partial
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from fedlsq.shards.columns import cell_text
from fedlsq.shards.names import column_key, listed, quoted
from fedlsq.shards.tables import xlsx_archive
from fedlsq.shards.tables.times import LONGEST_DURATION_SECONDS, SECONDS_IN_A_DAY, TimeScale, duration_text
from fedlsq.shards.text.header import SAMPLE_ROWS
from fedlsq.shards.text.numbers import read_number
from fedlsq.shards.text.unreadable import Unreadable
from fedlsq.solvers.errors import InputError, PrivateInputError, import_extra

XLS_MAGIC = b"\xd0\xcf\x11\xe0"
# Libraries that write workbooks do not calculate. They store nothing for a formula, or 0.
_UNCALCULATED = Unreadable(
    "a formula with no stored value", "open the workbook in a spreadsheet program and save it"
)
# What a stored 0 is read as, in a cell with the format of a number and of a date or time.
_ZEROS = (0, "00:00:00")
# Excel's built-in formats for dates and times in East Asian languages and Thai, which openpyxl lacks.
_LOCAL_TIME_FORMATS = {32, 33, 75, 76, 78, 79, 80}
_LOCAL_DATE_FORMATS = {*range(27, 37), *range(50, 59), *range(71, 82)} - _LOCAL_TIME_FORMATS


class SheetCells(NamedTuple):
    """The values in a sheet."""

    # The rows that are not blank, by their numbers. Each goes up to its last value.
    rows: dict[int, list[Any]]
    # The columns, counted from 0, that have formulas in a workbook that asks to be recalculated.
    stale_columns: set[int]


class _Sheet(NamedTuple):
    """One sheet of a workbook, whose rows are read only when they are asked for."""

    title: str
    is_visible: bool
    read_rows: Callable[[], Iterable[list[Any]]]


def read_sheet(content: bytes, path: Path, wanted: str | None) -> SheetCells:
    """Read the sheet named `wanted`, or else the only one that holds data, from a workbook's bytes."""
    if content.startswith(XLS_MAGIC):
        return SheetCells(_numbered(_read_xls(content, path, wanted)), set())
    openpyxl = import_extra("openpyxl", "excel", f"Reading {path}")
    content = xlsx_archive.without_strict_names(content)
    try:
        return _read_xlsx(openpyxl, content, path, wanted)
    except InputError:
        raise
    except ValueError:
        # openpyxl gives up on a whole sheet at one cell that it cannot parse, such as the number NaN.
        return _read_xlsx(openpyxl, xlsx_archive.with_bad_cells_as_text(content), path, wanted)


def as_text(value: Any) -> str:
    """Write a cell as text, for finding the header and the notes. A formula counts as a number there."""
    if value is None:
        return ""
    if value is _UNCALCULATED:
        return "0"
    return cell_text(value) or ""


def _numbered(rows: list[list[Any]]) -> dict[int, list[Any]]:
    """Number the rows from 1, and drop blank rows and the blank cells at the end of a row."""
    for row in rows:
        while row and (row[-1] is None or (isinstance(row[-1], str) and not row[-1].strip())):
            row.pop()
    return {number: row for number, row in enumerate(rows, start=1) if row}


def _read_xlsx(openpyxl: ModuleType, content: bytes, path: Path, wanted: str | None) -> SheetCells:
    # openpyxl gives either the formulas or their stored values, so a sheet with formulas is read twice.
    with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True)) as book:
        sheets = [
            _Sheet(sheet.title, sheet.sheet_state == "visible", partial(_xlsx_rows, openpyxl, sheet))
            for sheet in book.worksheets
        ]
        chosen = _choose_sheet(sheets, path, wanted)
        rows = list(chosen.read_rows())
    stale_columns: set[int] = set()
    if any(cell is _UNCALCULATED for row in rows for cell in row):
        is_stale = xlsx_archive.asks_for_recalculation(content)
        if is_stale:
            stale_columns = {at for row in rows for at, cell in enumerate(row) if cell is _UNCALCULATED}
        with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as book:
            _fill_in_stored_values(openpyxl, rows, book[chosen.title], is_stale)
    return SheetCells(_numbered(rows), stale_columns)


def _xlsx_cells(sheet: Any) -> Iterator[Any]:
    # Some programs record a wrong size, and the rows beyond it would be lost.
    sheet.reset_dimensions()
    yield from sheet.iter_rows()


def _xlsx_rows(openpyxl: ModuleType, sheet: Any) -> Iterator[list[Any]]:
    """Yield the values of each row, with `_UNCALCULATED` in every cell that a formula fills."""
    # An array formula stands in the first cell of its range, and the others look like plain values.
    array_ranges: list[tuple[int, int, int, int]] = []
    for number, cells in enumerate(_xlsx_cells(sheet), start=1):
        row: list[Any] = []
        for cell in cells:
            if cell.data_type != "f":
                row.append(_xlsx_value(openpyxl, cell))
                continue
            row.append(_UNCALCULATED)
            if hasattr(cell.value, "ref"):
                array_ranges.append(openpyxl.utils.range_boundaries(cell.value.ref))
        for first_column, _, last_column, _ in array_ranges:
            for at in range(first_column - 1, min(last_column, len(row))):
                row[at] = _UNCALCULATED
        array_ranges = [bounds for bounds in array_ranges if bounds[3] > number]
        yield row


def _fill_in_stored_values(openpyxl: ModuleType, rows: list[list[Any]], sheet: Any, is_stale: bool) -> None:
    """Replace each formula in `rows` by its stored value, if it has one that can be believed."""
    for row, cells in zip(rows, _xlsx_cells(sheet), strict=True):
        for at, cell in enumerate(cells):
            # A formula whose result is empty text has no value either, but it has the type of text.
            if row[at] is not _UNCALCULATED or (cell.value is None and cell.data_type == "n"):
                continue
            value = _xlsx_value(openpyxl, cell)
            is_placeholder = is_stale and cell.data_type in ("n", "d") and value in _ZEROS
            if not is_placeholder:
                row[at] = value


def _xlsx_value(openpyxl: ModuleType, cell: Any) -> Any:
    """Return a cell's value, with dates and times as `_date_or_time` gives them."""
    value = cell.value
    if value is None:
        return None
    if cell.data_type == "n":
        format_id = cell.style_array.numFmtId
        if format_id in _LOCAL_DATE_FORMATS:
            return _date_or_time(value, "y-m-d", cell.parent.parent.epoch.year == 1904)
        if format_id in _LOCAL_TIME_FORMATS:
            return _date_or_time(value, "h:mm", cell.parent.parent.epoch.year == 1904)
    elif isinstance(value, datetime.time):
        return str(value)
    elif isinstance(value, datetime.timedelta):
        return duration_text(value)
    elif isinstance(value, datetime.datetime) and _shown_as(cell.number_format) != "date":
        # openpyxl takes 25 hours in the format h:mm for a moment in January 1900.
        epoch = cell.parent.parent.epoch
        days = openpyxl.utils.datetime.to_excel(value, epoch)
        return _date_or_time(days, cell.number_format, epoch.year == 1904)
    return value


def _read_xls(content: bytes, path: Path, wanted: str | None) -> list[list[Any]]:
    xlrd = import_extra("xlrd", "excel", f"Reading {path}")
    try:
        book = xlrd.open_workbook(
            file_contents=content, logfile=io.StringIO(), ragged_rows=True, formatting_info=True
        )
    except xlrd.XLRDError as error:
        if "encrypted" in str(error) or "EncryptedPackage".encode("utf-16-le") in content:
            raise InputError(f"{path} is a workbook with a password: save it without one") from None
        raise

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            number_format = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            return _date_or_time(cell.value, number_format or "", counts_from_1904=bool(book.datemode))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return None if cell.value == "" else cell.value

    def rows(sheet: Any) -> Iterator[list[Any]]:
        return ([value(cell) for cell in row] for row in sheet.get_rows())

    sheets = [_Sheet(sheet.name, not sheet.visibility, partial(rows, sheet)) for sheet in book.sheets()]
    return list(_choose_sheet(sheets, path, wanted).read_rows())


def _date_or_time(days: float, number_format: str, counts_from_1904: bool) -> str:
    """Write the number in a cell with a date or time format as a date, or else as a time or duration."""
    shown_as = _shown_as(number_format)
    seconds = days * SECONDS_IN_A_DAY
    is_short = abs(seconds) < LONGEST_DURATION_SECONDS
    if 0 <= days < 1 or shown_as == "duration" or (shown_as == "clock" and is_short):
        return TimeScale("duration", float, decimals=3).texts([seconds])[0]
    if counts_from_1904:
        origin = "1904-01-01"
    elif 0 < days < 60:
        # Excel counts a 29 February 1900 that never was, so the days before it are one off.
        origin = "1899-12-31"
    else:
        origin = "1899-12-30"
    return TimeScale("date", float, origin, decimals=3).texts([seconds])[0]


@cache
def _shown_as(number_format: str) -> str:
    """Tell whether a date or time format shows a "duration" ([h]:mm), a "clock" (h:mm) or a "date"."""
    codes = re.sub(r'"[^"]*"|\\.', "", number_format.lower())
    if re.search(r"\[(h+|m+|s+)\]", codes):
        return "duration"
    codes = re.sub(r"\[[^\]]*\]", "", codes)
    return "clock" if re.search("[hs]", codes) and not re.search("[dy]", codes) else "date"


def _choose_sheet(sheets: list[_Sheet], path: Path, wanted: str | None) -> _Sheet:
    """Return the sheet named `wanted`, or else the only visible one that holds data."""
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
    """Yield the cells of the sheet's first rows, which are enough to tell what it holds."""
    rows_with_cells = (row for row in sheet.read_rows() if row)
    for row in islice(rows_with_cells, SAMPLE_ROWS):
        yield from row
