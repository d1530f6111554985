"""Compute an expression on a chunk of rows. Its tree is interpreted here: Python never runs its text."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fedlsq.shards.dates import iso_days
from fedlsq.shards.formulas.grammar.dates import numbers_for_dates
from fedlsq.shards.formulas.grammar.functions import FUNCTIONS, takes_whole_column, transform_of
from fedlsq.shards.formulas.grammar.long_integers import exact_operation, holds_long_integers
from fedlsq.shards.formulas.grammar.syntax import (
    Aliases,
    choices,
    column_and_constant,
    descendants,
    function_of,
    has_column,
    is_call,
    literal_of,
    operands,
)
from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array

# An array of numbers or of truth values, or a pandas Categorical of text. NaN is a missing number.
Values: TypeAlias = Any
# A function from a column's name and a value in it to the name of that level. `Design.level` is one.
Spelling: TypeAlias = Callable[[str | None, object], str]

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}


def days_of(column: str) -> str:
    """Return the key under which a column of dates is given as days since 1970. No column has such a name."""
    return f"\0{column}"


def is_boolean(column: pd.Categorical) -> bool:
    """Whether a column holds truth values, which tables read as the levels True and False."""
    return bool(column.categories.isin(["True", "False"]).all())


def as_numbers(values: Values, text: str) -> Array:
    """Convert values to doubles, with 1 for true and 0 for false. `text` names them in an error."""
    if isinstance(values, pd.Categorical):
        if not is_boolean(values):
            raise InputError(f"{quoted(text)} needs numbers, but its column holds text")
        values = _by_level(values, np.asarray(values.categories == "True"))
    return np.asarray(values, np.float64)


def as_written(values: Values) -> Values:
    """Convert single-precision numbers to the decimals that they were written as. Others stay as they are.

    Single precision, which is Stata's default, holds 0.1 as 0.10000000149, and that would not equal 0.1.
    """
    if values.dtype != np.float32:
        return values
    distinct, codes = np.unique(values, return_inverse=True)
    return distinct.astype(str).astype(np.float64)[codes]


@dataclass(frozen=True)
class Evaluation:
    """Computes the nodes of one expression, which has passed the grammar, on one chunk of rows."""

    # The expression's text, for error messages.
    text: str
    aliases: Aliases
    columns: Mapping[str, Values]
    spelling: Spelling

    def whole(self, root: ast.expr, size: int) -> Values:
        """Compute a whole expression on `size` rows. Unlike its parts, it may be an ifelse() among levels."""
        if is_call(root, "ifelse") and any(map(self._is_text, choices(root))):
            return pd.Categorical(self._level_names(root, size))
        return self.value(root)

    def value(self, node: Any) -> Values:
        """Compute one node. A column gives its values as they are stored, and a date its days since 1970."""
        if isinstance(node, ast.Name):
            return self.columns[self.aliases.name(node.id)]
        if isinstance(node, ast.Constant):
            return np.float64(iso_days(node.value) if isinstance(node.value, str) else literal_of(node))
        if self._reads_long_integers(node) and (operation := exact_operation(node)) is not None:
            return self._exactly(node, operation)
        if isinstance(node, ast.Call):
            return self._call(node)
        if isinstance(node, ast.Compare):
            return self._comparison(node)
        parts = [self._number(operand) for operand in operands(node)]
        result = OPERATORS[type(node.op)](*parts)
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            return _unknown_where(_is_undecided(node.op, *parts), result)
        return result

    def _reads_long_integers(self, node: ast.expr) -> bool:
        names = [self.aliases.name(each.id) for each in descendants(node) if isinstance(each, ast.Name)]
        return any(holds_long_integers(self.columns.get(name)) for name in names)

    def _exactly(self, node: ast.expr, operation: Callable[..., Array]) -> Values:
        """Compute a node without rounding any whole number. A comparison gives truth values as others do."""
        if isinstance(node, ast.Compare):
            self._check_no_text_is_sought(node)
        result = operation(*map(self._exact_operand, operands(node)))
        if not isinstance(node, ast.Compare):
            return result
        truth = result.astype(np.float64)
        return _unknown_where(np.isnan(truth), truth == 1)

    def _exact_operand(self, node: ast.expr) -> Values:
        literal = literal_of(node)
        if isinstance(literal, int | float):
            return literal
        if not has_column(node) and (operation := exact_operation(node)) is not None:
            return self._exactly(node, operation)
        values = self.value(node)
        return values if holds_long_integers(values) else as_numbers(as_written(values), self.text)

    def _check_no_text_is_sought(self, node: ast.Compare) -> None:
        """Raise an error for `column == 'text'`. The column is known to hold numbers."""
        compared = column_and_constant(node)
        if compared is not None and isinstance(compared[1], str):
            column = self.aliases.name(compared[0])
            if iso_days(compared[1]) is not None:
                raise InputError(f"{quoted(self.text)} looks for a date, but {numbers_for_dates(column)}")
            name = quoted(column)
            raise InputError(
                f"{quoted(self.text)} compares numbers with text: leave out the quotes, "
                f"or if column {name} holds codes, read it with --text {name}"
            )

    def _call(self, node: ast.Call) -> Values:
        function = FUNCTIONS[function_of(node)]
        transform = transform_of(node)
        if transform is not None:
            return transform(self._number(node.args[0], is_compared=is_call(node, "cut")))
        assert function.compute is not None
        if takes_whole_column(node):
            name = self.aliases.name(ast.unparse(node.args[0]))
            return function.compute(self.columns[days_of(name) if function.takes == "dates" else name])
        return function.compute(*map(self._number, node.args))

    def _comparison(self, node: ast.Compare) -> Values:
        """Compute a comparison. A category is compared level by level, and a missing value stays so."""
        compare = OPERATORS[type(node.ops[0])]
        if (compared := column_and_constant(node)) is not None:
            identifier, constant = compared
            name = self.aliases.name(identifier)
            column = self.columns[name]
            if isinstance(column, pd.Categorical):
                wanted = self.spelling(name, constant)
                is_wanted = np.array(
                    [self.spelling(name, each) == wanted for each in column.categories], bool
                )
                return _by_level(column, compare(is_wanted, True))
            if isinstance(constant, str) and len(column) and pd.isna(column).all():
                # A column with no value at all is read as numbers, though it is text elsewhere.
                return column
            self._check_no_text_is_sought(node)
        left, right = (self._number(side, is_compared=True) for side in operands(node))
        return _unknown_where(np.isnan(left) | np.isnan(right), compare(left, right))

    def _is_text(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Name):
            column = self.value(node)
            return isinstance(column, pd.Categorical) and not is_boolean(column)
        return isinstance(literal_of(node), str)

    def _level_names(self, node: ast.expr, size: int) -> Array:
        """Return the name of each row's level, or None where it is missing or undefined."""
        if is_call(node, "ifelse"):
            test, yes, no = operands(node)
            truth = self._number(test)
            chosen = np.where(truth != 0, self._level_names(yes, size), self._level_names(no, size))
            chosen[np.broadcast_to(np.isnan(truth), size)] = None
            return chosen
        literal = literal_of(node)
        values: Values = self.value(node) if literal is None else literal
        codes, distinct = pd.factorize(as_written(values) if np.ndim(values) else np.full(size, values))
        column = self.aliases.name(node.id) if isinstance(node, ast.Name) else None
        names = [self.spelling(column, each) for each in distinct.tolist()]
        # The code of a missing value is -1, which picks the None.
        by_row: Array = np.array([*names, None])[codes]
        return by_row

    def _number(self, node: ast.expr, is_compared: bool = False) -> Values:
        values = self.value(node)
        return as_numbers(as_written(values) if is_compared else values, self.text)


def _by_level(column: pd.Categorical, truth_of_level: Array) -> Values:
    """Give each row the truth value of its level, or NaN if it has no level."""
    # The code of a missing value is -1, which picks the appended entry.
    return _unknown_where(column.codes < 0, np.append(truth_of_level, False)[column.codes])


def _unknown_where(is_unknown: Array, truth: Values) -> Values:
    """Put NaN into truth values, so that a missing or undefined one cannot pass for true or false."""
    return np.where(is_unknown, np.nan, truth) if is_unknown.any() else truth


def _is_undecided(operator: ast.operator, left: Array, right: Array) -> Array:
    """Find the rows in which & or | has no result. As in R, FALSE & NA is false, and TRUE | NA is true."""
    has_unknown: Array = np.isnan(left) | np.isnan(right)
    if not has_unknown.any():
        return has_unknown
    if isinstance(operator, ast.BitAnd):
        is_decided = (left == 0) | (right == 0)
    else:
        is_decided = (np.abs(left) > 0) | (np.abs(right) > 0)
    return np.asarray(has_unknown & ~is_decided)
