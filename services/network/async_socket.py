"""A ZeroMQ socket on the asyncio loop.

Each wake-up drains the socket without blocking. That is twice as fast as awaiting every message, and
with no receive in progress there is none that a timeout could cancel and lose.
"""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import Any

import zmq
import zmq.backend

from fedlsq.messages.codec import MAX_PAYLOAD_BYTES, Frame

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]

# The most messages that are queued for one peer. Lost messages are asked for again, so few are enough.
_QUEUE_LENGTH = 32
# The longest that a receive blocks when `may_wait` is set.
_WAIT_MILLISECONDS = 5
# The longest that one socket is read before the loop's other work gets a turn.
_LONGEST_TURN_SECONDS = 0.05
# Room for the bytes that encryption adds to a frame.
_CURVE_OVERHEAD = 64
# Plain ints: arithmetic on zmq's flag enums costs more than the send itself.
_NOBLOCK, _MORE = int(zmq.NOBLOCK), int(zmq.NOBLOCK | zmq.SNDMORE)
# pyzmq's compiled send(socket, frame, flags, copy). Its Python wrapper would double the cost.
_send: Callable[..., object] = zmq.backend.Socket.send


def open_socket(context: Context, kind: int, is_ipv6: bool = False) -> Socket:
    """Make a ZeroMQ socket with the limits on queues and frame sizes that every service uses."""
    socket = context.socket(kind)
    socket.linger = 0
    socket.sndhwm = socket.rcvhwm = _QUEUE_LENGTH
    socket.maxmsgsize = MAX_PAYLOAD_BYTES + _CURVE_OVERHEAD
    socket.ipv6 = is_ipv6
    return socket


class AsyncSocket:
    """Watches a ZeroMQ socket on the running loop, and calls `on_frames` for each message.

    Any exception that this raises goes to `on_error`.
    """

    def __init__(
        self,
        socket: Socket,
        on_frames: Callable[[list[zmq.Frame]], None],
        on_error: Callable[[Exception], Any],
    ) -> None:
        self.socket = socket
        self._on_frames = on_frames
        self._on_error = on_error
        self._loop = asyncio.get_running_loop()
        self._descriptor = socket.fileno()
        self._will_drain = False
        # Set this to let the next receive block briefly, which is quicker than going through the loop. It is
        # for when a message is expected at once and nothing else needs the loop. Each receive clears it.
        self.may_wait = False
        socket.rcvtimeo = _WAIT_MILLISECONDS
        self._loop.add_reader(self._descriptor, self.drain)
        self._drain_soon()

    def send(self, frames: Sequence[Frame]) -> bool:
        """Send a message without blocking. Returns False, and drops it, if the peer's queue is full.

        A ROUTER raises ZMQError for a peer that is gone. Frames that are `bytes` are copied, and views are
        not.
        """
        socket = self.socket
        try:
            for frame in frames[:-1]:
                _send(socket, frame, _MORE, type(frame) is bytes)
            _send(socket, frames[-1], _NOBLOCK, type(frames[-1]) is bytes)
        except zmq.Again:
            return False
        finally:
            self._drain_soon()
        return True

    def drain(self) -> None:
        """Handle the messages that have arrived. If that takes long, go on in a later turn of the loop."""
        socket = self.socket
        turn_end = time.monotonic() + _LONGEST_TURN_SECONDS
        self._will_drain = True
        try:
            while time.monotonic() < turn_end:
                flags = 0 if self.may_wait else _NOBLOCK
                self.may_wait = False
                try:
                    frame = socket.recv(flags, False)
                except zmq.ZMQError as error:
                    if error.errno != zmq.EAGAIN and not socket.closed:
                        raise
                    self._will_drain = False
                    return
                frames = [frame]
                while frame.more:
                    frame = socket.recv(_NOBLOCK, False)
                    frames.append(frame)
                self._on_frames(frames)
        except Exception as error:
            self._on_error(error)
        self._loop.call_soon(self.drain)

    def _drain_soon(self) -> None:
        # ZeroMQ's descriptor is edge-triggered, and any use of the socket may swallow a wake-up.
        if not self._will_drain:
            self._will_drain = True
            self._loop.call_soon(self.drain)

    def close(self, linger: float = 0.0) -> None:
        """Close the socket. Messages that are still queued get `linger` seconds to leave."""
        if not self.socket.closed:
            self._loop.remove_reader(self._descriptor)
            self.socket.close(round(linger * 1000))
