"""What a site adds up for any model whose response is one of several levels."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Sums
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.observations import Observations, ObservationSource, ObservedRows, out_of_range
from fedlsq.solvers.sums.regression import WeightedBlock
from fedlsq.solvers.sums.rows import T, scaled_by_row

# The arrays that are made from one piece of the rows have about so many numbers.
_PIECE_NUMBERS = 2**20
_LEAST_LOG_PROBABILITY = -600.0


class LevelProbabilities(NamedTuple):
    """How likely each level is in each row."""

    # A row for each row, and a column for each level.
    logarithms: Array
    # For each level, the gradients of its column of `logarithms`, multiplied by W.
    gradients: Array


class CategoryRows(ObservedRows):
    """A site's rows, whose response is the position of a level among all the sites' levels.

    Seen as rows of least squares, they serve only to find the rank and a first factor.
    """

    def __init__(self, source: ObservationSource) -> None:
        super().__init__(source)
        self.levels = source.levels
        self.is_spread = source.is_spread

    def each(self, work: Callable[[Any], T]) -> list[T]:
        return self.source.each(partial(self._on_part, work))

    @classmethod
    def _on_part(cls, work: Callable[[Self], T], source: ObservationSource) -> T:
        return work(cls(source))

    def weighted_blocks(self) -> Iterator[WeightedBlock]:
        for rows in self.source.observations():
            root = np.sqrt(rows.weights)
            yield scaled_by_row(rows.a, root), root * rows.y, root

    def pieces(self, numbers_per_row: int) -> Iterator[Observations]:
        """The rows a few at a time, with a `y` of integers."""
        step = max(_PIECE_NUMBERS // numbers_per_row, 16)
        for rows in self.source.observations():
            rows = rows._replace(y=rows.y.astype(np.intp))
            for start in range(0, len(rows.y), step):
                yield Observations(*(part[start : start + step] for part in rows))


def checked_x(request: Request, count: int) -> Array:
    """The request's x, once it is known to have `count` coefficients."""
    x = request.arrays["x"]
    if x.shape != (count,):
        raise InputError("the request does not fit its rows")
    return x


def check_range(log_probabilities: Array) -> None:
    """Refuse coefficients under which some row's own level has next to no chance.

    Beyond that, the rows' weights underflow, and the guard could not see that a step sets one row apart.
    """
    if not (log_probabilities > _LEAST_LOG_PROBABILITY).all():
        raise out_of_range()


def row_basis(matrix: Array) -> Array:
    """A matrix B with no more columns than rows, such that BBᵀ is this matrix times its transpose."""
    return np.asarray(np.linalg.qr(matrix.T, mode="r")).T


@operation(CategoryRows, is_guarded=False, adds_over_parts=True)
def level_totals(rows: CategoryRows, request: Request) -> Sums:
    """The weight of the rows that have each level, and the weighted sum of the offsets."""
    weights, offset = np.zeros(rows.levels), 0.0
    for piece in rows.pieces(1):
        weights += np.bincount(piece.y, piece.weights, rows.levels)
        offset += float(piece.weights @ piece.offset)
    return {"weights": weights, "offset": np.array(offset)}
