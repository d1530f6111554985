"""The DEALER socket of a child or a monitor, which explains a handshake that failed."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import zmq
from zmq.utils.monitor import parse_monitor_message

from fedlsq.messages.codec import Frame, encode
from fedlsq.messages.models import Message
from fedlsq.services.network.address import Address
from fedlsq.services.network.async_socket import AsyncSocket, Context, open_socket
from fedlsq.services.network.keys import Credentials
from fedlsq.solvers.errors import FederationError, InputError

_HANDSHAKE_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_FAILURES_BEFORE_VERDICT = 3
# The first bytes of a ZMTP 3 greeting, which make the other side send all of its own.
_GREETING_START = b"\xff" + bytes(8) + b"\x7f\x03"


class ConnectingSocket:
    def __init__(
        self,
        address: Address,
        credentials: Credentials,
        on_message: Callable[[list[Frame]], None],
        on_error: Callable[[Exception], Any],
    ) -> None:
        credentials.check(address)
        self._address = address
        self._credentials = credentials
        self._on_message = on_message
        self._on_error = on_error
        self._context: Context = zmq.Context()
        self._has_connected = False
        self._failures_at_a_server = 0
        self._inquiry: asyncio.Task[None] | None = None
        self._connect()

    def send(self, message: Message) -> None:
        self.raw.send(encode(message))

    def reconnect(self) -> None:
        self._disconnect()
        self._connect()

    def close(self, linger: float = 0.0) -> None:
        if self._inquiry is not None:
            self._inquiry.cancel()
        self._disconnect(linger)
        self._context.term()

    def _connect(self) -> None:
        socket = open_socket(self._context, zmq.DEALER, self._address.is_ipv6)
        own, parent = self._credentials.own, self._credentials.parent
        self._handshakes = AsyncSocket(
            socket.get_monitor_socket(_HANDSHAKE_EVENTS), self._on_handshake, self._on_error
        )
        self.raw = AsyncSocket(
            socket, lambda frames: self._on_message([f.buffer for f in frames]), self._on_error
        )
        try:
            if own is not None and parent is not None:
                socket.curve_publickey, socket.curve_secretkey = (
                    own.public_key.encode(),
                    str(own.secret_key).encode(),
                )
                socket.curve_serverkey = parent.public_key.encode()
            socket.connect(str(self._address))
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"cannot connect to {self._address}: {zmq.strerror(error.errno or 0)}"
            ) from error

    def _disconnect(self, linger: float = 0.0) -> None:
        self.raw.socket.disable_monitor()
        self._handshakes.close()
        self.raw.close(linger)

    def _on_handshake(self, frames: list[zmq.Frame]) -> None:
        event = parse_monitor_message([frame.bytes for frame in frames])["event"]
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._has_connected = True
        elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            own = self._credentials.own
            name = "its" if own is None else own.name
            raise FederationError(
                f"{self._address} refused the key of {own}: its --allow folder lacks {name}.pub"
            )
        elif not self._has_connected and (self._inquiry is None or self._inquiry.done()):
            self._inquiry = asyncio.create_task(self._inquire())

    async def _inquire(self) -> None:
        """To ZeroMQ a wrong key looks like a tunnel with nobody behind it yet. The greeting differs."""
        has_keys = self._credentials.own is not None
        mechanism = await _compare_greetings(self._address, b"CURVE" if has_keys else b"NULL")
        if mechanism == b"CURVE" and not has_keys:
            self._on_error(
                FederationError(f"{self._address} admits known keys only: give --key and --server-key")
            )
        elif mechanism == b"NULL" and has_keys:
            self._on_error(FederationError(f"{self._address} has no key, so it cannot prove who it is"))
        elif mechanism == b"CURVE" and not self._has_connected:
            self._failures_at_a_server += 1
            if self._failures_at_a_server >= _FAILURES_BEFORE_VERDICT:
                parent = self._credentials.parent
                self._on_error(
                    FederationError(f"{self._address} does not hold the key of {parent}: check --server-key")
                )


async def _compare_greetings(address: Address, ours: bytes) -> bytes | None:
    """The other side's security mechanism, if it speaks ZeroMQ at all."""
    theirs = None
    with suppress(OSError, EOFError):
        async with asyncio.timeout(5):
            reader, writer = await asyncio.open_connection(address.host, address.port)
            try:
                writer.write(_GREETING_START)
                theirs = (await reader.readexactly(32))[12:].rstrip(b"\0")
                if theirs != ours:
                    # ZeroMQ often hangs up too soon for the other side to see the mismatch, and log it.
                    writer.write(b"\x01" + ours.ljust(52, b"\0"))
                    await reader.read()
            finally:
                writer.close()
    return theirs
