"""Find out why a link does not come up, by connecting once without ZeroMQ, which gives no causes."""

import asyncio
from typing import NamedTuple

from fedlsq.services.network.address import Address
from fedlsq.services.network.dialing import dial
from fedlsq.services.network.keys import Credentials, Key
from fedlsq.services.network.pipes import LinkError, Pipe, StreamPipe

_TIMEOUT_SECONDS = 4.0
# How long an unfinished message is left hanging. A server waits for the rest, and a faulty link may not.
_HOLD_SECONDS = 0.3
# The first bytes of a ZMTP 3 greeting, which make the other side send all of its own.
_GREETING_START = b"\xff" + bytes(8) + b"\x7f\x03"
_GREETING_BYTES = 64
_CUT = "the link was cut during the handshake, as by a firewall, or a tunnel with no server behind it"


class Diagnosis(NamedTuple):
    """What one trial connection showed about a link."""

    # Empty where nothing is wrong any more.
    cause: str
    # How many times in a row it must be found before there is no hope. 0 where trying again may help.
    fatal_after: int = 0
    # Whether the trial connected over IPv6.
    is_ipv6: bool = False


async def diagnose(address: Address, credentials: Credentials) -> Diagnosis:
    """Open a connection, go through the start of ZeroMQ's handshake, and say what failed."""
    try:
        pipe = await dial(address, credentials, _TIMEOUT_SECONDS)
    except LinkError as error:
        # Over tcp://, a client has always waited for a proxy to change its mind, and services rely on that.
        if error.is_lasting and address.is_web:
            return Diagnosis(f"cannot be reached: {error}", fatal_after=1)
        return Diagnosis(str(error))
    is_ipv6 = isinstance(pipe, StreamPipe) and pipe.is_ipv6
    try:
        async with asyncio.timeout(_TIMEOUT_SECONDS):
            diagnosis = await _shake_hands(pipe, credentials)
    except TimeoutError:
        diagnosis = Diagnosis(
            f"the connection opens, but nothing there answers as fedlsq does: check the {_suspect(address)}"
        )
    except _OtherServiceError:
        diagnosis = Diagnosis(f"another kind of service listens there: check the {_suspect(address)}")
    except (OSError, EOFError):
        diagnosis = Diagnosis(_CUT)
    finally:
        await pipe.close()
    return diagnosis._replace(is_ipv6=is_ipv6)


class _OtherServiceError(Exception):
    """What answered is not ZeroMQ."""


def _suspect(address: Address) -> str:
    """Name the part of an address that is likely to be wrong, if it leads to some other service."""
    return "path" if address.is_web else "port"


async def _shake_hands(pipe: Pipe, keys: Credentials) -> Diagnosis:
    """Exchange ZMTP greetings and, with keys, send a CURVE hello to see whether the server takes it."""
    our_mechanism = b"NULL" if keys.own is None else b"CURVE"
    await pipe.write(_GREETING_START)
    if await _read_exactly(pipe, 1) != _GREETING_START[:1]:
        raise _OtherServiceError
    # A greeting names its security mechanism in 20 bytes, after the signature and the version.
    rest_of_greeting = await _read_exactly(pipe, _GREETING_BYTES - 1)
    their_mechanism = rest_of_greeting[11:31].rstrip(b"\0")
    await pipe.write(b"\x01" + our_mechanism.ljust(52, b"\0"))
    if their_mechanism != our_mechanism:
        # ZeroMQ often hangs up too soon for the other side to see the mismatch, and log it.
        await _is_closed(pipe)
        if keys.own is None:
            return Diagnosis("admits known keys only: give --key and --server-key", fatal_after=1)
        return Diagnosis("has no key, so it cannot prove who it is", fatal_after=1)
    if keys.parent is None:
        await _read_exactly(pipe, 1)
        return Diagnosis("")
    hello = _curve_hello(keys.parent)
    # The last byte is held back. The server cannot judge the hello without it, so if the connection closes
    # now, something on the way has cut it.
    await pipe.write(hello[:-1])
    closing = asyncio.ensure_future(_is_closed(pipe))
    done, _ = await asyncio.wait([closing], timeout=_HOLD_SECONDS)
    if done:
        return Diagnosis(_CUT)
    await pipe.write(hello[-1:])
    # A server that cannot open the hello hangs up without a word.
    if await closing:
        return Diagnosis(f"does not hold the key of {keys.parent}: check --server-key", fatal_after=3)
    return Diagnosis("")


async def _read_exactly(pipe: Pipe, count: int) -> bytes:
    """Read so many bytes, or raise EOFError if the other side hangs up first."""
    received = b""
    while len(received) < count:
        more = await pipe.read(count - len(received))
        if not more:
            raise EOFError
        received += more
    return received


async def _is_closed(pipe: Pipe) -> bool:
    """Wait until the other side sends a byte or hangs up, and return whether it hung up."""
    try:
        return not await pipe.read(1)
    except OSError:
        return True


def _curve_hello(server: Key) -> bytes:
    """Build the first command of a CurveZMQ client, from a key that is then thrown away."""
    from nacl.public import Box, PrivateKey, PublicKey

    secret = PrivateKey.generate()
    nonce = (1).to_bytes(8)
    proof = Box(secret, PublicKey(server.public_bytes)).encrypt(bytes(64), b"CurveZMQHELLO---" + nonce)
    command = b"\x05HELLO\x01\x00" + bytes(72) + bytes(secret.public_key) + nonce + proof.ciphertext
    # In ZMTP, the flag 4 begins a short command, and its length follows.
    return bytes([4, len(command)]) + command


def cause_to_report(diagnosis: Diagnosis, has_failed_handshake: bool) -> str:
    """Return what to tell the user about a link that is not up, or "" if nothing seems wrong."""
    if not diagnosis.cause and has_failed_handshake:
        # The server and its key are in order, so ZeroMQ's own handshake must have been cut on the way.
        return _CUT
    return diagnosis.cause
