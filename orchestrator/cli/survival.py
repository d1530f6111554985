"""The command `fedlsq survival`. It imports pandas only when it runs."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from fedlsq.orchestrator.cli.options.flatten import refuse_given
from fedlsq.orchestrator.cli.options.local_tables import SplitBy, local_sites
from fedlsq.orchestrator.cli.options.output import OutputFlags
from fedlsq.orchestrator.cli.options.spec_flags import FlagsOf
from fedlsq.orchestrator.cli.options.study import AnalystFlags, ChosenSites
from fedlsq.orchestrator.cli.options.tables import TableFlags
from fedlsq.orchestrator.cli.terminal.output import exit_with, with_notices
from fedlsq.orchestrator.jobs.catalogue import make_job
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.local.run import LocalSettings, run_local
from fedlsq.orchestrator.results.plots import check_plottable
from fedlsq.shards.jobs.survival import SurvivalSpec
from fedlsq.solvers.errors import InputError


def survival(
    formula: Annotated[str, Argument(metavar="FORMULA", help='Such as "Surv(time, status) ~ arm", or ~ 1.')],
    tables: Annotated[list[str] | None, Argument(metavar="TABLE...", help="One for each site.")] = None,
    *,
    split_by: SplitBy = None,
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
            own, setting = local_sites(spec, tables, reading, split_by)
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
