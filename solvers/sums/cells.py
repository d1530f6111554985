"""What a site adds up to describe its columns, or to learn the constants of a formula.

A cell is the values of one column, in all rows or in one group, as in a cell of a paper's first table.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Sums
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.rows import Block, Rows


class OthersAtThresholds(NamedTuple):
    """How many values other sites have at or below each threshold, and above it, as far as they are few."""

    below: Array
    above: Array
    # How many sites, this one included, hide the same values between them.
    hiding_sites: int


class CellWeights(NamedTuple):
    """The weights behind the figures of a weighted description."""

    # The sum of the weights that goes with each of the counts.
    totals: Array
    # The sum of their squares in each cell, whether of numbers or of levels.
    squares: Array
    # For each cell of numbers, the weight of each of its values.
    of_values: list[Array]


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
        # Whether it hides only the values that are the most extreme at all the sites of a pool together.
        self.hides_on_total = False
        # If so, what the other sites have at the thresholds of the round that is being answered.
        self.others: OthersAtThresholds | None = None
        self.weights: CellWeights | None = None

    def weighted(self) -> CellWeights:
        if self.weights is None:
            raise InputError("this description has no weights")
        return self.weights

    def blocks(self) -> Iterator[Block]:
        raise InputError("a description has no rows to fit")


@operation(CellValues, is_guarded=False)
def cell_totals(cells: CellValues, request: Request) -> Sums:
    """The counts, and the sum of each cell's values."""
    return {"counts": cells.counts, "sums": np.array([values.sum() for values in cells.values])}


@operation(CellValues, is_guarded=False)
def cell_weights(cells: CellValues, request: Request) -> Sums:
    """Σw for each of the counts, Σw² in each cell, and Σwx in each cell of numbers."""
    weights = cells.weighted()
    sums = np.array([w @ x for w, x in zip(weights.of_values, cells.values, strict=True)])
    return {"weights": weights.totals, "squared_weights": weights.squares, "sums": sums}


@operation(CellValues, is_guarded=False)
def cell_weighted_squares(cells: CellValues, request: Request) -> Sums:
    """Σw(x − c)² in each cell of numbers. Whatever the centres c, it tells only Σw, Σwx and Σwx²."""
    each = zip(cells.weighted().of_values, cells.values, request.arrays["centres"], strict=True)
    return {"squares": np.array([w @ np.square(x - centre) for w, x, centre in each])}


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
    for at, counts in _counts_below(cells, thresholds):
        ranks[at] = np.where(
            counts.are_few_below, 0, np.where(counts.are_few_above, counts.size, counts.below)
        )
    return {"ranks": ranks}


@operation(CellValues, is_guarded=False)
def cell_rank_bounds(cells: CellValues, request: Request) -> Sums:
    """The least and the most that each count of `cell_ranks` could be, were no extreme values hidden.

    Both follow from what `cell_ranks` gives at this site, and so show nothing more of it.
    """
    thresholds = request.arrays["thresholds"]
    least, most = np.zeros((2, *thresholds.shape))
    for at, (size, below, are_few_below, are_few_above, hidden) in _counts_below(cells, thresholds):
        least[at] = np.where(are_few_below, 0, np.where(are_few_above, size - hidden, below))
        most[at] = np.where(are_few_above, size, np.where(are_few_below, hidden, below))
    return {"least": least, "most": most}


class _Counts(NamedTuple):
    """One cell's values at a row of thresholds."""

    size: int
    below: Array
    # Where only hidden values lie at or below the threshold, and where only such values lie above it.
    are_few_below: Array
    are_few_above: Array
    # This site's part of the number of values that each end hides.
    hidden: float


def _counts_below(cells: CellValues, thresholds: Array) -> Iterator[tuple[int, _Counts]]:
    """Yield the position and the true counts of each ranked cell."""
    others = cells.others
    for at, values in enumerate(cells.values):
        size, below = len(values), values.searchsorted(thresholds[at], "right")
        if cells.ranked[at] and others is not None:
            in_all = below + others.below[at], size - below + others.above[at]
            few_below, few_above = (each <= cells.hidden for each in in_all)
            yield at, _Counts(size, below, few_below, few_above, cells.hidden / others.hiding_sites)
        elif cells.ranked[at] and size:
            hidden = min(cells.hidden, (size - 1) // 2)
            yield at, _Counts(size, below, below <= hidden, size - below <= hidden, hidden)
