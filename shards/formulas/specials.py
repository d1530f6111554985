"""The parts of a formula that are not terms: cbind, Surv, offset, strata, cluster and (1 | group)."""

import ast
import re

from fedlsq.shards.formulas.design import Role
from fedlsq.shards.formulas.grammar.syntax import function_of
from fedlsq.shards.formulas.likely_mistakes import skeleton
from fedlsq.solvers.errors import InputError

SITE = "Site"
# A call is one factor, whatever is in it.
_RANDOM = "_random_intercept"
_ON_THE_RIGHT: dict[str, Role] = {
    "offset": "offset",
    "strata": "stratum",
    "cluster": "cluster",
    _RANDOM: "group",
}
_TIMES = ("time", "time2", "event")


def with_calls_for_bars(source: str) -> str:
    for found in reversed(list(re.finditer(r"\(([^()|]*)\|([^()]*)\)", skeleton(source)))):
        if found.start() < skeleton(source).find("~"):
            continue
        if found[1].strip() != "1" or not re.fullmatch(r"\s*[\w.]+\s*", found[2]):
            raise InputError(
                "a random effect must be one intercept, for the sites or for a column: (1 | Site), (1 | ward)"
            )
        column = source[slice(*found.span(2))].strip()
        source = f"{source[: found.start()]}{_RANDOM}({column}){source[found.end() :]}"
    return source


def on_the_right(node: ast.expr) -> list[tuple[Role, ast.expr]] | None:
    """The role of each argument, or None for an ordinary factor."""
    if not isinstance(node, ast.Call) or (name := function_of(node)) not in _ON_THE_RIGHT:
        return None
    if not node.args or node.keywords or (len(node.args) > 1 and name != "strata"):
        raise InputError(f"{name}() takes {'columns' if name == 'strata' else 'one argument'}, with no names")
    return [(_ON_THE_RIGHT[name], argument) for argument in node.args]


def on_the_left(node: ast.expr) -> tuple[ast.expr, list[tuple[Role, ast.expr]]] | None:
    """The response itself, and the role of each other argument. None for an ordinary response."""
    if not isinstance(node, ast.Call) or (name := function_of(node)) not in ("cbind", "Surv"):
        return None
    given = [*node.args, *(word.value for word in node.keywords)]
    if name == "cbind":
        if len(given) != 2:
            raise InputError("write cbind(successes, failures)")
        return given[0], [("failures", given[1])]
    named, rest = {word.arg: word.value for word in node.keywords}, iter(node.args)
    found = [each for key in _TIMES if (each := named.get(key) or next(rest, None)) is not None]
    if len(found) != len(given) or len(found) < 2:
        raise InputError("write Surv(time, status) or Surv(start, stop, status)")
    roles: list[Role] = ["start", "stop"]
    return found[-1], list(zip(roles[3 - len(found) :], found, strict=False))
