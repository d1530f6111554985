"""What the server of a single run and that of a study share: the links, the events and the monitors."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from fedlsq.messages.codec import encode
from fedlsq.messages.events import Event, Listener, Status
from fedlsq.services.job import Tally
from fedlsq.services.network.address import Address
from fedlsq.services.network.keys import Credentials
from fedlsq.services.network.parent import ParentEnd
from fedlsq.services.rounds.policy import Policy
from fedlsq.services.rounds.run_ending import RunEnding
from fedlsq.services.server.history import History
from fedlsq.services.server.monitors import Monitors
from fedlsq.solvers.errors import FedlsqError


@dataclass(frozen=True, kw_only=True)
class ServerSettings:
    """Where a server listens, whom it admits, and how it saves its progress."""

    address: Address
    policy: Policy
    credentials: Credentials = field(default_factory=Credentials)
    # Where to take WebSockets as well, from a web server in front.
    websocket: Address | None = None
    checkpoint: Path | None = None
    # The seconds between checkpoints. 0 asks for one after every round.
    checkpoint_every: float = 1.0
    # How long to go on answering monitors after the end.
    linger: float = 0.0


class ServerCore:
    """The base of both kinds of server. It listens from the moment it is made.

    Every event goes to the `listeners`, and into the history from which monitors are served.
    """

    def __init__(self, settings: ServerSettings, listeners: Sequence[Listener]) -> None:
        self._settings = settings
        self._listeners = listeners
        self._history = History()
        self._parent_end = ParentEnd(
            settings.address, settings.credentials, settings.policy, self._emit, Tally(), settings.websocket
        )
        self.address = self._parent_end.socket.address
        gateway = self._parent_end.socket.gateway
        self.websocket_address = None if gateway is None else gateway.address
        self._monitors = Monitors(
            self._history, self._status, lambda peer, batch: self._parent_end.socket.send(peer, encode(batch))
        )
        self._parent_end.on_watch = self._monitors.on_watch
        self._parent_end.on_tick = self._on_tick

    def abort(self, error: FedlsqError) -> None:
        """Make the server fail with an error that was noticed outside it, such as an agent's crash."""
        self._parent_end.fail(error)

    def _close(self, ending: RunEnding | None) -> None:
        """Send the monitors their last batch, and close the links as `ParentEnd.close` does."""
        self._parent_end.socket.raw.drain()
        self._monitors.serve(time.monotonic(), is_last=True)
        self._parent_end.close(ending)

    def _emit(self, event: Event) -> None:
        self._history.add(event)
        for listener in self._listeners:
            listener(event)

    def _status(self) -> Status:
        logic = self._parent_end.logic
        tally = self._parent_end.tally
        return Status(
            expected=self._settings.policy.children,
            joined=len(logic.membership.members),
            exchanges=tally.exchanges,
            seconds=tally.seconds,
            bytes_sent=tally.bytes_sent,
            bytes_received=tally.bytes_received,
            sites=logic.site_statuses(tally.rows, time.monotonic()),
            missing=logic.membership.missing(),
        )

    def _on_tick(self, now: float) -> None:
        self._monitors.serve(now)
