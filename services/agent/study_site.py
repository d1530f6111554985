"""A site in a study: it answers for one job at a time, as far as its operator and its memory allow."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, cast

from pydantic import ValidationError

from fedlsq.messages.jobs import JobNote
from fedlsq.messages.pool import POOL, RESTARTED
from fedlsq.messages.study import FORMER_SITES, LOST_ROWS, OFFER, OPEN_JOBS, PENDING, PLAN_JOBS, VERSION
from fedlsq.messages.text import name_some
from fedlsq.services.agent.decisions import Decisions, expire_for_ended_jobs, expire_for_other_data
from fedlsq.services.agent.job_permit import JobPermit
from fedlsq.services.agent.plans import Plans
from fedlsq.services.agent.requests import About, Requests
from fedlsq.services.agent.site_data import SiteData
from fedlsq.services.agent.site_group import SiteGroup
from fedlsq.services.masking.masking_group import MaskPolicy
from fedlsq.shards.disclosure.gate import Gate, OpenGate, Recollection
from fedlsq.shards.disclosure.refusal import MEMORY, NO_ROWS_LEFT, SITES, UPDATE, Refusal, as_sentence
from fedlsq.shards.disclosure.traits import Traits
from fedlsq.shards.jobs.catalogue import job_names
from fedlsq.shards.site import Site
from fedlsq.solvers.errors import TOO_FAR, InputError
from fedlsq.solvers.exchange import Report, Request, Survey
from fedlsq.solvers.sums.rows import Rows

if TYPE_CHECKING:
    from fedlsq.services.agent.memory import Verdict
    from fedlsq.services.agent.pool_seat import PoolSeat
    from fedlsq.shards.disclosure.sketches import Elsewhere
    from fedlsq.shards.disclosure.statement import Statement
    from fedlsq.shards.table_site import TableSite


@dataclass(frozen=True)
class StudyRules:
    """The options of `fedlsq agent` that only a study has."""

    needs_approval: bool = False
    # Whether two jobs may not differ by a few rows even through missing values.
    strict_missing: bool = False
    pool_limits: bool = False
    plans_only: bool = False


@dataclass
class _Job:
    """The job that the site has taken up."""

    note: JobNote
    permit: JobPermit
    decisions: Decisions
    gate: Gate
    site: Site
    # The memory's verdicts on statements that have passed, and whose sums have not yet left.
    verdicts: "list[Verdict]" = field(default_factory=list)
    # Its offer to join the job's pool, if it has made one.
    seat: "PoolSeat | None" = None
    has_started: bool = False
    has_summed: bool = False
    # The keys of the refusals that the operator has a request for.
    listed: set[str] = field(default_factory=set)
    # The request for a round that went too far. It is needless if the fit goes on with a shorter step.
    request_for_step: int | None = None


class StudySite:
    """A `Site`, once `admit` has let a query in."""

    def __init__(
        self,
        name: str,
        site_data: SiteData,
        requests: Requests,
        rules: StudyRules,
        masks: MaskPolicy,
        log: Callable[[str], None],
    ) -> None:
        self._name = name
        self._site_data = site_data
        self._requests = requests
        self._rules = rules
        self._masks = masks
        self._plans = Plans(name, site_data, requests, rules.strict_missing, log)
        self._group = SiteGroup(name, site_data.database)
        self._log = log
        # The job of the latest query, whether or not it was let in.
        self.note: JobNote | None = None
        # What the audit log should say beside the next answer.
        self.remarks: list[str] = []
        self._job: _Job | None = None
        self._job_text = ""
        # The latest job that was let in. Its count of rounds goes on if it is offered again.
        self._latest: _Job | None = None
        self._expire_old_requests()

    # ---- Letting a query in ----

    def admit(self, query: Request | Survey) -> Report | None:
        """Return the answer if the query is an offer, and else None. Raises if it is not to be answered."""
        if query.scope is None:
            self.note = None
            raise InputError("it was started for a study, and this server runs a single job")
        if isinstance(query, Survey) and OFFER in query.question:
            return self._answer_offer(query.scope.job, query.question)
        if self._job is None or query.scope.job != self._job_text:
            before = self._job
            self._take_up_running(self._read_note(query.scope.job), before)
        job = self._job
        if job is None:
            raise InputError("its operator has not accepted this job")
        self.check_unchanged()
        job.permit.check(query)
        if not job.has_started:
            self._check_group()
            job.decisions.job_starts()
            job.has_started = True
        if job.seat is not None:
            job.seat.admit(query, self._current_note, job.permit)
        elif self._name in self._current_note.pool:
            raise InputError(RESTARTED)
        return None

    def check_unchanged(self) -> None:
        self._site_data.check_unchanged()

    def _read_note(self, text: str) -> JobNote:
        """Leave the current job for the one that a query names."""
        self._job, self.note, self._job_text = None, None, text
        try:
            self.note = JobNote.model_validate_json(text)
        except ValidationError:
            raise InputError("it does not understand the job: upgrade fedlsq there") from None
        return self.note

    def _answer_offer(self, text: str, offer: Report) -> Report:
        note = self._read_note(text)
        open_jobs = offer.get(OPEN_JOBS)
        if isinstance(open_jobs, list):
            expire_for_ended_jobs(self._requests, note.study, open_jobs)
            if note.id not in open_jobs:
                return {PENDING: True}
        self._refresh_data(note)
        plan = offer.get(PLAN_JOBS)
        if isinstance(plan, list):
            self._plans.take_note(note, plan)
        self._take_up(note)
        if self._job is None:
            return {PENDING: True}
        report: Report = {VERSION: self._site_data.version}
        if note.masked and self._site_data.table_site is not None:
            report[POOL] = self._take_seat(self._job).member.model_dump()
        if self._site_data.has_lost_rows(note.id):
            report[LOST_ROWS] = True
        former_sites = offer.get(FORMER_SITES)
        if isinstance(former_sites, list):
            self._check_group([str(site) for site in former_sites])
        elif note.masked and (own_former_sites := self._group.former(note.spec.sites)):
            report[FORMER_SITES] = own_former_sites
        return report

    def _take_seat(self, job: _Job) -> "PoolSeat":
        # A site with a matrix need not load pandas.
        from fedlsq.services.agent.pool_seat import PoolSeat

        site = cast("TableSite", job.site)
        job.seat = PoolSeat(self._name, site, self._site_data, self._masks, self._rules.pool_limits)
        return job.seat

    def _check_group(self, former_of_others: Sequence[str] = ()) -> None:
        job = self._current
        if job.note.masked:
            # Not the job's own gate: to set a job's limits aside is not to accept other sites.
            Gate(job.decisions.lifted).enforce(self._group.refusals(job.note.spec.sites, former_of_others))

    def _take_up_running(self, note: JobNote, before: _Job | None) -> None:
        """Go on with a job that is past its offer. After a restart, this site has not seen that offer."""
        if note.versions.get(self._name) != self._site_data.version:
            raise InputError("its data changed during the job: ask again")
        if before is not None and _is_same_job(before.note, note):
            self._job = before
        else:
            self._take_up(note)

    def _take_up(self, note: JobNote) -> None:
        """Make a job the current one. There is none afterwards if it waits for the operator."""
        table_site = self._site_data.table_site
        permit = JobPermit(note, [] if table_site is None else table_site.visible)
        has_table = table_site is not None
        if permit.job.needs_table != has_table:
            held = "a table" if has_table else "a matrix"
            raise InputError(f"it holds {held}, which is for {' and '.join(job_names(has_table))}")
        decisions = Decisions(self._requests, note, permit, self._site_data.version, self._log)
        if decisions.may_run(self._rules.needs_approval, self._rules.plans_only):
            self.remarks += decisions.remarks
            self._job = self._latest = self._new_job(note, permit, decisions)

    def _refresh_data(self, note: JobNote) -> None:
        """Read the data again if need be. A database is not asked again each time that a job is offered."""
        may_run = not (self._rules.needs_approval or self._rules.plans_only)
        decided = [*self._requests.like(note), *self._requests.open_about(About.PLAN)]
        may_run |= any(each.state == "accepted" for each in decided)
        has_run = self._latest is not None and _is_same_job(self._latest.note, note)
        version = self._site_data.version
        self._site_data.refresh(starts_job=may_run and not has_run)
        if self._site_data.version != version:
            self._expire_old_requests()

    def _expire_old_requests(self) -> None:
        memory = self._site_data.memory
        cohort = None if memory is None else memory.cohorts.current.digest
        expire_for_other_data(self._requests, self._site_data.version, cohort)

    def _new_job(self, note: JobNote, permit: JobPermit, decisions: Decisions) -> _Job:
        verdicts: list[Verdict] = []
        gate_type = Gate if decisions.all_limits is None else OpenGate
        gate = gate_type(decisions.lifted, partial(self._consult_memory, verdicts))
        site, table_site = self._site_data.site, self._site_data.table_site
        if table_site is not None and decisions.all_limits is not None:
            site = table_site.without_limits(permit.job, gate)
        elif table_site is not None:
            rounds = 0
            if self._latest is not None and _is_same_job(self._latest.note, note):
                rounds = cast("TableSite", self._latest.site).rounds
            site = table_site.for_job(permit.job, gate, rounds)
        return _Job(note, permit, decisions, gate, site, verdicts)

    @property
    def _current_note(self) -> JobNote:
        """The current job as the latest query has it, which is with its pool."""
        assert self.note is not None
        return self.note

    @property
    def _current(self) -> _Job:
        assert self._job is not None
        return self._job

    # ---- As a `Site` ----

    def digest(self) -> bytes:
        return self._site_data.site.digest()

    def describe(self, question: Report) -> Report:
        job = self._current
        report = job.site.describe(question)
        if job.seat is not None:
            report |= job.seat.additions(question, job.permit)
        # A report counts the job's rows, so the conditions that chose them have shown something already.
        self._remember(only_choices=True)
        return report

    def rows(self, design: str | None) -> Rows:
        job = self._current
        rows = job.site.rows(design)
        if not job.has_summed:
            job.decisions.sums_start()
            self._site_data.note_rows_used(job.note.id)
            if job.note.masked:
                self._group.remember(job.note.spec.sites)
            job.has_summed = True
        if job.verdicts:
            self._remember(only_choices=False)
            self._remark_on_missing_values()
            job.verdicts.clear()
        return rows

    def traits(self, design: str | None) -> Traits:
        job = self._current
        traits = job.site.traits(design)
        if not traits.has_rows and job.site.rows(design).chosen_out:
            job.gate.enforce([NO_ROWS_LEFT])
        return traits

    # ---- The memory ----

    def _consult_memory(
        self, passed: "list[Verdict]", statement: "Statement", elsewhere: "Elsewhere | None"
    ) -> Recollection:
        memory = self._site_data.memory
        assert memory is not None
        verdict = memory.judge(statement, self._current_note, self._rules.strict_missing, elsewhere)
        return Recollection(verdict.refusals, verdict.is_count_near, partial(passed.append, verdict))

    def _remember(self, only_choices: bool) -> None:
        job, memory = self._current, self._site_data.memory
        if memory is not None:
            memory.remember(job.note, job.verdicts, only_choices)

    def _remark_on_missing_values(self) -> None:
        job = self._current
        near_jobs = sorted(set().union(*(verdict.near_jobs for verdict in job.verdicts)) - {job.note.id})
        if near_jobs:
            others = name_some(near_jobs)
            remark = f"through missing values, its rows differ by very few from those of job {others}"
            self.remarks.append(remark)
            self._log(f"job {job.note.id}: {remark}")

    # ---- Refusals ----

    def enforce(self, refusals: Iterable[Refusal]) -> None:
        """Raise the first of these refusals that the operator has not lifted for the current job."""
        self._current.gate.enforce(refusals)

    def refused(self, refusal: Refusal) -> None:
        """Put a refusal of the current job before the operator, with all others that the job would meet."""
        job = self._job
        if job is None or refusal.key in job.listed:
            return
        found = {refusal.key: refusal}
        # A rehearsal is on this site's own rows, so it finds much that a pool's total excuses.
        if not (self._rules.pool_limits and refusal.rule in (UPDATE, SITES)):
            found |= self._rehearsed(job)
        numbers = []
        own = [each for each in found.values() if each.rule not in (UPDATE, SITES)]
        if own:
            self._plans.renew_for(job.note)
            numbers.append(job.decisions.ask_to_lift(own))
        for each in found.values():
            if each.rule == UPDATE:
                numbers.append(job.decisions.ask_for_study(About.UPDATE, each, self._update_words()))
            elif each.rule == SITES:
                numbers.append(job.decisions.ask_for_study(About.SITES, each, as_sentence(each.facts)))
        job.listed.update(found)
        if refusal.cause.startswith(TOO_FAR):
            job.request_for_step = numbers[0]
        else:
            self._log(f"job {job.note.id} was refused: see request {name_some(numbers)} in `fedlsq requests`")

    def _update_words(self) -> str:
        memory = self._site_data.memory
        assert memory is not None
        return (
            f"{memory.cohorts.update_in_words()} Whoever has an earlier result can subtract it from a rerun, "
            "and so learn the sums over the new or changed patients in each of that job's groups. "
            "A group may have gained just one."
        )

    def answered(self, is_sum: bool) -> None:
        """Note that a query of the current job was answered. The answer has not left yet."""
        job = self._current
        if is_sum and job.verdicts:
            # An operation may itself have stated further sets, as a site's own fit does.
            self._remember(only_choices=False)
        if job.request_for_step is not None:
            self._requests.expire([job.request_for_step])
            job.request_for_step = None
            job.listed.clear()

    def _rehearsed(self, job: _Job) -> dict[str, Refusal]:
        table_site = self._site_data.table_site
        if table_site is None or job.listed:
            return {}
        from fedlsq.services.agent.rehearsal import Rehearsal

        rehearsal = Rehearsal(self._site_data, self._rules.strict_missing)
        return rehearsal.refusals(job.note, job.permit.job, job.gate.lifted, table_site.limits.min_rows)

    def could_pool_help(self, refusal: Refusal) -> bool:
        """Whether the current job might have passed with --pool-limits, which this site lacks."""
        job = self._job
        if job is None or self._rules.pool_limits or not job.note.masked or job.permit.job.shows_own_sums:
            return False
        return refusal.rule == MEMORY or refusal.rule.startswith("min-")


def _is_same_job(one: JobNote, other: JobNote) -> bool:
    return (one.id, one.content) == (other.id, other.content)
