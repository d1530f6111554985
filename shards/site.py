"""What an agent needs from its data, whether that is a matrix or a table."""

from typing import Protocol

from fedlsq.shards.disclosure.traits import Traits
from fedlsq.solvers.exchange import Report
from fedlsq.solvers.sums.rows import Rows


class Site(Protocol):
    """One site's data. A method that cannot answer raises InputError, whose text goes to the server."""

    def digest(self) -> bytes:
        """A SHA-256 hash that changes whenever the rows do."""

    def describe(self, question: Report) -> Report:
        """Answer a survey. The question is empty for a solve, and has a "formula" for a fit."""

    def rows(self, design: str | None) -> Rows:
        """The rows that a request works on. The design is None for a solve."""

    def traits(self, design: str | None) -> Traits:
        """What sets those rows apart from other sites'."""
