"""The parts of a formula that are not terms: cbind(), Surv(), offset(), strata(), cluster() and (x | group).

Each gives one or more expressions a *role* in the design.
"""

import ast
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from fedlsq.shards.formulas.design import RandomBlocks, Role, category_without_intercept
from fedlsq.shards.formulas.grammar.expressions import Expression
from fedlsq.shards.formulas.grammar.syntax import function_of, literal_of
from fedlsq.shards.formulas.source_text import OPERAND, skeleton, text_at
from fedlsq.shards.names import quoted
from fedlsq.solvers.errors import InputError

# Arguments of a special, each with its role.
Roles = list[tuple[Role, ast.expr]]
# A term, as the positions of its factors.
_Product = tuple[int, ...]
_INTERCEPT: _Product = ()

# (... | group) is rewritten as a call of this name, so that formulaic takes it for one factor.
_RANDOM_EFFECTS = "_random_intercept"
_ROLE_OF_CALL: dict[str, Role] = {
    "offset": "offset",
    "strata": "stratum",
    "cluster": "cluster",
    _RANDOM_EFFECTS: "group",
}
_BAR_IN_BRACKETS = re.compile(r"\(([^()|]*)(\|\|?)([^()]*)\)")
_SURV_ARGUMENTS = ("time", "time2", "event")


class Bar(NamedTuple):
    """The random effects of one (effects | group)."""

    # The text left of the bar.
    effects: str
    # Whether the bar is a single one, so that the effects are correlated.
    is_correlated: bool


def with_calls_for_bars(source: str) -> tuple[str, list[Bar]]:
    """Rewrite each (effects | group) as a call on the group, and list the effects.

    As in lme4, `y ~ 1 | group` needs no brackets.
    """
    bare = skeleton(source)
    right = bare.find("~") + 1
    if right and re.fullmatch(r"[^()|]*\|[^()]*", bare[right:]):
        return with_calls_for_bars(f"{source[:right]} ({source[right:]})")
    bars: list[Bar] = []
    for found in reversed(list(_BAR_IN_BRACKETS.finditer(bare, right))):
        if not found[1].strip() or not re.fullmatch(rf"\s*{OPERAND}\s*", found[3]):
            raise InputError(
                "random effects are for one grouping, which is the sites or a column: "
                "(1 | Site), (1 | ward), (week | patient)"
            )
        bars.insert(0, Bar(text_at(source, found, 1).strip(), is_correlated=found[2] == "|"))
        group = text_at(source, found, 3).strip()
        source = f"{source[: found.start()]}{_RANDOM_EFFECTS}({group}){source[found.end() :]}"
    return source, bars


def random_blocks(
    bars: Sequence[Bar],
    terms_of: Callable[[str], list[list[Expression]]],
    fixed: dict[frozenset[str], _Product],
) -> RandomBlocks:
    """Find the blocks of correlated effects. There are none if the only effect is an intercept.

    Each random effect is also a fixed term, and varies about that term's coefficient. So a design needs no
    further columns for it, and a site's limits have already judged its column.

    `terms_of` multiplies a text out. `fixed` gives each fixed term, by the texts of its factors.
    """
    if all(bar.effects == "1" for bar in bars):
        return ()
    blocks: list[tuple[_Product, ...]] = []
    for bar in dict.fromkeys(bars):
        terms = terms_of(bar.effects)
        if not terms:
            raise InputError(f"{quoted(bar.effects)} leaves no random effect")
        if terms == [[]]:
            blocks.append((_INTERCEPT,))
            continue
        products = [_as_fixed(factors, fixed) for factors in terms]
        if not bar.is_correlated or _INTERCEPT not in products:
            for factor in (factor for factors in terms for factor in factors):
                if factor.is_logical(boolean_columns=()):
                    raise category_without_intercept(factor.name)
        blocks += [tuple(products)] if bar.is_correlated else [(product,) for product in products]
    effects = [product for block in blocks for product in block]
    if effects == [_INTERCEPT]:
        return ()
    if len(set(effects)) < len(effects):
        raise InputError(
            "a random effect stands twice, as the intercept does in (1 | g) + (x | g): "
            "write (x | g) for correlated effects, or (x || g) for uncorrelated ones"
        )
    if _INTERCEPT in effects:
        _as_fixed([], fixed)
    return tuple(blocks)


def _as_fixed(factors: list[Expression], fixed: dict[frozenset[str], _Product]) -> _Product:
    product = fixed.get(frozenset(factor.text for factor in factors))
    if product is not None:
        return product
    if not factors:
        raise InputError(
            "with random slopes, a random intercept needs a fixed one: leave out the 0 or the - 1 of the "
            "fixed terms, or write (0 + x | group)"
        )
    name = quoted(":".join(factor.name for factor in factors), 80)
    raise InputError(f"a random slope varies about a fixed one: make {name} a term of the formula too")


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
