"""A job of a study: it is first offered to its sites, and then every task tells them which job it is for."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Generic

from pydantic import BaseModel, Field

from fedlsq.messages.jobs import JobNote
from fedlsq.messages.pool import PoolMember
from fedlsq.messages.study import FORMER_SITES, OFFER, OPEN_JOBS, PLAN_JOBS
from fedlsq.messages.text import name_some
from fedlsq.services.job import Job, R, Tally
from fedlsq.services.server.pool_carrier import PoolCarrier, PoolLostError
from fedlsq.shards.disclosure.traits import MIN_SITES
from fedlsq.shards.jobs.catalogue import site_half
from fedlsq.shards.survey import TOLERANT, Inquiry
from fedlsq.solvers.exchange import Report, Request, Scope, Steps, Survey, T, relayed
from fedlsq.solvers.journal import Journal
from fedlsq.solvers.releases import Ability, newest_first

_VERSIONS = "data versions"


class PendingError(Exception):
    """A job cannot start yet, because the operators of these sites have still to accept it."""

    def __init__(self, sites: list[str]) -> None:
        super().__init__(sites)
        self.sites = sites


class _Answer(BaseModel, strict=True):
    """A site's answer to an offer: the version of its data, or that its operator has yet to decide."""

    version: str = ""
    pending: bool = False
    lost_rows: bool = False
    former_sites: list[str] = Field(default_factory=list)
    pool: PoolMember | None = None


@dataclass(frozen=True)
class Offered(Generic[R]):
    """Wraps a job so that it runs in a study."""

    job: Job[R]
    note: JobNote
    # Called once every site has agreed.
    on_start: Callable[[], None]
    # The numbers of the study's other jobs that have not ended.
    other_open_jobs: Sequence[int] = ()
    # If the job is part of a plan, the specs of the plan's jobs as their sites will be told them.
    plan: Sequence[str] = ()

    def identity(self) -> dict[str, Any]:
        return self.job.identity() | {
            "id": self.note.id,
            "analyst": self.note.analyst,
            "agents": len(self.note.spec.sites),
        }

    def steps(self, journal: Journal, tally: Tally) -> Steps[R]:
        """Offer the job to the sites, and run it if every one of them accepts."""
        while True:
            # This goes on from the journal's last round. `on_start` raises if it happens too often.
            with suppress(PoolLostError):
                return (yield from self._offer_and_run(journal, tally))

    def _offer_and_run(self, journal: Journal, tally: Tally) -> Steps[R]:
        offer: Report = {OFFER: True, OPEN_JOBS: [self.note.id, *self.other_open_jobs]}
        if self.plan:
            offer[PLAN_JOBS] = list(self.plan)
        answers = yield from self._make(offer)
        former_sites = max((answer.former_sites for answer in answers.values()), key=len)
        if former_sites:
            answers = yield from self._make(offer | {FORMER_SITES: former_sites})
        tally.data_versions = versions = {site: answer.version for site, answer in answers.items()}
        tally.warnings = list(_warnings(answers))
        if journal.stages.get(_VERSIONS) != versions:
            # What a checkpoint holds was summed over other rows.
            journal.stages = {_VERSIONS: versions}
        self.on_start()
        steps, pool = self.job.steps(journal, tally), _pool(answers)
        if pool:
            steps = relayed(steps, PoolCarrier(pool).ask)
        return (yield from _scoped(steps, self.note.model_copy(update={"versions": versions, "pool": pool})))

    def _make(self, offer: Report) -> Steps[dict[str, _Answer]]:
        """Make the offer, and return the sites' answers if all of them agree."""
        inquiry = Inquiry()
        answers = yield from _scoped(inquiry.ask(offer, _Answer), self.note)
        inquiry.raise_refusals()
        pending = [site for site, answer in answers.items() if answer.pending]
        if pending:
            raise PendingError(pending)
        return answers


def _pool(answers: Mapping[str, _Answer]) -> dict[str, PoolMember]:
    """The sites that are to add up counts among themselves: all that can, if they are enough and any asks."""
    members = {site: answer.pool for site, answer in answers.items() if answer.pool is not None}
    if len(members) >= MIN_SITES and any(member.judges_total for member in members.values()):
        return members
    return {}


def _warnings(answers: Mapping[str, _Answer]) -> Iterator[str]:
    shrunk = [site for site, answer in answers.items() if answer.lost_rows]
    if shrunk:
        yield (
            f"the table at {name_some(shrunk)} has fewer rows than it had for the job before: "
            "ask the operator whether that is meant"
        )


def withdrawal(note: JobNote, open_jobs: Sequence[int]) -> Survey:
    """The question that tells a job's sites that it has ended, so that no operator need decide on it."""
    return Survey({OFFER: True, OPEN_JOBS: list(open_jobs), TOLERANT: True}, scope=_scope(note))


def _scope(note: JobNote) -> Scope:
    return Scope(tuple(note.spec.sites), note.model_dump_json(exclude_defaults=True))


def _scoped(steps: Steps[T], note: JobNote) -> Steps[T]:
    """The same steps, with each query saying which job it is for, which sites it asks and what it needs."""
    needs = (*site_half(note.spec).needs, Ability.STUDY)
    scope = _scope(note)

    def ask(query: Request | Survey) -> Steps[Any]:
        return (yield replace(query, scope=scope, needs=newest_first([*needs, *query.needs])))

    return relayed(steps, ask)
