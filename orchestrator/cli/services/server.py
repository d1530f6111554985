"""The command `fedlsq server`, which runs a single job or keeps a study."""

import asyncio
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from fedlsq.messages.events import Event, Listener, NoticeEvent, SiteEvent
from fedlsq.messages.text import name_some
from fedlsq.orchestrator.cli.options.flatten import refuse_given
from fedlsq.orchestrator.cli.options.links import ChildrenFlags, KeyFlags
from fedlsq.orchestrator.cli.options.local import SecureSumFlag
from fedlsq.orchestrator.cli.options.method import StartFlags
from fedlsq.orchestrator.cli.options.output import OutputFlags
from fedlsq.orchestrator.cli.options.spec_flags import FlagsOf, refuse_choices
from fedlsq.orchestrator.cli.terminal.output import exit_with, log, log_event
from fedlsq.orchestrator.cli.terminal.streams import Outlet
from fedlsq.orchestrator.jobs.catalogue import SERVER_HALVES, make_job, server_half
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.results.result import Result
from fedlsq.services.job import Job
from fedlsq.services.masking.server import SecureSum
from fedlsq.services.monitor.run_log import RunLog
from fedlsq.services.network import loops
from fedlsq.services.network.address import Address
from fedlsq.services.rounds.policy import REJOIN_TIMEOUT, OnDrop
from fedlsq.services.server.core import ServerCore, ServerSettings
from fedlsq.services.server.service import Server
from fedlsq.services.server.study import StudyServer
from fedlsq.shards.disclosure.traits import MIN_SITES
from fedlsq.shards.jobs.fit import FitSpec
from fedlsq.shards.jobs.solve import SolveSpec
from fedlsq.shards.jobs.spec import Spec
from fedlsq.solvers.errors import FederationError, InputError
from fedlsq.solvers.methods.ipg_sparse import Factors


@dataclass(frozen=True)
class RecoveryFlags:
    """What a server does when an agent is lost, or when it is itself stopped."""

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
    websocket: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="Also take WebSockets here, from a web server that offers wss://."),
    ] = None,
    formula: Annotated[
        str | None, Option(help='Fit this regression to the agents\' tables, such as "y ~ a + C(b)".')
    ] = None,
    study: Annotated[
        Path | None,
        Option(metavar="DIR", help="Stay up and run analysts' jobs, and keep them in this folder."),
    ] = None,
    choices: Annotated[dict[str, Any], FlagsOf(FitSpec, leave_out=("check",))],
    start: StartFlags,
    recovery: RecoveryFlags,
    keys: KeyFlags,
    output: OutputFlags,
    secure_sum: SecureSumFlag = False,
    linger: Annotated[
        float, Option(metavar="SECONDS", min=0, help="Go on answering monitors for this long after the end.")
    ] = 0.0,
) -> None:
    """Wait for the agents, and solve over their rows; or keep a study, with --study."""
    if study is not None:
        if formula is not None or linger or recovery.checkpoint is not None:
            raise InputError("--formula, --linger and --checkpoint are for a single run, and not for --study")
        reason = "is for a single run: in a study, each analyst's job has its own"
        refuse_choices(FitSpec, choices, reason)
        refuse_given(start, reason)
        refuse_given(replace(output, log_file=None), reason)
        _keep_study(study, children, _websocket_address(websocket), recovery, keys, output, secure_sum)
        return
    job: Job[Result] = make_job(_single_spec(formula, choices), Setting(arrays=start.arrays()))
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
        websocket=_websocket_address(websocket),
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


def _websocket_address(text: str | None) -> Address | None:
    """Read the value of --websocket."""
    if text is None:
        return None
    try:
        return Address.parse(text.removeprefix("ws://"))
    except InputError:
        raise InputError(
            f"--websocket takes a host and a port, such as 127.0.0.1:8080, and not {text!r}: "
            "the wss:// address and its certificate belong to the web server in front"
        ) from None


def _log_addresses(service: ServerCore) -> None:
    log(f"listening on {service.address}")
    if service.websocket_address is not None:
        log(f"also listening on {service.websocket_address}")


def _single_spec(formula: str | None, choices: dict[str, Any]) -> Spec:
    """A single run is a fit if it has a formula, and otherwise a solve."""
    if formula is not None:
        return FitSpec.of(choices, formula=formula)
    for_fits = {name: value for name, value in choices.items() if name not in SolveSpec.options()}
    refuse_choices(FitSpec, for_fits, "needs --formula")
    return SolveSpec.of(choices)


def _keep_study(
    folder: Path,
    children: ChildrenFlags,
    websocket: Address | None,
    recovery: RecoveryFlags,
    keys: KeyFlags,
    output: OutputFlags,
    is_masked: bool,
) -> None:
    """Run analysts' jobs until the server is stopped."""
    if children.sites is None:
        raise InputError("--study needs --sites, with the names of all the study's sites")
    if recovery.on_drop is OnDrop.CONTINUE:
        raise InputError(
            "--study cannot go with --on-drop continue: an analyst can leave a site out with --sites"
        )
    credentials = replace(keys.credentials("server", children=children), watched=children.allow)
    policy = children.policy(credentials, on_drop=recovery.on_drop, rejoin_timeout=recovery.rejoin_timeout)
    if is_masked and len(policy.sites) < MIN_SITES:
        raise InputError(
            f"--secure-sum needs at least {MIN_SITES} sites, and --sites names {len(policy.sites)}"
        )
    settings = ServerSettings(
        address=Address.parse(children.bind),
        policy=policy,
        credentials=credentials,
        websocket=websocket,
        checkpoint_every=recovery.checkpoint_every,
    )
    # Import every job now, and not while the first analyst waits and the sites wait for their pings.
    for job_name in SERVER_HALVES:
        server_half(job_name)
    factors: Factors = {}

    def study_job(spec: Spec, is_masked: bool) -> Job[Any]:
        return make_job(spec, Setting(in_study=True, is_masked=is_masked, factors=factors))

    async def serve(listeners: Sequence[Listener]) -> None:
        service = StudyServer(folder, study_job, is_masked, settings, listeners)
        _log_addresses(service)
        log(f"the study is open for jobs, and waits for its sites: {name_some(policy.sites)}")
        await loops.first_of(loops.until_terminated(), service.run())

    # The checkpoints and the run log hold results, so they are as private as the store.
    os.umask(0o077)
    with ExitStack() as stack:
        listeners: list[Listener] = []
        if output.log_file is not None:
            listeners.append(stack.enter_context(RunLog(output.log_file, log, is_of_study=True)))
        loops.run(serve([*listeners, _log_study_event]))
    log("the study is stopped: run the same command to go on")


def _log_study_event(event: Event) -> None:
    """Log what happens to the sites, and the notices, which include each job's start and end."""
    if isinstance(event, SiteEvent | NoticeEvent):
        log_event(event)


async def _serve(
    job: Job[Result], settings: ServerSettings, listeners: Sequence[Listener], output: OutputFlags
) -> Result:
    """Run a single job to its end, or until a signal stops it."""
    service = Server(job, settings, listeners)
    with suppress(NotImplementedError):
        for number in loops.stop_signals():
            stopped = FederationError(f"the server was stopped by {number.name}")
            asyncio.get_running_loop().add_signal_handler(number, service.abort, stopped)
    _log_addresses(service)
    return await service.run(output.deliver)
