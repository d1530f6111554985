"""Reads a number in the ways in which people write one: 1.5, 1,5, 1 234, 1.234,5 and so on."""

import re
from typing import NamedTuple


class Number(NamedTuple):
    """The value of a cell under each of the two decimal marks, or None under a mark that does not fit.

    For example, 1,234 is 1234 if the decimal mark is a point, and 1.234 if it is a comma.
    """

    point: float | None
    comma: float | None

    @property
    def likeliest(self) -> float | None:
        """The value with a decimal point if that fits, and otherwise the one with a decimal comma."""
        return self.comma if self.point is None else self.point

    @property
    def proven_mark(self) -> str | None:
        """The decimal mark, if only one of them makes this cell a number."""
        if self.comma is None:
            return "."
        if self.point is None:
            return ","
        return None

    def with_mark(self, mark: str) -> float | None:
        """The value if `mark` is the decimal mark."""
        return self.comma if mark == "," else self.point


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    """The pattern of a number with this decimal mark, whose thousands may be set apart by `group`."""
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{group} '’])\d{{3}}(?:(?P=group)\d{{3}})*"
    # Fortran's D needs a sign after it, so that a code such as 3D2 stays text.
    exponent = r"(?:[eE][+-]?\d+|[dD][+-]\d+)?"
    return re.compile(
        rf"[+-]?(?:(?:\d+\.?|\d*[{decimal}]\d+){exponent}|(?:{grouped})(?:[{decimal}]\d+)?)", re.ASCII
    )


_POINT = _pattern(".", ",")
_COMMA = _pattern(",", ".")
# The usual case, which is worth a shortcut: decimals that cannot be a group of thousands.
_PLAIN = re.compile(r"-?\d+\.(?:\d{4,}|\d\d?)(?:e[+-]\d+)?", re.ASCII)
# These rewrite a number that matches one of the two patterns as Python's float() takes it.
_FROM_POINT = str.maketrans("dD", "ee", ", '’")
_FROM_COMMA = str.maketrans("dD,", "ee.", ". '’")
# Typeset minus signs, and the full-width forms of East Asian keyboards.
_TO_ASCII = str.maketrans("−–－＋．，０１２３４５６７８９", "---+.,0123456789")
_WHOLE = re.compile(r"([+-]?\d+)(?:\.0*)?")
_INFINITE = re.compile(r"[+-]?(?:inf|infinity|∞)", re.IGNORECASE)
# Signs of units and of comparison, an accountant's brackets or closing minus, and Excel's leading quote.
_ORNAMENTS = re.compile(r" ?[%‰$€£¥₹<>≤≥=()] ?|^'|(?<=\d)-$")


def read_number(cell: str) -> Number | None:
    """Read a trimmed cell as a number, correctly rounded. Return None if it is not a number."""
    if _PLAIN.fullmatch(cell):
        return Number(float(cell), None)
    if not cell.isascii():
        cell = cell.translate(_TO_ASCII)
    point = float(cell.translate(_FROM_POINT)) if _POINT.fullmatch(cell) else None
    comma = float(cell.translate(_FROM_COMMA)) if _COMMA.fullmatch(cell) else None
    if point is not None or comma is not None:
        return Number(point, comma)
    return Number(float("inf"), float("inf")) if _INFINITE.fullmatch(cell) else None


def read_whole_number(cell: str) -> int | None:
    """Read a trimmed cell exactly if it is a whole number with all its digits, such as 1,234 or 1234.0."""
    if cell.isdecimal():
        return int(cell)
    cell = cell.translate(_TO_ASCII)
    for pattern, to_plain in ((_POINT, _FROM_POINT), (_COMMA, _FROM_COMMA)):
        if pattern.fullmatch(cell):
            whole = _WHOLE.fullmatch(cell.translate(to_plain))
            return int(whole[1]) if whole else None
    return None


def is_ornamented(word: str) -> bool:
    """Whether `word` is an amount such as 12%, $5, (3.20) or <0.1, which would make a poor category."""
    return read_number(_ORNAMENTS.sub("", word)) is not None
