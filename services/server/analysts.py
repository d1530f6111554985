"""The server's side of its analysts. Each petition gets one response, so a slow analyst is owed nothing."""

import json
import secrets
from collections.abc import Callable

from fedlsq.messages.events import OPEN_STATES, Event, JobStatus
from fedlsq.messages.models import Petition, Response
from fedlsq.services.server.history import History
from fedlsq.services.server.job_queue import JobQueue
from fedlsq.services.server.job_store import JobStore
from fedlsq.solvers.errors import InputError

# A follower is answered when its job changes, and at the latest after this long.
_FOLLOW_SECONDS = 0.25
_MOST_HISTORIES = 4


class Analysts:
    def __init__(self, queue: JobQueue, store: JobStore, send: Callable[[bytes, Response], object]) -> None:
        self._queue, self._store, self._send = queue, store, send
        self._following: dict[bytes, tuple[str, Petition, float]] = {}
        # The events of the last few jobs, each under a name that is new whenever they begin again.
        self._histories: dict[int, tuple[str, History]] = {}

    def on_petition(self, peer: bytes, analyst: str, petition: Petition, now: float) -> None:
        response = Response(number=petition.number)
        try:
            if petition.action == "list":
                jobs = [job.model_dump() for job in self._queue.listing(analyst)]
                response = response.with_body(json.dumps(jobs).encode())
            elif petition.action == "submit":
                job = self._queue.submit(analyst, petition.token, petition.spec)
                response = Response(number=petition.number, job=job)
            elif petition.action != "greet":
                job = self._queue.find(analyst, petition.job)
                if petition.action == "follow" and job.state in OPEN_STATES:
                    self._following[peer] = analyst, petition, now + _FOLLOW_SECONDS
                    return
                if petition.action == "cancel":
                    self._queue.cancel(job.id)
                response = self._news(analyst, petition)
        except InputError as error:
            response = Response(number=petition.number, error=str(error))
        self._send(peer, response)

    def record(self, job: int, event: Event) -> None:
        if job not in self._histories:
            self._histories[job] = secrets.token_hex(8), History()
            if len(self._histories) > _MOST_HISTORIES:
                del self._histories[next(iter(self._histories))]
        self._histories[job][1].add(event)

    def serve(self, now: float, changed: JobStatus | None = None) -> None:
        for peer, (analyst, petition, due) in list(self._following.items()):
            if now >= due or (changed is not None and changed.id == petition.job):
                del self._following[peer]
                self._send(peer, self._news(analyst, petition))

    def _news(self, analyst: str, petition: Petition) -> Response:
        job = self._queue.find(analyst, petition.job)
        stream, history = self._histories.get(job.id, ("", History()))
        entries = history.after(petition.after if petition.stream == stream else 0)
        events = [event for _, event in entries if petition.action == "follow"]
        response = Response(
            number=petition.number, job=job, stream=stream, serial=history.serial, events=events
        )
        has_result = job.state not in OPEN_STATES and petition.action != "cancel"
        return response.with_body(self._store.result(job.id)) if has_result else response
