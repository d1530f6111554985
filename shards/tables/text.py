"""Reads a table from a delimited text file."""

from pathlib import Path

import pandas as pd

from fedlsq.shards.names import quoted
from fedlsq.shards.tables.table import Table, notes_left_out
from fedlsq.shards.text.cells import ColumnCleaner, Series
from fedlsq.shards.text.decoding import UNDECODED
from fedlsq.shards.text.delimited import TextColumns, TextFile
from fedlsq.shards.text.footer import looks_like_summary
from fedlsq.shards.text.header import Heading
from fedlsq.shards.text.numbers import read_number
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError, PrivateInputError


class TextTable(Table):
    """A table in a CSV file or the like. The text is held in memory, and columns are parsed as needed."""

    def __init__(self, path: Path, options: TableOptions) -> None:
        file = TextFile(path, options, is_table=True)
        self._decoding_fault = file.decoding_fault
        start_of_notes = file.cut_notes()
        heading, self._columns = _heading_and_columns(file)
        super().__init__(self._columns.source, heading.names)
        self._notes += [*heading.notes, *notes_left_out(start_of_notes, file.source)]
        if any(UNDECODED in name for name in heading.names):
            self._notes.append("the name of a column could not be decoded: if it is needed, give --encoding")
        self._is_suspect = any(
            looks_like_summary(last.cells, file.sample.records) for last in file.last_records()[-5:]
        )
        self._count = len(self._columns)
        # What each quoted column that has been used loses as numbers, by its position.
        self._losses: dict[int, str | None] = {}

    def _content_digest(self) -> bytes:
        return self._columns.digest()

    def _raw(self, positions: list[int]) -> pd.DataFrame:
        # A spare delimiter in the header makes a column that has no name, and that no row has.
        return self._columns.raw([at for at in positions if at < self._columns.width])

    def _clean(self, position: int, stored: Series) -> Series:
        if self._decoding_fault and any(UNDECODED in cell for cell in stored if isinstance(cell, str)):
            raise PrivateInputError(
                self._decoding_fault,
                f"column {quoted(self._headers[position])} cannot be decoded; the site's own log says why",
            )
        return super()._clean(position, stored)

    def _loss_as_numbers(self, position: int) -> str | None:
        # Every cell of this format is text, so only quotes can show that one was meant as text.
        cleaned = self._cleaned.get(position)
        if cleaned is None or isinstance(cleaned.dtype, pd.CategoricalDtype):
            return None
        if position not in self._columns.quoted_as_text:
            return None
        if position not in self._losses:
            cleaner = ColumnCleaner(self._headers[position], self._source)
            cleaner.observe(self._columns.as_text(position))
            self._losses[position] = cleaner.loss_as_numbers()
        return self._losses[position]

    def _matched_codes(self) -> set[str]:
        # Among numbers, pandas takes a word for missing before a cleaner can see it, so search the text.
        words = [given for given in self._source.options.missing if not read_number(given.strip())]
        return super()._matched_codes() | {word for word in words if self._columns.holds(word)}


def _heading_and_columns(file: TextFile) -> tuple[Heading, TextColumns]:
    """Find the file's header and check its rows. If that fails, blame the likeliest cause."""
    try:
        return _split_at_heading(file)
    except InputError:
        if file.decoding_fault:
            raise InputError(file.decoding_fault) from None
        raise


def _split_at_heading(file: TextFile) -> tuple[Heading, TextColumns]:
    heading = file.with_row_names(file.sample.heading())
    undecoded = [name for name in heading.names if UNDECODED in name]
    if file.decoding_fault and 2 * len(undecoded) >= len(heading.names):
        # Hardly a job could name its columns, and "no such column" would hide the cause.
        raise InputError(file.decoding_fault)
    return heading, TextColumns(file, heading)
