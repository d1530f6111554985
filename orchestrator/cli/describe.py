"""The command `fedlsq describe`. It imports pandas only when it runs."""

from typing import Annotated, Any

from fedlsq.orchestrator.cli.options.local_tables import SplitBy
from fedlsq.orchestrator.cli.options.output import OutputFlags
from fedlsq.orchestrator.cli.options.spec_flags import FlagsOf
from fedlsq.orchestrator.cli.options.study import AnalystFlags, ChosenSites
from fedlsq.orchestrator.cli.options.table_job import Tables, run_table_job
from fedlsq.orchestrator.cli.options.tables import TableFlags
from fedlsq.orchestrator.cli.terminal.output import exit_with
from fedlsq.shards.jobs.describe import DescribeSpec


def describe(
    tables: Tables = None,
    *,
    split_by: SplitBy = None,
    choices: Annotated[dict[str, Any], FlagsOf(DescribeSpec)],
    sites: ChosenSites = None,
    study: AnalystFlags,
    reading: TableFlags,
    output: OutputFlags,
) -> None:
    """List the columns of tables, or of a study with --connect, with their counts, means and quartiles."""
    exit_with(run_table_job(DescribeSpec.of(choices), tables, split_by, sites, study, reading, output))
