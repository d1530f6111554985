"""Let a request work on another b for the same A.

That is either one column of a b that has several, or b divided by a power of two where it is too large or too
small to square.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Sums
from fedlsq.solvers.sums.rows import Block, Kernel, Matrix, Rows

# The request's options that give the power of two to divide b by, and the column of b to use.
B_EXPONENT = "b_exponent"
SIDE = "side"
# Within this power of two either way, b is used as it is.
ORDINARY_EXPONENT = 200
# A site reports its exponent only to the nearest multiple of this.
_EXPONENT_STEP = 64


def extreme_exponent(rows: Rows) -> int:
    """Return roughly the binary exponent of b's largest entry, or 0 if b needs no rescaling."""
    exponent = int(np.frexp(rows.largest_b())[1])
    return round(exponent / _EXPONENT_STEP) * _EXPONENT_STEP if abs(exponent) > ORDINARY_EXPONENT else 0


@np.errstate(over="ignore")
def times_power(values: Array, exponent: int) -> Array:
    """Return values·2^exponent. It takes two steps, since that power itself may be out of range."""
    scaled: Array = values * 2.0 ** (exponent // 2) * 2.0 ** (exponent - exponent // 2)
    return scaled


def with_chosen_b(rows: Rows, options: Mapping[str, object]) -> Rows:
    """Return a view of the rows with the b that a request's options ask for."""
    chosen = options.get(B_EXPONENT, 0), options.get(SIDE)
    match chosen:
        case int(exponent), None if abs(exponent) <= 1200:
            change = partial(times_power, exponent=-exponent)
        case 0, int(side) if rows.sides > 1 and 0 <= side < rows.sides:
            change = partial(np.take, indices=side, axis=1)
        case _:
            raise InputError("the scale or the column that it was sent for b is not valid")
    # The view is kept, so that what operations cache on it lasts from round to round.
    view: Rows
    last_chosen, view = rows.cache.get(B_EXPONENT, (None, rows))
    if last_chosen != chosen:
        view = _ChangedRows(rows, change)
        rows.cache[B_EXPONENT] = chosen, view
    return view


class _ChangedRows(Rows):
    """A view of rows in which `change` is applied to each block's b."""

    def __init__(self, rows: Rows, change: Callable[[Array], Array]) -> None:
        super().__init__(rows.count, rows.columns, rows.is_complex)
        self._rows = rows
        self._change = change

    def blocks(self) -> Iterator[Block]:
        return ((a, self._change(b)) for a, b in self._rows.blocks())

    def total(self, kernel: Kernel) -> Sums:
        return self._rows.total(partial(_on_changed, kernel, self._change))


def _on_changed(kernel: Kernel, change: Callable[[Array], Array], a: Matrix, b: Array) -> Sums:
    """Apply a kernel to a block with its b changed. It is no closure, so that Dask can pickle it."""
    return kernel(a, change(b))
