"""A whole federation on this machine, for one person who holds all the data."""

import asyncio
import secrets
import threading
from collections.abc import Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NoReturn

from fedlsq.messages.events import Listener
from fedlsq.messages.models import MAX_NAME_LENGTH
from fedlsq.orchestrator.local.inline import run_inline
from fedlsq.orchestrator.local.open_files import make_room_for
from fedlsq.orchestrator.local.processes import AgentLauncher, AgentProcesses, Agents, Sites
from fedlsq.services.job import Job, R
from fedlsq.services.masking.server import SecureSum
from fedlsq.services.network import loops
from fedlsq.services.network.address import Address
from fedlsq.services.rounds.policy import OnDrop, Policy
from fedlsq.services.server.core import ServerSettings
from fedlsq.services.server.service import Server
from fedlsq.solvers.errors import FederationError, InputError

TRANSPORTS = ("tcp", "inline")
MAX_PROCESSES = 256
_JOIN_TIMEOUT = 120.0
# With --bind, the server stays this long after the run. A short run could otherwise begin and end between
# two attempts of a monitor to connect.
_LINGER_SECONDS = 0.5


@dataclass(frozen=True, kw_only=True)
class LocalSettings:
    """How a local run is carried out: in this process ("inline"), or by agent processes over "tcp"."""

    transport: str = "inline"
    # Where monitors can attach. The default is a free port.
    bind: Address | None = None
    secure_sum: bool = False
    listeners: Sequence[Listener] = ()
    # Only the command line, which owns its process, may fork it.
    may_fork: bool = False

    def __post_init__(self) -> None:
        if self.transport not in TRANSPORTS:
            raise InputError(f"transport must be {' or '.join(TRANSPORTS)}, not {self.transport!r}")
        if (self.bind is not None or self.secure_sum) and self.transport != "tcp":
            raise InputError("--bind and --secure-sum need --transport tcp")
        if self.bind is not None and not self.bind.is_loopback:
            raise InputError(
                f"a local run listens on this machine only, not on {self.bind}: use `fedlsq server`"
            )


def run_local(job: Job[R], sites: Sites, settings: LocalSettings) -> R:
    """Run `job` on these sites, and return its result. This also works inside a running event loop."""
    cancelled = threading.Event()
    if settings.transport == "inline" or not _is_in_event_loop():
        return _run(job, sites, settings, cancelled)
    # The server needs an event loop of its own, and this thread has one already, as in Jupyter.
    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(_run, job, sites, settings, cancelled).result()
        finally:
            cancelled.set()


async def run_local_async(job: Job[R], sites: Sites, settings: LocalSettings) -> R:
    """Run `job` in a thread, so that the caller's loop stays free. Cancelling it ends the agents."""
    cancelled = threading.Event()
    pool = ThreadPoolExecutor(1)
    running: Future[R] = pool.submit(_run, job, sites, settings, cancelled)
    pool.shutdown(wait=False)
    outcome = asyncio.wrap_future(running)
    try:
        return await asyncio.shield(outcome)
    except asyncio.CancelledError:
        cancelled.set()
        await asyncio.gather(outcome, return_exceptions=True)
        raise


def _run(job: Job[R], sites: Sites, settings: LocalSettings, cancelled: threading.Event) -> R:
    if not sites:
        raise InputError("there must be at least one site")
    for name in sites:
        if not 0 < len(name) <= MAX_NAME_LENGTH:
            raise InputError(
                f"a site's name must have 1 to {MAX_NAME_LENGTH} characters, unlike {name[:40]!r}"
            )
    if settings.transport == "inline":
        return run_inline(job, sites, settings.listeners, cancelled)
    return _run_over_tcp(job, sites, settings, cancelled)


def _run_over_tcp(job: Job[R], sites: Sites, settings: LocalSettings, cancelled: threading.Event) -> R:
    """Start a process for each site, and run the server in this one."""
    if len(sites) > MAX_PROCESSES:
        raise InputError(
            f"{len(sites):,} agent processes are over the limit of {MAX_PROCESSES}: use --transport inline"
        )
    make_room_for(len(sites))
    if settings.secure_sum:
        job = SecureSum(job)
    # Only the agents that are started here know this, so no other can join.
    token = secrets.token_hex(16)
    policy = Policy(
        children=len(sites),
        on_drop=OnDrop.FAIL,
        join_timeout=_JOIN_TIMEOUT,
        expected=dict.fromkeys(sites, token),
    )
    server_settings = ServerSettings(
        address=settings.bind or Address("127.0.0.1", 0),
        policy=policy,
        linger=0.0 if settings.bind is None else _LINGER_SECONDS,
    )
    # A fork copies no thread but the caller's, so a lock that another holds would never be released.
    can_fork = settings.may_fork and threading.active_count() == 1
    agents: Agents
    try:
        agents = AgentProcesses(sites, token) if can_fork else AgentLauncher(sites, token)
    except OSError as error:
        raise FederationError(f"cannot start {len(sites)} agent processes: {error.strerror}") from error
    with closing(agents):
        return loops.run(_serve(job, server_settings, settings.listeners, agents, cancelled))


async def _serve(
    job: Job[R],
    settings: ServerSettings,
    listeners: Sequence[Listener],
    agents: Agents,
    cancelled: threading.Event,
) -> R:
    """Run the server until the job ends, an agent's process dies, or the run is cancelled."""
    server = Server(job, settings, listeners)
    agents.connect(server.address)

    async def watch() -> NoReturn:
        death = asyncio.ensure_future(loops.in_thread(agents.wait_for_death))
        try:
            while not cancelled.is_set():
                await asyncio.wait([death], timeout=loops.TICK_SECONDS)
                if death.done():
                    server.abort(FederationError(death.result()))
                    # The server now raises that error, which ends this wait too.
                    await asyncio.Event().wait()
            raise CancelledError
        finally:
            death.cancel()

    contenders: list[Any] = [server.run(), watch()]
    result: R = await loops.first_of(*contenders)
    return result


def _is_in_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
