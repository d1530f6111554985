"""`fedlsq agent`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from threadpoolctl import threadpool_limits
from typer import Argument, Option

from fedlsq.orchestrator.commands.groups import KeyFlags, ParentFlags, Rhs
from fedlsq.orchestrator.commands.output import log
from fedlsq.services import loops
from fedlsq.services.agent import fingerprint, run_agent
from fedlsq.services.responder import Responder
from fedlsq.services.uplink import UplinkSettings
from fedlsq.shards.matrix_site import MatrixSite, read_rows
from fedlsq.shards.site import Site

Name = Annotated[str | None, Option(help="This site's name. [default: the key's name, else the file's]")]


@dataclass(frozen=True)
class DataFlags:
    """How a site's own file is read. A relay with rows of its own shares these."""

    rhs: Rhs = None
    threads: Annotated[
        int | None, Option(metavar="N", min=1, help="Threads for linear algebra. [default: every core]")
    ] = None

    def open_site(self, data: Path, name: str) -> Site:
        if self.threads is not None:
            threadpool_limits(self.threads)
        return MatrixSite(read_rows(data, self.rhs))


def agent(
    data: Annotated[Path, Argument(metavar="DATA", help="A shard, a matrix (with --rhs) or a table.")],
    *,
    name: Name = None,
    parent: ParentFlags,
    keys: KeyFlags,
    reading: DataFlags,
) -> None:
    """Serve one site's rows to a server or a relay. The rows stay here."""
    credentials = keys.credentials("agent", parent)
    if name is None:
        name = data.stem if credentials.own is None else credentials.own.name
    settings = UplinkSettings(
        name=name,
        address=parent.address,
        credentials=credentials,
        server_timeout=parent.server_timeout,
        log=log,
    )
    site = reading.open_site(data, name)
    responder = Responder(name, lambda: site, log)
    mark = fingerprint(site, credentials)
    log(f"agent {name} is connecting to {settings.address}")
    log(f"the run has ended: {loops.run(run_agent(settings, mark, responder.answer))}")
