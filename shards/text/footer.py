"""What stands under the data, and is not data: notes, and rows that summarise those above them."""

import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from fedlsq.shards.columns import cell_text
from fedlsq.shards.text.cells import Series, is_numeric
from fedlsq.shards.text.header import Record
from fedlsq.shards.text.numbers import read_number
from fedlsq.solvers.exchange import Array

# How far from the end either is looked for.
FOOTER_ROWS = 20
_NOTE = re.compile(r"(data )?(sources?|notes?|quellen?|fuente|fonte|bron|anmerkung(en)?) ?:|©", re.IGNORECASE)
# Nobody's name, and no level: the label alone settles it.
_SUMMARY = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|gesamt|mean|average|median|mittelwert|moyenne"
    r"|std\.? ?dev\.?|standard deviation|合計|合计|итого) ?:?",
    re.IGNORECASE,
)
# These could be an observation's, so they count only where the figures agree.
_MAYBE_SUMMARY = re.compile(
    r".*\b(total|sum|mean|average|avg|all|overall|s\.?d|std|min|max|count|n)\b.*", re.I
)
# The greatest chance at which figures that agree are no accident: without a label, and with one.
_CHANCE, _CHANCE_IF_LABELLED = 1e-6, 0.05
_FEWEST_ROWS = 5


def start_of_notes(last: Sequence[Record], width: int) -> int | None:
    """The number of the first of the closing lines of prose, such as `Source: …`, if there are any."""
    start = None
    for before, record in zip(last[-2::-1], last[::-1], strict=False):
        filled = [cell for cell in record.cells if cell]
        is_announced = bool(_NOTE.match(filled[0]))
        has_numbers = any(map(read_number, filled))
        is_unlike_a_row = width > 1 and (len(record.cells) != width or filled == record.cells[:1])
        if not (record.is_comment or is_announced or (is_unlike_a_row and not has_numbers)):
            break
        follows_gap = record.number > before.number + 1
        if (follows_gap or (is_announced and is_unlike_a_row)) and not record.is_comment:
            start = record.number
    return start


def looks_like_summary(cells: Sequence[str], earlier: Sequence[Record]) -> bool:
    """A quick test of a closing row, for a table that is too large to add up on no suspicion."""
    if _MAYBE_SUMMARY.fullmatch(label := next(filter(None, cells), "")) or _SUMMARY.fullmatch(label):
        return True
    for at, cell in enumerate(cells):
        above = [_number(record.cells[at]) for record in earlier if at < len(record.cells)]
        if abs(_number(cell)) > 100 * max(
            (abs(value) for value in above if value == value), default=math.inf
        ):
            return True
    return False


@np.errstate(all="ignore")
def summary_rows(raw: pd.DataFrame, exempt: Sequence[int]) -> list[int]:
    """The numbers of the closing rows that summarise those above. A label in an `exempt` column is data."""
    count = len(raw)
    tail = range(max(count - FOOTER_ROWS, 1), count)
    columns = {int(at): column for at, column in raw.items()}  # type: ignore[call-overload]
    texts = {at: [_text(value) for value in column.iloc[tail.start :]] for at, column in columns.items()}
    numbers = {at: _numbers(columns[at]) for at in columns if any(map(read_number, texts[at]))}
    for row in tail:
        cells = {at: found[row - tail.start] for at, found in texts.items()}
        first = next((at for at, cell in cells.items() if cell), None)
        if first is None or first in exempt:
            continue
        is_certain = _is_label(columns[first], row, _SUMMARY)
        is_labelled = is_certain or _is_label(columns[first], row, _MAYBE_SUMMARY)
        if is_certain:
            return list(raw.index[row:])
        figures = [(numbers[at][:row], numbers[at][row], cells[at]) for at in numbers]
        if row >= _FEWEST_ROWS and _chance(figures, is_labelled) < (
            _CHANCE_IF_LABELLED if is_labelled else _CHANCE
        ):
            return list(raw.index[row:])
    # Statistical offices put the total first.
    if count > _FEWEST_ROWS and 0 in columns and 0 not in exempt:
        return [raw.index[row] for row in range(_FEWEST_ROWS) if _is_label(columns[0], row, _SUMMARY)]
    return []


def _is_label(column: Series, row: int, pattern: re.Pattern[str]) -> bool:
    """A word that a fair share of the rows have is a level, as "total" is beside "partial"."""
    most = 1 if len(column) <= 2 * _FEWEST_ROWS else 2
    return bool(pattern.fullmatch(_text(column.iloc[row])) and (column == column.iloc[row]).sum() <= most)


def _chance(figures: Sequence[tuple[Array, float, str]], is_labelled: bool) -> float:
    """Roughly how likely an observation is to agree so well with statistics of the rows above it."""
    chance, misfits = 1.0, 0
    for above, value, text in figures:
        if not math.isfinite(total := above.sum()):
            total = (above := above[np.isfinite(above)]).sum()
        if not math.isfinite(value) or len(above) < _FEWEST_ROWS or _is_constant(above):
            continue
        # Half a unit in the last place shown.
        shown = re.fullmatch(r"[^eE]*[.,](\d+)", text)
        slack = max(0.5 * 10.0 ** -len(shown[1]) if shown else 0.5, 1e-9 * abs(value))
        if "e" in text.lower():
            slack = 1e-4 * abs(value)
        statistics = [
            total,
            total / len(above),
            *([above.std(ddof=1), np.median(above)] if is_labelled else []),
        ]
        if not any(abs(value - statistic) <= slack * 1.001 for statistic in statistics):
            misfits += 1
            continue
        spread = above.std(ddof=1)
        if not above.min() - 2 * spread <= value <= above.max() + 2 * spread:
            chance *= min(slack / abs(value - above.mean()), 1e-2) / len(above) ** 2
        else:
            # In a column that is mostly one value, that value proves nothing.
            chance *= min(1.0, max(2 * slack / spread, np.mean(abs(above - value) <= slack)))
    # A row of totals may hold a ratio or a row number too.
    return min(1.0, chance * 1000.0 ** min(misfits, 50))


def _is_constant(values: Array) -> bool:
    return bool(values[0] == values[-1] and (values == values[0]).all())


def _text(value: object) -> str:
    return "" if pd.isna(value) is True else cell_text(value) or ""


def _number(text: str) -> float:
    number = read_number(text)
    return math.nan if number is None or number.likeliest is None else number.likeliest


def _numbers(column: Series) -> Array:
    if is_numeric(column):
        return column.to_numpy(np.float64, na_value=np.nan)
    return np.array([_number(_text(value)) for value in column])
