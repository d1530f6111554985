"""Relays, as real processes."""

import signal

import pytest

import fedlsq
from support.problems import conditioned, cut, distance, pooled
from support.processes import free_address, run


async def start_relay(federation, name, agents, *flags, parent=None, bind=None):
    parent, bind = parent or federation.address, bind or free_address()
    relay = await federation.launch(
        "relay", "--name", name, "--agents", agents, "--connect", parent, "--bind", bind, *flags
    )
    relay.at = bind
    return relay


@pytest.mark.slow
async def test_64_agents_under_two_levels_give_the_flat_answer_at_the_traffic_of_two(federation):
    names = [f"site-{index}" for index in range(64)]
    federation.hold(cut(*conditioned(640, 60, 100, noise=0.01), 64), names)
    flags = ["--method", "ipg", "--alpha", 1, "--truth", "ones", "--max-rounds", 10]
    server = await federation.server(*flags, agents=2)
    upper = [await start_relay(federation, f"upper-{index}", 2) for index in range(2)]
    lower = [
        await start_relay(federation, f"lower-{index}", 16, parent=upper[index // 2].at) for index in range(4)
    ]
    for index, name in enumerate(names):
        federation.puppet(name, address=lower[index // 16].at)
    tree = await server.result(code=3)
    assert tree["agents"] == names
    assert (
        distance(tree["x"], fedlsq.solve(federation.shards, "ipg", alpha=1, truth=1, max_rounds=10).x) < 1e-13
    )
    assert [await relay.exit_code() for relay in upper + lower] == [0] * 6
    for puppet in federation.puppets:
        assert "stopped at the limit" in await puppet.running

    federation.hold(cut(*conditioned(640, 60, 100, noise=0.01), 2), "ab")
    server = await federation.server(*flags, agents=2)
    federation.puppet("a"), federation.puppet("b")
    pair = await server.result(code=3)
    for traffic in ("bytes_sent", "bytes_received"):
        assert tree[traffic] == pytest.approx(pair[traffic], rel=0.05)


@pytest.mark.slow
async def test_a_fault_below_a_relay_is_named_above_it_and_a_killed_relay_rejoins(federation, launch):
    server = await federation.server(agents=2)
    monitor = await launch("monitor", "--connect", federation.address)
    relay = await start_relay(federation, "east", 2)
    victim = await federation.agent("c", address=relay.at)
    federation.puppet("b", address=relay.at)
    gate = federation.puppet("a", hold_at=2)
    await gate.held()
    await victim.kill()
    await federation.agent("c", address=relay.at)
    for stream in (server.err, monitor.out):
        await stream.wait_for("agent c was lost")
        await stream.wait_for("agent c is back")
    relay.signal(signal.SIGSTOP)
    gate.release()
    await relay.kill()
    await start_relay(federation, "east", 2, bind=relay.at)
    await monitor.out.wait_for("agent b was lost: relay east was lost")
    assert distance((await server.result())["x"], fedlsq.solve(federation.shards).x) < 1e-10


@pytest.mark.parametrize("on_drop", ["continue", "fail"])
@pytest.mark.slow
async def test_the_servers_policy_reaches_a_site_below_a_relay_that_has_rows(federation, on_drop):
    server = await federation.server("--on-drop", on_drop, agents=1)
    relay = await start_relay(federation, "a", 2, federation.files["a"])
    federation.puppet("b", address=relay.at)
    victim = federation.puppet("c", address=relay.at, hold_at=3)
    await victim.held()
    await victim.close()
    if on_drop == "fail":
        assert (await server.exit_code(), await relay.exit_code()) == (4, 4)
        assert "agent c was lost" in server.err.lines[-1]
    else:
        result = await server.result()
        assert (result["agents"], result["dropped"]) == (["a", "b"], ["c"])
        assert distance(result["x"], pooled([federation.shards[name] for name in "ab"])) < 1e-9


async def test_masked_sums_pass_through_a_relay_on_keyed_links(federation, keys):
    server = await federation.server("--secure-sum", *keys.listening("server"), agents=2)
    relay = await start_relay(federation, "east", 2, *keys.connecting("east"), "--allow", keys.folder)
    for name in "bc":
        await federation.agent(name, *keys.connecting(name, "east"), "--peers", keys.folder, address=relay.at)
    await federation.agent("a", *keys.connecting("a"), "--peers", keys.folder)
    assert distance((await server.result())["x"], pooled(list(federation.shards.values()))) < 1e-9


def test_a_relay_without_rows_refuses_options_for_them():
    done = run("relay", "--name", "east", "--agents", 1, "--bind", free_address(), "--min-rows", 50)
    assert done.returncode == 2
    assert "--min-rows is about a site's rows" in done.stderr
