"""Reads a table from a Parquet file."""

import hashlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import pandas as pd

from fedlsq.shards.opening import file_stamp, reading
from fedlsq.shards.tables.table import Table
from fedlsq.shards.text.cells import Series
from fedlsq.shards.text.long_integers import with_exact_integers
from fedlsq.shards.text.options import TableOptions
from fedlsq.shards.text.source import TableSource
from fedlsq.solvers.errors import InputError, import_extra

# Sizes are counted in cells, because the size on disk says little about the size in memory.
STREAM_ABOVE_CELLS = 2**23
CHUNK_CELLS = 2**20
_NULLABLE = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}


class ParquetTable(Table):
    """A table in a Parquet file. One that is too large to hold is read again, in chunks, on every pass."""

    def __init__(self, path: Path, options: TableOptions) -> None:
        self._path = path
        with reading(path, "Parquet file"):
            self._stamp = file_stamp(path)
            with self._open() as file:
                self._fields: list[str] = file.schema_arrow.names
                self._count: int = file.metadata.num_rows
        # pandas saves an index that has no name under such a one.
        headers = ["" if re.fullmatch(r"__index_level_\d+__", name) else name for name in self._fields]
        super().__init__(TableSource(str(path), options), headers)
        self.in_memory = self._count * len(self._fields) <= STREAM_ABOVE_CELLS
        # The positions of the streamed columns that have had their first pass.
        self._observed: set[int] = set()

    def _open(self) -> Any:
        """Open the file with pyarrow, provided that it has not changed since the table was made."""
        if file_stamp(self._path) != self._stamp:
            raise InputError(f"{self.label} changed while it was in use")
        # Without a buffer, pyarrow reads a whole row group at once, and that may be the whole file.
        return import_extra("pyarrow.parquet", "parquet", f"Reading {self._path}").ParquetFile(
            self._path, buffer_size=2**18, pre_buffer=False, page_checksum_verification=True
        )

    def _content_digest(self) -> bytes:
        with reading(self._path, "Parquet file"), self._path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").digest()

    def _raw(self, positions: list[int]) -> pd.DataFrame:
        if not positions:
            return pd.DataFrame(index=pd.RangeIndex(1, self._count + 1))
        with reading(self._path, "Parquet file"), self._open() as file:
            return self._frame(file.read([self._fields[at] for at in positions]), positions, 1)

    def _frame(self, batch: Any, positions: list[int], first_row: int) -> pd.DataFrame:
        """Convert an Arrow table or batch to a frame as `_raw` returns it."""
        columns = {at: _as_series(batch.column(self._fields[at])) for at in positions}
        frame = pd.DataFrame(columns, index=pd.RangeIndex(batch.num_rows), copy=False)
        frame.index = pd.RangeIndex(first_row, first_row + batch.num_rows)
        return frame

    def _raw_chunks(self, positions: list[int]) -> Iterator[pd.DataFrame]:
        # Chunks end at the same rows whichever columns are asked for.
        size = max(CHUNK_CELLS // len(self._fields), 1024)
        first_row = 1
        fields = [self._fields[at] for at in positions]
        with reading(self._path, "Parquet file"), self._open() as file:
            for group in range(file.num_row_groups):
                for batch in file.iter_batches(size, [group], fields, use_threads=False):
                    yield self._frame(batch, positions, first_row)
                    first_row += batch.num_rows

    def _clean_chunks(self, positions: list[int]) -> Iterator[tuple["pd.Index[Any]", dict[int, Series]]]:
        if self.in_memory:
            yield from super()._clean_chunks(positions)
            return
        self._observe([at for at in positions if at not in self._observed])
        for raw in self._raw_chunks(positions):
            cleaned = {at: self._cleaners[at].clean_chunk(raw[at]) for at in positions}
            yield raw.index, {at: with_exact_integers(cleaned[at], raw[at]) for at in positions}

    def _observe(self, positions: list[int]) -> None:
        """Make a first pass over those of these columns that hold text.

        Whether text stands for numbers or for categories depends on the whole column, and not on one chunk.
        """
        cleaners = {at: self._cleaner(at) for at in positions}
        with reading(self._path, "Parquet file"), self._open() as file:
            empty = self._frame(file.schema_arrow.empty_table(), positions, 1)
        textual = [at for at in positions if cleaners[at].needs_parsing(empty[at])]
        if textual:
            for raw in self._raw_chunks(textual):
                for at in textual:
                    cleaners[at].observe(raw[at])
        self._observed.update(positions)


def _as_series(column: Any) -> Series:
    """Convert an Arrow column to pandas."""
    # With a value missing, pyarrow would give floats, in which long identifiers run together.
    nullable = _NULLABLE.get(str(column.type)) if column.null_count else None
    return cast(Series, column.to_pandas(types_mapper=lambda _: nullable))
