"""`fedlsq fit`. It imports pandas only when it runs."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fedlsq.orchestrator.cli.options.local import LocalFlags
from fedlsq.orchestrator.cli.options.method import MethodFlags
from fedlsq.orchestrator.cli.options.output import OutputFlags
from fedlsq.orchestrator.cli.options.tables import FitFlags, TableFlags
from fedlsq.orchestrator.cli.terminal.output import exit_with
from fedlsq.orchestrator.local.run import run_local
from fedlsq.solvers.errors import InputError


def fit(
    formula: Annotated[str, Argument(metavar="FORMULA", help='Such as "y ~ a + log(b) + C(c)", or "y ~ ."')],
    tables: Annotated[
        list[Path],
        Argument(metavar="TABLE...", help="One for each site: CSV or other text, .xlsx or Parquet."),
    ],
    *,
    split_by: Annotated[
        str | None, Option(metavar="COLUMN", help="Make a site of each value of this column of one table.")
    ] = None,
    agents: Annotated[
        int | None, Option(metavar="N", min=1, max=100_000, help="Share one table's rows among N sites.")
    ] = None,
    fitting: FitFlags,
    reading: TableFlags,
    method: MethodFlags,
    local: LocalFlags,
    output: OutputFlags,
) -> None:
    """Fit a regression over tables, with one local agent for each."""
    from fedlsq.orchestrator.local.table_sites import file_sites, split_sites

    job, split = fitting.job(formula, method.options()), agents or split_by
    if split_by is not None and agents is not None:
        raise InputError("give --split-by or --agents, not both")
    if split is not None and len(tables) > 1:
        raise InputError("--split-by and --agents divide one table; with several, each is a site")
    options = reading.options()
    if split is None:
        sites = file_sites(tables, options)
    else:
        sites, unplaced = split_sites(tables[0], options, split, job.columns)
        job = replace(job, unplaced={str(split): unplaced} if unplaced else {})
    with output.listeners() as listeners:
        model = run_local(job, sites, local.settings(listeners))
    output.deliver(model)
    exit_with(model)
