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
from fedlsq.solvers.errors import FederationError, InputError, SitesError
from fedlsq.solvers.exchange import Request, Survey, check_finite


class OwnRows(NamedTuple):
    fingerprint: str
    share: Callable[[Request | Survey], dict[str, Any]]


class Relay:
    """Listens from the moment it is made. It joins its parent once all of its children have joined."""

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
        # A relay that is merely stopped does not end the run: its children wait for the next one.
        ending: RunEnding | None = None
        try:
            self._child_end = ChildEnd(self._settings, "relay", await self._sites(), self._on_task)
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

    async def _sites(self) -> dict[str, str]:
        membership, name = self._parent_end.logic.membership, self._settings.name
        count, missing = membership.policy.children, membership.missing()
        awaited = f"{count} agents{f' ({name_some(missing)})' if missing else ''}"
        self._settings.log(f"waiting for {awaited}, before it joins {self._settings.address}")
        while not membership.is_sealed:
            if self._parent_end.error is not None:
                raise self._parent_end.error
            await asyncio.sleep(TICK_SECONDS)
        sites = membership.fingerprints()
        if self._own is not None and name in sites:
            raise InputError(f"a site below relay {name} has the name of the relay's own rows")
        return sites if self._own is None else sites | {name: self._own.fingerprint}

    def _on_event(self, event: Event) -> None:
        self._emit(event)
        if isinstance(event, SiteEvent) and self._child_end is not None:
            self._child_end.logic.report_absences(self._parent_end.logic.absent)
            self._child_end.carry_out()

    def _on_task(self, task: Task) -> None:
        if self._round is not None:
            self._round.cancel()
        self._round = asyncio.create_task(self._answer(task))

    async def _answer(self, task: Task) -> None:
        assert self._child_end is not None
        own = None
        try:
            query = to_query(task)
            self._parent_end.logic.drop(task.dropped)
            if self._own is not None and (query.scope is None or self._settings.name in query.scope.sites):
                own = asyncio.ensure_future(in_thread(partial(self._own.share, query)))
            try:
                total, sites, _ = await self._parent_end.exchange(query)
            except SitesError as refusal:
                raise await self._with_own(refusal, own) from None
            if own is not None and isinstance(query, Request):
                add_share(total, await own)
            elif own is not None:
                total |= await own
            if isinstance(query, Request):
                check_finite(total)
            self._child_end.answer(to_reply(task, total, len(sites) + (own is not None)))
        except InputError as error:
            self._child_end.answer(Failure(ticket=task.ticket, reason=str(error)))
        except Exception as error:
            self._child_end.fail(error)
        finally:
            if own is not None:
                own.cancel()
                await asyncio.gather(own, return_exceptions=True)

    async def _with_own(self, refusal: SitesError, own: Awaitable[object] | None) -> SitesError:
        try:
            if own is not None:
                await own
        except InputError as error:
            return SitesError(refusal.reasons | {f"agent {self._settings.name}": str(error)})
        return refusal
