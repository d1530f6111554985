"""The parts of a formula that are not terms: cbind(), Surv(), offset(), strata(), cluster() and (1 | group).

Each gives one or more expressions a *role* in the design.
"""

import ast
import re

from fedlsq.shards.formulas.design import Role
from fedlsq.shards.formulas.grammar.syntax import function_of, literal_of
from fedlsq.shards.formulas.source_text import OPERAND, skeleton, text_at
from fedlsq.solvers.errors import InputError

# Arguments of a special, each with its role.
Roles = list[tuple[Role, ast.expr]]

# (1 | group) is rewritten as a call of this name, so that formulaic takes it for one factor.
_RANDOM_INTERCEPT = "_random_intercept"
_ROLE_OF_CALL: dict[str, Role] = {
    "offset": "offset",
    "strata": "stratum",
    "cluster": "cluster",
    _RANDOM_INTERCEPT: "group",
}
_BAR_IN_BRACKETS = re.compile(r"\(([^()|]*)\|\|?([^()]*)\)")
_SURV_ARGUMENTS = ("time", "time2", "event")


def with_calls_for_bars(source: str) -> str:
    """Rewrite each (1 | group) as a call. As in lme4, `y ~ 1 | group` needs no brackets."""
    bare = skeleton(source)
    right = bare.find("~") + 1
    if right and re.fullmatch(r"[^()|]*\|[^()]*", bare[right:]):
        return with_calls_for_bars(f"{source[:right]} ({source[right:]})")
    for found in reversed(list(_BAR_IN_BRACKETS.finditer(bare, right))):
        if found[1].strip() != "1" or not re.fullmatch(rf"\s*{OPERAND}\s*", found[2]):
            raise InputError(
                "a random effect must be one intercept, for the sites or for a column: (1 | Site), (1 | ward)"
            )
        group = text_at(source, found, 2).strip()
        source = f"{source[: found.start()]}{_RANDOM_INTERCEPT}({group}){source[found.end() :]}"
    return source


def on_the_right(node: ast.expr) -> Roles | None:
    """Return the arguments of a special right of the ~, or None for an ordinary factor."""
    if not isinstance(node, ast.Call):
        return None
    name = function_of(node)
    if name not in _ROLE_OF_CALL:
        return None
    if not node.args or node.keywords or (len(node.args) > 1 and name != "strata"):
        raise InputError(f"{name}() takes {'columns' if name == 'strata' else 'one argument'}, with no names")
    return [(_ROLE_OF_CALL[name], argument) for argument in node.args]


def on_the_left(node: ast.expr) -> tuple[ast.expr, Roles] | None:
    """Split cbind() or Surv() into the response proper and the other arguments. Any other node gives None."""
    if not isinstance(node, ast.Call):
        return None
    if function_of(node) == "Surv":
        return _status_and_times(node)
    if function_of(node) != "cbind":
        return None
    given = [*node.args, *(word.value for word in node.keywords)]
    if len(given) != 2:
        raise InputError("write cbind(successes, failures)")
    successes, failures = given
    return successes, [("failures", failures)]


def _status_and_times(node: ast.Call) -> tuple[ast.expr, Roles]:
    """Match the arguments of Surv() as R does: first by name, and then by position."""
    named = {word.arg: word.value for word in node.keywords}
    censoring = literal_of(named.pop("type")) if "type" in named else None
    unnamed = [name for name in _SURV_ARGUMENTS if name not in named]
    is_matched = len(node.args) <= len(unnamed) and named.keys() <= set(_SURV_ARGUMENTS)
    named.update(zip(unnamed, node.args, strict=False))
    if is_matched and "time" in named:
        match [named[name] for name in _SURV_ARGUMENTS if name in named], censoring:
            case [time], None | "right":
                return _always_one(time), [("stop", time)]
            case [time, status], None | "right":
                return status, [("stop", time)]
            case [start, stop, status], None | "counting":
                return status, [("start", start), ("stop", stop)]
    raise InputError(
        "write Surv(time, status) or Surv(start, stop, status), or Surv(time) if no time is censored"
    )


def is_always_one(status: ast.expr) -> bool:
    """Whether this is the status that Surv(time) is given."""
    match status:
        case ast.BinOp(left=ast.BinOp(right=time)):
            return ast.dump(status) == ast.dump(_always_one(time))
    return False


def _always_one(time: ast.expr) -> ast.expr:
    """Build the status of Surv(time), in which every row is an event. It has to read a column."""
    return ast.BinOp(ast.BinOp(ast.Constant(0), ast.Mult(), time), ast.Add(), ast.Constant(1))
