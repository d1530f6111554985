"""Splits lines of delimited text into records, at a delimiter that is already known."""

import csv
import re
from collections.abc import Iterator
from itertools import chain

from fedlsq.shards.names import trimmed
from fedlsq.shards.text.header import TextRecord
from fedlsq.shards.text.numbers import read_number

# The mark at the start of a comment. The space after it tells a comment from #N/A, and from a column named #.
COMMENT = re.compile(r" *[#%]+(?: +|$)")


def allow_long_cells(size: int) -> None:
    """Let the csv module read a cell of this size, such as a doctor's letter. Its limit is global."""
    csv.field_size_limit(max(csv.field_size_limit(), min(size, 2**31 - 1)))


def with_doubled_quotes(data: bytes, delimiters: str) -> bytes:
    r"""Rewrite a quote inside a quoted cell from \" to "", if the file is written so, as by R's write.table.

    It is only if that accounts for all its quotes, and doubling does not: "C:\data\" is an ordinary cell.
    """
    if b'\\"' not in data:
        return data
    edge = re.escape(delimiters.encode()) + rb"\n"
    doubled = re.compile(rb'"(?<![^%b]")(?:[^"]++|"")*+"(?![^%b])' % (edge, edge))
    escaped = re.compile(rb'"(?<![^%b]")((?:[^"\\]++|\\"|\\)*)"(?![^%b])' % (edge, edge))
    if b'"' not in doubled.sub(b"", data) or b'"' in escaped.sub(b"", data):
        return data
    return escaped.sub(lambda cell: b'"%b"' % cell[1].replace(b'\\"', b'""'), data)


def csv_reader(lines: Iterator[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    """The standard library's reader, for which a space as the delimiter means any run of spaces and tabs."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def split_records(lines: list[str], delimiter: str) -> Iterator[TextRecord]:
    """The records of these lines, without the blank ones. A quoted cell may take up several lines."""
    numbered = enumerate(lines, start=1)
    for number, line in numbered:
        comment = COMMENT.match(line)
        if comment:
            own_lines = iter([line[comment.end() :]])
        else:
            # The reader takes further lines only while a quote is open, and this loop then skips them.
            own_lines = chain([line], (later for _, later in numbered))
        try:
            cells = next(csv_reader(own_lines, delimiter), [])
        except csv.Error:
            cells = [line]  # The csv module cannot split this line, so this is not the delimiter.
        cells = [trimmed(cell) for cell in cells]
        if any(cells):
            yield TextRecord(number, cells, bool(comment))


def quoted_as_text(rows: str, delimiter: str) -> set[int]:
    """The positions of the cells in quotes, if these rows also have numbers without, as R's write.csv has.

    Quotes around every cell say nothing about any. The last line is left out, as it may be cut off.
    """
    stand_in = "<quoted>"
    lines = re.sub(r'"(?:[^"]++|"")*+"', stand_in, rows).split("\n")[:-1]
    cells = [pair for record in split_records(lines, delimiter) for pair in enumerate(record.cells)]
    if not any(read_number(cell) for _, cell in cells):
        return set()
    return {position for position, cell in cells if cell == stand_in}


def last_records(data: bytes, delimiter: str, count: int) -> list[TextRecord]:
    """The records of about the last `count` lines, numbered as in the file."""
    start = len(data)
    for _ in range(count):
        start = max(data.rfind(b"\n", 0, start), 0)
    lines = data[start:].decode().split("\n")
    lines_before = data.count(b"\n", 0, start)
    # Each line is split by itself, since the first may be the end of a quoted cell.
    return [
        record._replace(number=lines_before + at)
        for at, line in enumerate(lines, start=1)
        for record in split_records([line], delimiter)
    ]


def before_line(data: bytes, number: int) -> bytes:
    """The text above the line with this number, which is looked for from the end."""
    end = len(data)
    for _ in range(data.count(b"\n") - number + 2):
        end = data.rfind(b"\n", 0, end)
    return data[: end + 1]
