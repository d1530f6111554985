"""The round barrier, which collects the replies of one round until every member has answered."""

from collections.abc import Collection, Mapping
from typing import Any

from fedlsq.messages.codec import BadMessageError
from fedlsq.messages.models import Failure, Reply, Task
from fedlsq.messages.shares import add_share, check_share
from fedlsq.solvers.exchange import Request, Survey, site_order, zeros

# A reply that arrives before its turn waits in memory. So members are asked only as long as their replies,
# together with those that wait, fit in this many bytes. Two may always be asked.
IN_FLIGHT_BYTES = 128 * 2**20


class RoundBarrier:
    """Collects one round's replies into a total.

    It adds them in the order of the members' names, whatever order they arrive in, so that the total has the
    same bits in every run. `members` maps each member's name to the sites that it must answer for.
    """

    def __init__(self, query: Request | Survey, task: Task, members: Mapping[str, Collection[str]]) -> None:
        self.query = query
        self.task = task
        self._members = members
        self._order = sorted(members, key=site_order)
        self._added_count = 0
        self._asked_count = 0
        self._waiting_replies: dict[str, Reply] = {}
        # The members that have been asked and have not answered.
        self.owing: set[str] = set()
        # The reason that each member gave for not answering.
        self.failures: dict[str, str] = {}
        self._total: dict[str, Any]
        if isinstance(query, Request):
            self._total = zeros(query.slots)
            self._most_in_flight = max(2, IN_FLIGHT_BYTES // max(query.reply_bytes, 1))
        else:
            self._total = {}
            self._most_in_flight = len(members)

    def next_to_ask(self) -> list[str]:
        """Return the members that should be asked now, and count them as owing a reply."""
        names = self._order[self._asked_count : self._added_count + self._most_in_flight]
        self._asked_count += len(names)
        self.owing.update(names)
        return names

    def deliver(self, name: str, reply: Reply) -> bool:
        """Take a member's reply, and return whether it counted. A late or repeated one does not.

        Raises BadMessageError if the reply does not hold what was asked for.
        """
        if reply.ticket != self.task.ticket or name not in self.owing:
            return False
        self._check(reply, self._members[name])
        self.owing.remove(name)
        self._waiting_replies[name] = reply
        while not self.is_complete:
            ready = self._waiting_replies.pop(self._order[self._added_count], None)
            if ready is None:
                break
            if isinstance(self.query, Request):
                add_share(self._total, ready.arrays)
            else:
                self._total.update(ready.reports)
            self._added_count += 1
        return True

    def decline(self, name: str, failure: Failure) -> None:
        """Note that a member will not answer.

        The round can no longer be completed, but the others that were asked can still be heard.
        """
        if failure.ticket == self.task.ticket and name in self.owing:
            self.owing.remove(name)
            self.failures[name] = failure.reason

    def _check(self, reply: Reply, sites: Collection[str]) -> None:
        if reply.sites != len(sites):
            raise BadMessageError(f"the reply covers {reply.sites} sites instead of {len(sites)}")
        if isinstance(self.query, Request):
            check_share(reply.arrays, self.query.slots)
        elif reply.reports.keys() != set(sites):
            raise BadMessageError("the reply reports on other sites than the sender's own")

    @property
    def is_complete(self) -> bool:
        return self._added_count == len(self._order)

    @property
    def is_only_waiting(self) -> bool:
        """Whether all have been asked, none has declined, and some replies are still to come."""
        return bool(self.owing) and not self.failures and self._asked_count == len(self._order)

    def total(self) -> dict[str, Any]:
        """Return the sum of a complete round, or for a survey the sites' reports by name."""
        assert self.is_complete
        if isinstance(self.query, Request):
            return self._total
        return {site: self._total[site] for site in sorted(self._total, key=site_order)}
