"""How a delimited text file is laid out: its delimiter, its decimal mark, and where its rows are."""

import csv
import io
import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from fedlsq.shards.names import trimmed
from fedlsq.shards.text.header import SAMPLE_ROWS, Record, usual_width
from fedlsq.shards.text.numbers import read_number
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array

# A space stands for any run of spaces and tabs. Earlier ones win a tie.
DELIMITERS = "\t;|, "
# The delimiter of a file with one column: the unit separator, which no text has.
NO_DELIMITER = "\x1f"
SAMPLE_BYTES = 2**16
_PADDING = b' \t\f"\xc2\xa0'
# The space tells a comment from #N/A, and from a column named #.
_COMMENT = re.compile(r" *[#%]+(?: +|$)")


class Body(NamedTuple):
    """The data rows alone, from `start` on, and the line in the file of each."""

    data: bytes
    start: int
    lines: Array


def without_declaration(data: bytes) -> tuple[bytes, str | None]:
    """The text with Excel's first line `sep=;` blanked, and the delimiter that the line names."""
    declared = re.match(rb'"?sep=([\t;|,])"? *(?=\n)', data)
    return (data[declared.end() :], declared[1].decode()) if declared else (data, None)


def sample_records(data: bytes, delimiter: str | None, options: TableOptions) -> tuple[str, list[Record]]:
    """The delimiter, and the first records as it splits them."""
    lines, size = [], 0
    for line in islice(io.BytesIO(data), SAMPLE_ROWS + (options.header_row or 0)):
        lines.append(line.decode())
        size += len(line)
        if size > SAMPLE_BYTES and len(lines) > 5 + (options.header_row or 0):
            break
    if delimiter:
        return delimiter, list(_records(lines, delimiter))
    splits = {mark: list(_records(lines, mark)) for mark in DELIMITERS if any(mark in line for line in lines)}
    scores = {mark: _score(records, mark, options) for mark, records in splits.items() if records}
    best = max(scores, key=scores.__getitem__, default=None)
    if best is None or not scores[best]:
        return NO_DELIMITER, list(_records(lines, NO_DELIMITER))
    return best, splits[best]


def decimal_marks(records: Sequence[Record]) -> set[str]:
    """The decimal marks that cells prove: 1,5 proves a comma, but 1,500 proves nothing."""
    found = (read_number(cell) for record in records for cell in record.cells)
    return {number.proves for number in found if number and number.proves}


def last_records(data: bytes, delimiter: str, count: int) -> list[Record]:
    """About the last `count` lines, numbered as in the file."""
    start = len(data)
    for _ in range(count):
        start = max(data.rfind(b"\n", 0, start), 0)
    lines, before = data[start:].decode().split("\n"), data.count(b"\n", 0, start)
    # Each line by itself, since the first may be the end of a quoted cell.
    return [
        record._replace(number=before + at)
        for at, line in enumerate(lines, start=1)
        for record in _records([line], delimiter)
    ]


def before_line(data: bytes, number: int) -> bytes:
    end = len(data)
    for _ in range(data.count(b"\n") - number + 2):
        end = data.rfind(b"\n", 0, end)
    return data[: end + 1]


def _reader(lines: Iterator[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _records(lines: list[str], delimiter: str) -> Iterator[Record]:
    numbered = enumerate(lines, start=1)
    for number, line in numbered:
        comment = _COMMENT.match(line)
        rest = () if comment else (line for _, line in numbered)
        try:
            cells = next(_reader(chain([line[comment.end() if comment else 0 :]], rest), delimiter), [])
        except csv.Error:
            cells = [line]  # A cell too long for the csv module: this is not the delimiter.
        if any(cells := [trimmed(cell) for cell in cells]):
            yield Record(number, cells, bool(comment))


def _score(records: list[Record], delimiter: str, options: TableOptions) -> float:
    """The right delimiter gives rows of one width, and cells that are numbers. 0 if it cannot be right."""
    width = usual_width(records)
    rows = [record.cells for record in records if not record.is_comment] or [records[0].cells]
    if width == 1:
        # A header wider than its rows is reported as such, rather than read as one long name.
        return 0.01 if delimiter != " " and len(rows[0]) > 1 and _number_share(rows[:1]) == 0 else 0
    even = [cells for cells in rows if len(cells) == width]
    numbers = _number_share(even[-20:])
    if delimiter in ", " and _is_one_column(rows, delimiter, numbers, options):
        return 0
    # Spaces also stand inside cells, so they have to do clearly better.
    return (len(even) / len(rows) + numbers) * (0.9 if delimiter == " " else 1)


def _number_share(rows: list[list[str]]) -> float:
    cells = [cell for row in rows for cell in row[:100] if cell]
    return sum(read_number(cell) is not None for cell in cells) / max(len(cells), 1)


def _is_one_column(rows: list[list[str]], delimiter: str, numbers: float, options: TableOptions) -> bool:
    """Whether the commas are decimal marks, or the spaces stand between words."""
    if options.columns is not None:
        return len(options.columns) == 1 and all(read_number(delimiter.join(row)) for row in rows[1:])
    if delimiter == " " and not numbers:
        return len({len(row) for row in rows}) > 1
    has_one_name = len(rows[0]) == 1 or options.decimal == delimiter
    cells = [delimiter.join(row) for row in rows[1:]]
    return has_one_name and all(read_number(cell) or cell in options.missing_words for cell in cells)


def checked_body(data: bytes, after: int, delimiter: str, width: int, label: str) -> Body:
    """The rows below the record that starts on line `after`, each of which must have `width` cells.

    pandas would pad a short row and drop the end of a long one, and it does not count lines.
    """
    stream = io.BytesIO(data)
    numbered = enumerate(stream, start=1)
    for number, line in islice(numbered, after):
        if number == after and b'"' in line and not _COMMENT.match(line.decode()):
            next(_reader(chain([line.decode()], (more.decode() for _, more in numbered)), delimiter))
    if count := _regular_lines(data, stream.tell(), delimiter, width):
        first = data.count(b"\n", 0, stream.tell()) + 1
        return Body(data, stream.tell(), np.arange(first, first + count))
    return _walk_lines(data, stream, _CellCounter(delimiter, numbered, label), width)


def _regular_lines(data: bytes, start: int, delimiter: str, width: int) -> int:
    """The number of lines from `start` on, if each is plainly one full row, or else 0. A shortcut."""
    mark = delimiter.encode()
    # A line that has nothing but padding, or nothing before a comment mark.
    unusual = re.compile(rb"[%b]*(?:[\n#%%]|\Z)" % re.escape(_PADDING + mark))
    end = len(data) - data.endswith(b"\n")
    if delimiter == " " or unusual.match(data, start):
        return 0
    if re.compile(b"\n" + unusual.pattern).search(data, start, end):
        return 0
    content = bytes(set(range(256)) - set(b'\n"' + mark))
    skeleton = data.translate(None, content)[len(data[:start].translate(None, content)) :]
    # A pair of quotes with no delimiter between them hides nothing.
    skeleton = skeleton.replace(b'""', b"") + (b"\n" if end == len(data) else b"")
    count = len(skeleton) // width
    return count if skeleton == (mark * (width - 1) + b"\n") * count else 0


def _walk_lines(data: bytes, stream: io.BytesIO, count_cells: "_CellCounter", width: int) -> Body:
    delimiter, label = count_cells.delimiter, count_cells.label
    mark = delimiter.encode()
    blank = _PADDING + b"\n" + mark
    unusual = frozenset(blank + b"#%")
    plain = delimiter != " "
    lines, spans, start = array("q"), [], stream.tell()
    for number, line in count_cells.lines:
        found = line.count(mark) + 1 if plain and b'"' not in line else count_cells(line, number)
        if found != width or line[0] in unusual:
            is_blank = not line.strip(blank) and line.count(b'"') % 2 == 0
            if is_blank or _is_comment(line, found != width or width == 1 or not plain):
                spans.append((start, stream.tell() - len(line)))
                start = stream.tell()
                continue
            if found != width:
                raise _ragged(label, number, found, width, delimiter)
        lines.append(number)
    spans = [(begin, end) for begin, end in [*spans, (start, len(data))] if begin < end]
    if len(spans) == 1 and spans[0][1] == len(data):
        return Body(data, spans[0][0], np.array(lines))
    return Body(b"".join(memoryview(data)[begin:end] for begin, end in spans), 0, np.array(lines, np.int64))


def _is_comment(line: bytes, cannot_be_data: bool) -> bool:
    return cannot_be_data and _COMMENT.match(line.decode()) is not None


class _CellCounter:
    """Counts the cells of a record that has quotes. A quoted cell may take up further lines."""

    def __init__(self, delimiter: str, lines: Iterator[tuple[int, bytes]], label: str) -> None:
        self.delimiter, self.lines, self.label = delimiter, lines, label
        self._mark = delimiter.encode()
        edge = rb"\s" if delimiter == " " else re.escape(self._mark) + rb"\n"
        self._quoted = re.compile(rb'"(?<![^%b]")[^"]*(?:""[^"]*)*" *?(?![^%b])' % (edge, edge))

    def __call__(self, line: bytes, number: int) -> int:
        bare = self._quoted.sub(b"x", line)
        if b'"' not in bare or _COMMENT.match(line.decode()):
            return len(bare.split()) if self.delimiter == " " else bare.count(self._mark) + 1
        lines = chain([line], (more for _, more in self.lines))
        # The csv module takes padding after a closing quote for a fault.
        padding = re.compile(rf'" +(?={re.escape(self.delimiter)}|$)')
        try:
            return len(next(_reader((padding.sub('"', ln.decode()) for ln in lines), self.delimiter, True)))
        except csv.Error:
            raise InputError(
                f"{self.label}, line {number}: a quote is not closed where its cell ends"
            ) from None


def _ragged(label: str, line: int, found: int, width: int, delimiter: str) -> InputError:
    name = {" ": "spaces", "\t": "tabs", NO_DELIMITER: "nothing"}.get(delimiter, repr(delimiter))
    cause = (
        "a cell may hold the delimiter without quotes" if found > width else "it may be cut short, or a note"
    )
    cells = "1 cell" if found == 1 else f"{found} cells"
    return InputError(
        f"{label}, line {line} has {cells} where {width} are expected (split at {name}): {cause}"
    )
