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

# The round timeout that a child assumes until a ping tells it the parent's own.
_ASSUMED_ROUND_TIMEOUT = 10.0


class ChildLogic:
    """Decides what an agent or a relay says to its parent, and when it reconnects or gives up.

    It says hello until it is pinged, answers pings, and passes each new task on as `Work`. The caller carries
    out the instructions in `outbox` after each call. `parent` is the parent's name in messages to the
    operator.
    """

    def __init__(self, hello: Hello, parent: str, server_timeout: float, now: float) -> None:
        self.outbox = Outbox()
        self._is_in_study = STUDY_MARK in hello.sites.values()
        self._hello = hello
        self._parent = parent
        # A study outlives its server's absences, unless the operator has set a limit.
        if self._is_in_study and server_timeout == SERVER_TIMEOUT:
            server_timeout = math.inf
        self._server_timeout = server_timeout
        self._round_timeout = _ASSUMED_ROUND_TIMEOUT
        self._heard_at = self._connected_at = self._next_hello = now
        self._is_in_touch = False
        # The ticket of the newest task.
        self._ticket: Ticket | None = None
        # Kept so that a repeated task gets the same bytes, and is not computed twice.
        self._answer: Answer | None = None
        self._ping_serial = 0
        self._lost_below: dict[str, str] = {}

    def receive(self, message: Message, now: float) -> None:
        """Act on a message from the parent."""
        match message:
            case Ask() | Question():
                self._on_task(message)
            case Ping():
                self._on_ping(message)
            case Refuse():
                self.outbox.append(
                    Finish(FederationError(f"{self._parent} refused {self._own_label}: {message.reason}"))
                )
            case StopMessage() if self._is_in_study:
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
        self._next_hello = now + 1.5 * ping_interval(self._round_timeout)

    def reject(self, error: BadMessageError) -> None:
        """Act on a message that broke the protocol: stop for another version, and otherwise ignore it."""
        if isinstance(error, VersionError):
            self.outbox.append(
                Finish(FederationError(f"{self._parent} runs another release of fedlsq: {error}"))
            )
        else:
            self.outbox.append(NoticeEvent(message=f"ignored a bad message from {self._parent}: {error}"))

    def answered(self, answer: Answer) -> None:
        """Send the answer to a task, unless a newer task has come in the meantime."""
        if answer.ticket == self._ticket:
            self._answer = answer
            self._send(answer)

    def report_absences(self, absent: dict[str, str]) -> None:
        """Tell the parent at once which of a relay's sites are missing. Every later pong repeats it."""
        if absent != self._lost_below:
            self._lost_below = dict(absent)
            self._send_pong()

    def tick(self, now: float) -> None:
        """Act on the parent's silence: first say hello again, then reconnect, and in the end give up."""
        silence = now - self._heard_at
        if silence >= self._server_timeout:
            cause = (
                f"{self._own_label} heard nothing from {self._parent} "
                f"for {self._server_timeout:g} s, and gave up"
            )
            self.outbox.append(Finish(FederationError(cause)))
            return
        if min(silence, now - self._connected_at) >= self._round_timeout:
            if self._is_in_touch:
                self._is_in_touch = False
                self.outbox.append(NoticeEvent(message=f"lost touch with {self._parent}; trying again"))
            self._connected_at = self._next_hello = now
            self.outbox.append(Reconnect())
        if now >= self._next_hello:
            self._next_hello = now + ping_interval(self._round_timeout) / 2
            self._send(self._hello)

    @property
    def _own_label(self) -> str:
        return f"{self._hello.role} {self._hello.name}"

    def _on_ping(self, ping: Ping) -> None:
        self._ping_serial = ping.serial
        self._round_timeout = ping.round_timeout
        if not self._is_in_touch:
            self._is_in_touch = True
            self.outbox.append(NoticeEvent(message=f"joined {self._parent}"))
            if self._ticket is None:
                awaited = "a job" if self._is_in_study else "the server to ask, once all sites are there"
                self.outbox.append(NoticeEvent(message=f"waiting for {awaited}"))
        self._send_pong()

    def _on_task(self, task: Task) -> None:
        """Start work on a new task, send the kept answer for a repeated one, and ignore an older one."""
        ticket = task.ticket
        current = self._ticket
        if current is None or ticket.epoch != current.epoch or ticket.number > current.number:
            self._ticket = ticket
            self._answer = None
            self.outbox.append(Work(task))
        elif ticket == current and self._answer is not None:
            self._send(self._answer)

    def _send_pong(self) -> None:
        working_on = self._ticket if self._answer is None else None
        self._send(Pong(serial=self._ping_serial, working_on=working_on, lost=self._lost_below))

    def _send(self, message: Message) -> None:
        self.outbox.append(Send(b"", message))
