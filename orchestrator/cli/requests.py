"""`fedlsq requests`, with which a site's operator sees what is asked of the site, and decides."""

import json
import shlex
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from fedlsq.messages.text import job_title, name_some, printable
from fedlsq.services.agent.audit import Audit
from fedlsq.services.agent.job_permit import IN_SPITE_OF_MASKS
from fedlsq.services.agent.plans import FEW_PATIENTS
from fedlsq.services.agent.requests import About, OperatorRequest, PlannedJob, Requests
from fedlsq.services.agent.store import open_site_database
from fedlsq.services.folder import SITE_FILE
from fedlsq.shards.disclosure.gate import FEW_PATIENTS_KEY
from fedlsq.shards.disclosure.refusal import MEMORY, TOO_FEW_ROWS, Refusal, as_sentence
from fedlsq.solvers.errors import InputError, rule_name

FORMAT_VERSION = 1
# A job of a plan shows so many of its refusals.
_MOST_REASONS = 5
_RULES_ON_SMALL_SETS = ("min-level-rows", "min-rows-per-parameter", MEMORY)


def requests(
    folder: Annotated[Path, Argument(metavar="DIR", help="The agent's --study folder.")],
    *,
    accept: Annotated[int | None, Option(metavar="ID", help="Accept this request.")] = None,
    deny: Annotated[int | None, Option(metavar="ID", help="Deny it, or take an acceptance back.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """At a site: see who asks for what, and accept or deny it."""
    if accept is not None and deny is not None:
        raise InputError("give --accept or --deny, not both")
    if not (folder / SITE_FILE).is_file():
        raise InputError(f"{folder} is not the --study folder of an agent")
    with closing(open_site_database(folder)) as database:
        if accept is not None:
            listed = [Requests(database, Audit.for_operator(folder)).decide(accept, "accepted")]
        elif deny is not None:
            listed = [Requests(database, Audit.for_operator(folder)).decide(deny, "denied")]
        else:
            listed = Requests(database).all()
    if as_json:
        print(json.dumps({"format_version": FORMAT_VERSION, "requests": [*map(_entry, listed)]}))
    elif not listed:
        print("nothing has been asked that needs you")
    else:
        # What waits comes last, where the eye falls.
        ordered = sorted(listed, key=lambda request: request.state == "pending")
        print("\n\n".join("\n".join(map(printable, _lines(request, folder))) for request in ordered))


def _entry(request: OperatorRequest) -> dict[str, Any]:
    note = request.note
    asked = note.spec.as_asked()
    if request.about is About.PLAN:
        jobs = [
            {
                "title": job.title,
                "leaves": job.words,
                "refused": job.was_refused,
                "refusals": _refusal_entries(job.refusals),
            }
            for job in request.jobs
        ]
        asked = {"kind": "plan", "sites": note.spec.sites, "jobs": jobs}
    return {
        "id": request.id,
        "analyst": note.analyst,
        "state": request.state,
        "job": note.id,
        "time": request.time,
        **asked,
        "masked": note.masked,
        "leaves": request.words,
        "refusal": request.refusal or None,
        "about": request.about,
        "refusals": _refusal_entries(request.refusals),
    }


def _refusal_entries(refusals: Iterable[Refusal]) -> list[dict[str, str]]:
    return [{"rule": each.rule, "facts": each.facts or each.cause} for each in refusals]


def _lines(request: OperatorRequest, folder: Path) -> Iterator[str]:
    """Describe a request: in full while it can have an effect, and otherwise in one line."""
    note = request.note
    when = time.strftime("%Y-%m-%d %H:%M", time.localtime(request.time))
    asked = f"{note.analyst} asked on {when} to {job_title(note.spec.as_asked())}"
    heading = f"request {request.id}, {request.state}"
    if request.about is About.UPDATE:
        yield f"{heading}: an update of this site's data, which came up when {asked}"
    elif request.about is About.SITES:
        yield f"{heading}: a change of the study's sites, which came up when {asked}"
    elif request.about is About.PLAN:
        yield f"{heading}: {note.analyst} sent on {when} a plan of {len(request.jobs):,} jobs"
    else:
        yield f"{heading}: {asked}"
    if request.state not in ("pending", "accepted"):
        return
    if request.state == "pending":
        yield f"  {request.words}"
    if request.about is About.REFUSALS:
        yield "  It was refused for these reasons. The levels and counts here have not left this site."
        yield from (f"  - {reason}" for reason in _reasons(request.refusals))
    elif request.about is About.PLAN and request.state == "pending":
        yield from _plan_lines(request.jobs)
    elif request.about is About.ALL_LIMITS:
        yield f"  It was {request.refusal}."
    yield f"  {_effect(request)}"
    if request.state == "pending":
        command = f"fedlsq requests {shlex.quote(str(folder))}"
        yield f"  {command} --accept {request.id}    (or --deny {request.id})"


def _plan_lines(jobs: Sequence[PlannedJob]) -> Iterator[str]:
    """List a plan's jobs, each with what it would show of this site's patients beyond the limits."""
    over_limit = sum(any(each.key != FEW_PATIENTS_KEY for each in job.refusals) for job in jobs)
    refused = [number for number, job in enumerate(jobs, 1) if job.was_refused]
    if over_limit:
        yield (
            f"  Jobs that break a limit on this site's rows alone: {over_limit:,}. With --pool-limits, those "
            "that pass on the total need no acceptance. The levels and counts below stay at this site."
        )
    else:
        yield "  None of the jobs breaks a limit on this site's rows."
    if refused:
        yield f"  Refused so far on account of this site's patients: {name_some(refused, 200)}."
    for number, job in enumerate(jobs, 1):
        has_few = any(each.key == FEW_PATIENTS_KEY for each in job.refusals)
        yield f"  {number:>3}. {job.title}{' *' if has_few else ''}{'   REFUSED' if job.was_refused else ''}"
        if IN_SPITE_OF_MASKS in job.words:
            yield f"       {job.words[job.words.index(IN_SPITE_OF_MASKS) :]}"
        reasons = _reasons([each for each in job.refusals if each.key != FEW_PATIENTS_KEY])
        yield from (f"       - {reason}" for reason in reasons[:_MOST_REASONS])
        if len(reasons) > _MOST_REASONS:
            yield f"       - and {len(reasons) - _MOST_REASONS:,} more, which --json lists."
    if any(each.key == FEW_PATIENTS_KEY for job in jobs for each in job.refusals):
        yield (
            f"  * The job has fewer than {FEW_PATIENTS} patients here. It may set single ones apart in "
            "further ways, in its terms or its rounds, so that their values show. Accepting allows that."
        )


def _reasons(refusals: Sequence[Refusal]) -> list[str]:
    """Say what a job would show. If it has too few patients here at all, that covers each set of them."""
    if any(each.key == TOO_FEW_ROWS for each in refusals):
        refusals = [each for each in refusals if each.rule not in _RULES_ON_SMALL_SETS]
    said = (f"{rule_name(each.rule)}: {as_sentence(each.facts or each.cause)}" for each in refusals)
    return list(dict.fromkeys(said))


def _effect(request: OperatorRequest) -> str:
    """Say what an acceptance of the request allows."""
    analyst = request.note.analyst
    match request.about:
        case About.APPROVAL:
            return "An acceptance lets this one job run, within this site's limits."
        case About.REFUSALS:
            return (
                f"An acceptance lifts these refusals and no others, whenever {analyst} asks for this job, "
                "until the data changes."
            )
        case About.UPDATE:
            return (
                "An acceptance lets every job go on with the updated data, within this site's other limits."
            )
        case About.SITES:
            return "An acceptance lets every job go on with the new group of sites."
        case About.PLAN:
            return (
                f"An acceptance lets {analyst} run these jobs as often as wished, and lifts the plan's "
                "refusals until the data changes."
            )
        case About.ALL_LIMITS:
            return f"An acceptance lets {analyst} ask for it one more time, with all limits set aside."
