"""A proxy's URL, the SOCKS handshake, and an agent behind Debian's tinyproxy and microsocks."""

import asyncio
import shutil
import traceback
from contextlib import closing

import pytest

from fedlsq.services.network.address import Address
from fedlsq.services.network.proxy import Proxy, ProxyError
from fedlsq.solvers.errors import InputError
from support.processes import free_address, run
from support.studies import Study


@pytest.mark.parametrize("scheme", ["http", "socks5"])
@pytest.mark.parametrize(
    ("typed", "sent"),
    [
        ("sesäme", "sesäme".encode()),
        ("ses%C3%A4me", "sesäme".encode()),
        ("ses%E4me", "sesäme".encode("latin-1")),
        ("ses\udce4me", "sesäme".encode("latin-1")),
        ("12/sesame", b"12/sesame"),
        ("12#ses?a@m:e[", b"12#ses?a@m:e["),
        ("ses℀me%25", "ses℀me%".encode()),
    ],
    ids=ascii,
)
def test_a_password_may_hold_any_character_and_is_never_shown(scheme, typed, sent):
    proxy = Proxy.parse(f"{scheme}://site:{typed}@127.0.0.1:1080/")
    assert proxy.login == (b"site", sent)
    assert str(proxy) == "the proxy at 127.0.0.1:1080"
    assert "site" not in repr(proxy)


@pytest.mark.parametrize(
    "url",
    [
        "site:sesame@127.0.0.1:1080",
        "https://site:sesame@127.0.0.1:1080",
        "socks5://site:sesame@127.0.0.1",
        "socks5://site:sesame",
        "socks5://site:sesame@[:1080",
        f"socks5://site:sesame{'ä' * 125}@127.0.0.1:1080",
    ],
    ids=lambda url: url[:35],
)
def test_a_bad_url_is_refused_without_its_password(url):
    with pytest.raises(InputError, match="--proxy") as refusal:
        Proxy.parse(url)
    assert "sesame" not in "".join(traceback.format_exception(refusal.value))


async def through_socks(answers, login="", target="127.0.0.1:5555"):
    """Connect through a mock that only sends `answers`. Return what it got, and what follows its answers."""
    received = asyncio.Future()

    async def serve(reader, writer):
        with closing(writer):
            writer.write(answers)
            writer.write_eof()
            received.set_result(await reader.read())

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        port = server.sockets[0].getsockname()[1]
        try:
            reader, writer = await Proxy.parse(f"socks5://{login}127.0.0.1:{port}").open(
                Address.parse(target)
            )
            with closing(writer):
                rest = await reader.read()
        finally:
            await received
    return received.result(), rest


@pytest.mark.parametrize(
    ("host", "encoded"),
    [("127.0.0.1", b"\1\x7f\0\0\1"), ("[::1]", b"\4" + bytes(15) + b"\1"), ("ü.test", b"\3\x0cxn--tda.test")],
)
async def test_socks_sends_each_kind_of_address_and_keeps_the_targets_greeting(host, encoded):
    answers = b"\5\2" + b"\1\0" + b"\5\0\0" + encoded + b"\0\0"
    sent, rest = await through_socks(answers + b"greeting", "me:ä@", f"{host}:258")
    assert sent == b"\5\2\0\2" + b"\1\2me\2\xc3\xa4" + b"\5\1\0" + encoded + b"\1\2"
    assert rest == b"greeting"


@pytest.mark.parametrize(
    ("answers", "login", "cause"),
    [
        (b"HTTP/1.1 400", "", "does not speak SOCKS5"),
        (b"\5\xff", "", "needs USER:PASSWORD@"),
        (b"\5\2\1\1", "me:ä@", "the user or the password is wrong"),
        (b"\5\0\5\2", "", "its rules forbid that"),
        (b"\5", "", "does not answer"),
    ],
)
async def test_a_socks_refusal_names_its_cause(answers, login, cause):
    with pytest.raises(ProxyError, match=cause):
        await through_socks(answers, login)


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "password"), [("http", "sesame"), ("socks5", "sesame/ä#")])
async def test_a_site_reaches_the_study_through_a_proxy(scheme, password, launch, keys, tmp_path):
    study, port = Study(launch, tmp_path), free_address().rpartition(":")[2]
    (settings := tmp_path / "tinyproxy.conf").write_text(
        f"Port {port}\nListen 127.0.0.1\nBasicAuth site {password}\n"
    )
    program = {
        "http": ["tinyproxy", "-d", "-c", settings],
        "socks5": ["microsocks", "-i", "127.0.0.1", "-p", port, "-u", "site", "-P", password],
    }[scheme]
    if not shutil.which(program[0]):
        pytest.fail(f"this test needs apt-get install {program[0]}")
    run("keygen", "ana", "--role", "analyst", "--out", keys.folder)
    await study.server(*keys.listening("server"), sites="a")
    agent = await study.agent(
        "a", *keys.connecting("a"), "--proxy", f"{scheme}://site:{password}@127.0.0.1:{port}"
    )
    await agent.err.wait_for(f"the proxy at 127.0.0.1:{port} does not answer")
    analyst = await study.connect(key=keys.folder / "ana.key", server_key=keys.folder / "server.pub")
    for _ in range(2):
        proxy = await launch(program=program)
        assert (await analyst.fit("stay ~ age")).nobs == 80
        wrong = await study.agent(
            "b", *keys.connecting("b"), "--proxy", f"{scheme}://site:barleyö@127.0.0.1:{port}"
        )
        await wrong.err.wait_for("will not connect to it")
        await proxy.kill(), await wrong.kill()
    assert "sesame" not in agent.err.text
    assert "barley" not in wrong.err.text
    assert "Traceback" not in agent.err.text + wrong.err.text
