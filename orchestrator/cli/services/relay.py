"""`fedlsq relay`: the service that adds up the replies of some agents, and passes one sum to the server."""

from dataclasses import replace
from typing import Annotated

from typer import Argument, Option

from fedlsq.orchestrator.cli.options.flatten import refuse_given
from fedlsq.orchestrator.cli.options.guards import GuardFlags
from fedlsq.orchestrator.cli.options.links import ChildrenFlags, KeyFlags, ParentFlags
from fedlsq.orchestrator.cli.options.site import DataFlags
from fedlsq.orchestrator.cli.options.tables import LimitFlags, TableFlags
from fedlsq.orchestrator.cli.services.agent import exit_on_stop_signals, take_part
from fedlsq.orchestrator.cli.terminal.output import log, log_event
from fedlsq.services.network.address import Address
from fedlsq.services.relay import OwnRows, Relay
from fedlsq.shards.locations import location
from fedlsq.solvers.errors import InputError


def relay(
    data: Annotated[
        str | None, Argument(metavar="[DATA]", help="Rows of the relay's own, as for an agent.")
    ] = None,
    *,
    name: Annotated[str | None, Option(help="This relay's name. [default: the key's name]")] = None,
    parent: ParentFlags,
    children: ChildrenFlags,
    keys: KeyFlags,
    reading: DataFlags,
    guards: GuardFlags,
    table: TableFlags,
    limits: LimitFlags,
) -> None:
    """Stand between a server and some of its agents, and send their sum upward."""
    credentials = replace(keys.credentials("relay", parent, children), watched=children.allow)
    if name is None:
        if credentials.own is None:
            raise InputError("a relay needs --name")
        name = credentials.own.name
    settings = parent.child_settings(name, credentials)
    bind = Address.parse(children.bind)
    if bind == settings.address:
        raise InputError(f"--bind and --connect are both {bind}: a relay needs a port of its own")
    policy = children.policy(credentials, on_drop=None)
    if guards.study is not None:
        exit_on_stop_signals()
    own = None
    if data is not None:
        mark, answers = guards.answers(location(data), name, credentials, reading, table, limits)
        own = OwnRows(mark, answers.share)
    else:
        for group in (DataFlags(rhs=reading.rhs, dask=reading.dask), guards, table, limits):
            refuse_given(group, "is about a site's rows, and this relay has none")

    async def serve() -> str:
        service = Relay(settings, bind, policy, log_event, own)
        log(f"listening on {service.address}")
        return await service.run()

    take_part(serve(), in_study=guards.study is not None)
