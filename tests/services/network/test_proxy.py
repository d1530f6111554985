"""An agent behind Debian's tinyproxy and microsocks."""

import shutil

import pytest

from support.processes import free_address, run
from support.studies import Study

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("scheme", ["http", "socks5"])
async def test_a_site_reaches_the_study_through_a_proxy(scheme, launch, keys, tmp_path):
    study, port = Study(launch, tmp_path), free_address().rpartition(":")[2]
    (settings := tmp_path / "tinyproxy.conf").write_text(
        f"Port {port}\nListen 127.0.0.1\nBasicAuth site sesame\n"
    )
    program = {
        "http": ["tinyproxy", "-d", "-c", settings],
        "socks5": ["microsocks", "-i", "127.0.0.1", "-p", port, "-u", "site", "-P", "sesame"],
    }[scheme]
    if not shutil.which(program[0]):
        pytest.fail(f"this test needs apt-get install {program[0]}")
    run("keygen", "ana", "--role", "analyst", "--out", keys.folder)
    await study.server(*keys.listening("server"), sites="a")
    agent = await study.agent(
        "a", *keys.connecting("a"), "--proxy", f"{scheme}://site:sesame@127.0.0.1:{port}"
    )
    await agent.err.wait_for(f"the proxy at 127.0.0.1:{port} does not answer")
    analyst = await study.connect(key=keys.folder / "ana.key", server_key=keys.folder / "server.pub")
    for _ in range(2):
        proxy = await launch(program=program)
        assert (await analyst.fit("stay ~ age")).nobs == 80
        wrong = await study.agent(
            "b", *keys.connecting("b"), "--proxy", f"{scheme}://site:barley@127.0.0.1:{port}"
        )
        await wrong.err.wait_for("will not connect to it")
        await proxy.kill(), await wrong.kill()
    assert "sesame" not in agent.err.text
    assert "barley" not in wrong.err.text
