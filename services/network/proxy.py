"""Reach a server through an HTTP CONNECT or SOCKS5 proxy. The link stays encrypted through it."""

import asyncio
import base64
import socket
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import unquote_to_bytes, urlsplit

from fedlsq.services.network.address import Address
from fedlsq.services.network.loops import first_of
from fedlsq.services.network.socks import LONGEST_FIELD, socks_handshake
from fedlsq.solvers.errors import InputError

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]
_HANDSHAKE_SECONDS = 60.0


class ProxyError(OSError):
    """A proxy cannot be reached, or will not connect. The text is fit to show to the user as it is."""


@dataclass(frozen=True)
class Proxy:
    """An HTTP CONNECT or SOCKS5 proxy, as given with --proxy."""

    is_http: bool
    address: Address
    # The user's name and the password, as the bytes that are sent.
    login: tuple[bytes, bytes] | None = field(repr=False)

    @classmethod
    def parse(cls, url: str) -> Self:
        """Read a proxy's URL. No error quotes it, since it may hold a password."""
        scheme, _, rest = url.strip().partition("://")
        # urlsplit would end a password at a / ? or #, and take the part before that for the host and port.
        credentials, at_sign, place = rest.rpartition("@")
        is_http = scheme.lower() == "http"
        address = _address_in(place)
        if address is None or not (is_http or scheme.lower() in ("socks5", "socks5h")):
            raise InputError(
                "--proxy must be http://HOST:PORT or socks5://HOST:PORT, with USER:PASSWORD@ if needed"
            )
        if not at_sign:
            return cls(is_http, address, None)
        # A byte of the command line that is not valid UTF-8 is sent as it was given.
        user, _, password = credentials.encode(errors="surrogateescape").partition(b":")
        login = unquote_to_bytes(user), unquote_to_bytes(password)
        if not is_http and max(map(len, login)) > LONGEST_FIELD:
            raise InputError(f"--proxy: SOCKS5 allows a user and a password of {LONGEST_FIELD} bytes each")
        return cls(is_http, address, login)

    async def open(self, target: Address) -> Streams:
        """Open a connection to `target` through the proxy.

        The proxy resolves the target's name, since a machine in a closed network often cannot.
        """
        handshake = _http_handshake if self.is_http else socks_handshake
        with ExitStack() as on_failure:
            try:
                async with asyncio.timeout(_HANDSHAKE_SECONDS):
                    reader, writer = await asyncio.open_connection(*self.address)
                    on_failure.callback(writer.close)
                    refusal = await handshake(reader, writer, target, self.login)
            except (OSError, EOFError, UnicodeError, asyncio.LimitOverrunError) as error:
                raise ProxyError(f"{self} does not answer") from error
            if refusal is not None:
                raise ProxyError(f"{self} will not connect to it ({refusal})")
            on_failure.pop_all()
        return reader, writer

    def __str__(self) -> str:
        return f"the proxy at {self.address.host}:{self.address.port}"


def _address_in(place: str) -> Address | None:
    """Read the HOST:PORT of a proxy's URL, or return None if that is not what it is."""
    with suppress(ValueError, InputError):
        parts = urlsplit(f"//{place}")
        if parts.hostname and parts.port:
            return Address.parse(str(Address(parts.hostname, parts.port)))
    return None


async def _http_handshake(
    reader: asyncio.StreamReader,
    writer: asyncio.StreamWriter,
    target: Address,
    login: tuple[bytes, bytes] | None,
) -> str | None:
    """Send an HTTP CONNECT request. Return None if the proxy has connected, and otherwise its status.

    Nothing beyond the proxy's answer is read, as ZeroMQ's greeting may follow at once.
    """
    where = str(target).removeprefix("tcp://")
    lines = [f"CONNECT {where} HTTP/1.1", f"Host: {where}"]
    if login is not None:
        lines.append(f"Proxy-Authorization: Basic {base64.b64encode(b':'.join(login)).decode()}")
    writer.write("\r\n".join([*lines, "", ""]).encode())
    response = await reader.readuntil(b"\r\n\r\n")
    _, _, status = response.splitlines()[0].decode("latin-1").partition(" ")
    return None if status.startswith("2") else status[:80]


class Tunnel:
    """A port on loopback that forwards each connection through a proxy to `target`.

    ZeroMQ connects to this port, since it cannot speak to every kind of proxy itself.
    """

    def __init__(self, proxy: Proxy, target: Address) -> None:
        self._proxy = proxy
        self._target = target
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setblocking(False)
        self.address = Address(*self._listener.getsockname())
        self._tasks = {asyncio.create_task(self._accept())}

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _accept(self) -> None:
        with self._listener:
            while True:
                connection, _ = await asyncio.get_running_loop().sock_accept(self._listener)
                task = asyncio.create_task(self._forward(connection))
                self._tasks.add(task)
                task.add_done_callback(self._tasks.discard)

    async def _forward(self, connection: socket.socket) -> None:
        """Copy bytes both ways between a local connection and the target, until either side closes."""
        local_reader, local_writer = await asyncio.open_connection(sock=connection)
        # A failure only closes the connection. `diagnosis.py` finds out its cause.
        with closing(local_writer), suppress(OSError):
            remote_reader, remote_writer = await self._proxy.open(self._target)
            with closing(remote_writer):
                remote_writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                await first_of(_pump(local_reader, remote_writer), _pump(remote_reader, local_writer))


async def _pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    while data := await reader.read(2**16):
        writer.write(data)
        await writer.drain()
