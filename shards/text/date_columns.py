"""Reads a column as dates, and never guesses whether the day or the month comes first."""

from collections.abc import Iterable

from fedlsq.shards.dates import ORDERS, read_days
from fedlsq.shards.text.cells import Series
from fedlsq.shards.text.source import CellAt, TableSource


def column_days(chunks: Iterable[Series], name: str, source: TableSource) -> dict[str, float]:
    """Map each distinct cell of a column of dates to its number of days since 1970.

    The chunks must be indexed by row number, and have no missing cell. Unless --date-order is given, the
    column is read in both orders, and it is an error if both work and give different dates.
    """
    first_rows: dict[str, int] = {}
    for chunk in chunks:
        for row, cell in zip(chunk.index, chunk, strict=True):
            first_rows.setdefault(str(cell), row)
    given = source.options.date_order
    orders = [given] if given else ORDERS
    readings = [{cell: read_days(cell, order) for cell in first_rows} for order in orders]
    best = max(readings, key=_count_dates)

    for cell, row in first_rows.items():
        if best[cell] is not None:
            continue
        if any(days[cell] is not None for days in readings):
            cause = "has day and month the other way round than other cells"
        elif given:
            cause = f"is not a date in the order {given}"
        else:
            cause = "is not a date"
        advice = "correct it, or use --missing if it means missing"
        raise source.cell_error(name, CellAt(row, cell), cause, advice)

    complete_readings = [days for days in readings if None not in days.values()]
    for cell, row in first_rows.items():
        if any(days[cell] != best[cell] for days in complete_readings):
            option = source.advice("--date-order dmy or --date-order mdy", 'date_order="dmy" or "mdy"')
            cause = "may have the day or the month first"
            raise source.cell_error(name, CellAt(row, cell), cause, f"say which with {option}")
    return {cell: day for cell, day in best.items() if day is not None}


def _count_dates(reading: dict[str, float | None]) -> int:
    return sum(day is not None for day in reading.values())
