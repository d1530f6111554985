"""A child's logic, in an agent or a relay: messages and the time go in, and instructions come out."""

import math

from fedlsq.messages.codec import BadMessageError, VersionError
from fedlsq.messages.events import NoticeEvent
from fedlsq.messages.models import (
    Answer,
    Ask,
    Hello,
    Message,
    Ping,
    Pong,
    Question,
    Refuse,
    StopMessage,
    Task,
    Ticket,
)
from fedlsq.messages.study import STUDY_MARK
from fedlsq.services.rounds.instructions import Finish, Outbox, Reconnect, Send, Work
from fedlsq.services.rounds.policy import SERVER_TIMEOUT, ping_interval
from fedlsq.solvers.errors import FederationError

_FIRST_PATIENCE = 10.0


class ChildLogic:
    def __init__(self, hello: Hello, parent: str, server_timeout: float, now: float) -> None:
        self.outbox = Outbox()
        self._stays = STUDY_MARK in hello.sites.values()
        self._hello = hello
        self._parent = parent
        # A study outlives its server's absences, unless the operator has set a limit.
        self._server_timeout = (
            math.inf if self._stays and server_timeout == SERVER_TIMEOUT else server_timeout
        )
        self._patience = _FIRST_PATIENCE
        self._heard_at = self._connected_at = self._next_hello = now
        self._is_in_touch = False
        self._ticket: Ticket | None = None
        # Kept so that a repeated task gets the same bytes, and is not computed twice.
        self._answer: Answer | None = None
        self._serial = 0
        self._lost_below: dict[str, str] = {}

    def receive(self, message: Message, now: float) -> None:
        match message:
            case Ask() | Question():
                self._take(message)
            case Ping():
                self._serial, self._patience = message.serial, message.round_timeout
                if not self._is_in_touch:
                    self._is_in_touch = True
                    self.outbox.append(NoticeEvent(message=f"joined {self._parent}"))
                    if self._ticket is None:
                        awaited = "a job" if self._stays else "the server to ask, once all sites are there"
                        self.outbox.append(NoticeEvent(message=f"waiting for {awaited}"))
                self._pong()
            case Refuse():
                self.outbox.append(
                    Finish(FederationError(f"{self._parent} refused {self._me}: {message.reason}"))
                )
            case StopMessage() if self._stays:
                self.outbox.append(
                    NoticeEvent(message=f"{self._parent} has stopped ({message.reason}); waiting for it")
                )
                self._is_in_touch = False
            case StopMessage():
                error = FederationError(f"the run failed: {message.reason}") if message.failed else None
                self.outbox.append(Finish(error, message.reason))
            case _:
                self.reject(BadMessageError(f"a parent may not send {message.type}"))
                return
        self._heard_at = now
        self._next_hello = now + 1.5 * ping_interval(self._patience)

    def reject(self, error: BadMessageError) -> None:
        if isinstance(error, VersionError):
            self.outbox.append(
                Finish(FederationError(f"{self._parent} runs another release of fedlsq: {error}"))
            )
        else:
            self.outbox.append(NoticeEvent(message=f"ignored a bad message from {self._parent}: {error}"))

    def answered(self, answer: Answer) -> None:
        if answer.ticket == self._ticket:
            self._answer = answer
            self._say(answer)

    def report_absences(self, absent: dict[str, str]) -> None:
        """Tell the parent at once which of a relay's sites are missing. Every later pong repeats it."""
        if absent != self._lost_below:
            self._lost_below = dict(absent)
            self._pong()

    def tick(self, now: float) -> None:
        silence = now - self._heard_at
        if silence >= self._server_timeout:
            cause = (
                f"{self._me} heard nothing from {self._parent} for {self._server_timeout:g} s, and gave up"
            )
            self.outbox.append(Finish(FederationError(cause)))
            return
        if min(silence, now - self._connected_at) >= self._patience:
            if self._is_in_touch:
                self._is_in_touch = False
                self.outbox.append(NoticeEvent(message=f"lost touch with {self._parent}; trying again"))
            self._connected_at = self._next_hello = now
            self.outbox.append(Reconnect())
        if now >= self._next_hello:
            self._next_hello = now + ping_interval(self._patience) / 2
            self._say(self._hello)

    @property
    def _me(self) -> str:
        return f"{self._hello.role} {self._hello.name}"

    def _take(self, task: Task) -> None:
        ticket, current = task.ticket, self._ticket
        if current is None or ticket.epoch != current.epoch or ticket.number > current.number:
            self._ticket, self._answer = ticket, None
            self.outbox.append(Work(task))
        elif ticket == current and self._answer is not None:
            self._say(self._answer)

    def _pong(self) -> None:
        working_on = self._ticket if self._answer is None else None
        self._say(Pong(serial=self._serial, working_on=working_on, lost=self._lost_below))

    def _say(self, message: Message) -> None:
        self.outbox.append(Send(b"", message))
