"""Write an expression that was sent to a site as an analyst would have typed it, for a message."""

import ast
import copy
import re
from collections import defaultdict
from collections.abc import Iterable

from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.functions import FUNCTIONS
from fedlsq.shards.formulas.grammar.syntax import STRING, function_of, is_call, operands

# Each pattern of the sent form with its spelling in R. Text in quotes is matched first, and left alone.
_SPELLINGS = re.compile(
    rf"(?P<text>{STRING})"
    r"|`(?P<plain_name>[^\W\d][\w.]*)`"
    r"|(?P<other_name>`(?:[^`]|``)+`)"
    r"|(?P<infinity>\b1e309\b)"
    r"|(?P<power> \*\* )"
    r"|(?P<missing>\bNA\(\))"
)
_IN_R = {"infinity": "Inf", "power": "^", "missing": "NA"}


def spoken_name(expression: Expression) -> str:
    """Name a whole expression. A category of a column goes by the column's name."""
    if expression.column is not None:
        return expression.column
    return _spoken(expression, expression.root)


def typed_names(expressions: Iterable[Expression]) -> dict[str, str]:
    """Map each computed expression's `spoken_name` to the analyst's own text, unless two are spoken alike."""
    typed: dict[str, set[str]] = defaultdict(set)
    for expression in expressions:
        if expression.column is None:
            typed[spoken_name(expression)].add(expression.name)
    return {spoken: names.pop() for spoken, names in typed.items() if len(names) == 1}


def spoken_part(expression: Expression, node: ast.expr) -> str:
    """Write one node of an expression, without any I() around it."""
    while is_call(node, "I"):
        node = operands(node)[0]
    if isinstance(node, ast.Name):
        return expression.aliases.name(node.id)
    return _spoken(expression, node)


def _spoken(expression: Expression, node: ast.expr) -> str:
    text = expression.aliases.unparse(_InR().visit(copy.deepcopy(node)))
    return _SPELLINGS.sub(lambda found: _IN_R.get(found.lastgroup or "") or found[found.lastgroup or 0], text)


class _InR(ast.NodeTransformer):
    """Gives functions R's names, and drops the constants that were filled in for the sites."""

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = function_of(node)
        arguments = [self.visit(each) for each in node.args]
        keywords = node.keywords if FUNCTIONS[name].transform is None else []
        return ast.Call(ast.Name(name.replace("_", ".")), arguments, keywords)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        left, right = operands(node)
        is_equality = isinstance(node.ops[0], ast.Eq | ast.NotEq)
        if (
            is_call(left, "is_na")
            and is_equality
            and isinstance(right, ast.Constant)
            and right.value in (0, 1)
        ):
            is_missing = isinstance(node.ops[0], ast.Eq) == (right.value == 1)
            return ast.Call(ast.Name("is.na" if is_missing else "!is.na"), operands(left), [])
        self.generic_visit(node)
        return node
