"""The server's side of its analysts.

Each petition gets at most one response and nothing is sent unasked, so no messages pile up for a slow
analyst.
"""

import json
import secrets
from collections.abc import Callable
from typing import NamedTuple

from fedlsq.messages.events import OPEN_STATES, Event, JobStatus
from fedlsq.messages.models import Petition, Response
from fedlsq.services.folder import StoreError
from fedlsq.services.server.history import History
from fedlsq.services.server.job_queue import JobQueue
from fedlsq.services.server.job_store import DamagedJobError, JobStore
from fedlsq.solvers.errors import InputError

# A follower is answered when its job changes, and at the latest after this long.
_FOLLOW_SECONDS = 0.25
# The events of this many jobs are kept for their followers.
_MOST_HISTORIES = 4


class _Follower(NamedTuple):
    """A "follow" petition whose response is held back until its job changes, or until the time `due`."""

    analyst: str
    petition: Petition
    due: float


class Analysts:
    """Answers the petitions of a study's analysts from its queue and its store of jobs.

    A fault of the store is the error of the one petition that meets it, and also goes to `warn`.
    """

    def __init__(
        self,
        queue: JobQueue,
        store: JobStore,
        send: Callable[[bytes, Response], object],
        warn: Callable[[str], None],
    ) -> None:
        self._queue = queue
        self._store = store
        self._send = send
        self._warn = warn
        self._followers: dict[bytes, _Follower] = {}
        # The events of the last few jobs, by job. Each history has a random name, its stream, by which a
        # follower's serial number can be told from one in an earlier history of the same job.
        self._histories: dict[int, tuple[str, History]] = {}

    def on_petition(self, peer: bytes, analyst: str, petition: Petition, now: float) -> None:
        """Act on a petition and respond. One that follows an open job is answered later, by `serve`."""
        try:
            if petition.action == "follow" and self._queue.find(analyst, petition.job).state in OPEN_STATES:
                self._followers[peer] = _Follower(analyst, petition, now + _FOLLOW_SECONDS)
                return
            response = self._carry_out(analyst, petition)
        except InputError as error:
            response = self._error_response(petition, error)
        self._send(peer, response)

    def record(self, job: int, event: Event) -> None:
        """Keep an event of a job for those who follow it."""
        if job not in self._histories:
            self._histories[job] = secrets.token_hex(8), History()
            if len(self._histories) > _MOST_HISTORIES:
                oldest = next(iter(self._histories))
                del self._histories[oldest]
        _, history = self._histories[job]
        history.add(event)

    def serve(self, now: float, changed: JobStatus | None = None) -> None:
        """Respond to the followers that are due, and to those of the job that has just `changed`."""
        for peer, (analyst, petition, due) in list(self._followers.items()):
            if now >= due or (changed is not None and changed.id == petition.job):
                del self._followers[peer]
                try:
                    response = self._news(analyst, petition)
                except InputError as error:
                    response = self._error_response(petition, error)
                self._send(peer, response)

    def _error_response(self, petition: Petition, error: InputError) -> Response:
        message = str(error)
        if isinstance(error, StoreError | DamagedJobError):
            self._warn(message)
        if isinstance(error, StoreError):
            message = f"the server cannot use its --study folder ({error.cause}): tell its operator"
            if petition.action == "submit":
                message += ", and submit the job again once that is mended"
        return Response(number=petition.number, error=message)

    def _carry_out(self, analyst: str, petition: Petition) -> Response:
        """Do what a petition asks, and return the response. A bad petition raises InputError."""
        match petition.action:
            case "greet":
                return Response(number=petition.number)
            case "list":
                jobs = [job.model_dump() for job in self._queue.listing(analyst)]
                return Response(number=petition.number).with_body(json.dumps(jobs).encode())
            case "submit":
                job = self._queue.submit(analyst, petition.token, petition.spec)
                return Response(number=petition.number, job=job)
            case "cancel":
                # `find` raises for another analyst's job.
                job = self._queue.find(analyst, petition.job)
                self._queue.cancel(job.id)
                if (job := self._queue.find(analyst, job.id)).state in OPEN_STATES:
                    raise InputError(f"job {job.id} is stopped, and is {job.message}")
                return self._news(analyst, petition)
            case "show" | "follow":
                return self._news(analyst, petition)

    def _news(self, analyst: str, petition: Petition) -> Response:
        """Return a job's status, with its new events for a follower, and its result once it has ended."""
        job = self._queue.find(analyst, petition.job)
        stream, history = self._histories.get(job.id, ("", History()))
        events = []
        if petition.action == "follow":
            last_seen = petition.after if petition.stream == stream else 0
            events = [event for _, event in history.after(last_seen)]
        response = Response(
            number=petition.number, job=job, stream=stream, serial=history.serial, events=events
        )
        if job.state in OPEN_STATES or petition.action == "cancel":
            return response
        return response.with_body(self._store.result(job.id))
