"""A table in a delimited text file."""

from pathlib import Path

import pandas as pd

from fedlsq.shards.tables.table import Table
from fedlsq.shards.text.delimited import TextColumns, TextFile
from fedlsq.shards.text.options import TableOptions


class TextTable(Table):
    def __init__(self, path: Path, options: TableOptions) -> None:
        file = TextFile(path, options)
        heading = file.sample.heading()
        super().__init__(file.source, heading.names)
        self._columns = TextColumns(file, heading)
        self._source = self._columns.source

    def _content_digest(self) -> bytes:
        return self._columns.digest()

    def _raw(self, positions: list[int]) -> pd.DataFrame:
        return self._columns.raw(positions)
