"""From an expression as an analyst means it to one that every release reads in that one way."""

import ast
import re
from collections.abc import Callable, Hashable

from fedlsq.shards.formulas.expressions import (
    MAX_LENGTH,
    STRING,
    Aliases,
    Expression,
    function_of,
    literal_of,
    operands,
    parsed,
)
from fedlsq.shards.names import column_key

_LOGICAL = re.compile(rf"{STRING}|([&|])")
_TRUTHS = {"true": "1.0", "t": "1.0", "1": "1.0", "false": "0.0", "f": "0.0", "0": "0.0"}
_WORDS = {"&": " and ", "|": " or "}


def with_comparisons_first(typed: str) -> str | None:
    """`a == 1 & b` as R reads it, which is `(a == 1) & b`. None where there is nothing to settle."""
    worded = _LOGICAL.sub(lambda found: _WORDS.get(found[1], found[0]), typed)
    if worded == typed or len(typed) > MAX_LENGTH:
        return None
    try:
        return ast.unparse(_Bracketed().visit(parsed(worded.strip())))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


class _Bracketed(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        first, *rest = map(self.visit, node.values)
        whole: ast.expr = first
        for operand in rest:
            whole = ast.BinOp(whole, ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr(), operand)
        return whole

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """Python would drop the brackets of `a == (1 & b)`, and a reader would then take it the other way."""
        left, *others = (
            ast.Name(f"({ast.unparse(self.visit(side))})")
            if isinstance(side, ast.BoolOp)
            else self.visit(side)
            for side in (node.left, *node.comparators)
        )
        return ast.Compare(left, node.ops, others)


def with_levels(expression: Expression, level_for: Callable[[str, str | float], str | None]) -> Expression:
    """Under its own name, with each compared constant replaced by what `level_for` gives, if anything."""
    if all(level_for(*comparison) is None for comparison in expression.comparisons):
        return expression
    aliases = Aliases(expression.text)
    root = ast.parse(aliases.text, mode="eval")
    for node in ast.walk(root):
        match node:
            case ast.Compare(left=ast.Name(id=name), ops=[ast.Eq() | ast.NotEq()], comparators=[other]):
                literal = literal_of(other)
                if literal is not None and (level := level_for(aliases.name(name), literal)) is not None:
                    node.comparators = [ast.Constant(level)]
    return Expression(aliases.restore(ast.unparse(root)), expression.name)


def meaning_of(expression: Expression | None) -> Hashable:
    """The same for every spelling: brackets, spaces, the case of a name, np.log, the reference level."""
    if expression is None:
        return None

    def form(node: ast.expr) -> Hashable:
        if (literal := literal_of(node)) is not None:
            text = literal if isinstance(literal, str) else repr(float(literal))
            return _TRUTHS.get(text.lower(), text)
        parts = tuple(map(form, operands(node)))
        match node:
            case ast.Name():
                return "column", column_key(expression.aliases.name(node.id))
            case ast.Call():
                return parts[0] if function_of(node) == "I" else (function_of(node), *parts)
            case ast.Compare(ops=[operator]) | ast.BinOp(op=operator) | ast.UnaryOp(op=operator):
                return type(operator).__name__, *parts
        raise AssertionError("the grammar has no other node")

    return expression.is_wrapped_as_category, form(expression.root)
