"""Reach a server through an HTTP CONNECT or SOCKS5 proxy. The link stays encrypted through it."""

import asyncio
import base64
import socket
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import unquote, urlsplit

from fedlsq.services.network.address import Address
from fedlsq.services.network.loops import first_of
from fedlsq.solvers.errors import InputError

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class ProxyError(OSError):
    """A proxy cannot be reached, or will not connect. The text is fit to show to the user as it is."""


@dataclass(frozen=True)
class Proxy:
    """An HTTP CONNECT or SOCKS5 proxy, as given with --proxy."""

    is_http: bool
    address: Address
    user: str | None
    password: str | None = field(repr=False)

    @classmethod
    def parse(cls, url: str) -> Self:
        with suppress(ValueError):
            parts = urlsplit(url)
            if parts.scheme in ("http", "socks5", "socks5h") and parts.hostname and parts.port:
                user = None if parts.username is None else unquote(parts.username)
                password = None if parts.password is None else unquote(parts.password)
                address = Address.parse(str(Address(parts.hostname, parts.port)))
                return cls(parts.scheme == "http", address, user, password)
        # The text may hold a password, so it is not shown.
        raise InputError(
            "--proxy must be http://HOST:PORT or socks5://HOST:PORT, with USER:PASSWORD@ if needed"
        )

    async def open(self, target: Address) -> Streams:
        """Open a connection to `target` through the proxy.

        The proxy resolves the target's name, since a machine in a closed network often cannot.
        """
        try:
            if self.is_http:
                return await self._over_http(target)
            return await self._over_socks(target)
        except ProxyError:
            raise
        except (OSError, EOFError, asyncio.LimitOverrunError) as error:
            raise ProxyError(f"{self} does not answer") from error

    def __str__(self) -> str:
        return f"the proxy at {self.address.host}:{self.address.port}"

    async def _over_socks(self, target: Address) -> Streams:
        import python_socks
        from python_socks.async_.asyncio import Proxy as Client

        client = Client.create(
            python_socks.ProxyType.SOCKS5, *self.address, self.user, self.password, rdns=True
        )
        try:
            return await asyncio.open_connection(sock=await client.connect(*target))
        except python_socks.ProxyError as error:
            raise ProxyError(f"{self} will not connect to it ({error})") from error

    async def _over_http(self, target: Address) -> Streams:
        """Connect with an HTTP CONNECT request.

        python-socks is not used for this, because it reads past the proxy's answer and so would lose the
        greeting that ZeroMQ sends at once.
        """
        where = str(target).removeprefix("tcp://")
        lines = [f"CONNECT {where} HTTP/1.1", f"Host: {where}"]
        if self.user is not None:
            secret = base64.b64encode(f"{self.user}:{self.password or ''}".encode()).decode()
            lines.append(f"Proxy-Authorization: Basic {secret}")
        reader, writer = await asyncio.open_connection(*self.address)
        with ExitStack() as on_failure:
            on_failure.callback(writer.close)
            writer.write("\r\n".join([*lines, "", ""]).encode())
            response = await reader.readuntil(b"\r\n\r\n")
            status_line = response.splitlines()[0].decode("latin-1")
            _, _, status = status_line.partition(" ")
            if not status.startswith("2"):
                raise ProxyError(f"{self} will not connect to it ({status[:80]})")
            on_failure.pop_all()
        return reader, writer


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
