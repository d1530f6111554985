"""From an expression as an analyst types it, in R or in Python, to the one form that is sent.

What the first release's grammar can say is said in it, so that its agents and `predict` still serve.
"""

import ast
import keyword
import math
import re
from collections.abc import Collection
from functools import reduce
from typing import Any

from fedlsq.shards.formulas.grammar.expressions import Expression, refusal
from fedlsq.shards.formulas.grammar.functions import GrammarError, function_named, misuse
from fedlsq.shards.formulas.grammar.syntax import (
    MAX_LENGTH,
    STRING,
    UNPARSABLE,
    Aliases,
    backquoted,
    call,
    function_of,
    is_call,
    is_condition,
    literal_of,
    parsed,
)
from fedlsq.shards.names import quoted

TRUTHS = {"TRUE": True, "FALSE": False}
_CONSTANTS: dict[str, bool | float] = TRUTHS | {"T": True, "F": False, "Inf": math.inf, "inf": math.inf}
# Each is an operator of Python's that binds as R's does.
_OPERATORS = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ", "^": "**", "%in%": " @ "}
_PYTHONS_OWN = ("True", "False", "and", "or", "not")
_TOKEN = re.compile(
    rf"{STRING}|(?P<operator>%in%|&&?|\|\|?|!(?!=)|\^)"
    r"|(?<![\w.])(?:(?P<first>-?\d+) *: *(?P<last>-?\d+)(?![\w.])"
    r"|(?:splines::|lubridate::)?(?P<name>(?:[^\W\d]|\.(?!\d))[\w.]*)(?P<opens>\s*\()?)"
)
_PAIRS = [(ast.Eq, ast.NotEq), (ast.Lt, ast.GtE), (ast.Gt, ast.LtE), (ast.BitAnd, ast.BitOr)]
_OPPOSITE: dict[type, Any] = {pair[at]: pair[1 - at] for pair in _PAIRS for at in (0, 1)}
_DAYS = {"secs": 1 / 86400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7}
_LONGEST_VECTOR = 100


class Typed:
    """`truths` are those of TRUE and FALSE that name no column."""

    def __init__(self, text: str, truths: Collection[str] = ()) -> None:
        self._aliases, self._truths = Aliases(text), truths
        # Its tree could not be written back with the same meaning.
        self._has_own_operator = False
        self.label = text.strip()
        # Columns in which R would keep a row with a missing value.
        self.lenient_columns: list[str] = []
        self._order: list[str | float] = []
        if len(text) > MAX_LENGTH:
            raise refusal(text, "it is too long")
        try:
            self.root = parsed(_TOKEN.sub(self._in_python, self._aliases.text).strip()).body
            self.key = self._aliases.restore(ast.unparse(self.root))
        except UNPARSABLE:
            hint = ": write % and // for R's %% and %/%" if re.search("%/?%", text) else ""
            hint = ": put a date in quotes" if re.search(r"[^'\"]\d{4}-\d\d-\d\d", text) else hint
            raise refusal(self.label, f"it is not a valid expression{hint}") from None

    @property
    def name(self) -> str:
        """As formulaic would respell it, where that keeps its meaning."""
        try:
            if not self._has_own_operator:
                return self._aliases.restore(ast.unparse(parsed(self._aliases.text)))
        except UNPARSABLE:
            pass
        return re.sub(rf"({STRING}|`[^`]*`)|\s+", lambda found: found[1] or " ", self.label)

    def whole(self) -> Expression:
        return self._expression(self.root, self.name)

    def argument(self, node: ast.expr, as_category: bool = False) -> Expression:
        if not isinstance(node, ast.Name):
            label = self._aliases.restore(ast.unparse(self._guarded(node)))
            return self._expression(call("C", node) if as_category else node, label)
        text = backquoted(name := self._aliases.name(node.id))
        return Expression(f"C({text})" if as_category else text, name)

    def _expression(self, node: ast.expr, label: str) -> Expression:
        expression = Expression(self._aliases.restore(ast.unparse(self._guarded(node))), label)
        expression.order = self._order or expression.order
        return expression

    def _guarded(self, node: ast.expr) -> ast.expr:
        try:
            return self._sent(node)
        except (GrammarError, RecursionError) as error:
            raise refusal(
                self.label, error if isinstance(error, GrammarError) else "it is too long"
            ) from None

    def _in_python(self, found: re.Match[str]) -> str:
        if operator := found["operator"]:
            self._has_own_operator |= operator not in "&|"
            return _OPERATORS[operator]
        if found["first"]:
            return f"seq({found['first']}, {found['last']})"
        if (name := found["name"]) is None:
            return found[0]
        if found["opens"]:
            return re.sub(r"^(as|is)\.", r"\1_", name) + "("
        is_odd = ("." in name and ".__" not in name) or (keyword.iskeyword(name) and name not in _PYTHONS_OWN)
        return self._aliases.alias(name) if is_odd else name

    def _sent(self, node: ast.expr) -> ast.expr:
        match node:
            case ast.Name(id=name) if name in self._truths:
                return ast.Constant(TRUTHS[name])
            case ast.BoolOp(op=operator, values=values):
                return _joined(
                    ast.BitAnd() if isinstance(operator, ast.And) else ast.BitOr(), [*map(self._sent, values)]
                )
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _negated(self._sent(operand))
            case ast.UnaryOp(op=sign, operand=operand):
                return ast.UnaryOp(sign, self._sent(operand))
            case ast.BinOp(left=left, op=ast.MatMult(), right=right):
                if isinstance(left, ast.BinOp) or not (members := self._vector(right)):
                    raise GrammarError("write column %in% c('a', 'b'), or put what is looked for in I()")
                self._note_lenient(left)
                return _joined(ast.BitOr(), [_equal(self._sent(left), member) for member in members])
            case ast.BinOp(left=left, op=arithmetic, right=right):
                return ast.BinOp(self._sent(left), arithmetic, self._sent(right))
            case ast.Compare(left=left, ops=ops, comparators=others):
                first, *rest = (_bracketed(self._sent(side)) for side in (left, *others))
                if isinstance(literal_of(first), str) and isinstance(ops[0], ast.Eq | ast.NotEq):
                    first, rest[0] = rest[0], first
                return ast.Compare(first, ops, rest)
            case ast.Call(args=[inner, *coding], keywords=keywords) if is_call(node, "C"):
                return ast.Call(node.func, [self._sent(inner), *coding], keywords)
            case ast.Call():
                return self._call(node)
        return node

    def _call(self, node: ast.Call) -> ast.expr:
        function = function_named(name := function_of(node))
        given = {
            self._aliases.name(word.arg or "").lower().replace(".", "_"): word.value for word in node.keywords
        }
        free = [argument for argument in function.arguments if argument not in given]
        is_sound = len(given) == len(node.keywords) and len(node.args) <= len(free) and "learned" not in given
        given |= dict(zip(free, node.args, strict=False))
        wanted = function.arguments[: function.operands]
        if not is_sound or not all(map(given.__contains__, wanted)):
            raise misuse(name)
        inner = [self._sent(given.pop(argument)) for argument in wanted]
        try:
            settings = {key: self._constant(value) for key, value in given.items()}
        except GrammarError as error:
            raise misuse(name, str(error)) from None
        if function.transform is not None:
            return _with_settings(name, inner, settings)
        if name == "ifelse":
            self._note_lenient(*inner[1:])
        if (respelled := self._respelled(name, inner, settings)) is not None:
            return respelled
        if settings or function.compute is None:
            raise misuse(name)
        sent = ast.Call(node.func, inner, [])
        return _equal(sent, 1) if name == "is_na" else sent

    def _respelled(self, name: str, inner: list[ast.expr], settings: dict[str, Any]) -> ast.expr | None:
        x = inner[0]
        match name, x, [*settings.items()]:
            case "factor" | "as_factor", _, [] | [("levels", list())]:
                self._order = settings.get("levels", self._order)
                return x if is_call(x, "C") else call("C", x)
            case "relevel", _, [("ref", str() | int() | float() as level)]:
                if not isinstance(level, str | bool):
                    raise misuse(name, "put the level in quotes, since R takes a number for its position")
                bare = x.args[0] if isinstance(x, ast.Call) and is_call(x, "C") else x
                return call("C", bare, call("Treatment", ast.Constant(level)))
            case "as_numeric", _, []:
                return call("I", x)
            case "ceiling", _, []:
                return call("ceil", x)
            case "log", _, [("base", int() | float() as base)] if 0 < base != 1:
                return call("I", ast.BinOp(call("log", x), ast.Div(), call("log", ast.Constant(base))))
            case "center", _, []:
                return _with_settings("scale", inner, {"scale": False})
            case "as_Date", ast.Name() | ast.Constant(value=str()), []:
                return call("date", x) if isinstance(x, ast.Name) else x
            case "year" | "month", ast.Call(args=[column]), [] if is_call(x, "date"):
                return call(name, column)
            case "difftime", _, [] | [("units", "secs" | "mins" | "hours" | "days" | "weeks")]:
                days = ast.BinOp(x, ast.Sub(), inner[1])
                return call(
                    "I", ast.BinOp(days, ast.Div(), ast.Constant(_DAYS[settings.get("units", "days")]))
                )
        return None

    def _constant(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(id=name) if (known := self._aliases.name(name).removeprefix("np.")) in _CONSTANTS:
                return _CONSTANTS[known]
            case ast.UnaryOp(op=ast.USub(), operand=operand) if isinstance(
                size := self._constant(operand), int | float
            ):
                return -size
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [each for item in items for each in self._vector(item)]
            case ast.Call(args=items, keywords=[]) if is_call(node, "c"):
                return [each for item in items for each in self._vector(item)]
            case ast.Call(args=ends, keywords=[] | [ast.keyword(arg="by")] as step) if is_call(node, "seq"):
                return _sequence([*map(self._constant, [*ends, *(word.value for word in step)])])
        if (literal := literal_of(node)) is None:
            raise GrammarError(
                f"{quoted(self._aliases.restore(ast.unparse(node)))} is not a number or text in quotes"
            )
        return literal

    def _vector(self, node: ast.expr) -> list[Any]:
        return found if isinstance(found := self._constant(node), list) else [found]

    def _note_lenient(self, *nodes: ast.expr) -> None:
        names = (each.id for node in nodes for each in ast.walk(node) if isinstance(each, ast.Name))
        self.lenient_columns += map(self._aliases.name, names)


def _sequence(given: list[Any]) -> list[Any]:
    match given:
        case [int() | float() as first, int() | float() as last, *rest] if len(rest) < 2:
            step = rest[0] if rest else 1 if last >= first else -1
            if (
                isinstance(step, int | float)
                and step
                and 0 <= (count := (last - first) / step) < _LONGEST_VECTOR
            ):
                return [first + at * step for at in range(int(count + 1e-10) + 1)]
    raise GrammarError(f"write seq(from, to, by), for at most {_LONGEST_VECTOR} numbers")


def _with_settings(name: str, inner: list[ast.expr], settings: dict[str, Any]) -> ast.Call:
    def written(value: Any) -> ast.expr:
        return ast.List([*map(ast.Constant, value)]) if isinstance(value, list) else ast.Constant(value)

    return ast.Call(
        ast.Name(name), inner, [ast.keyword(key, written(value)) for key, value in settings.items()]
    )


def _joined(operator: ast.operator, parts: list[ast.expr]) -> ast.expr:
    return reduce(lambda left, right: ast.BinOp(left, operator, right), parts)


def _equal(node: ast.expr, constant: str | float) -> ast.expr:
    return ast.Compare(node, [ast.Eq()], [ast.Constant(constant)])


def _negated(node: ast.expr) -> ast.expr:
    match node:
        case ast.Compare(left=left, ops=[operator], comparators=others) if type(operator) in _OPPOSITE:
            return ast.Compare(left, [_OPPOSITE[type(operator)]()], others)
        case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() as joint, right=right):
            return ast.BinOp(_negated(left), _OPPOSITE[type(joint)](), _negated(right))
        case ast.Call(args=[argument]) if is_condition(node):
            return _negated(argument)
    return _equal(node, 0)


def _bracketed(side: ast.expr) -> ast.expr:
    """Python would drop the brackets of `a == (1 & b)`, and a reader would then take it the other way."""
    return ast.Name(f"({ast.unparse(side)})") if isinstance(side, ast.BinOp) and is_condition(side) else side
