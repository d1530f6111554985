"""Reads a table from a delimited text file."""

from pathlib import Path

import pandas as pd

from fedlsq.shards.tables.table import Table, notes_left_out
from fedlsq.shards.text.delimited import TextColumns, TextFile
from fedlsq.shards.text.footer import looks_like_summary
from fedlsq.shards.text.numbers import read_number
from fedlsq.shards.text.options import TableOptions


class TextTable(Table):
    """A table in a CSV file or the like. The text is held in memory, and columns are parsed as needed."""

    def __init__(self, path: Path, options: TableOptions) -> None:
        file = TextFile(path, options)
        start_of_notes = file.cut_notes()
        heading = file.with_row_names(file.sample.heading())
        super().__init__(file.source, heading.names)
        self._columns = TextColumns(file, heading)
        self._source = self._columns.source
        self._notes += [*heading.notes, *notes_left_out(start_of_notes, file.source)]
        self._is_suspect = any(
            looks_like_summary(last.cells, file.sample.records) for last in file.last_records()[-5:]
        )
        self._count = len(self._columns)

    def _content_digest(self) -> bytes:
        return self._columns.digest()

    def _raw(self, positions: list[int]) -> pd.DataFrame:
        return self._columns.raw(positions)

    def _as_stored(self, positions: list[int]) -> pd.DataFrame:
        # A spare delimiter in the header makes a column that no row has.
        return self._raw([at for at in positions if at < self._columns.width])

    def _matched_codes(self) -> set[str]:
        # Among numbers, pandas takes a word for missing before a cleaner can see it, so search the text.
        words = [given for given in self._source.options.missing if not read_number(given.strip())]
        return super()._matched_codes() | {word for word in words if self._columns.holds(word)}
