"""Parse an expression in R's syntax with Python's parser, by first replacing what Python lacks."""

import ast
import keyword
import re

from fedlsq.shards.formulas.grammar.syntax import STRING, Aliases, call, parsed

# R's operators between percent signs become calls of these names.
MEMBERSHIP, REMAINDER, QUOTIENT = "__in__", "__mod__", "__floordiv__"
_PERCENT_OPERATORS = {"%in%": MEMBERSHIP, "%%": REMAINDER, "%/%": QUOTIENT}
# Each of R's other operators becomes one of Python's that binds as tightly.
_OPERATORS = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ", "^": "**"}
# The keywords that keep Python's meaning. Any other, such as `class`, is the name of a column.
_PYTHON_WORDS = ("True", "False", "and", "or", "not")
_TOKEN = re.compile(
    rf"""{STRING}
    | (?P<operator> %in% | %/?% | &&? | \|\|? | !(?!=) | \^ )
    | (?<![\w.]) (?P<first> -?\d+ ) L? [ ]* : [ ]* (?P<last> -?\d+ ) L? (?![\w.])    # a range, 1:3
    | (?<![\w.]) (?P<integer> \d+ ) L (?![\w.])                                      # 2L
    | (?<![\w.]) (?: splines:: | lubridate:: | stats:: | base:: | dplyr:: )?
      (?P<name> (?: [^\W\d] | \.(?!\d) ) [\w.]* ) (?P<opens> \s*\( )?
    """,
    re.VERBOSE,
)


def parse_r(aliases: Aliases) -> ast.expr:
    """Parse the text of `aliases`. Names that Python would not accept, such as age.years, get aliases too."""
    in_python = _TOKEN.sub(lambda token: _in_python(token, aliases), aliases.text)
    root: ast.expr = _PercentOperators().visit(parsed(in_python.strip()).body)
    return root


def has_r_operator(text: str) -> bool:
    """Whether a text has an operator that Python lacks or reads otherwise, apart from & and |."""
    return any(token["operator"] not in (None, "&", "|") for token in _TOKEN.finditer(text))


def _in_python(token: re.Match[str], aliases: Aliases) -> str:
    """Return Python's spelling of one token."""
    operator, name = token["operator"], token["name"]
    if operator in _PERCENT_OPERATORS:
        return f" @ {_PERCENT_OPERATORS[operator]} @ "
    if operator:
        return _OPERATORS[operator]
    if token["first"]:
        return f"seq({token['first']}, {token['last']})"
    if token["integer"]:
        return token["integer"]
    if name is None:
        return token[0]
    if token["opens"]:
        return re.sub(r"^(as|is)\.", r"\1_", name) + "("
    # An attribute such as x.__class__ is left as it is, for the grammar to refuse.
    has_dot = "." in name and ".__" not in name
    if has_dot or (keyword.iskeyword(name) and name not in _PYTHON_WORDS):
        return aliases.alias(name)
    return name


class _PercentOperators(ast.NodeTransformer):
    """Turns each `a @ __mod__ @ b` into the call `__mod__(a, b)`, and likewise for the other two.

    In R these operators bind more tightly than * and /, so `a * b %% c` is `a * (b %% c)`. Python's @ binds
    as * does, so a product on the left has to give up its last factor.
    """

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        match node:
            case ast.BinOp(
                left=ast.BinOp(left=left, op=ast.MatMult(), right=ast.Name(id=name)),
                op=ast.MatMult(),
                right=right,
            ) if name in _PERCENT_OPERATORS.values():
                # Brackets are not in the tree, but an operand in brackets starts later than the whole does.
                is_bracketed = (left.lineno, left.col_offset) != (node.lineno, node.col_offset)
                left, right = self.visit(left), self.visit(right)
                if isinstance(left, ast.BinOp) and not isinstance(left.op, ast.Pow) and not is_bracketed:
                    return ast.BinOp(left.left, left.op, call(name, left.right, right))
                return call(name, left, right)
        self.generic_visit(node)
        return node
