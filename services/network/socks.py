"""The client's side of a SOCKS5 handshake (RFC 1928), with a user and a password (RFC 1929).

python-socks is not used for this, because it can send only ASCII in a user's name or a password.
"""

import asyncio
import ipaddress

from fedlsq.services.network.address import Address

# A name, a password or a host is sent after its length, which takes one byte.
LONGEST_FIELD = 255
_VERSION = 5
_LOGIN_VERSION = 1
_NO_LOGIN, _PASSWORD_LOGIN = 0, 2
_CONNECT = 1
_IPV4, _HOST_NAME, _IPV6 = 1, 3, 4
_REFUSALS = {
    2: "its rules forbid that",
    3: "the network is unreachable",
    4: "the host is unreachable",
    5: "the connection is refused",
    6: "nothing answers",
    8: "it does not take this kind of address",
}


async def socks_handshake(
    reader: asyncio.StreamReader,
    writer: asyncio.StreamWriter,
    target: Address,
    login: tuple[bytes, bytes] | None,
) -> str | None:
    """Ask a proxy to connect to `target`. Return None if it has, and otherwise the cause.

    Nothing beyond the proxy's answer is read, as the target's own greeting may follow at once.
    """
    methods = [_NO_LOGIN] if login is None else [_NO_LOGIN, _PASSWORD_LOGIN]
    writer.write(bytes([_VERSION]) + _field(bytes(methods)))
    version, method = await reader.readexactly(2)
    if version != _VERSION:
        return "it does not speak SOCKS5"
    if method not in methods:
        return "it needs USER:PASSWORD@ in --proxy" if login is None else "it takes no user and password"
    if login is not None and method == _PASSWORD_LOGIN:
        user, password = login
        writer.write(bytes([_LOGIN_VERSION]) + _field(user) + _field(password))
        _, status = await reader.readexactly(2)
        if status != 0:
            return "the user or the password is wrong"

    try:
        host = _host(target)
    except ValueError:
        return f"{target.host} is not a valid name for a host"
    writer.write(bytes([_VERSION, _CONNECT, 0]) + host + target.port.to_bytes(2))
    _, status = await reader.readexactly(2)
    if status != 0:
        return _REFUSALS.get(status, f"SOCKS error {status}")
    # The rest of the answer is the proxy's own address and port, which are not needed.
    _, kind = await reader.readexactly(2)
    if kind == _HOST_NAME:
        [length] = await reader.readexactly(1)
    else:
        length = 16 if kind == _IPV6 else 4
    await reader.readexactly(length + 2)
    return None


def _host(target: Address) -> bytes:
    """Encode an IP address, or a name for the proxy to resolve. Raises ValueError if it is neither."""
    try:
        address = ipaddress.ip_address(target.host)
    except ValueError:
        return bytes([_HOST_NAME]) + _field(target.host.encode("idna"))
    return bytes([_IPV6 if address.version == 6 else _IPV4]) + address.packed


def _field(content: bytes) -> bytes:
    return bytes([len(content)]) + content
