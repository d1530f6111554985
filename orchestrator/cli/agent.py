"""`fedlsq agent`: the service that runs at a site and answers requests from its rows."""

from typing import Annotated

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
    mark, answers = guards.answers(location(data), name, credentials, reading, table, limits)
    log(f"agent {name} is connecting to {settings.address}")
    ending = loops.run(run_agent(settings, mark, answers.answer, owns_loop=True))
    log(f"the run has ended: {ending}")
