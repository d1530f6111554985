"""A table that the operator's query gives. It is fetched once, so every round sees the same rows."""

import datetime
import hashlib
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from fedlsq.shards.locations import DatabaseUrl
from fedlsq.shards.tables.frame import FrameTable, check_size
from fedlsq.shards.tables.sql_connections import backslash_within, connected, reads_byte_for_byte
from fedlsq.shards.tables.sql_queries import check_query
from fedlsq.shards.tables.times import duration_text
from fedlsq.shards.text.cells import Series
from fedlsq.shards.text.options import TableOptions
from fedlsq.shards.text.unreadable import (
    BYTE_FOR_BYTE,
    LIKELY_ENCODINGS,
    redecoded,
    redecoded_name,
)
from fedlsq.solvers.errors import InputError

CHUNK_ROWS = 10_000


class SqlTable(FrameTable):
    """The rows that `options.query` selects from a database, held in memory."""

    def __init__(self, url: DatabaseUrl, options: TableOptions) -> None:
        if options.query is None or not options.query.strip():
            raise InputError(
                f'{url} is a database: say which rows to use, as in --query "select * from visits"'
            )
        encodings = LIKELY_ENCODINGS if options.encoding is None else (options.encoding,)
        with connected(url, encodings) as connection:
            check_query(options.query, connection.dialect.name, backslash_within(connection))
            frame = _fetch(connection, options.query, encodings, str(url))
        super().__init__(frame, str(url), options, has_flags=True)

    def _content_digest(self) -> bytes:
        """Hash the rows in a way that ignores their order, which a database is free to change."""
        hashable = {
            at: column.map(repr) if column.dtype == object else column
            for at, (_, column) in enumerate(self._frame.items())
        }
        row_hashes = np.sort(pd.util.hash_pandas_object(pd.DataFrame(hashable), index=False).to_numpy())
        return hashlib.sha256(repr(self._headers).encode() + row_hashes.tobytes()).digest()


def _fetch(connection: Any, query: str, encodings: Sequence[str], label: str) -> pd.DataFrame:
    """Run the query, and collect its rows a chunk at a time. `encodings` are for a database without one."""
    needs_decoding = reads_byte_for_byte(connection)
    if needs_decoding:
        query = query.encode(encodings[0]).decode(BYTE_FOR_BYTE)
    streaming = connection.execution_options(stream_results=True, no_parameters=True)
    with streaming.exec_driver_sql(query) as result:
        names = list(result.keys())
        chunks_by_column: list[list[Series]] = [[] for _ in names]
        count = 0
        for rows in result.partitions(CHUNK_ROWS):
            count += len(rows)
            check_size(label, count, len(names))
            for chunks, values in zip(chunks_by_column, zip(*rows, strict=True), strict=True):
                chunks.append(
                    _column_chunk(_redecoded_cells(values, encodings) if needs_decoding else values)
                )
    if needs_decoding:
        names = [redecoded_name(name, encodings) for name in names]
    frame = pd.DataFrame({at: _joined(chunks) for at, chunks in enumerate(chunks_by_column)}, copy=False)
    return frame.set_axis(names, axis=1)


def _redecoded_cells(values: Sequence[Any], encodings: Sequence[str]) -> list[Any]:
    return [redecoded(value, encodings) if isinstance(value, str) else value for value in values]


def _column_chunk(values: Sequence[Any]) -> Series:
    """Hold some of a column's values in the most compact type that keeps whole numbers exact."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds <= {int} and all(value is None or abs(value) < 2**63 for value in values):
        return pd.Series(values, dtype="Int64")
    if kinds <= {int, float, Decimal}:
        numbers = np.array(values, np.float64)
        if float in kinds or not (np.abs(numbers) >= 2**53).any():
            return pd.Series(numbers)
    # Equal texts share one object, which saves much memory in a column of categories.
    texts: dict[str, str] = {}
    cells = map(_plain_value, values)
    return pd.Series(
        [texts.setdefault(cell, cell) if isinstance(cell, str) else cell for cell in cells], dtype=object
    )


def _plain_value(value: Any) -> Any:
    """Turn a value of one of the drivers' own types into what other formats give for it."""
    if isinstance(value, datetime.timedelta):
        # MySQL's drivers give a time of day in this type, too.
        return duration_text(value)
    if isinstance(value, Decimal) and value.is_finite() and value == value.to_integral_value():
        return int(value)
    return value


def _joined(chunks: list[Series]) -> Series:
    """Join the chunks of one column, in the widest of their types."""
    if not chunks:
        return pd.Series([], dtype=np.float64)
    if any(chunk.dtype == object for chunk in chunks):
        chunks = [chunk.astype(object).where(chunk.notna(), None) for chunk in chunks]
    elif any(chunk.dtype == np.float64 for chunk in chunks):
        chunks = [chunk.astype(np.float64) for chunk in chunks]
    return pd.concat(chunks, ignore_index=True)
