"""A table, whatever it was saved as."""

import hashlib
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import pandas as pd

from fedlsq.shards.columns import Spread
from fedlsq.shards.names import column_key, listed, quoted, trimmed
from fedlsq.shards.text.cells import ColumnCleaner, Series, Source
from fedlsq.shards.text.date_columns import column_days
from fedlsq.shards.text.footer import summary_rows
from fedlsq.shards.text.options import named_column
from fedlsq.solvers.errors import InputError, PrivateInputError

# Adding up every column of a larger table would slow down a fit that uses few of them.
_MOST_CELLS_TO_ADD_UP = 2**19


class Table(ABC):
    """Named columns. A column without a name, such as saved row numbers, is left out."""

    in_memory = True
    spread: Spread | None = None
    _count: int
    # Whether its last rows give cause to add up its columns, however large it is.
    _is_suspect = False

    def __init__(self, source: Source, headers: Sequence[str]) -> None:
        self.label = source.label
        self.names = [name for name in map(trimmed, headers) if name]
        self._source = source
        self._headers = [trimmed(header) for header in headers]
        self._positions: dict[str, list[int]] = {}
        self._cleaners: dict[int, ColumnCleaner] = {}
        self._cleaned: dict[int, Series] = {}
        self._days: dict[int, dict[str, float]] = {}
        self._notes: list[str] = []
        for position, name in enumerate(self._headers):
            if name:
                self._positions.setdefault(column_key(name), []).append(position)
        for name in source.options.text:
            self._position(name, " (given to --text)")
        for name in source.options.codes:
            self._position(name, " (given to --codes)")
        if source.options.rename:
            self._rename(source.options.renames)

    def _rename(self, renames: list[tuple[str, str]]) -> None:
        """Messages about a cell keep the file's name for its column."""
        names = dict(enumerate(self._headers)) | {
            self._position(old, " (given to --rename)"): new for old, new in renames
        }
        self.names, self._positions = [name for name in names.values() if name], {}
        for position, name in names.items():
            if name:
                self._positions.setdefault(column_key(name), []).append(position)
        for _, new in renames:
            if len(self._positions[column_key(new)]) > 1:
                raise InputError(f"--rename would give {self.label} two columns named {quoted(new)}")

    @property
    def cells(self) -> int:
        return self._count * len(self._headers)

    @property
    def held_cells(self) -> int | None:
        """How many cells it has, if all are in this process's memory."""
        return self.cells if self.in_memory else None

    def chunks(self, names: Sequence[str]) -> Iterator[pd.DataFrame]:
        """The named columns, indexed by line or row number. There is at least one chunk.

        A column is numeric or a categorical of str, the same in every chunk, with NaN for missing.
        """
        positions = {name: self._position(name) for name in names}
        for rows, columns in self._clean_chunks(sorted(set(positions.values()))):
            yield pd.DataFrame({name: columns[at] for name, at in positions.items()}, index=rows, copy=False)

    def is_typed_text(self, name: str) -> bool:
        """Whether the operator said that the column is text, and so that 250.0 is not 250."""
        positions = self._positions.get(column_key(name))
        return positions is not None and self._source.options.is_text(self._headers[positions[0]])

    def is_labelled(self, name: str) -> bool:
        """Whether the column's levels are value labels, in the order of their codes."""
        return False

    def days(self, name: str) -> Mapping[str, float]:
        """For each level of a column of dates, its days since 1970."""
        if (position := self._position(name)) not in self._days:
            cells = (chunk[name].dropna().drop_duplicates() for chunk in self.chunks([name]))
            self._days[position] = column_days(cells, self._headers[position], self._source)
        return self._days[position]

    def notes(self, used: Sequence[str], visible: Collection[str]) -> list[str]:
        """What was left out in reading. It quotes no cell, and names `used` and `visible` columns only."""
        notes = [
            f"the columns named {quoted(name)} were left out, as there are {len(positions)} of them"
            for name in visible
            if len(positions := self._positions[column_key(name)]) > 1
        ]
        notes += [
            f"NA in column {quoted(name)} was read as missing: if it is a level, use --not-missing NA"
            for name in used
            if self._cleaner(self._position(name)).may_have_lost_na()
        ]
        return self._notes + notes

    def unmatched_codes(self, visible: Collection[str]) -> list[str]:
        """The texts given to --missing that no cell matches, but for those that name a hidden column."""
        shown = {self._headers[self._positions[column_key(name)][0]] for name in visible}
        codes = [
            code
            for code in self._source.options.missing
            if (named := named_column(code, self._headers)) is None or named in shown
        ]
        for name in self.names:
            if self._matched_codes().issuperset(codes):
                break
            # A fault matters only in a column that is used.
            with suppress(InputError):
                deque(self.chunks([name]), 0)
        return [code for code in codes if code not in self._matched_codes()]

    def digest(self) -> bytes:
        """A SHA-256 hash of the data and of the options that it is read with."""
        return hashlib.sha256(self._content_digest() + self._source.options.fingerprint()).digest()

    @abstractmethod
    def _content_digest(self) -> bytes: ...

    @abstractmethod
    def _raw(self, positions: list[int]) -> pd.DataFrame:
        """These columns as they are stored, labelled by position and indexed by row number."""

    def _clean_chunks(self, positions: list[int]) -> Iterator[tuple["pd.Index[Any]", dict[int, Series]]]:
        fresh = [at for at in positions if at not in self._cleaned]
        if fresh or not positions:
            raw = self._raw(fresh)
            for at in fresh:
                self._cleaned[at] = self._cleaner(at).clean(raw[at])
            self._row_numbers = raw.index
        yield self._row_numbers, self._cleaned

    def _cleaner(self, position: int) -> ColumnCleaner:
        if position not in self._cleaners:
            self._cleaners[position] = ColumnCleaner(self._headers[position], self._source)
        return self._cleaners[position]

    def _matched_codes(self) -> set[str]:
        return {code for cleaner in self._cleaners.values() for code in cleaner.matched_codes()}

    def for_fitting(self) -> Self:
        """A closing row of sums would be fitted as one huge observation. To predict at the means is fine."""
        if self.cells > _MOST_CELLS_TO_ADD_UP and not self._is_suspect:
            return self
        headers = self._headers
        repeated = {at for found in self._positions.values() if len(found) > 1 for at in found}
        positions = [at for at in range(len(headers)) if at not in repeated]
        raw = self._as_stored(positions)
        if not (
            found := summary_rows(raw, [at for at in positions if self._source.options.is_text(headers[at])])
        ):
            return self
        word, first = self._source.row_word, positions[0]
        rows = f"{word} {found[0]} looks like a row"
        if len(found) > 1:
            rows = f"{word}s {found[0]} to {found[-1]} look like rows"
        labels = listed([str(cell) for cell in raw[first].loc[found].dropna()], 4)
        remedy = f", or else use --text {quoted(headers[first])}" if headers[first] else ""
        raise PrivateInputError(
            f"{self.label}, {rows} of totals or other summaries{f' ({labels})' if labels else ''}: "
            f"remove what is no observation{remedy}",
            "its table ends in rows of totals or other summaries; the site's own log names them",
        )

    def _as_stored(self, positions: list[int]) -> pd.DataFrame:
        """`_raw`, for a look at columns that may never be used, and whose faults so do not count."""
        return self._raw(positions)

    def _position(self, name: str, origin: str = "") -> int:
        if (positions := self._positions.get(column_key(name))) is None:
            fault = f"has no column {quoted(name)}{origin}"
            raise PrivateInputError(
                f"{self.label} {fault}: it has {listed(self.names)}", f"its table {fault}"
            )
        if len(positions) > 1:
            fault = f"are both named {quoted(name)}, ignoring case and spaces: rename one"
            raise PrivateInputError(
                f"{self.label}: columns {positions[0] + 1} and {positions[1] + 1} {fault}",
                f"two columns {fault}",
            )
        return positions[0]


def notes_left_out(start: int | None, source: Source) -> list[str]:
    return (
        []
        if start is None
        else [f"the notes under the table, from {source.row_word} {start} on, were left out"]
    )
