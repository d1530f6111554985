"""The command `fedlsq survival`. It imports pandas only when it runs."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from fedlsq.orchestrator.cli.options.local_tables import SplitBy
from fedlsq.orchestrator.cli.options.output import OutputFlags, check_plot
from fedlsq.orchestrator.cli.options.spec_flags import FlagsOf
from fedlsq.orchestrator.cli.options.study import AnalystFlags, ChosenSites
from fedlsq.orchestrator.cli.options.table_job import Tables, run_table_job
from fedlsq.orchestrator.cli.options.tables import TableFlags
from fedlsq.orchestrator.cli.terminal.output import exit_with
from fedlsq.shards.jobs.survival import SurvivalSpec


def survival(
    formula: Annotated[str, Argument(metavar="FORMULA", help='Such as "Surv(time, status) ~ arm", or ~ 1.')],
    tables: Tables = None,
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
    if plot is not None:
        check_plot(plot, is_check=spec.check)
    outcome = run_table_job(spec, tables, split_by, sites, study, reading, output)
    if plot is not None:
        outcome.plot(plot)
    exit_with(outcome)
