"""The server's way in for WebSockets. It passes each one's bytes on to the server's own ZeroMQ port."""

import asyncio
import errno
import os
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

from aiohttp import web

from fedlsq.services.network.address import Address
from fedlsq.services.network.loops import LoopThread, first_of, on_this_loop
from fedlsq.services.network.pipes import SocketPipe, join
from fedlsq.services.network.web.handshake import Handshake
from fedlsq.services.network.web.pipe import MAX_MESSAGE_BYTES, WebSocketPipe
from fedlsq.services.network.web.strangers import Connection, Strangers
from fedlsq.solvers.errors import InputError

# The time between pings. Web servers and proxies commonly close a link that has been idle for a minute.
PING_SECONDS = 15.0
_CLOSE_SECONDS = 1.0
_LOOPBACK_OF_WILDCARD = {"0.0.0.0": "127.0.0.1", "::": "::1"}
# What a browser or curl is shown, so that whoever sets up a web server or a proxy can see that it works.
_PLAIN_ANSWER = "This is a fedlsq server. It takes WebSocket connections only.\n"


class Gateway:
    """Takes WebSockets at `bind`, on any path, and joins each to a new connection to `router`.

    It holds no key and reads no message. It speaks no TLS either, which is the job of a web server in front.
    It has a thread of its own, so that links stay open while the server computes, and so that the server's
    last messages get out while it waits for ZeroMQ to close.
    """

    def __init__(
        self,
        bind: Address,
        router: Address,
        has_keys: bool,
        on_notice: Callable[[str], None],
        on_error: Callable[[Exception], Any],
    ) -> None:
        self._listener = _listen(bind)
        host, port, *_ = self._listener.getsockname()
        self.address = Address(host, port, "ws")
        self._router = router._replace(host=_LOOPBACK_OF_WILDCARD.get(router.host, router.host))
        self._has_keys = has_keys
        self._strangers = Strangers(on_this_loop(on_notice))
        # The tasks that each carry one WebSocket.
        self._carriers: set[asyncio.Task[Any]] = set()
        self._linger = 0.0
        self._thread = LoopThread(self._serve(), on_error)

    def close(self, linger: float) -> None:
        """Stop, once the router has closed. What it has sent gets `linger` seconds to reach the peers."""
        self._linger = linger
        self._thread.stop(linger + _CLOSE_SECONDS)

    async def _serve(self) -> None:
        server = web.Server(self._answer)
        listening = await asyncio.get_running_loop().create_server(
            lambda: Connection(server, self._strangers), sock=self._listener, backlog=1024
        )
        try:
            await asyncio.Event().wait()
        finally:
            listening.close()
            if self._carriers:
                await asyncio.wait(self._carriers, timeout=self._linger)
            for connection in server.connections:
                cast(Connection, connection).abort()

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        """Answer one HTTP request, with a WebSocket if it asks for one and may have it."""
        # Encrypted bytes do not compress.
        websocket = web.WebSocketResponse(compress=False, max_msg_size=MAX_MESSAGE_BYTES)
        # With this header, aiohttp would log a warning that holds a stranger's text.
        if "Sec-WebSocket-Protocol" in request.headers or not websocket.can_prepare(request):
            return _refusal(426, _PLAIN_ANSWER)
        if "Origin" in request.headers and not self._has_keys:
            # Any page that is open in a browser can ask for a WebSocket, even to loopback.
            return _refusal(403, "A web page may not connect to a fedlsq server that has no keys.\n")
        carrier = cast("asyncio.Task[Any]", asyncio.current_task())
        self._carriers.add(carrier)
        carrier.add_done_callback(self._carriers.discard)
        return await self._carry(request, websocket)

    async def _carry(self, request: web.BaseRequest, websocket: web.WebSocketResponse) -> web.StreamResponse:
        """Open the WebSocket, and copy bytes between it and the router until either closes."""
        with socket.socket(socket.AF_INET6 if self._router.is_ipv6 else socket.AF_INET) as to_router:
            router = SocketPipe(to_router)
            try:
                await asyncio.get_running_loop().sock_connect(
                    to_router, (self._router.host, self._router.port)
                )
            except OSError:
                return _refusal(503, "The fedlsq server is stopping.\n")
            await websocket.prepare(request)
            peer = _WatchedPeer(websocket, cast(Connection, request.protocol), self._strangers)
            await first_of(join(peer, router), _keep_alive(websocket))
        await peer.close()
        return websocket


class _WatchedPeer(WebSocketPipe):
    """The pipe to a peer. It follows the handshake, and ends the peer's time as a stranger with it."""

    def __init__(
        self, websocket: web.WebSocketResponse, connection: Connection, strangers: Strangers
    ) -> None:
        super().__init__(websocket)
        self._connection = connection
        self._strangers = strangers
        self._handshake = Handshake()

    async def read(self, limit: int) -> bytes:
        data = await super().read(limit)
        if self._handshake.allows(data):
            return data
        self._strangers.expel(self._connection, "it announced a large message before it showed a key")
        return b""

    async def write(self, data: bytes) -> None:
        self._handshake.note(data)
        if self._handshake.is_complete:
            self._strangers.remove(self._connection)
        await super().write(data)


async def _keep_alive(websocket: web.WebSocketResponse) -> None:
    """Ping until the link breaks.

    aiohttp's own heartbeat would cut a slow link, on which a pong waits behind a large message. Whether a
    peer is lost is for the logic of the rounds to say.
    """
    with suppress(OSError):
        while True:
            await asyncio.sleep(PING_SECONDS)
            await websocket.ping()


def _refusal(status: int, text: str) -> web.Response:
    response = web.Response(status=status, text=text, headers={"Server": "fedlsq"})
    response.force_close()
    return response


def _listen(bind: Address) -> socket.socket:
    """Open the gateway's port, or raise InputError."""
    try:
        family = socket.AF_INET6 if bind.is_ipv6 else socket.AF_INET
        return socket.create_server((bind.host, bind.port), family=family)
    except (OSError, TypeError) as error:
        number = getattr(error, "errno", None) or 0
        if number == errno.EADDRINUSE:
            cause = "the port is in use"
        else:
            cause = os.strerror(number).lower() if number > 0 else "there is no such host"
        raise InputError(f"cannot listen on --websocket {bind.host_and_port}: {cause}") from error
