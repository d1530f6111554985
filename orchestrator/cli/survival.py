"""The command `fedlsq survival`. It imports pandas only when it runs."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from fedlsq.orchestrator.cli.options.flatten import refuse_given
from fedlsq.orchestrator.cli.options.output import OutputFlags
from fedlsq.orchestrator.cli.options.spec_flags import FlagsOf
from fedlsq.orchestrator.cli.options.study import AnalystFlags, ChosenSites
from fedlsq.orchestrator.cli.options.tables import TableFlags
from fedlsq.orchestrator.cli.terminal.output import exit_with, with_notices
from fedlsq.orchestrator.jobs.catalogue import make_job
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.local.processes import Sites
from fedlsq.orchestrator.local.run import LocalSettings, run_local
from fedlsq.orchestrator.results.plots import check_plottable
from fedlsq.shards.jobs.survival import SurvivalSpec
from fedlsq.shards.locations import location
from fedlsq.solvers.errors import InputError


def survival(
    formula: Annotated[str, Argument(metavar="FORMULA", help='Such as "Surv(time, status) ~ arm", or ~ 1.')],
    tables: Annotated[list[str] | None, Argument(metavar="TABLE...", help="One for each site.")] = None,
    *,
    split_by: Annotated[
        str | None, Option(metavar="COLUMN", help="Make a site of each value of this column of one table.")
    ] = None,
    choices: Annotated[dict[str, Any], FlagsOf(SurvivalSpec)],
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the curves into a .png, .svg or .pdf file.")
    ] = None,
    sites: ChosenSites = None,
    study: AnalystFlags,
    reading: TableFlags,
    output: OutputFlags,
) -> None:
    """Estimate survival curves by group and compare them, over tables or in a study with --connect."""
    spec = SurvivalSpec.of(choices, formula=formula)
    # Making the job shows a wrong choice at once, before a file is read or a server is asked.
    make_job(spec, Setting())
    if plot is not None:
        if spec.check:
            raise InputError("--check takes no sums, so there is nothing for --plot to draw")
        check_plottable(plot)
    with output.listeners() as listeners:
        if tables:
            study.refuse_with_files(sites)
            own, setting = _local_sites(spec, tables, reading, split_by)
            outcome = run_local(make_job(spec, setting), own, LocalSettings(listeners=listeners))
        else:
            if split_by is not None:
                raise InputError("--split-by divides a table, and none is given")
            refuse_given(reading, "needs tables here: in a study, each site reads its own")
            outcome = study.run(spec, sites, with_notices(listeners))
    output.deliver(outcome)
    if plot is not None:
        outcome.plot(plot)
    exit_with(outcome)


def _local_sites(
    spec: SurvivalSpec, tables: list[str], reading: TableFlags, split_by: str | None
) -> tuple[Sites, Setting]:
    """A site for each table, or for each part of one table; and the setting that the job then has."""
    from fedlsq.orchestrator.local.table_sites import file_sites, split_sites

    if split_by is None:
        return file_sites([*map(location, tables)], reading.options()), Setting()
    if len(tables) > 1:
        raise InputError("--split-by divides one table; with several, each is a site")
    formula = spec.parsed_formula()
    sites, without_site = split_sites(
        location(tables[0]), reading.options(), split_by, lambda names: formula.with_names(names).columns()
    )
    return sites, Setting(rows_without_site={split_by: without_site} if without_site else {})
