"""Converts the columns of a Parquet file from Arrow to pandas, as the DataFrame that was saved had them.

pyarrow is an extra, so import this module only once it is known to be installed.
"""

import base64
import json
from contextlib import suppress
from typing import Any, cast

import pandas as pd

# Without pandas' own Arrow types, a column of periods such as 2024-01 would be read as their serial numbers.
import pandas.core.arrays.arrow.extension_types  # type: ignore[import-not-found]
import pyarrow as pa

from fedlsq.shards.text.cells import Series
from fedlsq.shards.text.unreadable import Unreadable

_NULLABLE = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}
_CONVERSION_ERRORS = (pa.ArrowException, ValueError, OverflowError, KeyError, NotImplementedError)
_NOT_TEXT = Unreadable("text that is not valid UTF-8", "save the file again, with its text in UTF-8")


def as_series(column: Any) -> Series:
    """Convert an Arrow column. A cell that Python cannot hold becomes text, or else an `Unreadable`."""
    # With a value missing, pyarrow would give floats, in which long identifiers run together.
    nullable = _NULLABLE.get(str(column.type)) if column.null_count else None
    try:
        column.validate(full=True)
        series = cast(Series, column.to_pandas(types_mapper=lambda _: nullable))
        if isinstance(series.dtype, pd.DatetimeTZDtype):
            # A year beyond 9999 in a time zone fails only when its cell is looked at.
            str(series.min()), str(series.max())
        return series
    except _CONVERSION_ERRORS:
        return pd.Series([_cell(scalar) for scalar in column], dtype=object)


def _cell(scalar: Any) -> Any:
    try:
        return scalar.as_py()
    except UnicodeError:
        return _NOT_TEXT
    except _CONVERSION_ERRORS:
        pass
    try:
        # Arrow can write a date with a mistyped year, such as 20214.
        return scalar.cast(pa.string()).as_py()
    except _CONVERSION_ERRORS:
        return Unreadable("a value that is out of range for its type", "correct it, or save it as text")


def lost_categoricals(file: Any) -> set[str]:
    """The names of the columns that were saved as categoricals, but that pyarrow reads as plain values.

    It restores only categories of text. For the others, such as whole numbers, the writer's metadata tells.
    """
    metadata = file.metadata.metadata or {}
    names: set[str] = set()
    # Metadata is free text, which another program may have filled in its own way.
    with suppress(KeyError, TypeError, ValueError):
        columns = json.loads(metadata[b"pandas"])["columns"]
        names |= {
            column.get("field_name") or column["name"]
            for column in columns
            if column["pandas_type"] == "categorical"
        }
    with suppress(KeyError, OSError, ValueError):
        saved = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(metadata[b"ARROW:schema"])))
        names |= {field.name for field in saved if pa.types.is_dictionary(field.type)}
    return names & {field.name for field in file.schema_arrow if _is_plain(field.type)}


def _is_plain(kind: Any) -> bool:
    return not (pa.types.is_dictionary(kind) or pa.types.is_nested(kind))
