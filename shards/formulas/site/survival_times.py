"""The times of Surv(): which of them are tied, and whose doing it is if one is negative or empty."""

import ast
from collections import defaultdict

import numpy as np

from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.syntax import has_column, is_call, operands
from fedlsq.shards.names import column_key
from fedlsq.solvers.exchange import Array

# Times that differ by less than this share of the usual time differ only by rounding.
_ROUNDING = 1e-10
# A sum of multiples of columns: the coefficient of each. The key None has the constant.
_Sum = dict[str | None, float]


class _NotLinearError(Exception):
    """An expression is not a sum of multiples of columns."""


def with_ties_restored(times: dict[str, Array]) -> dict[str, Array]:
    """Make times equal that differ only by rounding, as R's coxph() does.

    In binary, 0.3 - 0.1 is not 0.4 - 0.2, and which of the two is taken to come first changes the fit.
    `times` has the key "stop", and perhaps "start".
    """
    distinct = np.unique(np.concatenate(list(times.values())))
    is_apart = np.diff(distinct) > _ROUNDING * np.median(np.abs(distinct))
    if is_apart.all():
        return times
    earliest = distinct[np.concatenate([[True], is_apart])]
    tied = {role: earliest[earliest.searchsorted(own, "right") - 1] for role, own in times.items()}
    if "start" in tied:
        # An interval must not vanish, or its event would happen to nobody at risk.
        tied["start"] = np.minimum(tied["start"], np.nextafter(tied["stop"], -np.inf))
    return tied


def has_recorded_length(start: Expression, stop: Expression) -> bool:
    """Whether stop - start is a multiple of one column, or of the difference of two, with no threshold in it.

    That holds for Surv(entry - birth, exit - birth, died) and for Surv(age, age + days / 365.25, died). An
    empty interval is then an accident of the data, like a missing value. But Surv(age, 0 * age + 93, died)
    drops the oldest patient on purpose, so a site's limits must judge it as they would the subset age < 93.
    """
    try:
        length = _added(_as_sum(stop, stop.root), _as_sum(start, start.root), -1.0)
    except _NotLinearError:
        return False
    if length.pop(None, 0.0) != 0:
        return False
    coefficients = [coefficient for coefficient in length.values() if coefficient != 0]
    return len(coefficients) == 1 or (len(coefficients) == 2 and sum(coefficients) == 0)


def is_recorded_time(time: Expression) -> bool:
    """Whether a time is a column or the span between two dates, in any unit, and so has no threshold in it.

    A span may have up to a day added, as in end - start + 1. Such a time is negative only by a mistake in the
    data. But the analyst chooses which rows are negative in Surv(90 - age, died).
    """
    try:
        terms = _as_sum(time, time.root)
    except _NotLinearError:
        return False
    constant = terms.pop(None, 0.0)
    if len(terms) == 1:
        return constant == 0 and min(terms.values()) > 0
    is_span = len(terms) == 2 and sum(terms.values()) == 0
    has_only_dates = terms.keys() <= set(map(column_key, time.date_columns))
    return is_span and has_only_dates and 0 <= constant <= max(terms.values())


def _as_sum(expression: Expression, node: ast.expr) -> _Sum:
    """Write a node as a constant plus multiples of columns, or raise `_NotLinearError`."""
    if not has_column(node):
        return {None: expression.constant(node)}
    if is_call(node, "I", "days", "date"):
        return _as_sum(expression, operands(node)[0])
    match node:
        case ast.Name(id=identifier):
            return {column_key(expression.aliases.name(identifier)): 1.0}
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as operator, right=right):
            sign = 1.0 if isinstance(operator, ast.Add) else -1.0
            return _added(_as_sum(expression, left), _as_sum(expression, right), sign)
        case ast.BinOp(left=left, op=ast.Mult(), right=right) if not has_column(left):
            return _added({}, _as_sum(expression, right), expression.constant(left))
        case ast.BinOp(left=left, op=ast.Mult(), right=right) if not has_column(right):
            return _added({}, _as_sum(expression, left), expression.constant(right))
        case ast.BinOp(left=left, op=ast.Div(), right=right) if not has_column(right):
            if (divisor := expression.constant(right)) != 0:
                return _added({}, _as_sum(expression, left), 1 / divisor)
    raise _NotLinearError


def _added(first: _Sum, second: _Sum, times: float) -> _Sum:
    """Return first + times * second."""
    total = defaultdict(float, first)
    for column, coefficient in second.items():
        total[column] += times * coefficient
    return total
