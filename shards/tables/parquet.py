"""Reads a table from a Parquet file."""

import hashlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from fedlsq.shards.opening import file_stamp, reading
from fedlsq.shards.tables.table import Table
from fedlsq.shards.text.cells import Series
from fedlsq.shards.text.long_integers import with_exact_integers
from fedlsq.shards.text.options import TableOptions
from fedlsq.shards.text.source import TableSource
from fedlsq.shards.text.unreadable import Unreadable
from fedlsq.solvers.errors import InputError, import_extra

# Sizes are counted in cells, because the size on disk says little about the size in memory.
STREAM_ABOVE_CELLS = 2**23
CHUNK_CELLS = 2**20
_DAMAGED = Unreadable("pages that are truncated, damaged or encrypted", "copy or export the file again")


class ParquetTable(Table):
    """A table in a Parquet file. One that is too large to hold is read again, in chunks, on every pass."""

    def __init__(self, path: Path, options: TableOptions) -> None:
        import_extra("pyarrow.parquet", "parquet", f"Reading {path}")
        from fedlsq.shards.tables.arrow import lost_categoricals

        self._path = path
        with reading(path, "Parquet file"):
            self._stamp = file_stamp(path)
            with self._open() as file:
                self._fields: list[str] = file.schema_arrow.names
                self._count: int = file.metadata.num_rows
                self._lost_categoricals = lost_categoricals(file)
        # pandas saves an index that has no name under such a one.
        headers = ["" if re.fullmatch(r"__index_level_\d+__", name) else name for name in self._fields]
        super().__init__(TableSource(str(path), options), headers)
        self.in_memory = self._count * len(self._fields) <= STREAM_ABOVE_CELLS
        # The positions of the streamed columns that have had their first pass, and of those found faultless.
        self._observed: set[int] = set()
        self._faultless: set[int] = set()
        # The categories of each streamed column that is among the lost categoricals.
        self._categories: dict[int, Any] = {}

    def _open(self) -> Any:
        """Open the file with pyarrow, provided that it has not changed since the table was made."""
        from pyarrow.parquet import ParquetFile

        if file_stamp(self._path) != self._stamp:
            raise InputError(f"{self.label} changed while it was in use")
        # Without a buffer, pyarrow reads a whole row group at once, and that may be the whole file.
        return ParquetFile(self._path, buffer_size=2**18, pre_buffer=False, page_checksum_verification=True)

    def _content_digest(self) -> bytes:
        with reading(self._path, "Parquet file"), self._path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").digest()

    def _raw(self, positions: list[int]) -> pd.DataFrame:
        if not positions:
            return _frame({}, 1, self._count)
        with reading(self._path, "Parquet file"), self._open() as file:
            return _frame({at: self._whole_column(file, at) for at in positions}, 1, self._count)

    def _whole_column(self, file: Any, position: int) -> Series:
        """Read one column by itself, so that a damaged page spoils no other."""
        try:
            stored = file.read([self._fields[position]])
        except (OSError, ValueError, NotImplementedError) as error:
            if isinstance(error, OSError) and error.errno:
                raise
            return pd.Series([_DAMAGED] * self._count, dtype=object)
        if stored.num_rows != self._count:
            return pd.Series([_DAMAGED] * self._count, dtype=object)
        return self._column(stored, position)

    def _column(self, batch: Any, position: int) -> Series:
        """Convert one column of an Arrow table or batch to pandas."""
        from fedlsq.shards.tables.arrow import as_series

        name = self._fields[position]
        column = as_series(batch.column(name))
        if name not in self._lost_categoricals:
            return column
        # The file has lost the order of these categories, so they ascend, as pandas has them by default.
        return pd.Series(pd.Categorical(column, self._categories.get(position)))

    def _raw_chunks(self, positions: list[int]) -> Iterator[pd.DataFrame]:
        """Read these columns as `_raw` does, but a chunk of rows at a time."""
        # Chunks end at the same rows whichever columns are asked for.
        size = max(CHUNK_CELLS // len(self._fields), 1024)
        first_row = 1
        fields = [self._fields[at] for at in positions]
        with reading(self._path, "Parquet file"), self._open() as file:
            for group in range(file.num_row_groups):
                for batch in file.iter_batches(size, [group], fields, use_threads=False):
                    yield _frame({at: self._column(batch, at) for at in positions}, first_row, batch.num_rows)
                    first_row += batch.num_rows

    def _try_columns(self, positions: list[int]) -> None:
        if self.in_memory:
            super()._try_columns(positions)
            return
        fresh = [at for at in positions if at not in self._faultless and at not in self._faults]
        if not fresh:
            return
        try:
            for _ in self._clean_chunks(fresh):
                pass
        except InputError as error:
            if len(fresh) == 1:
                self._note_fault(fresh[0], error)
                return
            # Parquet stores each column apart, so taking them one by one reads the file only once more.
            for at in fresh:
                self._try_columns([at])
        else:
            self._faultless.update(fresh)

    def _clean_chunks(self, positions: list[int]) -> Iterator[tuple["pd.Index[Any]", dict[int, Series]]]:
        if self.in_memory:
            yield from super()._clean_chunks(positions)
            return
        self._observe([at for at in positions if at not in self._observed])
        for raw in self._raw_chunks(positions):
            cleaned = {at: self._cleaners[at].clean_chunk(raw[at]) for at in positions}
            yield raw.index, {at: with_exact_integers(cleaned[at], raw[at]) for at in positions}

    def _observe(self, positions: list[int]) -> None:
        """Make a first pass over those of these columns that hold text or categories.

        Whether text stands for numbers or for categories depends on the whole column, and not on one chunk.
        So does the order of the categories that the file has lost.
        """
        if not positions:
            return
        for at in positions:
            # A pass that ended at another column's fault has left its counts half done.
            self._cleaners.pop(at, None)
        with reading(self._path, "Parquet file"), self._open() as file:
            empty = file.schema_arrow.empty_table()
            textual = [at for at in positions if self._cleaner(at).needs_parsing(self._column(empty, at))]
        values: dict[int, set[Any]] = {
            at: set() for at in textual if self._fields[at] in self._lost_categoricals
        }
        if textual:
            for raw in self._raw_chunks(textual):
                for at in textual:
                    self._cleaners[at].observe(raw[at])
                for at, found in values.items():
                    found.update(raw[at].cat.categories)
        self._categories |= {at: pd.Categorical(list(found)).categories for at, found in values.items()}
        self._observed.update(positions)


def _frame(columns: dict[int, Series], first_row: int, count: int) -> pd.DataFrame:
    """Put columns together, with their `count` rows numbered from `first_row` on."""
    frame = pd.DataFrame(columns, index=pd.RangeIndex(count), copy=False)
    frame.index = pd.RangeIndex(first_row, first_row + count)
    return frame
