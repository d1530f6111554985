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
from fedlsq.messages.jobs import read_spec, spec_text
from fedlsq.messages.models import Petition, Refuse, Response
from fedlsq.services.network.address import Address
from fedlsq.services.network.connecting_socket import ConnectingSocket
from fedlsq.services.network.keys import Credentials
from fedlsq.services.rounds.policy import SERVER_TIMEOUT
from fedlsq.shards.jobs.spec import Spec
from fedlsq.solvers.errors import FederationError, InputError

# Before the server has been heard at all, silence is more likely a wrong address than a restart.
_FIRST_TIMEOUT = 15.0
# The seconds before an unanswered petition is sent again. This doubles for as long as the link is up.
_FIRST_REPEAT = 1.0
# Once that pause is longer than this, the connection may be dead without having closed.
_RECONNECT_AFTER = 10.0
# How long an interrupted analyst tries to cancel its job.
_CANCEL_SECONDS = 5.0


@dataclass(frozen=True, kw_only=True)
class AnalystSettings:
    """How an analyst reaches a study's server, and where it reports what it is waiting for."""

    address: Address
    credentials: Credentials = field(default_factory=Credentials)
    server_timeout: float = SERVER_TIMEOUT
    log: Callable[[str], None] = lambda message: None


class Analyst:
    """Submits jobs to a study's server, and follows, lists or cancels them.

    It is connected inside a `with` block, which needs a running event loop.
    """

    def __init__(self, settings: AnalystSettings) -> None:
        self._settings = settings
        self._inbox: asyncio.Queue[list[Frame] | Exception] = asyncio.Queue()
        self._petition_number = 0
        self._timeout = min(_FIRST_TIMEOUT, settings.server_timeout)
        self._link_trouble = ""

    def __enter__(self) -> Self:
        self._socket = ConnectingSocket(
            self._settings.address,
            self._settings.credentials,
            on_message=self._inbox.put_nowait,
            on_error=self._inbox.put_nowait,
            on_notice=self._on_trouble,
            longest_pause=0.5,
        )
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    async def greet(self) -> None:
        """Check that the server can be reached, keeps a study, and admits this analyst."""
        await self._ask(action="greet")

    async def run(
        self, spec: Spec, listener: Listener = lambda event: None, token: str | None = None
    ) -> tuple[JobStatus, dict[str, Any]]:
        """Submit a job, pass its events to `listener`, and return its last status and its result.

        Cancelling this call cancels the job at the server too. If a job was already submitted with
        this `token`, that job is followed, and no other is made.
        """
        text = spec_text(spec)
        # A job that the server could not read is refused here, before it is sent.
        read_spec(text)
        token = token or secrets.token_hex(16)
        job = None
        try:
            job = await self._submit(text, token)
            self._settings.log(f"submitted as job {job.id}")
            return await self._follow(job, listener)
        except asyncio.CancelledError:
            outcome = "the server did not answer, so the job may go on: see `fedlsq jobs`"
            with suppress(TimeoutError, FederationError, InputError):
                async with asyncio.timeout(_CANCEL_SECONDS):
                    if job is None:
                        # The submission may have arrived. Repeating its token gives that job's number.
                        job = await self._submit(text, token)
                    job = await self.cancel(job.id)
                    outcome = f"job {job.id} is {job.state}"
            self._settings.log(outcome)
            raise

    async def jobs(self) -> list[JobStatus]:
        """Return this analyst's jobs, oldest first."""
        response = await self._ask(action="list")
        return [JobStatus.model_validate(job) for job in json.loads(response.body)]

    async def show(self, number: int) -> tuple[JobStatus, dict[str, Any]]:
        """Return a job's status and its result, which is empty if it has none."""
        response = await self._ask(action="show", job=number)
        return _job_of(response), json.loads(response.body or "{}")

    async def cancel(self, number: int) -> JobStatus:
        """Cancel a job unless it has already ended, and return its status."""
        return _job_of(await self._ask(action="cancel", job=number))

    async def _submit(self, text: str, token: str) -> JobStatus:
        return _job_of(await self._ask(action="submit", spec=text, token=token))

    async def _follow(self, job: JobStatus, listener: Listener) -> tuple[JobStatus, dict[str, Any]]:
        """Ask for a job's news until it ends, and log what it waits for whenever that changes."""
        stream = ""
        serial = 0
        last_logged = ""
        started = time.monotonic()
        while True:
            response = await self._ask(action="follow", job=job.id, stream=stream, after=serial)
            job = _job_of(response)
            stream = response.stream
            serial = response.serial
            for event in response.events:
                listener(event)
            if job.state not in OPEN_STATES:
                return job, json.loads(response.body or "{}")
            message = job.message
            if not message and not last_logged and job.state == "queued" and time.monotonic() - started > 1:
                message = "waiting for earlier jobs"
            if message and message != last_logged:
                self._settings.log(f"job {job.id} is {message}")
                last_logged = message

    async def _ask(self, **fields: Any) -> Response:
        """Send a Petition with these fields, again and again if need be, and return its Response.

        Raises InputError if the server rejects it, and FederationError if the server stays silent.
        """
        self._petition_number += 1
        petition = Petition(number=self._petition_number, **fields)
        pause = _FIRST_REPEAT
        deadline = time.monotonic() + self._timeout
        while (left := deadline - time.monotonic()) > 0:
            self._socket.send(petition)
            with suppress(TimeoutError):
                async with asyncio.timeout(min(pause, left)):
                    response = await self._response()
                self._timeout = self._settings.server_timeout
                if response.error:
                    raise InputError(response.error)
                return response
            if self._socket.is_connected:
                # A large answer may be on its way, and a repeat would only queue up behind it.
                pause *= 2
            if pause > _RECONNECT_AFTER and petition.action in ("follow", "greet"):
                self._socket.reconnect()
        raise FederationError(self._why_unanswered(petition))

    def _why_unanswered(self, petition: Petition) -> str:
        cause = self._link_trouble or f"heard nothing from {self._settings.address} for {self._timeout:g} s"
        if petition.job:
            return f"{cause}; `fedlsq jobs` can fetch job {petition.job} later"
        if not self._link_trouble:
            return f"{cause}; is it a server with --study?"
        return cause

    async def _response(self) -> Response:
        """Wait for the response to the latest petition, and pass over any to earlier ones."""
        while True:
            item = await self._inbox.get()
            if isinstance(item, Exception):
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
            if isinstance(message, Response) and message.number == self._petition_number:
                return message

    def _on_trouble(self, notice: str) -> None:
        """Log why the link is not up, and keep that as the cause in case the analyst gives up."""
        trouble = notice.removesuffix("; still trying")
        self._link_trouble = "" if trouble == notice else trouble
        self._settings.log(notice)


def _job_of(response: Response) -> JobStatus:
    if response.job is None:
        raise FederationError("the server's answer names no job")
    return response.job
