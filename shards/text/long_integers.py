"""Keeps whole numbers exact that are too long for a float, such as identifiers of 18 digits.

From 2^53 on, a float cannot tell neighbouring whole numbers apart, so that different patients would fall into
one group. Tables therefore hand such a column out in a type that holds it exactly.
"""

import decimal
import numbers
from typing import Any

import numpy as np
import pandas as pd

from fedlsq.shards.columns import LONG_INTEGER
from fedlsq.shards.names import trimmed
from fedlsq.shards.text.numbers import read_whole_number
from fedlsq.solvers.exchange import Array


def has_long_values(values: Array) -> bool:
    """Whether any of these floats is so large that it may stand for several whole numbers."""
    # fmax and fmin skip NaN, and need no copy of the array.
    largest = np.fmax.reduce(values, initial=0.0)
    smallest = np.fmin.reduce(values, initial=0.0)
    return bool(largest >= LONG_INTEGER or smallest <= -LONG_INTEGER)


def exact_integer(cell: object) -> int | None:
    """The whole number that a cell holds, or None if it holds a fraction or has been rounded to a float.

    The cell must already be known to be a finite number.
    """
    if isinstance(cell, bytes):
        cell = cell.decode()
    if isinstance(cell, str):
        return read_whole_number(trimmed(cell))
    if isinstance(cell, numbers.Integral):
        return int(cell)
    if isinstance(cell, decimal.Decimal) and cell.is_finite() and cell == cell.to_integral_value():
        return int(cell)
    return None


def with_exact_integers(rounded: "pd.Series[Any]", stored: "pd.Series[Any]") -> "pd.Series[Any]":
    """Restore the digits that a column lost when it was read as floats, from its cells as they are stored.

    Any column without long whole numbers is returned as it is. Otherwise the result has 64-bit integers if
    its values fit, in pandas' nullable type if some are missing, and else Python's numbers with NaN.
    """
    if rounded.dtype != np.float64 or stored.dtype.kind == "f":
        return rounded
    floats = rounded.to_numpy()
    if not has_long_values(floats):
        return rounded
    is_missing = np.isnan(floats)
    if stored.dtype.kind in "iu":
        dtype = np.uint64 if stored.dtype.kind == "u" else np.int64
        return _integer_column(stored.to_numpy(dtype, copy=True, na_value=0), is_missing, rounded.index)

    cells = stored.to_numpy(object)
    values = floats.astype(object)
    is_exact = is_missing | ((np.abs(floats) < LONG_INTEGER) & (floats == np.floor(floats)))
    has_long_integer = False
    for at in np.flatnonzero(np.abs(floats) >= LONG_INTEGER).tolist():
        if (whole := exact_integer(cells[at])) is not None:
            values[at] = whole
            is_exact[at] = has_long_integer = True
    if not has_long_integer:
        return rounded
    if is_exact.all():
        filled = np.where(is_missing, 0, values)
        lowest, highest = filled.min(), filled.max()
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min <= lowest and highest <= np.iinfo(dtype).max:
                return _integer_column(filled.astype(dtype), is_missing, rounded.index)
    return pd.Series(values, rounded.index, object)


def _integer_column(values: Array, is_missing: Array, index: "pd.Index[Any]") -> "pd.Series[Any]":
    if is_missing.any():
        return pd.Series(pd.arrays.IntegerArray(values, is_missing), index)
    return pd.Series(values, index, copy=False)
