"""The server's way in for WebSockets: what it carries, and how little a stranger can make it hold."""

import asyncio
import random
import threading
import tracemalloc
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import replace

import aiohttp
import pytest

from fedlsq.services.network.keys import Credentials, generate, read_public
from fedlsq.services.network.web import strangers
from fedlsq.services.network.web.handshake import Handshake
from support.processes import PATIENCE

GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x01" + b"CURVE".ljust(52, b"\0")
UPGRADE = (
    b"GET /fedlsq HTTP/1.1\r\nHost: x\r\nUpgrade: websocket\r\nConnection: upgrade\r\n"
    b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
)


def frame(payload, first_byte=0x82):
    """A client's WebSocket frame of under 126 bytes, masked with zeros. By default it is a binary message."""
    return bytes([first_byte, 0x80 | len(payload)]) + bytes(4) + payload


@asynccontextmanager
async def stranger(server, is_upgraded=True):
    reader, writer = await asyncio.open_connection(server.address.host, server.address.port)
    with closing(writer):
        if is_upgraded:
            writer.write(UPGRADE)
            assert (await reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 101")
        yield reader, writer


async def until_closed(reader):
    with suppress(ConnectionError):
        await asyncio.wait_for(reader.read(), PATIENCE)


@pytest.mark.parametrize(("has_keys", "bind"), [(True, "127.0.0.1"), (False, "127.0.0.1"), (True, "0.0.0.0")])
async def test_a_known_peer_may_send_far_more_than_a_stranger(ends, has_keys, bind):
    server = ends.server(has_keys=has_keys, bind=bind)
    client = ends.client(f"{server.url}/any/path", None if has_keys else Credentials())
    message = random.Random(0).randbytes(3 * 2**20)
    assert await client.echo(message) == message
    assert server.said.empty()


async def test_the_last_message_gets_out_as_the_server_closes_and_no_thread_stays(ends):
    threads = set(threading.enumerate())
    server = ends.server()
    client = ends.client(server.url)
    last = random.Random(0).randbytes(2**20)

    def answer_and_close(sender, frames):
        server.socket.send(sender.peer, [last])
        asyncio.get_running_loop().call_soon(server.socket.close, PATIENCE)

    server.socket._on_message = answer_and_close
    assert await client.echo(b"") == last
    client.socket.close()
    assert set(threading.enumerate()) <= threads


async def test_wrong_keys_are_explained_as_they_are_over_tcp(ends, keys, tmp_path):
    server = ends.server()
    secret, _ = generate("unknown", "agent", tmp_path / "others")
    for credentials, cause in [
        (replace(keys.credentials("a"), own=read_public(secret)), "refused the key of agent unknown"),
        (keys.credentials("a", parent="east"), "does not hold the key of relay east"),
        (Credentials(), "admits known keys only"),
    ]:
        assert f"{server.url} {cause}" in str(await ends.client(server.url, credentials).said.next())


@pytest.mark.parametrize(
    ("is_upgraded", "start", "repeated"),
    [
        pytest.param(False, b"GET / HTTP/1.1\r\n", b"X-A: b\r\n", id="headers"),
        pytest.param(False, b"", b"GET / HTTP/1.1\r\nHost:a\r\n\r\n", id="requests"),
        pytest.param(
            False, b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9999999\r\n\r\n", b"a", id="body"
        ),
        pytest.param(True, b"", frame(b""), id="empty messages"),
        pytest.param(True, b"", frame(b"", 0x89), id="pings"),
        pytest.param(True, frame(b"a", 0x02), frame(b"a", 0x00), id="fragments"),
        pytest.param(True, b"\x82\xff" + (2**20 - 1).to_bytes(8), b"a", id="one large message"),
        pytest.param(
            True, frame(GREETING + b"\x06" + (2**29).to_bytes(8)), frame(bytes(99)), id="one large frame"
        ),
    ],
)
async def test_a_stranger_makes_the_server_hold_under_a_mebibyte(ends, is_upgraded, start, repeated):
    server = ends.server()
    # The first part is the most that is ever parsed, so it goes alone. The second is sent again and again.
    allowed = start + repeated * ((strangers.MOST_BYTES - len(UPGRADE) - len(start)) // len(repeated))
    flood = repeated * (2**14 // len(repeated))
    tracemalloc.start()
    try:
        async with stranger(server, is_upgraded) as (_, writer):
            writer.write(allowed)
            await asyncio.sleep(0.05)
            with pytest.raises(ConnectionError):
                for _ in range(2**12):
                    writer.write(flood)
                    await writer.drain()
                    await asyncio.sleep(0)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    # This counts the test's own buffers as well.
    assert peak < 2**20
    assert await ends.client(server.url).echo(b"still there") == b"still there"


async def test_zeromq_never_hears_of_a_large_frame_from_a_stranger(ends):
    """ZeroMQ would reserve the frame's size at once, where Python's count of memory does not see it."""
    server = ends.server()
    async with stranger(server) as (reader, writer):
        writer.write(frame(GREETING + b"\x06" + (2**29).to_bytes(8)))
        await until_closed(reader)
    assert "it announced a large message before it showed a key" in await server.said.next()


@pytest.mark.parametrize("seed", range(5))
def test_the_handshake_is_followed_however_its_bytes_are_cut(seed):
    def pieces(data):
        cuts = sorted(random.Random(seed).sample(range(1, len(data)), 40))
        return [data[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]

    def command(body):
        return b"\x06" + len(body).to_bytes(8) + body if len(body) > 255 else bytes([4, len(body)]) + body

    welcome = GREETING + command(b"\x07WELCOME" + command(b"\x05READY") * 20)
    for verdict, is_complete in [(b"\x05READY" + bytes(50), True), (b"\x05ERROR\x03400", False)]:
        handshake = Handshake()
        assert all(map(handshake.allows, pieces(GREETING + command(bytes(200)) + command(bytes(300)))))
        for piece in pieces(welcome + command(verdict)):
            assert not handshake.is_complete
            handshake.note(piece)
        assert handshake.is_complete == is_complete
        assert handshake.allows(b"\x02" + (2**20).to_bytes(8)) == is_complete


async def test_a_silent_stranger_is_closed_and_a_known_peer_is_not(ends, monkeypatch):
    server = ends.server()
    client = ends.client(server.url)
    await client.echo(b"")
    monkeypatch.setattr(strangers, "MOST_SECONDS", 0.1)
    async with stranger(server, is_upgraded=False) as (reader, _):
        await until_closed(reader)
    assert "it showed no key within 0.1 s" in await server.said.next()
    assert client.socket.is_connected


async def test_idle_strangers_make_room_for_a_known_peer_who_then_stays(ends, monkeypatch):
    monkeypatch.setattr(strangers, "MOST_STRANGERS", 2)
    server = ends.server()
    async with stranger(server) as (oldest, _), stranger(server):
        client = ends.client(server.url)
        await client.echo(b"")
        await until_closed(oldest)
        assert "the oldest of 2" in await server.said.next()
        peer = server.last_peer
        async with stranger(server) as (next_oldest, _), stranger(server), stranger(server):
            await until_closed(next_oldest)
            assert await client.echo(b"still there") == b"still there"
    assert server.last_peer == peer


async def test_a_browser_is_told_what_this_is_and_a_web_page_cannot_use_a_server_without_keys(ends, caplog):
    server = ends.server(has_keys=False)
    async with aiohttp.ClientSession() as session:
        async with session.get(server.url.replace("ws", "http")) as response:
            assert response.status == 426
            assert "This is a fedlsq server" in await response.text()
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
            await session.ws_connect(server.url, origin="https://example.org")
    async with stranger(server, is_upgraded=False) as (reader, writer):
        writer.write(b"\x16\x03\x01 not HTTP\r\n\r\n")
        await until_closed(reader)
    assert not caplog.records
