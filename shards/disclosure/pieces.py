"""Take an expression apart into the pieces that a site judges, wherever in a job the expression stands.

A sum of `stay + pmax(age - 92, 0) * bmi` looks harmless, yet less the sum of `stay` it is the `bmi` of the
one patient who is 93. So each number and each condition inside an expression is judged as the whole is.

One thing is left whole: a condition or a category that reads a single column. An analyst can therefore merge
a column's rare values, as in `ward == 'a' | ward == 'b'`, which tells nothing about any other column.
"""

import ast
from collections.abc import Iterator
from itertools import combinations
from typing import Literal, NamedTuple

from fedlsq.shards.formulas.grammar.conditions import joined
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.functions import takes_whole_column
from fedlsq.shards.formulas.grammar.missing import presence_tests
from fedlsq.shards.formulas.grammar.syntax import descendants, is_call, is_condition, operands

# With up to so many operands of one & or |, every selection of them is judged. With more, every pair is.
_MOST_COMBINED = 5
_LOGARITHMS = ("log", "log1p", "log2", "log10")


class ExpressionPiece(NamedTuple):
    """A node of an expression, or one that is implied by it."""

    # A "clause" is a condition that only feeds another one. A "bend" is a call such as pmax(x, 0), which
    # treats the rows on the two sides of a threshold differently.
    kind: Literal["number", "condition", "clause", "bend"]
    node: ast.expr
    # For a number, whether its size reaches the sums. A logarithm is the usual remedy for a wild value.
    keeps_size: bool = True


def pieces_of(expression: Expression, is_category: bool) -> list[ExpressionPiece]:
    """List an expression's pieces, each once and after its own parts.

    The whole expression comes last, unless it is a category or has several columns, as a spline has.
    """
    root = expression.root
    found = []
    is_merge = len(columns_in(root)) == 1 and (is_category or is_condition(root))
    if expression.handles_missing and not is_merge:
        # Which rows lack a value then decides the result, whether or not the formula spells that out.
        found += [ExpressionPiece("clause", test) for test in presence_tests(root)]
    if not (is_merge and is_category):
        found += _pieces(root, is_level=is_category)
    unique = {}
    for piece in found:
        is_whole = piece.node is root and piece.kind != "bend"
        if is_whole and (is_category or expression.basis is not None):
            continue
        if columns_in(piece.node) and _is_ready(expression, piece.node):
            unique[piece.kind, ast.dump(piece.node), piece.keeps_size] = piece
    return list(unique.values())


def sides_of(bend: ast.expr) -> tuple[ast.expr, ast.expr]:
    """Return the two numbers whose order decides which way a bend goes."""
    first, *others = operands(bend)
    return first, others[0] if others else ast.Constant(0)


def columns_in(node: ast.expr) -> set[str]:
    """Return the identifiers of the columns that a node reads."""
    return {each.id for each in descendants(node) if isinstance(each, ast.Name)}


def _pieces(node: ast.expr, is_level: bool = False, keeps_size: bool = True) -> Iterator[ExpressionPiece]:
    """Yield the pieces of a node. With `is_level` it gives a level's name, and may be text."""
    if is_call(node, "I"):
        *inner, whole = _pieces(operands(node)[0], is_level, keeps_size)
        yield from inner
        yield whole._replace(node=node)
    elif is_condition(node):
        yield from _clauses(node)
        yield ExpressionPiece("condition", node)
    elif is_level and is_call(node, "ifelse"):
        test, *branches = operands(node)
        # The sums show the levels that come out, and not which test led there.
        yield from _as_clauses(test)
        for branch in branches:
            # The branch itself is a level, and no number.
            *inner, _ = _pieces(branch, is_level)
            yield from inner
        yield ExpressionPiece("number", node)
    else:
        if not takes_whole_column(node):
            is_tamed = is_call(node, *_LOGARITHMS)
            for operand in operands(node):
                yield from _pieces(operand, keeps_size=not is_tamed)
        if is_call(node, "pmin", "pmax", "abs", "sign"):
            yield ExpressionPiece("bend", node)
        yield ExpressionPiece("number", node, keeps_size and not isinstance(node, ast.Name))


def _as_clauses(node: ast.expr) -> Iterator[ExpressionPiece]:
    """Yield a condition that feeds another one, after its own clauses."""
    yield from _clauses(node)
    yield ExpressionPiece("clause", node)


def _clauses(condition: ast.expr) -> Iterator[ExpressionPiece]:
    """Yield what a condition on several columns is made of. One on a single column is left whole."""
    if len(columns_in(condition)) < 2:
        return
    if is_call(condition, "I"):
        yield from _clauses(operands(condition)[0])
    elif isinstance(condition, ast.BinOp) and is_condition(condition):
        joint = condition.op
        members = _gathered_by_column(joint, list(_chain(condition, joint)))
        for member in members:
            yield from _as_clauses(member)
        most = len(members) - 1 if len(members) <= _MOST_COMBINED else 2
        for count in range(2, most + 1):
            for selection in combinations(members, count):
                yield ExpressionPiece("clause", joined(joint, list(selection)))
    else:
        for operand in operands(condition):
            for piece in _pieces(operand):
                # What is only compared never reaches a sum.
                yield piece._replace(
                    kind="clause" if piece.kind == "condition" else piece.kind, keeps_size=False
                )


def _chain(node: ast.expr, joint: ast.operator) -> Iterator[ast.expr]:
    """Yield a, b and c of `a & b & c`, however it is bracketed."""
    if is_call(node, "I") and is_condition(node):
        yield from _chain(operands(node)[0], joint)
    elif isinstance(node, ast.BinOp) and type(node.op) is type(joint):
        yield from _chain(node.left, joint)
        yield from _chain(node.right, joint)
    else:
        yield node


def _gathered_by_column(joint: ast.operator, members: list[ast.expr]) -> list[ast.expr]:
    """Join the members of a chain that read one and the same column, as the two ends of a range do."""
    gathered: dict[object, list[ast.expr]] = {}
    for member in members:
        columns = columns_in(member)
        gathered.setdefault(min(columns) if len(columns) == 1 else id(member), []).append(member)
    return [joined(joint, same) for same in gathered.values()]


def _is_ready(expression: Expression, node: ast.expr) -> bool:
    """Whether a node can be computed yet. One with scale() cannot, until its constants are learned."""
    return all(
        expression.transforms[each].is_ready for each in descendants(node) if each in expression.transforms
    )
