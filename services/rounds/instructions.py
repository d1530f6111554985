"""The instructions that the logic of a link gives to the code that owns the sockets."""

from typing import Any, NamedTuple

from fedlsq.messages.events import NoticeEvent, SiteEvent
from fedlsq.messages.models import Message, Task
from fedlsq.solvers.errors import FedlsqError


class Send(NamedTuple):
    """Send a message to a child, or to the parent where `peer` is empty."""

    peer: bytes
    message: Message


class Release(NamedTuple):
    """A round is complete. `total` covers `sites` and no others, and `dropped` names those left out."""

    total: dict[str, Any]
    sites: tuple[str, ...]
    dropped: tuple[str, ...] = ()


class Work(NamedTuple):
    """Answer this task. It takes the place of any earlier one."""

    task: Task


class Reconnect(NamedTuple):
    """Replace the socket, whose connection may be dead without having closed."""


class Finish(NamedTuple):
    """The run or the job cannot go on because of `error`, or has ended well for `reason`."""

    error: FedlsqError | None
    reason: str = ""


Instruction = Send | Release | Work | Reconnect | Finish | SiteEvent | NoticeEvent


class Outbox(list[Instruction]):
    """The instructions that have yet to be carried out, oldest first."""

    def take(self) -> list[Instruction]:
        """Return all the instructions, and empty the outbox."""
        taken = self.copy()
        self.clear()
        return taken
