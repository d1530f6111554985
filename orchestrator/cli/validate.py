"""The command `fedlsq validate`. It imports pandas only when it runs."""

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
from fedlsq.shards.jobs.validate import ValidateSpec
from fedlsq.solvers.errors import InputError


def validate(
    model: Annotated[Path, Argument(metavar="MODEL", help="A file from `fit --out`.")],
    tables: Tables = None,
    *,
    split_by: SplitBy = None,
    choices: Annotated[dict[str, Any], FlagsOf(ValidateSpec)],
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the calibration into a .png, .svg or .pdf file.")
    ] = None,
    sites: ChosenSites = None,
    study: AnalystFlags,
    reading: TableFlags,
    output: OutputFlags,
) -> None:
    """Judge a saved model's predictions on tables, or in a study with --connect."""
    from fedlsq.orchestrator.jobs.saved_model import with_model
    from fedlsq.orchestrator.results.model import Model

    spec = with_model(ValidateSpec.of(choices), Model.load(model))
    if plot is not None:
        if not spec.check and not spec.parsed_formula().kind.response.is_share:
            raise InputError("--plot draws the calibration of a yes-or-no outcome, and this model has none")
        check_plot(plot, is_check=spec.check)
    outcome = run_table_job(spec, tables, split_by, sites, study, reading, output)
    if plot is not None:
        outcome.plot(plot)
    exit_with(outcome)
