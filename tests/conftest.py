"""Settings and fixtures for all the tests."""

import gc
import os
import signal
import sys
from pathlib import Path

import pytest
import scipy.linalg  # noqa: F401 (loads both BLAS libraries, so that both can be limited)
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from fedlsq.shards import settling
from support.processes import Launcher, forking_commands

# These modules check results on behalf of tests, so their failures should show the values too.
pytest.register_assert_rewrite("support.catalogued", "support.tutorial")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

# A background job ignores Ctrl-C, and the processes that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption(
        "--fresh-interpreters",
        action="store_true",
        help="Start every fedlsq command as a user does, which is slower than forking it.",
    )


def pytest_collection_finish():
    """Spare the garbage collector the libraries and the collected tests, which it would walk many times."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def may_fork(request):
    return sys.platform == "linux" and not request.config.getoption("--fresh-interpreters")


@pytest.fixture(scope="session", autouse=True)
def quick_commands(may_fork):
    """Fork the commands that tests start from a process that has already imported fedlsq."""
    if not may_fork:
        yield
        return
    with forking_commands():
        yield


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """As in the processes that tests start: the last bits of a product depend on the number of threads."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session", autouse=True)
def finished_files():
    """Tests read files that they have only just written, and would wait for each one to settle."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(settling, "QUIET_SECONDS", 0)
        patch.setattr(settling, "QUIET_SECONDS_AT_AN_AGENT", 0)
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of public test data."""
    folder = os.environ.get("FEDLSQ_DATA")
    if not folder:
        pytest.skip("set FEDLSQ_DATA to the folder of public test data")
    return Path(folder).resolve()


@pytest.fixture
async def launch():
    """Start a fedlsq command in the background: `server = await launch("server", ...)`."""
    launcher = Launcher()
    yield launcher
    await launcher.close()
