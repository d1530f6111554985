"""Find the header, and the first row of data, among the first rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from fedlsq.shards.names import column_key, listed
from fedlsq.shards.text.cells import TAGGED_MISSING, Source
from fedlsq.shards.text.numbers import is_ornamented, read_number
from fedlsq.solvers.errors import InputError, PrivateInputError

SAMPLE_ROWS = 200
_UNIT = re.compile(
    r"[(\[].*[)\]]|[%‰°].?|\w+(/\w+)+|[kcmµμ]?(g|m|l|s|mol)|mmhg|bpm|kpa|min|h|(hour|day|week|month|year|yr)s?",
    re.IGNORECASE,
)


class Record(NamedTuple):
    """A row that is not blank. Its cells are trimmed, and a comment's are without the # mark."""

    number: int
    cells: list[str]
    is_comment: bool = False


class Heading(NamedTuple):
    names: list[str]
    # The number of the last line or row that is not data; 0 if the data starts at once.
    end: int
    # What was left out on the way, for the user.
    notes: tuple[str, ...] = ()


def usual_width(records: Sequence[Record]) -> int:
    """The commonest number of cells in the later records, which are past any title."""
    rows = [record for record in records if not record.is_comment] or records
    widths = Counter(len(record.cells) for record in rows[(len(rows) - 1) // 3 :])
    return max(widths, key=lambda width: (widths[width], width))


class Sample:
    """A table's first records. A header is told by its words above columns of numbers."""

    def __init__(self, records: Sequence[Record], source: Source) -> None:
        if not records:
            raise InputError(f"{source.label} is empty")
        self.records, self.width, self._source = records, usual_width(records), source
        missing = source.options.missing_words
        # For each cell: 1 for a number, -1 for a word and 0 for a missing value.
        self._kinds = {record.number: [_kind(cell, missing) for cell in record.cells] for record in records}
        rows = [record for record in records if len(record.cells) == self.width and not record.is_comment]
        rows = rows[len(rows) // 2 :]
        columns = enumerate(zip(*(self._kinds[row.number] for row in rows), strict=True))
        self._numeric = [at for at, kinds in columns if 1 in kinds and sum(kinds) >= 0]
        self._used = [at for at in range(self.width) if any(row.cells[at] for row in rows)]

    def heading(self) -> Heading:
        options, label, row_word = self._source.options, self._source.label, self._source.row_word
        if options.header_row is not None:
            header = next((record for record in self.records if record.number == options.header_row), None)
            if header is None:
                raise InputError(
                    f"{label}: {row_word} {options.header_row} (--header-row) is blank or absent"
                )
            return Heading(self._given_names(), header.number) if options.columns else self._under(header)
        if options.columns:
            return Heading(self._given_names(), self._end_of_unwanted_heading())
        if header := self.header():
            return self._under(header)
        number = next((r.number for r in self.records if r.number > self.end_of_title()), 1)
        raise InputError(
            f"{label}: {row_word} {number} looks like data, not a header: name the {self.width} columns "
            f"with --columns a,b,..., or use --header-row {number} if it is the header"
        )

    def header(self) -> Record | None:
        """The likeliest header above the data, or None if the table seems to have none."""
        if not self._numeric:
            named = [record for record in self.records if self._names_most(record)]
            plain = [record for record in named if not record.is_comment]
            return next(iter([record for record in plain if self._fits(record)] or named), self.records[0])
        above = self.records[: next((at for at, r in enumerate(self.records) if self._is_data(r)), None)]
        candidates = [record for record in above if self._names_most(record) and self._is_wordy(record)]
        # Of equals the first wins: a wrong choice then leaves words in the data, which is an error.
        return max(
            candidates, key=lambda r: (self._fits(r), self._count(r, -1), not r.is_comment), default=None
        )

    def end_of_title(self) -> int:
        """In a table with no header, the number of the last row of its title."""
        end = 0
        for record in self.records:
            kinds = self._kinds[record.number]
            is_prose = kinds.count(-1) > kinds.count(1) and len(kinds) != self.width
            is_padded = self.width > 1 and not any(record.cells[1:]) and self._count(record, -1)
            if not (record.is_comment or is_prose or is_padded):
                break
            end = record.number
        return end

    def may_be_numbers(self, record: Record) -> bool:
        """Whether a header could as well be a row of numbers with a typing error."""
        mistyped = all(re.match(r"[+-]?\.?\d", cell) for cell in record.cells)
        return (mistyped or 1 in self._kinds[record.number]) and not self._is_pandas_default(record)

    def _under(self, header: Record) -> Heading:
        """The heading, with any row of units or labels that plainly stands between the names and the data."""
        below = [record for record in self.records if record.number > header.number and not record.is_comment]
        if len(below) < 2 or 1 in self._kinds[below[0].number]:
            return Heading(header.cells, header.number)
        second, rest = below[0], [self._kinds[record.number] for record in below[1:]]
        words = [
            second.cells[at]
            for at, kind in enumerate(self._kinds[second.number])
            if kind == -1 and {kinds[at] for kinds in rest if at < len(kinds)} - {0} == {1}
        ]
        if len(set(words)) < 2 and not (words and all(map(_UNIT.fullmatch, words))):
            return Heading(header.cells, header.number)
        note = f"{self._source.row_word} {second.number} was left out, as units or labels under the names"
        return Heading(header.cells, second.number, (note,))

    def _given_names(self) -> list[str]:
        names = list(self._source.options.columns or ())
        rows = [record for record in self.records if len(record.cells) == self.width]
        if len(names) > self.width or any(any(record.cells[len(names) :]) for record in rows):
            raise InputError(
                f"{self._source.label} has {self.width} columns, but --columns names {len(names)}"
            )
        return names

    def _end_of_unwanted_heading(self) -> int:
        """One --columns serves every file of a fit, and some of them may have that very header."""
        header = self.header()
        keys = [column_key(name) for name in self._source.options.columns or ()]
        if header and [column_key(cell) for cell in header.cells if cell] == keys:
            return header.number
        end = self.end_of_title()
        if header and header.number > end and self._count(header, -1) and not self._count(header, 1):
            where = f"{self._source.row_word} {header.number}"
            advice = f"drop --columns, or add --header-row {header.number} to replace it"
            raise PrivateInputError(
                f"{self._source.label}: {where} looks like a header ({listed(header.cells, 4)}): {advice}"
            )
        return end

    def _count(self, record: Record, kind: int) -> int:
        kinds = self._kinds[record.number]
        return sum(at < len(kinds) and kinds[at] == kind for at in self._numeric)

    def _fits(self, record: Record) -> bool:
        return len(record.cells) > max(self._used, default=0) and not any(record.cells[self.width :])

    def _is_data(self, record: Record) -> bool:
        if record.is_comment or len(record.cells) != self.width or self._is_pandas_default(record):
            return False
        return not self._count(record, -1) and 2 * self._count(record, 1) > len(self._numeric)

    def _is_wordy(self, record: Record) -> bool:
        words = self._count(record, -1)
        return words >= max(self._count(record, 1), 1) or self._is_pandas_default(record)

    def _is_pandas_default(self, record: Record) -> bool:
        numbered = record.cells == ["", *map(str, range(self.width - 1))]
        return numbered and record is self.records[0] and self.records[-1].cells[0] != ""

    def _names_most(self, record: Record) -> bool:
        # The first column often goes unnamed, when it holds row numbers.
        return 2 * (1 + sum(map(bool, record.cells[1:]))) > len(self._used)


def _kind(cell: str, missing: frozenset[str]) -> int:
    if cell in missing or TAGGED_MISSING.fullmatch(cell):
        return 0
    return 1 if read_number(cell) or is_ornamented(cell) else -1
