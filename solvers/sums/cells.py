"""What a site adds up to describe its columns. A cell is one column's values, in all rows or in one group."""

from collections.abc import Iterator

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Sums
from fedlsq.solvers.sums.rows import Block, Rows


class Cells(Rows):
    """`values` are sorted. Counts below a threshold tell nothing about the `hidden` ones at either end."""

    def __init__(self, count: int, counts: Array, values: list[Array], hidden: int) -> None:
        super().__init__(count, 0)
        self.counts, self.values, self.hidden = counts, values, hidden

    def blocks(self) -> Iterator[Block]:
        raise InputError("a description has no rows to fit")


def _cells(rows: Rows) -> Cells:
    if not isinstance(rows, Cells):
        raise InputError("its rows are not laid out for a description")
    return rows


def cell_totals(rows: Rows, request: Request) -> Sums:
    cells = _cells(rows)
    return {"counts": cells.counts, "sums": np.array([values.sum() for values in cells.values])}


def cell_squares(rows: Rows, request: Request) -> Sums:
    """About `means`, since Σx² − nx̄² cancels where the mean is large."""
    pairs = zip(_cells(rows).values, request.arrays["means"], strict=True)
    return {"squares": np.array([np.square(values - mean).sum() for values, mean in pairs])}


def cell_ranks(rows: Rows, request: Request) -> Sums:
    """How many values are at or below each of a row of `thresholds`, with the extremes drawn in."""
    cells, thresholds = _cells(rows), request.arrays["thresholds"]
    ranks = np.zeros(thresholds.shape)
    for at, values in enumerate(cells.values):
        hidden, found = (
            min(cells.hidden, (len(values) - 1) // 2),
            values.searchsorted(thresholds[at], "right"),
        )
        ranks[at] = np.where(found <= hidden, 0, np.where(found >= len(values) - hidden, len(values), found))
    return {"ranks": ranks}


CELL_OPERATIONS = (cell_totals, cell_squares, cell_ranks)
