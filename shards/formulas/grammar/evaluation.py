"""The value of an expression on a chunk of rows. It is interpreted here; Python never runs it."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fedlsq.shards.dates import iso_days
from fedlsq.shards.formulas.grammar.functions import FUNCTIONS, transform_of
from fedlsq.shards.formulas.grammar.syntax import Aliases, choices, function_of, is_call, literal_of, operands
from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array

# An array of numbers or of truth values, or a pandas Categorical of text.
Values: TypeAlias = Any
# From a column's name and a value to the name of that level.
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
    """The key under which a column of dates is given as numbers."""
    return f"\0{column}"


def is_boolean(column: pd.Categorical) -> bool:
    """Tables read truth values as categories. Where a number is needed they are 1 and 0."""
    return bool(column.categories.isin(["True", "False"]).all())


def as_numbers(values: Values, text: str) -> Array:
    if isinstance(values, pd.Categorical):
        if not is_boolean(values):
            raise InputError(f"{quoted(text)} needs numbers, but its column holds text")
        values = (values.categories == "True")[values.codes]
    return np.asarray(values, np.float64)


def as_written(values: Values) -> Values:
    """Single precision, as Stata stores by default, holds 0.1 as 0.10000000149."""
    if values.dtype != np.float32:
        return values
    distinct, codes = np.unique(values, return_inverse=True)
    return distinct.astype(str).astype(np.float64)[codes]


@dataclass(frozen=True)
class Evaluation:
    text: str
    aliases: Aliases
    columns: Mapping[str, Values]
    spelling: Spelling

    def value(self, node: Any) -> Values:
        if isinstance(node, ast.Name):
            return self.columns[self.aliases.name(node.id)]
        if isinstance(node, ast.Constant):
            return np.float64(iso_days(node.value) if isinstance(node.value, str) else literal_of(node))
        if isinstance(node, ast.Call):
            return self._call(node)
        if isinstance(node, ast.Compare) and (found := self._is_level(node)) is not None:
            return found
        parts = [self._number(each, is_compared=isinstance(node, ast.Compare)) for each in operands(node)]
        result = OPERATORS[type(node.ops[0] if isinstance(node, ast.Compare) else node.op)](*parts)
        if result.dtype == bool and (is_undefined := np.isnan(parts[0]) | np.isnan(parts[1])).any():
            # An undefined value must not pass for True or False.
            return np.where(is_undefined, np.nan, result)
        return result

    def whole(self, root: ast.expr, size: int) -> Values:
        """Only a whole factor can be a choice among levels."""
        if not is_call(root, "ifelse") or not any(map(self._is_text, choices(root))):
            return self.value(root)
        return pd.Categorical(self._levels(root, size))

    def _call(self, node: ast.Call) -> Values:
        function = FUNCTIONS[function_of(node)]
        if (transform := transform_of(node)) is not None:
            return transform(self._number(node.args[0], is_compared=is_call(node, "cut")))
        assert function.compute is not None
        if function.takes == "numbers":
            return function.compute(*map(self._number, node.args))
        name = self.aliases.name(ast.unparse(node.args[0]))
        return function.compute(self.columns[days_of(name) if function.takes == "dates" else name])

    def _is_level(self, node: ast.Compare) -> Array | None:
        """Of `column == constant` or `!=`, where the column holds text."""
        compare, literal = OPERATORS[type(node.ops[0])], literal_of(node.comparators[0])
        if isinstance(node.left, ast.Name) and literal is not None and compare in (np.equal, np.not_equal):
            column = self.value(node.left)
            if isinstance(column, pd.Categorical):
                spell = partial(self.spelling, self.aliases.name(node.left.id))
                is_level = np.array([spell(level) == spell(literal) for level in column.categories], bool)
                return np.asarray(compare(is_level[column.codes], True))
            if isinstance(literal, str):
                raise InputError(f"{quoted(self.text)} compares numbers with text: leave out the quotes")
        return None

    def _is_text(self, node: ast.expr) -> bool:
        column = self.value(node) if isinstance(node, ast.Name) else None
        return isinstance(literal_of(node), str) or (
            isinstance(column, pd.Categorical) and not is_boolean(column)
        )

    def _levels(self, node: ast.expr, size: int) -> Array:
        """The name of each row's level, or None where it is undefined."""
        if is_call(node, "ifelse"):
            test, yes, no = operands(node)
            truth = self._number(test)
            levels = np.where(truth != 0, self._levels(yes, size), self._levels(no, size))
            levels[np.broadcast_to(np.isnan(truth), size)] = None
            return levels
        values: Values = self.value(node) if (literal := literal_of(node)) is None else literal
        codes, distinct = pd.factorize(as_written(values) if np.ndim(values) else np.full(size, values))
        column = self.aliases.name(node.id) if isinstance(node, ast.Name) else None
        names: Array = np.array([*(self.spelling(column, each) for each in distinct.tolist()), None])[codes]
        return names

    def _number(self, node: ast.expr, is_compared: bool = False) -> Values:
        values = self.value(node)
        return as_numbers(as_written(values) if is_compared else values, self.text)
