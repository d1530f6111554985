"""A site's rows as a model beyond least squares needs them: unscaled, with their weights and offsets."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse

from fedlsq.solvers.errors import TOO_FAR, InputError
from fedlsq.solvers.exchange import Array, Request, Sums
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.regression import WeightedRows
from fedlsq.solvers.sums.rows import Matrix, T


class Observations(NamedTuple):
    """A block of rows: the design's columns `a`, and the response `y`. Neither is scaled by the weights."""

    a: Matrix
    y: Array
    weights: Array
    offset: Array
    # Where y is a share of successes: out of how many trials. The weights include them.
    trials: Array


class ObservationSource(Protocol):
    """A table under a design, from which a model takes its observations. `Rows` explains the attributes."""

    count: int
    columns: int
    chosen_out: int
    is_spread: bool
    # How many of the columns each term of the formula has, in their order.
    term_widths: list[int]
    # How many levels the response has, if it is a category.
    levels: int
    # With random slopes, the columns that have random effects, in blocks of those that are correlated.
    random_columns: list[list[int]]

    def each(self, work: Callable[[Any], T]) -> list[T]:
        """The results of `work` on each part that has rows."""

    def observations(self) -> Iterator[Observations]:
        """The rows in consecutive blocks, the same ones on every call."""

    def numbers(self, role: str) -> Array | None:
        """Each row's value in a role such as `start` or `stop`, or None if the model lacks that role."""

    def codes(self, role: str) -> Array:
        """Each row's `stratum`, `group` or `cluster`, numbered from 0. All are 0 if the model has none."""


class ObservedRows(WeightedRows):
    """The rows of a model that is built on a source's observations."""

    def __init__(self, source: ObservationSource) -> None:
        super().__init__(source.count, source.columns)
        self.source = source
        self.chosen_out = source.chosen_out


@operation(ObservedRows, is_guarded=False)
def fractional_weights(rows: ObservedRows, request: Request) -> Sums:
    """1 if any weight here is not a whole number, and else 0. A count could be of a single row."""
    return {"sites": np.array(any(rows.source.each(_has_fractional_weight)))}


def _has_fractional_weight(source: ObservationSource) -> bool:
    return any((block.weights != np.floor(block.weights)).any() for block in source.observations())


def whitened(a: Matrix, w: Array | None) -> Array:
    """The product AW as a dense array. No W stands for the identity."""
    if w is not None:
        return np.asarray(a @ w)
    return np.asarray(a.toarray() if scipy.sparse.issparse(a) else a)


def out_of_range() -> InputError:
    """The error for coefficients at which a site cannot compute its sums.

    The site must not send zeros instead, since that would leave a masked total over the others alone.
    """
    return InputError(f"{TOO_FAR}: the fitted values overflow, or are out of range")
