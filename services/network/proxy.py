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
    """Its text is the whole cause."""


@dataclass(frozen=True)
class Proxy:
    is_http: bool
    address: Address
    user: str | None
    password: str | None = field(repr=False)

    @classmethod
    def parse(cls, url: str) -> Self:
        with suppress(ValueError):
            parts = urlsplit(url)
            if parts.scheme in ("http", "socks5", "socks5h") and parts.hostname and parts.port:
                user, password = (text and unquote(text) for text in (parts.username, parts.password))
                address = Address.parse(str(Address(parts.hostname, parts.port)))
                return cls(parts.scheme == "http", address, user, password)
        # The text may hold a password, so it is not shown.
        raise InputError(
            "--proxy must be http://HOST:PORT or socks5://HOST:PORT, with USER:PASSWORD@ if needed"
        )

    async def open(self, target: Address) -> Streams:
        """The proxy resolves the target's name, as a closed network often cannot."""
        try:
            return await (self._over_http(target) if self.is_http else self._over_socks(target))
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
        """python-socks reads past the answer, and so would lose the greeting that ZeroMQ sends at once."""
        where = str(target).removeprefix("tcp://")
        lines = [f"CONNECT {where} HTTP/1.1", f"Host: {where}"]
        if self.user is not None:
            secret = base64.b64encode(f"{self.user}:{self.password or ''}".encode()).decode()
            lines.append(f"Proxy-Authorization: Basic {secret}")
        reader, writer = await asyncio.open_connection(*self.address)
        with ExitStack() as on_failure:
            on_failure.callback(writer.close)
            writer.write("\r\n".join([*lines, "", ""]).encode())
            status = (await reader.readuntil(b"\r\n\r\n")).splitlines()[0].decode("latin-1").partition(" ")[2]
            if not status.startswith("2"):
                raise ProxyError(f"{self} will not connect to it ({status[:80]})")
            on_failure.pop_all()
        return reader, writer


class Tunnel:
    """A port on loopback that leads to `target`, since ZeroMQ cannot speak to every proxy itself."""

    def __init__(self, proxy: Proxy, target: Address) -> None:
        self._proxy, self._target = proxy, target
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
                near, _ = await asyncio.get_running_loop().sock_accept(self._listener)
                self._tasks.add(task := asyncio.create_task(self._carry(near)))
                task.add_done_callback(self._tasks.discard)

    async def _carry(self, connection: socket.socket) -> None:
        near = await asyncio.open_connection(sock=connection)
        # Why it failed is for the diagnosis to find out.
        with closing(near[1]), suppress(OSError):
            far = await self._proxy.open(self._target)
            with closing(far[1]):
                far[1].get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                await first_of(_pump(near[0], far[1]), _pump(far[0], near[1]))


async def _pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    while data := await reader.read(2**16):
        writer.write(data)
        await writer.drain()
