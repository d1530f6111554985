"""Limits on strangers, which are the connections to a gateway that have not yet shown an allowed key."""

import asyncio
import logging
from collections.abc import Callable

from aiohttp import web

# All that a stranger may send, the HTTP request included. An honest one needs about 1 KiB. The limit is on
# raw bytes, since aiohttp makes objects a hundred times their size out of tiny frames or requests.
MOST_BYTES = 8 * 2**10
MOST_SECONDS = 30.0
# Beyond this number, the oldest is closed. Refusing the newest would let idle connections lock sites out.
MOST_STRANGERS = 256

# aiohttp would log a traceback for each malformed request, and strangers could fill the log with those.
_SILENT = logging.Logger("fedlsq.gateway", logging.CRITICAL + 1)


class Strangers:
    """The strangers of one gateway. Each one that is closed for passing a limit is told to `on_notice`."""

    def __init__(self, on_notice: Callable[[str], None]) -> None:
        self._on_notice = on_notice
        # Oldest first, each with the timer that ends its stay.
        self._timers: dict[Connection, asyncio.TimerHandle] = {}

    def __contains__(self, connection: "Connection") -> bool:
        return connection in self._timers

    def add(self, connection: "Connection") -> None:
        if len(self._timers) >= MOST_STRANGERS:
            self.expel(next(iter(self._timers)), f"it was the oldest of {MOST_STRANGERS} that showed no key")
        self._timers[connection] = asyncio.get_running_loop().call_later(
            MOST_SECONDS, self.expel, connection, f"it showed no key within {MOST_SECONDS:g} s"
        )

    def remove(self, connection: "Connection") -> None:
        """Lift the limits from a connection, because it has shown a key or has closed."""
        if timer := self._timers.pop(connection, None):
            timer.cancel()

    def expel(self, connection: "Connection", reason: str) -> None:
        self.remove(connection)
        connection.abort()
        self._on_notice(f"closed a connection to --websocket: {reason}")


class Connection(web.RequestHandler):
    """aiohttp's side of one TCP connection, which counts the bytes for as long as it is a stranger's."""

    def __init__(self, server: web.Server, strangers: Strangers) -> None:
        super().__init__(server, loop=asyncio.get_running_loop(), access_log=_SILENT, logger=_SILENT)
        self._strangers = strangers
        self._bytes_received = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        assert isinstance(transport, asyncio.Transport)
        # aiohttp forgets its transport as soon as it begins to close it.
        self.abort = transport.abort
        self._strangers.add(self)

    def data_received(self, data: bytes) -> None:
        self._bytes_received += len(data)
        if self._bytes_received > MOST_BYTES and self in self._strangers:
            self._strangers.expel(self, f"it sent more than {MOST_BYTES} bytes before it showed a key")
        else:
            super().data_received(data)

    def connection_lost(self, exc: BaseException | None) -> None:
        self._strangers.remove(self)
        super().connection_lost(exc)
