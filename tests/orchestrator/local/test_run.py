"""`fedlsq solve`, `split`, `demo` and the Python `solve`, on real agent processes."""

import asyncio
import json
import os
import pty
import signal
import socket
import subprocess
import sys
from contextlib import suppress

import numpy as np
import psutil
import pytest
import scipy.io

import fedlsq
from support.problems import conditioned, cut, distance
from support.processes import COMMAND, PATIENCE, environment, free_address, run, run_json

ENDLESS = ["--truth", "ones", "--method", "dgd", "--delta", "1e-9", "--max-rounds", 10**9, "--agents", 3]


@pytest.fixture
def matrix(tmp_path):
    np.save(path := tmp_path / "a.npy", conditioned(60, 6, 10)[0])
    return path


def assert_gone(processes):
    _, alive = psutil.wait_procs(processes, timeout=1)
    for _ in range(PATIENCE):
        # An orphan that has exited stays a zombie until whoever inherited it looks.
        with suppress(psutil.NoSuchProcess):
            if all(process.status() == psutil.STATUS_ZOMBIE for process in alive):
                return
        _, alive = psutil.wait_procs(alive, timeout=1)
    raise AssertionError(f"left behind: {alive}")


def test_the_papers_matrix_takes_at_most_four_rounds(data):
    result = run_json(
        "solve", data / "matrices/bcsstm07.mtx", "--truth", "ones", "--agents", 10, "--tol", 1e-10
    )
    assert result["converged"]
    assert result["rounds"] <= 4
    assert distance(result["x"], np.ones(420)) == pytest.approx(result["relative_error"])
    assert result["relative_error"] <= 1e-10
    assert result["agents"] == [f"agent-{i}" for i in range(10)]
    assert min(result["bytes_sent"], result["bytes_received"], result["setup_rounds"], result["seconds"]) > 0
    assert (result["format_version"], result["method"], result["stop_reason"]) == (
        1,
        "ipg-factored",
        "converged",
    )


@pytest.mark.slow
def test_ipg_meets_the_reference_error_after_300_rounds(data):
    parameters = ["--beta", 5, "--alpha", 3.1e-7, "--delta", 1.95, "--max-rounds", 300]
    result = run_json(
        "solve", data / "matrices/bcsstm07.mtx", "--truth", "ones", "--method", "ipg", *parameters, code=3
    )
    assert result["relative_error"] == pytest.approx(0.63623854, abs=5e-9)
    assert (result["converged"], result["rounds"]) == (False, 300)


@pytest.mark.slow(lowest=True)
@pytest.mark.parametrize("name", ["illc1033", "well1850", "qc324"])
def test_public_matrices_agree_with_pooled_lapack(data, tmp_path, name):
    a, rhs = (
        scipy.io.mmread(data / f"matrices/{name}.mtx", spmatrix=False).toarray(),
        data / f"matrices/{name}_rhs1.mtx",
    )
    if name == "qc324":
        scipy.io.mmwrite(rhs := tmp_path / "b.mtx", np.exp(1j * np.arange(324))[:, None])
    x = np.array(run_json("solve", data / f"matrices/{name}.mtx", "--rhs", rhs)["x"])
    x = x @ [1, 1j] if name == "qc324" else x
    assert distance(x, np.linalg.lstsq(a, scipy.io.mmread(rhs, spmatrix=False).ravel(), rcond=None)[0]) < 1e-9


@pytest.mark.parametrize("method", ["auto", pytest.param("ipg", marks=pytest.mark.slow(lowest=True))])
def test_transports_agree_and_repeat_to_the_bit(method):
    shards = [*cut(*conditioned(300, 20, 5, noise=0.1), 11), (np.empty((0, 20)), np.empty(0))]
    inline, tcp = (
        [fedlsq.solve(shards, method, transport=kind).x for _ in range(2)] for kind in ("inline", "tcp")
    )
    assert inline[0].tobytes() == inline[1].tobytes()
    assert tcp[0].tobytes() == tcp[1].tobytes()
    assert distance(tcp[0], inline[0]) < 1e-13


@pytest.mark.slow
async def test_both_twins_work_inside_a_running_loop():
    shards = dict(zip(["north", "south"], cut(*conditioned(30, 3, 10), 2), strict=True))
    results = [fedlsq.solve(shards, transport="tcp"), await fedlsq.solve_async(shards, transport="tcp")]
    for result in [*results, await fedlsq.solve_async(shards)]:
        assert result.agents == ["north", "south"]
        assert distance(result.x, np.ones(3)) < 1e-14


async def test_cancelling_the_twin_ends_its_agents():
    before = set(psutil.Process().children(recursive=True))
    shards = cut(*conditioned(30, 3, 10), 2)
    task = asyncio.create_task(
        fedlsq.solve_async(shards, "dgd", transport="tcp", delta=1e-9, max_rounds=10**9)
    )
    while len(started := set(psutil.Process().children(recursive=True)) - before) < 3:  # noqa: ASYNC110
        await asyncio.sleep(0.05)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert not any(process.is_running() for process in started)


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_takes_its_agents_with_it(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os, signal, threading, time, psutil, fedlsq\n"
        "def die():\n"
        "    while len(children := psutil.Process().children(recursive=True)) < 3: time.sleep(0.05)\n"
        "    print(*[child.pid for child in children], flush=True)\n"
        "    os.kill(os.getpid(), signal.SIGKILL)\n"
        "threading.Thread(target=die).start()\n"
        "fedlsq.solve([([[1.0]], [1.0])] * 2, 'dgd', transport='tcp', delta=1e-9, max_rounds=10**9)\n"
    )
    done = subprocess.run(
        [sys.executable, script], capture_output=True, text=True, timeout=PATIENCE, check=False
    )
    pids = list(map(int, done.stdout.split()))
    assert (len(pids), done.stderr) == (3, "")
    assert_gone([psutil.Process(pid) for pid in pids if psutil.pid_exists(pid)])


@pytest.mark.parametrize("how", ["Ctrl-C", "SIGTERM", "SIGKILL", "an agent dies"])
@pytest.mark.slow
async def test_no_process_or_port_is_left_behind(launch, matrix, how):
    address = free_address()
    solve = await launch("solve", matrix, *ENDLESS, "--bind", address)
    await (await launch("monitor", "--connect", address)).out.wait_for("round 5 ")
    agents = psutil.Process(solve.pid).children(recursive=True)
    assert len(agents) == 3
    if how == "Ctrl-C":
        os.killpg(solve.pid, signal.SIGINT)
        assert await solve.exit_code() == 130
    elif how == "an agent dies":
        max(agents, key=lambda agent: (agent.create_time(), agent.pid)).kill()
        assert await solve.exit_code() == 4
        assert solve.err.lines == ["fedlsq: error: agent agent-2 was lost: its process ended by signal 9"]
    else:
        solve.signal(getattr(signal, how))
        assert await solve.exit_code() != 0
    assert_gone(agents)
    socket.create_server(("127.0.0.1", int(address.rpartition(":")[2]))).close()


@pytest.mark.slow(lowest=True)
def test_a_terminal_shows_progress_and_the_result_stays_on_standard_output(matrix):
    ours, theirs = pty.openpty()
    command = [*COMMAND, "solve", matrix, "--truth", "ones", "--method", "dgd", "--agents", "2", "--json"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=theirs, env=environment(TERM="xterm")
    ) as process:
        os.close(theirs)
        screen = b""
        with suppress(OSError), open(ours, "rb", buffering=0) as terminal:
            while chunk := terminal.read(4096):
                screen += chunk
        assert json.load(process.stdout)["converged"]
    assert b"dgd  round " in screen


def test_split_writes_shards_that_hold_all_the_rows(matrix, tmp_path):
    assert (
        run("split", matrix, "--truth", "ones", "--agents", 7, "--out", tmp_path / "shards").returncode == 0
    )
    shards = [np.load(tmp_path / f"shards/shard-{i}.npz") for i in range(7)]
    assert np.array_equal(np.vstack([shard["A"] for shard in shards]), np.load(matrix))
    np.testing.assert_allclose(np.concatenate([shard["b"] for shard in shards]), np.load(matrix).sum(axis=1))
    again = run("split", matrix, "--truth", "ones", "--agents", 3, "--out", tmp_path / "shards")
    assert again.returncode == 2
    assert "shard-3.npz is from a split into more parts" in again.stderr


def test_out_saves_what_json_prints_and_more_agents_than_rows_is_fine(tmp_path):
    (tmp_path / "a.csv").write_text("1,0\n0,2\n1,1\n")
    (tmp_path / "b.txt").write_text("1\n4\n3\n")
    printed = run_json("solve", "a.csv", "--rhs", "b.txt", "--agents", 5, "--out", "x.json", cwd=tmp_path)
    assert printed == json.loads((tmp_path / "x.json").read_text())
    assert printed["x"] == pytest.approx([1, 2])
    assert printed["relative_error"] is None


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["solve", "a.npy"], "a.npy holds no right-hand side"),
        (["solve", "a.npy", "--rhs", "short.txt"], "a.npy has 60 rows, but short.txt has 2"),
        (["solve", "a.npy", "--truth", "short.txt"], "the truth has 2 entries"),
        (["solve", "a.npy", "--truth", "ones", "--out", "no/x.json"], "cannot write no/x.json"),
        (["solve", "a.npy", "--truth", "ones", "--agents", "5000"], "use --transport inline"),
        (["solve", "\x1b[2Jgone.mtx", "--truth", "ones"], r"\x1b[2Jgone.mtx"),
        (["solve", "a.npy", "--truth", "ones", "--bind", "BUSY"], "the port is in use"),
        (["server", "--agents", "2", "--bind", "BUSY"], "the port is in use"),
        (["server", "--agents", "2", "--bind", "http://x"], "is not an address"),
        (["server", "--agents", "2", "--round-timeout", "0"], "--round-timeout must be"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_2(matrix, tmp_path, arguments, cause):
    (tmp_path / "short.txt").write_text("1\n2\n")
    with socket.create_server(("127.0.0.1", 0)) as busy:
        address = f"tcp://127.0.0.1:{busy.getsockname()[1]}"
        done = run(*[address if word == "BUSY" else word for word in arguments], cwd=tmp_path)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert cause in done.stderr


@pytest.mark.slow(lowest=True)
def test_the_demo_ranks_the_three_methods():
    done = run("demo")
    rows = {
        words[0]: words
        for line in done.stdout.splitlines()
        if (words := line.split())[-1:] in (["converge"], ["converged"])
    }
    rounds = [int(rows[method][1].replace(",", "")) for method in ("dgd", "ipg", "ipg-factored")]
    assert done.returncode == 0
    assert rounds[0] > rounds[1] > rounds[2]
    assert float(rows["dgd"][2]) > 1e-8 >= max(float(rows["ipg"][2]), float(rows["ipg-factored"][2]))


def test_an_agent_with_a_matrix_loads_no_heavy_library():
    code = "import sys, fedlsq.orchestrator.cli.main; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "zmq" in loaded
    assert not {"pandas", "formulaic", "aiohttp", "matplotlib", "dask", "cryptography", "rich"} & set(loaded)
