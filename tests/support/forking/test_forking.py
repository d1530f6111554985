"""A forked command behaves as one in a fresh interpreter does."""

import os
import signal

import numpy as np
import pytest

from support.forking import ForkedCommand
from support.processes import COMMAND, environment, free_address, run, start


@pytest.fixture(autouse=True)
def needs_forking(may_fork):
    if not may_fork:
        pytest.skip("no command is forked in this run")


@pytest.mark.slow(lowest=True)
@pytest.mark.parametrize(("matrix", "code"), [("a.txt", 3), ("absent-é.txt", 2)])
def test_the_output_and_the_exit_code_are_the_same(tmp_path, matrix, code):
    np.savetxt(tmp_path / "a.txt", [[1, 2], [3, 5], [7, 1]])
    words = ["solve", matrix, "--truth", "ones", "--agents", 2, "--method", "dgd", "--max-rounds", 2]
    forked, fresh = (run(*words, "--json", cwd=tmp_path, program=program) for program in (None, COMMAND))
    assert (forked.returncode, forked.stderr) == (code, fresh.stderr)
    assert fresh.returncode == code
    # All that follows is the time and the traffic.
    assert forked.stdout.partition('"seconds"')[0] == fresh.stdout.partition('"seconds"')[0]


@pytest.mark.parametrize(("name", "code"), [("SIGINT", 130), ("SIGKILL", -signal.SIGKILL)])
async def test_a_signal_reaches_the_command_itself(launch, name, code):
    server = await launch("server", "--agents", 1, FEDLSQ_BIND=(address := free_address()))
    assert isinstance(server.process, ForkedCommand)
    assert await server.address() == address
    os.killpg(server.pid, getattr(signal, name))
    assert await server.exit_code() == code


def test_a_variable_that_an_import_may_read_takes_a_fresh_interpreter():
    process = start(["--version"], env=environment(PYTHONHOME="/absent"))
    _, errors = process.communicate(timeout=60)
    assert (process.returncode, b"/absent" in errors) == (1, True)
