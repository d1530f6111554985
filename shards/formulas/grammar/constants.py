"""Read the constant arguments of a typed call, such as the `c(0, 50, Inf)` of `cut()`."""

import ast
import math
from typing import Any

from fedlsq.shards.formulas.grammar.functions import GrammarError
from fedlsq.shards.formulas.grammar.syntax import Aliases, is_call, literal_of
from fedlsq.shards.names import quoted

_NAMED: dict[str, bool | float] = {
    "TRUE": True,
    "FALSE": False,
    "T": True,
    "F": False,
    "Inf": math.inf,
    "inf": math.inf,
    "pi": math.pi,
}
_LONGEST_SEQUENCE = 100


def read_constant(node: ast.expr, aliases: Aliases) -> Any:
    """Return the number, text or truth value that a node spells out, or a list of them for a vector."""
    match node:
        case ast.Name(id=identifier):
            name = aliases.name(identifier).removeprefix("np.")
            if name in _NAMED:
                return _NAMED[name]
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            size = read_constant(operand, aliases)
            if isinstance(size, int | float):
                return -size
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [each for item in items for each in read_vector(item, aliases)]
        case ast.Call(args=items, keywords=[]) if is_call(node, "c"):
            return [each for item in items for each in read_vector(item, aliases)]
        case ast.Call(args=ends, keywords=[] | [ast.keyword(arg="by")] as step) if is_call(node, "seq"):
            arguments = [*ends, *(word.value for word in step)]
            return _sequence([read_constant(each, aliases) for each in arguments])
    literal = literal_of(node)
    if literal is None:
        raise GrammarError(f"{quoted(aliases.unparse(node))} is not a number or text in quotes")
    return literal


def read_vector(node: ast.expr, aliases: Aliases) -> list[Any]:
    """Read a constant as a list. As in R, a single value is a vector of one."""
    constant = read_constant(node, aliases)
    return constant if isinstance(constant, list) else [constant]


def _sequence(arguments: list[Any]) -> list[Any]:
    """Compute R's seq(from, to) or seq(from, to, by)."""
    error = GrammarError(f"write seq(from, to, by), for at most {_LONGEST_SEQUENCE} numbers")
    if len(arguments) not in (2, 3) or not all(isinstance(each, int | float) for each in arguments):
        raise error
    first, last = arguments[:2]
    if len(arguments) == 3:
        step = arguments[2]
    else:
        step = 1 if last >= first else -1
    if step == 0 or not 0 <= (last - first) / step < _LONGEST_SEQUENCE:
        raise error
    # As in R, the last number is kept if only rounding puts it beyond the end.
    count = int((last - first) / step + 1e-10) + 1
    return [first + at * step for at in range(count)]
