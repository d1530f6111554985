"""Prepare a formula's text for formulaic, which is to see nothing but names and the operators between terms.

The text has had its backquoted names replaced with aliases already.
"""

import re
from collections.abc import Callable

from fedlsq.shards.formulas.grammar.syntax import STRING

# A pattern for one name or number. In a `skeleton`, it also matches a whole call.
OPERAND = r"[\w.]+"
_STRING_OR_CHARACTER = re.compile(rf"{STRING}|.", re.DOTALL)
_PACKAGE = re.compile(r"\b(splines|survival|lubridate|stats|base|dplyr)::(?=[\w.]+\()")
_COMPARISON = re.compile(r"[<>!]|==")


def skeleton(source: str) -> str:
    """Overwrite each string, each {...} and the brackets of each call with underscores.

    For example, "y ~ log(a + b)^2" gives "y ~ log_______^2". A pattern then finds only the operators between
    terms, and at the positions that they have in `source`.
    """
    pieces: list[str] = []
    depth = 0
    for piece in _STRING_OR_CHARACTER.findall(source):
        follows_name = bool(pieces) and re.fullmatch(r"\w", pieces[-1][-1]) is not None
        if piece == "{" or (piece == "(" and (depth > 0 or follows_name)):
            depth += 1
        is_string = len(piece) > 1
        pieces.append("_" * len(piece) if depth > 0 or is_string else piece)
        if depth > 0 and piece in (")", "}"):
            depth -= 1
    return "".join(pieces)


def text_at(source: str, found: re.Match[str], group: int = 0) -> str:
    """Return the piece of `source` that a match in its skeleton covers."""
    return source[found.start(group) : found.end(group)]


def without_packages(source: str) -> str:
    """Remove prefixes such as `splines::`, whose colons would be read as an interaction."""
    return _PACKAGE.sub("", source)


def with_arithmetic_response(source: str) -> str:
    """Put I() around a response that has operators, since in R those left of the ~ are arithmetic."""
    left, tilde, _ = skeleton(source).partition("~")
    if not tilde or re.fullmatch(rf"[\s(]*({OPERAND})?[\s)]*", left):
        return source
    response = "".join("**" if left[at] == "^" else source[at] for at in range(len(left)))
    return f"I({response.strip()}) {source[len(left) :]}"


def with_conditions_wrapped(source: str) -> str:
    """Read a comparison in plain brackets, as in `y ~ (age > 65) * sex`, as R does: as I(age > 65)."""
    while True:
        bare = skeleton(source)
        comparison = _COMPARISON.search(bare)
        opening = None if comparison is None else _enclosing_bracket(bare, comparison.start())
        if opening is None:
            return source
        source = f"{source[:opening]} I{source[opening:]}"


def _enclosing_bracket(bare: str, position: int) -> int | None:
    """Find the opening bracket of the condition around a position, which & or | may join to others."""
    enclosing = []
    for at, mark in enumerate(bare[:position]):
        if mark == "(":
            enclosing.append(at)
        elif mark == ")" and enclosing:
            enclosing.pop()
    if not enclosing:
        return None
    # In ((a > 1) & (b > 2)), the condition is all that the outer brackets hold.
    while len(enclosing) > 1 and _holds_logic(bare, enclosing[-2]):
        enclosing.pop()
    return enclosing[-1]


def _holds_logic(bare: str, opening: int) -> bool:
    """Whether a bracket holds an & or a |, other than inside further brackets."""
    depth = 0
    for mark in bare[opening:]:
        if mark == "(":
            depth += 1
        elif mark == ")":
            depth -= 1
        if depth == 0:
            break
        if depth == 1 and mark in "&|":
            return True
    return False


def with_calls_replaced(source: str, stand_in: Callable[[str], str]) -> str:
    """Replace each call and each {...} with the name that `stand_in` gives for its text."""
    for found in reversed(list(re.finditer(OPERAND, skeleton(source)))):
        typed = text_at(source, found)
        if typed.startswith("{") and typed.endswith("}"):
            typed = typed[1:-1]
        elif not re.match(rf"{OPERAND}\(", typed):
            continue
        source = f"{source[: found.start()]} {stand_in(typed)} {source[found.end() :]}"
    return source
