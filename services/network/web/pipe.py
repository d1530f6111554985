"""A WebSocket as a pipe. Its binary messages carry the bytes, and where one ends means nothing."""

from aiohttp import ClientWebSocketResponse, WSMsgType
from aiohttp.web import WebSocketResponse

# Neither end accepts a message of this size or more.
MAX_MESSAGE_BYTES = 2**20


class WebSocketPipe:
    """Reads and writes either end of an open WebSocket. Anything but a binary message ends the stream."""

    def __init__(self, websocket: ClientWebSocketResponse | WebSocketResponse) -> None:
        self._websocket = websocket
        self._unread = b""

    async def read(self, limit: int) -> bytes:
        while not self._unread:
            message = await self._websocket.receive()
            if message.type is not WSMsgType.BINARY:
                return b""
            self._unread = message.data
        data = self._unread[:limit]
        self._unread = self._unread[limit:]
        return data

    async def write(self, data: bytes) -> None:
        await self._websocket.send_bytes(data)

    async def close(self) -> None:
        await self._websocket.close()
