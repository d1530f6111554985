"""A port on loopback that leads to a parent which ZeroMQ cannot reach by itself."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from fedlsq.services.network.address import Address
from fedlsq.services.network.dialing import dial
from fedlsq.services.network.keys import Credentials
from fedlsq.services.network.loops import LoopThread, on_this_loop
from fedlsq.services.network.pipes import LinkError, SocketPipe, join

# ZeroMQ gives up on a handshake after this long in any case.
_DIAL_SECONDS = 30.0
_CLOSE_SECONDS = 1.0
_RETRY_SECONDS = 0.1


class Tunnel:
    """Forwards each connection to its `address` on to `target`, through a proxy or a WebSocket or both.

    The cause of each failure to reach the target goes to `on_failure`, and the local connection is closed.
    """

    def __init__(
        self,
        target: Address,
        credentials: Credentials,
        on_failure: Callable[[str], None],
        on_error: Callable[[Exception], Any],
    ) -> None:
        self._target = target
        self._credentials = credentials
        self._on_failure = on_this_loop(on_failure)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setblocking(False)
        self.address = Address(*self._listener.getsockname())
        self._thread = LoopThread(self._accept(), on_error)

    def close(self) -> None:
        self._thread.stop(_CLOSE_SECONDS)

    async def _accept(self) -> None:
        with self._listener:
            async with asyncio.TaskGroup() as forwardings:
                while True:
                    try:
                        connection, _ = await asyncio.get_running_loop().sock_accept(self._listener)
                    except OSError:
                        # ZeroMQ has hung up again, or the process is out of descriptors for now.
                        await asyncio.sleep(_RETRY_SECONDS)
                    else:
                        forwardings.create_task(self._forward(connection))

    async def _forward(self, connection: socket.socket) -> None:
        """Copy bytes both ways between a local connection and the target, until either side closes."""
        with connection, suppress(OSError):
            local = SocketPipe(connection)
            try:
                remote = await dial(self._target, self._credentials, _DIAL_SECONDS)
            except LinkError as error:
                self._on_failure(str(error))
                return
            try:
                await join(local, remote)
            finally:
                await remote.close()
