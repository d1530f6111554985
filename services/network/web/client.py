"""A client's end of a WebSocket, and the words for each way in which a web server can refuse one."""

import asyncio
import socket
import ssl
from contextlib import AsyncExitStack
from http import HTTPStatus
from typing import Any, NoReturn

import aiohttp
from aiohttp.client_proto import ResponseHandler

from fedlsq.messages.text import printable
from fedlsq.services.network.address import Address
from fedlsq.services.network.pipes import LinkError, Pipe
from fedlsq.services.network.web.certificates import explain_certificate, tls_context
from fedlsq.services.network.web.pipe import MAX_MESSAGE_BYTES, WebSocketPipe

_SERVER_IS_DOWN = "the fedlsq server behind it is down, or its --websocket is not where the web server looks"
_NOT_ALLOWED = "ask whoever runs it, or a proxy that inspects TLS, to allow WebSockets to this address"
_UPGRADE_IS_LOST = (
    "the request for a WebSocket was lost on the way, so have the web server, and any proxy that "
    "inspects TLS, pass on the headers Upgrade and Connection"
)
_WRONG_PATH = "fedlsq is not at this path, so check the address"
_REMEDIES = {
    200: _WRONG_PATH,
    400: "check whether the address should begin with wss:// or with ws://",
    401: _NOT_ALLOWED,
    403: _NOT_ALLOWED,
    404: _WRONG_PATH,
    426: _UPGRADE_IS_LOST,
    502: _SERVER_IS_DOWN,
    503: _SERVER_IS_DOWN,
    504: _SERVER_IS_DOWN,
}


async def open_websocket(
    connection: socket.socket, address: Address, tls: ssl.SSLContext | None, seconds: float
) -> Pipe:
    """Open a WebSocket on a connection to `address`, or close the connection and raise LinkError."""
    if address.has_tls and tls is None:
        tls = tls_context(None)
    tracing = aiohttp.TraceConfig()
    tracing.on_request_redirect.append(_refuse_redirect)
    connector = _GivenConnection(connection, address.host, tls)
    session = aiohttp.ClientSession(
        connector=connector, trace_configs=[tracing], headers={"User-Agent": "fedlsq"}
    )
    async with AsyncExitStack() as resources:
        resources.push_async_callback(session.close)
        try:
            async with asyncio.timeout(seconds):
                websocket = await session.ws_connect(str(address), max_msg_size=MAX_MESSAGE_BYTES)
        except (OSError, aiohttp.ClientError) as error:
            raise _explained(connector.tls_error or error, address) from error
        else:
            resources.push_async_callback(websocket.close)
        finally:
            # This comes first on closing, so that nothing after it waits for the other end.
            resources.callback(connector.abort)
        return _ClientPipe(websocket, resources.pop_all())


class _ClientPipe(WebSocketPipe):
    """A WebSocket that owns its session. It closes at once, since the link may be dead."""

    def __init__(self, websocket: aiohttp.ClientWebSocketResponse, resources: AsyncExitStack) -> None:
        super().__init__(websocket)
        self._resources = resources

    async def close(self) -> None:
        await self._resources.aclose()


class _GivenConnection(aiohttp.BaseConnector):
    """Has aiohttp use a connection that is already open, so that proxies work as they do for tcp://."""

    def __init__(self, connection: socket.socket, host: str, tls: ssl.SSLContext | None) -> None:
        super().__init__()
        self._connection = connection
        self._is_used = False
        self._host = host
        self._tls = tls
        self._transport: asyncio.Transport | None = None
        # Kept because some releases of aiohttp pass it on as a plain OSError.
        self.tls_error: ssl.SSLError | None = None

    async def _create_connection(self, *args: Any, **kwargs: Any) -> ResponseHandler:
        if self._is_used:
            # aiohttp tries once more after a server has hung up.
            raise aiohttp.ServerDisconnectedError
        self._is_used = True
        loop = asyncio.get_running_loop()
        try:
            self._transport, handler = await loop.create_connection(
                lambda: ResponseHandler(loop),
                sock=self._connection,
                ssl=self._tls,
                server_hostname=None if self._tls is None else self._host,
            )
        except ssl.SSLError as error:
            self.tls_error = error
            raise
        return handler

    def abort(self) -> None:
        """Close the connection without waiting for the other end."""
        if self._transport is not None:
            self._transport.abort()
        elif not self._is_used:
            self._connection.close()


class _RedirectError(aiohttp.ClientError):
    """The web server sent the client elsewhere. The text is where to."""


async def _refuse_redirect(
    session: aiohttp.ClientSession, context: object, redirect: aiohttp.TraceRequestRedirectParams
) -> NoReturn:
    """Stop aiohttp from following a redirect: a site connects only where its operator has said."""
    redirect.response.close()
    raise _RedirectError(printable(redirect.response.headers.get("Location", "another address")[:200]))


def _explained(error: Exception, address: Address) -> LinkError:
    """Turn a failure to open a WebSocket into its cause and its remedy."""
    match error:
        case ssl.SSLCertVerificationError():
            return LinkError(explain_certificate(error, address.host), is_lasting=True)
        case ssl.SSLError():
            reason = (getattr(error, "reason", None) or "no reason given").lower().replace("_", " ")
            return LinkError(f"TLS failed ({reason}): check that port {address.port} is one for HTTPS")
        case aiohttp.WSServerHandshakeError():
            return LinkError(_explain_status(error.status))
        case _RedirectError():
            return LinkError(
                f"the web server redirects to {error}: check the address, or if that is a page for "
                "logging in, ask whoever runs the network to let this machine through"
            )
        case aiohttp.ClientResponseError():
            return LinkError("what answers there is not a web server: for the port of --bind, write tcp://")
        case TimeoutError():
            return LinkError("the connection opens, but no web server answers on it: check the port")
    return LinkError(
        "the connection was cut before a WebSocket opened: check the port, and ask whether a firewall "
        "or a proxy stops WebSockets"
    )


def _explain_status(status: int) -> str:
    """Say what an HTTP status means, when it comes in answer to a request for a WebSocket."""
    if status == HTTPStatus.SWITCHING_PROTOCOLS:
        return _UPGRADE_IS_LOST
    phrases = {known.value: known.phrase for known in HTTPStatus}
    answer = f"{status} {phrases.get(status, '')}".strip()
    return f"the web server answers {answer}: {_REMEDIES.get(status, 'tell whoever runs it')}"
