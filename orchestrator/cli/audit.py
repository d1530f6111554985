"""`fedlsq audit`, which turns a site's audit log into an account for a data protection officer."""

import json
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from fedlsq.messages.text import job_title, name_some, printable
from fedlsq.orchestrator.cli.terminal.output import log
from fedlsq.services.agent.audit import log_path
from fedlsq.services.folder import AUDIT_FILE
from fedlsq.solvers.errors import InputError, rule_name, rule_of

if TYPE_CHECKING:
    from fedlsq.services.agent.account import Account, JobAccount

FORMAT_VERSION = 1
# Any other kind of answer goes by the name that it has in the log.
_ANSWER_NAMES = {"report": "reports", "sum": "unmasked sums", "masked sum": "masked sums"}
# What happened is padded to this width at most, so that one long story does not widen every line.
_STORY_WIDTH = 60


def audit(
    place: Annotated[
        Path, Argument(metavar="DIR", help="The agent's --study folder, or the file that it had as --audit.")
    ],
    *,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """At a site: list each job, what left the site for it, and who decided what."""
    from fedlsq.services.agent.account import Account

    path = log_path(place) if place.is_dir() else place
    if path == place / AUDIT_FILE and not path.exists():
        raise InputError(
            f"{place} has no {AUDIT_FILE}: give an agent's --study folder, or the file that it had as --audit"
        )
    account = Account(path)
    if as_json:
        print(json.dumps(_document(account)))
        if account.damaged_count:
            log(f"warning: {_damage(account)}")
    else:
        for line in _lines(account):
            print(printable(line))


# ---- As JSON ----


def _document(account: "Account") -> dict[str, Any]:
    runs = [
        {
            "analyst": run[0].analyst,
            "jobs": [job.number for job in run],
            "started": run[0].started,
            "ended": run[-1].ended,
        }
        for run in account.runs_of_refusals()
    ]
    return {
        "format_version": FORMAT_VERSION,
        "jobs": [_entry(job) for job in account.jobs],
        "runs_of_refusals": runs,
        "damaged": {"count": account.damaged_count, "lines": account.damaged_lines},
    }


def _entry(job: "JobAccount") -> dict[str, Any]:
    return {
        "job": job.number,
        "study": job.study,
        "analyst": job.analyst,
        "started": job.started,
        "ended": job.ended,
        "asked": job.asked,
        "sites": job.sites,
        "sent": [
            {"kind": kind, "count": count, "bytes": job.sizes[kind]} for kind, count in job.answers.items()
        ],
        "refused": job.is_refused,
        "refusals": [
            {"rule": rule_of(reason), "reason": reason, "count": count}
            for reason, count in job.reasons.items()
        ],
        "requests": [{"time": time, **step.model_dump()} for time, step in job.requests],
        "remarks": job.remarks,
    }


# ---- As text ----


def _lines(account: "Account") -> Iterator[str]:
    if account.jobs:
        yield from _table(account.jobs)
        yield ""
    yield _totals(account.jobs)
    for run in account.runs_of_refusals():
        yield _run_in_words(run)
    if account.damaged_count:
        yield f"warning: {_damage(account)}"


def _table(jobs: "list[JobAccount]") -> Iterator[str]:
    from fedlsq.orchestrator.results.layout import aligned

    # The analyst's text comes last on its line, where it cannot pose as another column.
    titles = ["asked", *(job_title(job.asked) or "(not in the log)" for job in jobs)]
    stories = ["what happened", *(printable("; ".join(_story(job))) for job in jobs)]
    width = min(max(map(len, stories)), _STORY_WIDTH)
    # A dot marks where each story will start.
    rows = [["time (UTC)", "job", "analyst", "."]]
    for job in jobs:
        number = "-" if job.number is None else str(job.number)
        rows.append([_minute(job.started), number, job.analyst or "-", "."])
    for start, story, title in zip(aligned(rows, left=4), stories, titles, strict=True):
        yield f"{start.removesuffix('.')}{story.ljust(width)} | {title}"


def _story(job: "JobAccount") -> Iterator[str]:
    """Yield what left the site for a job, what was refused, and what the operator decided."""
    sent = [f"{_ANSWER_NAMES.get(kind, kind)} ({count:,})" for kind, count in job.answers.items()]
    yield f"sent {', '.join(sent) or 'no data'}"
    if job.rules:
        rules = " and the ".join(map(rule_name, job.rules))
        yield f"REFUSED by the {rules}" if job.was_stopped else f"went on after a refusal by the {rules}"
    if others := [reason for reason in job.reasons if rule_of(reason) is None]:
        yield f"did not answer: {name_some(others, 3)}"
    decided = {step.id for _, step in job.requests if step.state != "pending"}
    for time, step in job.requests:
        request = f"request {step.id} to {step.about}"
        if step.state != "pending":
            yield f"{step.by or 'an unknown user'} {step.state} {request} on {_minute(time)}"
        elif step.id not in decided:
            yield f"no decision on {request}"
    yield from job.remarks


def _totals(jobs: "list[JobAccount]") -> str:
    if not jobs:
        return "the log holds no job"
    kinds = Counter(kind for job in jobs for kind in job.answers if kind != "report")
    parts = [f"{count:,} sent {_ANSWER_NAMES.get(kind, kind)}" for kind, count in kinds.items()]
    parts.append(f"{sum(job.is_refused for job in jobs):,} refused")
    return f"{len(jobs):,} {'job' if len(jobs) == 1 else 'jobs'}: {', '.join(parts)}"


def _run_in_words(run: "list[JobAccount]") -> str:
    span = f"between {_minute(run[0].started)} and {_minute(run[-1].ended)}"
    if run[0].analyst is None:
        return f"a run of refusals: {len(run):,} single runs were refused {span}"
    numbers = name_some([job.number for job in run], 20)
    return f"a run of refusals: {run[0].analyst} had {len(run):,} jobs refused {span} (jobs {numbers})"


def _damage(account: "Account") -> str:
    count, shown = account.damaged_count, account.damaged_lines[:10]
    which = f"line {shown[0]} is" if count == 1 else f"{count:,} lines are"
    where = "" if count == 1 else f" (lines {name_some(shown)}{' and more' if count > len(shown) else ''})"
    return f"{which} damaged or from a newer release{where}, so more may have left the site than is listed"


def _minute(time: str) -> str:
    return time[: len("2000-01-01T00:00")].replace("T", " ")
