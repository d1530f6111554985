"""An address as users write it: a TCP port, or the URL of a WebSocket."""

import ipaddress
import re
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import urlsplit

from fedlsq.solvers.errors import InputError

DEFAULT_ADDRESS = "tcp://127.0.0.1:5555"
_HOST_ALIASES = {"localhost": "127.0.0.1", "*": "0.0.0.0"}
# The schemes of a WebSocket's URL, each with the port that goes without saying.
_WEB_PORTS = {"ws": 80, "wss": 443}
_WEB_EXAMPLE = "wss://study.example.org/fedlsq"


class Address(NamedTuple):
    """A host and a TCP port, and for a WebSocket also a scheme and a path.

    As a string it is a ZeroMQ endpoint, such as tcp://127.0.0.1:5555, or the WebSocket's URL.
    """

    host: str
    # 0 asks the system for a free port.
    port: int
    scheme: str = "tcp"
    path: str = ""

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Read "tcp://HOST:PORT" or "HOST:PORT". A * stands for every interface, or for any free port."""
        url = text if "://" in text else f"tcp://{text}"
        try:
            parts = urlsplit(url.replace(":*", ":0"))
            host, port = parts.hostname, parts.port
            if parts.scheme == "tcp" and host and port is not None and parts.path in ("", "/"):
                return cls(_HOST_ALIASES.get(host, host), port)
        except ValueError:
            pass
        raise InputError(f"{text!r} is not an address of the form {DEFAULT_ADDRESS}")

    @classmethod
    def parse_target(cls, text: str) -> "Address":
        """Read an address to connect to: one that `parse` reads, or a URL with ws:// or wss://."""
        scheme = text.partition("://")[0].lower()
        if scheme in ("http", "https"):
            raise InputError(
                f"write {scheme.replace('http', 'ws')}:// in place of {scheme}:// in the address"
            )
        if not scheme.isalpha() and "/" in text.rstrip("/"):
            raise InputError(f"an address with a path needs wss:// in front, as in {_WEB_EXAMPLE}")
        if scheme not in _WEB_PORTS:
            return cls.parse(text)
        if "@" in text:
            raise InputError("an address takes no user or password: keys say who you are")
        with suppress(ValueError):
            parts = urlsplit(text)
            host = (parts.hostname or "").encode("idna").decode()
            if re.fullmatch(r"[\w.:-]+", host) and parts.port != 0 and text.isprintable():
                path = f"{parts.path}?{parts.query}" if parts.query else parts.path
                return cls(host, parts.port or _WEB_PORTS[scheme], scheme, path)
        raise InputError(f"{text!r} is not an address of the form {_WEB_EXAMPLE}")

    @property
    def is_web(self) -> bool:
        return self.scheme in _WEB_PORTS

    @property
    def has_tls(self) -> bool:
        return self.scheme == "wss"

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    @property
    def host_and_port(self) -> str:
        return f"[{self.host}]:{self.port}" if self.is_ipv6 else f"{self.host}:{self.port}"

    def __str__(self) -> str:
        place = self.host_and_port
        if self.port == _WEB_PORTS.get(self.scheme):
            place = place.removesuffix(f":{self.port}")
        return f"{self.scheme}://{place}{self.path}"
