"""Translate an expression as an analyst types it, in R or in Python, into the one form that is sent."""

import ast
import copy
import math
import re
from collections.abc import Collection
from typing import Any

from fedlsq.shards.formulas.grammar.conditions import joined, negated
from fedlsq.shards.formulas.grammar.constants import read_constant, read_vector
from fedlsq.shards.formulas.grammar.expressions import Expression, refusal
from fedlsq.shards.formulas.grammar.functions import GrammarError, function_named, misuse
from fedlsq.shards.formulas.grammar.missing import speaks_of_missing
from fedlsq.shards.formulas.grammar.r_syntax import MEMBERSHIP, QUOTIENT, REMAINDER, has_r_operator, parse_r
from fedlsq.shards.formulas.grammar.respelling import call_with_settings, respelled
from fedlsq.shards.formulas.grammar.syntax import (
    MAX_LENGTH,
    STRING,
    UNPARSABLE,
    Aliases,
    backquoted,
    call,
    descendants,
    equals,
    function_of,
    is_call,
    is_condition,
    literal_of,
    operands,
    parsed,
    results,
)

# R's names for constants, with their values. None is a missing value. A column of the same name wins.
R_CONSTANTS: dict[str, bool | float | None] = {
    "TRUE": True,
    "FALSE": False,
    "pi": math.pi,
    "NA": None,
    "NA_real_": None,
    "NA_integer_": None,
    "NA_character_": None,
}


class TypedExpression:
    """An expression as it was typed, from which its sent form, or that of an argument, can be made.

    `constants` are those names of R_CONSTANTS that are known not to be columns.
    """

    def __init__(self, text: str, constants: Collection[str] = (), is_subset: bool = False) -> None:
        self._aliases = Aliases(text)
        self._constants = constants
        self._is_subset = is_subset
        self.label = text.strip()
        # The levels of a factor(levels = ...), noted while it is translated.
        self._level_order: list[str | float] = []
        if len(text) > MAX_LENGTH:
            raise refusal(text, "it is too long")
        try:
            self.root = parse_r(self._aliases)
            # The same for expressions that differ only in their spacing, brackets and quotes.
            self.key = self._aliases.unparse(self.root)
        except UNPARSABLE:
            has_bare_date = re.search(r"[^'\"]\d{4}-\d\d-\d\d", text)
            hint = ": put a date in quotes" if has_bare_date else ""
            raise refusal(self.label, f"it is not a valid expression{hint}") from None

    @property
    def name(self) -> str:
        """The name of its term: the text as formulaic would tidy it, unless that would change its meaning."""
        if not has_r_operator(self._aliases.text):
            try:
                return self._aliases.unparse(parsed(self._aliases.text).body)
            except UNPARSABLE:
                pass
        # Make each run of spaces one, except inside quotes and backquotes.
        return re.sub(rf"({STRING}|`[^`]*`)|\s+", lambda found: found[1] or " ", self.label)

    @property
    def names(self) -> list[str]:
        """The bare words among its operands. Each is a column, or a constant such as pi."""
        return [node.id for node in descendants(self.root) if isinstance(node, ast.Name)]

    def whole(self) -> Expression:
        """Translate the whole expression."""
        return self._expression(self.root, self.name)

    def argument(self, node: ast.expr, as_category: bool = False) -> Expression:
        """Translate one node by itself, such as the status inside Surv(time, status)."""
        if isinstance(node, ast.Name):
            column = self._aliases.name(node.id)
            text = backquoted(column)
            return Expression(f"C({text})" if as_category else text, column)
        label = self._sent_text(node)
        if as_category and not is_call(node, "C", "factor", "as_factor"):
            node = call("C", node)
        return self._expression(node, label)

    def _expression(self, node: ast.expr, label: str) -> Expression:
        expression = Expression(self._sent_text(node), label)
        # These three facts are lost in the sent form, and only the server needs them.
        if self._level_order:
            expression.order = self._level_order
        expression.is_made_numeric = any(is_call(each, "as_numeric", "as_integer") for each in results(node))
        expression.memberships = [
            self._aliases.name(column.id)
            for membership in descendants(node)
            if is_call(membership, MEMBERSHIP)
            for column in descendants(operands(membership)[0])
            if isinstance(column, ast.Name)
        ]
        return expression

    def _sent_text(self, node: ast.expr) -> str:
        try:
            sent = self._sent(node)
            # A subset is split into clauses, and has to stay as fedlsq 0.2 reads it.
            if speaks_of_missing(sent) and not self._is_subset:
                sent = self._sent(_FalseWhereMissing().visit(copy.deepcopy(node)))
            return self._aliases.unparse(sent)
        except GrammarError as error:
            raise refusal(self.label, error) from None
        except RecursionError:
            raise refusal(self.label, "it is too long") from None

    def _sent(self, node: ast.expr) -> ast.expr:
        """Translate a node. What has no translation is left as it is, for `Expression` to refuse."""
        match node:
            case ast.Name(id=name) if name in self._constants:
                value = R_CONSTANTS[name]
                return call("NA") if value is None else ast.Constant(value)
            case ast.BoolOp(op=word, values=values):
                operator = ast.BitAnd() if isinstance(word, ast.And) else ast.BitOr()
                return joined(operator, [self._sent(value) for value in values])
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return negated(self._sent(operand))
            case ast.UnaryOp(op=sign, operand=operand):
                return ast.UnaryOp(sign, self._sent(operand))
            case ast.BinOp(left=left, op=arithmetic, right=right):
                return ast.BinOp(self._sent(left), arithmetic, self._sent(right))
            case ast.Compare():
                return self._comparison(node)
            case ast.Call(args=[sought, vector]) if is_call(node, MEMBERSHIP):
                return self._membership(sought, vector)
            case ast.Call(args=[left, right]) if is_call(node, REMAINDER, QUOTIENT):
                division = ast.Mod() if is_call(node, REMAINDER) else ast.FloorDiv()
                return ast.BinOp(self._sent(left), division, self._sent(right))
            case ast.Call(args=[inner, *coding], keywords=keywords) if is_call(node, "C"):
                return ast.Call(node.func, [self._sent(inner), *coding], keywords)
            case ast.Call():
                return self._call(node)
        return node

    def _comparison(self, node: ast.Compare) -> ast.expr:
        """Translate a comparison. A level goes on the right of == and !=, where the grammar expects it."""
        sides = [_bracketed(self._sent(side)) for side in (node.left, *node.comparators)]
        if isinstance(literal_of(sides[0]), str) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            sides[0], sides[1] = sides[1], sides[0]
        return ast.Compare(sides[0], node.ops, sides[1:])

    def _membership(self, sought: ast.expr, vector: ast.expr) -> ast.expr:
        """Translate `x %in% c(a, b)` into `(x == a) | (x == b)`."""
        members = read_vector(vector, self._aliases)
        if not members:
            raise GrammarError("write column %in% c('a', 'b')")
        return joined(ast.BitOr(), [equals(self._sent(sought), member) for member in members])

    def _call(self, node: ast.Call) -> ast.expr:
        """Translate a call into the spelling that is sent, or refuse it if its arguments are wrong."""
        name = function_of(node)
        function = function_named(name)
        if name == "NA":
            raise misuse(name)
        inner, settings = self._arguments(node)
        if function.transform is not None:
            return call_with_settings(name, inner, settings)
        if name in ("factor", "as_factor") and (extra := sorted(settings.keys() & {"labels", "ordered"})):
            raise misuse(
                name, f"leave out {' and '.join(extra)}, as levels = alone gives the levels their order"
            )
        other_spelling = respelled(name, inner, settings)
        if other_spelling is not None:
            self._level_order = settings.get("levels", self._level_order)
            return other_spelling
        if settings or function.compute is None:
            raise misuse(name)
        sent = ast.Call(node.func, inner, [])
        # As a comparison, it is a condition to every check.
        return equals(sent, 1) if name == "is_na" else sent

    def _arguments(self, node: ast.Call) -> tuple[list[ast.expr], dict[str, Any]]:
        """Match a call's arguments as R does: first by name, and then by position.

        Returns its operands in the sent form, and its constant arguments by name.
        """
        name = function_of(node)
        function = function_named(name)
        given = {}
        for word in node.keywords:
            key = self._aliases.name(word.arg or "").lower().replace(".", "_")
            # `learned` is for the constants that the server works out.
            if key in given or key == "learned":
                raise misuse(name)
            given[key] = word.value
        unnamed = [argument for argument in function.arguments if argument not in given]
        given.update(zip(unnamed, node.args, strict=False))
        operand_names = function.arguments[: function.operands]
        if len(node.args) > len(unnamed) or any(key not in given for key in operand_names):
            raise misuse(name)
        inner = [self._sent(given.pop(key)) for key in operand_names]
        try:
            return inner, {key: read_constant(value, self._aliases) for key, value in given.items()}
        except GrammarError as error:
            raise misuse(name, str(error)) from None


class _FalseWhereMissing(ast.NodeTransformer):
    """Turns each `x %in% values` into `!is.na(x) & x %in% values`, since R's %in% is never missing."""

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if not is_call(node, MEMBERSHIP):
            return node
        return ast.BoolOp(ast.And(), [ast.UnaryOp(ast.Not(), call("is_na", node.args[0])), node])


def _bracketed(side: ast.expr) -> ast.expr:
    """Keep the brackets of `a == (1 & b)`. Python would drop them, and an R user would then misread it."""
    if isinstance(side, ast.BinOp) and is_condition(side):
        return ast.Name(f"({ast.unparse(side)})")
    return side
