"""Text that is valid in a formula, and seldom means what it seems to."""

import re
from collections.abc import Callable, Iterator

from fedlsq.shards.formulas.grammar.syntax import STRING

_PIECE = re.compile(rf"{STRING}|.", re.DOTALL)
_OPERAND = r"[\w.]+"
_LONGEST_NAME = 5


def skeleton(source: str) -> str:
    """The text with each call and each {...} blanked into one word, so that positions stay."""
    marks: list[str] = []
    depth = 0
    for piece in _PIECE.findall(source):
        opens = piece == "{" or (
            piece == "(" and (depth or re.fullmatch(r"\w", marks[-1][-1] if marks else ""))
        )
        depth += bool(opens)
        marks.append("_" * len(piece) if depth or len(piece) > 1 else piece)
        depth -= bool(depth) and piece in ")}"
    return "".join(marks)


def with_calls_replaced(source: str, stand_in: Callable[[str], str]) -> str:
    """Each call and each {...} as one name, since formulaic would read what is in it as Python."""
    for found in reversed(list(re.finditer(_OPERAND, skeleton(source)))):
        typed = source[slice(*found.span())]
        if typed.startswith("{") and typed.endswith("}"):
            typed = typed[1:-1]
        elif not re.match(rf"{_OPERAND}\(", typed):
            continue
        source = f"{source[: found.start()]} {stand_in(typed)} {source[found.end() :]}"
    return source


def with_arithmetic_response(source: str) -> str:
    """Left of the ~, operators are arithmetic, as in R."""
    left, tilde, _ = skeleton(source).partition("~")
    if not tilde or re.fullmatch(rf"[\s(]*({_OPERAND})?[\s)]*", left):
        return source
    arithmetic = "".join("**" if mark == "^" else piece for mark, piece in zip(left, source, strict=False))
    return f"I({arithmetic.strip()}) {source[len(left) :]}"


def lost_powers(source: str) -> Iterator[tuple[str, str]]:
    """Each x^2, x**2, x*x or x:x, all of which are x, with the arithmetic that it looks like."""
    bare = skeleton(source)
    for found in re.finditer(rf"(?:\(\s*({_OPERAND})\s*\)|({_OPERAND}))\s*(?:\^|\*\*)\s*(\d+)", bare):
        if found[3] != "1" and (base := source[slice(*found.span(1 if found[1] else 2))]) != ".":
            yield source[slice(*found.span())], f"I({base}**{found[3]})"
    for found in re.finditer(rf"(?<![\w.])(?=(({_OPERAND})\s*[*:]\s*({_OPERAND})))", bare):
        first, second = (source[slice(*found.span(group))] for group in (2, 3))
        if first == second != ".":
            yield source[slice(*found.span(1))], f"I({first}**2)"


def removals(source: str) -> Iterator[tuple[str, str]]:
    """What each minus sign on the right takes away, with the formula as it would be without that."""
    bare = skeleton(source)
    for start in (at for at, mark in enumerate(bare) if mark == "-" and at > bare.find("~")):
        depth, end = 0, start + 1
        while end < len(bare) and (depth or bare[end] not in "+-)"):
            depth += (bare[end] == "(") - (bare[end] == ")")
            end += 1
        if (removed := source[start + 1 : end].strip()) not in ("", "0", "1"):
            is_first = bare[:start].rstrip().endswith(("~", "("))
            yield removed, source[:start] + ("1" if is_first else "") + source[end:]


def joined_names(source: str) -> list[str]:
    """Runs such as bmi-z or mg/dl, which may be meant as one column's name."""
    bare, runs = skeleton(source), []
    words = [found for found in re.finditer(_OPERAND, bare) if found[0] == source[slice(*found.span())]]
    for at, first in enumerate(words):
        for last in words[at + 1 : at + _LONGEST_NAME]:
            run = source[first.start() : last.end()]
            if re.fullmatch(rf"{_OPERAND}( ?[-/] ?{_OPERAND})+", run):
                runs.append(run)
    return list(dict.fromkeys(runs))
