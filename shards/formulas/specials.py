"""The parts of a formula that are not terms: cbind, Surv, offset, strata, cluster and (1 | group)."""

import ast
import re

from fedlsq.shards.formulas.design import Role
from fedlsq.shards.formulas.expressions import parsed
from fedlsq.shards.formulas.slips import skeleton
from fedlsq.solvers.errors import InputError

SITE = "Site"
# Formulaic takes a call for one factor, whatever is in it.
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
        if found[1].strip() != "1" or not re.fullmatch(r"\s*\w+\s*", found[2]):
            raise InputError(
                "a random effect must be one intercept, for the sites or for a column: (1 | Site), (1 | ward)"
            )
        column = source[slice(*found.span(2))].strip()
        source = f"{source[: found.start()]}{_RANDOM}({column}){source[found.end() :]}"
    return source


def on_the_right(typed: str) -> list[tuple[Role, str]] | None:
    """The role of each argument, or None for an ordinary factor."""
    name, arguments = _call(typed)
    if name not in _ON_THE_RIGHT:
        return None
    if (
        not arguments
        or any(key is not None for key, _ in arguments)
        or (len(arguments) > 1 and name != "strata")
    ):
        raise InputError(f"{name}() takes {'columns' if name == 'strata' else 'one argument'}, with no names")
    return [(_ON_THE_RIGHT[name], text) for _, text in arguments]


def on_the_left(typed: str) -> tuple[str, list[tuple[Role, str]]] | None:
    """The response itself, and the role of each other argument. None for an ordinary response."""
    name, arguments = _call(typed)
    if name == "cbind":
        if len(arguments) != 2:
            raise InputError("write cbind(successes, failures)")
        return arguments[0][1], [("failures", arguments[1][1])]
    if name != "Surv":
        return None
    named = {key: text for key, text in arguments if key is not None}
    rest = iter(text for key, text in arguments if key is None)
    texts = [text for key in _TIMES if (text := named.get(key) or next(rest, None)) is not None]
    if len(texts) != len(arguments) or len(texts) < 2:
        raise InputError("write Surv(time, status) or Surv(start, stop, status)")
    roles: list[Role] = ["start", "stop"]
    return texts[-1], list(zip(roles[3 - len(texts) :], texts, strict=False))


def _call(typed: str) -> tuple[str, list[tuple[str | None, str]]]:
    """The function's name and its arguments as they were typed."""
    try:
        node = parsed(typed := typed.strip()).body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return "", []
    if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Name):
        return "", []
    arguments = [(None, each) for each in node.args] + [
        (each.arg or "", each.value) for each in node.keywords
    ]
    return node.func.id, [(key, ast.get_source_segment(typed, value) or "") for key, value in arguments]
