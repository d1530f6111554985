"""Reads a typed table: the file in which a program hands over a data frame with nothing left to guess.

The R package writes one for each data frame. It has three parts:

1. The line `fedlsq typed table`.
2. A line of JSON with `format_version`, `label`, `rows` and `columns`. Each column has a `name` and a
   `type`, which is "number", "category" or "other". A category also has its `levels`, in their order.
3. The values of each column in turn, in little-endian order. A number is a double, with NaN for a missing
   one. A category is a 32-bit position among the levels, with -1 for a missing one. "other" has no values.
"""

import json
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from fedlsq.shards.columns import level_text
from fedlsq.shards.names import quoted
from fedlsq.shards.opening import reading
from fedlsq.shards.tables.frame import FrameTable
from fedlsq.shards.text.options import MISSING_WORDS, TableOptions
from fedlsq.shards.text.unreadable import Unreadable
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array

TYPED_MAGIC = b"fedlsq typed table\n"
FORMAT_VERSION = 1

_OTHER = Unreadable("values that are neither numbers nor categories", "convert it, or leave it out")


class TypedTable(FrameTable):
    """A table whose numbers keep every bit, and whose categories keep their levels, even one such as NA."""

    def __init__(self, path: Path, options: TableOptions) -> None:
        with reading(path, "typed table"), path.open("rb") as stream:
            if stream.readline() != TYPED_MAGIC:
                raise InputError(f"{path} is a compressed typed table: unpack it first")
            header = json.loads(stream.readline())
            if header["format_version"] != FORMAT_VERSION:
                version = quoted(header["format_version"])
                raise InputError(f"{path} has format_version {version}: upgrade fedlsq to read it")
            columns = header["columns"]
            values = {at: _read_column(stream, each, header["rows"]) for at, each in enumerate(columns)}
            frame = pd.DataFrame(values, pd.RangeIndex(header["rows"]), copy=False)
            frame.columns = pd.Index([each["name"] for each in columns])
            literal = {each["name"]: each["levels"] for each in columns if _has_doubtful_level(each)}
            label = str(header["label"])
        super().__init__(frame, label, options.with_categories(literal), has_flags=True)


def _has_doubtful_level(column: dict[str, Any]) -> bool:
    """Whether a level would usually be read as something else: NA as a missing value, or 1.0 as 1."""
    return any(level in MISSING_WORDS or level != level_text(level) for level in column.get("levels", ()))


def _read_column(stream: BinaryIO, column: dict[str, Any], rows: int) -> Any:
    match column["type"]:
        case "number":
            return _read_values(stream, "<f8", rows)
        case "category":
            return pd.Categorical.from_codes(_read_values(stream, "<i4", rows), column["levels"])
        case "other":
            return np.full(rows, _OTHER, object)
    raise ValueError("a column has an unknown type")


def _read_values(stream: BinaryIO, dtype: str, rows: int) -> Array:
    values = np.fromfile(stream, dtype, rows)
    if len(values) != rows:
        raise ValueError("it ends in the middle of a column")
    return values
