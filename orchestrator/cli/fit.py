"""`fedlsq fit`. It imports pandas only when it runs."""

from dataclasses import replace
from typing import Annotated, Any

from typer import Argument, Option

from fedlsq.orchestrator.cli.options.flatten import refuse_given
from fedlsq.orchestrator.cli.options.local import LocalFlags
from fedlsq.orchestrator.cli.options.method import MethodFlags
from fedlsq.orchestrator.cli.options.output import OutputFlags
from fedlsq.orchestrator.cli.options.study import AnalystFlags, ChosenSites
from fedlsq.orchestrator.cli.options.tables import FitFlags, TableFlags
from fedlsq.orchestrator.cli.terminal.output import exit_with, with_notices
from fedlsq.orchestrator.jobs.specs import fit_spec
from fedlsq.orchestrator.local.run import run_local
from fedlsq.services.job import Job
from fedlsq.shards.locations import location
from fedlsq.solvers.errors import InputError


def fit(
    formula: Annotated[str, Argument(metavar="FORMULA", help='Such as "y ~ a + log(b) + C(c)", or "y ~ ."')],
    tables: Annotated[
        list[str] | None,
        Argument(
            metavar="TABLE...",
            help="One for each site: text, Excel, Parquet, SPSS, Stata, SAS, or a database's URL.",
        ),
    ] = None,
    *,
    split_by: Annotated[
        str | None, Option(metavar="COLUMN", help="Make a site of each value of this column of one table.")
    ] = None,
    agents: Annotated[
        int | None, Option(metavar="N", min=1, max=100_000, help="Share one table's rows among N sites.")
    ] = None,
    check: Annotated[
        bool, Option("--check", help="Only list the terms, each site's rows and every refusal. No sums.")
    ] = False,
    sites: ChosenSites = None,
    study: AnalystFlags,
    fitting: FitFlags,
    reading: TableFlags,
    method: MethodFlags,
    local: LocalFlags,
    output: OutputFlags,
) -> None:
    """Fit a regression over tables, with one local agent for each, or in a study with --connect."""
    from fedlsq.orchestrator.jobs.check import CheckJob
    from fedlsq.orchestrator.local.table_sites import file_sites, split_sites

    job, split = fitting.job(formula, method.options()), agents or split_by
    if not tables:
        if split is not None:
            raise InputError("--split-by and --agents divide a table, and none is given")
        for group in (reading, local):
            refuse_given(group, "needs tables here: in a study, the sites and the server decide that")
        with output.listeners() as listeners:
            outcome = study.run(fit_spec(job, check), sites, with_notices(listeners))
    else:
        study.refuse_with_files(sites)
        if split_by is not None and agents is not None:
            raise InputError("give --split-by or --agents, not both")
        if agents is not None and job.depends_on_sites:
            raise InputError(
                "this model depends on which rows share a site, "
                "and --agents would share them out at will: use --split-by"
            )
        if split is not None and len(tables) > 1:
            raise InputError("--split-by and --agents divide one table; with several, each is a site")
        if split is None:
            own = file_sites([*map(location, tables)], reading.options())
        else:
            own, unplaced = split_sites(location(tables[0]), reading.options(), split, job.columns)
            job = replace(job, unplaced={str(split): unplaced} if unplaced else {})
        chosen: Job[Any] = CheckJob(job) if check else job
        with output.listeners() as listeners:
            outcome = run_local(chosen, own, local.settings(listeners))
    output.deliver(outcome)
    exit_with(outcome)
