"""The command `fedlsq describe`. It imports pandas only when it runs."""

from typing import Annotated, Any

from typer import Argument

from fedlsq.orchestrator.cli.options.flatten import refuse_given
from fedlsq.orchestrator.cli.options.output import OutputFlags
from fedlsq.orchestrator.cli.options.spec_flags import FlagsOf
from fedlsq.orchestrator.cli.options.study import AnalystFlags, ChosenSites
from fedlsq.orchestrator.cli.options.tables import TableFlags
from fedlsq.orchestrator.cli.terminal.output import exit_with
from fedlsq.orchestrator.jobs.catalogue import make_job
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.local.run import LocalSettings, run_local
from fedlsq.shards.jobs.describe import DescribeSpec
from fedlsq.shards.locations import location


def describe(
    tables: Annotated[list[str] | None, Argument(metavar="TABLE...", help="One for each site.")] = None,
    *,
    choices: Annotated[dict[str, Any], FlagsOf(DescribeSpec)],
    sites: ChosenSites = None,
    study: AnalystFlags,
    reading: TableFlags,
    output: OutputFlags,
) -> None:
    """List the columns of tables, or of a study with --connect, with their counts, means and quartiles."""
    spec = DescribeSpec.of(choices)
    with output.listeners() as listeners:
        if tables:
            from fedlsq.orchestrator.local.table_sites import file_sites

            study.refuse_with_files(sites)
            own = file_sites([*map(location, tables)], reading.options())
            description = run_local(make_job(spec, Setting()), own, LocalSettings(listeners=listeners))
        else:
            refuse_given(reading, "needs tables here: in a study, each site reads its own")
            description = study.run(spec, sites, listeners)
    output.deliver(description)
    exit_with(description)
