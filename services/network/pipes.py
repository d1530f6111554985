"""A stream of bytes in both directions, whatever carries it, and the joining of two such streams."""

import asyncio
import socket
from contextlib import suppress
from typing import Protocol

from fedlsq.services.network.loops import first_of

# The most bytes that are copied at once, and so the size of the largest WebSocket message that is sent.
CHUNK_BYTES = 2**18


class LinkError(OSError):
    """A connection cannot be opened. The text is fit to show to the user as it is.

    `is_lasting` says that trying again is of no use until somebody changes a setting.
    """

    def __init__(self, cause: str, is_lasting: bool = False) -> None:
        super().__init__(cause)
        self.is_lasting = is_lasting


class Pipe(Protocol):
    """One end of an open connection. Reading and writing raise OSError if it has broken."""

    async def read(self, limit: int) -> bytes:
        """Wait for at most `limit` bytes. Returns none once the other end has closed."""

    async def write(self, data: bytes) -> None:
        """Send bytes, and wait while too many are on their way."""

    async def close(self) -> None:
        """Close the connection, whatever its state."""


class SocketPipe:
    """A pipe on a bare socket. Unlike asyncio's streams, it can still be read after a write has failed."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = connection
        self._loop = asyncio.get_running_loop()

    async def read(self, limit: int) -> bytes:
        # A socket that is always ready would never let the loop's other tasks run.
        await asyncio.sleep(0)
        return await self._loop.sock_recv(self._socket, limit)

    async def write(self, data: bytes) -> None:
        await self._loop.sock_sendall(self._socket, data)

    async def close(self) -> None:
        self._socket.close()


class StreamPipe:
    """A pipe on asyncio's streams, which may already hold bytes that came with a proxy's answer."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer
        self.is_ipv6 = writer.get_extra_info("socket").family == socket.AF_INET6

    async def read(self, limit: int) -> bytes:
        return await self._reader.read(limit)

    async def write(self, data: bytes) -> None:
        self._writer.write(data)
        await self._writer.drain()

    async def close(self) -> None:
        self._writer.close()


async def join(one: Pipe, other: Pipe) -> None:
    """Copy bytes both ways between two pipes, until either has no more to give."""
    await first_of(_copy(one, other), _copy(other, one))


async def _copy(source: Pipe, sink: Pipe) -> None:
    with suppress(OSError):
        while data := await source.read(CHUNK_BYTES):
            # A sink that has closed may have sent a last message. The other copy reads that, and then ends.
            with suppress(OSError):
                await sink.write(data)
