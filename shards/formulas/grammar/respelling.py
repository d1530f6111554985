"""Write R's functions with the fewer functions that are sent: factor(x) as C(x), for example.

Whatever fedlsq 0.1 can compute is sent in its terms, so that older agents can answer as much as possible.
"""

import ast
from typing import Any

from fedlsq.shards.formulas.grammar.functions import misuse
from fedlsq.shards.formulas.grammar.syntax import call, is_call, is_condition, operands

_DAYS_PER_UNIT = {"secs": 1 / 86400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7}


def respelled(name: str, inner: list[ast.expr], settings: dict[str, Any]) -> ast.expr | None:
    """Return the sent form of a call, or None if there is no other spelling for these arguments.

    `inner` are its operands, already in the sent form, and `settings` are its constant arguments by name.
    """
    x, one = inner[0], ast.Constant(1)
    match name, [*settings.items()]:
        case "factor" | "as_factor", [] | [("levels", list())]:
            return x if is_call(x, "C") else call("C", x)
        case "relevel", [("ref", str() | bool() as level)]:
            bare = operands(x)[0] if is_call(x, "C") else x
            return call("C", bare, call("Treatment", ast.Constant(level)))
        case "relevel", [("ref", int() | float())]:
            raise misuse(name, "put the level in quotes, since R takes a number for its position")
        case "as_numeric", []:
            return call("I", x)
        case "as_integer", []:
            return call("I" if is_condition(x) else "trunc", x)
        case "ceiling", []:
            return call("ceil", x)
        case "log", [("base", int() | float() as base)] if base > 0 and base != 1:
            return _quotient(call("log", x), call("log", ast.Constant(base)))
        case "plogis", []:
            return _quotient(one, ast.BinOp(one, ast.Add(), call("exp", ast.UnaryOp(ast.USub(), x))))
        case "qlogis", []:
            return call("log", ast.BinOp(x, ast.Div(), ast.BinOp(one, ast.Sub(), x)))
        case "pmin" | "pmax", [("na_rm", bool() as skips_missing)]:
            both = call(name, *inner)
            return call("coalesce", both, call("coalesce", *inner)) if skips_missing else both
        case "center", []:
            return call_with_settings("scale", inner, {"scale": False})
        case "as_Date", [] if isinstance(x, ast.Name):
            return call("date", x)
        case "as_Date", [] if isinstance(x, ast.Constant) and isinstance(x.value, str):
            return x
        case "year" | "month", [] if is_call(x, "date"):
            return call(name, *operands(x))
        case "difftime", [] | [("units", "secs" | "mins" | "hours" | "days" | "weeks")]:
            unit = _DAYS_PER_UNIT[settings.get("units", "days")]
            return _quotient(ast.BinOp(x, ast.Sub(), inner[1]), ast.Constant(unit))
    return None


def call_with_settings(name: str, inner: list[ast.expr], settings: dict[str, Any]) -> ast.Call:
    """Build a call that has its constant arguments as keywords."""
    keywords = [ast.keyword(key, _literal(value)) for key, value in settings.items()]
    return ast.Call(ast.Name(name), inner, keywords)


def _literal(value: Any) -> ast.expr:
    if isinstance(value, list):
        return ast.List([ast.Constant(item) for item in value])
    return ast.Constant(value)


def _quotient(numerator: ast.expr, denominator: ast.expr) -> ast.expr:
    return call("I", ast.BinOp(numerator, ast.Div(), denominator))
