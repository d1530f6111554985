"""A table as a fit sees it, whatever its format: named columns of numbers or of levels."""

import datetime
import decimal
import numbers
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from fedlsq.shards.names import trimmed

T = TypeVar("T")


class Spread(Protocol):
    """One thing for each part of a table, kept on the machine that has that part."""

    def each(self, work: Callable[[Any], T]) -> list[T]:
        """In the parts' order. `work` must be a function of a module, or a partial of one."""

    def derived(self, build: Callable[[Any], object]) -> "Spread": ...


class Columns(Protocol):
    """What a fit needs of a table. `Table` says what each member means."""

    label: str
    names: list[str]
    in_memory: bool
    # Its parts, each a table, where it lies on other machines.
    spread: Spread | None

    @property
    def held_cells(self) -> int | None: ...

    def chunks(self, names: Sequence[str]) -> Iterator[pd.DataFrame]: ...

    def is_typed_text(self, name: str) -> bool: ...

    def is_labelled(self, name: str) -> bool: ...

    def days(self, name: str) -> Mapping[str, float]: ...

    def notes(self, used: Sequence[str], visible: Collection[str]) -> list[str]: ...

    def unmatched_codes(self, visible: Collection[str]) -> list[str]: ...

    def digest(self) -> bytes: ...


def each_part(table: Columns, work: Callable[[Columns], T]) -> list[T]:
    return [work(table)] if table.spread is None else table.spread.each(work)


def cell_text(value: Any) -> str | None:
    """A stored value as a CSV file would have it, or None if it has no place in a regression."""
    if isinstance(value, str):
        return trimmed(value)
    if isinstance(value, bool | np.bool_ | numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real | decimal.Decimal):
        return repr(float(value) + 0.0).removesuffix(".0")
    if isinstance(value, datetime.date | datetime.time | pd.Period | pd.Interval):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, bytes):
        return trimmed(value.decode(errors="backslashreplace"))
    return None


def level_text(value: object) -> str:
    """The name of a level. 1, 1.0 and "1.0" have the same one."""
    text = cell_text(value) or ""
    return text[:-2] if re.fullmatch(r"-?\d+\.0", text) else text
