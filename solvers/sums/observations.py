"""What a model beyond least squares needs of a site's rows."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import scipy.sparse

from fedlsq.solvers.errors import TOO_FAR, InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.rows import Matrix, T


class Observations(NamedTuple):
    """A block of rows, not scaled by anything."""

    a: Matrix
    y: Array
    weights: Array
    offset: Array
    # For a share of successes: out of how many. The weights include them.
    trials: Array


class ObservationSource(Protocol):
    count: int
    columns: int
    chosen_out: int
    is_spread: bool

    def each(self, work: Callable[[Any], T]) -> list[T]: ...

    def observations(self) -> Iterator[Observations]: ...

    def numbers(self, role: str) -> Array | None:
        """Each row's `start` or `stop`, if the model has them."""

    def codes(self, role: str) -> Array:
        """Each row's `stratum`, `group` or `cluster`, from 0 up. All are 0 if the model has none."""


class Weighing(NamedTuple):
    """A block of rows as they enter a round's sums: Q, already scaled, with each row's weight and score."""

    q: Array
    weights: Array
    scores: Array


# Applies a function to the rows of a round in each part of a site, and gives the results.
Weighed: TypeAlias = Callable[[Callable[[Iterator[Weighing]], Any]], list[Any]]
# A site's limits. Given the rows of a round, and how far each risk set hangs on one row, it may raise.
Guard: TypeAlias = Callable[[Weighed, float], None]


def whitened(a: Matrix, w: Array | None) -> Array:
    """AW as a dense array."""
    if w is not None:
        return np.asarray(a @ w)
    return np.asarray(a.toarray() if scipy.sparse.issparse(a) else a)


def out_of_range() -> InputError:
    """An error, since zeros from this site would leave a masked total over the others alone."""
    return InputError(f"{TOO_FAR}: the fitted values overflow, or are out of range")
