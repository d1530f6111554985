"""A child's end of its link: its logic on a real socket and clock. An agent and a relay each run one."""

import asyncio
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from fedlsq.messages.codec import BadMessageError, Frame, decode
from fedlsq.messages.events import NoticeEvent
from fedlsq.messages.models import MAX_NAME_LENGTH, Answer, Hello, Role, Task
from fedlsq.services.network.address import Address
from fedlsq.services.network.connecting_socket import ConnectingSocket
from fedlsq.services.network.keys import Credentials
from fedlsq.services.network.loops import Ticker, settle
from fedlsq.services.rounds.child import ChildLogic
from fedlsq.services.rounds.instructions import Finish, Reconnect, Send, Work
from fedlsq.services.rounds.policy import SERVER_TIMEOUT, check_seconds
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.releases import own_abilities

# A child's deadlines are all long, and a hundred children may share one machine.
_TICK_SECONDS = 0.2


@dataclass(frozen=True, kw_only=True)
class ChildSettings:
    """What an agent or a relay is called, and how it reaches its parent at `address`."""

    name: str
    address: Address
    credentials: Credentials = field(default_factory=Credentials)
    server_timeout: float = SERVER_TIMEOUT
    log: Callable[[str], None] = lambda message: None

    def __post_init__(self) -> None:
        # A name from a file or the command line may hold bytes that are not text.
        is_text = self.name == self.name.encode(errors="replace").decode()
        if not (is_text and 0 < len(self.name) <= MAX_NAME_LENGTH):
            raise InputError(
                f"a name must be text of 1 to {MAX_NAME_LENGTH} characters, not {self.name[:40]!r}"
            )
        check_seconds("server_timeout", self.server_timeout)
        self.credentials.check(self.address)


class ChildEnd:
    """Connects to a parent, and drives a `ChildLogic` from the socket and the clock.

    `sites` holds the fingerprint of each site that this child speaks for. Each new task goes to `on_task`,
    which must see that `answer` is called, at once or later.
    """

    def __init__(
        self, settings: ChildSettings, role: Role, sites: dict[str, str], on_task: Callable[[Task], None]
    ) -> None:
        hello = Hello(
            name=settings.name,
            role=role,
            instance=secrets.token_hex(8),
            sites=sites,
            abilities=own_abilities(),
        )
        self.logic = ChildLogic(hello, str(settings.address), settings.server_timeout, time.monotonic())
        self._log = settings.log
        self._on_task = on_task
        self._end: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._socket = ConnectingSocket(
            settings.address, settings.credentials, self._on_message, self.fail, self._log
        )
        self._ticker = Ticker(self._tick, self.fail, _TICK_SECONDS)

    async def run(self) -> str:
        """Take part until the run ends. Returns the parent's closing message, or raises the error."""
        try:
            return await self._end
        finally:
            self._ticker.cancel()
            self._socket.close()

    def answer(self, answer: Answer, waits: bool = False) -> None:
        """Send the answer to a task.

        With `waits`, the socket then blocks briefly for the next message, and does not go back to the event
        loop first.
        """
        self.logic.answered(answer)
        self.carry_out()
        self._socket.raw.may_wait = waits and not self._end.done()

    def fail(self, error: Exception) -> None:
        """End this child's part in the run, so that `run` raises `error`."""
        settle(self._end, error)

    def carry_out(self) -> None:
        """Carry out the instructions that the logic has put in its outbox."""
        for instruction in self.logic.outbox.take():
            if self._end.done():
                return
            match instruction:
                case Send(_, message):
                    self._socket.send(message)
                case Work(task):
                    self._on_task(task)
                case Reconnect():
                    self._socket.reconnect()
                case Finish(error, reason):
                    settle(self._end, error or reason)
                case NoticeEvent():
                    self._log(instruction.message)

    def _on_message(self, frames: list[Frame]) -> None:
        try:
            self.logic.receive(decode(frames), time.monotonic())
        except BadMessageError as error:
            self.logic.reject(error)
        self.carry_out()

    def _tick(self) -> None:
        # What has arrived is read first, so that a pause of this process is not taken for silence.
        self._socket.raw.drain()
        self.logic.tick(time.monotonic())
        self.carry_out()
