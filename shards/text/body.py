"""Finds the rows of data in a delimited text file, and checks that each has the right number of cells.

pandas, which parses the rows afterwards, would pad a short row and drop the end of a long one without a
word. Nor does it count lines, which error messages need.
"""

import csv
import io
import re
from array import array
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from fedlsq.shards.text.layout import NO_DELIMITER
from fedlsq.shards.text.records import COMMENT, csv_reader
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array

# What a blank line may hold besides delimiters. The last two bytes are a no-break space in UTF-8.
_PADDING = b' \t\f"\xc2\xa0'


class Body(NamedTuple):
    """The rows of data of a text file, without its heading, its comments and its blank lines."""

    # The rows are `data[start:]`, which saves copying a file from which nothing has to be cut.
    data: bytes
    start: int
    # For each row, the number of the line in the file on which it starts.
    lines: Array


def checked_body(data: bytes, after: int, delimiter: str, width: int, label: str) -> Body:
    """Find the rows below the record that starts on line `after`. Each must have `width` cells."""
    stream = io.BytesIO(data)
    numbered = enumerate(stream, start=1)
    for number, line in islice(numbered, after):
        if number == after and b'"' in line and not COMMENT.match(line.decode()):
            # A quoted name may hold a line break. Reading the record moves the stream past all of it.
            next(csv_reader(chain([line.decode()], (more.decode() for _, more in numbered)), delimiter))
    if count := _count_plain_rows(data, stream.tell(), delimiter, width):
        first = data.count(b"\n", 0, stream.tell()) + 1
        return Body(data, stream.tell(), np.arange(first, first + count))
    return _check_line_by_line(data, stream, _CellCounter(delimiter, numbered, label), width)


def _count_plain_rows(data: bytes, start: int, delimiter: str, width: int) -> int:
    """The number of lines from `start` on, if each is plainly one full row, and otherwise 0.

    This checks an ordinary file without a loop in Python.
    """
    mark = delimiter.encode()
    # A line that has nothing but padding, or nothing before a comment mark.
    unusual = re.compile(rb"[%b]*(?:[\n#%%]|\Z)" % re.escape(_PADDING + mark))
    has_last_newline = data.endswith(b"\n")
    end = len(data) - 1 if has_last_newline else len(data)
    if delimiter == " " or unusual.match(data, start):
        return 0
    if re.compile(b"\n" + unusual.pattern).search(data, start, end):
        return 0
    # The skeleton is the text with nothing left but its delimiters, quotes and line ends.
    content = bytes(set(range(256)) - set(b'\n"' + mark))
    skeleton = data.translate(None, content)[len(data[:start].translate(None, content)) :]
    # A pair of quotes with no delimiter between them hides nothing.
    skeleton = skeleton.replace(b'""', b"")
    if not has_last_newline:
        skeleton += b"\n"
    count = len(skeleton) // width
    return count if skeleton == (mark * (width - 1) + b"\n") * count else 0


def _check_line_by_line(data: bytes, stream: io.BytesIO, counter: "_CellCounter", width: int) -> Body:
    """Check each row from the stream's position on, and cut out blank lines and comments."""
    mark = counter.delimiter.encode()
    blank_bytes = _PADDING + b"\n" + mark
    unusual_starts = frozenset(blank_bytes + b"#%")
    is_spaced = counter.delimiter == " "
    lines = array("q")
    # The stretches of `data` that hold rows, and the start of the one that is being read.
    spans = []
    start = stream.tell()
    for number, line in counter.lines:
        found = counter.count(line, number) if is_spaced or b'"' in line else line.count(mark) + 1
        if found != width or line[0] in unusual_starts:
            is_blank = not line.strip(blank_bytes) and line.count(b'"') % 2 == 0
            # A full row that starts with # is data, unless any line of prose could pass for a row.
            may_be_comment = found != width or width == 1 or is_spaced
            if is_blank or (may_be_comment and COMMENT.match(line.decode())):
                spans.append((start, stream.tell() - len(line)))
                start = stream.tell()
                continue
            if found != width:
                raise _wrong_width(counter.label, number, found, width, counter.delimiter)
        lines.append(number)
    spans.append((start, len(data)))
    spans = [(begin, end) for begin, end in spans if begin < end]
    if len(spans) == 1 and spans[0][1] == len(data):
        return Body(data, spans[0][0], np.array(lines))
    return Body(b"".join(memoryview(data)[begin:end] for begin, end in spans), 0, np.array(lines, np.int64))


class _CellCounter:
    """Counts the cells of a record that has quotes, or that is delimited by spaces."""

    def __init__(self, delimiter: str, lines: Iterator[tuple[int, bytes]], label: str) -> None:
        self.delimiter = delimiter
        # The file's remaining lines with their numbers, from which a quoted cell may take further ones.
        self.lines = lines
        self.label = label
        self._mark = delimiter.encode()
        edge = rb"\s" if delimiter == " " else re.escape(self._mark) + rb"\n"
        # A whole cell in quotes, between two delimiters or the ends of the line.
        self._quoted_cell = re.compile(rb'"(?<![^%b]")[^"]*(?:""[^"]*)*" *?(?![^%b])' % (edge, edge))

    def count(self, line: bytes, number: int) -> int:
        """The number of cells in the record that starts with this line."""
        bare = self._quoted_cell.sub(b"x", line)
        if b'"' not in bare or COMMENT.match(line.decode()):
            return len(bare.split()) if self.delimiter == " " else bare.count(self._mark) + 1
        if self.delimiter != " " and all(cell.count(b'"') % 2 == 0 for cell in bare.split(self._mark)):
            # Quotes that pair up within a cell, as in `"Big" Joe`, hide no delimiter.
            return bare.count(self._mark) + 1
        lines = chain([line], (more for _, more in self.lines))
        # The csv module takes padding after a closing quote for a fault.
        padding = re.compile(rf'" +(?={re.escape(self.delimiter)}|$)')
        unpadded = (padding.sub('"', each.decode()) for each in lines)
        try:
            return len(next(csv_reader(unpadded, self.delimiter, strict=True)))
        except csv.Error:
            raise InputError(
                f"{self.label}, line {number}: a quote is not closed where its cell ends"
            ) from None


def _wrong_width(label: str, line: int, found: int, width: int, delimiter: str) -> InputError:
    name = {" ": "spaces", "\t": "tabs", NO_DELIMITER: "nothing"}.get(delimiter, repr(delimiter))
    cause = (
        "a cell may hold the delimiter without quotes" if found > width else "it may be cut short, or a note"
    )
    cells = "1 cell" if found == 1 else f"{found} cells"
    return InputError(
        f"{label}, line {line} has {cells} where {width} are expected (split at {name}): {cause}"
    )
