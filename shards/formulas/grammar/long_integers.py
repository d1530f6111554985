"""Exact arithmetic on whole numbers that are too long for doubles, such as identifiers with 18 digits.

A table yields a column of these as integers or as Python's objects, and any other numbers as floats.
Python's integers are slow, so they are used only for the operations that read such a column.
"""

import ast
import math
import operator
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np

from fedlsq.shards.columns import LONG_INTEGER
from fedlsq.shards.formulas.grammar.syntax import function_of
from fedlsq.solvers.exchange import Array

# Larger numbers are left to floats, so that repeated products cannot grow without bound.
_LARGEST_EXACT = 10**60


def _ifelse(test: float, yes: float, no: float) -> float:
    if math.isnan(test):
        return math.nan
    return yes if test else no


def _unless_missing(compute: Callable[[float, float], float]) -> Callable[[float, float], float]:
    """Make a function of two numbers give NaN if either is missing, or if it would divide by zero."""

    def guarded(left: float, right: float) -> float:
        if math.isnan(left) or math.isnan(right):
            return math.nan
        try:
            return compute(left, right)
        except ZeroDivisionError:
            return math.nan

    return guarded


# What each exact operator or function does to one row. Any other takes the nearest doubles.
_OF_TWO_NUMBERS: dict[type | str, Callable[[Any, Any], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    "pmin": min,
    "pmax": max,
}
_EXACT: dict[type | str, Callable[..., float]] = {
    **{key: _unless_missing(compute) for key, compute in _OF_TWO_NUMBERS.items()},
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    "I": operator.pos,
    "abs": abs,
    "ifelse": _ifelse,
    "coalesce": lambda first, second: second if math.isnan(first) else first,
}


def holds_long_integers(values: object) -> bool:
    """Whether a column, or something computed from it, is held otherwise than as floats to stay exact."""
    return isinstance(values, np.ndarray) and values.dtype.kind in "iuO"


def is_long(constant: object) -> bool:
    """Whether a constant is a whole number that may have the same nearest double as its neighbour."""
    return isinstance(constant, int) and abs(constant) >= LONG_INTEGER


def exact_operation(node: ast.expr) -> Callable[..., Array] | None:
    """Return the exact form of a node's operator or function, or None if it has none.

    It takes arrays or single numbers of any type, and gives an array of objects.
    """
    match node:
        case ast.BinOp(op=op) | ast.UnaryOp(op=op) | ast.Compare(ops=[op]):
            compute = _EXACT.get(type(op))
        case ast.Call():
            compute = _EXACT.get(function_of(node))
        case _:
            compute = None
    if compute is None:
        return None

    def on_row(*numbers: float) -> float:
        return _exact(compute(*map(_exact, numbers)))

    def on_rows(*parts: object) -> Array:
        objects = [np.asarray(part).astype(object) for part in parts]
        return np.asarray(np.frompyfunc(on_row, len(parts), 1)(*objects), object)

    return on_rows


def _exact(number: float) -> float:
    """Make an integer of a whole float, since 10**18 + 1.0 would be a float. 1e24 becomes 10**24."""
    if not abs(number) < _LARGEST_EXACT:
        return float(Decimal(number))
    if isinstance(number, float) and number.is_integer():
        return int(number) if abs(number) < LONG_INTEGER else int(Decimal(repr(number)))
    return number
