"""`fedlsq agent`: the service that runs at a site and answers requests from its rows."""

import signal
import sys
from collections.abc import Coroutine
from typing import Annotated, Any

from typer import Argument, Option

from fedlsq.orchestrator.cli.options.guards import GuardFlags
from fedlsq.orchestrator.cli.options.links import KeyFlags, ParentFlags
from fedlsq.orchestrator.cli.options.site import DataFlags
from fedlsq.orchestrator.cli.options.tables import LimitFlags, TableFlags
from fedlsq.orchestrator.cli.terminal.output import log
from fedlsq.services.agent.service import run_agent
from fedlsq.services.network import loops
from fedlsq.shards.locations import location

Name = Annotated[str | None, Option(help="This site's name. [default: the key's name, else the file's]")]


def agent(
    data: Annotated[
        str, Argument(metavar="DATA", help="A shard, a matrix (with --rhs), a table, or a database's URL.")
    ],
    *,
    name: Name = None,
    parent: ParentFlags,
    keys: KeyFlags,
    reading: DataFlags,
    guards: GuardFlags,
    table: TableFlags,
    limits: LimitFlags,
) -> None:
    """Serve one site's rows to a server or a relay. The rows stay here."""
    credentials = keys.credentials("agent", parent)
    if name is None:
        name = location(data).stem if credentials.own is None else credentials.own.name
    settings = parent.child_settings(name, credentials)
    if guards.study is not None:
        exit_on_stop_signals()
    mark, answers = guards.answers(location(data), name, credentials, reading, table, limits)
    log(f"agent {name} is connecting to {settings.address}")
    take_part(run_agent(settings, mark, answers.answer, owns_loop=True), in_study=guards.study is not None)


def exit_on_stop_signals() -> None:
    """Make a signal end the process in good order, so that a site's store is not left half written.

    This is for the time in which the site reads its data. Afterwards, `take_part` handles the signals.
    """
    for number in loops.stop_signals():
        signal.signal(number, lambda *_: sys.exit(0))


def take_part(service: Coroutine[Any, Any, str], in_study: bool) -> None:
    """Run an agent or a relay until its parent ends the run, or at a study's site until it is stopped."""
    if in_study:
        ending = loops.run(loops.first_of(loops.until_terminated(), service))
    else:
        ending = loops.run(service)
    if ending is None:
        log("the site is stopped: run the same command to go on")
    else:
        log(f"the run has ended: {ending}")
