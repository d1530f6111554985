"""The command `fedlsq run`, which runs an analysis plan. It imports pandas only when it runs."""

import json
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from fedlsq.orchestrator.cli.options.flatten import refuse_given
from fedlsq.orchestrator.cli.options.study import NO_DATA, AnalystFlags
from fedlsq.orchestrator.cli.options.tables import TableFlags
from fedlsq.orchestrator.cli.terminal import records
from fedlsq.orchestrator.cli.terminal.output import BAD_INPUT, FEDERATION_FAILED, exit_code, log, log_result
from fedlsq.shards.locations import location
from fedlsq.solvers.errors import InputError

if TYPE_CHECKING:
    from fedlsq.orchestrator.plans.result import PlanJob, PlanResult


def run(
    plan: Annotated[Path, Argument(metavar="PLAN", help="A text file with a command on each line.")],
    tables: Annotated[list[str] | None, Argument(metavar="TABLE...", help="One for each site.")] = None,
    *,
    out: Annotated[Path, Option(metavar="DIR", help="Write the results and report.html here.")],
    check: Annotated[
        bool, Option("--check", help="Take no sums and write nothing: only say what would be refused.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print every job's result in one JSON object.")] = False,
    study: AnalystFlags,
    reading: TableFlags,
) -> None:
    """Run a plan of commands on tables, or in a study with --connect, and write a report."""
    from fedlsq.orchestrator.cli.plans.plan_file import read_plan
    from fedlsq.orchestrator.local.table_sites import file_sites
    from fedlsq.orchestrator.plans.in_study import run_in_study
    from fedlsq.orchestrator.plans.on_files import run_on_files
    from fedlsq.orchestrator.plans.plan_run import PlanRun

    checked = read_plan(plan, out, tables or None)
    progress = PlanRun(checked, out, check, log)
    if tables:
        study.refuse_with_files(None)
        result = run_on_files(progress, file_sites([*map(location, tables)], reading.options()))
    else:
        refuse_given(reading, "needs tables here: in a study, each site reads its own")
        result = study.session(partial(run_in_study, progress), NO_DATA, log=_log_waits)
    if records.are_on():
        _log_results(result)
    if as_json:
        print(json.dumps(result.to_dict(), allow_nan=False))
        for warning in result.warnings:
            log(f"warning: {warning}")
    else:
        print(result.summary())
    if any(job.state != "done" for job in result.jobs):
        raise Exit(max(map(_exit_code, result.jobs)))


def _log_results(result: "PlanResult") -> None:
    """Write a record for each job, and then one for the run."""
    for job in result.jobs:
        # A program needs a model's very text to hand it back, and cannot cut that out of the run's JSON.
        log_result(job.result, json=json.dumps(job.to_dict()["result"]), warnings=job.warnings)
    log_result(result, warnings=result.warnings)


def _log_waits(line: str) -> None:
    """Say what a job is waiting for, under its line of the progress."""
    if not line.startswith("submitted"):
        log(f"    {line}")


def _exit_code(job: "PlanJob") -> int:
    """The code with which the job's own command would have exited."""
    if job.error is None:
        return exit_code(job.result)
    return BAD_INPUT if isinstance(job.error, InputError) else FEDERATION_FAILED
