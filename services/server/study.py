"""The server of a study: it stays up, and runs its analysts' jobs in turn."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from fedlsq.messages.codec import encode
from fedlsq.messages.events import (
    OPEN_STATES,
    EndEvent,
    Event,
    JobStatus,
    Listener,
    NoticeEvent,
    StartEvent,
    Status,
)
from fedlsq.messages.models import Petition
from fedlsq.messages.text import job_title
from fedlsq.services.folder import SERVER_FILE, claim
from fedlsq.services.job import Outcome
from fedlsq.services.job_runner import end_event
from fedlsq.services.server.analysts import Analysts
from fedlsq.services.server.checkpoint import Checkpoint, read_checkpoint
from fedlsq.services.server.core import ServerCore, ServerSettings
from fedlsq.services.server.job_queue import JobQueue, MakeJob
from fedlsq.services.server.job_store import JobStore
from fedlsq.services.server.offer import Offered, PendingError
from fedlsq.services.server.run import Run, Saving
from fedlsq.shards.atomic import remove_drafts
from fedlsq.solvers.errors import InputError


class StudyServer(ServerCore):
    """`run` must follow its making, and closes it."""

    def __init__(
        self,
        folder: Path,
        make_job: MakeJob,
        is_masked: bool,
        settings: ServerSettings,
        listeners: Sequence[Listener],
    ) -> None:
        self._folder = folder
        self._wake = asyncio.Event()
        # The job whose turn is under way, its run, and whether its sites have agreed to it.
        self._turn: tuple[int, asyncio.Task[Any]] | None = None
        self._run: Run[Any] | None = None
        self._has_started = False
        with ExitStack() as stack:
            stack.callback(claim(folder, SERVER_FILE).close)
            store = JobStore(folder)
            stack.callback(store.close)
            self._queue = JobQueue(store, settings.policy, is_masked, make_job, self._on_change)
            # What follows a loss is for the queue to decide.
            super().__init__(
                replace(settings, policy=replace(settings.policy, on_drop=None, is_study=True)), listeners
            )
            self._held = stack.pop_all()
        self._analysts = Analysts(
            self._queue, store, lambda peer, news: self._parent_end.socket.send(peer, encode(news))
        )
        self._parent_end.on_petition = self._on_petition

    async def run(self) -> NoReturn:
        try:
            while True:
                if self._parent_end.error is not None:
                    raise self._parent_end.error
                self._wake.clear()
                self._review(now := time.monotonic())
                if (job := self._queue.next_turn(now, self._on_start)) is None:
                    await self._wake.wait()
                else:
                    await self._take_turn(job)
        finally:
            # The agents are not told that anything has ended, and so wait for this server to come back.
            self._close(None)
            self._held.close()

    async def _take_turn(self, job: Offered[Any]) -> None:
        number, self._has_started = job.note.id, False
        identity = job.identity() | {"study": job.note.study, "sites": job.note.spec.sites}
        path, saved = self._checkpoint_path(number), None
        # One that cannot be resumed, as after a change of --secure-sum, only costs its rounds.
        with suppress(InputError):
            saved = read_checkpoint(path, identity)
        self._start = StartEvent(job=job.identity())

        def checkpoint(state: dict[str, Any]) -> Checkpoint | None:
            return Checkpoint(identity, {}, state, []) if self._has_started else None

        every = self._settings.checkpoint_every
        saving = Saving(path, every, checkpoint, time.monotonic() + every)
        self._run = run = Run(job, self._parent_end, self._emit_for_job, saving, saved)
        self._is_resumed = saved is not None
        self._turn = number, (rounds := asyncio.create_task(run.rounds()))
        try:
            await asyncio.wait([rounds])
        finally:
            rounds.cancel()
            await asyncio.wait([rounds])
            self._run = None
            if rounds.cancelled() or self._parent_end.error is not None:
                await run.save_now()
            await run.settle()
        if not rounds.cancelled() and self._parent_end.error is None:
            self._end_turn(rounds)
        elif self._has_started:
            self._emit_for_job(
                EndEvent(
                    outcome="paused" if self._is_open(number) else "failed",
                    message=f"job {number} was broken off",
                )
            )
        self._turn = None
        if not self._is_open(number):
            self._remove_checkpoint(number)

    def _end_turn(self, rounds: "asyncio.Task[Outcome]") -> None:
        error = rounds.exception()
        if error is None:
            self._emit_for_job(end_event(rounds.result()))
        elif self._has_started and not isinstance(error, PendingError):
            self._emit_for_job(EndEvent(outcome="failed", message=str(error)))
        assert error is None or isinstance(error, Exception)
        self._queue.end_turn(error or rounds.result(), time.monotonic())

    def _on_start(self) -> None:
        self._has_started = True
        self._emit_for_job(self._start)
        if self._is_resumed:
            self._emit_for_job(NoticeEvent(message="it goes on from its checkpoint"))

    def _emit_for_job(self, event: Event) -> None:
        assert self._turn is not None
        self._analysts.record(self._turn[0], event)
        self._emit(event)

    def _on_change(self, job: JobStatus) -> None:
        if job.state != "running":
            said = job_title(job.asked) if job.state == "queued" else job.message
            self._emit(NoticeEvent(message=f"job {job.id} of {job.analyst}, {job.state}: {said}"[:2000]))
        self._analysts.serve(time.monotonic(), job)
        if job.state not in OPEN_STATES and (self._turn is None or self._turn[0] != job.id):
            self._remove_checkpoint(job.id)

    def _on_petition(self, peer: bytes, analyst: str, petition: Petition) -> None:
        self._analysts.on_petition(peer, analyst, petition, now := time.monotonic())
        self._review(now)
        self._wake.set()

    def _on_tick(self, now: float) -> None:
        super()._on_tick(now)
        if self._settings.credentials.own is not None:
            for job in self._queue.open_jobs():
                if not self._parent_end.socket.knows("analyst", job.analyst):
                    self._queue.cancel(job.id, "its analyst's key was removed")
        self._review(now)
        self._analysts.serve(now)
        if self._run is not None:
            self._run.tick(now)
        self._wake.set()

    def _review(self, now: float) -> None:
        self._queue.review(self._parent_end.logic.away(), now)
        if self._turn is not None and self._queue.current != self._turn[0]:
            self._turn[1].cancel()

    def _status(self) -> Status:
        return super()._status().model_copy(update={"study": self._queue.status()})

    def _is_open(self, number: int) -> bool:
        return any(job.id == number for job in self._queue.open_jobs())

    def _checkpoint_path(self, number: int) -> Path:
        return self._folder / f"job-{number}.checkpoint"

    def _remove_checkpoint(self, number: int) -> None:
        remove_drafts(path := self._checkpoint_path(number))
        with suppress(OSError):
            path.unlink()
