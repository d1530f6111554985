"""Run one job over the server's links, round by round, and keep its checkpoint up to date."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Generic

from fedlsq.messages.events import Event, Listener, NoticeEvent
from fedlsq.services.job import Job, R
from fedlsq.services.job_runner import JobRunner
from fedlsq.services.network.loops import in_thread
from fedlsq.services.network.parent import ParentEnd
from fedlsq.services.server.checkpoint import Checkpoint, write_checkpoint
from fedlsq.solvers.errors import InputError, SitesError
from fedlsq.solvers.exchange import Request, Survey

# Past this size, absorbing a sum may take long enough to keep the agents waiting for their pings.
_THREAD_BYTES = 4 * 2**20
# The most of a run's time that may go to writing checkpoints, unless one is asked for every round.
_CHECKPOINT_SHARE = 0.2


@dataclass(frozen=True)
class CheckpointSchedule:
    """Where and how often a run's checkpoint is written."""

    path: Path
    # The seconds between checkpoints. 0 asks for one after every round.
    every: float
    # Builds the checkpoint from the job's saved state. It returns None while there is nothing to resume.
    checkpoint: Callable[[dict[str, Any]], Checkpoint | None]
    # When the first is due, by the monotonic clock.
    first: float = 0.0


class Run(Generic[R]):
    """Puts a job's queries to the sites until it has a result, and writes checkpoints in the background.

    With `saved`, it resumes from that checkpoint. The server must call `tick` regularly.
    """

    def __init__(
        self,
        job: Job[R],
        parent_end: ParentEnd,
        emit: Listener,
        schedule: CheckpointSchedule | None,
        saved: Checkpoint | None,
    ) -> None:
        self._parent_end = parent_end
        self._emit = emit
        self._schedule = schedule
        # A round may be absorbed in another thread, so its events wait here until the loop has it back.
        self._pending_events: list[Event] = []
        self._runner = JobRunner(job, self._pending_events.append, saved.run if saved else None)
        parent_end.tally = self._runner.tally
        # The state after the last whole round, and whether the file has it.
        self._snapshot: dict[str, Any] = self._runner.save()
        self._is_saved = saved is not None
        self._writing: asyncio.Task[None] | None = None
        # Why the last write failed, if it did. The same cause is reported only once.
        self._save_failure = ""
        self._next_save = schedule.first if schedule else 0.0

    async def rounds(self) -> R:
        """Run all of the job's remaining rounds, and return its result."""
        runner = self._runner
        while runner.result is None:
            await self._round(runner.query)
            while self._pending_events:
                self._emit(self._pending_events.pop(0))
            self._snapshot = runner.save()
            self._is_saved = False
            if self._schedule is not None and self._schedule.every == 0:
                await self.save_now()
        return runner.result

    async def _round(self, query: Request | Survey) -> None:
        try:
            release = await self._parent_end.exchange(query)
        except SitesError as refusal:
            self._runner.decline(refusal)
            return
        if isinstance(query, Survey) and query.scope is None:
            self._runner.tally.twins = self._parent_end.logic.membership.twins()
        if isinstance(query, Request) and query.reply_bytes > _THREAD_BYTES:
            await in_thread(partial(self._runner.absorb, release))
        else:
            self._runner.absorb(release)

    def tick(self, now: float) -> None:
        """Begin to write a checkpoint if one is due."""
        if now >= self._next_save:
            self._start_saving()

    async def save_now(self) -> bool:
        """Write the latest state and wait for that. Returns whether there is a checkpoint to resume from."""
        await self.finish_saving()
        self._start_saving()
        await self.finish_saving()
        return self._schedule is not None and self._schedule.path.exists()

    async def finish_saving(self) -> None:
        """Wait for a write that is under way. Cancelling the wait does not cancel the write."""
        if self._writing is not None:
            await asyncio.shield(self._writing)

    def _start_saving(self) -> None:
        if self._schedule is None or self._is_saved or self._writing is not None:
            return
        checkpoint = self._schedule.checkpoint(self._snapshot)
        if checkpoint is not None:
            self._is_saved = True
            self._writing = asyncio.create_task(self._save(self._schedule, checkpoint))

    async def _save(self, schedule: CheckpointSchedule, checkpoint: Checkpoint) -> None:
        started = time.monotonic()
        try:
            await in_thread(partial(write_checkpoint, schedule.path, checkpoint))
            self._save_failure = ""
        except InputError as error:
            # A full disk should cost the checkpoint, not the run.
            if str(error) != self._save_failure:
                self._emit(NoticeEvent(message=f"the checkpoint is not up to date: {error}"))
            self._save_failure = str(error)
        finally:
            self._writing = None
        self._next_save = started + max(schedule.every, (time.monotonic() - started) / _CHECKPOINT_SHARE)
