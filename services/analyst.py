"""An analyst's connection to a study. It outlasts a restart of the server, as the jobs do."""

import asyncio
import json
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

from fedlsq.messages.codec import BadMessageError, Frame, VersionError, decode
from fedlsq.messages.events import OPEN_STATES, JobStatus, Listener
from fedlsq.messages.models import Petition, Refuse, Response
from fedlsq.messages.study import Spec, read_spec, spec_text
from fedlsq.services.network.address import Address
from fedlsq.services.network.connecting_socket import ConnectingSocket
from fedlsq.services.network.keys import Credentials
from fedlsq.services.rounds.policy import SERVER_TIMEOUT
from fedlsq.solvers.errors import FederationError, InputError

# Before the server has been heard at all, silence is more likely a wrong address than a restart.
_FIRST_PATIENCE = 15.0
_FIRST_REPEAT, _RECONNECT_AFTER, _CANCEL_SECONDS = 1.0, 10.0, 5.0


@dataclass(frozen=True, kw_only=True)
class AnalystSettings:
    address: Address
    credentials: Credentials = field(default_factory=Credentials)
    server_timeout: float = SERVER_TIMEOUT
    log: Callable[[str], None] = lambda message: None


class Analyst:
    def __init__(self, settings: AnalystSettings) -> None:
        self._settings = settings
        self._inbox: asyncio.Queue[list[Frame] | Exception] = asyncio.Queue()
        self._number = 0
        self._patience = min(_FIRST_PATIENCE, settings.server_timeout)
        self._trouble = ""

    def __enter__(self) -> Self:
        deliver, settings = self._inbox.put_nowait, self._settings
        self._socket = ConnectingSocket(
            settings.address, settings.credentials, deliver, deliver, self._on_trouble, 0.5
        )
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    async def greet(self) -> None:
        await self._ask(action="greet")

    async def run(
        self, spec: Spec, listener: Listener = lambda event: None
    ) -> tuple[JobStatus, dict[str, Any]]:
        """Submit a job and follow it to its end. To cancel this is to cancel the job."""
        read_spec(text := spec_text(spec))
        submission, job = {"action": "submit", "spec": text, "token": secrets.token_hex(16)}, None
        try:
            job = _job_of(await self._ask(**submission))
            self._settings.log(f"submitted as job {job.id}")
            return await self._follow(job, listener)
        except asyncio.CancelledError:
            outcome = "the server did not answer, so the job may go on: see `fedlsq jobs`"
            with suppress(TimeoutError, FederationError, InputError):
                async with asyncio.timeout(_CANCEL_SECONDS):
                    job = await self.cancel((job or _job_of(await self._ask(**submission))).id)
                    outcome = f"job {job.id} is {job.state}"
            self._settings.log(outcome)
            raise

    async def jobs(self) -> list[JobStatus]:
        return [JobStatus.model_validate(job) for job in json.loads((await self._ask(action="list")).body)]

    async def show(self, number: int) -> tuple[JobStatus, dict[str, Any]]:
        """With its result, or with an empty one."""
        response = await self._ask(action="show", job=number)
        return _job_of(response), json.loads(response.body or "{}")

    async def cancel(self, number: int) -> JobStatus:
        return _job_of(await self._ask(action="cancel", job=number))

    async def _follow(self, job: JobStatus, listener: Listener) -> tuple[JobStatus, dict[str, Any]]:
        place: dict[str, Any] = {}
        said, queued_since = "", time.monotonic()
        while True:
            response = await self._ask(action="follow", job=job.id, **place)
            job, place = _job_of(response), {"stream": response.stream, "after": response.serial}
            for event in response.events:
                listener(event)
            if job.state not in OPEN_STATES:
                return job, json.loads(response.body or "{}")
            is_behind = job.state == "queued" and not said and time.monotonic() - queued_since > 1
            if (message := job.message or "waiting for earlier jobs" * is_behind) and message != said:
                self._settings.log(f"job {job.id} is {(said := message)}")

    async def _ask(self, **fields: Any) -> Response:
        self._number += 1
        petition, pause, deadline = (
            Petition(number=self._number, **fields),
            _FIRST_REPEAT,
            time.monotonic() + self._patience,
        )
        while (left := deadline - time.monotonic()) > 0:
            self._socket.send(petition)
            with suppress(TimeoutError):
                async with asyncio.timeout(min(pause, left)):
                    response = await self._response()
                self._patience = self._settings.server_timeout
                if response.error:
                    raise InputError(response.error)
                return response
            if self._socket.is_connected:
                # A large answer may be on its way, and a repeat would only queue up behind it.
                pause *= 2
            if pause > _RECONNECT_AFTER and fields["action"] in ("follow", "greet"):
                self._socket.reconnect()
        later = f"; `fedlsq jobs` can fetch job {petition.job} later" if petition.job else ""
        cause = self._trouble or f"heard nothing from {self._settings.address} for {self._patience:g} s"
        raise FederationError(f"{cause}{later or '; is it a server with --study?' * (not self._trouble)}")

    async def _response(self) -> Response:
        while True:
            if isinstance(item := await self._inbox.get(), Exception):
                raise item
            try:
                message = decode(item)
            except VersionError as error:
                raise FederationError(
                    f"{self._settings.address} runs another release of fedlsq: {error}"
                ) from error
            except BadMessageError:
                continue
            if isinstance(message, Refuse):
                raise FederationError(f"{self._settings.address} refused this analyst: {message.reason}")
            if isinstance(message, Response) and message.number == self._number:
                return message

    def _on_trouble(self, notice: str) -> None:
        self._trouble = notice.removesuffix("; still trying")
        self._settings.log(notice)


def _job_of(response: Response) -> JobStatus:
    if response.job is None:
        raise FederationError("the server's answer names no job")
    return response.job
