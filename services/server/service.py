"""The server of a single run: one job over its agents, with a checkpoint. It holds no rows."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import Any, Generic

from fedlsq.messages.events import EVENT, EndEvent, Listener, StartEvent
from fedlsq.services.job import Job, R
from fedlsq.services.job_runner import end_event
from fedlsq.services.rounds.run_ending import RunEnding
from fedlsq.services.server.checkpoint import Checkpoint, read_checkpoint
from fedlsq.services.server.core import ServerCore, ServerSettings
from fedlsq.services.server.run import CheckpointSchedule, Run
from fedlsq.shards.atomic import check_writable, remove_drafts
from fedlsq.solvers.errors import FederationError, FedlsqError, InputError

# The start event names at most this many of the sites that are awaited.
_MOST_NAMED = 1000


class Server(ServerCore, Generic[R]):
    """Runs one job over its agents, resuming from its checkpoint if there is one.

    It listens from the moment it is made, so `run` must be called, which closes it at the end.
    """

    def __init__(self, job: Job[R], settings: ServerSettings, listeners: Sequence[Listener] = ()) -> None:
        self._identity = job.identity() | {"agents": settings.policy.children}
        saved = schedule = None
        if settings.checkpoint is not None:
            saved = read_checkpoint(settings.checkpoint, self._identity)
            check_writable(settings.checkpoint)
            schedule = CheckpointSchedule(settings.checkpoint, settings.checkpoint_every, self._checkpoint)
        super().__init__(settings, listeners)
        try:
            self._run = Run(job, self._parent_end, self._emit, schedule, saved)
            if saved is not None:
                self._parent_end.logic.restore(saved.roster, time.monotonic())
        except BaseException:
            self._parent_end.close(None)
            raise
        if settings.checkpoint is not None:
            remove_drafts(settings.checkpoint)
        if saved is not None:
            for event in saved.events:
                self._history.add(EVENT.validate_python(event))
        missing = self._parent_end.logic.membership.missing()
        awaited: dict[str, Any] = {"awaited": missing[:_MOST_NAMED]} if missing else {}
        self._start_event = StartEvent(job=self._identity | awaited, resumed=saved is not None)

    async def run(self, deliver: Callable[[R], None] = lambda result: None) -> R:
        """Run the job. `deliver` gets the result before the agents are let go, so a crash cannot lose it."""
        # What the agents are told at the end. With None they wait for this server to come back.
        run_ending: RunEnding | None = None
        try:
            self._emit(self._start_event)
            result = await self._run.rounds()
            await self._run.save_now()
            end = end_event(result)
            self._emit(end)
            deliver(result)
            run_ending = end.message
            return result
        except BaseException as error:
            cause = error if isinstance(error, FedlsqError) else FederationError("the server was stopped")
            # Bad input would only fail again. Anything else can be resumed, so the agents stay.
            can_resume = not isinstance(error, InputError) and await self._run.save_now()
            run_ending = None if can_resume else cause
            self._emit(EndEvent(outcome="paused" if can_resume else "failed", message=str(cause)))
            raise
        finally:
            try:
                if run_ending is not None and self._settings.linger:
                    self._parent_end.dismiss(run_ending)
                    await asyncio.sleep(self._settings.linger)
            finally:
                self._close(run_ending)

    def _checkpoint(self, run: dict[str, Any]) -> Checkpoint | None:
        """Build a checkpoint around the job's state, unless the sites have yet to join."""
        membership = self._parent_end.logic.membership
        if not membership.is_sealed:
            return None
        events = [
            event.model_dump() for _, event in self._history.after(0) if not isinstance(event, EndEvent)
        ]
        return Checkpoint(self._identity, membership.save(), run, events)

    def _on_tick(self, now: float) -> None:
        super()._on_tick(now)
        self._run.tick(now)
