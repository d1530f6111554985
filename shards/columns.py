"""A table as a fit sees it, whatever its format: named columns of numbers or of levels."""

import datetime
import decimal
import numbers
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from fedlsq.shards.names import trimmed


class Columns(Protocol):
    """What a fit needs of a table. `Table` says what each member means."""

    label: str
    names: list[str]
    in_memory: bool

    def chunks(self, names: Sequence[str]) -> Iterator[pd.DataFrame]: ...

    def is_typed_text(self, name: str) -> bool: ...

    def is_labelled(self, name: str) -> bool: ...

    def days(self, name: str) -> Mapping[str, float]: ...

    def notes(self, used: Sequence[str], visible: Collection[str]) -> list[str]: ...

    def unmatched_codes(self, visible: Collection[str]) -> list[str]: ...

    def digest(self) -> bytes: ...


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
