"""A site's place in a pool: the sites of a job that add up counts among themselves, unseen by the server.

This is all that the rules need to know of it. `shards/pooling/` says what is added up, and
`services/masking/sealed_sums.py` how.
"""

from collections.abc import Callable, Generator
from typing import Protocol, TypeAlias, TypeVar

from fedlsq.solvers.exchange import Array

T = TypeVar("T")
# Named arrays of int64. Every member of a pool gives the same names and shapes at the same step.
Counts: TypeAlias = dict[str, Array]
# A procedure that all the members go through together. It yields this site's counts, and is sent the total
# of all the other members' counts.
Pooling: TypeAlias = Generator[Counts, Counts, T]


class ShareDueError(Exception):
    """A site cannot answer before it has the other members' counts. Its own sealed `share` is to be sent."""

    def __init__(self, share: str) -> None:
        super().__init__()
        self.share = share


class Pool(Protocol):
    """One job's pool, as one member sees it."""

    # How many sites are members.
    size: int
    # The highest --min-level-rows among them. No rule needs to know more of a set than that it has so many.
    fewest: int
    # Whether this site has --pool-limits. A member without it adds its counts, but judges its own rows.
    judges_total: bool
    # Whether the job's options make it show each site's own sums, so that no total can excuse them.
    shows_own_sums: bool

    def run(self, subject: str, start: Callable[[], Pooling[T]]) -> T:
        """Return the result of the procedure that `start` begins, for the question that `subject` names.

        Each step takes an exchange with the server. Until the last one, this raises ShareDueError.
        It is called again, with the same subject, once the other members' shares have come.
        """

    def has_room_for(self, numbers: int) -> bool:
        """Whether one step can carry so many numbers from each member."""

    def row_marks(self) -> Array:
        """A random uint64 for each row of the table, which is the same for that row in every job."""
