"""The agent processes of a local run. They end when their parent does, however it ends.

Forked agents share the imports and the rows of their parent, so ten start as fast as one. Forking is
not safe in somebody else's program, so a library call leaves it to a fresh interpreter: the launcher.
"""

import gc
import multiprocessing
import multiprocessing.connection
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from fedlsq.orchestrator.local.cores import core_count
from fedlsq.services.agent.answers import SiteAnswers
from fedlsq.services.agent.service import run_agent
from fedlsq.services.network import loops
from fedlsq.services.network.address import Address
from fedlsq.services.network.child import ChildSettings
from fedlsq.shards.site import Site
from fedlsq.solvers.errors import FedlsqError

# Each site's name, and a function that opens it. That runs in the agent's process, so it must be picklable.
Sites = Mapping[str, Callable[[], Site]]

CAN_FORK = sys.platform == "linux"
# Windows waits for at most 63 handles at once.
_MOST_WAITED_FOR = 60


class Agents(Protocol):
    """The agents of a local run, however they were started."""

    def connect(self, address: Address) -> None:
        """Tell the agents where the server listens. They start first, so that none inherits its port."""

    def wait_for_death(self) -> str:
        """Block until an agent's process has died, and say which and how."""

    def close(self) -> None:
        """End every agent, and wait until they are gone."""


class AgentProcesses:
    """One process for each site, started from this one.

    Each agent holds one end of a pipe, its lifeline. It reads the server's address from that, and exits when
    the other end closes. `token` is the secret by which the server knows its own agents.
    """

    def __init__(self, sites: Sites, token: str) -> None:
        context: Any = multiprocessing.get_context("fork" if CAN_FORK else "spawn")
        threads = max(1, core_count() // len(sites))
        # Set before the fork, since finding the libraries takes longer than a small solve.
        self._limits = threadpool_limits(threads)
        self._processes = []
        self._lifelines: list[Connection] = []
        try:
            for name, open_site in sites.items():
                theirs, ours = context.Pipe(duplex=False)
                self._lifelines.append(ours)
                # A forked agent inherits our end of every lifeline, and must close them, or none would break.
                inherited = self._lifelines if CAN_FORK else []
                process = context.Process(
                    target=_agent_main, args=(name, open_site, token, theirs, inherited, threads), name=name
                )
                process.start()
                theirs.close()
                self._processes.append(process)
        except BaseException:
            self.close()
            raise

    def connect(self, address: Address) -> None:
        for lifeline in self._lifelines:
            with suppress(OSError):
                lifeline.send(address)

    def wait_for_death(self) -> str:
        living = {process.sentinel: process for process in self._processes}
        while living:
            for sentinel in _wait_for_any(list(living)):
                process = living.pop(sentinel)
                process.join()
                if process.exitcode:
                    return f"agent {process.name} was lost: its process ended {_how_ended(process.exitcode)}"
        return "every agent has ended"

    def close(self) -> None:
        for process in self._processes:
            process.kill()
        for process in self._processes:
            process.join()
        for lifeline in self._lifelines:
            lifeline.close()
        self._limits.restore_original_limits()


class AgentLauncher:
    """Starts `AgentProcesses` in a fresh interpreter, for a caller whose own process must not be forked.

    That interpreter reads the sites and then the server's address from its standard input, and ends when it
    closes. It reports an agent's death on its standard output.
    """

    def __init__(self, sites: Sites, token: str) -> None:
        command = [sys.executable, "-P", "-c", f"from {__name__} import _launcher_main; _launcher_main()"]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
        )
        try:
            self._send((dict(sites), token))
        except BaseException:
            self.close()
            raise

    def connect(self, address: Address) -> None:
        self._send(address)

    def wait_for_death(self) -> str:
        assert self._process.stdout is not None
        with self._process.stdout as news:
            return news.readline().decode().strip() or "the process that starts the agents has ended"

    def close(self) -> None:
        assert self._process.stdin is not None
        with suppress(OSError):
            self._process.stdin.close()
        self._process.wait()

    def _send(self, value: object) -> None:
        assert self._process.stdin is not None
        with suppress(BrokenPipeError):
            pickle.dump(value, self._process.stdin, pickle.HIGHEST_PROTOCOL)
            self._process.stdin.flush()


def _how_ended(exit_code: int) -> str:
    if exit_code < 0:
        return f"by signal {-exit_code}"
    return f"with code {exit_code}"


def _wait_for_any(sentinels: list[Any]) -> list[Any]:
    """Wait for processes to end, and return the sentinels of those that have.

    If there are too many to wait for at once, each group is watched briefly, and the list may be empty.
    """
    groups = [sentinels[at : at + _MOST_WAITED_FOR] for at in range(0, len(sentinels), _MOST_WAITED_FOR)]
    timeout = None if len(groups) == 1 else 0.1 / len(groups)
    return [ended for group in groups for ended in multiprocessing.connection.wait(group, timeout)]


def _launcher_main() -> None:
    """Run the launcher's process: start the agents, and end them when the parent lets go."""
    # On Windows, a new process hangs as it starts if it inherits a pipe that its parent is reading.
    # So the two pipes move to other descriptors, and the agents get the null device.
    orders = os.fdopen(os.dup(0), "rb")
    news = os.dup(1)
    for descriptor in (0, 1):
        os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
    with suppress(EOFError, pickle.UnpicklingError):
        processes = AgentProcesses(*pickle.load(orders))
        try:
            processes.connect(pickle.load(orders))
            threading.Thread(target=_report_death, args=(processes, news), daemon=True).start()
            orders.read()  # This blocks until the parent closes the pipe.
        finally:
            processes.close()
    os._exit(0)


def _report_death(processes: AgentProcesses, news: int) -> None:
    with suppress(BrokenPipeError):
        os.write(news, f"{processes.wait_for_death()}\n".encode())


def _agent_main(
    name: str,
    open_site: Callable[[], Site],
    token: str,
    lifeline: Connection,
    inherited: list[Connection],
    threads: int,
) -> None:
    """Run an agent's process: wait for the server's address, and serve one site until the run ends."""
    # Ctrl-C reaches the whole process group. The parent alone answers it, and then ends the agents.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    # The collector would otherwise walk, and so copy, every object that came with the fork.
    gc.freeze()
    for end in inherited:
        end.close()
    if not CAN_FORK:
        threadpool_limits(threads)
    with suppress(EOFError, FedlsqError):
        settings = ChildSettings(name=name, address=lifeline.recv())
        threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()
        answers = SiteAnswers(name, open_site, settings.log, is_trusting=True)
        loops.run(run_agent(settings, token, answers.answer, owns_loop=True))
    os._exit(0)


def _end_with_parent(lifeline: Connection) -> None:
    """Exit this process as soon as the parent's end of the lifeline closes."""
    with suppress(EOFError, OSError):
        lifeline.recv()
    os._exit(0)
