"""An expression again, with what the sites have told: their levels, their dates and their constants."""

import ast
from collections.abc import Callable, Collection, Hashable, Iterator

from fedlsq.shards.dates import iso_days
from fedlsq.shards.formulas.grammar.expressions import Expression, refusal
from fedlsq.shards.formulas.grammar.functions import FUNCTIONS, GrammarError
from fedlsq.shards.formulas.grammar.syntax import call, function_of, is_call, literal_of, operands
from fedlsq.shards.names import column_key

_TRUTHS = {"true": "1.0", "t": "1.0", "1": "1.0", "false": "0.0", "f": "0.0", "0": "0.0"}


def _rewritten(expression: Expression, change: Callable[[Expression], ast.expr]) -> Expression:
    """Under its own name. `change` may alter the copy that it is given, and returns the new root."""
    before, root = ast.unparse(expression.root), change(copy := Expression(expression.text))
    if ast.unparse(root) == before:
        return expression
    if copy.is_wrapped_as_category:
        root = call(
            "C", root, *[call("Treatment", ast.Constant(copy.reference))] * (copy.reference is not None)
        )
    return Expression(copy.aliases.restore(ast.unparse(root)), expression.name)


def with_levels(expression: Expression, level_for: Callable[[str, str | float], str | None]) -> Expression:
    """With each compared constant replaced by what `level_for` gives, if anything."""

    def change(copy: Expression) -> ast.expr:
        for node in ast.walk(copy.root):
            match node:
                case ast.Compare(left=ast.Name(id=name), ops=[ast.Eq() | ast.NotEq()], comparators=[other]):
                    literal = literal_of(other)
                    if (
                        literal is not None
                        and (level := level_for(copy.aliases.name(name), literal)) is not None
                    ):
                        node.comparators = [ast.Constant(level)]
        return copy.root

    return _rewritten(expression, change) if expression.comparisons else expression


def with_constants(expression: Expression, constants: Iterator[list[float]]) -> Expression:
    """It takes a list for each call that it has `to_learn`."""

    def change(copy: Expression) -> ast.expr:
        for node, _, _ in list(copy.to_learn()):
            assert isinstance(node, ast.Call)
            node.keywords.append(ast.keyword("learned", ast.List([*map(ast.Constant, next(constants))])))
        return copy.root

    return expression if expression.is_ready else _rewritten(expression, change)


def with_days(expression: Expression, dates: Collection[str]) -> Expression:
    """With days(column) where one of these columns stands for a number. Refuses what dates cannot do."""
    if expression.column is not None:
        return expression
    try:
        return _rewritten(expression, lambda copy: _Dating(copy, dates).visit(copy.root, is_level=True)[0])
    except GrammarError as error:
        raise refusal(expression.name, error) from None


class _Dating:
    def __init__(self, expression: Expression, dates: Collection[str]) -> None:
        self._aliases, self._dates = expression.aliases, dates

    def visit(self, node: ast.expr, is_level: bool = False) -> tuple[ast.expr, bool]:
        """The node, and whether it is a date. Where it `is_level`, text stays text."""
        match node:
            case ast.Name(id=name) if self._aliases.name(name) in self._dates and not is_level:
                return call("days", node), True
            case ast.Constant(value=str()):
                return node, not is_level
            case ast.Call() if FUNCTIONS[function_of(node)].takes != "numbers":
                return node, is_call(node, "days", "date")
            case ast.Compare(left=ast.Name(id=name), ops=[ast.Eq() | ast.NotEq()], comparators=[other]) if (
                literal := literal_of(other)
            ) is not None and (iso_days(literal) is None or self._aliases.name(name) not in self._dates):
                return node, False
        stays = [is_level and at > 0 and is_call(node, "ifelse") for at in range(len(operands(node)))]
        found = [*map(self.visit, operands(node), stays)]
        inner, kinds = [each for each, _ in found], [is_date for _, is_date in found]
        match node:
            case ast.Call():
                node.args = inner
            case ast.Compare():
                node.left, *node.comparators = inner
            case ast.BinOp():
                node.left, node.right = inner
            case ast.UnaryOp():
                node.operand = inner[0]
        return node, any(kinds) and _gives_date(node, kinds)


def _gives_date(node: ast.expr, kinds: list[bool]) -> bool:
    """`kinds` says which operands are dates, and some are."""
    match node, kinds:
        case (ast.Compare() | ast.BinOp(op=ast.Sub()), [True, True]):
            return False
        case (ast.BinOp(op=ast.Add() | ast.Sub()), [True, False]) | (ast.BinOp(op=ast.Add()), [False, True]):
            return True
        case (_, [True, True]) if is_call(node, "pmin", "pmax"):
            return True
        case (_, [False, True, True]):
            return True
    if is_call(node, "I", "scale", "poly", "bs", "ns"):
        return False
    raise GrammarError(
        "a date can be compared with or subtracted from a date, such as '2024-01-31' in quotes, "
        "and moved by a number "
        "of days. year(), month() and as.numeric() make numbers of it"
    )


def meaning_of(expression: Expression | None) -> Hashable:
    """The same for every spelling, and whatever the sites have told.

    The reference level makes no difference.
    """
    if expression is None:
        return None

    def form(node: ast.expr) -> Hashable:
        if (literal := literal_of(node)) is not None:
            text = literal if isinstance(literal, str) else repr(float(literal))
            return _TRUTHS.get(text.lower(), text)
        parts = tuple(map(form, operands(node)))
        if node in expression.transforms:
            parts += (repr(expression.transforms[node].model_dump(exclude={"learned"})),)
        match node:
            case ast.Name():
                return "column", column_key(expression.aliases.name(node.id))
            case ast.Call():
                return parts[0] if is_call(node, "I", "days") else (function_of(node), *parts)
            case ast.Compare(ops=[operator]) | ast.BinOp(op=operator) | ast.UnaryOp(op=operator):
                return type(operator).__name__, *parts
        raise AssertionError("the grammar has no other node")

    return expression.is_wrapped_as_category, form(expression.root)
