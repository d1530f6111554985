"""The ways in which people write a number."""

import re
from typing import NamedTuple


class Number(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma. None where it cannot be."""

    point: float | None
    comma: float | None

    @property
    def likeliest(self) -> float | None:
        return self.comma if self.point is None else self.point

    @property
    def proves(self) -> str | None:
        """The decimal mark, if only one of them makes this cell a number."""
        return "." if self.comma is None else "," if self.point is None else None


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{group} '’])\d{{3}}(?:(?P=group)\d{{3}})*"
    # Fortran's D needs a sign after it, so that a code such as 3D2 stays text.
    exponent = r"(?:[eE][+-]?\d+|[dD][+-]\d+)?"
    return re.compile(
        rf"[+-]?(?:(?:\d+\.?|\d*[{decimal}]\d+){exponent}|(?:{grouped})(?:[{decimal}]\d+)?)", re.ASCII
    )


_POINT, _COMMA = _pattern(".", ","), _pattern(",", ".")
# The usual case, which is worth a shortcut: decimals that cannot be a group of thousands.
_PLAIN = re.compile(r"-?\d+\.(?:\d{4,}|\d\d?)(?:e[+-]\d+)?", re.ASCII)
_FROM_POINT = str.maketrans("dD", "ee", ", '’")
_FROM_COMMA = str.maketrans("dD,", "ee.", ". '’")
# Typeset minus signs, and the full-width forms of East Asian keyboards.
_TO_ASCII = str.maketrans("−–－＋．，０１２３４５６７８９", "---+.,0123456789")
_INFINITE = re.compile(r"[+-]?(?:inf|infinity|∞)", re.IGNORECASE)
_ORNAMENTS = re.compile(r" ?[%‰$€£¥₹<>≤≥=()] ?|^'|(?<=\d)-$")


def read_number(cell: str) -> Number | None:
    """The trimmed `cell` as a number, correctly rounded, or None if it is a word."""
    if _PLAIN.fullmatch(cell):
        return Number(float(cell), None)
    if not cell.isascii():
        cell = cell.translate(_TO_ASCII)
    point = float(cell.translate(_FROM_POINT)) if _POINT.fullmatch(cell) else None
    comma = float(cell.translate(_FROM_COMMA)) if _COMMA.fullmatch(cell) else None
    if point is not None or comma is not None:
        return Number(point, comma)
    return Number(float("inf"), float("inf")) if _INFINITE.fullmatch(cell) else None


def is_ornamented(word: str) -> bool:
    """Whether `word` is an amount such as 12%, $5, (3.20) or <0.1, which would make a poor category."""
    return read_number(_ORNAMENTS.sub("", word)) is not None
