"""Read a column as dates, and never guess whether the day or the month comes first."""

from collections.abc import Iterable

from fedlsq.shards.dates import ORDERS, read_days
from fedlsq.shards.text.cells import Series, Source, cell_error


def column_days(chunks: Iterable[Series], name: str, source: Source) -> dict[str, float]:
    """For each distinct cell. The chunks are indexed by row number, and have no missing cell."""
    rows: dict[str, int] = {}
    for chunk in chunks:
        for row, cell in zip(chunk.index, chunk, strict=True):
            rows.setdefault(str(cell), row)
    given = source.options.date_order
    readings = [{cell: read_days(cell, order) for cell in rows} for order in ([given] if given else ORDERS)]
    best = max(readings, key=lambda days: sum(day is not None for day in days.values()))
    for cell in (cell for cell, day in best.items() if day is None):
        cause = "is not a date" + f" in the order {given}" * bool(given)
        if any(days[cell] is not None for days in readings):
            cause = "has day and month the other way round than other cells"
        raise cell_error(
            source, name, (rows[cell], cell), cause, "correct it, or use --missing if it means missing"
        )
    for other in (days for days in readings if None not in days.values()):
        for cell in (cell for cell in rows if other[cell] != best[cell]):
            advice = (
                "--date-order dmy or --date-order mdy" if source.has_flags else 'date_order="dmy" or "mdy"'
            )
            cause = "may have the day or the month first"
            raise cell_error(source, name, (rows[cell], cell), cause, f"say which with {advice}")
    return {cell: day for cell, day in best.items() if day is not None}
