"""Agents and links that fail, on real processes and sockets."""

import asyncio
import signal
import time

import msgpack
import numpy as np
import pytest
import zmq
import zmq.asyncio

import fedlsq
from fedlsq.messages.codec import encode
from fedlsq.messages.models import Reply, Ticket
from fedlsq.services.agent.service import run_agent
from fedlsq.services.network.address import Address
from fedlsq.services.network.child import ChildSettings
from support.problems import conditioned, cut, distance, pooled
from support.puppets import Proxy, answers_for


async def stop_in_mid_round(federation, *flags):
    """The server, and agent c frozen while it owes a reply."""
    server, victim = await federation.server(*flags), await federation.agent("c")
    federation.puppet("a")
    gate = federation.puppet("b", hold_at=2)
    await gate.held()
    victim.signal(signal.SIGSTOP)
    gate.release()
    return server, victim


async def test_services_start_in_any_order_and_take_options_from_the_environment(federation, launch):
    monitor = await launch("monitor", FEDLSQ_CONNECT=federation.address, FEDLSQ_JSONL="1")
    agents = [await federation.agent(name) for name in "ab"]
    for early in (monitor, *agents):
        await early.err.wait_for("connecting|watching")
    server = await launch("server", FEDLSQ_BIND=federation.address, FEDLSQ_AGENTS="3", FEDLSQ_JSON="1")
    await monitor.out.wait_for('"event": "start"')
    agents.append(await federation.agent("c"))
    result = await server.result()
    federation.assert_undisturbed(result)
    assert [await service.exit_code() for service in (monitor, *agents)] == [0] * 4
    assert monitor.out.text.count('"event": "round"') == result["rounds"]


async def test_sites_with_different_widths_end_the_run_for_everyone(federation):
    federation.hold([(np.eye(2), np.ones(2)), (np.eye(3), np.ones(3)), (np.eye(2), np.ones(2))])
    server, agent = await federation.server(), await federation.agent("b")
    federation.puppet("a"), federation.puppet("c")
    assert (await server.exit_code(), await agent.exit_code()) == (2, 4)
    for service in (server, agent):
        assert "agent b has 3 columns, but agent a has 2" in service.err.lines[-1]


@pytest.mark.parametrize(
    ("fault", "cause"), [("SIGKILL", "connection closed"), ("SIGSTOP", "silent for 3 s")]
)
@pytest.mark.slow
async def test_fail_names_the_lost_agent_and_prints_no_result(federation, fault, cause):
    server, victim = await stop_in_mid_round(federation, "--on-drop", "fail", "--round-timeout", 3)
    victim.signal(getattr(signal, fault))
    assert (await server.exit_code(), server.out.text) == (4, "")
    assert "agent c was lost" in server.err.lines[-1]
    assert cause in server.err.lines[-1]
    with pytest.raises(fedlsq.FederationError, match="agent c was lost"):
        await federation.puppets[0].running


async def test_a_frozen_agent_that_thaws_goes_on(federation):
    server, victim = await stop_in_mid_round(federation, "--round-timeout", 1)
    await server.err.wait_for("agent c was lost")
    victim.signal(signal.SIGCONT)
    federation.assert_undisturbed(await server.result())


@pytest.mark.slow
async def test_an_agent_that_computes_past_the_round_timeout_is_not_lost(federation):
    server = await federation.server("--on-drop", "fail", "--round-timeout", 2)
    federation.puppet("a"), federation.puppet("b")
    answers = answers_for("c", federation.shards["c"])

    def respond(task):
        time.sleep(5 * (task.ticket.number == 2))
        return answers.answer(task)

    await run_agent(ChildSettings(name="c", address=Address.parse(federation.address)), "rows", respond)
    federation.assert_undisturbed(await server.result())


@pytest.mark.slow
async def test_continue_solves_the_survivors_problem_and_says_so(federation):
    server, victim = await stop_in_mid_round(federation, "--on-drop", "continue", "--min-agents", 2)
    await victim.kill()
    result = await server.result()
    assert (result["agents"], result["dropped"]) == (["a", "b"], ["c"])
    assert distance(result["x"], pooled([federation.shards[name] for name in "ab"])) < 1e-9
    assert distance(result["x"], pooled(list(federation.shards.values()))) > 1e-5
    assert "the rows of c are not in this result" in server.err.lines[-1]


@pytest.mark.slow
async def test_continue_says_when_the_survivors_do_not_determine_x(federation):
    federation.hold(cut(*conditioned(6, 5, 10), 3))
    server, _ = await stop_in_mid_round(federation, "--on-drop", "continue", "--round-timeout", 3)
    result = await server.result()
    assert result["rank"] == 4
    assert any("do not determine x" in warning for warning in result["warnings"])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--rejoin-timeout", 1], "did not return within 1 s"),
        (["--on-drop", "continue"], "--min-agents is 1"),
    ],
)
@pytest.mark.slow
async def test_losing_every_agent_ends_the_run(federation, flags, cause):
    server = await federation.server("--method", "dgd", "--round-timeout", 3, *flags)
    agents = [await federation.agent(name) for name in "ab"]
    gate = federation.puppet("c", hold_at=3)
    await gate.held()
    await asyncio.gather(gate.close(), *(agent.kill() for agent in agents))
    assert (await server.exit_code(), server.out.text) == (4, "")
    assert cause in server.err.lines[-1]


async def test_impostors_are_told_why_and_the_run_goes_on(federation):
    server, genuine = await federation.server(), await federation.agent("c")
    federation.puppet("a")
    gate = federation.puppet("b", hold_at=2)
    await gate.held()
    twin, surplus = await federation.agent("c"), await federation.agent("d", rows_of="c")
    assert (await twin.exit_code(), await surplus.exit_code()) == (4, 4)
    assert "the name c is taken" in twin.err.lines[-1]
    assert "the federation is full" in surplus.err.lines[-1]
    await genuine.kill()
    changed = await federation.agent("c", rows_of="a")
    assert await changed.exit_code() == 4
    assert "c has different rows than when the run began" in changed.err.lines[-1]
    gate.release()
    await federation.agent("c")
    federation.assert_undisturbed(await server.result())


async def test_each_side_turns_away_another_protocol_version(federation):
    hello = msgpack.packb({"version": 2, "type": "hello"})
    with (
        zmq.asyncio.Context() as context,
        context.socket(zmq.DEALER) as child,
        context.socket(zmq.ROUTER) as parent,
    ):
        child.linger = parent.linger = 0
        await federation.server()
        child.connect(federation.address)
        await child.send(hello)
        assert "version 2 cannot talk to version 1" in msgpack.unpackb(await child.recv())["reason"]
        agent = await federation.agent(
            "a", address=f"tcp://127.0.0.1:{parent.bind_to_random_port('tcp://127.0.0.1')}"
        )
        peer, _ = await parent.recv_multipart()
        await parent.send_multipart([peer, b"junk"])
        await agent.err.wait_for("ignored a bad message from tcp://127.0.0.1")
        await parent.send_multipart([peer, hello])
        assert await agent.exit_code() == 4
        assert "another release" in agent.err.lines[-1]


async def test_an_agent_gives_up_on_an_absent_server(federation):
    agent = await federation.agent("a", "--server-timeout", 0.5)
    assert await agent.exit_code() == 4
    assert "heard nothing" in agent.err.lines[-1]


def spoiled(answer, kind):
    arrays = dict(answer.arrays)
    if kind == "wrong shape":
        arrays["gradient"] = np.ones(4)
    if kind == "NaN":
        arrays["gradient"] = np.full(5, np.nan)
    ticket = Ticket(epoch=answer.ticket.epoch, number=answer.ticket.number - (kind == "stale"))
    frames = encode(Reply(ticket=ticket, arrays=arrays | {"squares": np.array(1e6)}))
    return {"junk": [b"\xc1junk"], "truncated": [*frames[:-1], b"1234"], "oversize": [bytes(2**24 + 1)]}.get(
        kind, frames
    )


async def test_bad_messages_are_named_and_never_enter_a_sum(federation):
    server = await federation.server("--method", "dgd", "--delta", 1, "--truth", "ones", "--max-rounds", 20)
    federation.puppet("a"), federation.puppet("b")
    vandal = federation.puppet("c", hold_at=2)
    causes = {"junk": "not msgpack", "truncated": "does not match", "oversize": "size limit", "NaN": "NaN"}
    for kind, cause in (causes | {"stale": None, "wrong shape": "wrong shape"}).items():
        await vandal.held()
        vandal.send_frames(spoiled(vandal.exchanges[-1][1], kind))
        if cause:
            await server.err.wait_for(f"ignored a bad message from agent c: .*{cause}")
        vandal.release(hold_again_after=1 if kind != "wrong shape" else None)
    federation.assert_undisturbed(await server.result(code=3), method="dgd", delta=1, truth=1, max_rounds=20)


async def test_an_agent_that_keeps_sending_nan_is_expelled(federation):
    server = await federation.server("--method", "dgd", "--delta", 1, "--truth", "ones", "--on-drop", "fail")
    federation.puppet("a"), federation.puppet("b")
    vandal = federation.puppet("c", hold_at=2)
    await vandal.held()
    for _ in range(3):
        vandal.send_frames(spoiled(vandal.exchanges[-1][1], "NaN"))
    assert await server.exit_code() == 4
    assert "agent c was lost: it kept sending bad messages" in server.err.lines[-1]


@pytest.mark.parametrize("fault", ["cut", "stall", "delay"])
@pytest.mark.slow
async def test_a_faulty_link_changes_nothing(federation, fault):
    server = await federation.server("--method", "ipg", "--max-rounds", 10, "--round-timeout", 1)
    async with Proxy(federation.address) as proxy:
        await federation.agent("c", address=proxy.address)
        federation.puppet("a")
        gate = federation.puppet("b", hold_at=4)
        await gate.held()
        if fault == "stall":
            proxy.stall()
        proxy.cut_after, proxy.delay = (2000 if fault == "cut" else None), 0.02 * (fault == "delay")
        gate.release()
        federation.assert_undisturbed(await server.result(code=3), method="ipg", max_rounds=10)
        assert proxy.cuts == (fault == "cut")
        assert fault == "delay" or proxy.connections.qsize() > 1


@pytest.mark.slow
async def test_a_link_that_stays_down_ends_the_run(federation):
    server = await federation.server("--round-timeout", 1, "--rejoin-timeout", 2)
    async with Proxy(federation.address) as proxy:
        federation.puppet("c", address=proxy.address), federation.puppet("a")
        gate = federation.puppet("b", hold_at=2)
        await gate.held()
        proxy.is_black_hole = True
        proxy.stall()
        gate.release()
        assert await server.exit_code() == 4
    assert "agent c was lost: it was silent for 1 s, and it did not return" in server.err.lines[-1]
