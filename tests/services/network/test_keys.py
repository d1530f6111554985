"""Keys, the allow-list and the audit log."""

import json
import stat

import numpy as np
import pytest

import fedlsq
from fedlsq.messages.models import Watch
from fedlsq.services.agent.service import fingerprint
from fedlsq.services.network.address import Address
from fedlsq.services.network.keys import Credentials, generate, read_folder, read_public, read_secret
from fedlsq.shards.matrix_site import MatrixSite, checked_rows
from support.processes import run
from support.puppets import Proxy


def test_keygen_writes_an_owner_only_secret_and_never_replaces_it(tmp_path):
    assert run("keygen", "server", "--out", tmp_path / "keys").returncode == 0
    secret = tmp_path / "keys/server.key"
    key = read_secret(secret, "server")
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    assert key.secret_key not in (tmp_path / "keys/server.pub").read_text()
    assert run("keygen", "server", "--out", tmp_path / "keys").returncode == 2
    assert read_secret(secret, "server") == key


def test_a_key_that_cannot_serve_is_refused_with_the_cause(tmp_path):
    secret, public = generate("north", "agent", tmp_path)
    other = read_public(generate("south", "agent", tmp_path)[1])
    content = json.loads(secret.read_text())
    with pytest.raises(fedlsq.InputError, match="is a public key"):
        read_secret(public, "agent")
    with pytest.raises(fedlsq.InputError, match="must be server"):
        read_secret(secret, "server")
    with pytest.raises(fedlsq.InputError, match="no slash"):
        generate("../north", "agent", tmp_path)
    for text, cause in [
        ("[", "is damaged"),
        (json.dumps(content | {"format_version": 2}), "newer release"),
        (json.dumps(content | {"public_key": other.public_key}), "do not belong together"),
    ]:
        secret.write_text(text)
        with pytest.raises(fedlsq.InputError, match=cause):
            read_secret(secret, "agent")
    secret.write_text(json.dumps(content))
    secret.chmod(0o644)
    with pytest.raises(fedlsq.InputError, match="chmod 600"):
        read_secret(secret, "agent")
    public.write_text(json.dumps(content | {"name": "south"}), encoding="utf-16")
    with pytest.raises(fedlsq.InputError, match="repeats the name"):
        read_folder(tmp_path)


@pytest.mark.parametrize("host", ["0.0.0.0", "*", "[::]", "192.0.2.1", "server.invalid"])
def test_beyond_loopback_needs_keys_or_insecure(host):
    address = Address.parse(f"tcp://{host}:5555")
    with pytest.raises(fedlsq.InputError, match="--insecure"):
        Credentials().check(address)
    Credentials(insecure=True).check(address)


def test_the_server_refuses_to_listen_openly_without_keys():
    done = run("server", "--agents", 1, "--bind", "tcp://0.0.0.0:0", "--join-timeout", 1)
    assert done.returncode == 2
    assert "--insecure" in done.stderr


def test_a_keyed_fingerprint_cannot_be_checked_against_a_guess(keys):
    site = MatrixSite(checked_rows(np.eye(2), np.ones(2), "a"))
    marks = [fingerprint(site, credentials) for credentials in map(keys.credentials, "aab")]
    assert marks[0] == marks[1]
    assert len({marks[0], marks[2], fingerprint(site, Credentials())}) == 3


async def test_only_known_keys_get_in_and_only_under_their_own_name_and_role(
    federation, keys, launch, tmp_path
):
    server = await federation.server(*keys.listening("server"))
    stranger, _ = generate("c", "agent", tmp_path / "stranger")
    _, false_server = generate("server", "server", tmp_path / "stranger")
    attempts = {
        "refused the key of agent c": ["--key", stranger, "--server-key", keys.folder / "server.pub"],
        "admits known keys only": [],
        "the key of agent a may not speak for agent c": keys.connecting("a"),
        "check --server-key": ["--key", keys.folder / "c.key", "--server-key", false_server],
    }
    agents = {cause: await federation.agent("c", *flags) for cause, flags in attempts.items()}
    for cause, agent in agents.items():
        assert await agent.exit_code() == 4
        assert cause in agent.err.lines[-1]
    with pytest.raises(fedlsq.FederationError, match="the key of monitor watcher may not speak for agent c"):
        await federation.puppet("c", credentials=keys.credentials("watcher")).running
    nosy = federation.puppet("b", credentials=keys.credentials("b"))
    nosy.end._socket.send(Watch())
    with pytest.raises(fedlsq.FederationError, match="the key of agent b may not monitor"):
        await nosy.running

    monitor = await launch("monitor", "--connect", federation.address, *keys.connecting("watcher"))
    await monitor.out.wait_for("waiting for 3 agents")
    async with Proxy(federation.address) as tap:
        await federation.agent("c", *keys.connecting("c"), address=tap.address)
        for name in "ab":
            federation.puppet(name, credentials=keys.credentials(name))
        federation.assert_undisturbed(await server.result())
    assert len(tap.traffic) > 1000
    assert b"projection" not in tap.traffic
    assert await monitor.exit_code() == 0
    for cause in (
        "is not in --allow",
        "the other has none",
        "may not speak for agent c",
        "is not the key of this",
    ):
        assert cause in server.err.text


@pytest.mark.slow
async def test_a_keyed_agent_waits_at_an_empty_tunnel_but_refuses_a_plain_server(federation, keys):
    async with Proxy(federation.address) as tunnel:
        agent = await federation.agent("a", *keys.connecting("a"), address=tunnel.address)
        for _ in range(12):
            await tunnel.connections.get()
        assert agent.process.returncode is None
        await federation.server()
        assert await agent.exit_code() == 4
    assert "has no key" in agent.err.lines[-1]


async def test_the_audit_log_has_a_line_for_each_answer_and_no_values(federation, tmp_path):
    server = await federation.server()
    await federation.agent("c", "--audit", audit := tmp_path / "audit.jsonl")
    federation.puppet("a"), federation.puppet("b")
    result = await server.result()
    lines = [json.loads(line) for line in audit.read_text().splitlines()]
    assert len(lines) == result["rounds"] + result["setup_rounds"]
    assert lines[0]["sent"]["kind"] == "report"
    assert lines[1]["asked"] == {"operation": "gram", "options": {}, "arrays": {}}
    arrays = {"gram": [15], "projection": [5], "squares": []}
    assert lines[1]["sent"] == {"kind": "sum", "bytes": 8 * 21, "arrays": arrays}
