"""The round barrier: it releases a round only when every named member has answered that round."""

from collections.abc import Collection, Mapping
from typing import Any

from fedlsq.messages.codec import BadMessageError
from fedlsq.messages.models import Failure, Reply, Task
from fedlsq.messages.shares import add_share, check_share
from fedlsq.solvers.exchange import Request, Survey, site_order, zeros

# Replies that came out of turn wait in memory, so only this much may be on its way at once.
IN_FLIGHT_BYTES = 128 * 2**20


class RoundBarrier:
    """Adds the replies in the order of the members' names, whatever order they come in."""

    def __init__(self, query: Request | Survey, task: Task, members: Mapping[str, Collection[str]]) -> None:
        self.query = query
        self.task = task
        self._members = members
        self._order = sorted(members, key=site_order)
        self._added = 0
        self._invited = 0
        self._early: dict[str, Reply] = {}
        self.owing: set[str] = set()
        self.failures: dict[str, str] = {}
        is_sum = isinstance(query, Request)
        self._total: dict[str, Any] = zeros(query.slots) if isinstance(query, Request) else {}
        reply_bytes = query.reply_bytes if isinstance(query, Request) else 0
        self._window = max(2, IN_FLIGHT_BYTES // max(reply_bytes, 1)) if is_sum else len(members)

    def invite(self) -> list[str]:
        """The members whose turn to be asked has just come."""
        names = self._order[self._invited : self._added + self._window]
        self._invited += len(names)
        self.owing.update(names)
        return names

    def deliver(self, name: str, reply: Reply) -> bool:
        """Take a reply. A late or repeated one is ignored, and gives False."""
        if reply.ticket != self.task.ticket or name not in self.owing:
            return False
        self._check(reply, self._members[name])
        self.owing.remove(name)
        self._early[name] = reply
        while not self.is_complete and (ready := self._early.pop(self._order[self._added], None)):
            if isinstance(self.query, Request):
                add_share(self._total, ready.arrays)
            else:
                self._total.update(ready.reports)
            self._added += 1
        return True

    def decline(self, name: str, failure: Failure) -> None:
        """The round cannot be released after this, but the others that were asked can still be heard."""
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
        return self._added == len(self._order)

    @property
    def only_waits(self) -> bool:
        return bool(self.owing) and not self.failures and self._invited == len(self._order)

    def total(self) -> dict[str, Any]:
        assert self.is_complete
        if isinstance(self.query, Request):
            return self._total
        return {site: self._total[site] for site in sorted(self._total, key=site_order)}
