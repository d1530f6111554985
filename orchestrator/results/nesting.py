"""What the designs of two models show about their rows and their offsets, without the rows themselves."""

import ast
from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np

from fedlsq.shards.formulas.design import Design
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.rewriting import meaning_of
from fedlsq.shards.formulas.grammar.syntax import has_column, is_call, is_condition, literal_of, operands
from fedlsq.shards.formulas.grammar.transforms import Cut
from fedlsq.shards.names import column_key

# A sum of multiples: for the meaning of each part, its factor. Its constant is under the key None.
Combination = dict[Hashable, float]
# A difference under this share of its terms is only rounding.
_ROUNDING = 1e-12


def one_holds_the_others_rows(one: Design, other: Design) -> bool:
    """Whether, in any table, all the rows that one of the designs uses are used by the other too."""
    mine, theirs = _row_conditions(one), _row_conditions(other)
    return mine <= theirs or theirs <= mine


def required_columns(design: Design) -> dict[str, str]:
    """The columns in which every row of the fit has a value, by their `column_key`."""
    names = [name for each in design.model_expressions for name in each.required_columns]
    for condition in _subset_conditions(design):
        present = _column_said_present(condition)
        names += condition.decisive_columns if present is None else [present]
    return {column_key(name): name for name in names}


def terms_that_drop_rows(design: Design) -> list[Expression]:
    """The expressions that can be missing where their columns are not, as cut() is beyond its breaks."""
    return [
        each
        for each in design.model_expressions
        if each.handles_missing or any(isinstance(step, Cut) for step in each.transforms.values())
    ]


def _row_conditions(design: Design) -> set[Hashable]:
    """A key for each condition that a row must meet to be used, whether the subset or a term sets it."""
    conditions: set[Hashable] = {("present", key) for key in required_columns(design)}
    for condition in _subset_conditions(design):
        if _column_said_present(condition) is None:
            conditions.add(("true", meaning_of(condition)))
    return conditions | {("not missing", meaning_of(each)) for each in terms_that_drop_rows(design)}


def _subset_conditions(design: Design) -> Iterator[Expression]:
    """Yield the conditions that & joins into the subset, each wrapped in I()."""
    subset = design.parsed_subset
    if subset is None:
        return
    nodes = [subset.root]
    while nodes:
        node = nodes.pop()
        is_and = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd)
        if is_and or (is_call(node, "I") and is_condition(node)):
            nodes += operands(node)
        elif (condition := subset.part(node)) is not None:
            yield condition


def _column_said_present(condition: Expression) -> str | None:
    """The column x, if the condition is a spelling of `!is.na(x)`, such as `is.na(x) == FALSE`."""
    [node] = operands(condition.root)
    is_negated = False
    while isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
        truth = literal_of(node.comparators[0])
        if truth not in (0, 1):
            return None
        if isinstance(node.ops[0], ast.Eq) != bool(truth):
            is_negated = not is_negated
        node = node.left
    if is_negated and is_call(node, "is_na") and isinstance(operands(node)[0], ast.Name):
        return condition.columns[0]
    return None


def have_same_offset(one: Design, other: Design) -> bool:
    return not _offset_difference(one, other)


def makes_up_for_offsets(large: Design, small: Design, has_constant: bool) -> bool:
    """Whether the terms of `large` can add up to the difference between the two designs' offsets.

    So `n ~ x + log(e)` holds `n ~ x + offset(log(e))`, in which the coefficient of log(e) is 1.
    """
    difference = _offset_difference(large, small)
    if not difference:
        return True
    spanned: list[Combination] = [{None: 1.0}] if has_constant else []
    for term in large.terms:
        factor = large.factors[term[0][0]] if len(term) == 1 else None
        if factor is None or factor.parsed is None or factor.levels is not None:
            continue
        root = factor.parsed.root
        if factor.parsed.basis is None:
            spanned.append(_as_combination(factor.parsed, root))
        if has_constant and root in factor.parsed.transforms:
            # With a constant, scale(x), poly(x, 2) and a spline of x each span x itself.
            spanned.append(_as_combination(factor.parsed, operands(root)[0]))
    parts = list({part for each in (*spanned, difference) for part in each})
    table = np.array([[each.get(part, 0.0) for each in (*spanned, difference)] for part in parts])
    columns, wanted = table[:, :-1], table[:, -1]
    left_over = wanted - columns @ np.linalg.lstsq(columns, wanted)[0]
    return bool(np.abs(left_over).max() <= _ROUNDING * np.abs(wanted).max())


def _offset_difference(one: Design, other: Design) -> Combination:
    """The first design's offset less the second's. It is empty if they are the same."""
    return _weighted_sum(
        [
            (sign, _as_combination(offset, offset.root))
            for sign, design in ((1, one), (-1, other))
            for offset in design.role("offset")
        ]
    )


def _as_combination(expression: Expression, node: ast.expr) -> Combination:
    """Multiply out a node's sums and constant factors, so that 2 * (a + b) and 2 * a + b * 2 are equal."""
    if not has_column(node):
        return {None: expression.constant(node)}
    match node:
        case ast.Call(args=[inner]) if is_call(node, "I"):
            multiples = [(1.0, inner)]
        case ast.UnaryOp(op=ast.USub(), operand=inner):
            multiples = [(-1.0, inner)]
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as operator, right=right):
            multiples = [(1.0, left), (1.0 if isinstance(operator, ast.Add) else -1.0, right)]
        case ast.BinOp(left=left, op=ast.Mult(), right=right) if not has_column(left):
            multiples = [(expression.constant(left), right)]
        case ast.BinOp(left=left, op=ast.Mult(), right=right) if not has_column(right):
            multiples = [(expression.constant(right), left)]
        case ast.BinOp(left=left, op=ast.Div(), right=right) if not has_column(right):
            multiples = [(expression.constant(ast.BinOp(ast.Constant(1), ast.Div(), right)), left)]
        case _:
            return {meaning_of(expression.part(node)): 1.0}
    return _weighted_sum([(factor, _as_combination(expression, part)) for factor, part in multiples])


def _weighted_sum(multiples: list[tuple[float, Combination]]) -> Combination:
    """Add up multiples of combinations, and leave out the parts that cancel but for rounding."""
    addends = defaultdict(list)
    for factor, combination in multiples:
        for part, multiple in combination.items():
            addends[part].append(factor * multiple)
    return {
        part: sum(each) for part, each in addends.items() if abs(sum(each)) > _ROUNDING * max(map(abs, each))
    }
