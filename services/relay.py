"""The relay: a server to its children, and one agent to its parent, to whom it sends a single sum."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, NamedTuple

from fedlsq.messages.events import Event, Listener, SiteEvent
from fedlsq.messages.models import Failure, Task
from fedlsq.messages.shares import add_share, to_query, to_reply
from fedlsq.messages.text import name_some
from fedlsq.services.job import Tally
from fedlsq.services.network.address import Address
from fedlsq.services.network.child import ChildEnd, ChildSettings
from fedlsq.services.network.loops import TICK_SECONDS, in_thread
from fedlsq.services.network.parent import ParentEnd
from fedlsq.services.rounds.policy import Policy
from fedlsq.services.rounds.run_ending import RunEnding
from fedlsq.solvers.errors import FederationError, InputError, SitesError, one_line
from fedlsq.solvers.exchange import Request, Survey, check_finite


class OwnRows(NamedTuple):
    """The rows that a relay holds itself: their fingerprint, and the function that answers from them."""

    fingerprint: str
    share: Callable[[Request | Survey], dict[str, Any]]


class Relay:
    """Passes each of its parent's tasks on to its children, and answers with the sum of their replies.

    It listens at `bind` from the moment it is made, and joins its parent once all of its children have
    joined. With `own`, it is a site as well.
    """

    def __init__(
        self,
        settings: ChildSettings,
        bind: Address,
        policy: Policy,
        emit: Listener,
        own: OwnRows | None = None,
    ) -> None:
        self._settings = settings
        self._emit = emit
        self._own = own
        self._child_end: ChildEnd | None = None
        self._round: asyncio.Task[None] | None = None
        self._parent_end = ParentEnd(bind, settings.credentials, policy, self._on_event, Tally())
        self.address = self._parent_end.socket.address

    async def run(self) -> str:
        """Take part until the run ends, pass the ending on to the children, and return its message."""
        # A relay that is merely stopped does not end the run: its children wait for the next one.
        ending: RunEnding | None = None
        try:
            sites = await self._wait_for_sites()
            self._child_end = ChildEnd(self._settings, "relay", sites, self._on_task)
            self._child_end.logic.report_absences(self._parent_end.logic.absent)
            reason = await self._child_end.run()
            ending = reason
            return reason
        except (FederationError, InputError) as error:
            ending = error
            raise
        finally:
            if self._round is not None:
                self._round.cancel()
            self._parent_end.close(ending)

    async def _wait_for_sites(self) -> dict[str, str]:
        """Wait until all children have joined, and return the fingerprint of every site to speak for."""
        membership = self._parent_end.logic.membership
        awaited = f"{membership.policy.children} agents"
        if missing := membership.missing():
            awaited += f" ({name_some(missing)})"
        self._settings.log(f"waiting for {awaited}, before it joins {self._settings.address}")
        while not membership.is_sealed:
            if self._parent_end.error is not None:
                raise self._parent_end.error
            await asyncio.sleep(TICK_SECONDS)
        sites = membership.fingerprints()
        if self._own is None:
            return sites
        name = self._settings.name
        if name in sites:
            raise InputError(f"a site below relay {name} has the name of the relay's own rows")
        return sites | {name: self._own.fingerprint}

    def _on_event(self, event: Event) -> None:
        """Emit an event from the links below, and tell the parent if the missing sites have changed."""
        self._emit(event)
        if isinstance(event, SiteEvent) and self._child_end is not None:
            self._child_end.logic.report_absences(self._parent_end.logic.absent)
            self._child_end.carry_out()

    def _on_task(self, task: Task) -> None:
        if self._round is not None:
            self._round.cancel()
        self._round = asyncio.create_task(self._answer(task))

    async def _answer(self, task: Task) -> None:
        """Answer one of the parent's tasks, with the total or with the reason that there is none."""
        assert self._child_end is not None
        own_share = None
        try:
            query = to_query(task)
            self._parent_end.logic.drop(task.dropped)
            own_share = self._start_own_share(query)
            total, site_count = await self._total(query, own_share)
            self._child_end.answer(to_reply(task, total, site_count))
        except InputError as error:
            self._child_end.answer(Failure(ticket=task.ticket, reason=one_line(error)))
        except Exception as error:
            self._child_end.fail(error)
        finally:
            if own_share is not None:
                own_share.cancel()
                await asyncio.gather(own_share, return_exceptions=True)

    def _start_own_share(self, query: Request | Survey) -> asyncio.Task[dict[str, Any]] | None:
        """Begin to compute the relay's own share in a thread, if it has rows and the query is for them."""
        if self._own is None:
            return None
        if query.scope is not None and self._settings.name not in query.scope.sites:
            return None
        return asyncio.create_task(in_thread(partial(self._own.share, query)))

    async def _total(
        self, query: Request | Survey, own_share: Awaitable[dict[str, Any]] | None
    ) -> tuple[dict[str, Any], int]:
        """Ask the children and add the relay's own share. Returns the total, and how many sites it covers."""
        try:
            release = await self._parent_end.exchange(query)
        except SitesError as refusal:
            raise await self._with_own_refusal(refusal, own_share) from None
        total = release.total
        site_count = len(release.sites)
        if own_share is not None:
            if isinstance(query, Request):
                add_share(total, await own_share)
            else:
                total.update(await own_share)
            site_count += 1
        if isinstance(query, Request):
            check_finite(total)
        return total, site_count

    async def _with_own_refusal(self, refusal: SitesError, own_share: Awaitable[object] | None) -> SitesError:
        """Return the children's refusal, together with that of the relay's own site if it refuses too."""
        if own_share is None:
            return refusal
        try:
            await own_share
        except InputError as error:
            return SitesError(refusal.reasons | {f"agent {self._settings.name}": str(error)})
        return refusal
