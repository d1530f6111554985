"""Finds what stands under a table's data and is not data: notes, and rows of totals or means."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from fedlsq.shards.columns import cell_text
from fedlsq.shards.text.cells import Series, is_numeric
from fedlsq.shards.text.header import TextRecord
from fedlsq.shards.text.numbers import read_number
from fedlsq.solvers.exchange import Array

# Notes and summaries are looked for among so many rows at the end of a table.
FOOTER_ROWS = 20
# The start of a note, in several languages.
_NOTE = re.compile(r"(data )?(sources?|notes?|quellen?|fuente|fonte|bron|anmerkung(en)?) ?:|©", re.IGNORECASE)
# A row with one of these labels is a summary, whatever its figures: no patient or level is called so.
_SUMMARY = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|gesamt|mean|average|median|mittelwert|moyenne"
    r"|std\.? ?dev\.?|standard deviation|合計|合计|итого) ?:?",
    re.IGNORECASE,
)
# These labels could also be an observation's, so they count only if the row's figures agree.
_MAYBE_SUMMARY = re.compile(
    r".*\b(total|sum|mean|average|avg|all|overall|s\.?d|std|min|max|count|n)\b.*", re.I
)
# A row is a summary if an observation is less likely than this to have figures that agree so well.
_CHANCE = 1e-6
_CHANCE_IF_LABELLED = 0.05
# With fewer rows above it, a row's figures prove nothing.
_FEWEST_ROWS = 5


class _Figure(NamedTuple):
    """One number in a row that may be a summary, with the numbers above it in its column."""

    above: Array
    value: float
    # The cell as it is written, which shows how far it was rounded.
    text: str


def start_of_notes(last: Sequence[TextRecord], width: int) -> int | None:
    """The number of the line at which the prose under a table starts, or None if there is none.

    `last` holds the table's last records, and `width` is the number of cells in a row of data. Prose must
    follow a blank line, or start with a word such as `Source:`.
    """
    start = None
    for before, record in reversed(list(pairwise(last))):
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


def looks_like_summary(cells: Sequence[str], earlier: Sequence[TextRecord]) -> bool:
    """Whether a closing row has a summary's label, or a number over 100 times those of the `earlier` rows.

    This is a quick test, which says whether a large table is worth the full one of `summary_rows`.
    """
    label = next((cell for cell in cells if cell), "")
    if _MAYBE_SUMMARY.fullmatch(label) or _SUMMARY.fullmatch(label):
        return True
    for at, cell in enumerate(cells):
        above = [_number(record.cells[at]) for record in earlier if at < len(record.cells)]
        largest = max((abs(value) for value in above if not math.isnan(value)), default=math.inf)
        if abs(_number(cell)) > 100 * largest:
            return True
    return False


@np.errstate(all="ignore")
def summary_rows(raw: pd.DataFrame, exempt: Sequence[int]) -> list[int]:
    """The numbers of the rows that summarise the others, at the end of a table or at its very start.

    `raw` has the columns as they are stored, labelled by position and indexed by row number. `exempt` lists
    the columns that were given to --text, in which a label such as Total is data.
    """
    columns = {int(at): column for at, column in raw.items()}  # type: ignore[call-overload]
    start = _start_of_summaries(columns, len(raw), exempt)
    if start is not None:
        return list(raw.index[start:])
    # Statistical offices put the total first.
    if len(raw) > _FEWEST_ROWS and 0 in columns and 0 not in exempt:
        return [raw.index[row] for row in range(_FEWEST_ROWS) if _is_label(columns[0], row, _SUMMARY)]
    return []


def _start_of_summaries(columns: dict[int, Series], count: int, exempt: Sequence[int]) -> int | None:
    """The position of the first summary among the last of `count` rows, or None if there is none."""
    tail = range(max(count - FOOTER_ROWS, 1), count)
    texts = {at: [_text(value) for value in column.iloc[tail.start :]] for at, column in columns.items()}
    numbers = {at: _numbers(columns[at]) for at in columns if any(map(read_number, texts[at]))}
    for row in tail:
        cells = {at: found[row - tail.start] for at, found in texts.items()}
        first_filled = next((at for at, cell in cells.items() if cell), None)
        if first_filled is None or first_filled in exempt:
            continue
        if _is_label(columns[first_filled], row, _SUMMARY):
            return row
        if row < _FEWEST_ROWS:
            continue
        is_labelled = _is_label(columns[first_filled], row, _MAYBE_SUMMARY)
        figures = [_Figure(numbers[at][:row], numbers[at][row], cells[at]) for at in numbers]
        limit = _CHANCE_IF_LABELLED if is_labelled else _CHANCE
        if _chance_of_agreement(figures, is_labelled) < limit:
            return row
    return None


def _is_label(column: Series, row: int, pattern: re.Pattern[str]) -> bool:
    """Whether the cell matches `pattern` and is rare in its column.

    A word that several rows have is a level, as "total" is beside "partial".
    """
    most = 1 if len(column) <= 2 * _FEWEST_ROWS else 2
    return bool(pattern.fullmatch(_text(column.iloc[row])) and (column == column.iloc[row]).sum() <= most)


def _chance_of_agreement(figures: Sequence[_Figure], is_labelled: bool) -> float:
    """Roughly how likely an observation is to agree so well with the sums or means of the rows above it.

    A row with a summary's label is also compared with their standard deviations and medians.
    """
    chance = 1.0
    misfits = 0
    for above, value, text in figures:
        total = above.sum()
        if not math.isfinite(total):
            above = above[np.isfinite(above)]
            total = above.sum()
        if not math.isfinite(value) or len(above) < _FEWEST_ROWS or _is_constant(above):
            continue
        statistics = [total, total / len(above)]
        if is_labelled:
            statistics += [above.std(ddof=1), np.median(above)]
        slack = _rounding_slack(value, text)
        if any(abs(value - statistic) <= slack * 1.001 for statistic in statistics):
            chance *= _chance_of_value(above, value, slack)
        else:
            misfits += 1
    # A figure that agrees with nothing counts against a summary, but does not rule one out: a row of totals
    # may hold a ratio or a row number too.
    return min(1.0, chance * 1000.0 ** min(misfits, 50))


def _rounding_slack(value: float, text: str) -> float:
    """How far rounding may have moved a value that is written as `text`: half a unit in its last place."""
    if "e" in text.lower():
        return 1e-4 * abs(value)
    decimals = re.fullmatch(r".*[.,](\d+)", text)
    half_unit = 0.5 * 10.0 ** -len(decimals[1]) if decimals else 0.5
    return max(half_unit, 1e-9 * abs(value))


def _chance_of_value(above: Array, value: float, slack: float) -> float:
    """Roughly how likely one more observation like those `above` is to lie within `slack` of `value`."""
    spread = above.std(ddof=1)
    if not above.min() - 2 * spread <= value <= above.max() + 2 * spread:
        return float(min(slack / abs(value - above.mean()), 1e-2) / len(above) ** 2)
    # In a column that is mostly one value, that value proves nothing.
    share_near = np.mean(abs(above - value) <= slack)
    return float(min(1.0, max(2 * slack / spread, share_near)))


def _is_constant(values: Array) -> bool:
    # Comparing the two ends first saves a pass over most columns.
    return bool(values[0] == values[-1] and (values == values[0]).all())


def _text(value: object) -> str:
    """A stored value as text, which is empty if the value is missing or of no usable type."""
    # For a list, isna returns an array.
    if pd.isna(value) is True:
        return ""
    return cell_text(value) or ""


def _number(text: str) -> float:
    number = read_number(text)
    return math.nan if number is None or number.likeliest is None else number.likeliest


def _numbers(column: Series) -> Array:
    """The column as floats, with NaN for each cell that is not a number."""
    if is_numeric(column):
        return column.to_numpy(np.float64, na_value=np.nan)
    return np.array([_number(_text(value)) for value in column])
