"""The command `fedlsq margins`. It imports pandas only when it runs."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from fedlsq.orchestrator.cli.options.local_tables import SplitBy
from fedlsq.orchestrator.cli.options.output import OutputFlags
from fedlsq.orchestrator.cli.options.spec_flags import FlagsOf
from fedlsq.orchestrator.cli.options.study import AnalystFlags, ChosenSites
from fedlsq.orchestrator.cli.options.table_job import Tables, run_table_job
from fedlsq.orchestrator.cli.options.tables import TableFlags
from fedlsq.orchestrator.cli.terminal.output import exit_with
from fedlsq.shards.jobs.margins import MarginsSpec


def margins(
    model: Annotated[Path, Argument(metavar="MODEL", help="A file from `fit --out`.")],
    tables: Tables = None,
    *,
    split_by: SplitBy = None,
    choices: Annotated[dict[str, Any], FlagsOf(MarginsSpec)],
    sites: ChosenSites = None,
    study: AnalystFlags,
    reading: TableFlags,
    output: OutputFlags,
) -> None:
    """Give a saved model's adjusted means or risks at each value of a column, and compare them."""
    from fedlsq.orchestrator.jobs.saved_model import with_model
    from fedlsq.orchestrator.results.model import Model

    spec = with_model(MarginsSpec.of(choices), Model.load(model))
    exit_with(run_table_job(spec, tables, split_by, sites, study, reading, output))
