"""What stands under the data, and is not data."""

import re
from collections.abc import Callable, Sequence

import pandas as pd

from fedlsq.shards.names import column_key, quoted
from fedlsq.shards.text.cells import Source
from fedlsq.solvers.errors import InputError

_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|gesamt) ?:?", re.IGNORECASE)


def refuse_totals(
    last_row: Sequence[str], names: Sequence[str], raw: Callable[[list[int]], pd.DataFrame], source: Source
) -> None:
    """A spreadsheet's closing row of sums would be fitted as one huge observation."""
    at = next((at for at, cell in enumerate(last_row[: len(names)]) if cell), None)
    if at is None or not _TOTAL.fullmatch(last_row[at]):
        return
    column = raw([at])[at]
    is_level = (column == column.iloc[-1]).sum() > 1
    if not is_level and column_key(names[at]) not in map(column_key, source.options.text):
        raise InputError(
            f"{source.label}, {source.row_word} {column.index[-1]} looks like a row of totals: "
            f"remove it, or use --text {quoted(names[at])} if it is an observation"
        )
