"""The sites that a command makes of the tables that it is given."""

from typing import Annotated

from typer import Option

from fedlsq.orchestrator.cli.options.tables import TableFlags
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.local.processes import Sites
from fedlsq.shards.jobs.catalogue import site_half
from fedlsq.shards.jobs.spec import Spec
from fedlsq.shards.locations import location
from fedlsq.solvers.errors import InputError

SplitBy = Annotated[
    str | None, Option(metavar="COLUMN", help="Make a site of each value of this column of one table.")
]


def local_sites(
    spec: Spec, tables: list[str], reading: TableFlags, split: str | int | None
) -> tuple[Sites, Setting]:
    """A site for each table, or for each part of one table; and the setting that the job then has.

    `split` is the column whose values make the parts, or how many parts there are to be.
    """
    from fedlsq.orchestrator.local.table_sites import file_sites, split_sites

    if split is None:
        return file_sites([location(table) for table in tables], reading.options()), Setting()
    if len(tables) > 1:
        raise InputError("--split-by divides one table; with several, each is a site")
    sites, rows_without_site = split_sites(
        location(tables[0]), reading.options(), split, lambda names: site_half(spec, names).columns
    )
    return sites, Setting(rows_without_site={str(split): rows_without_site} if rows_without_site else {})
