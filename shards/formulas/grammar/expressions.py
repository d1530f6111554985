"""An expression in the form that is sent to the sites and saved with a model.

The text may come from another organisation, so it is parsed and checked node by node.
"""

import ast
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd

from fedlsq.shards.dates import iso_days
from fedlsq.shards.formulas.grammar.evaluation import OPERATORS, Evaluation, Spelling, Values, days_of
from fedlsq.shards.formulas.grammar.functions import (
    KEEPS_MISSING,
    GrammarError,
    function_named,
    misuse,
    takes_whole_column,
    transform_of,
)
from fedlsq.shards.formulas.grammar.long_integers import holds_long_integers, is_long
from fedlsq.shards.formulas.grammar.missing import decisive_columns, speaks_of_missing
from fedlsq.shards.formulas.grammar.syntax import (
    MAX_LENGTH,
    UNPARSABLE,
    Aliases,
    call,
    choices,
    column_and_constant,
    descendants,
    function_of,
    has_column,
    is_call,
    is_condition,
    literal_of,
    operands,
    parsed,
    results,
)
from fedlsq.shards.formulas.grammar.transforms import Cut, Transform
from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.releases import Ability

_MAX_NODES = 200


def refusal(text: str, cause: object) -> InputError:
    """Build the error for an expression that a formula may not hold."""
    return InputError(f"{quoted(text, 80)} is not allowed in a formula: {cause}")


class Expression:
    """An expression that has passed the grammar, with what it reads and the means to compute it.

    `label` is its name, if it was typed otherwise than it is sent.

    In the sent form, operators bind as in Python. That can never change, because the agents and the saved
    models of every release rely on it.
    """

    def __init__(self, text: str, label: str | None = None) -> None:
        self.text = text
        self.label = None if label == text else label
        # Every column that it reads, once for each time that it does.
        self.columns: list[str] = []
        # The columns that must hold numbers, those that must hold dates, and those given to is_na().
        self.numeric_columns: list[str] = []
        self.date_columns: list[str] = []
        self.optional_columns: list[str] = []
        # The column and the constant of each `column == constant` and `column != constant`.
        self.comparisons: list[tuple[str, str | float]] = []
        # The transform of each node that calls one.
        self.transforms: dict[ast.expr, Transform] = {}
        # The level of C(x, Treatment(level)).
        self.reference: str | float | None = None
        # The abilities that an agent needs to compute it.
        self.needs: list[str] = []
        try:
            self._parse()
        except GrammarError as error:
            raise refusal(label or text, error) from None

        # The column, if the expression is just a column, with or without C(). Such a one may hold text.
        self.column = self.columns[0] if isinstance(self.root, ast.Name) else None
        self.name = self.column if self.column and not self.is_wrapped_as_category else label or text
        outermost = self.transforms.get(self.root)
        # Its transform, if that gives several columns, or if it is a cut().
        self.basis = outermost if outermost is not None and outermost.is_basis else None
        self.cut = outermost if isinstance(outermost, Cut) else None
        # Whether it is computed on rows with missing values too. See `missing.py`.
        self.handles_missing = speaks_of_missing(self.root)

        # The rest is known from the typed form alone, so `TypedExpression` sets it.
        # The order of its levels, where the formula gives one.
        self.order: list[str | float] = list(dict.fromkeys(self.cut.levels)) if self.cut else []
        # Whether as.numeric() has made a number of what would be a condition.
        self.is_made_numeric = False
        # The columns on the left of an %in%.
        self.memberships: list[str] = []

    def is_category(self, text_columns: Collection[str] = ()) -> bool:
        """Whether its values are levels and not numbers, given which columns hold text."""
        if self.is_wrapped_as_category or self.cut is not None:
            return True
        for node in choices(self.root):
            if isinstance(node, ast.Name) and self.aliases.name(node.id) in text_columns:
                return True
            if isinstance(literal_of(node), str):
                return True
        return False

    def is_logical(self, boolean_columns: Collection[str]) -> bool:
        """Whether it is computed as 0 and 1 here, where R would have FALSE and TRUE, and so a category."""
        if self.is_wrapped_as_category or self.column is not None or self.is_made_numeric:
            return False

        def is_truth_value(node: ast.expr) -> bool:
            if isinstance(node, ast.Name):
                return self.aliases.name(node.id) in boolean_columns
            return is_condition(node) or is_call(node, "NA") or isinstance(literal_of(node), bool)

        return all(map(is_truth_value, results(self.root)))

    @property
    def is_ready(self) -> bool:
        """Whether all its transforms have the constants that they learn from the rows."""
        return all(transform.is_ready for transform in self.transforms.values())

    @property
    def has_na(self) -> bool:
        """Whether it can make a row missing, as ifelse(age > 90, NA, age) does."""
        return any(is_call(node, "NA") for node in descendants(self.root))

    @property
    def has_long_constant(self) -> bool:
        """Whether it spells out a whole number that is too long for a double."""
        return any(is_long(literal_of(node)) for node in descendants(self.root))

    @property
    def inputs(self) -> list[str]:
        """The keys that `evaluate` looks up in its `columns`."""
        return [*self.columns, *map(days_of, self.date_columns)]

    @property
    def decisive_columns(self) -> list[str]:
        """The columns without which R's value of it is always missing."""
        decisive = {self.aliases.name(identifier) for identifier in decisive_columns(self.root)}
        return [name for name in self.columns if name in decisive]

    @property
    def required_columns(self) -> list[str]:
        """The columns in which a row must have a value, or else be dropped."""
        return self.decisive_columns if self.handles_missing else self.columns

    def to_learn(self) -> Iterator[tuple[ast.expr, Transform, "Expression"]]:
        """Yield the node, the transform and the argument of each call whose constants can be learned now.

        In scale(center(x)**2), the outer call has to wait until the inner one has its constants.
        """
        for node, transform in self.transforms.items():
            if transform.is_ready:
                continue
            argument = self.part(operands(node)[0])
            if argument is not None and argument.is_ready:
                yield node, transform, argument

    def evaluate(self, columns: Mapping[str, Values], spelling: Spelling, as_labels: bool = False) -> Values:
        """Compute its value in each row.

        Until it `is_ready` the values are zero, so that a site can judge the rest of a design first.
        A result that is a long integer is rounded to a double, unless it is a level or is wanted `as_labels`.
        """
        size = len(columns[self.columns[0]])
        if not self.is_ready:
            shape = (size,) if self.basis is None else (size, self.basis.width)
            gives_truth_values = is_condition(self.root) and not is_call(self.root, "I")
            return np.zeros(shape, bool if gives_truth_values else np.float64)
        with np.errstate(all="ignore"):
            values = Evaluation(self.text, self.aliases, columns, spelling).whole(self.root, size)
        stays_exact = as_labels or self.is_wrapped_as_category or self.column is not None
        if holds_long_integers(values) and not stays_exact:
            return values.astype(np.float64)
        return values

    def is_missing(self, columns: Mapping[str, Values], spelling: Spelling) -> Array:
        """Find the rows in which its value is missing. A transform's value is if its argument's is."""
        node = operands(self.root)[0] if self.root in self.transforms else self.root
        size = len(columns[self.columns[0]])
        with np.errstate(all="ignore"):
            values = Evaluation(self.text, self.aliases, columns, spelling).whole(node, size)
        return np.asarray(pd.isna(values))

    def constant(self, node: ast.expr) -> float:
        """Compute one of its nodes that reads no column."""
        with np.errstate(all="ignore"):
            return float(Evaluation(self.text, self.aliases, {}, lambda column, value: "").value(node))

    def part(self, node: ast.expr) -> "Expression | None":
        """Make an expression of one of its nodes, under the same name. A constant gives None."""
        if not has_column(node):
            return None
        return Expression(self.aliases.unparse(call("I", node)), self.name)

    def _parse(self) -> None:
        """Set `aliases`, `root` and `is_wrapped_as_category`, and check the tree. `root` leaves out a C()."""
        if len(self.text) > MAX_LENGTH:
            raise GrammarError("it is too long")
        self.aliases = Aliases(self.text)
        try:
            root = parsed(self.aliases.text).body
        except UNPARSABLE:
            raise GrammarError("it is not a valid expression") from None
        if sum(isinstance(node, ast.expr) for node in ast.walk(root)) > _MAX_NODES:
            raise GrammarError("it is too long")
        self.is_wrapped_as_category = False
        if isinstance(root, ast.Call) and ast.unparse(root.func) == "C":
            self.is_wrapped_as_category = True
            root, self.reference = _category_and_reference(root)
        self.root = root
        self._check(root, may_be_text=True)
        if not self.columns:
            raise GrammarError("it uses no column")

    def _note_column(self, identifier: str) -> str:
        name = self.aliases.name(identifier)
        self.columns.append(name)
        return name

    def _check(self, node: ast.expr, may_be_text: bool = False) -> None:
        """Check a node and all below it against the grammar, and note what they read."""
        if (compared := column_and_constant(node)) is not None:
            identifier, constant = compared
            self.comparisons.append((self._note_column(identifier), constant))
            return
        match node:
            case ast.Name(id=identifier):
                name = self._note_column(identifier)
                if not may_be_text:
                    self.numeric_columns.append(name)
            case ast.Constant(value=int() | float()) if literal_of(node) is not None:
                pass
            case ast.Constant(value=str() as text):
                self.needs.append(Ability.FUNCTIONS)
                if not may_be_text and iso_days(text) is None:
                    raise GrammarError(
                        f"{quoted(text)} is neither a level after == or != nor a date such as '2024-01-31'"
                    )
            case ast.BinOp(op=op) | ast.Compare(ops=[op]) | ast.UnaryOp(op=op) if type(op) in OPERATORS:
                self._check_operands(node)
            case ast.Call():
                self._check_call(node, may_be_text)
            case _:
                raise GrammarError(
                    "only columns, numbers, arithmetic, single comparisons and its functions are"
                )

    def _check_operands(self, node: ast.expr, may_be_text: bool = False) -> None:
        """Check a node's operands. Only the branches of ifelse() can be NA, or text if its result can."""
        for at, operand in enumerate(operands(node)):
            is_branch = is_call(node, "ifelse") and at > 0
            if is_call(operand, "NA") and not is_branch:
                raise misuse("NA")
            self._check(operand, may_be_text and is_branch)

    def _check_call(self, node: ast.Call, may_be_text: bool) -> None:
        """Check a call's arguments, and note the columns and the abilities that it needs."""
        name = function_of(node)
        function = function_named(name)
        is_sent = function.transform is not None or (function.compute is not None and not node.keywords)
        if not is_sent or len(node.args) != function.operands:
            raise misuse(name)
        if function.needs is not None:
            self.needs.append(function.needs)

        if takes_whole_column(node):
            column = self._note_column(ast.unparse(node.args[0]))
            if function.takes == "dates":
                self.date_columns.append(column)
            else:
                self.optional_columns.append(column)
            return
        if function.takes == "dates":
            raise misuse(name)
        if function.takes == "cells":
            # Older agents test only a column as it stands.
            self.needs.append(KEEPS_MISSING)
        self._check_operands(node, may_be_text)

        transform = transform_of(node)
        if transform is not None:
            if not has_column(node) or not self._may_stand_at(node, transform):
                raise misuse(name)
            self.transforms[node] = transform

    def _may_stand_at(self, node: ast.expr, transform: Transform) -> bool:
        """Whether a transform is in a place that suits it. Several columns, or levels, are no operand."""
        if transform.is_basis:
            return node is self.root and not self.is_wrapped_as_category
        return node is self.root or not isinstance(transform, Cut)


def _category_and_reference(node: ast.Call) -> tuple[ast.expr, str | float | None]:
    """Return the x and the level of C(x, Treatment("level")), or the x of C(x) and None."""
    match [*node.args, *node.keywords]:
        case [ast.expr() as inner]:
            return inner, None
        case [ast.expr() as inner, ast.Call() as coding]:
            is_treatment = ast.unparse(coding.func) in ("Treatment", "contr.treatment")
            given = coding.args + [word.value for word in coding.keywords]
            names_are_known = all(word.arg in ("reference", "base") for word in coding.keywords)
            if is_treatment and names_are_known and len(given) == 1 and literal_of(given[0]) is not None:
                return inner, literal_of(given[0])
    raise misuse("C")
