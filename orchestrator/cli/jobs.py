"""The command `fedlsq jobs`, with which an analyst lists, fetches and cancels jobs in a study."""

import json
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from fedlsq.messages.events import OPEN_STATES, JobStatus
from fedlsq.messages.text import job_title, printable
from fedlsq.orchestrator.cli.options.output import OutputFlags
from fedlsq.orchestrator.cli.options.study import AnalystFlags
from fedlsq.orchestrator.cli.terminal.output import exit_with
from fedlsq.orchestrator.jobs.catalogue import outcome_of
from fedlsq.solvers.errors import InputError

FORMAT_VERSION = 1


def jobs(
    number: Annotated[
        int | None, Argument(metavar="[ID]", min=0, max=2**62, help="Fetch this job's result.")
    ] = None,
    *,
    cancel: Annotated[bool, Option("--cancel", help="Cancel that job.")] = False,
    study: AnalystFlags,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save that job's result as JSON.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """List your jobs in a study, fetch a result, or cancel a job."""
    if number is None:
        if cancel or out is not None:
            raise InputError("--cancel and --out need the ID of a job")
        listed = study.session(lambda analyst: analyst.jobs())
        print(_json({"jobs": [_entry(job) for job in listed]}) if as_json else _table(listed))
        return
    if cancel:
        job = study.session(lambda analyst: analyst.cancel(number))
        if job.state != "cancelled":
            raise InputError(f"job {number} has already ended, as {job.state}")
    else:
        job, stored = study.session(lambda analyst: analyst.show(number))
        if job.state not in OPEN_STATES or out is not None:
            outcome = outcome_of(job, stored)
            OutputFlags(out, as_json).deliver(outcome)
            exit_with(outcome)
    print(_json(_entry(job)) if as_json else _table([job]))


def _entry(job: JobStatus) -> dict[str, Any]:
    """Return what --json prints about one job."""
    return job.model_dump(include={"id", "analyst", "state", "message", "submitted"}) | job.asked


def _json(values: dict[str, Any]) -> str:
    return json.dumps({"format_version": FORMAT_VERSION} | values)


def _table(listed: list[JobStatus]) -> str:
    """Lay out the jobs as text: a line for each, and below it the message of a job that is not done."""
    from fedlsq.orchestrator.results.layout import aligned

    if not listed:
        return "you have no jobs yet"
    # The titles are added after the alignment, as they may be long. A dot marks where each will start.
    rows = [["id", "state", "submitted", "job"]]
    for job in listed:
        submitted = time.strftime("%Y-%m-%d %H:%M", time.localtime(job.submitted))
        rows.append([str(job.id), job.state, submitted, "."])
    heading, *starts = aligned(rows, left=4)

    lines = [heading]
    for start, job in zip(starts, listed, strict=True):
        lines.append(start.removesuffix(".") + job_title(job.asked))
        if job.state != "done" and job.message:
            lines.append(" " * len(start) + job.message)
    return "\n".join(map(printable, lines))
