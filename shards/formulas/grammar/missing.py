"""How an expression treats missing values.

As a rule, a row is dropped if it lacks any column of an expression. An expression that speaks of missing
values itself, with is.na(), coalesce() or NA, is instead computed as R computes it, and the row is dropped
only if the result is missing.
"""

import ast
from collections.abc import Iterator

from fedlsq.shards.formulas.grammar.syntax import call, descendants, equals, is_call, operands


def speaks_of_missing(node: ast.expr) -> bool:
    return any(is_call(each, "is_na", "coalesce", "NA") for each in descendants(node))


def decisive_columns(node: ast.expr) -> set[str]:
    """Return the identifiers of the columns without which R's value of a node is always missing.

    For `a + b` these are both. For `a > 0 | b > 0` there are none, since either side can make it true.
    """
    if isinstance(node, ast.Name):
        return {node.id}
    if is_call(node, "is_na"):
        return set()
    if is_call(node, "ifelse"):
        test, *branches = operands(node)
        return decisive_columns(test) | _decisive_in_all(branches)
    is_logical = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
    if is_logical or is_call(node, "coalesce"):
        return _decisive_in_all(operands(node))
    return set().union(*map(decisive_columns, operands(node)))


def _decisive_in_all(alternatives: list[ast.expr]) -> set[str]:
    """Return the columns that each alternative needs. One that is NA is missing in any case."""
    needed = [decisive_columns(node) for node in alternatives if not is_call(node, "NA")]
    return set.intersection(*needed) if needed else set()


def presence_tests(node: ast.expr) -> Iterator[ast.expr]:
    """Yield a condition `is_na(...) == 1` for each value that may be missing while the node's is not."""
    decisive = decisive_columns(node)
    for each in descendants(node):
        if isinstance(each, ast.Name) and each.id not in decisive:
            yield equals(call("is_na", each), 1)
        elif is_call(each, "coalesce"):
            yield equals(call("is_na", operands(each)[0]), 1)
