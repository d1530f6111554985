"""`fedlsq server`."""

import asyncio
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

from fedlsq.messages.events import Listener
from fedlsq.orchestrator.cli.options.flatten import refuse_given
from fedlsq.orchestrator.cli.options.links import ChildrenFlags, KeyFlags
from fedlsq.orchestrator.cli.options.local import SecureSumFlag
from fedlsq.orchestrator.cli.options.method import MethodFlags, StartFlags
from fedlsq.orchestrator.cli.options.output import OutputFlags
from fedlsq.orchestrator.cli.options.tables import FitFlags
from fedlsq.orchestrator.cli.terminal.output import exit_with, log, log_event
from fedlsq.orchestrator.cli.terminal.streams import Outlet
from fedlsq.orchestrator.jobs.solve import SolveJob
from fedlsq.orchestrator.results.result import Result
from fedlsq.services.job import Job
from fedlsq.services.masking.server import SecureSum
from fedlsq.services.network import loops
from fedlsq.services.network.address import Address
from fedlsq.services.rounds.policy import REJOIN_TIMEOUT, OnDrop
from fedlsq.services.server.service import Server, ServerSettings
from fedlsq.solvers.errors import FederationError, InputError


@dataclass(frozen=True)
class RecoveryFlags:
    on_drop: Annotated[
        OnDrop, Option(help="When an agent is lost: wait for it, fail, or continue on the others' rows.")
    ] = OnDrop.WAIT
    rejoin_timeout: Annotated[float, Option(metavar="SECONDS", help="How long to wait for it.")] = (
        REJOIN_TIMEOUT
    )
    min_agents: Annotated[int, Option(metavar="N", help="The fewest agents to continue with.")] = 1
    checkpoint: Annotated[
        Path | None,
        Option(metavar="FILE", help="Save the run here as it goes, and resume from it if it exists."),
    ] = None
    checkpoint_every: Annotated[
        float, Option(metavar="SECONDS", min=0, help="How often to save; 0 saves after every round.")
    ] = 1.0


def server(
    children: ChildrenFlags,
    *,
    formula: Annotated[
        str | None, Option(help='Fit this regression to the agents\' tables, such as "y ~ a + C(b)".')
    ] = None,
    fitting: FitFlags,
    method: MethodFlags,
    start: StartFlags,
    recovery: RecoveryFlags,
    keys: KeyFlags,
    output: OutputFlags,
    secure_sum: SecureSumFlag = False,
    linger: Annotated[
        float, Option(metavar="SECONDS", min=0, help="Go on answering monitors for this long after the end.")
    ] = 0.0,
) -> None:
    """Wait for the agents, and solve over their rows."""
    options = method.options(**start.arrays())
    if formula is None:
        refuse_given(fitting, "needs --formula")
    job: Job[Result] = SolveJob(options) if formula is None else fitting.job(formula, options)
    if secure_sum:
        if recovery.on_drop is OnDrop.CONTINUE:
            raise InputError(
                "--secure-sum cannot go with --on-drop continue: the totals with and without "
                "a lost site would give its share away"
            )
        job = SecureSum(job)
    credentials = keys.credentials("server", children=children)
    policy = children.policy(
        credentials,
        on_drop=recovery.on_drop,
        min_agents=recovery.min_agents,
        rejoin_timeout=recovery.rejoin_timeout,
    )
    settings = ServerSettings(
        address=Address.parse(children.bind),
        policy=policy,
        credentials=credentials,
        checkpoint=recovery.checkpoint,
        checkpoint_every=recovery.checkpoint_every,
        linger=linger,
    )
    sys.stdout = printed = Outlet(sys.stdout)
    with output.listeners() as listeners:
        result = loops.run(_serve(job, settings, [*listeners, log_event], output))
    if output.out is None:
        # The only copy of the result is worth waiting for, now that the agents have gone.
        printed.drain()
        if printed.error is not None:
            raise printed.error
    exit_with(result)


async def _serve(
    job: Job[Result], settings: ServerSettings, listeners: Sequence[Listener], output: OutputFlags
) -> Result:
    service = Server(job, settings, listeners)
    with suppress(NotImplementedError):
        stopped = FederationError("the server was stopped by SIGTERM")
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, service.abort, stopped)
    log(f"listening on {service.address}")
    return await service.run(output.deliver)
