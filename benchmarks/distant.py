"""Run `fedlsq server` and its agents as if far apart: a proxy between them delays and counts every byte."""

import asyncio
import json
import resource
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from benchmarks.commands import FEDLSQ
from benchmarks.harness import BenchmarkError, forked, memory_bytes
from benchmarks.round_peers import free_port
from fedlsq.services.agent.answers import SiteAnswers
from fedlsq.services.agent.service import run_agent
from fedlsq.services.network import loops
from fedlsq.services.network.address import Address
from fedlsq.services.network.child import ChildSettings
from fedlsq.shards.matrix_site import MatrixSite
from fedlsq.solvers.sums.rows import ArrayRows, Block

HOST = "127.0.0.1"
# Beyond this many agents, each process runs several, every one with its own connection.
MOST_PROCESSES = 10
_PATIENCE_SECONDS = 600
_CHUNK_BYTES = 2**20


class Observed(NamedTuple):
    """A solve's result as JSON, and what it cost."""

    result: dict[str, Any]
    # From the server's first connection to its result.
    seconds: float
    # In both directions, as the proxy counted them.
    wire_bytes: int
    # The server's peak, in bytes.
    server_memory: int


def observe(shards: Sequence[Block], round_trip: float, *flags: str, must_converge: bool = True) -> Observed:
    """Solve with one agent for each shard, `round_trip` seconds from a server that is given `flags`.

    This forks and changes the process's limits, so call it through `isolated`.
    """
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    threadpool_limits(1)
    port = free_port()
    named = [(f"agent-{i}", shard) for i, shard in enumerate(shards)]
    groups = [(port, named[i::MOST_PROCESSES]) for i in range(min(len(named), MOST_PROCESSES))]
    with forked(_run_agents, groups):
        observed = asyncio.run(_serve(port, len(shards), round_trip, flags))
    if must_converge and not observed.result["converged"]:
        raise BenchmarkError(f"{observed.result['method']} {observed.result['message']}")
    return observed


def _run_agents(port: int, named: list[tuple[str, Block]]) -> None:
    """Run one agent for each named shard, all in this process."""

    async def run(name: str, shard: Block) -> None:
        settings = ChildSettings(name=name, address=Address(HOST, port))
        answers = SiteAnswers(name, partial(MatrixSite, ArrayRows(*shard)), print)
        await run_agent(settings, name, answers.answer)

    async def run_all() -> None:
        await asyncio.gather(*(run(*each) for each in named))

    loops.run(run_all())


async def _serve(port: int, agents: int, round_trip: float, flags: Sequence[str]) -> Observed:
    """Start the server, put the proxy in front of it on `port`, and wait for the result."""
    # It lingers so that its peak memory can be read.
    command = [*FEDLSQ, "server", f"--bind=tcp://{HOST}:0", f"--agents={agents}", "--json", "--linger=60"]
    server = await asyncio.create_subprocess_exec(
        *command, *flags, stdout=subprocess.PIPE, stderr=subprocess.PIPE, limit=2**26
    )
    assert server.stdout is not None and server.stderr is not None
    try:
        async with asyncio.timeout(_PATIENCE_SECONDS):
            greeting = (await server.stderr.readline()).decode()
            if not greeting.startswith("listening on "):
                raise BenchmarkError(f"the server did not start: {greeting}")
            log = asyncio.create_task(server.stderr.read())
            proxy = _Proxy(Address.parse(greeting.split()[-1]).port, agents, round_trip)
            listener = await asyncio.start_server(proxy.carry, HOST, port, backlog=agents, limit=_CHUNK_BYTES)
            line = await server.stdout.readline()
            seconds = time.perf_counter() - proxy.started
            listener.close()
            if not line:
                raise BenchmarkError(f"the server gave no result: {(await log).decode()[-2000:]}")
        observed = Observed(json.loads(line), seconds, proxy.bytes, memory_bytes("VmHWM", server.pid))
    finally:
        with suppress(ProcessLookupError):
            server.kill()
        await server.wait()
    return observed


class _Proxy:
    """Carries the agents' connections to the server, with a delay.

    It lets the agents through only once all have connected, so that their start-up is not timed.
    """

    def __init__(self, server_port: int, agents: int, round_trip: float) -> None:
        self.started = 0.0
        self.bytes = 0
        # The event loop holds its tasks only weakly, so they are kept alive here.
        self._tasks: list[object] = []
        self._server_port = server_port
        self._absent = agents
        self._round_trip = round_trip
        self._all_here = asyncio.Event()

    async def carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Serve one agent's connection, in both directions."""
        self._tasks.append(asyncio.current_task())
        self._absent -= 1
        if self._absent == 0:
            self.started = time.perf_counter()
            self._all_here.set()
        with suppress(OSError, asyncio.CancelledError):
            await self._all_here.wait()
            # This stands for TCP's handshake, which takes no time on loopback.
            await asyncio.sleep(self._round_trip)
            replies, requests = await asyncio.open_connection(HOST, self._server_port, limit=_CHUNK_BYTES)
            await asyncio.gather(self._delay(reader, requests), self._delay(replies, writer))

    async def _delay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Copy one direction of a connection, delivering each chunk half a round trip after it came.

        Reading goes on meanwhile, so the delay does not limit the bandwidth.
        """
        waiting: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

        async def receive() -> None:
            while chunk := await reader.read(_CHUNK_BYTES):
                self.bytes += len(chunk)
                waiting.put_nowait((time.perf_counter() + self._round_trip / 2, chunk))

        async def deliver() -> None:
            while not writer.is_closing():
                due, chunk = await waiting.get()
                await asyncio.sleep(due - time.perf_counter())
                writer.write(chunk)

        await asyncio.gather(receive(), deliver())
