"""Find text that is valid in a formula, but seldom means what it seems to."""

import re
from collections.abc import Iterator

from fedlsq.shards.formulas.source_text import OPERAND, skeleton, text_at

# The most words that a column's name with hyphens or slashes is assumed to have.
_LONGEST_NAME = 5
_POWER = re.compile(rf"(?:\(\s*({OPERAND})\s*\)|({OPERAND}))\s*(?:\^|\*\*)\s*(\d+)")
# The lookahead lets matches overlap, so that a*b*b is found.
_PRODUCT = re.compile(rf"(?<![\w.])(?=(({OPERAND})\s*[*:]\s*({OPERAND})))")


def lost_powers(source: str) -> Iterator[tuple[str, str]]:
    """Yield each x^2, x**2, x*x or x:x, together with the I(x**2) that was probably meant.

    Between terms, all of these are just x.
    """
    bare = skeleton(source)
    for found in _POWER.finditer(bare):
        base = text_at(source, found, 1 if found[1] else 2)
        exponent = found[3]
        if exponent != "1" and base != ".":
            yield text_at(source, found), f"I({base}**{exponent})"
    for found in _PRODUCT.finditer(bare):
        first, second = text_at(source, found, 2), text_at(source, found, 3)
        if first == second and first != ".":
            yield text_at(source, found, 1), f"I({first}**2)"


def removals(source: str) -> Iterator[tuple[str, str]]:
    """Yield what each minus sign right of the ~ takes away, with the formula as it is without that."""
    bare = skeleton(source)
    for start in range(bare.find("~") + 1, len(bare)):
        if bare[start] != "-":
            continue
        end = _end_of_term(bare, start + 1)
        removed = source[start + 1 : end].strip()
        if removed in ("", "0", "1"):
            continue
        # Where the minus sign comes first, something has to take the removal's place.
        is_first = bare[:start].rstrip().endswith(("~", "("))
        yield removed, source[:start] + ("1" if is_first else "") + source[end:]


def _end_of_term(bare: str, start: int) -> int:
    """Find the next +, - or closing bracket that is not inside brackets that open after `start`."""
    depth = 0
    for at in range(start, len(bare)):
        if depth == 0 and bare[at] in "+-)":
            return at
        if bare[at] == "(":
            depth += 1
        elif bare[at] == ")":
            depth -= 1
    return len(bare)


def joined_names(source: str) -> list[str]:
    """List the runs of words such as bmi-z or mg/dl, which may have been meant as the name of one column."""
    words = [found for found in re.finditer(OPERAND, skeleton(source)) if found[0] == text_at(source, found)]
    runs = []
    for at, first in enumerate(words):
        for last in words[at + 1 : at + _LONGEST_NAME]:
            run = source[first.start() : last.end()]
            if re.fullmatch(rf"{OPERAND}( ?[-/] ?{OPERAND})+", run):
                runs.append(run)
    return list(dict.fromkeys(runs))
