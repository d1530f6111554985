"""Whole runs and studies through a real nginx and a real Squid, which allows only nginx's port."""

import asyncio
import json
import signal
import ssl

import aiohttp
import pytest
from aiohttp import web

import fedlsq
from fedlsq.services.network.address import Address
from fedlsq.services.network.keys import Credentials, generate
from fedlsq.services.network.pipes import join
from fedlsq.services.network.web import gateway
from fedlsq.services.network.web.pipe import WebSocketPipe
from support.studies import Study, until_state
from support.web import Authority, free_port

pytestmark = pytest.mark.slow(lowest=True)


async def test_a_run_has_the_same_bits_after_nginx_and_squid_are_killed(
    federation, keys, nginx, squid, authority
):
    await nginx.start()
    proxy = await squid(nginx.port)
    route = ["--ca-file", authority.file, "--proxy", proxy.url]
    job = ["--method", "ipg", "--max-rounds", 30]
    server = await federation.server(
        *keys.listening("server"), "--websocket", f"127.0.0.1:{nginx.upstream}", *job
    )
    agents = [
        await federation.agent(name, *keys.connecting(name), *route, address=nginx.url) for name in "ab"
    ]
    credentials = keys.credentials("c").with_route(Address.parse_target(nginx.url), proxy.url, authority.file)
    puppet = federation.puppet("c", nginx.url, hold_at=8, credentials=credentials)
    for victim, cause, next_hold in [
        (nginx, "(503 Service Unavailable)", 4),
        (proxy, "does not answer", None),
    ]:
        await puppet.held()
        await victim.kill()
        # This answer is lost, and must be asked for again.
        puppet.release(next_hold)
        assert cause in (await agents[0].err.wait_for("cannot reach.*(503|does not answer).*"))[0]
        await victim.start()
    federation.assert_undisturbed(await server.result(code=3), method="ipg", max_rounds=30)
    assert [await agent.exit_code() for agent in agents] == [0, 0]


async def test_every_kind_of_client_in_a_masked_study(launch, keys, nginx, squid, authority, tmp_path):
    await nginx.start()
    proxy = await squid(nginx.port, password="sesame")
    proxy_url = proxy.url.replace("//", "//site:sesame@")
    route = ["--ca-file", authority.file, "--proxy", proxy_url]
    generate("ana", "analyst", keys.folder)
    ana = {"key": keys.folder / "ana.key", "server_key": keys.folder / "server.pub"}
    study = Study(launch, tmp_path)
    await study.server(
        *keys.listening("server"), "--secure-sum", "--websocket", f"127.0.0.1:{nginx.upstream}"
    )
    relay = await launch(
        "relay", "--sites", "a", "--bind", "127.0.0.1:0", "--allow", keys.folder,
        "--connect", nginx.url, *keys.connecting("east"), *route,
    )  # fmt: skip
    masks = ["--peers", keys.folder]
    await study.agent("a", *keys.connecting("a", "east"), *masks, address=await relay.address())
    await study.agent("b", *keys.connecting("b"), *masks, *route, address=nginx.url)
    over_tcp = await study.agent("c", *keys.connecting("c"), *masks)
    monitor = await launch("monitor", "--jsonl", "--connect", nginx.url, *keys.connecting("watcher"), *route)
    direct = await study.connect(**ana)
    in_python = await fedlsq.connect(nginx.url, **ana, ca_file=authority.file, proxy=proxy_url)
    expected = await direct.fit("stay ~ age + sex")
    assert (await in_python.fit("stay ~ age + sex")).x.tobytes() == expected.x.tobytes()

    # A frozen site holds the command's job open, while both programs on the way are killed.
    over_tcp.signal(signal.SIGSTOP)
    command = await launch(
        "fit", "stay ~ age + sex", "--json", "--connect", nginx.url, *keys.connecting("ana"),
        HTTPS_PROXY=proxy_url, FEDLSQ_CA_FILE=str(authority.file),
    )  # fmt: skip
    await command.err.wait_for("submitted as job 3")
    await proxy.kill()
    await command.err.wait_for("does not answer: check HTTPS_PROXY")
    await nginx.kill()
    over_tcp.signal(signal.SIGCONT)
    await nginx.start()
    await proxy.start()
    assert (await command.result())["x"] == expected.x.tolist()
    await until_state(direct, 3, "done")
    await monitor.out.wait_for("job 3.*done")
    assert all(json.loads(line) for line in monitor.out.lines)
    assert "sesame" not in command.err.text + monitor.err.text + relay.err.text


async def test_the_refusals_of_the_real_programs(ends, launch, keys, nginx, squid, authority, tmp_path):
    await nginx.start()
    proxy = await squid(nginx.port, password="sesame")
    logged_in = proxy.url.replace("//", "//site:sesame@")

    async def first_word(url=nginx.url, proxy=logged_in):
        client = ends.client(url, proxy=proxy, ca_file=authority.file if url.startswith("wss") else None)
        word = str(await client.said.next())
        client.socket.close()
        return word

    assert "502 Bad Gateway: the fedlsq server behind it is down" in await first_word()
    server = ends.server(nginx.upstream)
    assert "404 Not Found: fedlsq is not at this path" in await first_word(f"{nginx.url}x")
    assert "should begin with wss://" in await first_word(nginx.url.replace("wss", "ws"))
    assert "(403 Forbidden): ask whoever runs the proxy" in await first_word(server.url)
    assert "(407 Proxy Authentication Required): it wants a login" in await first_word(proxy=proxy.url)
    assert "check the user and the password" in await first_word(proxy=logged_in.replace("sesame", "barley"))

    other = Authority(tmp_path, "other")
    monitor = await launch(
        "monitor", "--connect", nginx.url, "--ca-file", other.file, *keys.connecting("watcher")
    )
    assert await monitor.exit_code() == 4
    assert "its certificate is not from an authority that is trusted here" in monitor.err.text

    # The manual's check with a browser or curl.
    async with aiohttp.ClientSession() as session:
        tls = ssl.create_default_context(cafile=authority.file)
        tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
        async with session.get(nginx.url.replace("wss", "https"), ssl=tls) as response:
            assert await response.text() == "This is a fedlsq server. It takes WebSocket connections only.\n"

    await nginx.kill()
    nginx.changes = {"proxy_set_header Upgrade $http_upgrade;": ""}
    await nginx.start()
    assert "426 Upgrade Required: the request for a WebSocket was lost" in await first_word()


async def test_a_client_outlasts_a_certificate_that_expires(ends, nginx, authority):
    ends.server(nginx.upstream)
    await nginx.start()
    client = ends.client(nginx.url, ca_file=authority.file)
    await client.echo(b"")
    await nginx.kill()
    nginx.certificate = authority.issue(days=(-2, -1))
    await nginx.start()
    while "its certificate has expired" not in (notice := await client.said.next()):
        pass
    assert notice.endswith("still trying")
    await nginx.kill()
    nginx.certificate = authority.issue()
    await nginx.start()
    while not client.socket.is_connected:  # noqa: ASYNC110
        await asyncio.sleep(0.05)
    assert await client.echo(b"back") == b"back"


@pytest.mark.parametrize(("ping_seconds", "stays_open"), [(0.1, True), (99, False)])
async def test_pings_keep_an_idle_link_open(ends, nginx, authority, monkeypatch, ping_seconds, stays_open):
    monkeypatch.setattr(gateway, "PING_SECONDS", ping_seconds)
    server = ends.server(nginx.upstream)
    nginx.changes = {"proxy_read_timeout 60s": "proxy_read_timeout 1500ms"}
    await nginx.start()
    client = ends.client(nginx.url, ca_file=authority.file)
    await client.echo(b"")
    peer = server.last_peer
    await asyncio.sleep(2.5)
    # One message could fall into a cut.
    while client.received.empty():
        client.socket.raw.send([b""])
        await asyncio.sleep(0.1)
    assert (server.last_peer == peer) == stays_open


@pytest.mark.parametrize("has_keys", [True, False])
async def test_what_opens_the_tls_reads_nothing_if_there_are_keys(ends, nginx, authority, has_keys):
    server = ends.server(free_port(), has_keys)
    seen = []

    class Recording(WebSocketPipe):
        async def write(self, data):
            seen.append(data)
            await super().write(data)

    async def inspect(request):
        near = web.WebSocketResponse()
        await near.prepare(request)
        async with aiohttp.ClientSession() as session, session.ws_connect(server.url) as far:
            await join(Recording(near), Recording(far))
        return near

    runner = web.ServerRunner(web.Server(inspect), shutdown_timeout=0.1)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", nginx.upstream).start()
        await nginx.start()
        client = ends.client(nginx.url, None if has_keys else Credentials(), ca_file=authority.file)
        assert await client.echo(b"stay ~ age") == b"stay ~ age"
        client.socket.close()
    finally:
        await runner.cleanup()
    assert b"".join(seen).count(b"stay ~ age") == (0 if has_keys else 2)
