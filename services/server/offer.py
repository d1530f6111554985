"""A job of a study: it is first offered to its sites, and then every task tells them which job it is for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic

from pydantic import BaseModel

from fedlsq.messages.jobs import JobNote
from fedlsq.messages.study import OFFER
from fedlsq.services.job import Job, R, Tally
from fedlsq.shards.jobs.catalogue import site_half
from fedlsq.shards.survey import Inquiry
from fedlsq.solvers.exchange import Request, Scope, Steps, Survey, T, relayed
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


@dataclass(frozen=True)
class Offered(Generic[R]):
    """Wraps a job so that it runs in a study."""

    job: Job[R]
    note: JobNote
    # Called once every site has agreed.
    on_start: Callable[[], None]

    def identity(self) -> dict[str, Any]:
        return self.job.identity() | {
            "id": self.note.id,
            "analyst": self.note.analyst,
            "agents": len(self.note.spec.sites),
        }

    def steps(self, journal: Journal, tally: Tally) -> Steps[R]:
        """Offer the job to the sites, and run it if every one of them accepts."""
        inquiry = Inquiry()
        answers = yield from _scoped(inquiry.ask({OFFER: True}, _Answer), self.note)
        inquiry.raise_refusals()
        pending = [site for site, answer in answers.items() if answer.pending]
        if pending:
            raise PendingError(pending)
        tally.data_versions = versions = {site: answer.version for site, answer in answers.items()}
        if journal.stages.get(_VERSIONS) != versions:
            # What a checkpoint holds was summed over other rows.
            journal.stages = {_VERSIONS: versions}
        self.on_start()
        return (
            yield from _scoped(
                self.job.steps(journal, tally), self.note.model_copy(update={"versions": versions})
            )
        )


def _scoped(steps: Steps[T], note: JobNote) -> Steps[T]:
    """The same steps, with each query saying which job it is for, which sites it asks and what it needs."""
    needs = (*site_half(note.spec).needs, Ability.STUDY)
    scope = Scope(tuple(note.spec.sites), note.model_dump_json(exclude_defaults=True))

    def ask(query: Request | Survey) -> Steps[Any]:
        return (yield replace(query, scope=scope, needs=newest_first([*needs, *query.needs])))

    return relayed(steps, ask)
