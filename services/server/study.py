"""The server of a study: it stays up, and runs its analysts' jobs in turn."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from fedlsq.messages.codec import encode
from fedlsq.messages.events import (
    OPEN_STATES,
    EndEvent,
    Ending,
    Event,
    JobStatus,
    Listener,
    NoticeEvent,
    StartEvent,
    Status,
)
from fedlsq.messages.models import Petition
from fedlsq.messages.text import job_title
from fedlsq.services.folder import SERVER_FILE, Claim
from fedlsq.services.job import Outcome
from fedlsq.services.job_runner import end_event
from fedlsq.services.server.analysts import Analysts
from fedlsq.services.server.checkpoint import Checkpoint, read_checkpoint
from fedlsq.services.server.core import ServerCore, ServerSettings
from fedlsq.services.server.job_queue import JobQueue, MakeJob
from fedlsq.services.server.job_store import JobStore
from fedlsq.services.server.offer import Offered, PendingError
from fedlsq.services.server.run import CheckpointSchedule, Run
from fedlsq.shards.atomic import remove_drafts
from fedlsq.solvers.errors import FedlsqError, InputError, one_line
from fedlsq.solvers.exchange import Survey

# How long the server waits for the sites when it only tells them something.
_NEWS_SECONDS = 2.0


class _Turn(NamedTuple):
    """The job that has the sites at present: its number, and the task that runs its rounds."""

    job: int
    rounds: asyncio.Task[Any]


class StudyServer(ServerCore):
    """Takes jobs from analysts, keeps them in `folder`, and runs them one at a time.

    It locks the folder and listens from the moment it is made, so `run` must be called, which releases both
    at the end.
    """

    def __init__(
        self,
        folder: Path,
        make_job: MakeJob,
        is_masked: bool,
        settings: ServerSettings,
        listeners: Sequence[Listener],
    ) -> None:
        self._folder = folder
        # Set whenever a job may have become ready for its turn.
        self._wake = asyncio.Event()
        self._turn: _Turn | None = None
        self._run: Run[Any] | None = None
        # Whether all sites have agreed to the job whose turn it is.
        self._has_started = False
        with ExitStack() as stack:
            stack.callback(Claim(folder, SERVER_FILE).close)
            store = JobStore(folder)
            stack.callback(store.close)
            self._queue = JobQueue(store, settings.policy, is_masked, make_job, self._on_change)
            # What follows a loss is for the queue to decide.
            policy = replace(settings.policy, on_drop=None, is_study=True)
            super().__init__(replace(settings, policy=policy), listeners)
            self._resources = stack.pop_all()
        self._analysts = Analysts(
            self._queue,
            store,
            send=lambda peer, news: self._parent_end.socket.send(peer, encode(news)),
            warn=lambda text: self._emit(NoticeEvent(message=f"warning: {text}")),
        )
        self._parent_end.on_petition = self._on_petition

    async def run(self) -> NoReturn:
        """Give jobs their turns until this is cancelled, or the links fail."""
        try:
            while True:
                if self._parent_end.error is not None:
                    raise self._parent_end.error
                self._wake.clear()
                now = time.monotonic()
                self._review(now)
                job = self._queue.next_turn(now, self._on_start)
                if job is not None:
                    await self._take_turn(job)
                elif withdrawal := self._queue.next_withdrawal(self._parent_end.logic.away()):
                    await self._tell_sites(withdrawal)
                else:
                    await self._wake.wait()
        finally:
            # The agents are not told that anything has ended, and so wait for this server to come back.
            self._close(None)
            self._resources.close()

    async def _tell_sites(self, news: Survey) -> None:
        """Put a question to the sites whose answers do not matter. No job waits long for a slow site."""
        with suppress(TimeoutError, FedlsqError):
            async with asyncio.timeout(_NEWS_SECONDS):
                await self._parent_end.exchange(news)

    async def _take_turn(self, job: Offered[Any]) -> None:
        """Run a job until it ends, must wait for an operator, or is broken off."""
        number = job.note.id
        self._has_started = False
        run = self._run = self._prepare_run(job)
        rounds = asyncio.create_task(run.rounds())
        self._turn = _Turn(number, rounds)
        try:
            await asyncio.wait([rounds])
        finally:
            rounds.cancel()
            await asyncio.wait([rounds])
            self._run = None
            if rounds.cancelled() or self._parent_end.error is not None:
                await run.save_now()
            await run.finish_saving()
        if not rounds.cancelled() and self._parent_end.error is None:
            self._end_turn(rounds)
        elif self._has_started:
            outcome: Ending = "paused" if self._is_open(number) else "failed"
            self._emit_for_job(EndEvent(outcome=outcome, message=f"job {number} was broken off"))
        self._turn = None
        if not self._is_open(number):
            self._remove_checkpoint(number)

    def _prepare_run(self, job: Offered[Any]) -> Run[Any]:
        """Set up a job's run, from the checkpoint of an earlier turn if there is one."""
        identity = job.identity() | {"study": job.note.study, "sites": job.note.spec.sites}
        path = self._checkpoint_path(job.note.id)
        try:
            saved = read_checkpoint(path, identity)
        except InputError:
            # If it cannot be resumed, as after a change of --secure-sum, the job just starts again.
            saved = None
        self._is_resumed = saved is not None
        self._start_event = StartEvent(job=job.identity())

        def checkpoint(state: dict[str, Any]) -> Checkpoint | None:
            if not self._has_started:
                return None
            return Checkpoint(job=identity, roster={}, run=state, events=[])

        every = self._settings.checkpoint_every
        schedule = CheckpointSchedule(path, every, checkpoint, first=time.monotonic() + every)
        return Run(job, self._parent_end, self._emit_for_job, schedule, saved)

    def _end_turn(self, rounds: "asyncio.Task[Outcome]") -> None:
        """Pass a finished turn's result or error to the job's followers and to the queue."""
        error = rounds.exception()
        if error is None:
            self._emit_for_job(end_event(rounds.result()))
        elif self._has_started and not isinstance(error, PendingError):
            self._emit_for_job(EndEvent(outcome="failed", message=one_line(error)))
        assert error is None or isinstance(error, Exception)
        self._queue.end_turn(error or rounds.result(), time.monotonic())

    def _on_start(self) -> None:
        """Announce the current job, now that all of its sites have agreed to it."""
        self._has_started = True
        self._emit_for_job(self._start_event)
        if self._is_resumed:
            self._emit_for_job(NoticeEvent(message="it goes on from its checkpoint"))

    def _emit_for_job(self, event: Event) -> None:
        """Emit an event of the current job, which the analyst who follows that job gets too."""
        assert self._turn is not None
        self._analysts.record(self._turn.job, event)
        self._emit(event)

    def _on_change(self, job: JobStatus) -> None:
        """Log a job's new status and tell its followers. Remove its checkpoint if it has ended."""
        if job.state != "running":
            detail = job_title(job.asked) if job.state == "queued" else job.message
            self._emit(NoticeEvent(message=f"job {job.id} of {job.analyst}, {job.state}: {detail}"[:2000]))
        self._analysts.serve(time.monotonic(), job)
        # The current job may still be writing its checkpoint, so `_take_turn` removes that one.
        if job.state not in OPEN_STATES and (self._turn is None or self._turn.job != job.id):
            self._remove_checkpoint(job.id)

    def _on_petition(self, peer: bytes, analyst: str, petition: Petition) -> None:
        now = time.monotonic()
        self._analysts.on_petition(peer, analyst, petition, now)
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
        """Tell the queue which sites are away, and break off the turn if its job has lost it."""
        self._queue.review(self._parent_end.logic.away(), now)
        if self._turn is not None and self._queue.current != self._turn.job:
            self._turn.rounds.cancel()

    def _status(self) -> Status:
        return super()._status().model_copy(update={"study": self._queue.status()})

    def _is_open(self, number: int) -> bool:
        return any(job.id == number for job in self._queue.open_jobs())

    def _checkpoint_path(self, number: int) -> Path:
        return self._folder / f"job-{number}.checkpoint"

    def _remove_checkpoint(self, number: int) -> None:
        path = self._checkpoint_path(number)
        remove_drafts(path)
        with suppress(OSError):
            path.unlink()
