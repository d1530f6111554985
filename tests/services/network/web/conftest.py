"""Fixtures for the tests of WebSockets."""

import asyncio
import os

import pytest

from fedlsq.services.network.address import Address
from fedlsq.services.network.connecting_socket import ConnectingSocket
from fedlsq.services.network.keys import Credentials, read_folder
from fedlsq.services.network.listening_socket import ListeningSocket
from support.processes import PATIENCE
from support.web import Authority, Nginx, Squid, free_port


@pytest.fixture(autouse=True)
def no_proxy_of_this_machine(monkeypatch):
    """Keep the tests, and the commands that they start, from any proxy that they did not start themselves."""
    for name in list(os.environ):
        if name.upper().endswith("_PROXY"):
            monkeypatch.delenv(name)


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path)


@pytest.fixture
def nginx(launch, tmp_path, authority):
    """An nginx that has yet to be started, in front of a free port."""
    return Nginx(launch, tmp_path, authority.issue(), free_port())


@pytest.fixture
def squid(launch):
    """Start a Squid: `await squid(allowed_port)`."""
    made = []

    async def start(allowed_port, password=None):
        made.append(Squid(launch, allowed_port, password))
        return await made[-1].start()

    yield start
    for each in made:
        each.remove_files()


class Inbox(asyncio.Queue):
    """A queue that a test waits on only so long."""

    async def next(self):
        return await asyncio.wait_for(self.get(), PATIENCE)


class Echo:
    """A server's socket with a gateway, which sends each message back. `said` has its notices and errors."""

    def __init__(self, credentials, port, bind):
        self.said = Inbox()
        self.socket = ListeningSocket(
            Address(bind, 0), credentials, self._echo, *[self.said.put_nowait] * 2, Address("127.0.0.1", port)
        )
        self.address = self.socket.gateway.address
        self.url = str(self.address)

    def _echo(self, sender, frames):
        # This routing id changes whenever the client has to connect again.
        self.last_peer = sender.peer
        self.socket.send(sender.peer, frames)


class Client:
    """A client's socket. `said` has its notices and errors."""

    def __init__(self, address, credentials):
        self.said = Inbox()
        self.received = Inbox()
        self.socket = ConnectingSocket(
            address, credentials, self.received.put_nowait, *[self.said.put_nowait] * 2, longest_pause=0.2
        )

    async def echo(self, message):
        self.socket.raw.send([message])
        return b"".join(await self.received.next())


class Ends:
    """Makes both ends of a link in the test's own process, with keys unless it is told otherwise."""

    def __init__(self, keys):
        self._keys = keys
        self.made = []

    def server(self, port=0, has_keys=True, bind="127.0.0.1"):
        credentials = Credentials(insecure=True)
        if has_keys:
            credentials = Credentials(
                self._keys.credentials("server").own, None, read_folder(self._keys.folder)
            )
        self.made.append(Echo(credentials, port, bind))
        return self.made[-1]

    def client(self, url, credentials=None, proxy=None, ca_file=None):
        address = Address.parse_target(url)
        credentials = credentials or self._keys.credentials("a")
        self.made.append(Client(address, credentials.with_route(address, proxy, ca_file)))
        return self.made[-1]


@pytest.fixture
async def ends(keys):
    ends = Ends(keys)
    yield ends
    for end in reversed(ends.made):
        if not end.socket.raw.socket.closed:
            end.socket.close()
