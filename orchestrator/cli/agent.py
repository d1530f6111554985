"""`fedlsq agent`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from threadpoolctl import threadpool_limits
from typer import Argument, Option

from fedlsq.orchestrator.cli.options.links import KeyFlags, ParentFlags, Rhs
from fedlsq.orchestrator.cli.options.site import GuardFlags
from fedlsq.orchestrator.cli.options.tables import LimitFlags, TableFlags, refuse_given
from fedlsq.orchestrator.cli.terminal.output import log
from fedlsq.services.agent.service import fingerprint, run_agent
from fedlsq.services.network import loops
from fedlsq.shards.matrix_site import MatrixSite, read_rows
from fedlsq.shards.opening import ZIP_MAGIC, first_bytes
from fedlsq.shards.site import Site

Name = Annotated[str | None, Option(help="This site's name. [default: the key's name, else the file's]")]


@dataclass(frozen=True)
class DataFlags:
    """How a site's own file is read. A relay with rows of its own shares these."""

    rhs: Rhs = None
    threads: Annotated[
        int | None, Option(metavar="N", min=1, help="Threads for linear algebra. [default: every core]")
    ] = None
    dask: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="A Dask scheduler, whose workers read DATA and keep its rows."),
    ] = None

    def open_site(self, data: Path, name: str, table: TableFlags, limits: LimitFlags) -> Site:
        if self.threads is not None:
            threadpool_limits(self.threads)
        if self.dask is not None or self.rhs is not None or _is_matrix_file(data):
            for group in (table, limits):
                refuse_given(group, f"is for tables, but {data} is read as a matrix")
            if self.dask is None:
                return MatrixSite(read_rows(data, self.rhs))
            from fedlsq.shards.dask.cluster import cluster_site

            return cluster_site(self.dask, data, self.rhs)
        from fedlsq.shards.table_site import TableSite
        from fedlsq.shards.tables.files import open_table

        return TableSite(open_table(data, table.options()), name, limits.limits())


def _is_matrix_file(path: Path) -> bool:
    """Delimited text is a matrix only with --rhs, as it has no place for b."""
    start = first_bytes(path)
    if start.startswith(ZIP_MAGIC):
        # An archive starts with the name of its first member, and a workbook has no .npy among them.
        return b".npy" in start
    is_matrix_market = start.lstrip().lstrip(b"%").lower().startswith(b"matrixmarket")
    return is_matrix_market or start.startswith((b"\x93NUMPY", b"MATLAB")) or path.suffix in (".mat", ".mtx")


def agent(
    data: Annotated[Path, Argument(metavar="DATA", help="A shard, a matrix (with --rhs) or a table.")],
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
        name = data.stem if credentials.own is None else credentials.own.name
    settings = parent.uplink(name, credentials)
    site = reading.open_site(data, name, table, limits)
    responder = guards.responder(name, site, credentials)
    mark = fingerprint(site, credentials)
    log(f"agent {name} is connecting to {settings.address}")
    log(f"the run has ended: {loops.run(run_agent(settings, mark, responder.answer))}")
