"""The one table of the functions that a formula may call.

Checking, evaluation, `--grammar plain` and the error messages all read it.
"""

import ast
import re
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import scipy.special
from pydantic import ValidationError

from fedlsq.shards.formulas.grammar.syntax import UNPARSABLE, function_of, operands
from fedlsq.shards.formulas.grammar.transforms import Cut, NaturalSpline, Poly, Scale, Spline, Transform
from fedlsq.shards.names import nearest, quoted
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.releases import Ability, added_in

# The ability to fit rows in which a column of the formula is missing, and to drop rows by NA.
KEEPS_MISSING = added_in("0.3", "compute a term from missing values, with is.na() or NA")


class Function(NamedTuple):
    """One function of the grammar.

    One with neither `compute` nor `transform` is never sent: `respelling.py` writes it with other functions.
    """

    # How to call it, for error messages.
    usage: str
    # Computes it from its operands, row by row.
    compute: Callable[..., Any] | None = None
    # The class that computes it, if it takes constants as well.
    transform: type[Transform] | None = None
    # R's names for its arguments, in R's order. The first `operands` may read columns, the rest not.
    arguments: tuple[str, ...] = ("x",)
    operands: int = 1
    # "dates" is the name of a column of dates. "cells" is numbers, or the name of a column of any kind.
    takes: Literal["numbers", "dates", "cells"] = "numbers"
    # Whether `--grammar plain` allows it.
    is_plain: bool = True
    # The ability that an agent needs to compute it. None if every release has it.
    needs: str | None = Ability.FUNCTIONS


def _whole_periods(unit: str, days: Array) -> Array:
    """Convert days since 1970 to whole years ("Y") or months ("M") since 1970."""
    dates = np.floor(days).astype(np.int64).astype("M8[D]")
    return np.where(np.isnan(days), np.nan, dates.astype(f"M8[{unit}]").astype(np.float64))


def _ifelse(test: Array, yes: Array, no: Array) -> Array:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


def _coalesce(first: Array, second: Array) -> Array:
    return np.where(np.isnan(first), second, first)


def _from_numpy(names: str, is_plain: bool) -> dict[str, Function]:
    """Declare functions of one number that every release has, under numpy's names."""
    return {
        name: Function(f"{name}(x)", getattr(np, name), is_plain=is_plain, needs=None)
        for name in names.split()
    }


def _since_0_3(**computes: Callable[[Array], Array]) -> dict[str, Function]:
    """Declare functions of one number that older agents lack."""
    return {
        name: Function(f"{name}(x)", compute, is_plain=False, needs=added_in("0.3", f"compute {name}()"))
        for name, compute in computes.items()
    }


_KNOTS = "(x, df = 4), or with knots = c(47, 60), Boundary.knots = c(28, 77)"
_FACTOR = Function("factor(x), or with levels = c('low', 'high'), as a whole term", arguments=("x", "levels"))

FUNCTIONS: dict[str, Function] = {
    # Arithmetic.
    **_from_numpy("abs log10 log1p log2 sqrt", is_plain=True),
    **_from_numpy("ceil cos exp expm1 floor sin tan tanh", is_plain=False),
    **_since_0_3(round=np.round, sign=np.sign, trunc=np.trunc),
    **_since_0_3(asin=np.arcsin, acos=np.arccos, atan=np.arctan),
    **_since_0_3(sinh=np.sinh, cosh=np.cosh, asinh=np.arcsinh, atanh=np.arctanh),
    **_since_0_3(pnorm=scipy.special.ndtr, qnorm=scipy.special.ndtri),
    "log": Function("log(x), or log(x, base)", np.log, arguments=("x", "base"), needs=None),
    "I": Function("I(a / b)", lambda x: x, needs=None),
    "as_numeric": Function("as.numeric(x)"),
    "as_integer": Function("as.integer(x)"),
    "ceiling": Function("ceiling(x)"),
    "plogis": Function("plogis(x)"),
    "qlogis": Function("qlogis(x)"),
    "pmin": Function("pmin(a, b), or with na.rm = TRUE", np.minimum, arguments=("a", "b"), operands=2),
    "pmax": Function("pmax(a, b), or with na.rm = TRUE", np.maximum, arguments=("a", "b"), operands=2),
    "ifelse": Function("ifelse(test, yes, no)", _ifelse, arguments=("test", "yes", "no"), operands=3),
    # Missing values. R's NA is sent as NA(), which no column's name can be mistaken for.
    "is_na": Function("is.na(column)", pd.isna, takes="cells"),
    "coalesce": Function(
        "coalesce(a, b)", _coalesce, arguments=("a", "b"), operands=2, is_plain=False, needs=KEEPS_MISSING
    ),
    "NA": Function(
        "NA as a branch of ifelse(), and is.na(column) to test for it",
        lambda: np.float64(np.nan),
        arguments=(),
        operands=0,
        needs=KEEPS_MISSING,
    ),
    # Categories.
    "C": Function('C(x), or C(x, Treatment("level")) to set the reference level, as a whole term'),
    "factor": _FACTOR,
    "as_factor": _FACTOR,
    "relevel": Function("relevel(x, ref = 'level'), as a whole term", arguments=("x", "ref")),
    "cut": Function(
        "cut(x, breaks = c(0, 50, Inf)), with labels, include.lowest and right if need be, as a whole term",
        transform=Cut,
        arguments=("x", "breaks", "labels", "include_lowest", "right"),
    ),
    # Scales, polynomials and splines.
    "center": Function("center(x)"),
    "scale": Function(
        "scale(x), with center and scale if need be", transform=Scale, arguments=("x", "center", "scale")
    ),
    "poly": Function(
        "poly(x, 2), or with raw = TRUE, as a whole term", transform=Poly, arguments=("x", "degree")
    ),
    "bs": Function(
        f"bs{_KNOTS}, as a whole term",
        transform=Spline,
        arguments=("x", "df", "knots", "degree", "intercept", "boundary_knots"),
    ),
    "ns": Function(
        f"ns{_KNOTS}, as a whole term",
        transform=NaturalSpline,
        arguments=("x", "df", "knots", "intercept", "boundary_knots"),
    ),
    # Dates. Each `compute` is given days since 1970.
    "as_Date": Function("as.Date(column), and let each site say how it is written with --date-order"),
    "difftime": Function(
        "difftime(end, start, units = 'days')", arguments=("time1", "time2", "tz", "units"), operands=2
    ),
    "days": Function("days(column)", lambda days: days, takes="dates"),
    "date": Function("date(column)", np.floor, takes="dates"),
    "year": Function("year(column)", lambda days: _whole_periods("Y", days) + 1970, takes="dates"),
    "month": Function("month(column)", lambda days: _whole_periods("M", days) % 12 + 1, takes="dates"),
}

# What to write in place of those functions of R's that analysts try most often.
_AS_CATEGORY = "write factor(x) for a category"
_AS_CROSSING = "write a:b for each pair of levels, with factor() around a column of numbers"
_INSTEAD = {
    "as.character": _AS_CATEGORY,
    "as.logical": "write I(x != 0)",
    "as.double": "write as.numeric(x)",
    "ordered": f"{_AS_CATEGORY}, with levels = c('low', 'high') for its order",
    "as.ordered": f"{_AS_CATEGORY}, with levels = c('low', 'high') for its order",
    "interaction": _AS_CROSSING,
    "paste": _AS_CROSSING,
    "paste0": _AS_CROSSING,
}


class GrammarError(Exception):
    """Says why an expression is not allowed. The code that catches it adds the expression's text."""


def misuse(name: str, cause: str = "") -> GrammarError:
    """Build the error for a function that was called wrongly. It shows how to call it."""
    advice = f"write {FUNCTIONS[name].usage}"
    return GrammarError(f"{cause}; {advice}" if cause else advice)


def function_named(name: str) -> Function:
    """Look a function up, or raise an error that lists them all."""
    if name in FUNCTIONS:
        return FUNCTIONS[name]
    names = [known.replace("_", ".") for known in FUNCTIONS if known != "NA"]
    listing = ", ".join(sorted(names, key=str.lower))
    # The parser has replaced the dot of as.character and its like.
    name = re.sub(r"^(as|is)_", r"\1.", name)
    if name in _INSTEAD:
        advice = _INSTEAD[name]
    elif near := nearest(name, names):
        advice = f"did you mean {near[0]}()? The functions are {listing}"
    else:
        advice = f"the functions are {listing}"
    raise GrammarError(f"there is no function {quoted(name)}: {advice}")


def takes_whole_column(node: ast.expr) -> bool:
    """Whether a node is a call such as year(admission) or is_na(ward), whose column need not hold numbers."""
    return (
        isinstance(node, ast.Call)
        and FUNCTIONS[function_of(node)].takes != "numbers"
        and isinstance(operands(node)[0], ast.Name)
    )


def transform_of(call: ast.Call) -> Transform | None:
    """Build the transform of a call from the constants in its keywords. Other functions give None."""
    name = function_of(call)
    transform = FUNCTIONS[name].transform
    if transform is None:
        return None
    try:
        return transform.model_validate({word.arg: ast.literal_eval(word.value) for word in call.keywords})
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ").replace("Input", "it")
        if first["loc"]:
            cause = f"{quoted(first['loc'][0])}: {cause}"
        raise misuse(name, cause) from None
    except (*UNPARSABLE, TypeError, OverflowError):
        raise misuse(name) from None
