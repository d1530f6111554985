"""A parent's ROUTER socket, which knows which key each message came with."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import zmq
from zmq.utils import z85
from zmq.utils.monitor import parse_monitor_message

from fedlsq.messages.codec import Frame, encode
from fedlsq.messages.models import Refuse
from fedlsq.services.network.address import Address
from fedlsq.services.network.async_socket import AsyncSocket, Context, Socket, open_socket
from fedlsq.services.network.keys import AllowList, Credentials, Key
from fedlsq.solvers.errors import InputError

if TYPE_CHECKING:
    from fedlsq.services.network.web.gateway import Gateway

REVOKED = "its key was removed from --allow"
_HANDSHAKE_FAULTS: dict[int, str] = {
    zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH: "one side has keys and the other has none",
    zmq.PROTOCOL_ERROR_ZMTP_CRYPTOGRAPHIC: "its --server-key is not the key of this service",
}


class Sender(NamedTuple):
    """Who sent a message: its connection's routing id and, where links have keys, its key."""

    peer: bytes
    key: Key | None
    # The message's first frame, from which the sender's IP address can be read.
    frame: zmq.Frame

    def __str__(self) -> str:
        if self.key is not None:
            return f"the key of {self.key}"
        with suppress(zmq.ZMQError):
            return f"a peer at {self.frame.get('Peer-Address')!s}"
        return "a peer"


class ListeningSocket:
    """Listens at an address, admits only the allowed keys, and passes each message to `on_message`.

    Refused peers and changes to the allowed keys are reported to `on_notice`. Without a key of its own, it
    admits everyone. With `websocket`, peers may also come in through WebSockets at that address.
    """

    def __init__(
        self,
        address: Address,
        credentials: Credentials,
        on_message: Callable[[Sender, list[Frame]], None],
        on_notice: Callable[[str], None],
        on_error: Callable[[Exception], Any],
        websocket: Address | None = None,
    ) -> None:
        credentials.check(address)
        if websocket is not None:
            credentials.check_websocket()
        self.gateway: Gateway | None = None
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
            self._require_keys(socket, credentials.own, on_error)
        self.raw = AsyncSocket(socket, self._on_frames, on_error)
        try:
            socket.bind(str(address))
        except zmq.ZMQError as error:
            self.close()
            cause = "the port is in use" if error.errno == zmq.EADDRINUSE else zmq.strerror(error.errno or 0)
            raise InputError(f"cannot listen on {address}: {cause}") from error
        self.address = Address.parse(socket.getsockopt_string(zmq.LAST_ENDPOINT))
        if websocket is not None:
            # aiohttp is slow to import, and most programs never need it.
            from fedlsq.services.network.web import gateway

            try:
                has_keys = credentials.own is not None
                self.gateway = gateway.Gateway(websocket, self.address, has_keys, on_notice, on_error)
            except InputError:
                self.close()
                raise

    def send(self, peer: bytes, frames: list[Frame]) -> bool:
        """Send frames to a peer. Returns False if its connection has closed."""
        try:
            self.raw.send([peer, *frames])
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            return False
        return True

    def refresh_keys(self) -> None:
        """Pick up changes to the folder of allowed keys, and call `on_revoked` for each removed key."""
        for key in self._allowed.refresh():
            self._on_notice(f"the key of {key} was removed")
            self.on_revoked(key)

    def knows(self, role: str, name: str) -> bool:
        """Whether a key with this role and name is allowed."""
        return any((key.role, key.name) == (role, name) for key in self._allowed.keys.values())

    def close(self, linger: float = 0.0) -> None:
        self.raw.socket.disable_monitor()
        self.raw.close(linger)
        for socket in self._side_sockets:
            socket.close()
        self._context.term()
        if self.gateway is not None:
            self.gateway.close(linger)

    def _require_keys(self, socket: Socket, own: Key, on_error: Callable[[Exception], Any]) -> None:
        """Make `socket` a CURVE server that asks `_authenticate` about each client's key."""
        # ZeroMQ's authentication protocol, ZAP, sends its questions to this fixed address. Without a handler
        # there and an enforced domain, a CURVE server admits every key.
        handler = open_socket(self._context, zmq.REP)
        handler.bind("inproc://zeromq.zap.01")
        self._authenticator = AsyncSocket(handler, self._authenticate, on_error)
        self._side_sockets.append(self._authenticator)
        socket.zap_domain = b"fedlsq"
        socket.zap_enforce_domain = True
        socket.curve_secretkey = str(own.secret_key).encode()
        socket.curve_server = True

    def _on_frames(self, frames: list[zmq.Frame]) -> None:
        """Pass a message on with its sender, unless the sender's key is no longer allowed."""
        peer = frames[0].bytes
        first = frames[1]
        key = None
        if self._credentials.own is not None:
            # The routing id is the sender's own choice. Only the handshake's key proves anything.
            public_key = str(first.get("User-Id"))
            key = self._allowed.keys.get(public_key)
            if key is not None and key.role == "analyst":
                # An analyst whose key was removed a moment ago must not get one more job in.
                self.refresh_keys()
                key = self._allowed.keys.get(public_key)
            if key is None:
                self.send(peer, encode(Refuse(reason=REVOKED)))
                return
        self._on_message(Sender(peer, key, first), [frame.buffer for frame in frames[1:]])

    def _authenticate(self, frames: list[zmq.Frame]) -> None:
        """Answer ZeroMQ's question whether a connecting key is allowed.

        The answer gives the key as the user id, which ZeroMQ then attaches to each of that connection's
        messages.
        """
        version, request, _, host, _, _, raw_key = (frame.bytes for frame in frames)
        public_key = z85.encode(raw_key)
        self.refresh_keys()
        is_allowed = public_key.decode() in self._allowed.keys
        if not is_allowed:
            self._on_notice(
                f"refused a peer at {host.decode()}: its key {public_key.decode()} is not in --allow"
            )
        status = b"200" if is_allowed else b"400"
        self._authenticator.send([version, request, status, b"", public_key, b""])

    def _on_handshake_fault(self, frames: list[zmq.Frame]) -> None:
        code = int(parse_monitor_message([frame.bytes for frame in frames])["value"])
        self._on_notice(f"refused a peer: {_HANDSHAKE_FAULTS.get(code, 'it does not speak this protocol')}")
