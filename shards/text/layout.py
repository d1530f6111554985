"""Finds out the delimiter and the decimal mark of a text file from its first lines."""

import io
import re
from collections.abc import Sequence
from itertools import islice

from fedlsq.shards.text.header import SAMPLE_ROWS, TextRecord, usual_width
from fedlsq.shards.text.numbers import read_number
from fedlsq.shards.text.options import TableOptions
from fedlsq.shards.text.records import split_records

# The delimiters that are tried. A space stands for any run of spaces and tabs. Earlier ones win a tie.
DELIMITERS = "\t;|, "
# The delimiter of a file with one column. It is ASCII's unit separator, which no text has.
NO_DELIMITER = "\x1f"
# Of a file with long lines, only about so many bytes are looked at.
SAMPLE_BYTES = 2**16


def without_declaration(data: bytes) -> tuple[bytes, str | None]:
    """Blank a first line such as `sep=;`, which Excel understands, and return the delimiter that it names."""
    declared = re.match(rb'"?sep=([\t;|,])"? *(?=\n)', data)
    if declared is None:
        return data, None
    return data[declared.end() :], declared[1].decode()


def sample_records(data: bytes, delimiter: str | None, options: TableOptions) -> tuple[str, list[TextRecord]]:
    """Choose the delimiter unless one is given, and return it with the first records as it splits them."""
    lines = _first_lines(data, options.header_row or 0)
    if delimiter:
        return delimiter, list(split_records(lines, delimiter))
    present = [mark for mark in DELIMITERS if any(mark in line for line in lines)]
    splits = {mark: list(split_records(lines, mark)) for mark in present}
    scores = {mark: _score(records, mark, options) for mark, records in splits.items() if records}
    best = max(scores, key=lambda mark: scores[mark], default=None)
    if best is None or scores[best] == 0:
        return NO_DELIMITER, list(split_records(lines, NO_DELIMITER))
    return best, splits[best]


def decimal_marks(records: Sequence[TextRecord]) -> set[str]:
    """The decimal marks that cells prove: 1,5 proves a comma, but 1,500 proves nothing."""
    found = (read_number(cell) for record in records for cell in record.cells)
    return {number.proven_mark for number in found if number and number.proven_mark}


def _first_lines(data: bytes, header_row: int) -> list[str]:
    """The lines from which the layout is judged. However long they are, they reach past the header."""
    lines = []
    size = 0
    for line in islice(io.BytesIO(data), SAMPLE_ROWS + header_row):
        lines.append(line.decode())
        size += len(line)
        if size > SAMPLE_BYTES and len(lines) > 5 + header_row:
            break
    return lines


def _score(records: list[TextRecord], delimiter: str, options: TableOptions) -> float:
    """Rate how well a delimiter has split these records, with 0 if it cannot be the right one.

    The right delimiter gives rows of one width, and cells that are numbers.
    """
    width = usual_width(records)
    rows = [record.cells for record in records if not record.is_comment] or [records[0].cells]
    if width == 1:
        # A header wider than its rows is reported as such, rather than read as one long name.
        splits_header = delimiter != " " and len(rows[0]) > 1 and _number_share(rows[:1]) == 0
        return 0.01 if splits_header else 0
    even = [cells for cells in rows if len(cells) == width]
    numbers = _number_share(even[-20:])
    if delimiter in ", " and _is_one_column(rows, delimiter, numbers, options):
        return 0
    score = len(even) / len(rows) + numbers
    # Spaces also stand inside cells, so they have to do clearly better.
    return 0.9 * score if delimiter == " " else score


def _number_share(rows: list[list[str]]) -> float:
    """The share of numbers among the filled cells in the first hundred columns of these rows."""
    cells = [cell for row in rows for cell in row[:100] if cell]
    return sum(read_number(cell) is not None for cell in cells) / max(len(cells), 1)


def _is_one_column(rows: list[list[str]], delimiter: str, number_share: float, options: TableOptions) -> bool:
    """Whether the file has one column, in which commas are decimal marks or spaces stand between words."""
    if options.columns is not None:
        return len(options.columns) == 1 and all(read_number(delimiter.join(row)) for row in rows[1:])
    if delimiter == " " and number_share == 0:
        return len({len(row) for row in rows}) > 1
    has_one_name = len(rows[0]) == 1 or options.decimal == delimiter
    cells = [delimiter.join(row) for row in rows[1:]]
    return has_one_name and all(read_number(cell) or cell in options.missing_words for cell in cells)
