"""Finds the header, and where the data starts, among the first rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from enum import IntEnum, auto
from typing import NamedTuple

from fedlsq.shards.names import column_key, listed
from fedlsq.shards.text.cells import TAGGED_MISSING
from fedlsq.shards.text.numbers import is_ornamented, read_number
from fedlsq.shards.text.source import TableSource
from fedlsq.solvers.errors import InputError, PrivateInputError

# A table's layout is judged from so many rows at its start.
SAMPLE_ROWS = 200
# What a row of units under the names may hold, such as (kg), %, mmol/l or days.
_UNIT = re.compile(
    r"[(\[].*[)\]]|[%‰°].?|\w+(/\w+)+|[kcmµμ]?(g|m|l|s|mol)|mmhg|bpm|kpa|min|h|(hour|day|week|month|year|yr)s?",
    re.IGNORECASE,
)


class TextRecord(NamedTuple):
    """One row of a text file or a sheet that is not blank, split into trimmed cells."""

    # The number of its row, or of the line on which it starts, counting from 1.
    number: int
    cells: list[str]
    # Whether the line starts with # or %. That mark is not part of the cells.
    is_comment: bool = False


class Heading(NamedTuple):
    """The names of a table's columns, and the place where its data starts."""

    names: list[str]
    # The number of the last line or row above the data, or 0 if the data starts at once.
    end: int
    # Warnings for the user about what was left out, such as a row of units.
    notes: tuple[str, ...] = ()


class _Kind(IntEnum):
    """What a cell looks like."""

    NUMBER = auto()
    WORD = auto()
    MISSING = auto()


def usual_width(records: Sequence[TextRecord]) -> int:
    """The commonest number of cells in the last two thirds of the records, which are past any title."""
    rows = [record for record in records if not record.is_comment] or records
    widths = Counter(len(record.cells) for record in rows[(len(rows) - 1) // 3 :])
    return max(widths, key=lambda width: (widths[width], width))


class FirstRecords:
    """The first records of a table, among which its header is looked for.

    The later records show which columns hold numbers. The header is a row that has words above those.
    """

    def __init__(self, records: Sequence[TextRecord], source: TableSource) -> None:
        if not records:
            raise InputError(f"{source.label} is empty")
        self.records = records
        self.width = usual_width(records)
        self._source = source
        missing = source.options.missing_words
        # The kind of each cell, by the number of its record.
        self._kinds = {record.number: [_kind(cell, missing) for cell in record.cells] for record in records}
        full = [record for record in records if len(record.cells) == self.width and not record.is_comment]
        later = full[len(full) // 2 :]
        columns = zip(*(self._kinds[row.number] for row in later), strict=True)
        self._numeric_columns = [at for at, kinds in enumerate(columns) if _are_mostly_numbers(kinds)]
        self._filled_columns = [at for at in range(self.width) if any(row.cells[at] for row in later)]

    def heading(self) -> Heading:
        """Find the names and the start of the data, as --header-row and --columns say or else by looking."""
        options = self._source.options
        if options.header_row is not None:
            given = self._given_header(options.header_row)
            if options.columns:
                return Heading(self._given_names(), given.number)
            return self._heading_from(given)
        if options.columns:
            return Heading(self._given_names(), self._end_of_replaced_heading())
        if header := self.header():
            return self._heading_from(header)
        end_of_title = self.end_of_title()
        number = next((record.number for record in self.records if record.number > end_of_title), 1)
        raise InputError(
            f"{self._source.label}: {self._source.row_word} {number} looks like data, not a header: "
            f"name the {self.width} columns with --columns a,b,..., "
            f"or use --header-row {number} if it is the header"
        )

    def header(self) -> TextRecord | None:
        """The likeliest header above the data, or None if the table seems to have none."""
        if not self._numeric_columns:
            return self._header_among_words()
        candidates = []
        for record in self.records:
            if self._is_data(record):
                break
            if self._names_most_columns(record) and self._has_words_above_numbers(record):
                candidates.append(record)

        def merit(record: TextRecord) -> tuple[bool, int, bool]:
            return self._spans_the_data(record), self._count(record, _Kind.WORD), not record.is_comment

        # Of equals the first wins: a wrong choice then leaves words in the data, which is an error.
        return max(candidates, key=merit, default=None)

    def end_of_title(self) -> int:
        """In a table with no header, the number of the last row of its title, or 0 if it has none."""
        end = 0
        for record in self.records:
            kinds = self._kinds[record.number]
            is_prose = kinds.count(_Kind.WORD) > kinds.count(_Kind.NUMBER) and len(kinds) != self.width
            # A spreadsheet saves a title as one cell with empty ones after it.
            is_padded = self.width > 1 and not any(record.cells[1:]) and self._count(record, _Kind.WORD) > 0
            if not (record.is_comment or is_prose or is_padded):
                break
            end = record.number
        return end

    def may_be_numbers(self, record: TextRecord) -> bool:
        """Whether a header could as well be a row of numbers with a typing error."""
        if self._is_pandas_default(record):
            return False
        all_start_as_numbers = all(re.match(r"[+-]?\.?\d", cell) for cell in record.cells)
        return all_start_as_numbers or _Kind.NUMBER in self._kinds[record.number]

    def _given_header(self, number: int) -> TextRecord:
        for record in self.records:
            if record.number == number:
                return record
        raise InputError(
            f"{self._source.label}: {self._source.row_word} {number} (--header-row) is blank or absent"
        )

    def _header_among_words(self) -> TextRecord:
        """In a table with no column of numbers, take the first row that could name the columns."""
        candidates = [record for record in self.records if self._names_most_columns(record)]
        for record in candidates:
            if not record.is_comment and self._spans_the_data(record):
                return record
        return candidates[0] if candidates else self.records[0]

    def _heading_from(self, header: TextRecord) -> Heading:
        """The heading that starts at `header`. It takes in a row of units or labels under the names."""
        below = [record for record in self.records if record.number > header.number and not record.is_comment]
        if len(below) < 2 or not self._holds_units(below[0], below[1:]):
            return Heading(header.cells, header.number)
        note = f"{self._source.row_word} {below[0].number} was left out, as units or labels under the names"
        return Heading(header.cells, below[0].number, (note,))

    def _holds_units(self, record: TextRecord, rows_below: Sequence[TextRecord]) -> bool:
        """Whether a row with no number has known units, or several words, above columns of pure numbers."""
        if _Kind.NUMBER in self._kinds[record.number]:
            return False
        below = [self._kinds[row.number] for row in rows_below]
        words = []
        for at, kind in enumerate(self._kinds[record.number]):
            kinds_below = {kinds[at] for kinds in below if at < len(kinds)} - {_Kind.MISSING}
            if kind == _Kind.WORD and kinds_below == {_Kind.NUMBER}:
                words.append(record.cells[at])
        # One word, even in several columns, may be a code for missing in a row of data.
        return len(set(words)) >= 2 or (bool(words) and all(map(_UNIT.fullmatch, words)))

    def _given_names(self) -> list[str]:
        """The names given to --columns, which must cover every column that holds something."""
        names = list(self._source.options.columns or ())
        rows = [record for record in self.records if len(record.cells) == self.width]
        if len(names) > self.width or any(any(record.cells[len(names) :]) for record in rows):
            raise InputError(
                f"{self._source.label} has {self.width} columns, but --columns names {len(names)}"
            )
        return names

    def _end_of_replaced_heading(self) -> int:
        """The number of the last row above the data, when --columns gives the names.

        One --columns serves every file of a fit, so a header with those very names is skipped. Any other
        header is an error.
        """
        header = self.header()
        keys = [column_key(name) for name in self._source.options.columns or ()]
        if header and [column_key(cell) for cell in header.cells if cell] == keys:
            return header.number
        end = self.end_of_title()
        if header is None or header.number <= end:
            return end
        if self._count(header, _Kind.WORD) and not self._count(header, _Kind.NUMBER):
            where = f"{self._source.row_word} {header.number}"
            advice = f"drop --columns, or add --header-row {header.number} to replace it"
            raise PrivateInputError(
                f"{self._source.label}: {where} looks like a header ({listed(header.cells, 4)}): {advice}"
            )
        return end

    def _count(self, record: TextRecord, kind: _Kind) -> int:
        """How many cells of this kind the record has in the columns of numbers."""
        kinds = self._kinds[record.number]
        return sum(at < len(kinds) and kinds[at] == kind for at in self._numeric_columns)

    def _spans_the_data(self, record: TextRecord) -> bool:
        """Whether the record reaches the last column that holds data, and has nothing beyond the rows."""
        last_filled = max(self._filled_columns, default=0)
        return len(record.cells) > last_filled and not any(record.cells[self.width :])

    def _is_data(self, record: TextRecord) -> bool:
        """Whether the record has a number in most columns of numbers, and a word in none of them."""
        if record.is_comment or len(record.cells) != self.width or self._is_pandas_default(record):
            return False
        if self._count(record, _Kind.WORD):
            return False
        return 2 * self._count(record, _Kind.NUMBER) > len(self._numeric_columns)

    def _has_words_above_numbers(self, record: TextRecord) -> bool:
        """Whether the record has mostly words above the columns of numbers, or at least two different ones.

        The other names may be numbers, such as years. One word in a row of data may be a code for missing.
        """
        kinds = self._kinds[record.number]
        words = [record.cells[at] for at in self._numeric_columns if kinds[at : at + 1] == [_Kind.WORD]]
        are_most = len(words) >= max(self._count(record, _Kind.NUMBER), 1)
        return are_most or len(set(words)) > 1 or self._is_pandas_default(record)

    def _is_pandas_default(self, record: TextRecord) -> bool:
        """Whether this is the header `,0,1,2` that pandas writes for columns that have no names."""
        numbered = record.cells == ["", *map(str, range(self.width - 1))]
        return numbered and record is self.records[0] and self.records[-1].cells[0] != ""

    def _names_most_columns(self, record: TextRecord) -> bool:
        # The first column counts as named, because it often has no name when it holds row numbers.
        named = 1 + len([cell for cell in record.cells[1:] if cell])
        return 2 * named > len(self._filled_columns)


def _kind(cell: str, missing: frozenset[str]) -> _Kind:
    if cell in missing or TAGGED_MISSING.fullmatch(cell):
        return _Kind.MISSING
    return _Kind.NUMBER if read_number(cell) or is_ornamented(cell) else _Kind.WORD


def _are_mostly_numbers(kinds: Sequence[_Kind]) -> bool:
    return kinds.count(_Kind.NUMBER) >= max(kinds.count(_Kind.WORD), 1)
