"""Another b for the same A: one of its columns, or other units where it is too large or small to square."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Sums
from fedlsq.solvers.sums.rows import Block, Kernel, Matrix, Rows

B_EXPONENT, SIDE = "b_exponent", "side"
# Within this power of two either way, b is used as it is.
ORDINARY_EXPONENT = 200
_STEP = 64


def extreme_exponent(rows: Rows) -> int:
    """Roughly the power of two of b's largest entry, or 0 if that is ordinary or b is zero."""
    exponent = int(np.frexp(rows.largest_b())[1])
    return round(exponent / _STEP) * _STEP if abs(exponent) > ORDINARY_EXPONENT else 0


@np.errstate(over="ignore")
def times_power(values: Array, exponent: int) -> Array:
    """values·2^exponent, in two steps since that power itself may be out of range."""
    scaled: Array = values * 2.0 ** (exponent // 2) * 2.0 ** (exponent - exponent // 2)
    return scaled


def with_chosen_b(rows: Rows, options: Mapping[str, object]) -> Rows:
    chosen = options.get(B_EXPONENT, 0), options.get(SIDE)
    match chosen:
        case int(exponent), None if abs(exponent) <= 1200:
            change = partial(times_power, exponent=-exponent)
        case 0, int(side) if rows.sides > 1 and 0 <= side < rows.sides:
            change = partial(np.take, indices=side, axis=1)
        case _:
            raise InputError("the scale or the column that it was sent for b is not valid")
    # Kept, so that what operations derive from it lasts from round to round.
    if rows.cache.get(B_EXPONENT, (None,))[0] != chosen:
        rows.cache[B_EXPONENT] = chosen, _ChangedRows(rows, change)
    changed: Rows = rows.cache[B_EXPONENT][1]
    return changed


class _ChangedRows(Rows):
    def __init__(self, rows: Rows, change: Callable[[Array], Array]) -> None:
        super().__init__(rows.count, rows.columns, rows.is_complex)
        self._rows, self._change = rows, change

    def blocks(self) -> Iterator[Block]:
        return ((a, self._change(b)) for a, b in self._rows.blocks())

    def total(self, kernel: Kernel) -> Sums:
        return self._rows.total(partial(_on_changed, kernel, self._change))


def _on_changed(kernel: Kernel, change: Callable[[Array], Array], a: Matrix, b: Array) -> Sums:
    return kernel(a, change(b))
