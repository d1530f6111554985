"""Make and read key files, and keep the list of keys that may connect.

Each key file binds a name and a role to one Curve25519 key.
"""

import json
import os
import ssl
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Literal, Self, get_args

import zmq
from pydantic import Field, ValidationError
from zmq.utils import z85

from fedlsq.messages.events import Record
from fedlsq.messages.models import MAX_NAME_LENGTH, Name
from fedlsq.services.network.address import Address
from fedlsq.services.network.proxy import Proxy
from fedlsq.services.network.web.certificates import tls_context
from fedlsq.solvers.errors import InputError

FORMAT_VERSION = 1
KeyRole = Literal["agent", "relay", "monitor", "server", "analyst"]
ROLES = get_args(KeyRole)
# A key of 32 bytes in Z85, ZeroMQ's encoding of bytes as text.
_Z85 = Annotated[str, Field(pattern=r"^[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}$")]
_LARGEST_FILE = 4096


class Key(Record):
    """The content of a key file. A NAME.pub file has no `secret_key`."""

    format_version: Literal[1] = 1
    name: Name
    role: KeyRole
    public_key: _Z85
    secret_key: _Z85 | None = Field(default=None, repr=False)

    @property
    def public_bytes(self) -> bytes:
        return bytes(z85.decode(self.public_key.encode()))

    @property
    def secret_bytes(self) -> bytes:
        return bytes(z85.decode(str(self.secret_key).encode()))

    def __str__(self) -> str:
        return f"{self.role} {self.name}"


@dataclass(frozen=True)
class Credentials:
    """The keys with which a service proves who it is, and those that it trusts.

    Without `own`, its links are neither encrypted nor authenticated.
    """

    # This service's own key pair, and the public key of the server or relay that it connects to.
    own: Key | None = None
    parent: Key | None = None
    # The children that may connect, by public key.
    allowed: dict[str, Key] = field(default_factory=dict)
    # Whether links without keys may reach beyond this machine.
    insecure: bool = False
    # The folder that `allowed` was read from, if later changes to it are to take effect.
    watched: Path | None = None
    # The proxy through which to reach the parent.
    proxy: Proxy | None = None
    # What checks the certificate of a web server in front of the parent.
    tls: ssl.SSLContext | None = None

    def with_route(self, address: Address, proxy_url: str | None, ca_file: Path | None) -> Self:
        """Add what it takes to reach a parent at `address`, from the options --proxy and --ca-file."""
        proxy = Proxy.parse(proxy_url) if proxy_url else None
        if address.has_tls:
            return replace(self, proxy=proxy or Proxy.from_environment(address), tls=tls_context(ca_file))
        if ca_file is not None:
            raise InputError(f"--ca-file is for a wss:// address, and {address} has no certificate")
        return replace(self, proxy=proxy)

    def check(self, address: Address) -> None:
        """Raise InputError for a link that would leave this machine without keys, unless `insecure`."""
        is_local = address.is_loopback and (self.proxy is None or self.proxy.address.is_loopback)
        if self.own is None and not (is_local or self.insecure):
            raise InputError(
                f"{address} is beyond this machine, and without keys anyone could listen or join: "
                "give --key (see `fedlsq keygen --help`), or --insecure on a network that you trust"
            )

    def check_websocket(self) -> None:
        """Raise InputError for taking WebSockets without keys, even on loopback, unless `insecure`."""
        if self.own is None and not self.insecure:
            raise InputError(
                "--websocket lets in whoever reaches the web server, and without keys anyone could join: "
                "give --key (see `fedlsq keygen --help`), or --insecure on a network that you trust"
            )


def generate(name: str, role: KeyRole, folder: Path) -> tuple[Path, Path]:
    """Write NAME.key, for its owner alone, and NAME.pub. An existing key is never replaced."""
    if not 0 < len(name) <= MAX_NAME_LENGTH or not name.isprintable() or set(name) & set("/\\"):
        raise InputError(f"{name!r} cannot name a key: it must be a printable file name, with no slash")
    public, secret = zmq.curve_keypair()
    key = Key(name=name, role=role, public_key=public.decode(), secret_key=secret.decode())
    secret_path, public_path = folder / f"{name}.key", folder / f"{name}.pub"
    try:
        for path in (secret_path, public_path):
            if path.exists():
                raise InputError(f"{path} already exists; remove it first if you mean to replace that key")
        folder.mkdir(parents=True, exist_ok=True)
        with open(os.open(secret_path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as stream:
            stream.write(key.model_dump_json(indent=2).encode() + b"\n")
        public_path.write_bytes(key.model_dump_json(indent=2, exclude={"secret_key"}).encode() + b"\n")
    except OSError as error:
        raise InputError(f"cannot write a key in {folder}: {error.strerror}") from error
    return secret_path, public_path


def read_secret(path: Path, role: KeyRole) -> Key:
    """Read a service's own key file, and check that it is private, undamaged and for this role."""
    key = read_public(path, (role,))
    if key.secret_key is None:
        raise InputError(f"{path} is a public key; --key takes the secret one, {key.name}.key")
    if os.name == "posix" and path.stat().st_mode & 0o077 and not has_no_mode(path):
        raise InputError(f"{path} is open to other users: run chmod 600 on it")
    try:
        is_pair = zmq.curve_public(key.secret_key.encode()).decode() == key.public_key
    except (zmq.ZMQError, ValueError):
        is_pair = False
    if not is_pair:
        raise InputError(f"{path} is damaged: its two keys do not belong together")
    return key


def has_no_mode(path: Path) -> bool:
    """Whether a file's permissions seem to mean nothing.

    Every file reads as 777 on a Windows disk that Docker Desktop or WSL has mounted.
    """
    return os.name == "posix" and path.stat().st_mode & 0o777 == 0o777


def read_public(path: Path, roles: tuple[KeyRole, ...] = ROLES) -> Key:
    """Read a key file of either kind, and check that its role is one of `roles`."""
    try:
        with path.open("rb") as stream:
            # Given bytes, json detects the encoding, so a key that went through a Windows editor still reads.
            content = json.loads(stream.read(_LARGEST_FILE))
        version = content.get("format_version") if isinstance(content, dict) else None
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(f"{path} has key format {version}, from a newer release of fedlsq")
        key = Key.model_validate(content)
    except OSError as error:
        raise InputError(f"cannot read the key {path}: {error.strerror}") from error
    except InputError:
        raise
    except (ValueError, RecursionError, ValidationError):
        raise InputError(f"{path} is not a key made by `fedlsq keygen`, or is damaged") from None
    if key.role not in roles:
        raise InputError(f"{path} is the key of {key}, but the role here must be {' or '.join(roles)}")
    return key


def read_folder(folder: Path, skip: Callable[[InputError], None] | None = None) -> dict[str, Key]:
    """Read the *.pub files of a folder, and return their keys by public key.

    A bad file, or a folder with no keys, raises InputError. With `skip`, a bad file's error is passed to that
    function instead, and an empty folder is allowed.
    """
    keys: dict[str, Key] = {}
    names: set[str] = set()
    for path in sorted(folder.glob("*.pub")):
        try:
            key = read_public(path)
            is_exact_copy = keys.get(key.public_key) == key
            if not is_exact_copy and (key.public_key in keys or key.name in names):
                raise InputError(f"{path} repeats the name or the key of another file in {folder}")
        except InputError as error:
            if skip is None:
                raise
            skip(error)
        else:
            keys[key.public_key] = key
            names.add(key.name)
    if not keys and skip is None:
        raise InputError(f"{folder} is not a folder with public keys (*.pub) in it")
    return keys


class AllowList:
    """The keys that may connect. If their folder is watched, `refresh` picks up changes to it."""

    def __init__(self, credentials: Credentials, notice: Callable[[str], None]) -> None:
        self.keys = credentials.allowed
        self._folder = credentials.watched
        self._notice = notice
        # The names, sizes and times of the files when they were last read.
        self._stamp: object = None

    def refresh(self) -> list[Key]:
        """Read the folder again if its files have changed, and return the keys that were removed."""
        if self._folder is None:
            return []
        try:
            files = sorted(
                (path.name, path.stat())
                for path in self._folder.iterdir()
                if path.suffix == ".pub" and path.exists()
            )
        except OSError:
            return []
        stamp = [
            (name, status.st_ino, status.st_ctime_ns, status.st_mtime_ns, status.st_size)
            for name, status in files
        ]
        if stamp == self._stamp:
            return []
        self._stamp = stamp
        before = self.keys
        self.keys = read_folder(self._folder, lambda error: self._notice(f"left out of --allow: {error}"))
        for key in self.keys.values():
            if before.get(key.public_key) != key:
                self._notice(f"the key of {key} was added")
        return [key for key in before.values() if self.keys.get(key.public_key) != key]
