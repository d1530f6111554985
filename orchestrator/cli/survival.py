"""The command `fedlsq survival`. It imports pandas only when it runs."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from fedlsq.orchestrator.cli.options.local_tables import SplitBy
from fedlsq.orchestrator.cli.options.output import OutputFlags
from fedlsq.orchestrator.cli.options.spec_flags import FlagsOf
from fedlsq.orchestrator.cli.options.study import AnalystFlags, ChosenSites
from fedlsq.orchestrator.cli.options.table_job import Tables, run_table_job
from fedlsq.orchestrator.cli.options.tables import TableFlags
from fedlsq.orchestrator.cli.terminal.output import exit_with
from fedlsq.orchestrator.results.drawing.plots import check_plottable
from fedlsq.shards.jobs.survival import SurvivalSpec
from fedlsq.solvers.errors import InputError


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
        if spec.check:
            raise InputError("--check takes no sums, so there is nothing for --plot to draw")
        check_plottable(plot)
    outcome = run_table_job(spec, tables, split_by, sites, study, reading, output)
    if plot is not None:
        outcome.plot(plot)
    exit_with(outcome)
