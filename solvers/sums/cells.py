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
    for at, size, hidden, below in _counts_below(cells, thresholds):
        ranks[at] = np.where(below <= hidden, 0, np.where(below >= size - hidden, size, below))
    return {"ranks": ranks}


@operation(CellValues, is_guarded=False)
def cell_rank_bounds(cells: CellValues, request: Request) -> Sums:
    """The least and the most that each count of `cell_ranks` could be, were no extreme values hidden.

    Both follow from what `cell_ranks` gives at this site, and so show nothing more of it.
    """
    thresholds = request.arrays["thresholds"]
    least, most = np.zeros((2, *thresholds.shape))
    for at, size, hidden, below in _counts_below(cells, thresholds):
        least[at] = np.where(below <= hidden, 0, np.minimum(below, size - hidden))
        most[at] = np.where(below >= size - hidden, size, np.maximum(below, hidden))
    return {"least": least, "most": most}


def _counts_below(cells: CellValues, thresholds: Array) -> Iterator[tuple[int, int, int, Array]]:
    """Yield each ranked cell's position and size, how many values each end hides, and its true counts."""
    for at, values in enumerate(cells.values):
        if cells.ranked[at] and len(values):
            hidden = min(cells.hidden, (len(values) - 1) // 2)
            yield at, len(values), hidden, values.searchsorted(thresholds[at], "right")
