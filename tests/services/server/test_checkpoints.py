"""A server that is killed, and the checkpoint that brings it back."""

import asyncio
import hashlib
import signal

import msgpack
import numpy as np
import psutil
import pytest

import fedlsq
from fedlsq.services.server.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from fedlsq.solvers.methods.catalogue import NAMES
from support.problems import conditioned, cut
from support.processes import PATIENCE, run


@pytest.mark.parametrize(
    "method",
    [pytest.param(name, marks=() if name == "ipg-factored" else pytest.mark.slow) for name in NAMES[1:]],
)
async def test_a_killed_agent_and_then_a_killed_server_change_no_bit(federation, tmp_path, method):
    expected = fedlsq.solve(federation.shards, method, max_rounds=12)
    last_method_round = expected.setup_rounds + expected.rounds - 1
    flags = [
        "--method",
        method,
        "--max-rounds",
        12,
        "--checkpoint",
        tmp_path / "run",
        "--checkpoint-every",
        0,
    ]
    server, victim = await federation.server(*flags), await federation.agent("c")
    federation.puppet("a")
    gate = federation.puppet("b", hold_at=last_method_round - 2)
    await gate.held()
    # Frozen first, so that it dies with a request unanswered.
    victim.signal(signal.SIGSTOP)
    gate.release(hold_again_after=2)
    await victim.kill()
    returned = await federation.agent("c")
    await server.err.wait_for("agent c is back")
    await gate.held()
    await server.kill()
    asked_before = len(gate.exchanges)
    server = await federation.server(*flags)
    federation.assert_undisturbed(
        await server.result(0 if expected.converged else 3), method=method, max_rounds=12
    )
    assert "resumed from the checkpoint" in server.err.lines
    # Only the rounds that are no loop, such as the survey and the last residual, are asked again.
    sparse_factor_rounds = 3 * (method == "ipg-sparse")
    assert len(gate.exchanges) - asked_before <= min(5 + sparse_factor_rounds, last_method_round)
    assert await returned.exit_code() == 0


@pytest.mark.slow
async def test_a_server_killed_while_writing_keeps_its_last_checkpoint(federation, tmp_path):
    federation.hold(cut(*conditioned(450, 400, 10, noise=0.1), 3))
    (folder := tmp_path / "state").mkdir()
    flags = ["--method", "ipg", "--alpha", 1, "--truth", "ones", "--max-rounds", 15]
    flags += ["--checkpoint", folder / "run", "--checkpoint-every", 0]
    server = await federation.server(*flags)
    for name in "abc":
        federation.puppet(name)
    async with asyncio.timeout(PATIENCE):
        while True:
            await asyncio.sleep(0)
            if len(list(folder.iterdir())) == 2:
                server.signal(signal.SIGSTOP)
                await stopped(server.pid)
                if len(list(folder.iterdir())) == 2:
                    break
                server.signal(signal.SIGCONT)
    await server.kill()
    server = await federation.server(*flags)
    result = await server.result(code=3)
    assert "resumed from the checkpoint" in server.err.lines
    federation.assert_undisturbed(result, method="ipg", alpha=1, truth=1, max_rounds=15)
    assert [path.name for path in folder.iterdir()] == ["run"]


async def stopped(pid):
    while psutil.Process(pid).status() != psutil.STATUS_STOPPED:  # noqa: ASYNC110
        await asyncio.sleep(0)


@pytest.mark.parametrize("fault", ["SIGTERM", "an agent that stays away"])
@pytest.mark.slow
async def test_a_run_that_is_stopped_can_be_resumed(federation, tmp_path, fault):
    flags = [
        "--method",
        "ipg",
        "--max-rounds",
        30,
        "--checkpoint",
        tmp_path / "run",
        "--checkpoint-every",
        1e6,
    ]
    server = await federation.server(*flags, "--on-drop", "fail")
    federation.puppet("a"), federation.puppet("c")
    gate = federation.puppet("b", hold_at=30)
    await gate.held()
    if fault == "SIGTERM":
        server.signal(signal.SIGTERM)
    else:
        await gate.close()
    assert (await server.exit_code(), server.out.text) == (4, "")
    assert "run the same command to resume" in server.err.text
    server = await federation.server(*flags, "--on-drop", "fail")
    if fault != "SIGTERM":
        gate = federation.puppet("b")
    federation.assert_undisturbed(await server.result(code=3), method="ipg", max_rounds=30)
    assert len(gate.exchanges) < (50 if fault == "SIGTERM" else 20)


async def test_a_checkpoint_from_another_job_is_refused_and_left_untouched(federation, tmp_path):
    server = await federation.server("--checkpoint", path := tmp_path / "run")
    for name in "abc":
        federation.puppet(name)
    await server.result()
    saved = path.read_bytes()
    done = run("server", "--bind", federation.address, "--agents", 3, "--ridge", 1, "--checkpoint", path)
    assert done.returncode == 2
    assert "another job (ridge was 0.0, and is now 1.0)" in done.stderr
    assert path.read_bytes() == saved


def test_any_damage_is_noticed(tmp_path):
    path, job = tmp_path / "run", {"method": "ipg"}
    write_checkpoint(path, Checkpoint(job, {}, {"k": np.eye(2)}, []))
    assert np.array_equal(read_checkpoint(path, job).run["k"], np.eye(2))
    sound = path.read_bytes()
    for position in range(len(sound)):
        for damaged in (
            sound[:position],
            sound[:position] + bytes([sound[position] ^ 1]) + sound[position + 1 :],
        ):
            path.write_bytes(damaged)
            with pytest.raises(fedlsq.InputError, match="damaged"):
                read_checkpoint(path, job)


def test_a_newer_format_is_refused(tmp_path):
    body = msgpack.packb({"format_version": 3})
    (tmp_path / "run").write_bytes(b"fedlsq checkpoint\n" + hashlib.sha256(body).digest() + body)
    with pytest.raises(fedlsq.InputError, match="format 3, from a newer release"):
        read_checkpoint(tmp_path / "run", {})
