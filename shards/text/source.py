"""Where a table came from and how it is read, and the error that points to one of its cells."""

from dataclasses import dataclass
from typing import NamedTuple

from fedlsq.shards.names import quoted
from fedlsq.shards.text.options import TableOptions
from fedlsq.solvers.errors import PrivateInputError


class CellAt(NamedTuple):
    """The text of a cell, with the number of the line or row in which it stands."""

    row: int
    text: str


class CellError(PrivateInputError):
    """An error about one cell of a table. `fault` is the message without its closing advice."""

    def __init__(self, fault: str, advice: str, public: str) -> None:
        super().__init__(f"{fault}: {advice}", public)
        self.fault = fault


@dataclass(frozen=True)
class TableSource:
    """The facts about a whole table that are needed to read one of its columns and to report a fault."""

    # What messages call the table: a file's path, a database's URL or a site's name.
    label: str
    options: TableOptions
    # What messages call a row: "line" in a text file, and "row" elsewhere.
    row_word: str = "row"
    # The decimal mark that the table's cells prove, or None if they leave it open.
    decimal: str | None = "."
    # Whether advice should name command-line flags. It is False for a DataFrame given in Python.
    has_flags: bool = True
    # The number of the row right under the header, in a table that has one.
    first_row: int | None = None

    def advice(self, with_flags: str, in_python: str) -> str:
        """Choose the wording of a remedy that suits the way in which the table was given."""
        return with_flags if self.has_flags else in_python

    def cell_error(self, column: str, cell: CellAt, cause: str, advice: str) -> CellError:
        """Make an error that shows the cell to the site's operator, and only its column to anyone else."""
        name = quoted(column)
        return CellError(
            f"{self.label}, {self.row_word} {cell.row}, column {name}: {quoted(cell.text)} {cause}",
            advice,
            public=f"a cell of column {name} {cause}; the site's own log names the cell and the fix",
        )
