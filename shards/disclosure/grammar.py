"""`--grammar plain`: a closed list of what an ordinary model needs."""

import ast
from collections.abc import Iterator

from fedlsq.shards.disclosure.refusal import Refusal
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.functions import FUNCTIONS
from fedlsq.shards.formulas.grammar.syntax import (
    choices,
    function_of,
    has_column,
    is_call,
    is_condition,
    operands,
)
from fedlsq.shards.formulas.grammar.wording import spoken_name
from fedlsq.shards.names import quoted

MAX_POWER = 3
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div)


def plainness_refusals(expression: Expression) -> Iterator[Refusal]:
    """Yield a refusal if an expression is not plain."""
    fault = next(_faults(expression, expression.root, 1.0), None)
    if fault is not None:
        name = quoted(spoken_name(expression), 80)
        yield Refusal(
            "grammar",
            name,
            f"{name} is not plain, as it has {fault}",
            "Write it in plain terms, or have the sites add it as a column",
            f"{name} has {fault}. Such arithmetic can pack the values of many patients into one sum",
        )


def _faults(expression: Expression, node: ast.expr, power: float) -> Iterator[str]:
    """`power` is that to which the node is raised by those around it."""
    inner = operands(node)
    match node:
        case ast.Call() if not FUNCTIONS[function_of(node)].is_plain:
            yield f"{function_of(node)}()"
        case ast.Call() if function_of(node) == "I":
            yield from _faults(expression, inner[0], power)
            return
        case ast.Call() if function_of(node) == "ifelse":
            yield from _choice_faults(expression, node, power)
            return
        case ast.Call() if node in expression.transforms:
            if (power := power * expression.transforms[node].power) > MAX_POWER:
                yield f"a power above {MAX_POWER}"
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            if not all(is_condition(side) or isinstance(side, ast.Name) for side in inner):
                yield "& or | between numbers"
            for side in inner:
                yield from _faults(expression, side, 1.0)
            return
        case ast.Compare() if all(map(has_column, inner)):
            yield "a comparison between columns"
        case ast.BinOp(op=ast.Pow(), right=exponent) if has_column(exponent):
            yield "a column in an exponent"
        case ast.BinOp(op=ast.Pow(), left=base, right=exponent) if has_column(base):
            size = abs(expression.constant(exponent))
            if not (power := power * max(size, 1)) <= MAX_POWER or size != size:
                yield f"a power above {MAX_POWER}"
        case ast.BinOp(op=operator) if not isinstance(operator, (*_ARITHMETIC, ast.Pow)):
            yield "// or %"
    if any(map(is_condition, inner)):
        yield "arithmetic on a comparison"
    for operand in inner:
        yield from _faults(expression, operand, power)


def _choice_faults(expression: Expression, node: ast.expr, power: float) -> Iterator[str]:
    """A choice among numbers is arithmetic on a comparison, unless it only recodes an indicator."""
    outcomes = list(choices(node))
    is_indicator = len(outcomes) == 2 and not any(map(has_column, outcomes))
    is_merge = expression.is_category() and all(
        isinstance(each, ast.Name) or not has_column(each) for each in outcomes
    )
    values = [each for each in outcomes if not is_call(each, "NA")]
    if len(values) == 1 and not is_merge:
        # All that it does is to leave rows out, as a subset would.
        yield from _faults(expression, values[0], power)
        if node is not expression.root and is_condition(values[0]):
            yield "arithmetic on a comparison"
    elif node is not expression.root or not (is_merge or is_indicator):
        yield "an ifelse() that chooses neither among levels nor between two constants"
    for test, *_ in map(operands, _nested(node)):
        if not (is_condition(test) or isinstance(test, ast.Name)):
            yield "an ifelse() whose test is a number"
        yield from _faults(expression, test, 1.0)


def _nested(node: ast.expr) -> list[ast.expr]:
    """An ifelse(), with those in its branches."""
    return (
        [node, *(each for branch in operands(node)[1:] for each in _nested(branch))]
        if is_call(node, "ifelse")
        else []
    )
