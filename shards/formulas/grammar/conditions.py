"""Logic on conditions in the sent form, which has comparisons, & and |, but no `not`."""

import ast
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce

import numpy as np

from fedlsq.shards.formulas.grammar.evaluation import OPERATORS
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.syntax import equals, is_call, is_condition, literal_of, operands
from fedlsq.solvers.exchange import Array

_OPPOSITES: dict[type, type] = {
    ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq,
    ast.Lt: ast.GtE,
    ast.GtE: ast.Lt,
    ast.Gt: ast.LtE,
    ast.LtE: ast.Gt,
    ast.BitAnd: ast.BitOr,
    ast.BitOr: ast.BitAnd,
}
# `cover_every_row` gives up if it would have to try more cases than this.
_MOST_CASES = 5000


def joined(operator: ast.operator, conditions: list[ast.expr]) -> ast.expr:
    """Join conditions with & or with |, from the left."""
    return reduce(lambda left, right: ast.BinOp(left, operator, right), conditions)


def negated(node: ast.expr) -> ast.expr:
    """Build the opposite of a condition, by De Morgan's laws. The opposite of a number is `number == 0`."""
    match node:
        case ast.Compare(left=left, ops=[operator], comparators=others) if type(operator) in _OPPOSITES:
            return ast.Compare(left, [_OPPOSITES[type(operator)]()], others)
        case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() as joint, right=right):
            return ast.BinOp(negated(left), _OPPOSITES[type(joint)](), negated(right))
        case ast.Call(args=[argument]) if is_condition(node):
            return negated(argument)
    return equals(node, 0)


def clauses(node: ast.expr) -> Iterator[ast.expr]:
    """Yield the pieces that & and | join into a condition."""
    if is_condition(node) and not isinstance(node, ast.Compare):
        for operand in operands(node):
            yield from clauses(operand)
    else:
        yield node


def cover_every_row(conditions: Sequence[Expression]) -> bool:
    """Whether some combination of these conditions is 1 whatever the rows hold, as (x > 0) + (x <= 0) is.

    Only the order of a value among the constants that it is compared with can matter. So this tries each
    compared value on every constant, between each two, and beyond both ends.
    """
    constants: dict[str, set[str | float]] = defaultdict(set)
    for condition in conditions:
        for clause in clauses(condition.root):
            subject, _, constant = _as_comparison(condition, clause)
            constants[subject].add(constant)
    # The k-th smallest constant gets the rank 2k + 1, which leaves the even ranks for the values around it.
    ranks = {
        (subject, constant): 2 * at + 1
        for subject, own in constants.items()
        for at, constant in enumerate(sorted(own, key=lambda each: (isinstance(each, str), each)))
    }
    rank_counts = [2 * len(own) + 1 for own in constants.values()]
    if math.prod(rank_counts) > _MOST_CASES:
        return False
    cases = np.array(list(itertools.product(*map(range, rank_counts))))
    values = dict(zip(constants, cases.T, strict=True))
    table = np.column_stack([_truth(each, each.root, values, ranks) for each in conditions]).astype(float)
    weights = np.linalg.lstsq(table, np.ones(len(table)))[0]
    return bool(np.allclose(table @ weights, 1))


def _as_comparison(condition: Expression, clause: ast.expr) -> tuple[str, type, str | float]:
    """Write a clause as a subject, an operator and a constant: a < b as a - b < 0, and a as a != 0."""
    if not isinstance(clause, ast.Compare):
        return condition.aliases.unparse(clause).replace("`", ""), ast.NotEq, 0
    subject, other = operands(clause)
    constant = literal_of(other)
    if constant is None:
        subject, constant = ast.BinOp(subject, ast.Sub(), other), 0
    return condition.aliases.unparse(subject).replace("`", ""), type(clause.ops[0]), constant


def _truth(
    condition: Expression,
    node: ast.expr,
    values: Mapping[str, Array],
    ranks: Mapping[tuple[str, str | float], int],
) -> Array:
    """Compute a node of a condition in each case that `cover_every_row` tries."""
    if is_call(node, "I") and is_condition(node):
        return _truth(condition, operands(node)[0], values, ranks)
    if isinstance(node, ast.BinOp) and is_condition(node):
        sides = [_truth(condition, side, values, ranks) for side in operands(node)]
        return np.asarray(OPERATORS[type(node.op)](*sides))
    subject, operator, constant = _as_comparison(condition, node)
    return np.asarray(OPERATORS[operator](values[subject], ranks[subject, constant]))
