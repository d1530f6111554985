"""Rewrite an expression with what the sites have told, and recognise it again after any such rewriting."""

import ast
from collections.abc import Callable, Collection, Hashable, Iterator

from fedlsq.shards.formulas.grammar.dates import DateRewriter
from fedlsq.shards.formulas.grammar.expressions import Expression, refusal
from fedlsq.shards.formulas.grammar.functions import GrammarError
from fedlsq.shards.formulas.grammar.long_integers import is_long
from fedlsq.shards.formulas.grammar.syntax import (
    call,
    column_and_constant,
    function_of,
    is_call,
    literal_of,
    operands,
)
from fedlsq.shards.names import column_key

# The spellings of a truth value, each with the one form that `meaning_of` gives it.
_TRUTH_VALUES = {"true": "1.0", "t": "1.0", "1": "1.0", "false": "0.0", "f": "0.0", "0": "0.0"}


def _rewritten(expression: Expression, change: Callable[[Expression], ast.expr]) -> Expression:
    """Return a changed expression that keeps its name, or the same one if nothing changes.

    `change` is given a copy, which it may alter, and returns the new root.
    """
    copy = Expression(expression.text)
    root = change(copy)
    if ast.unparse(root) == ast.unparse(expression.root):
        return expression
    if copy.reference is not None:
        root = call("C", root, call("Treatment", ast.Constant(copy.reference)))
    elif copy.is_wrapped_as_category:
        root = call("C", root)
    return Expression(copy.aliases.unparse(root), expression.name)


def with_levels(expression: Expression, level_for: Callable[[str, str | float], str | None]) -> Expression:
    """In each `column == constant`, put the level that `level_for` gives for these two, if it gives one."""

    def change(copy: Expression) -> ast.expr:
        for node in ast.walk(copy.root):
            if isinstance(node, ast.Compare) and (compared := column_and_constant(node)):
                identifier, constant = compared
                level = level_for(copy.aliases.name(identifier), constant)
                if level is not None:
                    node.comparators = [ast.Constant(level)]
        return copy.root

    return _rewritten(expression, change) if expression.comparisons else expression


def with_constants(expression: Expression, constants: Iterator[list[float]]) -> Expression:
    """Give each call that the expression has `to_learn` the next list of `constants`."""

    def change(copy: Expression) -> ast.expr:
        for node, _, _ in list(copy.to_learn()):
            assert isinstance(node, ast.Call)
            learned = ast.List([ast.Constant(number) for number in next(constants)])
            node.keywords.append(ast.keyword("learned", learned))
        return copy.root

    return expression if expression.is_ready else _rewritten(expression, change)


def with_days(expression: Expression, dates: Collection[str]) -> Expression:
    """Write days(column) where one of these columns is used as a number. Refuses what dates cannot do."""
    if expression.column is not None:
        return expression
    try:
        return _rewritten(expression, lambda copy: DateRewriter(copy.aliases, dates).rewrite(copy.root))
    except GrammarError as error:
        raise refusal(expression.name, error) from None


def as_category(condition: Expression) -> Expression:
    """Wrap a condition in C(), and keep its name. An I() is taken off, as it would make numbers of it."""
    root = condition.root
    while is_call(root, "I"):
        root = operands(root)[0]
    return Expression(condition.aliases.unparse(call("C", root)), condition.name)


def meaning_of(expression: Expression | None) -> Hashable:
    """Return a key that is equal for expressions that compute the same thing from the same columns.

    It ignores the case of names, I(), the reference level, and all that `with_levels`, `with_constants` and
    `with_days` add. So a site can tell whether an expression that it is sent is one that it has allowed.
    """
    if expression is None:
        return None
    return expression.is_wrapped_as_category, _node_meaning(expression, expression.root)


def _node_meaning(expression: Expression, node: ast.expr) -> Hashable:
    """Return a value that is equal for two nodes which differ only in their spelling."""
    literal = literal_of(node)
    if literal is not None:
        text = str(literal) if isinstance(literal, str) or is_long(literal) else repr(float(literal))
        return _TRUTH_VALUES.get(text.lower(), text)
    parts = [_node_meaning(expression, operand) for operand in operands(node)]
    if node in expression.transforms:
        parts.append(repr(expression.transforms[node].model_dump(exclude={"learned"})))
    match node:
        case ast.Name():
            return "column", column_key(expression.aliases.name(node.id))
        case ast.Call() if is_call(node, "I", "days"):
            return parts[0]
        case ast.Call():
            return function_of(node), *parts
        case ast.Compare(ops=[operator]) | ast.BinOp(op=operator) | ast.UnaryOp(op=operator):
            return type(operator).__name__, *parts
    raise AssertionError("the grammar has no other node")
