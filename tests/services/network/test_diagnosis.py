"""A link that does not come up is explained at once, and tried again with growing pauses."""

import asyncio
import socket
import time
from itertools import pairwise

import pytest

from fedlsq.services.network.address import Address
from fedlsq.services.network.connecting_socket import ConnectingSocket
from fedlsq.services.network.diagnosis import diagnose
from fedlsq.services.network.keys import Credentials
from fedlsq.services.network.listening_socket import ListeningSocket
from support.processes import COMMAND, PATIENCE, free_address
from support.puppets import Proxy


async def first_word(address, credentials=None):
    said = asyncio.Queue()
    link = ConnectingSocket(
        Address.parse(address), credentials or Credentials(), print, *[said.put_nowait] * 2
    )
    try:
        return str(await asyncio.wait_for(said.get(), PATIENCE))
    finally:
        link.close()


async def test_a_wrong_port():
    assert "the connection is refused" in await first_word(free_address())

    async def web_server(reader, writer):
        writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(web_server, "127.0.0.1", 0) as server:
        assert "another kind of service" in await first_word(str(Address(*server.sockets[0].getsockname())))


async def test_a_name_that_does_not_resolve(monkeypatch):
    def unknown(*args):
        raise socket.gaierror(socket.EAI_NONAME, "unknown")

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    finding = await diagnose(Address("analyst.invalid", 5555), Credentials())
    assert finding.cause == "the name analyst.invalid does not resolve"


@pytest.mark.container
async def test_a_name_with_only_an_ipv6_address(federation, launch, tmp_path):
    (hosts := tmp_path / "hosts").write_text("::1 analyst.test\n")
    with_hosts = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        'mount --bind "$0" /etc/hosts && exec "$@"',
        hosts,
        *COMMAND,
    ]
    server = await launch("server", "--bind", "tcp://[::1]:0", "--agents", 1, "--json")
    address = f"tcp://analyst.test:{Address.parse(await server.address()).port}"
    await launch("agent", federation.files["a"], "--insecure", "--connect", address, program=with_hosts)
    assert (await server.result())["converged"]


async def test_the_pauses_grow_where_connections_are_cut():
    times, seen = [], asyncio.Event()

    async def cut(reader, writer):
        # ZeroMQ's own greeting has a 1 here, and that of the diagnosis has not.
        if (await reader.read(10))[8:9] == b"\x01":
            times.append(time.monotonic())
        if len(times) == 5:
            seen.set()
        writer.close()

    async with await asyncio.start_server(cut, "127.0.0.1", 0) as server:
        link = ConnectingSocket(Address(*server.sockets[0].getsockname()), Credentials(), print, print, print)
        await asyncio.wait_for(seen.wait(), PATIENCE)
        link.close()
    assert all(later - earlier >= 0.1 * 2**at for at, (earlier, later) in enumerate(pairwise(times[:5])))


class CuttingProxy(Proxy):
    """Cuts every connection once it has carried so many bytes, both ways together."""

    async def _connect(self, reader, writer):
        self.carried = getattr(self, "carried", {}) | {asyncio.current_task(): 0}
        writers = [writer]

        async def pump(source, sink, own=asyncio.current_task()):  # noqa: B008
            while data := await source.read(2**16):
                self.carried[own] += len(data)
                if self.carried[own] > self.limit:
                    break
                sink.write(data)
            for end in writers:
                end.transport.abort()

        self._tasks.append(asyncio.current_task())
        far_reader, far_writer = await asyncio.open_connection(self.target.host, self.target.port)
        writers.append(far_writer)
        await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer), return_exceptions=True)


@pytest.mark.parametrize("limit", [5, 100, 128, 250, 500, 700])
async def test_a_cut_handshake_is_blamed_on_the_link(keys, limit):
    own = keys.credentials("server").own
    server = ListeningSocket(Address("127.0.0.1", 0), Credentials(own), print, print, print)
    try:
        async with CuttingProxy(str(server.address)) as proxy:
            proxy.limit = limit
            assert "the link was cut during the handshake" in await first_word(
                proxy.address, keys.credentials("a")
            )
    finally:
        server.close()
