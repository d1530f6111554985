"""A site in a study: it answers for one job at a time, as far as its operator and its memory allow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

from pydantic import ValidationError

from fedlsq.messages.jobs import JobNote
from fedlsq.messages.study import OFFER, PENDING, VERSION
from fedlsq.messages.text import name_some
from fedlsq.services.agent.job_permit import JobPermit
from fedlsq.services.agent.requests import OperatorRequest, Requests
from fedlsq.services.agent.site_data import SiteData
from fedlsq.shards.disclosure.refusal import RefusalError
from fedlsq.shards.disclosure.traits import Traits
from fedlsq.shards.jobs.catalogue import job_names
from fedlsq.shards.site import Site
from fedlsq.shards.survey import FINAL
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Report, Request, Survey
from fedlsq.solvers.sums.rows import Rows

if TYPE_CHECKING:
    from fedlsq.services.agent.memory import Verdict
    from fedlsq.shards.table_site import TableSite


@dataclass(frozen=True)
class StudyRules:
    needs_approval: bool = False
    # Whether two jobs may not differ by a few rows even through missing values.
    strict_missing: bool = False


@dataclass
class _Job:
    note: JobNote
    permit: JobPermit
    site: Site
    # The request by which the operator has set the limits aside for it.
    waiver: OperatorRequest | None
    # The memory's, on a design. No other job can add to the memory while this one is current.
    verdict: "tuple[str, Verdict] | None" = None
    remembered: str | None = None
    is_listed: bool = False


class StudySite:
    """A `Site`, once `admit` has let a query in."""

    def __init__(
        self,
        name: str,
        site_data: SiteData,
        requests: Requests,
        rules: StudyRules,
        log: Callable[[str], None],
    ) -> None:
        self._name, self._site_data, self._requests, self._rules, self._log = (
            name,
            site_data,
            requests,
            rules,
            log,
        )
        # The job of the latest query, whether or not it was let in.
        self.note: JobNote | None = None
        # What the audit log should say beside the next answer.
        self.remarks: list[str] = []
        self._job: _Job | None = None
        self._job_text = ""
        # The job whose rounds the site is counting.
        self._counted: tuple[int, str] | None = None

    def admit(self, query: Request | Survey) -> Report | None:
        """The answer, where the query is an offer. Raises if it is not to be answered at all."""
        if query.scope is None:
            self.note = None
            raise InputError("it was started for a study, and this server runs a single job")
        is_offer = isinstance(query, Survey) and OFFER in query.question
        if is_offer or self._job is None or query.scope.job != self._job_text:
            self._take_up(query.scope.job, is_offer)
        if self._job is None:
            if is_offer:
                return {PENDING: True}
            raise InputError("its operator has not accepted this job")
        if is_offer:
            return {VERSION: self._site_data.version}
        self.check_unchanged()
        self._job.permit.check(query)
        return None

    def check_unchanged(self) -> None:
        self._site_data.check_unchanged()

    def refused(self, error: RefusalError) -> None:
        job = self._job
        if job is not None and not job.is_listed and job.permit.job.can_be_waived:
            job.is_listed = True
            number = self._requests.add(job.note, job.permit.words(), str(error))
            self._log(f"job {job.note.id} is listed as request {number}, which `fedlsq requests` can accept")

    def is_strict(self) -> bool:
        return self._current.waiver is None

    def digest(self) -> bytes:
        return self._site_data.site.digest()

    def describe(self, question: Report) -> Report:
        report = self._current.site.describe(question)
        if isinstance(design := question.get(FINAL), str):
            self._consult_memory(design, records=False)
        return report

    def rows(self, design: str | None) -> Rows:
        rows = self._current.site.rows(design)
        if design is not None and design != self._current.remembered:
            # Only now, so that another site's refusal does not use it up.
            if (waiver := self._current.waiver) is not None:
                self._requests.spend(waiver, self._use(self._current.note))
            self._consult_memory(design, records=True)
            self._current.remembered = design
        return rows

    def traits(self, design: str | None) -> Traits:
        traits = self._current.site.traits(design)
        if not traits.has_rows and self.is_strict() and self._current.site.rows(design).chosen_out:
            raise RefusalError(
                "secure-sum", "the job leaves it no rows, so the total would be of fewer sites"
            )
        return traits

    @property
    def _current(self) -> _Job:
        assert self._job is not None
        return self._job

    def _take_up(self, text: str, is_offer: bool) -> None:
        before, self._job, self.note, self._job_text = self._job, None, None, text
        try:
            self.note = note = JobNote.model_validate_json(text)
        except ValidationError:
            raise InputError("it does not understand the job: upgrade fedlsq there") from None
        requests = self._requests.like(note)
        if is_offer:
            may_run = not self._rules.needs_approval or any(each.state == "accepted" for each in requests)
            self._site_data.refresh(starts_job=may_run and self._counted != (note.id, note.content))
        elif note.versions.get(self._name) != self._site_data.version:
            raise InputError("its data changed during the job: ask again")
        elif before is not None and (before.note.id, before.note.content) == (note.id, note.content):
            self._job = before
            return
        table_site = self._site_data.table_site
        permit = JobPermit(note, [] if table_site is None else table_site.visible)
        has_table = table_site is not None
        if permit.job.needs_table != has_table:
            held = "a table" if has_table else "a matrix"
            raise InputError(f"it holds {held}, which is for {' and '.join(job_names(has_table))}")
        waivers = [each for each in requests if each.refusal and each.state == "accepted"]
        waiver = next(
            (each for use in (self._use(note), None) for each in waivers if each.used_by == use), None
        )
        if waiver is not None:
            self.remarks.append(f"the limits are set aside, by request {waiver.id}")
        if waiver is not None or self._is_accepted(note, permit, requests):
            site = (
                table_site.without_limits(permit.job.columns)
                if table_site and waiver
                else self._site_data.site
            )
            self._job = _Job(note, permit, site, waiver)
            if table_site is not None and self._counted != (note.id, note.content):
                self._counted = note.id, note.content
                table_site.begin_job()

    def _use(self, note: JobNote) -> str:
        return f"{note.id} {self._site_data.version}"

    def _is_accepted(self, note: JobNote, permit: JobPermit, requests: list[OperatorRequest]) -> bool:
        own = next((each for each in requests if each.note.id == note.id), None)
        if own is not None and own.state == "denied":
            raise InputError("its operator has denied this job")
        if own is None and self._rules.needs_approval:
            number = self._requests.add(note, permit.words())
            self._log(
                f"job {note.id}, from {note.analyst}, waits for you as request {number}: "
                "see `fedlsq requests`"
            )
        return not self._rules.needs_approval or (own is not None and own.state == "accepted")

    def _consult_memory(self, design: str, records: bool) -> None:
        job, memory = self._current, self._site_data.memory
        if memory is None or (table_site := self._site_data.table_site) is None:
            return
        if job.verdict is None or job.verdict[0] != design:
            row_sets = cast("TableSite", job.site).row_sets(design)
            job.verdict = (
                design,
                memory.judge(row_sets, table_site.limits.min_level_rows, self._rules.strict_missing),
            )
        verdict = job.verdict[1]
        if verdict.refusal is not None and job.waiver is None:
            raise verdict.refusal
        if records:
            memory.remember(job.note.id, verdict.new_sets)
            if verdict.near_jobs:
                remark = (
                    "through missing values, its rows differ by very few from those of job "
                    f"{name_some(verdict.near_jobs)}"
                )
                self.remarks.append(remark)
                self._log(f"job {job.note.id}: {remark}")
