"""What a study's site asks of its operator, and the operator's decisions."""

import json
import sqlite3
import time
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, NamedTuple

from fedlsq.messages.jobs import JobNote
from fedlsq.services.agent.audit import Audit
from fedlsq.services.folder import Database
from fedlsq.shards.disclosure.refusal import Refusal
from fedlsq.solvers.errors import InputError

MOST_PENDING = 1000
# A request takes its job's number. If that is taken, it gets one above this, where no job will soon want it.
_FIRST_SPARE_NUMBER = 1000

# A request is "used" once the one job that it was for has run, and "expired" once it can have no effect.
State = Literal["pending", "accepted", "denied", "used", "expired"]


class About(StrEnum):
    """What a request asks for. An acceptance holds only within the request's `scope`."""

    # Under --approve, that one job may run within the limits. The scope is its list of columns.
    APPROVAL = "approval"
    # That the listed refusals are lifted, whenever that analyst asks for that job. The scope is the
    # version of the data.
    REFUSALS = "refusals"
    # That jobs may be answered on the updated table too. The scope names the table's rows.
    UPDATE = "update"
    # That jobs may be masked with other sites than before. The scope names both groups.
    SITES = "sites"
    # That all the jobs of a plan may run, whenever that analyst asks for them, and that their listed refusals
    # are lifted. The scope, which binds only the lifting, is the version of the data.
    PLAN = "plan"
    # That all limits are set aside for one run of a job. Only fedlsq 0.2 asked for this.
    ALL_LIMITS = "all limits"

    @property
    def is_for_one_job(self) -> bool:
        """Whether its acceptance holds only for the job that led to it, and not for a plan or a study."""
        return self not in (About.UPDATE, About.SITES, About.PLAN)

    @property
    def in_audit_log(self) -> str:
        """The words that complete "The operator was asked to"."""
        return {
            About.APPROVAL: "approve the job",
            About.REFUSALS: "lift the job's refusals",
            About.UPDATE: "accept an update of the data",
            About.SITES: "accept a change of the sites",
            About.PLAN: "accept a plan",
            About.ALL_LIMITS: "set all limits aside for the job",
        }[self]


class PlannedJob(NamedTuple):
    """One job in the request for a plan."""

    # The `content` of its note.
    content: str
    # What it is, and what would leave the site, in words.
    title: str
    words: str
    columns: list[str]
    # The refusals that it would meet on this site's own rows.
    refusals: tuple[Refusal, ...]
    # Whether it has been asked, and was refused on account of this site. That changes nothing that is lifted.
    was_refused: bool = False


@dataclass(frozen=True)
class OperatorRequest:
    """Something that waits for the operator's decision, or has had it."""

    id: int
    about: About
    state: State
    # The job that led to it.
    note: JobNote
    # What would leave the site, in words.
    words: str
    # What the analyst was told, if the job was refused.
    refusal: str
    # The refusals that an acceptance lifts.
    refusals: tuple[Refusal, ...]
    # See `About`. A request from fedlsq 0.2 has none.
    scope: str | None
    # The job, and the version of the data, on which an acceptance for a single run was spent.
    used_by: str | None
    time: float
    # For a plan, its jobs.
    jobs: tuple[PlannedJob, ...]


class Requests:
    """The requests in a site's store. Each new one and each decision also goes to the `audit` log."""

    def __init__(self, database: Database, audit: Audit | None = None) -> None:
        self._database = database
        self._audit = audit

    def all(self) -> list[OperatorRequest]:
        return self._where("1")

    def like(self, note: JobNote) -> list[OperatorRequest]:
        """Those about the same job of the same analyst, whenever it was asked for, oldest first."""
        return [each for each in self._where("content = ?", note.content) if each.about.is_for_one_job]

    def about(self, about: About) -> list[OperatorRequest]:
        return self._where("about = ?", about)

    def open_about(self, *abouts: About) -> list[OperatorRequest]:
        """Those that are pending, or are accepted and can still have an effect."""
        condition = "about = ? AND state IN ('pending', 'accepted') AND used_by IS NULL"
        return [each for about in abouts for each in self._where(condition, about)]

    def add(
        self,
        about: About,
        note: JobNote,
        scope: str,
        words: str,
        refusals: Sequence[Refusal] = (),
        jobs: Sequence[PlannedJob] = (),
    ) -> int:
        """Put a new request before the operator, and return its number. An earlier one never changes."""
        with self._database.writing() as connection:
            (pending,) = connection.execute(
                "SELECT count(*) FROM requests WHERE state = 'pending'"
            ).fetchone()
            if pending >= MOST_PENDING:
                raise InputError(f"{MOST_PENDING:,} requests already wait for its operator")
            number = note.id
            if self._where("id = ?", number):
                (highest,) = connection.execute("SELECT max(id) FROM requests").fetchone()
                number = max(highest, _FIRST_SPARE_NUMBER) + 1
            fields = {
                "id": number,
                "about": about,
                "state": "pending",
                "job": note.id,
                "content": note.content,
                "note": note.model_dump_json(exclude_defaults=True, exclude={"pool"}),
                "words": words,
                "refusal": refusals[0].message if refusals else "",
                "refusals": json.dumps(refusals),
                "jobs": json.dumps(jobs),
                "scope": scope,
                "time": time.time(),
            }
            places = ", ".join(f":{name}" for name in fields)
            connection.execute(f"INSERT INTO requests ({', '.join(fields)}) VALUES ({places})", fields)
            if self._audit is not None:
                self._audit.requested(number, about.in_audit_log, note)
        return number

    def decide(self, number: int, state: Literal["accepted", "denied"]) -> OperatorRequest:
        """Record the operator's decision. An acceptance that has been used stays used."""
        with self._database.writing() as connection:
            found = self._where("id = ?", number) if 0 <= number < 2**63 else []
            if not found:
                raise InputError(f"there is no request {number}")
            if found[0].state == "expired" and state == "accepted":
                raise InputError(
                    f"request {number} has expired, as its job was given up or the data has changed since: "
                    "if the analyst asks again, there will be a new one"
                )
            connection.execute("UPDATE requests SET state = ? WHERE id = ?", (state, number))
            if self._audit is not None:
                self._audit.decided(number, state, found[0].about.in_audit_log, found[0].note)
        return self._where("id = ?", number)[0]

    def spend(self, request: OperatorRequest, use: str) -> None:
        """Record the one job that an acceptance is good for."""
        with self._database.writing() as connection:
            connection.execute("UPDATE requests SET used_by = ? WHERE id = ?", (use, request.id))

    def mark_refused(self, plan: OperatorRequest, job: PlannedJob) -> None:
        jobs = [each._replace(was_refused=True) if each == job else each for each in plan.jobs]
        with self._database.writing() as connection:
            connection.execute("UPDATE requests SET jobs = ? WHERE id = ?", (json.dumps(jobs), plan.id))

    def bind(self, request: OperatorRequest, scope: str) -> None:
        """Give a scope to a request from fedlsq 0.2."""
        with self._database.writing() as connection:
            connection.execute("UPDATE requests SET scope = ? WHERE id = ?", (scope, request.id))

    def expire(self, numbers: Sequence[int]) -> None:
        if numbers:
            with self._database.writing() as connection:
                query = "UPDATE requests SET state = 'expired' WHERE id = ? AND state != 'denied'"
                connection.executemany(query, [(number,) for number in numbers])

    def _where(self, condition: str, *values: object) -> list[OperatorRequest]:
        rows = self._database.read(f"SELECT * FROM requests WHERE {condition} ORDER BY time, id", *values)
        return list(map(_request_of, rows))


def _request_of(row: sqlite3.Row) -> OperatorRequest:
    is_used = row["state"] == "accepted" and row["used_by"] is not None
    return OperatorRequest(
        id=row["id"],
        about=About(row["about"]),
        state="used" if is_used else row["state"],
        note=JobNote.model_validate_json(row["note"]),
        words=row["words"],
        refusal=row["refusal"],
        refusals=_refusals_of(json.loads(row["refusals"])),
        scope=row["scope"],
        used_by=row["used_by"],
        time=row["time"],
        jobs=tuple(
            PlannedJob(content, title, words, columns, _refusals_of(refusals), was_refused)
            for content, title, words, columns, refusals, was_refused in json.loads(row["jobs"])
        ),
    )


def _refusals_of(stored: list[list[str]]) -> tuple[Refusal, ...]:
    return tuple(Refusal(*fields) for fields in stored)
