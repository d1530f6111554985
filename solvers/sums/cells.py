"""What a site adds up to describe its columns, or for a formula's constants.

A cell is one column's values, in all rows or in one group.
"""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Sums
from fedlsq.solvers.sums.rows import Block, Rows


class CellValues(Rows):
    """`values` are sorted. Counts below a threshold tell nothing about the `hidden` ones at either end."""

    def __init__(self, count: int, counts: Array, values: list[Array], hidden: int) -> None:
        super().__init__(count, 0)
        self.counts, self.values, self.hidden = counts, values, hidden
        # For each cell: the highest polynomial that it answers for, and whether it counts below thresholds.
        self.degrees, self.ranked = [1] * len(values), [True] * len(values)

    def blocks(self) -> Iterator[Block]:
        raise InputError("a description has no rows to fit")


def _cells(rows: Rows) -> CellValues:
    if not isinstance(rows, CellValues):
        raise InputError("its rows are not laid out for a description")
    return rows


def cell_totals(rows: Rows, request: Request) -> Sums:
    cells = _cells(rows)
    return {"counts": cells.counts, "sums": np.array([values.sum() for values in cells.values])}


def cell_polynomial(rows: Rows, request: Request) -> Sums:
    """Σp² and Σ(x − c)p², for the p that a three-term recurrence ends in and its last centre c."""
    cells = _cells(rows)
    squares, moments = np.zeros((2, len(cells.values)))
    recurrences = zip(cells.values, request.arrays["centres"], request.arrays["ratios"], strict=True)
    for at, (x, centres, ratios) in enumerate(recurrences):
        if len(centres) <= cells.degrees[at]:
            before, p, offsets = np.zeros_like(x), np.ones_like(x), x
            for centre, ratio in zip(centres, ratios, strict=True):
                offsets = x - centre
                before, p = p, offsets * p - ratio * before
            squares[at] = p @ p
            moments[at] = offsets @ (p * p) if len(centres) < cells.degrees[at] else 0
    return {"squares": squares, "moments": moments}


def cell_ranks(rows: Rows, request: Request) -> Sums:
    """How many values are at or below each of a row of `thresholds`, with the extremes drawn in."""
    cells, thresholds = _cells(rows), request.arrays["thresholds"]
    ranks = np.zeros(thresholds.shape)
    for at, values in compress(enumerate(cells.values), cells.ranked):
        hidden, found = (
            min(cells.hidden, (len(values) - 1) // 2),
            values.searchsorted(thresholds[at], "right"),
        )
        ranks[at] = np.where(found <= hidden, 0, np.where(found >= len(values) - hidden, len(values), found))
    return {"ranks": ranks}


CELL_OPERATIONS = (cell_totals, cell_polynomial, cell_ranks)
