"""The grammar of one factor of a formula, such as log(x) or C(g), and its value on a chunk of rows.

The text comes from another organisation. It is parsed, checked node by node and then interpreted
here; Python never runs it.
"""

import ast
import re
import threading
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array

# An array of numbers or of truth values, or a pandas Categorical of text.
Values: TypeAlias = Any
# From a column's name and a value to the name of that level.
Spelling: TypeAlias = Callable[[str, object], str]

MAX_LENGTH = 2000
_MAX_NODES = 200
_PARSING = threading.Lock()

FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    name: getattr(np, name)
    for name in (
        "abs",
        "cos",
        "exp",
        "expm1",
        "floor",
        "ceil",
        "log",
        "log10",
        "log1p",
        "log2",
        "sin",
        "sqrt",
    )
} | {"tan": np.tan, "tanh": np.tanh}
_OPERATORS: dict[type, Callable[..., Any]] = {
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
_LEARNING = ("center", "scale", "standardize", "poly", "bs", "cr", "cc", "cs", "ns")
STRING = r"'(?:[^'\\]|\\.)*'" + r'|"(?:[^"\\]|\\.)*"'
_STRING_OR_NAME = re.compile(rf"{STRING}|`((?:[^`]|``)+)`")


def backquoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def parsed(text: str) -> ast.Expression:
    """Without Python's warnings about the text. Its filters are one setting for all threads."""
    with _PARSING, warnings.catch_warnings(action="ignore"):
        return ast.parse(text, mode="eval")


def is_boolean(column: pd.Categorical) -> bool:
    """Tables read truth values as categories. Where a number is needed they are 1 and 0."""
    return bool(column.categories.isin(["True", "False"]).all())


def as_numbers(values: Values, text: str) -> Array:
    if isinstance(values, pd.Categorical):
        if not is_boolean(values):
            raise InputError(f"{quoted(text)} needs numbers, but its column holds text")
        values = (values.categories == "True")[values.codes]
    return np.asarray(values, np.float64)


class Aliases:
    """Swaps backquoted names for identifiers that a parser accepts, and back."""

    def __init__(self, text: str) -> None:
        self._prefix = "_q"
        while self._prefix in text:
            self._prefix += "q"
        self._aliases: dict[str, str] = {}
        self._names: dict[str, str] = {}
        self.text = _STRING_OR_NAME.sub(
            lambda found: found[0] if found[1] is None else f" {self.alias(found[1].replace('``', '`'))} ",
            text,
        ).strip()

    def alias(self, name: str) -> str:
        alias = self._aliases.setdefault(name, f"{self._prefix}{len(self._aliases)}_")
        self._names[alias] = name
        return alias

    def name(self, identifier: str) -> str:
        return self._names.get(identifier, identifier)

    def restore(self, text: str) -> str:
        return re.sub(rf"{self._prefix}\d+_", lambda found: backquoted(self.name(found[0])), text)


class Expression:
    """A factor that has passed the grammar. `label` names it, where it was typed otherwise than it is sent.

    Operators bind as in Python. That can never change: agents and saved models of every release rely on it.
    """

    def __init__(self, text: str, label: str | None = None) -> None:
        self.text = text
        # Every column that it reads, and those among them that must be numbers.
        self.columns: list[str] = []
        self.numeric_columns: list[str] = []
        # Each `column == constant` and `column != constant`.
        self.comparisons: list[tuple[str, str | float]] = []
        self.reference: str | float | None = None
        self.label = None if label == text else label
        if len(text) > MAX_LENGTH:
            raise self._refusal("it is too long")
        self.aliases = Aliases(text)
        root = self._parse()
        self.is_wrapped_as_category = isinstance(root, ast.Call) and ast.unparse(root.func) == "C"
        self.root = self._unwrap(root) if self.is_wrapped_as_category else root
        # Set where the factor is a column as it stands, and so may be text.
        self.column = self._read(self.root) if isinstance(self.root, ast.Name) else None
        if self.column is None:
            self._check(self.root)
        if not self.columns:
            raise self._refusal("it uses no column")
        self.name = (label or text) if self.is_wrapped_as_category or self.column is None else self.column

    def evaluate(self, columns: Mapping[str, Values], spelling: Spelling) -> Values:
        with np.errstate(all="ignore"):
            return _Evaluation(self.text, self.aliases, columns, spelling).value(self.root)

    def constant(self, node: ast.expr) -> float:
        """The value of one of its nodes that reads no column."""
        with np.errstate(all="ignore"):
            return float(_Evaluation(self.text, self.aliases, {}, lambda column, value: "").value(node))

    def part(self, node: ast.expr) -> "Expression | None":
        """One of its nodes as an expression of its own. None for a constant."""
        if not has_column(node):
            return None
        return Expression(f"I({self.aliases.restore(ast.unparse(node))})", self.name)

    def _parse(self) -> ast.expr:
        try:
            root = parsed(self.aliases.text).body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal("it is not a valid expression") from None
        if sum(isinstance(node, ast.expr) for node in ast.walk(root)) > _MAX_NODES:
            raise self._refusal("it is too long")
        return root

    def _unwrap(self, call: Any) -> ast.expr:
        """The x of C(x) or C(x, Treatment("level"))."""
        match [*call.args, *call.keywords]:
            case [ast.expr() as inner]:
                return inner
            case [ast.expr() as inner, ast.Call(func=coding, args=args, keywords=keywords)] if ast.unparse(
                coding
            ) in ("Treatment", "contr.treatment"):
                given = args + [word.value for word in keywords if word.arg in ("reference", "base")]
                if len(given) == len(args + keywords) == 1 and (level := literal_of(given[0])) is not None:
                    self.reference = level
                    return inner
        raise self._refusal('write C(column), or C(column, Treatment("level")) to set the reference level')

    def _read(self, node: ast.Name) -> str:
        self.columns.append(self.aliases.name(node.id))
        return self.columns[-1]

    def _check(self, node: ast.expr) -> None:
        match node:
            case ast.Name():
                self.numeric_columns.append(self._read(node))
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
                pass
            case ast.Compare(left=ast.Name() as name, ops=[ast.Eq() | ast.NotEq()], comparators=[other]) if (
                literal := literal_of(other)
            ) is not None:
                self.comparisons.append((self._read(name), literal))
            case (
                ast.BinOp(left=left, op=op, right=right)
                | ast.Compare(left=left, ops=[op], comparators=[right])
            ) if type(op) in _OPERATORS:
                self._check(left)
                self._check(right)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
                self._check(operand)
            case ast.Call(args=[argument], keywords=[]) if function_of(node) in ("I", *FUNCTIONS):
                self._check(argument)
            case _:
                raise self._refusal(_objection(node))

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{quoted(self.text, 80)} is not allowed in a formula: {cause}")


@dataclass(frozen=True)
class _Evaluation:
    text: str
    aliases: Aliases
    columns: Mapping[str, Values]
    spelling: Spelling

    def value(self, node: Any) -> Values:
        if isinstance(node, ast.Name):
            return self.columns[self.aliases.name(node.id)]
        if isinstance(node, ast.Constant):
            return np.float64(literal_of(node))
        if isinstance(node, ast.Compare):
            return self._compare(node)
        if isinstance(node, ast.Call):
            if (function := function_of(node)) == "I":
                return self._number(node.args[0])
            return FUNCTIONS[function](self._number(node.args[0]))
        operands = [node.operand] if isinstance(node, ast.UnaryOp) else [node.left, node.right]
        return _OPERATORS[type(node.op)](*(self._number(operand) for operand in operands))

    def _compare(self, node: ast.Compare) -> Values:
        compare, literal = _OPERATORS[type(node.ops[0])], literal_of(node.comparators[0])
        if isinstance(node.left, ast.Name) and literal is not None and compare in (np.equal, np.not_equal):
            column = self.value(node.left)
            if isinstance(column, pd.Categorical):
                spell = partial(self.spelling, self.aliases.name(node.left.id))
                is_level = np.array([spell(level) == spell(literal) for level in column.categories], bool)
                return compare(is_level[column.codes], True)
            if isinstance(literal, str):
                raise InputError(f"{quoted(self.text)} compares numbers with text: leave out the quotes")
        left, right = self._number(node.left), self._number(node.comparators[0])
        if np.isnan(left).any() or np.isnan(right).any():
            # An undefined value must not pass for False.
            return np.where(np.isnan(left) | np.isnan(right), np.nan, compare(left, right))
        return compare(left, right)

    def _number(self, node: ast.expr) -> Values:
        return as_numbers(self.value(node), self.text)


def function_of(call: ast.Call) -> str:
    """np.log is only another spelling of log: nothing is looked up in numpy."""
    return ast.unparse(call.func).removeprefix("np.")


def operands(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        return node.args
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def has_column(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) or any(map(has_column, operands(node)))


def is_condition(node: ast.expr) -> bool:
    match node:
        case ast.Compare() | ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            return True
        case ast.Call(args=[argument]) if function_of(node) == "I":
            return is_condition(argument)
    return False


def literal_of(node: ast.expr) -> str | float | None:
    match node:
        case ast.Constant(value=str() as text):
            return text
        case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
            return number
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)) if (
            number < 1e308
        ):
            return -number
    return None


def _objection(node: ast.expr) -> str:
    match node:
        case ast.Call() if function_of(node) in _LEARNING:
            return (
                f"{function_of(node)}() would learn from each site's rows apart; "
                "write the constants out, as in I((x - 50) / 10) or x + I(x**2)"
            )
        case ast.Call():
            return f"the functions are C (outermost), I, {', '.join(sorted(FUNCTIONS))}, of one argument"
        case ast.Attribute():
            return "there is no attribute access; put a name with a dot in `backquotes`"
        case ast.BinOp(op=ast.BitXor()):
            return "write a power as x**2"
    return "only columns, numbers, arithmetic, single comparisons and row-wise functions are"
