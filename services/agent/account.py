"""Sum up an audit log job by job: the account of what a site was asked, and of what left it."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fedlsq.messages.masked import NEW_KEY, PEERS, TRAITS
from fedlsq.messages.study import OFFER
from fedlsq.services.agent.audit_lines import Line, LoggedNote, RequestStep, read_lines
from fedlsq.solvers.errors import rule_of
from fedlsq.solvers.probes.sparse_factor import PATTERN

# A run is at least this many refused jobs of one analyst. Whoever searches for a value by its refusals has
# some jobs answered on the way, so a few others may lie between one refused job and the next.
SHORTEST_RUN = 3
MOST_BETWEEN = 2
# Damaged lines beyond so many are only counted.
_MOST_LISTED = 100
# The options of a single run's fit that its design shows.
_DESIGN_OPTIONS = ("family", "link", "weights", "subset")


@dataclass
class JobAccount:
    """All that the log says of one job of a study, or of one single run."""

    # The times of its first line, and of its last answer.
    started: str
    ended: str
    # A single run has neither a number nor an analyst.
    number: int | None = None
    analyst: str | None = None
    study: str | None = None
    # Its kind and options. Empty if the line that had them is lost.
    asked: dict[str, Any] = field(default_factory=dict)
    sites: list[str] = field(default_factory=list)
    # For each kind of answer but a refusal: how many left the site, and their size.
    answers: Counter[str] = field(default_factory=Counter)
    sizes: Counter[str] = field(default_factory=Counter)
    # How often the site gave each reason for not answering.
    reasons: Counter[str] = field(default_factory=Counter)
    # Whether no sum followed its last refusal. A fit may go on with a shorter step after one.
    was_stopped: bool = False
    requests: list[tuple[str, RequestStep]] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def rules(self) -> list[str]:
        """The site's rules that refused any part of it."""
        return list(dict.fromkeys(filter(None, map(rule_of, self.reasons))))

    @property
    def is_refused(self) -> bool:
        """Whether a rule or the operator stopped it, rather than a mistake such as a misspelt column."""
        is_denied = any(step.state == "denied" for _, step in self.requests)
        return self.was_stopped and (bool(self.rules) or is_denied)

    def add(self, time: str, line: Line) -> None:
        for remark in line.remarks:
            if remark not in self.remarks:
                self.remarks.append(remark)
        if line.request is not None:
            self.requests.append((time, line.request))
        kind = line.sent.kind
        if kind == "nothing":
            return
        self.ended = time
        if kind == "refusal":
            self.reasons[line.sent.reason] += 1
            self.was_stopped = True
            return
        self.answers[kind] += 1
        self.sizes[kind] += line.sent.bytes
        # The server goes on asking for reports after a refusal, to hear every site's.
        if kind != "report":
            self.was_stopped = False


class Account:
    """The jobs in the audit log at `path`, in the order in which they first appear.

    Attributes:
        damaged_count: How many lines could not be read.
        damaged_lines: The numbers of the first of those, from 1.
    """

    def __init__(self, path: Path) -> None:
        self.jobs: list[JobAccount] = []
        self.damaged_count = 0
        self.damaged_lines: list[int] = []
        # A server with a new or a restored folder uses numbers again, so a number alone names no job.
        self._by_note: dict[str, JobAccount] = {}
        self._latest_by_number: dict[tuple[int, str | None], JobAccount] = {}
        self._single_run: JobAccount | None = None
        self._last_question: dict[str, Any] = {}
        for time, line in read_lines(path, self._count_damage):
            self._job_of(time, line).add(time, line)

    def runs_of_refusals(self) -> list[list[JobAccount]]:
        """The refused jobs of each run. Single runs count as one analyst's, as the log names none."""
        by_analyst = defaultdict(list)
        for job in self.jobs:
            by_analyst[job.analyst].append(job)
        runs = [run for own in by_analyst.values() for run in _close_refusals(own)]
        return sorted((run for run in runs if len(run) >= SHORTEST_RUN), key=lambda run: run[0].started)

    def _count_damage(self, number: int) -> None:
        self.damaged_count += 1
        if len(self.damaged_lines) < _MOST_LISTED:
            self.damaged_lines.append(number)

    def _job_of(self, time: str, line: Line) -> JobAccount:
        if line.note is not None:
            job = self._job_of_note(time, line.note)
            # An operator may decide on an old job while a newer one with its number runs.
            if line.request is None:
                self._latest_by_number[line.note.id, line.note.analyst] = job
            return job
        if line.job is not None:
            key = line.job, line.analyst
            if key not in self._latest_by_number:
                self._latest_by_number[key] = self._new(time, number=line.job, analyst=line.analyst)
            job = self._latest_by_number[key]
        elif line.request is not None or line.asked.job is not None:
            return self._new(time)
        else:
            job = self._job_of_single_run(time, line.asked.question)
        if job.study is None and line.asked.question is not None:
            job.asked |= _asked_in(line.asked.question)
        return job

    def _job_of_note(self, time: str, note: LoggedNote) -> JobAccount:
        key = json.dumps([note.study, note.id, note.analyst, note.spec], sort_keys=True)
        if key not in self._by_note:
            asked = dict(note.spec)
            sites = asked.pop("sites", None)
            self._by_note[key] = job = self._new(
                time, number=note.id, analyst=note.analyst, study=note.study, asked=asked
            )
            job.sites = list(map(str, sites)) if isinstance(sites, list) else []
            self._latest_by_number.setdefault((note.id, note.analyst), job)
        return self._by_note[key]

    def _job_of_single_run(self, time: str, question: dict[str, Any] | None) -> JobAccount:
        """Single runs are told apart by the question that each kind of job begins with."""
        is_first = False
        if question is not None:
            is_first = _begins_a_run(question, self._last_question)
            self._last_question = question
        if is_first or self._single_run is None:
            self._single_run = self._new(time)
        return self._single_run

    def _new(self, time: str, **fields: Any) -> JobAccount:
        self.jobs.append(JobAccount(time, time, **fields))
        return self.jobs[-1]


def _close_refusals(jobs: list[JobAccount]) -> Iterator[list[JobAccount]]:
    """Divide the refused ones among one analyst's jobs wherever too many others lie between them."""
    run: list[JobAccount] = []
    between = 0
    for job in jobs:
        if not job.is_refused:
            between += 1
            continue
        if between > MOST_BETWEEN:
            yield run
            run = []
        run.append(job)
        between = 0
    yield run


def _begins_a_run(question: dict[str, Any], before: dict[str, Any]) -> bool:
    # A server of fedlsq 0.1, which asks for no traits, has the masks agreed before the job's first question.
    if NEW_KEY in question:
        return TRAITS not in question
    if PEERS in before and TRAITS not in before:
        return False
    if question.get("ask") == "kinds":
        return before.get("ask") != "names"
    return question.get("ask") in ("names", "columns") or _is_about_a_matrix(question)


def _is_about_a_matrix(question: dict[str, Any]) -> bool:
    """Whether this is the question for a matrix's size, which has no name of its own."""
    return not question.keys() & {"ask", OFFER, NEW_KEY, PEERS, PATTERN}


def _asked_in(question: dict[str, Any]) -> dict[str, Any]:
    """What a question shows of its job, for where the site was not told the job itself."""
    if _is_about_a_matrix(question):
        return {"kind": "solve"}
    if question.get("ask") == "columns":
        asked: dict[str, Any] = {"kind": "describe"}
        if isinstance(columns := question.get("columns"), list) and columns:
            asked["columns"] = [name for name in columns if isinstance(name, str)]
        return asked | _texts(question, ("by",))
    if not isinstance(question.get("formula"), str):
        return {}
    design = None
    with suppress(ValueError, TypeError, RecursionError):
        design = json.loads(question.get("design", ""))
    options = _texts(design, _DESIGN_OPTIONS) if isinstance(design, dict) else {}
    asked = {"kind": "fit", "formula": question["formula"], **options}
    if isinstance(design, dict) and isinstance(grid := design.get("grid"), dict):
        asked |= {name: grid[name] for name in ("every", "until") if isinstance(grid.get(name), float)}
        if grid.get("use") == "curves":
            asked["kind"] = "survival"
            asked.pop("family", None)
    return asked


def _texts(fields: dict[str, Any], names: tuple[str, ...]) -> dict[str, str]:
    return {name: fields[name] for name in names if isinstance(fields.get(name), str)}
