"""Open a connection to a parent without ZeroMQ: directly or through a proxy, as TCP or as a WebSocket."""

import asyncio
import os
import socket

from fedlsq.services.network.address import Address
from fedlsq.services.network.keys import Credentials
from fedlsq.services.network.pipes import LinkError, Pipe, StreamPipe
from fedlsq.services.network.proxy import Streams


async def dial(address: Address, credentials: Credentials, seconds: float) -> Pipe:
    """Open a pipe for ZeroMQ's bytes, or raise LinkError with the cause. Each step gets `seconds`."""
    reader, writer = await _connect(address, credentials, seconds)
    if not address.is_web:
        return StreamPipe(reader, writer)
    # aiohttp takes the connection over. Nothing is lost in the reader, since a web server speaks second.
    try:
        connection = writer.get_extra_info("socket").dup()
    except OSError as error:
        raise LinkError("the connection was closed as soon as it had opened") from error
    finally:
        writer.transport.abort()
    # aiohttp is slow to import, and most programs never need it.
    from fedlsq.services.network.web.client import open_websocket

    return await open_websocket(connection, address, credentials.tls, seconds)


async def _connect(address: Address, credentials: Credentials, seconds: float) -> Streams:
    """Open a TCP connection to the address's host and port, through the proxy if there is one."""
    # A network that lets nothing out but through a proxy often has no outside names either.
    hint = ""
    if address.has_tls and credentials.proxy is None and not address.is_loopback:
        hint = " (if this network has a web proxy, name it in HTTPS_PROXY)"
    try:
        async with asyncio.timeout(seconds):
            if credentials.proxy is not None:
                return await credentials.proxy.open(address)
            return await asyncio.open_connection(address.host, address.port, happy_eyeballs_delay=0.25)
    except LinkError:
        raise
    except (socket.gaierror, UnicodeError) as error:
        raise LinkError(f"the name {address.host} does not resolve{hint}") from error
    except TimeoutError as error:
        way = "" if credentials.proxy is None else f" by way of {credentials.proxy}"
        raise LinkError(f"nothing answers{way}, as where a firewall drops the connection{hint}") from error
    except OSError as error:
        # With several addresses, asyncio joins their errors into one that has no number.
        if isinstance(error, ConnectionRefusedError) or not error.errno:
            cause = f"the connection is refused, so nothing listens on port {address.port} yet"
        else:
            cause = os.strerror(error.errno).lower()
        raise LinkError(cause + hint) from error
