"""What the commands that run one job on tables, or else in a study, have in common."""

from typing import Annotated, Any

from typer import Argument

from fedlsq.orchestrator.cli.options.flatten import refuse_given
from fedlsq.orchestrator.cli.options.local_tables import local_sites
from fedlsq.orchestrator.cli.options.output import OutputFlags
from fedlsq.orchestrator.cli.options.study import AnalystFlags
from fedlsq.orchestrator.cli.options.tables import TableFlags
from fedlsq.orchestrator.cli.terminal.output import with_notices
from fedlsq.orchestrator.jobs.catalogue import make_job
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.local.run import LocalSettings, run_local
from fedlsq.shards.jobs.spec import Spec
from fedlsq.solvers.errors import InputError

Tables = Annotated[list[str] | None, Argument(metavar="TABLE...", help="One for each site.")]


def run_table_job(
    spec: Spec,
    tables: list[str] | None,
    split_by: str | None,
    sites: str | None,
    study: AnalystFlags,
    reading: TableFlags,
    output: OutputFlags,
) -> Any:
    """Run a job on the tables, or without any in the study. Print and save its result, and return it."""
    # Making the job shows a wrong choice at once, before a file is read or a server is asked.
    make_job(spec, Setting())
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
    return outcome
