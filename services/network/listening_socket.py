"""A parent's ROUTER socket, which knows which key each message came with."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import zmq
from zmq.utils import z85
from zmq.utils.monitor import parse_monitor_message

from fedlsq.messages.codec import Frame, encode
from fedlsq.messages.models import Refuse
from fedlsq.services.network.address import Address
from fedlsq.services.network.async_socket import AsyncSocket, Context, open_socket
from fedlsq.services.network.keys import AllowList, Credentials, Key
from fedlsq.solvers.errors import InputError

REVOKED = "its key was removed from --allow"
_HANDSHAKE_FAULTS: dict[int, str] = {
    zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH: "one side has keys and the other has none",
    zmq.PROTOCOL_ERROR_ZMTP_CRYPTOGRAPHIC: "its --server-key is not the key of this service",
}


class Sender(NamedTuple):
    peer: bytes
    key: Key | None
    frame: zmq.Frame

    def __str__(self) -> str:
        if self.key is not None:
            return f"the key of {self.key}"
        with suppress(zmq.ZMQError):
            return f"a peer at {self.frame.get('Peer-Address')!s}"
        return "a peer"


class ListeningSocket:
    def __init__(
        self,
        address: Address,
        credentials: Credentials,
        on_message: Callable[[Sender, list[Frame]], None],
        on_notice: Callable[[str], None],
        on_error: Callable[[Exception], Any],
    ) -> None:
        credentials.check(address)
        self._credentials = credentials
        self._on_message = on_message
        self._on_notice = on_notice
        self._allowed = AllowList(credentials, on_notice)
        self.on_revoked: Callable[[Key], None] = lambda key: None
        self._context: Context = zmq.Context()
        socket = open_socket(self._context, zmq.ROUTER, address.is_ipv6)
        socket.router_mandatory = True
        socket.backlog = 1024
        faults = socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL)
        self._side_sockets = [AsyncSocket(faults, self._on_handshake_fault, on_error)]
        if credentials.own is not None:
            # Without a handler and an enforced domain, a CURVE server admits every key.
            gate = open_socket(self._context, zmq.REP)
            gate.bind("inproc://zeromq.zap.01")
            self._gate = AsyncSocket(gate, self._on_key, on_error)
            self._side_sockets.append(self._gate)
            socket.zap_domain, socket.zap_enforce_domain = b"fedlsq", True
            socket.curve_secretkey, socket.curve_server = str(credentials.own.secret_key).encode(), True
        self.raw = AsyncSocket(socket, self._on_frames, on_error)
        try:
            socket.bind(str(address))
        except zmq.ZMQError as error:
            self.close()
            cause = "the port is in use" if error.errno == zmq.EADDRINUSE else zmq.strerror(error.errno or 0)
            raise InputError(f"cannot listen on {address}: {cause}") from error
        self.address = Address.parse(socket.getsockopt_string(zmq.LAST_ENDPOINT))

    def send(self, peer: bytes, frames: list[Frame]) -> bool:
        """False where the peer's connection has closed."""
        try:
            self.raw.send([peer, *frames])
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            return False
        return True

    def refresh_keys(self) -> None:
        for key in self._allowed.refresh():
            self._on_notice(f"the key of {key} was removed")
            self.on_revoked(key)

    def knows(self, role: str, name: str) -> bool:
        return any((key.role, key.name) == (role, name) for key in self._allowed.keys.values())

    def close(self, linger: float = 0.0) -> None:
        self.raw.socket.disable_monitor()
        self.raw.close(linger)
        for socket in self._side_sockets:
            socket.close()
        self._context.term()

    def _on_frames(self, frames: list[zmq.Frame]) -> None:
        peer, first, key = frames[0].bytes, frames[1], None
        if self._credentials.own is not None:
            # The routing id is the sender's own choice. Only the handshake's key proves anything.
            public_key = str(first.get("User-Id"))
            if (known := self._allowed.keys.get(public_key)) is not None and known.role == "analyst":
                self.refresh_keys()
            if (key := self._allowed.keys.get(public_key)) is None:
                self.send(peer, encode(Refuse(reason=REVOKED)))
                return
        self._on_message(Sender(peer, key, first), [frame.buffer for frame in frames[1:]])

    def _on_key(self, frames: list[zmq.Frame]) -> None:
        version, request, _, host, _, _, raw_key = (frame.bytes for frame in frames)
        public_key = z85.encode(raw_key)
        self.refresh_keys()
        is_allowed = public_key.decode() in self._allowed.keys
        if not is_allowed:
            self._on_notice(
                f"refused a peer at {host.decode()}: its key {public_key.decode()} is not in --allow"
            )
        self._gate.send([version, request, b"200" if is_allowed else b"400", b"", public_key, b""])

    def _on_handshake_fault(self, frames: list[zmq.Frame]) -> None:
        code = int(parse_monitor_message([frame.bytes for frame in frames])["value"])
        self._on_notice(f"refused a peer: {_HANDSHAKE_FAULTS.get(code, 'it does not speak this protocol')}")
