"""The columns of a delimited text file, before they are cleaned."""

import hashlib
import io
import warnings
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from fedlsq.shards.opening import reading
from fedlsq.shards.text.cells import Source, is_numeric
from fedlsq.shards.text.decoding import read_text
from fedlsq.shards.text.footer import FOOTER_ROWS, start_of_notes
from fedlsq.shards.text.header import Heading, Record, Sample
from fedlsq.shards.text.layout import (
    before_line,
    checked_body,
    decimal_marks,
    last_records,
    sample_records,
    without_declaration,
)
from fedlsq.shards.text.numbers import read_number
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError

# Before 3.1, pandas by default gets the last bits of a number wrong.
_PANDAS_VERSION = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}


class TextFile:
    """A decoded file, and what its first lines show."""

    def __init__(self, path: Path, options: TableOptions) -> None:
        self.data, declared = without_declaration(read_text(path, options.encoding))
        self.delimiter, records = sample_records(self.data, options.delimiter or declared, options)
        self.source = Source(str(path), options, "line")
        self.sample = Sample(records, self.source)

    def last_records(self) -> list[Record]:
        return last_records(self.data, self.delimiter, FOOTER_ROWS + 2)

    def cut_notes(self) -> int | None:
        """Leave out the prose under a table, and return the line where it starts."""
        start = start_of_notes(self.last_records(), self.sample.width)
        # After an odd number of quotes, those lines are part of a cell.
        if start is None or (data := before_line(self.data, start)).count(b'"') % 2:
            return None
        records = [record for record in self.sample.records if record.number < start]
        if len(records) < 2:
            return None
        self.data, self.sample = data, Sample(records, self.source)
        return start

    def with_row_names(self, heading: Heading) -> Heading:
        """R's write.table gives each row a name, and that column none."""
        rows = [record for record in self.sample.records if record.number > heading.end]
        if not rows or any(len(row.cells) != len(heading.names) + 1 for row in rows):
            return heading
        firsts, line = (
            [row.cells[0] for row in rows],
            next(islice(io.BytesIO(self.data), rows[0].number - 1, None)),
        )
        if len({*firsts, ""}) <= len(firsts) or not any(row.cells[-1] for row in rows):
            return heading
        named = heading._replace(names=["", *heading.names])
        if line.startswith(b'"') or (len(rows) > 2 and firsts == [str(at + 1) for at in range(len(rows))]):
            return named
        # Otherwise the cell too many may be half of a number with a decimal comma.
        if self.delimiter == "," and any(map(read_number, firsts)):
            return heading
        note = "the header is one name short, so each row's first cell was left out, as that row's name"
        return named._replace(notes=(*heading.notes, note))


class TextColumns:
    """The rows under a heading, read by column."""

    def __init__(self, file: TextFile, heading: Heading) -> None:
        self._sample = [record for record in file.sample.records if record.number > heading.end]
        self._delimiter = file.delimiter
        decimal = file.source.options.decimal or self._shown_decimal()
        self.source, self._headers = (
            replace(file.source, decimal=decimal, first_row=heading.end + 1),
            heading.names,
        )
        self.width = self._row_width(heading.names, file.sample.width)
        self._body = checked_body(file.data, heading.end, file.delimiter, self.width, self.source.label)
        self._index = pd.Index(self._body.lines)
        self._refuse_overflow(list(range(len(heading.names), self.width)))

    def __len__(self) -> int:
        return len(self._index)

    def holds(self, word: str) -> bool:
        return self._body.data.find(word.encode(), self._body.start) >= 0

    def digest(self) -> bytes:
        digest = hashlib.sha256(hashlib.sha256(repr(self._headers).encode()).digest())
        digest.update(memoryview(self._body.data)[self._body.start :])
        return digest.digest()

    def _shown_decimal(self) -> str | None:
        marks = decimal_marks([record for record in self._sample if not record.is_comment])
        if len(marks) == 1:
            return marks.pop()
        # Semicolons come from places where 1.234 may well be a thousand and more.
        return None if marks or self._delimiter == ";" else "."

    def _row_width(self, names: list[str], usual: int) -> int:
        """The header's width, unless it or every row ends in a spare delimiter."""
        rows = [record.cells for record in self._sample if not record.is_comment]
        spare = all(len(cells) == usual and not any(cells[len(names) :]) for cells in rows)
        return usual if rows and spare and not any(names[usual:]) else len(names)

    def _refuse_overflow(self, spare: list[int]) -> None:
        if spare and (filled := self._parse(spare, []).notna().any(axis="columns")).any():
            raise InputError(
                f"{self.source.label}, line {filled.idxmax()} has more cells than there are columns"
            )

    def raw(self, positions: list[int]) -> pd.DataFrame:
        """pandas reads plain numbers itself. Every other column comes back as its cells' text."""
        if not positions or self._index.empty:
            return pd.DataFrame(index=self._index, columns=positions, dtype=float)
        as_text = [at for at in positions if self._looks_like_text(at)]
        frame = self._parse(positions, as_text)
        doubtful = [at for at in positions if at not in as_text and not self._is_trusted(frame[at])]
        if doubtful:
            frame[doubtful] = self._parse(doubtful, doubtful)
        return frame

    def _looks_like_text(self, position: int) -> bool:
        options = self.source.options
        if options.is_text(self._headers[position]):
            return True
        cells = {record.cells[position] for record in self._sample[:20] if position < len(record.cells)}
        return not all(map(read_number, cells - options.missing_words))

    def _is_trusted(self, column: "pd.Series[Any]") -> bool:
        if column.dtype.kind != "f":
            return is_numeric(column)
        return self.source.decimal is not None and not (column.abs() == float("inf")).any()

    def _parse(self, positions: list[int], as_text: list[int]) -> pd.DataFrame:
        # In a column of text the cleaner decides what is missing, and sees what it was.
        words = [word for word in self.source.options.missing_words if not read_number(word)]
        missing: dict[Any, list[str]] = {at: [""] if at in as_text else words for at in positions}
        stream = io.BytesIO(self._body.data)
        stream.seek(self._body.start)
        with reading(self.source.label, "table"), warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # Such a column is read again as text.
            frame: pd.DataFrame = pd.read_csv(
                stream,
                sep=r"\s+" if self._delimiter == " " else self._delimiter,
                names=range(self.width),
                header=None,
                index_col=False,
                usecols=positions,
                dtype=dict.fromkeys(as_text, object),
                decimal=self.source.decimal or ".",
                na_values=missing,
                keep_default_na=False,
                skipinitialspace=True,
                engine="c",
                **_EXACT_FLOATS,
            )
            frame.index = self._index
        return frame
