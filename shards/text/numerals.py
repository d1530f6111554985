"""Finds out what is lost when text that looks like numbers, such as postcodes, is read as numbers."""

import math
import re

from fedlsq.shards.columns import LONG_INTEGER
from fedlsq.shards.text.long_integers import exact_integer
from fedlsq.shards.text.numbers import Number

_LEADING_ZERO = re.compile(r"0\d")
# So many distinct cells are compared. That is more than a list of diagnoses or postcodes has.
_MOST_NUMERALS = 100_000


class Numerals:
    """The distinct cells of one column that can be read as numbers, as they were written."""

    def __init__(self) -> None:
        self._numbers: dict[str, Number] = {}

    def add(self, text: str, number: Number) -> None:
        if len(self._numbers) < _MOST_NUMERALS:
            self._numbers[text] = number

    def loss(self, decimal_mark: str) -> str | None:
        """Say what reading them as numbers does to them, without quoting any. None if it loses nothing."""
        values = {_value(text, number.with_mark(decimal_mark)) for text, number in self._numbers.items()}
        if len(values) < len(self._numbers):
            return "makes one number of cells that differ"
        if any(map(_LEADING_ZERO.match, self._numbers)):
            return "drops leading zeros"
        return None


def _value(text: str, rounded: float | None) -> float | None:
    """The number that a table hands out for a cell. A long whole number keeps all its digits."""
    if rounded is not None and LONG_INTEGER <= abs(rounded) < math.inf:
        return exact_integer(text) or rounded
    return rounded
