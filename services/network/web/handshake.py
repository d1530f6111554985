"""Follow ZeroMQ's handshake from outside, to learn when the server has accepted a peer's key.

In ZMTP 3, each side sends a greeting and then frames. A frame has a byte of flags, its size, and its body.
The server sends the command READY only after it has checked the peer's key.
"""

_GREETING_BYTES = 64
# The flag of a frame whose size takes eight bytes, and not one.
_LONG = 2
_READY = b"\x05READY"
# The largest frame of an honest handshake has about 300 bytes.
_LARGEST_FRAME = 1024


class Handshake:
    """The handshake on one connection. It is shown the bytes of both directions, as they pass."""

    def __init__(self) -> None:
        self.is_complete = False
        self._from_peer = _Frames()
        self._from_server = _Frames()

    def allows(self, from_peer: bytes) -> bool:
        """Whether these bytes may go on to ZeroMQ, which would reserve the size that a frame announces."""
        if self.is_complete:
            return True
        self._from_peer.add(from_peer)
        return self._from_peer.largest_announced <= _LARGEST_FRAME

    def note(self, from_server: bytes) -> None:
        """Take note of bytes that the server has sent."""
        if not self.is_complete:
            self.is_complete = any(body.startswith(_READY) for body in self._from_server.add(from_server))


class _Frames:
    """Splits one direction of a connection into frames."""

    def __init__(self) -> None:
        self.largest_announced = 0
        self._bytes = b""
        self._next_frame = _GREETING_BYTES

    def add(self, data: bytes) -> list[bytes]:
        """Take more bytes, and return the bodies of the frames that they complete."""
        self._bytes += data
        bodies = []
        while self._next_frame < len(self._bytes):
            size_start = self._next_frame + 1
            body_start = size_start + (8 if self._bytes[self._next_frame] & _LONG else 1)
            if body_start > len(self._bytes):
                break
            size = int.from_bytes(self._bytes[size_start:body_start])
            self.largest_announced = max(self.largest_announced, size)
            if body_start + size > len(self._bytes):
                break
            self._next_frame = body_start + size
            bodies.append(self._bytes[body_start : self._next_frame])
        return bodies
