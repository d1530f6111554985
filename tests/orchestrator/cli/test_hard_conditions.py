"""Commands with broken streams, few descriptors, or an early Ctrl-C."""

import asyncio
import json
import multiprocessing.connection
import os
import resource
import subprocess
import sys
import urllib.request
from contextlib import ExitStack, suppress

import numpy as np
import pytest

from fedlsq.orchestrator.local import processes
from support.processes import COMMAND, PATIENCE, environment, free_address, run
from support.watching import ENDLESS, slow_shards


@pytest.fixture
def start():
    """Start a command whose output and error both are closed, full, unread or broken."""
    with ExitStack() as stack:

        def start(fault, *words):
            reading, writing = os.pipe()
            os.set_blocking(writing, False)
            with suppress(BlockingIOError):
                while True:
                    os.write(writing, b"x")
            os.set_blocking(writing, True)
            stack.callback(os.close, writing)
            os.close(reading) if fault == "broken" else stack.callback(os.close, reading)
            redirect = {"closed": "<&- >&- 2>&-", "full": ">/dev/full 2>&1"}.get(fault, "")
            command = ["sh", "-c", f'exec "$@" {redirect}', "sh", *COMMAND, *map(str, words)]
            process = stack.enter_context(
                subprocess.Popen(command, stdout=writing, stderr=writing, env=environment())
            )
            stack.callback(process.kill)
            return process

        yield start


@pytest.mark.parametrize("fault", ["closed", "full", "unread", "broken"])
@pytest.mark.slow
def test_services_go_on_without_their_streams(start, fault, tmp_path):
    address, (_, (shard,)) = free_address(), slow_shards(tmp_path, 1)
    server = start(fault, "server", "--bind", address, "--agents", 1, "--out", tmp_path / "result")
    agent = start(fault, "agent", shard, "--connect", address)
    assert (server.wait(PATIENCE), agent.wait(PATIENCE)) == (0, 0)
    assert json.loads((tmp_path / "result").read_text())["converged"]


@pytest.mark.slow(lowest=True)
async def test_the_page_does_not_wait_for_a_reader_of_the_lines(start, launch, tmp_path):
    address, page, (_, (shard,)) = free_address(), free_address(), slow_shards(tmp_path, 1)
    start("unread", "monitor", "--connect", address, "--web", page.rpartition(":")[2])
    await launch("server", "--bind", address, "--agents", 1, *ENDLESS)
    await launch("agent", shard, "--connect", address)
    opener, rounds = urllib.request.build_opener(urllib.request.ProxyHandler({})), set()
    async with asyncio.timeout(PATIENCE):
        while len(rounds) < 4:
            with suppress(OSError), opener.open(page.replace("tcp", "http") + "/state", timeout=5) as answer:
                rounds.add(json.load(answer)["facts"]["round"])
            await asyncio.sleep(0.1)


def test_a_result_that_cannot_be_printed_is_an_error(tmp_path):
    np.savetxt(matrix := tmp_path / "a.txt", np.eye(2))
    with open("/dev/full", "w") as full:
        words = ["solve", matrix, "--truth", "ones", "--transport", "inline"]
        done = subprocess.run([*COMMAND, *words], stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert (done.returncode, done.stderr) == (
        2,
        "fedlsq: error: cannot write the output: No space left on device\n",
    )


@pytest.mark.slow(lowest=True)
def test_a_low_limit_on_open_files_is_raised_or_named(tmp_path):
    np.savetxt(matrix := tmp_path / "a.txt", np.eye(30))

    def solve(*limits):
        limit = lambda: resource.setrlimit(resource.RLIMIT_NOFILE, limits)  # noqa: E731
        return run("solve", matrix, "--truth", "ones", "--agents", 30, preexec_fn=limit)

    refused = solve(100, 100)
    needed = int(refused.stderr.split("ulimit -n ")[1].split(",")[0])
    assert (refused.returncode, solve(32, needed).returncode) == (2, 0)


INTERRUPT_AT = """
import os, signal, sys
module, sys.argv = sys.argv[1], sys.argv[1:]
interrupt = lambda: os.kill(os.getpid(), signal.SIGINT)
sys.addaudithook(lambda event, args: event == "import" and args[0] == module and interrupt())
from fedlsq.__main__ import main
main()
"""


@pytest.mark.slow(lowest=True)
@pytest.mark.parametrize(
    "module", ["typer", "numpy._core._multiarray_umath", "pandas._libs.tslibs.np_datetime"]
)
def test_ctrl_c_during_an_import(module):
    command = [sys.executable, "-c", INTERRUPT_AT, module, "fit", "y ~ x", "absent.csv"]
    done = subprocess.run(command, capture_output=True, text=True, check=False, env=environment())
    assert (done.returncode, done.stderr.strip()) == (130, "")


def test_no_wait_is_for_more_handles_than_windows_allows(monkeypatch):
    def wait(handles, timeout):
        assert len(handles) <= 63
        return [handle for handle in handles if handle == 200]

    monkeypatch.setattr(multiprocessing.connection, "wait", wait)
    assert processes._wait_for_any(list(range(256))) == [200]


def test_the_monitors_help_offers_no_relay():
    assert "relay" not in run("monitor", "--help").stdout
