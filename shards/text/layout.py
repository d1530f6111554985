"""Finds out the delimiter and the decimal mark of a text file from its first lines."""

import re
from collections.abc import Sequence
from functools import cached_property
from itertools import groupby, islice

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
# A line, together with any further lines that a quoted cell in it takes up.
_WHOLE_ROW = re.compile(
    rb"""(?!\Z) (?: [^"\n]++ | (?<![^\t;|,\ \n]) "(?:[^"]++|"")*+" (?![^\t;|,\ \n]) | " )*+ \n?""", re.VERBOSE
)


class _Split:
    """The first lines of a file, as one of the possible delimiters splits them."""

    def __init__(self, delimiter: str, records: list[TextRecord], options: TableOptions) -> None:
        self.delimiter = delimiter
        self.records = records
        self.score = _score(records, delimiter, options) if records else 0.0
        self._missing_words = options.missing_words

    @cached_property
    def block(self) -> list[TextRecord]:
        """The longest run of consecutive records of the usual width. That is the table, with its header."""
        width = usual_width(self.records)

        def fits(record: TextRecord) -> bool:
            # Either the header or the rows may end in a spare delimiter.
            if len(record.cells) == width + 1:
                return not record.cells[-1]
            return len(record.cells) == width or (len(record.cells) == width - 1 and ends_in_delimiter)

        rows = [record for record in self.records if not record.is_comment]
        ends_in_delimiter = not any(row.cells[-1] for row in rows if len(row.cells) == width)
        runs = [list(run) for is_fitting, run in groupby(rows, fits) if is_fitting]
        block = max(runs, key=len, default=[])
        if block and self.delimiter != " " and _number_share([block[0].cells]) > 0:
            # A header looks like a comment if its first name is such as "# of beds".
            above = [record for record in self.records if record.number == block[0].number - 1]
            return [record for record in above if record.is_comment and fits(record)] + block
        return block

    @property
    def may_have_header(self) -> bool:
        """Whether the block starts with a row that is mostly words, and has more rows."""
        return len(self.block) > 1 and _number_share([self.block[0].cells]) < 0.5

    @property
    def has_header(self) -> bool:
        """Whether the block's first row has a word above most columns of numbers, if there are any."""
        if not self.may_have_header:
            return False
        above_numbers = []
        for name, *cells in zip(*(record.cells for record in self.block[:20]), strict=False):
            filled = [cell for cell in cells if cell not in self._missing_words]
            if filled and all(map(read_number, filled)):
                above_numbers.append(name)
        words = [name for name in above_numbers if name not in self._missing_words and not read_number(name)]
        return 2 * len(words) >= len(above_numbers)

    @property
    def is_all_numbers(self) -> bool:
        """Whether the rows under the block's first one have nothing but numbers."""
        return _number_share([record.cells for record in self.block[1:20]]) == 1

    def has_quotes_in_cells(self, first_line: int) -> bool:
        """Whether a cell from this line on holds a quote, as when quoted cells are split at a wrong mark."""
        records = (record for record in self.records if first_line <= record.number <= self.block[-1].number)
        return any('"' in cell for record in records for cell in record.cells)

    def has_in_words(self, mark: str) -> bool:
        """Whether `mark` stands in a cell that is no number, in every row of the block but the first."""
        return all(
            any(mark in cell and not read_number(cell) for cell in record.cells) for record in self.block[1:]
        )

    def has_columns(self, count: int) -> bool:
        """Whether the rows have this many cells, apart from an empty one after a spare delimiter."""
        return bool(self.block) and all(
            len(record.cells) >= count and not any(record.cells[count:]) for record in self.block
        )


def without_declaration(data: bytes) -> tuple[bytes, str | None]:
    """Blank a first line such as `sep=;`, which Excel understands, and return the delimiter that it names."""
    declared = re.match(rb'"?sep=([\t;|,])"? *(?=\n)', data)
    if declared is None:
        return data, None
    return data[declared.end() :], declared[1].decode()


def sample_records(
    data: bytes, delimiter: str | None, options: TableOptions, is_table: bool
) -> tuple[str, list[TextRecord]]:
    """Choose the delimiter unless one is given, and return it with the first records as it splits them.

    `is_table` is False for a matrix, which unlike a table need not have names for its columns.
    """
    lines = _first_lines(data, options.header_row or 0)
    if delimiter:
        return delimiter, list(split_records(lines, delimiter))
    present = [mark for mark in DELIMITERS if any(mark in line for line in lines)]
    splits = [_Split(mark, list(split_records(lines, mark)), options) for mark in present]
    possible = [split for split in splits if split.score > 0]
    if not possible:
        return NO_DELIMITER, list(split_records(lines, NO_DELIMITER))
    # Numbers can be an accident: split at its space, `7,type 1,0` ends in the number 1,0. So the best score
    # yields to a delimiter that accounts for more of the file.
    ranked = sorted(possible, key=lambda split: split.score, reverse=True)
    best = ranked[0]
    for other in ranked[1:]:
        if _explains_more(other, best, options.columns, is_table):
            best = other
    return best.delimiter, best.records


def decimal_marks(records: Sequence[TextRecord]) -> set[str]:
    """The decimal marks that cells prove: 1,5 proves a comma, but 1,500 proves nothing."""
    found = (read_number(cell) for record in records for cell in record.cells)
    return {number.proven_mark for number in found if number and number.proven_mark}


def _first_lines(data: bytes, header_row: int) -> list[str]:
    """The lines from which the layout is judged. However long they are, they reach past the header.

    A row with line breaks in a quoted cell is put on one line, so that the prose of a letter is not judged
    as rows. Blank lines then keep the later rows' numbers.
    """
    lines = []
    for count, found in enumerate(islice(_WHOLE_ROW.finditer(data), SAMPLE_ROWS + header_row), start=1):
        row = found[0].decode().removesuffix("\n")
        lines.append(row.replace("\n", " ") + "\n")
        lines += ["\n"] * row.count("\n")
        if found.end() > SAMPLE_BYTES and count > 5 + header_row:
            break
    return lines


def _explains_more(other: _Split, best: _Split, names: Sequence[str] | None, is_table: bool) -> bool:
    """Whether `other` is the right split after all, although `best` has the higher score.

    `names` are those of --columns, for a file without a header.
    """
    if not other.block or not best.block or usual_width(other.records) == 1:
        return False
    if not (other.may_have_header if names is None else other.has_columns(len(names))):
        return False
    if names is not None and not best.has_columns(len(names)):
        return True
    if other.block[-1].number != best.block[-1].number:
        # Under the split whose block ends sooner, the rows are not of one width.
        return other.block[-1].number > best.block[-1].number and len(other.block) > len(best.block)
    first_line = min(best.block[0].number, other.block[0].number)
    if best.has_quotes_in_cells(first_line) != other.has_quotes_in_cells(first_line):
        return best.has_quotes_in_cells(first_line)
    # A title of a few words may pass for one more row, where spaces are taken for the delimiter.
    has_names_over_numbers = other.has_header and _number_share([other.block[-1].cells]) > 0
    if len(other.block) < len(best.block) and not (best.delimiter == " " and has_names_over_numbers):
        return False
    # Spaces are common in cells. But a file with spaces between its cells hardly has another delimiter in
    # every row, other than as a decimal comma.
    splits_words = best.delimiter == " " and not best.is_all_numbers
    if splits_words and (other.delimiter == "\t" or best.has_in_words(other.delimiter)):
        return True
    # The line that only `other` splits is the header, unless `best` needs none and takes it for a title.
    needs_no_header = best.has_header or names is not None or (best.is_all_numbers and not is_table)
    return len(other.block) > len(best.block) and not needs_no_header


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
    if delimiter == " " and len(rows[0]) == 1 and _are_phrases(rows[1:]):
        return True
    has_one_name = len(rows[0]) == 1 or options.decimal == delimiter
    cells = [delimiter.join(row) for row in rows[1:]]
    return has_one_name and all(read_number(cell) or cell in options.missing_words for cell in cells)


def _are_phrases(rows: list[list[str]]) -> bool:
    """Whether rows that were split at spaces are cells such as `type 1`, under a header of one word.

    They are not if they are all numbers, have a header of their own, or each start with a name of their own.
    """
    if not rows or _number_share(rows[-20:]) == 1 or any(_number_share([row]) == 0 for row in rows[:3]):
        return False
    return len({row[0] for row in rows}) < len(rows)
