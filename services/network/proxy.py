"""Reach a server through an HTTP CONNECT or SOCKS5 proxy. The link stays encrypted through it."""

import asyncio
import base64
import ipaddress
import re
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import unquote_to_bytes, urlsplit

from fedlsq.messages.text import printable
from fedlsq.services.network.address import Address
from fedlsq.services.network.pipes import LinkError
from fedlsq.services.network.socks import LONGEST_FIELD, socks_handshake
from fedlsq.solvers.errors import InputError

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]
_HANDSHAKE_SECONDS = 60.0


class ProxyError(LinkError):
    """A proxy cannot be reached, or will not connect."""


@dataclass(frozen=True)
class Proxy:
    """An HTTP CONNECT or SOCKS5 proxy, as given with --proxy or in HTTPS_PROXY."""

    is_http: bool
    address: Address
    # The user's name and the password, as the bytes that are sent.
    login: tuple[bytes, bytes] | None = field(repr=False)
    # The option or the variable that named this proxy, which is where the user must correct it.
    setting: str = "--proxy"

    @classmethod
    def parse(cls, url: str, setting: str = "--proxy") -> Self:
        """Read a proxy's URL. No error quotes it, since it may hold a password."""
        scheme, _, rest = url.strip().partition("://")
        # urlsplit would end a password at a / ? or #, and take the part before that for the host and port.
        credentials, at_sign, place = rest.rpartition("@")
        is_http = scheme.lower() == "http"
        address = _address_in(place)
        if address is None or not (is_http or scheme.lower() in ("socks5", "socks5h")):
            raise InputError(
                f"{setting} must be http://HOST:PORT or socks5://HOST:PORT, with USER:PASSWORD@ if needed"
            )
        if not at_sign:
            return cls(is_http, address, None, setting)
        # A byte of the command line that is not valid UTF-8 is sent as it was given.
        user, _, password = credentials.encode(errors="surrogateescape").partition(b":")
        login = unquote_to_bytes(user), unquote_to_bytes(password)
        if not is_http and max(map(len, login)) > LONGEST_FIELD:
            raise InputError(f"{setting}: SOCKS5 allows a user and a password of {LONGEST_FIELD} bytes each")
        return cls(is_http, address, login, setting)

    @classmethod
    def from_environment(cls, target: Address) -> Self | None:
        """Return the proxy that HTTPS_PROXY names, unless there is none or NO_PROXY exempts `target`."""
        # This import is slow, and only a wss:// address needs it.
        from urllib.request import getproxies_environment

        variables = getproxies_environment()
        url = variables.get("https", "").strip()
        if not url or _is_exempt(target, variables.get("no", "")):
            return None
        # Other programs let the variable leave out the scheme, and HTTP's own port.
        if "://" not in url:
            url = f"http://{url}"
        if url.lower().startswith("http://") and not re.search(r":\d+/?$", url):
            url = f"{url.removesuffix('/')}:80"
        return cls.parse(url, "HTTPS_PROXY")

    async def open(self, target: Address) -> Streams:
        """Open a connection to `target` through the proxy.

        The proxy resolves the target's name, since a machine in a closed network often cannot.
        """
        handshake = self._ask_http if self.is_http else self._ask_socks
        with ExitStack() as on_failure:
            try:
                async with asyncio.timeout(_HANDSHAKE_SECONDS):
                    reader, writer = await asyncio.open_connection(self.address.host, self.address.port)
                    on_failure.callback(writer.close)
                    refusal = await handshake(reader, writer, target)
            except (OSError, EOFError, UnicodeError, asyncio.LimitOverrunError) as error:
                raise ProxyError(f"{self} does not answer: check {self.setting}") from error
            if refusal is not None:
                raise refusal
            on_failure.pop_all()
        return reader, writer

    async def _ask_socks(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, target: Address
    ) -> ProxyError | None:
        """Go through the SOCKS5 handshake. Return None if the proxy has connected, or else its refusal."""
        cause = await socks_handshake(reader, writer, target, self.login)
        return None if cause is None else ProxyError(f"{self} will not connect to it ({cause})")

    async def _ask_http(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, target: Address
    ) -> ProxyError | None:
        """Send an HTTP CONNECT request. Return None if the proxy has connected, or else its refusal.

        Nothing beyond the proxy's answer is read, as ZeroMQ's greeting may follow at once.
        """
        lines = [f"CONNECT {target.host_and_port} HTTP/1.1", f"Host: {target.host_and_port}"]
        if self.login is not None:
            lines.append(f"Proxy-Authorization: Basic {base64.b64encode(b':'.join(self.login)).decode()}")
        writer.write("\r\n".join([*lines, "", ""]).encode())
        response = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1")
        _, _, status = response.splitlines()[0].partition(" ")
        if status.startswith("2"):
            return None
        refusal = f"{self} will not connect to it ({printable(status[:80])})"
        if status.startswith(("401", "407")):
            return ProxyError(f"{refusal}: {self._login_remedy(response)}", is_lasting=True)
        if status.startswith("403"):
            remedy = f"ask whoever runs the proxy to allow CONNECT to {target.host_and_port}"
            if not target.is_web:
                remedy += ", or ask the study for a wss:// address"
            return ProxyError(f"{refusal}: {remedy}", is_lasting=True)
        if status.startswith("5"):
            return ProxyError(f"{refusal}: check the address, and that the server there is up")
        return ProxyError(refusal)

    def _login_remedy(self, response: str) -> str:
        """Say what to do about a response in which an HTTP proxy asks for a login."""
        offers = re.findall(r"(?im)^proxy-authenticate: *(\w{1,20})", response)
        if offers and not re.search(r"(?im)^proxy-authenticate:.*\bbasic\b", response):
            return (
                f"it wants a login by {' or '.join(offers[:3])}, and fedlsq has only Basic, "
                "so ask whoever runs the proxy to let this machine through without one"
            )
        if self.login is None:
            return f"it wants a login, so write http://USER:PASSWORD@HOST:PORT in {self.setting}"
        return f"check the user and the password in {self.setting}"

    def __str__(self) -> str:
        return f"the proxy at {self.address.host}:{self.address.port}"


def _address_in(place: str) -> Address | None:
    """Read the HOST:PORT of a proxy's URL, or return None if that is not what it is."""
    with suppress(ValueError, InputError):
        parts = urlsplit(f"//{place}")
        if parts.hostname and parts.port:
            return Address.parse(str(Address(parts.hostname, parts.port)))
    return None


def _is_exempt(target: Address, no_proxy: str) -> bool:
    """Whether NO_PROXY lists this host: by its name or domain, or by a network such as 10.0.0.0/8."""
    from urllib.request import proxy_bypass_environment  # type: ignore[attr-defined]

    for entry in no_proxy.split(","):
        with suppress(ValueError):
            if ipaddress.ip_address(target.host) in ipaddress.ip_network(entry.strip(), strict=False):
                return True
    return bool(proxy_bypass_environment(target.host_and_port, {"no": no_proxy}))
