"""The base class of tables, which does all that is the same for every format."""

import copy
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, Self

import pandas as pd

from fedlsq.shards.columns import Spread
from fedlsq.shards.names import column_key, listed, quoted, trimmed
from fedlsq.shards.text.cells import ColumnCleaner, Series
from fedlsq.shards.text.date_columns import column_days
from fedlsq.shards.text.footer import summary_rows
from fedlsq.shards.text.long_integers import with_exact_integers
from fedlsq.shards.text.options import named_column
from fedlsq.shards.text.source import TableSource
from fedlsq.solvers.errors import InputError, PrivateInputError

# Adding up every column of a larger table would slow down a fit that uses few of them.
_MOST_CELLS_TO_ADD_UP = 2**19
# A search for a code of --missing reads so many cells in a pass, and stops once it has found the code.
_MOST_CELLS_TO_SEARCH_AT_ONCE = 2**25


class Table(ABC):
    """A table with named columns, each of which is cleaned into numbers or categories when it is first used.

    This implements `Columns`, which says what the public members mean. A subclass reads one format: it sets
    `_count`, and provides `_raw` and `_content_digest`. A column without a name, such as saved row numbers,
    is left out.
    """

    in_memory = True
    spread: Spread | None = None
    # The number of rows.
    _count: int
    # Whether the last rows may be totals, so that `for_fitting` checks them however large the table is.
    _is_suspect = False

    def __init__(self, source: TableSource, headers: Sequence[str]) -> None:
        self.label = source.label
        self._source = source
        # The file's own name for each column, which messages about a cell use even after --rename.
        self._headers = [trimmed(header) for header in headers]
        self._name_columns(self._headers)
        # These are filled as columns are used, by the columns' positions.
        self._cleaners: dict[int, ColumnCleaner] = {}
        self._cleaned: dict[int, Series] = {}
        self._faults: dict[int, InputError] = {}
        self._days: dict[int, dict[str, float]] = {}
        # Warnings about the table as a whole, to which a subclass may add.
        self._notes: list[str] = []
        # Looking a column up refuses a name that the table does not have.
        for name in source.options.text:
            self._position(name, " (given to --text)")
        for name in source.options.codes:
            self._position(name, " (given to --codes)")
        if source.options.rename:
            self._rename(source.options.renames)

    def _name_columns(self, names: Sequence[str]) -> None:
        """Set the names by which the columns are asked for. Several columns may have the same one."""
        self.names = [name for name in names if name]
        self._positions: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            if name:
                self._positions.setdefault(column_key(name), []).append(position)

    def _rename(self, renames: list[tuple[str, str]]) -> None:
        names = list(self._headers)
        for old, new in renames:
            names[self._position(old, " (given to --rename)")] = new
        self._name_columns(names)
        for _, new in renames:
            if len(self._positions[column_key(new)]) > 1:
                raise InputError(f"--rename would give {self.label} two columns named {quoted(new)}")

    @property
    def cells(self) -> int:
        """The number of rows times the number of columns."""
        return self._count * len(self._headers)

    @property
    def held_cells(self) -> int | None:
        return self.cells if self.in_memory else None

    def chunks(self, names: Sequence[str]) -> Iterator[pd.DataFrame]:
        positions = {name: self._position(name) for name in names}
        for rows, columns in self._clean_chunks(sorted(set(positions.values()))):
            yield pd.DataFrame({name: columns[at] for name, at in positions.items()}, index=rows, copy=False)

    def readable(self, names: Sequence[str]) -> list[str]:
        found = {name: self._positions.get(column_key(name), []) for name in names}
        positions = {name: places[0] for name, places in found.items() if len(places) == 1}
        self._try_columns(sorted(set(positions.values())))
        return [name for name, at in positions.items() if at not in self._faults]

    def is_typed_text(self, name: str) -> bool:
        positions = self._positions.get(column_key(name))
        return positions is not None and self._source.options.is_text(self._headers[positions[0]])

    def is_labelled(self, name: str) -> bool:
        return False

    def days(self, name: str) -> Mapping[str, float]:
        position = self._position(name)
        if position not in self._days:
            cells = (chunk[name].dropna().drop_duplicates() for chunk in self.chunks([name]))
            self._days[position] = column_days(cells, self._headers[position], self._source)
        return self._days[position]

    def notes(self, used: Sequence[str], visible: Collection[str]) -> list[str]:
        notes = list(self._notes)
        for name in visible:
            count = len(self._positions[column_key(name)])
            if count > 1:
                notes.append(f"the columns named {quoted(name)} were left out, as there are {count} of them")
        for name in used:
            for word in self._cleaner(self._position(name)).possible_levels_lost():
                # The word is one of the usual ones for missing, and so quotes nothing of the site's own.
                keep = self._source.advice(f"--not-missing {word}", f'not_missing="{word}"')
                notes.append(
                    f"{word} in column {quoted(name)} was read as missing: if it is a level, use {keep}"
                )
            if loss := self._loss_as_numbers(self._position(name)):
                keep = self._source.advice(f"--text {quoted(name)}", f"text={quoted(name)}")
                notes.append(
                    f"column {quoted(name)} is stored as text but was read as numbers, which {loss}: "
                    f"if it holds codes, use {keep}"
                )
        return notes

    def _loss_as_numbers(self, position: int) -> str | None:
        """What a column that is stored as text has lost by being read as numbers, if anything."""
        return self._cleaner(position).loss_as_numbers()

    def unmatched_codes(self, visible: Collection[str]) -> list[str]:
        visible_headers = {self._headers[self._positions[column_key(name)][0]] for name in visible}
        codes = []
        for code in self._source.options.missing:
            column = named_column(code, self._headers)
            if column is None or column in visible_headers:
                codes.append(code)
        # A code may match only in a column that the job does not use, so read on until all are found.
        batch = max(_MOST_CELLS_TO_SEARCH_AT_ONCE // max(self._count, 1), 1)
        for start in range(0, len(self.names), batch):
            if self._matched_codes().issuperset(codes):
                break
            self.readable(self.names[start : start + batch])
        return [code for code in codes if code not in self._matched_codes()]

    def digest(self) -> bytes:
        return hashlib.sha256(self._content_digest() + self._source.options.fingerprint()).digest()

    def for_fitting(self) -> Self:
        """Return this table, after checking that it has no rows of totals or means.

        A row of sums would be fitted as one huge observation. A table for predictions is not checked, since
        it makes sense to predict at the means.
        """
        if self.cells > _MOST_CELLS_TO_ADD_UP and not self._is_suspect:
            return self
        repeated = {at for found in self._positions.values() if len(found) > 1 for at in found}
        positions = [at for at in range(len(self._headers)) if at not in repeated]
        raw = self._raw(positions)
        typed_text = [at for at in positions if self._source.options.is_text(self._headers[at])]
        if rows := summary_rows(raw, typed_text):
            labels = [str(cell) for cell in raw[positions[0]].loc[rows].dropna()]
            raise self._summary_error(rows, labels, self._headers[positions[0]])
        return self

    def _summary_error(self, rows: list[int], labels: list[str], first_column: str) -> PrivateInputError:
        word = self._source.row_word
        if len(rows) == 1:
            fault = f"{word} {rows[0]} looks like a row of totals or other summaries"
        else:
            fault = f"{word}s {rows[0]} to {rows[-1]} look like rows of totals or other summaries"
        if labels:
            fault += f" ({listed(labels, 4)})"
        remedy = "remove what is no observation"
        if first_column:
            remedy += f", or else use --text {quoted(first_column)}"
        return PrivateInputError(
            f"{self.label}, {fault}: {remedy}",
            "its table ends in rows of totals or other summaries; the site's own log names them",
        )

    @abstractmethod
    def _content_digest(self) -> bytes:
        """A hash of the table's content, without the options."""

    @abstractmethod
    def _raw(self, positions: list[int]) -> pd.DataFrame:
        """Read these columns as they are stored, labelled by position and indexed by row number.

        A cell that cannot be read must raise no error, since the job may never use its column. An
        `Unreadable` takes its place.
        """

    def _clean(self, position: int, stored: Series) -> Series:
        """Turn one whole column into numbers or categories."""
        return with_exact_integers(self._cleaner(position).clean(stored), stored)

    def _try_columns(self, positions: list[int]) -> None:
        """Read in one pass those of these columns that are new, and note the fault of each that has one."""
        fresh = [at for at in positions if at not in self._cleaned and at not in self._faults]
        if not fresh:
            return
        raw = self._raw(fresh)
        for at in fresh:
            try:
                self._cleaned[at] = self._clean(at, raw[at])
            except InputError as error:
                self._note_fault(at, error)

    def _note_fault(self, position: int, error: InputError) -> None:
        """Keep only the error's words: its traceback holds the stored cells, and a table may be pickled."""
        if isinstance(error, PrivateInputError):
            self._faults[position] = PrivateInputError(str(error), error.public)
        else:
            self._faults[position] = InputError(str(error))

    def _clean_chunks(self, positions: list[int]) -> Iterator[tuple["pd.Index[Any]", dict[int, Series]]]:
        """Yield each chunk's row numbers and its cleaned columns. A table in memory is one chunk."""
        self._try_columns(positions)
        for at in positions:
            if at in self._faults:
                raise copy.copy(self._faults[at])
        rows = self._cleaned[positions[0]].index if positions else self._raw([]).index
        yield rows, self._cleaned

    def _cleaner(self, position: int) -> ColumnCleaner:
        if position not in self._cleaners:
            self._cleaners[position] = ColumnCleaner(self._headers[position], self._source)
        return self._cleaners[position]

    def _matched_codes(self) -> set[str]:
        """The texts given to --missing that a cell has matched, in the columns that have been read."""
        return {code for cleaner in self._cleaners.values() for code in cleaner.matched_codes()}

    def _position(self, name: str, origin: str = "") -> int:
        """The position of the one column with this name. In an error, `origin` says who asked for it."""
        positions = self._positions.get(column_key(name))
        if positions is None:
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


def notes_left_out(start: int | None, source: TableSource) -> list[str]:
    """The warning that the prose under a table was left out from row `start` on, if any was."""
    if start is None:
        return []
    return [f"the notes under the table, from {source.row_word} {start} on, were left out"]
