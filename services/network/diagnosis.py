"""Find out why a link does not come up, by connecting once without ZeroMQ, which gives no causes."""

import asyncio
import os
import socket
from typing import NamedTuple

from fedlsq.services.network.address import Address
from fedlsq.services.network.keys import Credentials, Key
from fedlsq.services.network.proxy import ProxyError

_PATIENCE = 4.0
# How long an unfinished message is left hanging. A server waits for the rest, and a faulty link may not.
_HOLD_SECONDS = 0.3
# The first bytes of a ZMTP 3 greeting, which make the other side send all of its own.
_GREETING_START = b"\xff" + bytes(8) + b"\x7f\x03"
_GREETING_BYTES = 64
_CUT = "the link was cut during the handshake, as by a firewall, or a tunnel with no server behind it"


class Finding(NamedTuple):
    # Empty where nothing is wrong any more.
    cause: str
    # How many times in a row it must be found before there is no hope. 0 where trying again may help.
    fatal_after: int = 0
    is_ipv6: bool = False


async def diagnose(address: Address, credentials: Credentials) -> Finding:
    try:
        async with asyncio.timeout(_PATIENCE):
            if credentials.proxy is None:
                reader, writer = await asyncio.open_connection(*address, happy_eyeballs_delay=0.25)
            else:
                reader, writer = await credentials.proxy.open(address)
    except ProxyError as error:
        return Finding(str(error))
    except (socket.gaierror, UnicodeError):
        return Finding(f"the name {address.host} does not resolve")
    except TimeoutError:
        return Finding("nothing answers, as where a firewall drops the connection")
    except OSError as error:
        # With several addresses, asyncio joins their errors into one that has no number.
        if isinstance(error, ConnectionRefusedError) or not error.errno:
            return Finding(f"the connection is refused, so nothing listens on port {address.port} yet")
        return Finding(os.strerror(error.errno).lower())
    is_ipv6 = writer.get_extra_info("socket").family == socket.AF_INET6
    try:
        async with asyncio.timeout(_PATIENCE):
            finding = await _shake_hands(reader, writer, credentials)
    except TimeoutError:
        finding = Finding("the connection opens, but nothing there answers as fedlsq does: check the port")
    except (OSError, EOFError):
        finding = Finding(_CUT)
    finally:
        writer.close()
    return finding._replace(is_ipv6=is_ipv6)


async def _shake_hands(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, keys: Credentials
) -> Finding:
    ours = b"NULL" if keys.own is None else b"CURVE"
    writer.write(_GREETING_START)
    if await reader.readexactly(1) != _GREETING_START[:1]:
        return Finding("another kind of service listens there: check the port")
    theirs = (await reader.readexactly(_GREETING_BYTES - 1))[11:31].rstrip(b"\0")
    writer.write(b"\x01" + ours.ljust(52, b"\0"))
    if theirs != ours:
        # ZeroMQ often hangs up too soon for the other side to see the mismatch, and log it.
        await _is_closed(reader)
        if keys.own is None:
            return Finding("admits known keys only: give --key and --server-key", 1)
        return Finding("has no key, so it cannot prove who it is", 1)
    if keys.parent is None:
        await reader.readexactly(1)
        return Finding("")
    hello = _curve_hello(keys.parent)
    writer.write(hello[:-1])
    if (await asyncio.wait([closing := asyncio.ensure_future(_is_closed(reader))], timeout=_HOLD_SECONDS))[0]:
        return Finding(_CUT)
    writer.write(hello[-1:])
    # A server that cannot open the hello hangs up without a word.
    if await closing:
        return Finding(f"does not hold the key of {keys.parent}: check --server-key", 3)
    return Finding("")


async def _is_closed(reader: asyncio.StreamReader) -> bool:
    try:
        return not await reader.read(1)
    except OSError:
        return True


def _curve_hello(server: Key) -> bytes:
    """The first command of a CurveZMQ client, from a key that is thrown away."""
    from nacl.public import Box, PrivateKey, PublicKey

    secret, nonce = PrivateKey.generate(), (1).to_bytes(8)
    proof = Box(secret, PublicKey(server.public_bytes)).encrypt(bytes(64), b"CurveZMQHELLO---" + nonce)
    command = b"\x05HELLO\x01\x00" + bytes(72) + bytes(secret.public_key) + nonce + proof.ciphertext
    return bytes([4, len(command)]) + command


def explained(finding: Finding, has_failed_handshake: bool) -> str:
    """A handshake that fails although the server and its key are in order was cut on the way."""
    return finding.cause or _CUT * has_failed_handshake
