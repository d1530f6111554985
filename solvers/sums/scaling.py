"""A right-hand side too large or too small to square is solved for in other units, which is exact."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Sums
from fedlsq.solvers.sums.rows import Block, Kernel, Matrix, Rows

B_EXPONENT = "b_exponent"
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


def scaled_rows(rows: Rows, exponent: object) -> Rows:
    if not isinstance(exponent, int) or abs(exponent) > 1200:
        raise InputError("the scale that it was sent for b is not valid")
    # Kept, so that what operations derive from it lasts from round to round.
    kept = rows.cache.get(B_EXPONENT)
    if kept is None or kept.exponent != exponent:
        kept = rows.cache[B_EXPONENT] = _ScaledRows(rows, exponent)
    return kept


class _ScaledRows(Rows):
    def __init__(self, rows: Rows, exponent: int) -> None:
        super().__init__(rows.count, rows.columns, rows.is_complex)
        self._rows, self.exponent = rows, exponent

    def blocks(self) -> Iterator[Block]:
        return ((a, times_power(b, -self.exponent)) for a, b in self._rows.blocks())

    def total(self, kernel: Kernel) -> Sums:
        return self._rows.total(partial(_on_scaled, kernel, self.exponent))


def _on_scaled(kernel: Kernel, exponent: int, a: Matrix, b: Array) -> Sums:
    return kernel(a, times_power(b, -exponent))
