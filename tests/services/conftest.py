"""Fixtures for the services' tests: a small federation, and keys for it."""

import numpy as np
import pytest

import fedlsq
from fedlsq.services.network.keys import Credentials, generate, read_public
from support.problems import conditioned, cut, write_shards
from support.processes import free_address
from support.puppets import Puppet


class Federation:
    """Three sites, a, b and c, that a test starts as processes or as puppets."""

    def __init__(self, launch, folder):
        self.launch, self.folder, self.address = launch, folder, free_address()
        self.puppets = []
        self.hold(cut(*conditioned(60, 5, 1e5, noise=1e-7), 3))

    def hold(self, shards, names="abc"):
        self.shards = dict(zip(names, shards, strict=True))
        self.files = dict(zip(names, write_shards(self.folder, shards), strict=True))

    def hold_tables(self, frames):
        self.shards = dict(zip("abc", frames, strict=True))
        self.files = {name: self.folder / f"{name}.csv" for name in self.shards}
        for name, frame in self.shards.items():
            frame.to_csv(self.files[name], index=False)

    async def server(self, *flags, agents=3):
        server = await self.launch("server", "--bind", self.address, "--agents", agents, "--json", *flags)
        await server.address()
        return server

    async def agent(self, name, *flags, rows_of=None, address=None):
        file = self.files[rows_of or name]
        return await self.launch("agent", file, "--name", name, "--connect", address or self.address, *flags)

    def puppet(self, name, address=None, **options):
        self.puppets.append(Puppet(name, self.shards[name], address or self.address, **options))
        return self.puppets[-1]

    def assert_undisturbed(self, result, **choices):
        expected = fedlsq.solve(self.shards, **choices)
        assert np.array(result["x"]).tobytes() == expected.x.tobytes()
        assert (result["rounds"], result["agents"], result["dropped"]) == (
            expected.rounds,
            list(self.shards),
            [],
        )


@pytest.fixture
async def federation(launch, tmp_path):
    federation = Federation(launch, tmp_path)
    yield federation
    for puppet in federation.puppets:
        await puppet.close()


class Keys:
    """A folder with key pairs for a server, a relay, a monitor and the agents a, b and c."""

    ROLES = (
        ("server", "server"),
        ("east", "relay"),
        ("watcher", "monitor"),
        *((name, "agent") for name in "abc"),
    )

    def __init__(self, folder):
        self.folder = folder
        for name, role in self.ROLES:
            generate(name, role, folder)

    def listening(self, name):
        return ["--key", self.folder / f"{name}.key", "--allow", self.folder]

    def connecting(self, name, parent="server"):
        return ["--key", self.folder / f"{name}.key", "--server-key", self.folder / f"{parent}.pub"]

    def credentials(self, name, parent="server"):
        return Credentials(
            read_public(self.folder / f"{name}.key"), read_public(self.folder / f"{parent}.pub")
        )


@pytest.fixture
def keys(tmp_path):
    return Keys(tmp_path / "keys")
