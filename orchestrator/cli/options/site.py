"""The options for how a site's rows are read, at an agent or at a relay that has rows of its own."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from threadpoolctl import threadpool_limits
from typer import Option

from fedlsq.orchestrator.cli.options.flatten import refuse_given
from fedlsq.orchestrator.cli.options.matrices import Rhs
from fedlsq.orchestrator.cli.options.tables import LimitFlags, TableFlags
from fedlsq.orchestrator.cli.terminal.output import log
from fedlsq.shards.locations import Location
from fedlsq.shards.matrix_site import read_site
from fedlsq.shards.opening import ZIP_MAGIC, first_bytes
from fedlsq.shards.settling import read_settled
from fedlsq.shards.site import Site


@dataclass(frozen=True)
class DataFlags:
    """The options for opening a site's data, beside those that say how a table's cells are read."""

    rhs: Rhs = None
    threads: Annotated[
        int | None, Option(metavar="N", min=1, help="Threads for linear algebra. [default: every core]")
    ] = None
    dask: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="A Dask scheduler, whose workers read DATA and keep its rows."),
    ] = None

    def open_site(
        self,
        data: Location,
        name: str,
        table: TableFlags,
        limits: LimitFlags,
        grammar: Literal["plain", "any"],
    ) -> Site:
        """Open the data as a matrix or as a table, and refuse the options that do not apply to its kind."""
        files = [path for path in (data, self.rhs) if isinstance(path, Path)]
        open_now = partial(self._open_now, data, name, table, limits, grammar)
        return read_settled(files, open_now, at_an_agent=True, log=log)

    def _open_now(
        self,
        data: Location,
        name: str,
        table: TableFlags,
        limits: LimitFlags,
        grammar: Literal["plain", "any"],
    ) -> Site:
        """Open a site's data as a matrix or as a table, on a Dask cluster if one is given."""
        if self.threads is not None:
            threadpool_limits(self.threads)
        if not isinstance(data, Path):
            refuse_given(DataFlags(rhs=self.rhs, dask=self.dask), f"is for files, but {data} is a database")
        elif self.dask is not None:
            return self._on_cluster(self.dask, data, name, table, limits, grammar)
        elif self.rhs is not None or _is_matrix_file(data):
            _refuse_for_matrix(data, table, limits)
            return read_site(data, self.rhs)
        from fedlsq.shards.table_site import TableSite
        from fedlsq.shards.tables.files import open_table

        return TableSite(open_table(data, table.options()).for_fitting(), name, limits.limits(grammar), log)

    def _on_cluster(
        self,
        scheduler: str,
        data: Path,
        name: str,
        table: TableFlags,
        limits: LimitFlags,
        grammar: Literal["plain", "any"],
    ) -> Site:
        """Open the data on the workers of a Dask cluster: a Parquet table, or else a matrix."""
        from fedlsq.shards.dask.cluster import loading
        from fedlsq.shards.dask.files import file_site
        from fedlsq.shards.dask.tables import parquet_table
        from fedlsq.shards.table_site import TableSite

        with loading(scheduler, data):
            if self.rhs is None:
                parquet = parquet_table(data, table.options())
                if parquet is not None:
                    return TableSite(parquet, name, limits.limits(grammar), log)
            _refuse_for_matrix(data, table, limits)
            return file_site(data, self.rhs)


def _refuse_for_matrix(data: Path, *groups: object) -> None:
    """Refuse any option that was given in these groups, which apply to tables only."""
    for group in groups:
        refuse_given(group, f"is for tables, but {data} is read as a matrix")


def _is_matrix_file(path: Path) -> bool:
    """Whether a file is in a format for matrices, going by its first bytes or its suffix.

    Delimited text does not count. It has no place for b, so it is read as a matrix only with --rhs.
    """
    start = first_bytes(path)
    if start.startswith(ZIP_MAGIC):
        # An archive starts with the name of its first member, and a workbook has no .npy among them.
        return b".npy" in start
    is_matrix_market = start.lstrip().lstrip(b"%").lower().startswith(b"matrixmarket")
    return is_matrix_market or start.startswith((b"\x93NUMPY", b"MATLAB")) or path.suffix in (".mat", ".mtx")
