"""What a site adds up to describe its columns, or to learn the constants of a formula.

A cell is the values of one column, in all rows or in one group, as in a cell of a paper's first table.
"""

from collections.abc import Iterator

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Sums
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.rows import Block, Rows


class CellValues(Rows):
    """A site's values in each cell, in rising order, and the `counts` of rows and levels that go with them.

    The `hidden` most extreme values at either end of a cell are counted as if they equalled the next one
    in. So counts below a threshold never show where a site's smallest or largest value lies.
    """

    has_fixed_weights = True

    def __init__(self, count: int, counts: Array, values: list[Array], hidden: int) -> None:
        super().__init__(count, 0)
        self.counts = counts
        self.values = values
        self.hidden = hidden
        # For each cell: the degree of the highest polynomial that it gives sums for.
        self.degrees = [1] * len(values)
        # For each cell: whether it gives counts below thresholds.
        self.ranked = [True] * len(values)

    def blocks(self) -> Iterator[Block]:
        raise InputError("a description has no rows to fit")


@operation(CellValues, is_guarded=False)
def cell_totals(cells: CellValues, request: Request) -> Sums:
    """The counts, and the sum of each cell's values."""
    return {"counts": cells.counts, "sums": np.array([values.sum() for values in cells.values])}


@operation(CellValues, is_guarded=False)
def cell_polynomial(cells: CellValues, request: Request) -> Sums:
    """Σp² and Σ(x − c)p² in each cell, for the polynomial p of a three-term recurrence and its last centre c.

    A cell gives zeros for a degree that is higher than it was laid out for.
    """
    squares, moments = np.zeros((2, len(cells.values)))
    recurrences = zip(cells.values, request.arrays["centres"], request.arrays["ratios"], strict=True)
    for at, (x, centres, ratios) in enumerate(recurrences):
        if len(centres) > cells.degrees[at]:
            continue
        previous, polynomial, offsets = np.zeros_like(x), np.ones_like(x), x
        for centre, ratio in zip(centres, ratios, strict=True):
            offsets = x - centre
            previous, polynomial = polynomial, offsets * polynomial - ratio * previous
        squares[at] = polynomial @ polynomial
        if len(centres) < cells.degrees[at]:
            moments[at] = offsets @ (polynomial * polynomial)
    return {"squares": squares, "moments": moments}


@operation(CellValues, is_guarded=False)
def cell_ranks(cells: CellValues, request: Request) -> Sums:
    """How many of each cell's values are at or below each threshold in its row of `thresholds`."""
    thresholds = request.arrays["thresholds"]
    ranks = np.zeros(thresholds.shape)
    for at, values in enumerate(cells.values):
        if not cells.ranked[at]:
            continue
        hidden = min(cells.hidden, (len(values) - 1) // 2)
        below = values.searchsorted(thresholds[at], "right")
        ranks[at] = np.where(below <= hidden, 0, np.where(below >= len(values) - hidden, len(values), below))
    return {"ranks": ranks}
