"""The interface through which a job reads a table of any format: named columns of numbers or of levels."""

import datetime
import decimal
import numbers
import re
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from fedlsq.shards.names import trimmed

T = TypeVar("T")
# From this size on, a float cannot tell neighbouring whole numbers apart.
LONG_INTEGER = 2**53


class Spread(Protocol):
    """A set of objects, one for each part of a table, each kept on the machine that has that part."""

    def each(self, work: Callable[[Any], T]) -> list[T]:
        """Run `work` on each object where it lies, and return the results in the order of the parts.

        `work` is sent to other machines, so it must be a function of a module, or a partial of one.
        """

    def derived(self, build: Callable[[Any], object]) -> "Spread":
        """Run `build` on each object, and keep the results on the same machines."""


class Columns(Protocol):
    """What a job needs of a table, whether that is a file, a part of one, or spread over a cluster."""

    # What messages call the table.
    label: str
    names: list[str]
    # Whether its rows are held in this process, rather than read again on every pass.
    in_memory: bool
    # Its parts, each of them a table, if it lies on other machines.
    spread: Spread | None

    @property
    def held_cells(self) -> int | None:
        """The number of its cells if all are in this process's memory, and otherwise None."""

    def chunks(self, names: Sequence[str]) -> Iterator[pd.DataFrame]:
        """Yield the named columns in one chunk of rows or more, indexed by line or row number.

        A column is either numeric or a categorical of str, the same in every chunk. A missing value is NaN.
        Numbers are floats, unless the chunk has whole numbers from `LONG_INTEGER` on. To keep those exact, it
        then has 64-bit integers (nullable ones if a value is missing), or else Python's numbers as objects.
        """

    def readable(self, names: Sequence[str]) -> list[str]:
        """Those of the named columns for which `chunks` raises no error.

        They are all read in the same pass. Call this before going through many columns one by one, as a
        text file would otherwise be parsed once for each.
        """

    def is_typed_text(self, name: str) -> bool:
        """Whether the operator gave the column to --text, so that 250.0 and 250 are different levels."""

    def is_labelled(self, name: str) -> bool:
        """Whether the column's levels are value labels, in the order of their codes."""

    def days(self, name: str) -> Mapping[str, float]:
        """Map each level of a column of dates to its number of days since 1970."""

    def notes(self, used: Sequence[str], visible: Collection[str]) -> list[str]:
        """Warnings about what was left out in reading the table.

        They may leave the site, so they quote no cell, and name only the `used` and `visible` columns.
        """

    def unmatched_codes(self, visible: Collection[str]) -> list[str]:
        """The texts given to --missing that no cell matches, except those that name a hidden column."""

    def digest(self) -> bytes:
        """A SHA-256 hash of the data and of the options that it is read with."""


def each_part(table: Columns, work: Callable[[Columns], T]) -> list[T]:
    """Run `work` on each part of a table that is spread over machines, or else once on the whole table."""
    return [work(table)] if table.spread is None else table.spread.each(work)


def cell_text(value: Any) -> str | None:
    """Write a stored value as a CSV file would have it. Return None for a list or another unusable type."""
    if isinstance(value, str):
        return trimmed(value)
    if isinstance(value, bool | np.bool_ | numbers.Integral):
        return str(value)
    if isinstance(value, decimal.Decimal) and value.is_finite() and value == value.to_integral_value():
        return f"{value.to_integral_value():zf}"
    if isinstance(value, numbers.Real | decimal.Decimal):
        # Adding zero turns -0.0 into 0.0.
        return repr(float(value) + 0.0).removesuffix(".0")
    if isinstance(value, datetime.date | datetime.time | pd.Period | pd.Interval):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, uuid.UUID):
        return str(value)
    if isinstance(value, bytes):
        return trimmed(value.decode(errors="backslashreplace"))
    return None


def level_text(value: object) -> str:
    """The name that a value has as a level of a category. 1, 1.0 and "1.0" all have the name "1"."""
    text = cell_text(value) or ""
    return text[:-2] if re.fullmatch(r"-?\d+\.0", text) else text
