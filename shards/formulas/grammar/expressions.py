"""One factor of a formula in the form that is sent and saved.

The text comes from another organisation, so it is parsed and checked node by node.
"""

import ast
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from fedlsq.shards.dates import iso_days
from fedlsq.shards.formulas.grammar.evaluation import OPERATORS, Evaluation, Spelling, Values, days_of
from fedlsq.shards.formulas.grammar.functions import (
    FUNCTIONS,
    GrammarError,
    function_named,
    misuse,
    transform_of,
)
from fedlsq.shards.formulas.grammar.syntax import (
    MAX_LENGTH,
    UNPARSABLE,
    Aliases,
    choices,
    function_of,
    has_column,
    is_call,
    is_condition,
    literal_of,
    operands,
    parsed,
)
from fedlsq.shards.formulas.grammar.transforms import Cut, Transform
from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError

_MAX_NODES = 200


def refusal(text: str, cause: object) -> InputError:
    return InputError(f"{quoted(text, 80)} is not allowed in a formula: {cause}")


class Expression:
    """A factor that has passed the grammar. `label` names it, where it was typed otherwise than it is sent.

    Operators bind as in Python. That can never change: agents and saved models of every release rely on it.
    """

    def __init__(self, text: str, label: str | None = None) -> None:
        self.text = text
        # Every column that it reads; and those that must be numbers, must be dates, or may be missing.
        self.columns: list[str] = []
        self.numeric_columns: list[str] = []
        self.date_columns: list[str] = []
        self.optional_columns: list[str] = []
        # Each `column == constant` and `column != constant`.
        self.comparisons: list[tuple[str, str | float]] = []
        self.transforms: dict[ast.expr, Transform] = {}
        self.reference: str | float | None = None
        # Whether the first release can read it.
        self.is_first = True
        self.label = None if label == text else label
        try:
            self._read_text()
        except GrammarError as error:
            raise refusal(label or text, error) from None
        self.name = (label or text) if self.is_wrapped_as_category or self.column is None else self.column
        whole = self.transforms.get(self.root)
        self.basis = whole if whole is not None and whole.is_basis else None
        self.cut = whole if isinstance(whole, Cut) else None
        # The order of its levels, where the formula gives one.
        self.order: list[str | float] = [*dict.fromkeys(self.cut.levels)] if self.cut else []

    def is_category(self, text_columns: Collection[str] = ()) -> bool:
        return (
            self.is_wrapped_as_category
            or self.cut is not None
            or any(
                self.aliases.name(node.id) in text_columns
                if isinstance(node, ast.Name)
                else isinstance(literal_of(node), str)
                for node in choices(self.root)
            )
        )

    @property
    def is_ready(self) -> bool:
        return all(transform.is_ready for transform in self.transforms.values())

    @property
    def inputs(self) -> list[str]:
        return [*self.columns, *map(days_of, self.date_columns)]

    def to_learn(self) -> Iterator[tuple[ast.expr, Transform, "Expression"]]:
        """Each call that lacks its constants, with its argument, unless that lacks some too."""
        for node, transform in self.transforms.items():
            if not transform.is_ready and (argument := self.part(operands(node)[0])) and argument.is_ready:
                yield node, transform, argument

    def evaluate(self, columns: Mapping[str, Values], spelling: Spelling) -> Values:
        """Zero until it `is_ready`, so that a site can judge the rest of a design first."""
        size = len(columns[self.columns[0]])
        if not self.is_ready:
            return np.zeros(size if self.basis is None else (size, self.basis.width))
        with np.errstate(all="ignore"):
            return Evaluation(self.text, self.aliases, columns, spelling).whole(self.root, size)

    def constant(self, node: ast.expr) -> float:
        """The value of one of its nodes that reads no column."""
        with np.errstate(all="ignore"):
            return float(Evaluation(self.text, self.aliases, {}, lambda column, value: "").value(node))

    def part(self, node: ast.expr) -> "Expression | None":
        """One of its nodes as an expression of its own. None for a constant."""
        if not has_column(node):
            return None
        return Expression(f"I({self.aliases.restore(ast.unparse(node))})", self.name)

    def _read_text(self) -> None:
        if len(self.text) > MAX_LENGTH:
            raise GrammarError("it is too long")
        self.aliases = Aliases(self.text)
        try:
            root = parsed(self.aliases.text).body
        except UNPARSABLE:
            raise GrammarError("it is not a valid expression") from None
        if sum(isinstance(node, ast.expr) for node in ast.walk(root)) > _MAX_NODES:
            raise GrammarError("it is too long")
        self.is_wrapped_as_category = isinstance(root, ast.Call) and ast.unparse(root.func) == "C"
        self.root = self._unwrap(root) if self.is_wrapped_as_category else root
        self._check(self.root, may_be_text=True)
        # Set where the factor is a column as it stands, and so may be text.
        self.column = self.columns[0] if isinstance(self.root, ast.Name) else None
        if not self.columns:
            raise GrammarError("it uses no column")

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
        raise misuse("C")

    def _read(self, node: ast.Name) -> str:
        self.columns.append(self.aliases.name(node.id))
        return self.columns[-1]

    def _check(self, node: ast.expr, may_be_text: bool = False) -> None:
        match node:
            case ast.Name():
                self.numeric_columns += [self._read(node)] * (not may_be_text)
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
                pass
            case ast.Constant(value=str() as text):
                self.is_first = False
                if not may_be_text and iso_days(text) is None:
                    raise GrammarError(
                        f"{quoted(text)} is neither a level after == or != nor a date such as '2024-01-31'"
                    )
            case ast.Compare(left=ast.Name() as name, ops=[ast.Eq() | ast.NotEq()], comparators=[other]) if (
                literal := literal_of(other)
            ) is not None:
                self.comparisons.append((self._read(name), literal))
            case ast.BinOp(op=op) | ast.Compare(ops=[op]) | ast.UnaryOp(op=op) if type(op) in OPERATORS:
                for operand in operands(node):
                    self._check(operand)
            case ast.Call():
                self._check_call(node, may_be_text)
            case _:
                raise GrammarError(
                    "only columns, numbers, arithmetic, single comparisons and its functions are"
                )

    def _check_call(self, node: ast.Call, may_be_text: bool) -> None:
        function = function_named(name := function_of(node))
        is_sent = function.transform is not None or (function.compute is not None and not node.keywords)
        if not is_sent or len(node.args) != function.operands:
            raise misuse(name)
        self.is_first &= function.is_first
        if function.takes != "numbers":
            if not isinstance(column := node.args[0], ast.Name):
                raise misuse(name)
            (self.date_columns if function.takes == "dates" else self.optional_columns).append(
                self._read(column)
            )
            return
        for at, argument in enumerate(node.args):
            self._check(argument, may_be_text and at > 0 and is_call(node, "ifelse"))
        if (transform := transform_of(node)) is not None:
            is_inside = node is not self.root or (transform.is_basis and self.is_wrapped_as_category)
            if not has_column(node) or (is_inside and (transform.is_basis or isinstance(transform, Cut))):
                raise misuse(name)
            self.transforms[node] = transform


def parts_of(node: ast.expr) -> Iterator[ast.expr]:
    """Every node below this one that is a number.

    A condition stays whole, so that `|` can merge rare levels.
    """
    is_leaf = isinstance(node, ast.Call) and FUNCTIONS[function_of(node)].takes != "numbers"
    for operand in () if is_leaf or is_condition(node) else operands(node):
        yield operand
        yield from parts_of(operand)
