"""A TCP address as users write it."""

import ipaddress
from typing import NamedTuple
from urllib.parse import urlsplit

from fedlsq.solvers.errors import InputError

DEFAULT_ADDRESS = "tcp://127.0.0.1:5555"
_HOST_ALIASES = {"localhost": "127.0.0.1", "*": "0.0.0.0"}


class Address(NamedTuple):
    """A host and a TCP port. As a string it is a ZeroMQ endpoint, such as tcp://127.0.0.1:5555."""

    host: str
    # 0 asks the system for a free port.
    port: int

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

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return False

    def __str__(self) -> str:
        return f"tcp://[{self.host}]:{self.port}" if self.is_ipv6 else f"tcp://{self.host}:{self.port}"
