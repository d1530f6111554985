"""The server's side of its monitors.

A monitor gets one batch for each request that it makes, and says itself which events it already has. So no
messages pile up for a slow or frozen one, and it costs the server neither memory nor time.
"""

import secrets
from collections.abc import Callable
from dataclasses import dataclass

from fedlsq.messages.events import Status
from fedlsq.messages.models import Batch, Watch
from fedlsq.services.server.history import History

MAX_MONITORS = 64
# With no new events, a monitor still gets the sites' states this often.
_STATUS_SECONDS = 0.5
# A batch costs the server time for each site in it, so a large federation sends fewer.
_PAUSE_PER_SITE = 0.001


@dataclass
class _Monitor:
    """One attached monitor: the last serial number that it has or was sent, and whether it wants more."""

    after: int
    is_waiting: bool
    served_at: float


class Monitors:
    """Sends each attached monitor the events of `history` that it lacks, with the current `status`.

    `send` returns False for a monitor whose connection has closed.
    """

    def __init__(
        self, history: History, status: Callable[[], Status], send: Callable[[bytes, Batch], bool]
    ) -> None:
        self._history = history
        self._status = status
        self._send = send
        self._stream = secrets.token_hex(8)
        self._monitors: dict[bytes, _Monitor] = {}
        self._next_batch = 0.0

    def on_watch(self, peer: bytes, watch: Watch) -> None:
        """Note a monitor's request, for `serve` to answer.

        If there are too many monitors, the one that has gone longest without asking is forgotten.
        """
        known = self._monitors.get(peer)
        after = watch.after if watch.stream == self._stream else 0
        if known is not None and after < known.after:
            # Its batch is still on the way, over a slow link. Another copy would only queue up behind it.
            return
        self._monitors.pop(peer, None)
        if len(self._monitors) >= MAX_MONITORS:
            del self._monitors[next(iter(self._monitors))]
        self._monitors[peer] = _Monitor(after, is_waiting=True, served_at=known.served_at if known else 0.0)

    def serve(self, now: float, is_last: bool = False) -> None:
        """Send a batch to each monitor that waits for one and is due.

        With `is_last`, every monitor gets one, whether or not it has asked yet.
        """
        if now < self._next_batch and not is_last:
            return
        status = None
        for peer, monitor in list(self._monitors.items()):
            is_due = monitor.after < self._history.serial or now - monitor.served_at >= _STATUS_SECONDS
            if not (is_last or (monitor.is_waiting and is_due)):
                continue
            status = status or self._status()
            self._next_batch = now + min(len(status.sites) * _PAUSE_PER_SITE, _STATUS_SECONDS)
            batch = self._batch_after(monitor.after, status)
            monitor.after = self._history.serial
            monitor.is_waiting = False
            monitor.served_at = now
            if not self._send(peer, batch):
                del self._monitors[peer]

    def _batch_after(self, last_serial: int, status: Status) -> Batch:
        entries = self._history.after(last_serial)
        serials = [serial for serial, _ in entries]
        events = [event for _, event in entries]
        return Batch(stream=self._stream, serials=serials, events=events, status=status)
