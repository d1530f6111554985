"""The DEALER socket with which an agent, a relay, a monitor or an analyst connects to its parent."""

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
from fedlsq.services.network.diagnosis import cause_to_report, diagnose
from fedlsq.services.network.keys import Credentials
from fedlsq.services.network.tunnel import Tunnel
from fedlsq.solvers.errors import FederationError, InputError

_LINK_EVENTS = (
    zmq.EVENT_CONNECT_RETRIED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
# The seconds between tries to connect, which double from the first to the longest.
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 2.0
# A connection that takes longer than this is looked into, though nothing has failed.
_SLOW_SECONDS = 2.0
# The seconds between diagnoses of a link that does not come up. The last is repeated.
_DIAGNOSIS_PAUSES = (0.2, 0.2, 1.0, 2.0, 5.0, 15.0)


class ConnectingSocket:
    """A connection that keeps trying to reach its address, and says why while it cannot.

    Each message's frames go to `on_message`. A cause that may pass, such as a server that is not up yet, goes
    to `on_notice`. One that will not, such as a wrong key, goes to `on_error`.
    """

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
        self._tunnel = None
        if address.is_web or credentials.proxy is not None:
            self._tunnel = Tunnel(address, credentials, self._on_tunnel_failure, on_error)
        self._endpoint = str(address if self._tunnel is None else self._tunnel.address)
        self._is_ipv6 = address.is_ipv6 and self._tunnel is None
        self._has_been_up = False
        # The causes that the user has been told since the link was last up.
        self._reported: set[str] = set()
        self._has_failed = asyncio.Event()
        self._failed_handshakes = 0
        self._redial: asyncio.TimerHandle | None = None
        self._diagnosing = asyncio.create_task(self._diagnose_until_connected())
        self._connect()

    def send(self, message: Message) -> None:
        self.raw.send(encode(message))

    def reconnect(self) -> None:
        """Replace the ZeroMQ socket with a new one, and drop whatever was queued on the old."""
        self._disconnect()
        self._connect()

    def close(self, linger: float = 0.0) -> None:
        self._diagnosing.cancel()
        self._disconnect(linger)
        self._context.term()
        if self._tunnel is not None:
            self._tunnel.close()

    def _connect(self) -> None:
        """Open a ZeroMQ socket and connect it, with a second socket that reports on its handshakes."""
        self.is_connected = False
        socket = open_socket(self._context, zmq.DEALER, self._is_ipv6)
        socket.reconnect_ivl_max = round(self._longest_pause * 1000)
        own, parent = self._credentials.own, self._credentials.parent
        self._link_events = AsyncSocket(
            socket.get_monitor_socket(_LINK_EVENTS), self._on_link_event, self._on_error
        )
        self.raw = AsyncSocket(
            socket, lambda frames: self._on_message([f.buffer for f in frames]), self._on_error
        )
        try:
            if own is not None and parent is not None:
                socket.curve_publickey = own.public_key.encode()
                socket.curve_secretkey = str(own.secret_key).encode()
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
        self._link_events.close()
        self.raw.close(linger)

    def _on_link_event(self, frames: list[zmq.Frame]) -> None:
        """Act on ZeroMQ's report that a connection or a handshake has succeeded or failed."""
        event = parse_monitor_message([frame.bytes for frame in frames])["event"]
        self.is_connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
        if event == zmq.EVENT_DISCONNECTED:
            return
        if self.is_connected:
            self._has_been_up = True
            self._failed_handshakes = 0
            if self._reported:
                self._on_notice(f"reached {self._address}")
            self._reported.clear()
            self._diagnosing.cancel()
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

    def _on_tunnel_failure(self, cause: str) -> None:
        """Say why a link that was up does not come back, as when a certificate or a password has expired."""
        if self._has_been_up and not self.is_connected and not self.raw.socket.closed:
            self._report(cause)

    def _report(self, cause: str) -> None:
        """Tell the user why the link is down, unless they have been told."""
        if cause not in self._reported:
            self._reported.add(cause)
            self._on_notice(f"cannot reach {self._address}: {cause}; still trying")

    def _back_off(self) -> None:
        """Disconnect after a failed handshake, and try again after a pause that doubles each time.

        ZeroMQ's own pauses grow only while connections are refused, and not while they are cut.
        """
        with suppress(zmq.ZMQError):
            self.raw.socket.disconnect(self._endpoint)
        pause = min(_FIRST_PAUSE * 2.0 ** min(self._failed_handshakes, 10), self._longest_pause)
        self._failed_handshakes += 1
        self._redial = asyncio.get_running_loop().call_later(pause, self.reconnect)

    async def _diagnose_until_connected(self) -> None:
        """Keep finding out why the link is not up, and report each cause once.

        The first handshake that succeeds cancels this, since the address and the keys are then known
        to be right.
        """
        with suppress(TimeoutError):
            await asyncio.wait_for(self._has_failed.wait(), _SLOW_SECONDS)
        previous = None
        times_in_a_row = 0
        for pause in chain(_DIAGNOSIS_PAUSES, repeat(_DIAGNOSIS_PAUSES[-1])):
            diagnosis = await diagnose(self._address, self._credentials)
            times_in_a_row = times_in_a_row + 1 if diagnosis == previous else 1
            previous = diagnosis
            if diagnosis.fatal_after:
                if times_in_a_row >= diagnosis.fatal_after:
                    self._on_error(FederationError(f"{self._address} {diagnosis.cause}"))
                    return
                continue
            cause = cause_to_report(diagnosis, self._failed_handshakes > 0)
            if diagnosis.is_ipv6 and not self._is_ipv6 and self._tunnel is None:
                # The host's name leads to an IPv6 address, which ZeroMQ uses only when it is told to.
                self._is_ipv6 = True
                self.reconnect()
            elif cause:
                self._report(cause)
            await self._pause_diagnosis(pause)

    async def _pause_diagnosis(self, seconds: float) -> None:
        """Sleep, but wake at the first failed handshake: a server may have come up with another key."""
        had_failed_before = self._failed_handshakes > 0
        for _ in range(round(seconds / _FIRST_PAUSE)):
            if self._failed_handshakes and not had_failed_before:
                return
            await asyncio.sleep(_FIRST_PAUSE)
