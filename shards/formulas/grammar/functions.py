"""Every function that a formula may hold.

Checks, evaluation, `--grammar plain` and messages all read this.
"""

import ast
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from pydantic import ValidationError

from fedlsq.shards.formulas.grammar.syntax import UNPARSABLE, function_of
from fedlsq.shards.formulas.grammar.transforms import Cut, NaturalSpline, Poly, Scale, Spline, Transform
from fedlsq.shards.names import nearest, quoted
from fedlsq.solvers.exchange import Array


class Function(NamedTuple):
    usage: str
    # With neither of these, it is a spelling that the server turns into others.
    compute: Callable[..., Any] | None = None
    transform: type[Transform] | None = None
    # The arguments in R's order, by R's names. Those after `operands` are constants.
    arguments: tuple[str, ...] = ("x",)
    operands: int = 1
    # Any but numbers are a column's name alone.
    takes: Literal["numbers", "dates", "cells"] = "numbers"
    is_plain: bool = True
    # Whether the first release has it.
    is_first: bool = False


def _calendar(unit: str, days: Array) -> Array:
    """Whole years or months since 1970."""
    return np.floor(days).astype(np.int64).astype("M8[D]").astype(f"M8[{unit}]").astype(np.float64)


def _choose(test: Array, yes: Array, no: Array) -> Array:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


_ROW_WISE = dict.fromkeys(("abs", "log", "log10", "log1p", "log2", "sqrt"), True) | dict.fromkeys(
    ("ceil", "cos", "exp", "expm1", "floor", "sin", "tan", "tanh"), False
)
_KNOTS = "(x, df = 4), or with knots = c(47, 60), Boundary.knots = c(28, 77)"
_FACTOR = Function("factor(x), or with levels = c('low', 'high'), as a whole term", arguments=("x", "levels"))

FUNCTIONS: dict[str, Function] = {
    name: Function(f"{name}(x)", getattr(np, name), is_plain=is_plain, is_first=True)
    for name, is_plain in _ROW_WISE.items()
} | {
    "log": Function("log(x), or log(x, base)", np.log, arguments=("x", "base"), is_first=True),
    "I": Function("I(a / b)", lambda x: x, is_first=True),
    "C": Function('C(x), or C(x, Treatment("level")) to set the reference level, as a whole term'),
    "factor": _FACTOR,
    "as_factor": _FACTOR,
    "relevel": Function("relevel(x, ref = 'level'), as a whole term", arguments=("x", "ref")),
    "as_numeric": Function("as.numeric(x)"),
    "ceiling": Function("ceiling(x)"),
    "pmin": Function("pmin(a, b)", np.minimum, arguments=("a", "b"), operands=2),
    "pmax": Function("pmax(a, b)", np.maximum, arguments=("a", "b"), operands=2),
    "ifelse": Function("ifelse(test, yes, no)", _choose, arguments=("test", "yes", "no"), operands=3),
    "is_na": Function("is.na(column), in --subset", pd.isna, takes="cells"),
    "cut": Function(
        "cut(x, breaks = c(0, 50, Inf)), with labels, include.lowest and right if need be, as a whole term",
        transform=Cut,
        arguments=("x", "breaks", "labels", "include_lowest", "right"),
    ),
    "center": Function("center(x)"),
    "scale": Function("scale(x), with center and scale if need be", None, Scale, ("x", "center", "scale")),
    "poly": Function("poly(x, 2), or with raw = TRUE, as a whole term", None, Poly, ("x", "degree")),
    "bs": Function(
        f"bs{_KNOTS}, as a whole term",
        None,
        Spline,
        ("x", "df", "knots", "degree", "intercept", "boundary_knots"),
    ),
    "ns": Function(
        f"ns{_KNOTS}, as a whole term",
        None,
        NaturalSpline,
        ("x", "df", "knots", "intercept", "boundary_knots"),
    ),
    "as_Date": Function("as.Date(column), and let each site say how it is written with --date-order"),
    "difftime": Function(
        "difftime(end, start, units = 'days')", arguments=("time1", "time2", "tz", "units"), operands=2
    ),
    "days": Function("days(column)", lambda days: days, takes="dates"),
    "date": Function("date(column)", np.floor, takes="dates"),
    "year": Function("year(column)", lambda days: _calendar("Y", days) + 1970, takes="dates"),
    "month": Function("month(column)", lambda days: _calendar("M", days) % 12 + 1, takes="dates"),
}


class GrammarError(Exception):
    """Why an expression is not allowed."""


def misuse(name: str, cause: str = "") -> GrammarError:
    return GrammarError(f"{cause}{'; ' * bool(cause)}write {FUNCTIONS[name].usage}")


def function_named(name: str) -> Function:
    if name in FUNCTIONS:
        return FUNCTIONS[name]
    names = [known.replace("_", ".") for known in FUNCTIONS]
    hint = "".join(f"did you mean {near}()? " for near in nearest(name, names))
    raise GrammarError(
        f"there is no function {quoted(name)}: {hint}{'The' if hint else 'the'} functions are "
        + ", ".join(sorted(names, key=str.lower))
    )


def transform_of(call: ast.Call) -> Transform | None:
    """With the constants in its keywords."""
    name = function_of(call)
    if (kind := FUNCTIONS[name].transform) is None:
        return None
    try:
        return kind.model_validate({word.arg: ast.literal_eval(word.value) for word in call.keywords})
    except ValidationError as error:
        first = error.errors()[0]
        where = "".join(f"{quoted(part)}: " for part in first["loc"][:1])
        raise misuse(
            name, where + first["msg"].removeprefix("Value error, ").replace("Input", "it")
        ) from None
    except (*UNPARSABLE, TypeError, OverflowError):
        raise misuse(name) from None
