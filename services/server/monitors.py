"""The server's side of its monitors.

A monitor gets one batch for each request that it makes, and says itself where it has got to. So a slow
or frozen one is owed nothing, and costs neither memory nor time.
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
class _Watcher:
    after: int
    is_waiting: bool
    served_at: float


class Watchers:
    def __init__(
        self, history: History, status: Callable[[], Status], send: Callable[[bytes, Batch], bool]
    ) -> None:
        self._history = history
        self._status = status
        self._send = send
        self._stream = secrets.token_hex(8)
        self._watchers: dict[bytes, _Watcher] = {}
        self._next_batch = 0.0

    def on_watch(self, peer: bytes, watch: Watch) -> None:
        known = self._watchers.get(peer)
        after = watch.after if watch.stream == self._stream else 0
        if known is not None and after < known.after:
            # Its batch is still on the way, over a slow link. Another copy would only queue up behind it.
            return
        self._watchers.pop(peer, None)
        if len(self._watchers) >= MAX_MONITORS:
            del self._watchers[next(iter(self._watchers))]
        self._watchers[peer] = _Watcher(after, True, known.served_at if known else 0.0)

    def serve(self, now: float, is_last: bool = False) -> None:
        """The last batch goes to every monitor, whether or not it has asked yet."""
        if now < self._next_batch and not is_last:
            return
        status = None
        for peer, watcher in list(self._watchers.items()):
            is_due = watcher.after < self._history.serial or now - watcher.served_at >= _STATUS_SECONDS
            if not (is_last or (watcher.is_waiting and is_due)):
                continue
            status = status or self._status()
            self._next_batch = now + min(len(status.sites) * _PAUSE_PER_SITE, _STATUS_SECONDS)
            entries = self._history.after(watcher.after)
            serials, events = [serial for serial, _ in entries], [event for _, event in entries]
            watcher.after, watcher.is_waiting, watcher.served_at = self._history.serial, False, now
            if not self._send(
                peer, Batch(stream=self._stream, serials=serials, events=events, status=status)
            ):
                del self._watchers[peer]
