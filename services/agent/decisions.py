"""What the operator's decisions mean for one job, and which new requests the job leads to."""

import json
from collections.abc import Callable, Collection, Sequence

from fedlsq.messages.jobs import JobNote
from fedlsq.services.agent.job_permit import JobPermit
from fedlsq.services.agent.plans import PlanDecisions
from fedlsq.services.agent.requests import About, OperatorRequest, Requests
from fedlsq.shards.disclosure.refusal import Refusal
from fedlsq.solvers.errors import InputError, refused_by


class Decisions:
    """The decisions that hold for one job on one `version` of the data.

    Attributes:
        lifted: The keys of the refusals that the operator has lifted.
        all_limits: The request, accepted under fedlsq 0.2, that sets all limits aside for this run.
        remarks: What the audit log should say about them.
    """

    def __init__(
        self, requests: Requests, note: JobNote, permit: JobPermit, version: str, log: Callable[[str], None]
    ) -> None:
        self._requests = requests
        self._note = note
        self._permit = permit
        self._version = version
        self._log = log
        self._use = f"{note.id} {version}"
        self._own = requests.like(note)
        self._approval: OperatorRequest | None = None

        whole_job = permit.job.part_of
        of_whole_job = [] if whole_job is None else requests.like(note.model_copy(update={"spec": whole_job}))
        self._accepted = [
            each
            for each in (*self._own, *of_whole_job)
            if (each.about, each.state, each.scope) == (About.REFUSALS, "accepted", version)
        ]
        for_study = requests.open_about(About.UPDATE, About.SITES)
        accepted = [*self._accepted, *(each for each in for_study if each.state == "accepted")]
        self.lifted = {refusal.key for each in accepted for refusal in each.refusals}
        self.remarks = [f"the refusals listed in request {each.id} are lifted" for each in self._accepted]

        self._plans = PlanDecisions(requests, note, permit, version)
        self.lifted |= self._plans.lifted
        if self._plans.decided is not None and self._plans.is_accepted:
            self.remarks.append(
                f"it is a job of the plan that was accepted as request {self._plans.decided.id}"
            )

        of_all_limits = [each for each in self._own if each.about is About.ALL_LIMITS]
        spent_here = [each for each in of_all_limits if each.state == "used" and each.used_by == self._use]
        unspent = [each for each in of_all_limits if each.state == "accepted" and self._is_unchanged(each)]
        self.all_limits = next(iter([*spent_here, *unspent]), None)
        if self.all_limits is not None:
            self.remarks.append(f"the limits are set aside, by request {self.all_limits.id}")
            if self.all_limits.scope is None:
                # Its job may fail before any sum. It must not then be good for later data too.
                requests.bind(self.all_limits, version)

    def _is_unchanged(self, request: OperatorRequest) -> bool:
        return request.scope in (None, self._version)

    def may_run(self, needs_approval: bool, plans_only: bool) -> bool:
        """Whether the job may start. If it has to wait, the operator now has a request for it.

        Raises if the operator has denied it.
        """
        of_this_run = [each for each in self._own if each.note.id == self._note.id]
        if any(each.state == "denied" for each in of_this_run):
            raise InputError("its operator has denied this job")
        if self._plans.is_accepted or not (needs_approval or plans_only):
            return True
        # An operator who has accepted a job's refusals has also seen what the job would show.
        if not plans_only and (self._accepted or self.all_limits is not None):
            return True
        if self._plans.unaccepted is not None and self._plans.unaccepted.plan.state == "pending":
            return False
        if self._plans.decided is not None:
            raise InputError("its operator has denied the plan that has this job")
        if plans_only:
            raise InputError(
                f"{refused_by('plans-only')}it answers only the jobs of a plan that its operator has "
                "accepted. Put the job in a plan, and send that with `fedlsq run`"
            )
        columns = json.dumps(self._permit.job.columns)
        approvals = [each for each in of_this_run if each.about is About.APPROVAL and each.state != "expired"]
        self._requests.expire([each.id for each in approvals if each.scope not in (None, columns)])
        self._approval = next((each for each in approvals if each.scope in (None, columns)), None)
        if self._approval is None:
            number = self._requests.add(About.APPROVAL, self._note, columns, self._permit.words())
            self._log(
                f"job {self._note.id}, from {self._note.analyst}, waits for you as request {number}: "
                "see `fedlsq requests`"
            )
        return self._approval is not None and self._approval.state != "pending"

    def job_starts(self) -> None:
        """Record that the job has got past its offer, and so has used its approval."""
        if self._approval is not None and self._approval.state == "accepted":
            self._requests.spend(self._approval, self._use)
        self._approval = None

    def sums_start(self) -> None:
        """Record that sums are about to leave. Until then, another site's refusal uses nothing up."""
        if self.all_limits is not None:
            self._requests.spend(self.all_limits, self._use)

    def ask_to_lift(self, refusals: Sequence[Refusal]) -> int:
        """See to it that the operator has a request to lift these refusals, and return its number."""
        unaccepted = PlanDecisions(self._requests, self._note, self._permit, self._version).unaccepted
        if unaccepted is not None and unaccepted.job.refusals:
            # Any refusal that the plan's request lacks gets one of its own, once the plan is accepted.
            self._requests.mark_refused(unaccepted.plan, unaccepted.job)
            return unaccepted.plan.id
        keys = {refusal.key for refusal in refusals}
        waiting = []
        for each in self._requests.like(self._note):
            lists_them = each.scope == self._version and keys <= {refusal.key for refusal in each.refusals}
            if lists_them and each.state in ("pending", "denied"):
                return each.id
            if each.state == "pending" and each.about in (About.REFUSALS, About.ALL_LIMITS):
                waiting.append(each.id)
        self._requests.expire(waiting)
        return self._requests.add(About.REFUSALS, self._note, self._version, self._permit.words(), refusals)

    def ask_for_study(self, about: About, refusal: Refusal, words: str) -> int:
        """See to it that the operator has one request to lift a refusal for all jobs. Return its number."""
        for each in self._requests.about(about):
            if each.scope == refusal.subject and each.state != "expired":
                return each.id
        return self._requests.add(about, self._note, refusal.subject, words, [refusal])


def expire_for_other_data(requests: Requests, version: str, cohort: str | None) -> None:
    """Expire the requests that were about an earlier version of the data."""
    for_one_job = requests.open_about(About.REFUSALS, About.ALL_LIMITS)
    outdated = [each.id for each in for_one_job if each.scope not in (None, version)]
    for each in requests.open_about(About.UPDATE):
        if each.state == "pending" and each.scope != cohort:
            outdated.append(each.id)
    for each in requests.open_about(About.PLAN):
        if each.state == "pending" and each.scope != version:
            outdated.append(each.id)
    requests.expire(outdated)


def expire_for_ended_jobs(requests: Requests, study: str, open_jobs: Collection[object]) -> None:
    """Expire the approvals of jobs that have ended without running."""
    approvals = requests.open_about(About.APPROVAL)
    requests.expire(
        [each.id for each in approvals if each.note.study != study or each.note.id not in open_jobs]
    )
