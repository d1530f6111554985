"""A site's offer to join one job's pool, and what each later query of that job means for the pool."""

import hashlib
import hmac

from pydantic import ValidationError

from fedlsq.messages.jobs import JobNote
from fedlsq.messages.pool import POOL, PREPARED, RESTARTED, Passing, PoolMember, Round
from fedlsq.services.agent.job_permit import JobPermit
from fedlsq.services.agent.site_data import SiteData
from fedlsq.services.agent.site_pool import SitePool
from fedlsq.services.agent.store import site_secret
from fedlsq.services.masking.masking_group import MaskPolicy
from fedlsq.services.masking.pair_secrets import FreshKey
from fedlsq.services.masking.sealed_sums import NOT_AS_SENT
from fedlsq.shards.disclosure.pool import ShareDueError
from fedlsq.shards.pooling.rounds import OthersInRound, count_in, operations_to_prepare, others_in_round
from fedlsq.shards.survey import final_design
from fedlsq.shards.table_site import TableSite
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Report, Request, Survey


class PoolSeat:
    """One offer of one job. `member` is what the site tells the server, and `site` is the job's table."""

    def __init__(
        self, name: str, site: TableSite, site_data: SiteData, policy: MaskPolicy, judges_total: bool
    ) -> None:
        assert site_data.memory is not None
        self._name = name
        self._site = site
        self._cohorts = site_data.memory.cohorts
        self._policy = policy
        self._key = FreshKey(policy.own)
        self.member = PoolMember(
            keys=self._key.public,
            judges_total=judges_total,
            fewest=max(site.limits.min_level_rows, 0),
            marks=hmac.digest(site_secret(site_data.database), b"name of the marks", "sha256").hex()[:16],
        )
        self._pool: SitePool | None = None
        self._job_text = ""

    def admit(self, query: Request | Survey, note: JobNote, permit: JobPermit) -> None:
        """Take in what a query passes on from the other members. A new round raises ShareDueError."""
        pool = self._joined(query, note, permit)
        if pool is None:
            return
        passing = _passing_in(query)
        pool.receive(passing.shares)
        if isinstance(query, Request):
            try:
                rows, others = self._site.rows(query.design), None
                if query.operation in self._prepared(query.design, permit):
                    others = self._others_in(Round.of(query), query.design, pool)
            except ShareDueError:
                raise InputError(NOT_AS_SENT) from None
            count_in(rows, others)
        elif passing.round is not None:
            design = final_design(query.question)
            permit.check_operation(passing.round.operation)
            self._others_in(passing.round, design, pool)

    def additions(self, question: Report, permit: JobPermit) -> Report:
        """What the site adds to its report on a question that it has answered."""
        design = final_design(question)
        prepared = [] if design is None else self._prepared(design, permit)
        return {PREPARED: prepared} if prepared else {}

    def _joined(self, query: Request | Survey, note: JobNote, permit: JobPermit) -> SitePool | None:
        """Join the pool that the note lists, if it lists this site. It cannot change afterwards."""
        assert query.scope is not None
        if self._pool is None and self._name in note.pool:
            if note.pool[self._name] != self.member:
                raise InputError(RESTARTED)
            session = hashlib.sha256(query.scope.job.encode()).digest()
            self._pool = SitePool(
                self._name,
                note,
                session,
                self._key,
                self._policy,
                permit.job.shows_own_sums,
                self._cohorts.row_marks,
            )
            self._job_text = query.scope.job
            self._site.join(self._pool)
        if self._pool is not None and query.scope.job != self._job_text:
            raise InputError("the server has changed the sites that add up their counts")
        return self._pool

    def _prepared(self, design: str | None, permit: JobPermit) -> list[str]:
        # Asking for the rows judges the design, if that has not been done.
        rows = self._site.rows(design)
        return operations_to_prepare(rows, permit.job.operations()) if self._site.relies_on_pool else []

    def _others_in(self, coming: Round, design: str | None, pool: SitePool) -> OthersInRound:
        rows = self._site.rows(design)
        subject = hashlib.sha256(f"{coming.model_dump_json()} {design}".encode()).hexdigest()
        return pool.run(subject, lambda: others_in_round(rows, coming.request(design), pool))


def _passing_in(query: Request | Survey) -> Passing:
    try:
        if isinstance(query, Request):
            return Passing.model_validate_json(str(query.options.get(POOL, "{}")))
        return Passing.model_validate(query.question.get(POOL, {}))
    except ValidationError:
        raise InputError(NOT_AS_SENT) from None
