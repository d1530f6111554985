"""The DEALER socket of a child or a monitor, which says why it cannot connect, and backs off."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from itertools import chain, repeat
from typing import Any

import zmq
from zmq.utils.monitor import parse_monitor_message

from fedlsq.messages.codec import Frame, encode
from fedlsq.messages.models import Message
from fedlsq.services.network.address import Address
from fedlsq.services.network.async_socket import AsyncSocket, Context, open_socket
from fedlsq.services.network.diagnosis import diagnose, explained
from fedlsq.services.network.keys import Credentials
from fedlsq.services.network.proxy import Tunnel
from fedlsq.solvers.errors import FederationError, InputError

_LINK_EVENTS = (
    zmq.EVENT_CONNECT_RETRIED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
# A connection that takes longer than this is looked into, though nothing has failed.
_SLOW_SECONDS = 2.0
_INQUIRY_PAUSES = (0.2, 0.2, 1.0, 2.0, 5.0, 15.0)


class ConnectingSocket:
    def __init__(
        self,
        address: Address,
        credentials: Credentials,
        on_message: Callable[[list[Frame]], None],
        on_error: Callable[[Exception], Any],
        on_notice: Callable[[str], None],
        longest_pause: float = _LONGEST_PAUSE,
    ) -> None:
        credentials.check(address)
        self._address = address
        self._credentials = credentials
        self._on_message = on_message
        self._on_error = on_error
        self._on_notice = on_notice
        self._longest_pause = longest_pause
        self._context: Context = zmq.Context()
        self._tunnel = None if credentials.proxy is None else Tunnel(credentials.proxy, address)
        self._endpoint = str(address if self._tunnel is None else self._tunnel.address)
        self._is_ipv6 = address.is_ipv6
        self._has_failed = asyncio.Event()
        self._failed_handshakes = 0
        self._redial: asyncio.TimerHandle | None = None
        self._inquiry = asyncio.create_task(self._inquire())
        self._connect()

    def send(self, message: Message) -> None:
        self.raw.send(encode(message))

    def reconnect(self) -> None:
        self._disconnect()
        self._connect()

    def close(self, linger: float = 0.0) -> None:
        self._inquiry.cancel()
        if self._tunnel is not None:
            self._tunnel.close()
        self._disconnect(linger)
        self._context.term()

    def _connect(self) -> None:
        self.is_connected = False
        socket = open_socket(self._context, zmq.DEALER, self._is_ipv6)
        socket.reconnect_ivl_max = round(self._longest_pause * 1000)
        own, parent = self._credentials.own, self._credentials.parent
        self._handshakes = AsyncSocket(
            socket.get_monitor_socket(_LINK_EVENTS), self._on_link_event, self._on_error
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
            socket.connect(self._endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"cannot connect to {self._address}: {zmq.strerror(error.errno or 0)}"
            ) from error

    def _disconnect(self, linger: float = 0.0) -> None:
        if self._redial is not None:
            self._redial.cancel()
            self._redial = None
        self.raw.socket.disable_monitor()
        self._handshakes.close()
        self.raw.close(linger)

    def _on_link_event(self, frames: list[zmq.Frame]) -> None:
        event = parse_monitor_message([frame.bytes for frame in frames])["event"]
        self.is_connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
        if event == zmq.EVENT_DISCONNECTED:
            return
        if self.is_connected:
            self._failed_handshakes = 0
            self._inquiry.cancel()
        elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            own = self._credentials.own
            name = "its" if own is None else own.name
            raise FederationError(
                f"{self._address} refused the key of {own}: its --allow folder lacks {name}.pub"
            )
        else:
            self._has_failed.set()
            if event != zmq.EVENT_CONNECT_RETRIED and self._redial is None:
                self._back_off()

    def _back_off(self) -> None:
        """ZeroMQ's own pauses grow only while connections are refused, and not while they are cut."""
        with suppress(zmq.ZMQError):
            self.raw.socket.disconnect(self._endpoint)
        pause = min(_FIRST_PAUSE * 2.0 ** min(self._failed_handshakes, 10), self._longest_pause)
        self._failed_handshakes += 1
        self._redial = asyncio.get_running_loop().call_later(pause, self.reconnect)

    async def _inquire(self) -> None:
        """Until the first handshake succeeds. After that, the address and the keys are known to be right."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self._has_failed.wait(), _SLOW_SECONDS)
        said, last, repeats = {""}, None, 0
        for pause in chain(_INQUIRY_PAUSES, repeat(_INQUIRY_PAUSES[-1])):
            finding = await diagnose(self._address, self._credentials)
            last, repeats = finding, repeats + 1 if finding == last else 1
            if finding.fatal_after:
                if repeats >= finding.fatal_after:
                    self._on_error(FederationError(f"{self._address} {finding.cause}"))
                    return
                continue
            if finding.is_ipv6 and not self._is_ipv6:
                self._is_ipv6 = True
                self.reconnect()
            elif (cause := explained(finding, self._failed_handshakes > 0)) not in said:
                said.add(cause)
                self._on_notice(f"cannot reach {self._address}: {cause}; still trying")
            # A server that comes up with another key is looked at without delay.
            failed = self._failed_handshakes
            for _ in range(round(pause / _FIRST_PAUSE)):
                if failed or not self._failed_handshakes:
                    await asyncio.sleep(_FIRST_PAUSE)
