"""What limits on the total add to a study's messages. docs/protocol.md describes the exchange."""

from typing import Self

from pydantic import Field

from fedlsq.messages.events import Record
from fedlsq.messages.masked import PLAN, PublicKeys
from fedlsq.messages.models import Name, Token
from fedlsq.shards.jobs.solve import PackedArray
from fedlsq.solvers.exchange import Request

# In a site's answer to the offer, this holds its PoolMember. In any later report, it holds the site's sealed
# share of a sum among the sites. In a question, or as JSON in a request's options, it holds a Passing.
POOL = "pool"
# Under this, a report on a final design lists the operations whose rounds the pool must prepare.
PREPARED = "pool_prepares"
# A site refuses with these words if it lacks its key for the pool. The server then offers the job again.
RESTARTED = "it has restarted since the job was offered"


class PoolMember(Record):
    """A site's offer to add its counts to those of the others."""

    keys: PublicKeys
    # Whether it has --pool-limits, and its --min-level-rows.
    judges_total: bool
    fewest: int = Field(ge=0, lt=2**31)
    # Changes if the site comes to sketch its rows differently, as it does when it has lost its store.
    marks: Token


class Round(Record):
    """A request that the server is about to make, without what masks add to it."""

    operation: Token
    options: dict[Token, bool | int | float | str]
    arrays: dict[Token, PackedArray]

    @classmethod
    def of(cls, request: Request) -> Self:
        options = {name: value for name, value in sorted(request.options.items()) if name not in (PLAN, POOL)}
        arrays = {name: PackedArray.of(array) for name, array in sorted(request.arrays.items())}
        return cls(operation=request.operation, options=options, arrays=arrays)

    def request(self, design: str | None) -> Request:
        arrays = {name: array.unpacked() for name, array in self.arrays.items()}
        return Request(self.operation, {}, arrays, self.options, design)


class Passing(Record):
    """What the server passes on to all the members."""

    # Each member's sealed share of the latest step.
    shares: dict[Name, str] = Field(default_factory=dict)
    # The round that they are to prepare.
    round: Round | None = None
