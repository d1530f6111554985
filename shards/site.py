"""What an agent needs from its data, whether that is a matrix or a table."""

from typing import Protocol

from fedlsq.shards.disclosure.traits import Traits
from fedlsq.solvers.exchange import Report
from fedlsq.solvers.sums.rows import Rows


class Site(Protocol):
    """The data of one site, as its agent uses it.

    A method that cannot answer raises InputError, whose text goes to the server.
    """

    def digest(self) -> bytes:
        """Return a SHA-256 hash that changes whenever the rows do."""

    def describe(self, question: Report) -> Report:
        """Answer one of the server's questions about the data, such as its size or a column's levels."""

    def rows(self, design: str | None) -> Rows:
        """Return the rows that a request works on.

        `design` says how a table becomes rows. It is None for a solve, which needs a matrix.
        """

    def traits(self, design: str | None) -> Traits:
        """Return what sets those rows apart from other sites', for judging whether masks hide them."""
