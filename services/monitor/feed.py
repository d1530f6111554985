"""A monitor's connection: it asks the server for events, and follows it across restarts."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import NamedTuple

from fedlsq.messages.codec import BadMessageError, Frame, VersionError, decode
from fedlsq.messages.events import EndEvent, Event, Status
from fedlsq.messages.models import Batch, Refuse, Watch
from fedlsq.services.network.address import Address
from fedlsq.services.network.connecting_socket import ConnectingSocket
from fedlsq.services.network.keys import Credentials
from fedlsq.solvers.errors import FederationError

_ASK_AGAIN_SECONDS = 1.5
_RECONNECT_SECONDS = 15.0
# The longest pause between tries to connect. With a long one, a waiting monitor could miss a short run.
_LONGEST_PAUSE = 0.25


class Update(NamedTuple):
    """The events that are new to the monitor, and the server's status, or None while it is silent."""

    events: list[Event]
    status: Status | None


async def watch(
    address: Address,
    credentials: Credentials,
    server_timeout: float,
    log: Callable[[str], None] = lambda line: None,
) -> AsyncIterator[Update]:
    """Yield an update at least every few seconds, until the run ends. A study has no such end.

    Raises FederationError if the server refuses this monitor, or is silent for `server_timeout` seconds.
    """
    inbox: asyncio.Queue[list[Frame] | Exception] = asyncio.Queue()
    socket = ConnectingSocket(address, credentials, inbox.put_nowait, inbox.put_nowait, log, _LONGEST_PAUSE)
    cursor = _Cursor()
    silent_since = connected_at = time.monotonic()
    try:
        while True:
            socket.send(Watch(stream=cursor.stream, after=cursor.after))
            batch = await _next_batch(inbox, address)
            if batch is not None:
                events = cursor.advance(batch)
                yield Update(events, batch.status)
                has_ended = any(isinstance(event, EndEvent) and event.outcome != "paused" for event in events)
                if has_ended and batch.status.study is None:
                    return
                silent_since = connected_at = time.monotonic()
                continue
            now = time.monotonic()
            if now - silent_since >= server_timeout:
                raise FederationError(f"heard nothing from {address} for {server_timeout:g} s, and gave up")
            if now - connected_at >= _RECONNECT_SECONDS:
                connected_at = now
                socket.reconnect()
            yield Update([], None)
    finally:
        socket.close()


async def _next_batch(inbox: "asyncio.Queue[list[Frame] | Exception]", address: Address) -> Batch | None:
    """Wait for the server's next batch, and return None if it is time to ask again."""
    try:
        async with asyncio.timeout(_ASK_AGAIN_SECONDS):
            while True:
                item = await inbox.get()
                if isinstance(item, Exception):
                    raise item
                with suppress(BadMessageError):
                    if batch := _as_batch(item, address):
                        return batch
    except TimeoutError:
        # After a pause of this process, the timer may fire ahead of a batch that has long been there.
        return None if inbox.empty() else await _next_batch(inbox, address)


def _as_batch(frames: list[Frame], address: Address) -> Batch | None:
    """Decode a message, and return it if it is a Batch. A refusal raises FederationError."""
    try:
        message = decode(frames)
    except VersionError as error:
        raise FederationError(f"{address} runs another release of fedlsq: {error}") from error
    if isinstance(message, Refuse):
        raise FederationError(f"{address} refused this monitor: {message.reason}")
    return message if isinstance(message, Batch) else None


class _Cursor:
    """How far a monitor has got in the server's events."""

    def __init__(self) -> None:
        self.stream = ""
        self.after = 0
        self._latest_time = 0.0

    def advance(self, batch: Batch) -> list[Event]:
        """Move past a batch, and return those of its events that have not been seen before."""
        if batch.stream == self.stream:
            events = [
                event
                for serial, event in zip(batch.serials, batch.events, strict=False)
                if serial > self.after
            ]
        else:
            # A resumed server sends its saved history again, under new serial numbers. So
            # the events' times must tell which are new.
            self.stream = batch.stream
            self.after = 0
            events = [event for event in batch.events if event.time > self._latest_time]
        self.after = max([self.after, *batch.serials])
        if events:
            self._latest_time = events[-1].time
        return events
