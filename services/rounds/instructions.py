"""What the logic of a service, which has no sockets and no clock, asks its driver to do."""

from typing import Any, NamedTuple

from fedlsq.messages.events import NoticeEvent, SiteEvent
from fedlsq.messages.models import Message, Task
from fedlsq.solvers.errors import FedlsqError


class Send(NamedTuple):
    """Send a message to a child, or to the parent where `peer` is empty."""

    peer: bytes
    message: Message


class Release(NamedTuple):
    """The round is over. `total` covers these sites and no others."""

    total: dict[str, Any]
    sites: tuple[str, ...]
    dropped: tuple[str, ...] = ()


class Work(NamedTuple):
    """Answer this task. It takes the place of any earlier one."""

    task: Task


class Reconnect(NamedTuple):
    """Replace the socket, whose connection may be dead without having closed."""


class Finish(NamedTuple):
    error: FedlsqError | None
    reason: str = ""


Instruction = Send | Release | Work | Reconnect | Finish | SiteEvent | NoticeEvent


class Outbox(list[Instruction]):
    def take(self) -> list[Instruction]:
        taken = self.copy()
        self.clear()
        return taken
