"""A table, whatever it was saved as."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from fedlsq.shards.names import column_key, listed, quoted, trimmed
from fedlsq.shards.text.cells import ColumnCleaner, Series, Source
from fedlsq.solvers.errors import InputError, PrivateInputError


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

    def _cleaner(self, position: int) -> ColumnCleaner:
        return ColumnCleaner(self._headers[position], self._source)

    def _position(self, name: str, origin: str = "") -> int:
        if (position := self._positions.get(column_key(name))) is None:
            fault = f"has no column {quoted(name)}{origin}"
            raise PrivateInputError(
                f"{self.label} {fault}: it has {listed(self.names)}", f"its table {fault}"
            )
        return position
