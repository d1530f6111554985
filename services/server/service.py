"""The server: it runs one job over its agents, keeps a checkpoint, and answers monitors. It holds no rows."""

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Generic

from fedlsq.messages.codec import encode
from fedlsq.messages.events import EVENT, EndEvent, Event, Listener, NoticeEvent, StartEvent, Status
from fedlsq.services.job import Job, R
from fedlsq.services.job_runner import JobRunner, end_event
from fedlsq.services.network.address import Address
from fedlsq.services.network.keys import Credentials
from fedlsq.services.network.loops import in_thread
from fedlsq.services.network.parent import ParentEnd
from fedlsq.services.rounds.farewell import Farewell
from fedlsq.services.rounds.policy import Policy
from fedlsq.services.server.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from fedlsq.services.server.history import History
from fedlsq.services.server.monitors import Monitors
from fedlsq.shards.atomic import check_writable, remove_drafts
from fedlsq.solvers.errors import FederationError, FedlsqError, InputError
from fedlsq.solvers.exchange import Request, Survey

# Past this size, absorbing a sum may take long enough to keep the agents waiting for their pings.
_THREAD_BYTES = 4 * 2**20
# The most of a run's time that may go to writing checkpoints, unless one is asked for every round.
_CHECKPOINT_SHARE = 0.2
_MOST_NAMED = 1000


@dataclass(frozen=True, kw_only=True)
class ServerSettings:
    address: Address
    policy: Policy
    credentials: Credentials = field(default_factory=Credentials)
    checkpoint: Path | None = None
    checkpoint_every: float = 1.0
    # How long to go on answering monitors after the end.
    linger: float = 0.0


class Server(Generic[R]):
    """Listens from the moment it is made. `run` must follow, and closes it."""

    def __init__(self, job: Job[R], settings: ServerSettings, listeners: Sequence[Listener] = ()) -> None:
        self._settings = settings
        self._listeners = listeners
        self._history = History()
        self._identity = job.identity() | {"agents": settings.policy.children}
        saved = None
        if settings.checkpoint is not None:
            saved = read_checkpoint(settings.checkpoint, self._identity)
            check_writable(settings.checkpoint)
        # A round may be absorbed in another thread, so its events wait here until the loop has it back.
        self._pending: list[Event] = []
        self._runner = JobRunner(job, self._pending.append, saved.run if saved else None)
        self._parent_end = ParentEnd(
            settings.address, settings.credentials, settings.policy, self._emit, self._runner.tally
        )
        self.address = self._parent_end.socket.address
        self._monitors = Monitors(
            self._history, self._status, lambda peer, batch: self._parent_end.socket.send(peer, encode(batch))
        )
        self._parent_end.on_watch, self._parent_end.on_tick = self._monitors.on_watch, self._on_tick
        # The state after the last whole round, and whether the file has it.
        self._snapshot: dict[str, Any] = self._runner.save()
        self._is_saved = saved is not None
        self._saving: asyncio.Task[None] | None = None
        self._next_save = 0.0
        if settings.checkpoint is not None:
            remove_drafts(settings.checkpoint)
        if saved is not None:
            try:
                self._parent_end.logic.restore(saved.roster, time.monotonic())
            except InputError:
                self._parent_end.close(None)
                raise
            for event in saved.events:
                self._history.add(EVENT.validate_python(event))
        missing = self._parent_end.logic.membership.missing()
        named: dict[str, Any] = {"awaited": missing[:_MOST_NAMED]} if missing else {}
        self._start = StartEvent(job=self._identity | named, resumed=saved is not None)

    async def run(self, deliver: Callable[[R], None] = lambda result: None) -> R:
        """Run the job. `deliver` gets the result before the agents are let go, so a crash cannot lose it."""
        farewell: Farewell | None = None
        try:
            self._emit(self._start)
            result = await self._run_rounds()
            await self._save_now()
            ending = end_event(result)
            self._emit(ending)
            deliver(result)
            farewell = ending.message
            return result
        except BaseException as error:
            cause = error if isinstance(error, FedlsqError) else FederationError("the server was stopped")
            # Bad input would only fail again. Anything else can be resumed, so the agents stay.
            can_resume = not isinstance(error, InputError) and await self._save_now()
            farewell = None if can_resume else cause
            self._emit(EndEvent(outcome="paused" if can_resume else "failed", message=str(cause)))
            raise
        finally:
            await self._close(farewell)

    def abort(self, error: FedlsqError) -> None:
        """End the run, for a fault that was seen from outside."""
        self._parent_end.fail(error)

    async def _run_rounds(self) -> R:
        runner = self._runner
        while runner.result is None:
            query = runner.query
            release = await self._parent_end.exchange(query)
            if isinstance(query, Survey):
                runner.tally.twins = self._parent_end.logic.membership.twins()
            if isinstance(query, Request) and query.reply_bytes > _THREAD_BYTES:
                await in_thread(partial(runner.absorb, release))
            else:
                runner.absorb(release)
            del query, release
            while self._pending:
                self._emit(self._pending.pop(0))
            self._snapshot, self._is_saved = runner.save(), False
            if self._settings.checkpoint_every == 0:
                await self._save_now()
        return runner.result

    async def _close(self, farewell: Farewell | None) -> None:
        try:
            if farewell is not None and self._settings.linger:
                self._parent_end.dismiss(farewell)
                await asyncio.sleep(self._settings.linger)
        finally:
            self._parent_end.socket.raw.drain()
            self._monitors.serve(time.monotonic(), is_last=True)
            self._parent_end.close(farewell)

    def _emit(self, event: Event) -> None:
        self._history.add(event)
        for listener in self._listeners:
            listener(event)

    def _status(self) -> Status:
        logic, tally = self._parent_end.logic, self._runner.tally
        return Status(
            expected=self._settings.policy.children,
            joined=len(logic.membership.members),
            exchanges=tally.exchanges,
            seconds=tally.seconds,
            bytes_sent=tally.bytes_sent,
            bytes_received=tally.bytes_received,
            sites=logic.site_statuses(tally.rows, time.monotonic()),
            missing=logic.membership.missing(),
        )

    def _on_tick(self, now: float) -> None:
        self._monitors.serve(now)
        if self._can_save and not self._is_saved and now >= self._next_save and self._saving is None:
            self._saving = asyncio.create_task(self._save())

    @property
    def _can_save(self) -> bool:
        return self._settings.checkpoint is not None and self._parent_end.logic.membership.is_sealed

    async def _save_now(self) -> bool:
        """Whether there is now a checkpoint to resume from."""
        if self._settings.checkpoint is None:
            return False
        if self._saving is not None:
            await asyncio.shield(self._saving)
        if self._can_save and not self._is_saved:
            self._saving = asyncio.create_task(self._save())
            await asyncio.shield(self._saving)
        return self._can_save and self._settings.checkpoint.exists()

    async def _save(self) -> None:
        assert self._settings.checkpoint is not None
        started, self._is_saved = time.monotonic(), True
        events = [
            event.model_dump() for _, event in self._history.after(0) if not isinstance(event, EndEvent)
        ]
        checkpoint = Checkpoint(
            self._identity, self._parent_end.logic.membership.save(), self._snapshot, events
        )
        try:
            await in_thread(partial(write_checkpoint, self._settings.checkpoint, checkpoint))
        except InputError as error:
            # A full disk should cost the checkpoint, not the run.
            self._emit(NoticeEvent(message=f"the checkpoint is not up to date: {error}"))
        finally:
            self._saving = None
        self._next_save = started + max(
            self._settings.checkpoint_every, (time.monotonic() - started) / _CHECKPOINT_SHARE
        )
