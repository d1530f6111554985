"""A table, whatever it was saved as."""

import hashlib
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fedlsq.shards.opening import listed, quoted
from fedlsq.shards.text.cells import ColumnCleaner, Series, Source
from fedlsq.shards.text.options import TableOptions, column_key, trimmed
from fedlsq.solvers.errors import InputError, PrivateInputError

_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|gesamt) ?:?", re.IGNORECASE)


class Table(ABC):
    """Named columns. A column without a name, such as saved row numbers, is left out."""

    in_memory = True

    def __init__(self, source: Source, headers: Sequence[str]) -> None:
        self.label = source.label
        self.names = [name for name in map(trimmed, headers) if name]
        self._source = source
        self._headers = [trimmed(header) for header in headers]
        self._positions: dict[str, int] = {}
        self._cleaned: dict[int, Series] = {}
        for position, name in enumerate(self._headers):
            if name and (first := self._positions.setdefault(column_key(name), position)) != position:
                raise InputError(
                    f"{self.label}: columns {first + 1} and {position + 1} are both named {quoted(name)}, "
                    "ignoring case and spaces: rename one"
                )
        for name in source.options.text:
            self._position(name, " (given to --text)")

    def chunks(self, names: Sequence[str]) -> Iterator[pd.DataFrame]:
        """The named columns, indexed by line or row number. There is at least one chunk.

        A column is numeric or a categorical of str, the same in every chunk, with NaN for missing.
        """
        positions = {name: self._position(name) for name in names}
        for rows, columns in self._clean_chunks(sorted(set(positions.values()))):
            yield pd.DataFrame({name: columns[at] for name, at in positions.items()}, index=rows, copy=False)

    def digest(self) -> bytes:
        """A SHA-256 hash of the data and of the options that it is read with."""
        return hashlib.sha256(self._content_digest() + repr(self._source.options).encode()).digest()

    @abstractmethod
    def _content_digest(self) -> bytes: ...

    @abstractmethod
    def _raw(self, positions: list[int]) -> pd.DataFrame:
        """These columns as they are stored, labelled by position and indexed by row number."""

    def _clean_chunks(self, positions: list[int]) -> Iterator[tuple["pd.Index[Any]", dict[int, Series]]]:
        raw = self._raw([at for at in positions if at not in self._cleaned])
        for at in positions:
            if at not in self._cleaned:
                self._cleaned[at] = self._cleaner(at).clean(raw[at])
        yield raw.index, self._cleaned

    def _refuse_totals(self, last_row: Sequence[str]) -> None:
        """A spreadsheet's closing row of sums would be fitted as one huge observation."""
        at = next((at for at, cell in enumerate(last_row[: len(self._headers)]) if cell), None)
        if at is None or not _TOTAL.fullmatch(last_row[at]):
            return
        name = self._headers[at]
        column = self._raw([at])[at]
        is_level = (column == column.iloc[-1]).sum() > 1
        if not is_level and column_key(name) not in map(column_key, self._source.options.text):
            raise InputError(
                f"{self.label}, {self._source.row_word} {column.index[-1]} looks like a row of totals: "
                f"remove it, or use --text {quoted(name)} if it is an observation"
            )

    def _cleaner(self, position: int) -> ColumnCleaner:
        return ColumnCleaner(self._headers[position], self._source)

    def _position(self, name: str, origin: str = "") -> int:
        if (position := self._positions.get(column_key(name))) is None:
            fault = f"has no column {quoted(name)}{origin}"
            raise PrivateInputError(
                f"{self.label} {fault}: it has {listed(self.names)}", f"its table {fault}"
            )
        return position


class FrameTable(Table):
    """A DataFrame. Its rows are numbered from 1 by position, whatever its index is."""

    def __init__(self, frame: pd.DataFrame, label: str) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"{label} must be a pandas DataFrame, not {type(frame).__name__}")
        if isinstance(frame.columns, pd.MultiIndex):
            raise InputError(f"{label} has several levels of column names: flatten them to one")
        headers = [str(name) for name in frame.columns]
        super().__init__(Source(label, TableOptions(), has_flags=False), headers)
        self._frame = frame

    def _raw(self, positions: list[int]) -> pd.DataFrame:
        columns = {at: self._frame.iloc[:, at].array for at in positions}
        for at, values in columns.items():
            if isinstance(values, pd.arrays.SparseArray):
                columns[at] = pd.array(np.asarray(values))
        # Copied, so that nothing done to a chunk can reach the caller's frame.
        return pd.DataFrame(columns, index=pd.RangeIndex(1, len(self._frame) + 1), copy=True)

    def _content_digest(self) -> bytes:
        digest = hashlib.sha256(repr((self._headers, list(map(str, self._frame.dtypes)))).encode())
        for _, column in self._frame.items():
            hashable = column.map(repr) if column.dtype == object else column
            digest.update(pd.util.hash_pandas_object(hashable, index=False).to_numpy().tobytes())
        return digest.digest()
