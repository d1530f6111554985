"""Plans at a site: the one request for a plan, and what the operator's decisions on plans mean for a job."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from fedlsq.messages.jobs import JobNote, read_spec
from fedlsq.messages.text import job_title
from fedlsq.services.agent.job_permit import JobPermit
from fedlsq.services.agent.requests import About, OperatorRequest, PlannedJob, Requests
from fedlsq.services.agent.site_data import SiteData
from fedlsq.shards.disclosure.refusal import MEMORY, STRICT_MISSING, UPDATE
from fedlsq.solvers.errors import InputError

# With fewer patients than this, a job is likely to meet refusals that a rehearsal cannot foresee.
FEW_PATIENTS = 50
# The rules that two jobs break together.
_PAIR_RULES = (MEMORY, STRICT_MISSING)


class JobInPlan(NamedTuple):
    """The request for a plan, and one of the jobs that it lists."""

    plan: OperatorRequest
    job: PlannedJob


class PlanDecisions:
    """What holds for one job on one `version` of the data, by the plans that have it.

    Attributes:
        decided: The latest such plan that the operator has accepted or denied.
        unaccepted: The latest one for this version of the data, if it is pending or denied.
        lifted: The keys of the refusals that accepted plans lift for the job.
    """

    def __init__(self, requests: Requests, note: JobNote, permit: JobPermit, version: str) -> None:
        whole_job = note.model_copy(update={"spec": permit.job.part_of or note.spec})
        self.decided: OperatorRequest | None = None
        self.unaccepted: JobInPlan | None = None
        self.lifted: set[str] = set()
        for plan in requests.about(About.PLAN):
            job = _find(plan, whole_job.content, permit.job.columns)
            if job is None or plan.state == "expired":
                continue
            if plan.state != "pending":
                self.decided, self.lifted = plan, set()
            if plan.scope == version and plan.state == "accepted":
                # Two jobs that are too near are listed under the later one, and may be asked in either order.
                of_pairs = [
                    each for other in plan.jobs for each in other.refusals if each.rule in _PAIR_RULES
                ]
                self.lifted, self.unaccepted = {each.key for each in (*job.refusals, *of_pairs)}, None
            elif plan.scope == version:
                self.unaccepted = JobInPlan(plan, job)

    @property
    def is_accepted(self) -> bool:
        return self.decided is not None and self.decided.state == "accepted"


class Plans:
    """Puts each plan that comes with an offer before the operator, once for each version of the data."""

    def __init__(
        self, name: str, site_data: SiteData, requests: Requests, is_strict: bool, log: Callable[[str], None]
    ) -> None:
        self._name = name
        self._site_data = site_data
        self._requests = requests
        self._is_strict = is_strict
        self._log = log
        # What identifies the last plan that was dealt with. Every job of a plan brings the plan again.
        self._settled: tuple[object, ...] = ()
        # The same plan, if it was accepted for an earlier version of the data.
        self._outdated: tuple[JobNote, dict[str, JobPermit]] | None = None

    def take_note(self, note: JobNote, texts: Sequence[object]) -> None:
        """See to it that the operator has a request for the plan whose jobs are these texts."""
        version = self._site_data.version
        identity = (note.study, note.analyst, note.masked, version, *texts)
        if identity == self._settled:
            return
        permits = dict(self._permits(note, texts))
        same = [each for each in self._known() if _has_all(each, permits)]
        self._outdated = None
        if permits and not any(each.scope == version for each in same):
            if same and same[-1].state == "accepted":
                self._outdated = note, permits
            else:
                self._add(note, permits)
        self._settled = identity

    def renew_for(self, note: JobNote) -> None:
        """If this refused job's plan was accepted for earlier data, put that plan to the operator again."""
        if self._outdated is not None and note.content in self._outdated[1]:
            outdated, self._outdated = self._outdated, None
            self._add(*outdated)

    def _known(self) -> list[OperatorRequest]:
        return [each for each in self._requests.about(About.PLAN) if each.state != "expired"]

    def _permits(self, note: JobNote, texts: Sequence[object]) -> Iterator[tuple[str, JobPermit]]:
        """Yield the content and the permit of each of a plan's jobs that is for this site."""
        table_site = self._site_data.table_site
        for text in texts:
            # A job that cannot be read here is in no request, and is refused when its turn comes.
            with suppress(InputError):
                planned = note.model_copy(update={"spec": read_spec(str(text))})
                permit = JobPermit(planned, [] if table_site is None else table_site.visible)
                if self._name in planned.spec.sites and permit.job.needs_table == (table_site is not None):
                    # This raises for a job that cannot be put into words for the operator.
                    permit.words()
                    yield planned.content, permit

    def _rehearsed(self, note: JobNote, permits: dict[str, JobPermit]) -> list[PlannedJob]:
        # A site with a matrix need not load pandas before this.
        from fedlsq.services.agent.rehearsal import Rehearsal

        rehearsal, jobs = Rehearsal(self._site_data, self._is_strict), []
        for content, permit in permits.items():
            spec = permit.job.spec
            found = rehearsal.refusals(note.model_copy(update={"spec": spec}), permit.job, (), FEW_PATIENTS)
            # An update has a request of its own, which holds for all jobs.
            refusals = tuple(each for each in found.values() if each.rule != UPDATE)
            asked = spec.as_asked()
            if spec.sites == note.spec.sites:
                del asked["sites"]
            jobs.append(PlannedJob(content, job_title(asked), permit.words(), permit.job.columns, refusals))
        return jobs

    def _add(self, note: JobNote, permits: dict[str, JobPermit]) -> None:
        jobs = self._rehearsed(note, permits)
        # A plan that has been edited takes the place of its earlier form.
        earlier_forms = [each for each in self._known() if any(job.content in permits for job in each.jobs)]
        self._requests.expire([each.id for each in earlier_forms if each.state == "pending"])
        number = self._requests.add(About.PLAN, note, self._site_data.version, _words(note), jobs=jobs)
        self._log(
            f"{note.analyst} has sent a plan of {len(jobs):,} jobs: see request {number} in `fedlsq requests`"
        )


def _find(plan: OperatorRequest, content: str, columns: Sequence[str]) -> PlannedJob | None:
    """Find a job in a plan. It is another job if it would now read other columns, as `describe` can."""
    return next((job for job in plan.jobs if job.content == content and job.columns == list(columns)), None)


def _has_all(plan: OperatorRequest, permits: dict[str, JobPermit]) -> bool:
    return all(_find(plan, content, permit.job.columns) for content, permit in permits.items())


def _words(note: JobNote) -> str:
    words = "The server would learn the kinds and levels of each job's columns, and how many rows it uses."
    if note.masked:
        return (
            f"{words} Each job's sums would leave masked, so that it reads only their total over the sites."
        )
    return f"{words} It would get each job's sums for this site alone, not masked."
