"""Monitors as processes, on real runs."""

import asyncio
import json
import os
import signal
import subprocess

import aiohttp
import numpy as np
import psutil
import pytest

import fedlsq
from fedlsq.services.monitor.feed import watch
from fedlsq.services.monitor.run_log import read_events
from fedlsq.services.network.address import Address
from fedlsq.services.network.keys import Credentials
from fedlsq.services.server.history import EARLIER_ROUNDS, RECENT
from support.problems import conditioned
from support.processes import COMMAND, environment, free_address
from support.watching import ENDLESS, logged_rounds, page_address, slow_shards


@pytest.mark.slow
async def test_monitors_attach_early_late_and_across_a_restart(launch, tmp_path):
    address, log = free_address(), tmp_path / "run.jsonl"
    early = await launch("monitor", "--connect", address, "--jsonl")
    await early.err.wait_for("watching")
    saving = ("--checkpoint", tmp_path / "run.ckpt", "--log", log)
    command = ("server", "--bind", address, "--agents", 1, *ENDLESS, *saving)
    server = await launch(*command)
    await launch("agent", "--connect", address, slow_shards(tmp_path, 1)[1][0])
    await early.out.wait_for(r'"round": \d{3}')
    server.signal(signal.SIGTERM)
    await early.out.wait_for('"paused"')
    await server.exit_code()
    await launch(*command)
    late = await launch("monitor", "--connect", address)
    for pattern in ("site-0 joined", "^round 1 ", "resumed from the checkpoint", "^round"):
        await late.out.wait_for(pattern)
    await early.out.wait_for('"resumed": true')
    await early.out.wait_for('"event": "round"')
    early.signal(signal.SIGINT)
    late.signal(signal.SIGTERM)
    assert (await early.exit_code(), await late.exit_code()) == (0, 0)
    seen = logged_rounds(early.out.lines)
    assert seen[0] == 1 and seen == sorted(set(seen))
    assert [event.resumed for event in read_events(log) if event.event == "start"] == [False, True]


async def test_the_page_keeps_the_result_of_a_solve_until_it_is_stopped(launch, tmp_path):
    address = free_address()
    np.save(tmp_path / "a.npy", conditioned(60, 6, 1e4)[0])
    solve = await launch("solve", tmp_path / "a.npy", "--agents", 2, "--bind", address, *ENDLESS)
    monitor = await launch("monitor", "--connect", address, "--web", 0)
    url = await page_address(monitor)
    await monitor.out.wait_for("^round")
    solve.signal(signal.SIGINT)
    await monitor.err.wait_for("the page stays")
    async with aiohttp.request("GET", f"{url}state") as response:
        state = await response.json()
    assert url.startswith("http://127.0.0.1:")
    assert state["headline"]["title"] == "Failed"
    assert [(site["name"], site["rows"]) for site in state["sites"]] == [("agent-0", "30"), ("agent-1", "30")]
    monitor.signal(signal.SIGTERM)
    assert await monitor.exit_code() == 0


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_gets_the_full_screen_view_and_is_put_back():
    reader, writer = os.openpty()
    command = [*COMMAND, "monitor", "--connect", free_address(), "--server-timeout", "60"]
    with subprocess.Popen(command, stdout=writer, env=environment(TERM="xterm")) as monitor:
        os.close(writer)
        shown = b""
        while b"Waiting for the server" not in shown:
            shown += os.read(reader, 4096)
        monitor.terminate()
        while b"\x1b[?1049l" not in shown:
            shown += os.read(reader, 4096)
    os.close(reader)
    assert monitor.returncode == 0


@pytest.mark.slow
@pytest.mark.timeout(600)
async def test_a_frozen_monitor_changes_neither_the_result_nor_the_servers_memory(launch, tmp_path):
    shards, paths = slow_shards(tmp_path, 2)
    options = ("--method", "dgd", "--max-rounds", 20_000, "--json")
    server = await launch("server", "--bind", "tcp://127.0.0.1:0", "--agents", 2, *options)
    address = await server.address()
    monitors = [await launch("monitor", "--connect", address, "--jsonl") for _ in range(3)]
    frozen, thawed, healthy = monitors
    await asyncio.gather(*(monitor.out.wait_for('"start"') for monitor in monitors))
    for path in paths:
        await launch("agent", "--connect", address, path)
    for monitor in (frozen, thawed):
        await monitor.out.wait_for('"event": "round"')
        monitor.signal(signal.SIGSTOP)
    memory = []
    # The history is full from round 3,072 on.
    for thousands in range(4, 20):
        await healthy.out.wait_for(rf'"round": {thousands}\d{{3}},')
        memory.append(psutil.Process(server.pid).memory_info().rss)
    thawed.signal(signal.SIGCONT)
    result = await server.result(code=3)
    print(f"server memory: {memory[0] / 1e6:.2f} MB at first, {max(memory) / 1e6:.2f} MB at most")
    assert result["rounds"] == 20_000
    assert result["x"] == fedlsq.solve(shards, method="dgd", max_rounds=20_000).x.tolist()
    # A round's event takes over 200 bytes even as a message, so keeping 15,000 would show.
    assert max(memory) - memory[0] < 2e6
    for monitor in (thawed, healthy):
        assert await monitor.exit_code() == 0
        assert json.loads(monitor.out.lines[-1])["result"]["x"] == result["x"]
    assert len(logged_rounds(thawed.out.lines)) < 2 * (RECENT + EARLIER_ROUNDS)


async def test_sites_that_leave_after_a_good_run_are_not_lost(federation, launch):
    server = await federation.server("--linger", 60, "--round-timeout", 0.5)
    await asyncio.gather(*(federation.puppet(name).running for name in "abc"))
    await asyncio.sleep(1.5)
    async for update in watch(Address.parse(federation.address), Credentials(), 60):
        assert [site.state for site in update.status.sites] == ["idle"] * 3
    assert "lost" not in server.err.text
