"""Reads the columns of a delimited text file as they are written. `cells` cleans them afterwards."""

import hashlib
import io
import warnings
from dataclasses import replace
from functools import cached_property
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import pandas as pd

from fedlsq.shards.dates import iso_days
from fedlsq.shards.opening import reading
from fedlsq.shards.text.body import checked_body
from fedlsq.shards.text.cells import is_numeric
from fedlsq.shards.text.decoding import read_text
from fedlsq.shards.text.footer import FOOTER_ROWS, start_of_notes
from fedlsq.shards.text.header import FirstRecords, Heading, TextRecord
from fedlsq.shards.text.layout import DELIMITERS, decimal_marks, sample_records, without_declaration
from fedlsq.shards.text.long_integers import has_long_values, with_exact_integers
from fedlsq.shards.text.numbers import read_number
from fedlsq.shards.text.options import TableOptions
from fedlsq.shards.text.records import (
    allow_long_cells,
    before_line,
    last_records,
    quoted_as_text,
    with_doubled_quotes,
)
from fedlsq.shards.text.source import TableSource
from fedlsq.solvers.errors import InputError

# Before 3.1, pandas by default gets the last bits of a number wrong.
_PANDAS_VERSION = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}
# So many bytes of the first rows show which columns are in quotes.
_QUOTING_SAMPLE = 2**16


class TextFile:
    """The decoded text of a delimited file, with its delimiter and its first records.

    Bytes that cannot be decoded are an error at once in a matrix. If the file `is_table`, they are left for
    the caller to refuse once a column that has them is used, and `decoding_fault` holds the message.
    """

    def __init__(self, path: Path, options: TableOptions, is_table: bool = False) -> None:
        data, self.decoding_fault = read_text(path, options.encoding)
        if self.decoding_fault and not is_table:
            raise InputError(self.decoding_fault)
        allow_long_cells(len(data))
        data, declared = without_declaration(data)
        self.data = with_doubled_quotes(data, options.delimiter or declared or DELIMITERS)
        self.delimiter, records = sample_records(self.data, options.delimiter or declared, options, is_table)
        self.source = TableSource(str(path), options, "line")
        self.sample = FirstRecords(records, self.source)

    def last_records(self) -> list[TextRecord]:
        """The closing records, among which notes and summaries are looked for."""
        return last_records(self.data, self.delimiter, FOOTER_ROWS + 2)

    def cut_notes(self) -> int | None:
        """Leave out the prose under a table, and return the number of its first line if there is any."""
        start = start_of_notes(self.last_records(), self.sample.width)
        if start is None:
            return None
        data = before_line(self.data, start)
        if data.count(b'"') % 2:
            return None  # A quote is still open, so those lines are part of a cell.
        records = [record for record in self.sample.records if record.number < start]
        if len(records) < 2:
            return None
        self.data = data
        self.sample = FirstRecords(records, self.source)
        return start

    def with_row_names(self, heading: Heading) -> Heading:
        """Add an unnamed first column to the heading, if every row starts with a name of its own.

        R's write.table saves a table so: its header is one cell shorter than its rows.
        """
        rows = [record for record in self.sample.records if record.number > heading.end]
        if not rows or any(len(row.cells) != len(heading.names) + 1 for row in rows):
            return heading
        firsts = [row.cells[0] for row in rows]
        are_names = all(firsts) and len(set(firsts)) == len(firsts)
        if not are_names or not any(row.cells[-1] for row in rows):
            return heading
        named = heading._replace(names=["", *heading.names])
        first_line = next(islice(io.BytesIO(self.data), rows[0].number - 1, None))
        count_up = len(rows) > 2 and firsts == [str(at + 1) for at in range(len(rows))]
        if count_up:
            return named
        if self.delimiter == " " and any(_has_split_moment(row.cells) for row in rows):
            return heading
        if first_line.startswith(b'"'):
            return named
        # Otherwise the cell too many may be half of a number with a decimal comma.
        if self.delimiter == "," and any(map(read_number, firsts)):
            return heading
        note = "the header is one name short, so each row's first cell was left out, as that row's name"
        return named._replace(notes=(*heading.notes, note))


def _has_split_moment(cells: list[str]) -> bool:
    """Whether a date and its time are two cells. R's write.table puts no quotes around such a value."""
    return any(":" not in cell and iso_days(f"{cell} {after}") is not None for cell, after in pairwise(cells))


class TextColumns:
    """The rows of a text file under its heading. A column is parsed only when it is asked for."""

    def __init__(self, file: TextFile, heading: Heading) -> None:
        self._sample = [record for record in file.sample.records if record.number > heading.end]
        self._delimiter = file.delimiter
        decimal = file.source.options.decimal or self._shown_decimal()
        self.source = replace(file.source, decimal=decimal, first_row=heading.end + 1)
        self._headers = heading.names
        self.width = self._row_width(heading.names, file.sample.width)
        self._body = checked_body(file.data, heading.end, file.delimiter, self.width, self.source.label)
        self._index = pd.Index(self._body.lines)
        self._refuse_overflow(list(range(len(heading.names), self.width)))

    def __len__(self) -> int:
        return len(self._index)

    def holds(self, word: str) -> bool:
        """Whether this text occurs anywhere in the rows, even as part of a cell."""
        return self._body.data.find(word.encode(), self._body.start) >= 0

    @cached_property
    def quoted_as_text(self) -> set[int]:
        """The positions of the columns that the first rows mark as text, by putting them in quotes."""
        first_rows = self._body.data[self._body.start : self._body.start + _QUOTING_SAMPLE]
        return quoted_as_text(first_rows.decode(errors="replace"), self._delimiter)

    def as_text(self, position: int) -> "pd.Series[Any]":
        """Parse one column into the text of its cells, even if they are numbers."""
        return self._parse([position], [position])[position]

    def digest(self) -> bytes:
        """A SHA-256 hash of the names and the rows."""
        digest = hashlib.sha256(hashlib.sha256(repr(self._headers).encode()).digest())
        digest.update(memoryview(self._body.data)[self._body.start :])
        return digest.digest()

    def _shown_decimal(self) -> str | None:
        """The decimal mark that the first rows show, or None if they leave it in doubt."""
        marks = decimal_marks([record for record in self._sample if not record.is_comment])
        if len(marks) == 1:
            return marks.pop()
        # Semicolons come from places where 1.234 may well be a thousand and more.
        return None if marks or self._delimiter == ";" else "."

    def _row_width(self, names: list[str], usual: int) -> int:
        """The number of cells that each row must have.

        That is the number of names, unless the header or every row ends in a spare delimiter. It is then the
        `usual` width of the rows.
        """
        rows = [record.cells for record in self._sample if not record.is_comment]
        spare = all(len(cells) == usual and not any(cells[len(names) :]) for cells in rows)
        return usual if rows and spare and not any(names[usual:]) else len(names)

    def _refuse_overflow(self, spare: list[int]) -> None:
        """Check that the cells after the rows' spare delimiters are empty all the way down."""
        if not spare:
            return
        filled = self._parse(spare, []).notna().any(axis="columns")
        if filled.any():
            raise InputError(
                f"{self.source.label}, line {filled.idxmax()} has more cells than there are columns"
            )

    def raw(self, positions: list[int]) -> pd.DataFrame:
        """Parse these columns into a frame that is labelled by position and indexed by line number.

        A column of plain numbers comes back as numbers, and every other one as the text of its cells.
        """
        if not positions or self._index.empty:
            return pd.DataFrame(index=self._index, columns=positions, dtype=float)
        as_text = [at for at in positions if self._looks_like_text(at)]
        frame = self._parse(positions, as_text)
        doubtful = [at for at in positions if at not in as_text and not self._is_trusted(frame[at])]
        if doubtful:
            frame[doubtful] = self._parse(doubtful, doubtful)
        # pandas reads whole numbers as floats if one of them is missing.
        rounded = [
            at for at in positions if frame[at].dtype == float and has_long_values(frame[at].to_numpy())
        ]
        if rounded:
            texts = self._parse(rounded, rounded)
            for at in rounded:
                frame[at] = with_exact_integers(frame[at], texts[at])
        return frame

    def _looks_like_text(self, position: int) -> bool:
        """Whether the first rows already show that pandas cannot read this column as numbers."""
        options = self.source.options
        if options.is_text(self._headers[position]):
            return True
        cells = {record.cells[position] for record in self._sample[:20] if position < len(record.cells)}
        return not all(map(read_number, cells - options.missing_words))

    def _is_trusted(self, column: "pd.Series[Any]") -> bool:
        """Whether pandas has read a column as numbers that need no second look at their text."""
        if column.dtype.kind != "f":
            return is_numeric(column)
        return self.source.decimal is not None and not (column.abs() == float("inf")).any()

    def _parse(self, positions: list[int], as_text: list[int]) -> pd.DataFrame:
        """Have pandas parse the columns at `positions`, and leave those in `as_text` as text."""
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
