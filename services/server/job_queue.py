"""A study's jobs, and whose turn it is. No sockets, and the time is passed in."""

from collections import Counter, deque
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from fedlsq.messages.events import JobState, JobStatus, StudyStatus
from fedlsq.messages.study import JobNote, Spec, read_spec, without_arrays
from fedlsq.messages.text import name_some
from fedlsq.services.job import Job, Outcome
from fedlsq.services.masking.server import SecureSum
from fedlsq.services.rounds.policy import OnDrop, Policy
from fedlsq.services.server.job_store import JobStore
from fedlsq.services.server.offer import Offered, PendingError
from fedlsq.shards.names import nearest, quoted
from fedlsq.solvers.errors import FederationError, FedlsqError, InputError, SitesError

MOST_OPEN, MOST_OPEN_EACH = 200, 50
# A job that takes a site or the server down each time must not hold the study for ever.
MOST_STARTS = 25
_SHOWN = 20
_OFFER_SECONDS = 1.0

# From what was asked, and whether sums are masked.
MakeJob = Callable[[Spec, bool], Job[Any]]


@dataclass
class _OpenJob:
    status: JobStatus
    sites: list[str]
    has_started: bool = False
    away_since: float | None = None
    next_offer: float = 0.0


class JobQueue:
    def __init__(
        self,
        store: JobStore,
        policy: Policy,
        is_masked: bool,
        make_job: MakeJob,
        on_change: Callable[[JobStatus], None],
    ) -> None:
        self._store, self._policy, self._is_masked = store, policy, is_masked
        self._make_job, self._on_change = make_job, on_change
        self._open: dict[int, _OpenJob] = {}
        self._ended = deque(store.last_ended(_SHOWN), _SHOWN)
        self._counts = store.ended_counts()
        # The job whose turn it is.
        self.current: int | None = None
        for status in store.open():
            self._enter(status).has_started = status.state == "running"

    def submit(self, analyst: str, token: str, text: str) -> JobStatus:
        if (repeat := self._store.find_repeat(analyst, token)) is not None:
            return self._latest(repeat)
        own = sum(job.status.analyst == analyst for job in self._open.values())
        if own >= MOST_OPEN_EACH or len(self._open) >= MOST_OPEN:
            count = f"{own} jobs of yours" if own >= MOST_OPEN_EACH else f"{MOST_OPEN} jobs"
            raise InputError(f"the queue is at its limit, with {count}: wait, or cancel some")
        spec = read_spec(text)
        self._sites(spec.sites)
        self._make_job(spec, self._is_masked)
        job = self._enter(self._store.add(analyst, token, spec))
        self._on_change(job.status)
        return job.status

    def find(self, analyst: str, number: int) -> JobStatus:
        """Another analyst's job looks like none at all."""
        job = self._open.get(number)
        status = job.status if job and job.status.analyst == analyst else self._store.find(analyst, number)
        if status is None:
            raise InputError(f"you have no job {number}")
        return status

    def listing(self, analyst: str) -> list[JobStatus]:
        return list(map(self._latest, self._store.of_analyst(analyst)))

    def cancel(self, number: int, why: str = "it was cancelled") -> None:
        if number in self._open:
            self._end(self._open[number], "cancelled", why)

    def open_jobs(self) -> list[JobStatus]:
        return [job.status for job in self._open.values()]

    def status(self) -> StudyStatus:
        jobs = self.open_jobs()
        counts = self._counts + Counter(job.state for job in jobs)
        return StudyStatus(jobs=[*self._ended, *jobs], counts=dict(counts))

    def review(self, away: Collection[str], now: float) -> None:
        """Note who waits for whom. `current` becomes None if its turn must be broken off."""
        for number, job in list(self._open.items()):
            absent = [site for site in job.sites if site in away]
            if not absent:
                if job.away_since is not None:
                    job.away_since = None
                    self._set(job, "queued")
                continue
            if job.away_since is None:
                job.away_since = now
            limit = self._policy.rejoin_timeout if job.has_started else self._policy.join_timeout
            if number == self.current:
                self.current = None
                if job.status.state == "running" and self._policy.on_drop is OnDrop.FAIL:
                    self._end(job, "failed", f"agent {absent[0]} was lost")
                    continue
            if now - job.away_since >= limit:
                self._end(job, "failed", f"{name_some(absent)} did not connect within {limit:g} s")
            else:
                self._set(job, "waiting", f"waiting up to {limit:g} s for {name_some(absent)} to connect")

    def next_turn(self, now: float, on_start: Callable[[], None]) -> Offered[Any] | None:
        """The oldest job that can go on, after a `review`. `end_turn` follows, unless it is broken off."""
        for number, job in list(self._open.items()):
            if job.away_since is None and now >= job.next_offer:
                self.current = number
                try:
                    return self._offered(job, on_start)
                except FedlsqError as error:
                    self.end_turn(error, now)
        return None

    def end_turn(self, outcome: Outcome | Exception, now: float) -> None:
        if self.current is None:
            return
        job, self.current = self._open[self.current], None
        if isinstance(outcome, PendingError):
            job.next_offer = now + _OFFER_SECONDS * max(1, len(self._open) / 10)
            self._set(job, "waiting", f"waiting for the operator at {name_some(outcome.sites)} to accept it")
        elif isinstance(outcome, Exception):
            message = (
                str(outcome) if isinstance(outcome, FedlsqError) else f"it could not be run ({outcome!r})"
            )
            state: JobState = "refused" if isinstance(outcome, SitesError) else "failed"
            self._end(job, state, message, is_bad_input=isinstance(outcome, InputError | MemoryError))
        else:
            result = outcome._stored()
            self._end(job, "refused" if result.get("refusals") else "done", result["message"], result=result)

    def _offered(self, job: _OpenJob, on_start: Callable[[], None]) -> Offered[Any]:
        def start() -> None:
            if self._store.count_start(job.status.id) > MOST_STARTS:
                raise FederationError(f"it was broken off {MOST_STARTS} times, and may be why")
            job.has_started = True
            self._set(job, "running")
            on_start()

        spec = self._store.spec(job.status.id)
        told = without_arrays(spec).model_copy(update={"sites": self._sites(spec.sites)})
        note = JobNote(
            study=self._store.name,
            id=job.status.id,
            analyst=job.status.analyst,
            spec=told,
            masked=self._is_masked,
        )
        inner = self._make_job(spec, self._is_masked)
        return Offered(SecureSum(inner) if self._is_masked else inner, note, start)

    def _sites(self, chosen: list[str]) -> list[str]:
        known = self._policy.sites
        for name in chosen:
            if name not in known:
                hint = (
                    "".join(f": did you mean {near}?" for near in nearest(name, known))
                    or f", but {name_some(known)}"
                )
                raise InputError(f"the study has no site {quoted(name)}{hint}")
        if self._is_masked and chosen and {*chosen} != {*known}:
            raise InputError(
                "under masks a job uses all the sites, as two totals would give away the difference"
            )
        return [site for site in known if site in chosen or not chosen]

    def _enter(self, status: JobStatus) -> _OpenJob:
        chosen = status.asked.get("sites")
        sites = [site for site in self._policy.sites if not isinstance(chosen, list) or site in chosen]
        self._open[status.id] = _OpenJob(status.model_copy(update={"state": "queued"}), sites)
        return self._open[status.id]

    def _latest(self, stored: JobStatus) -> JobStatus:
        return self._open[stored.id].status if stored.id in self._open else stored

    def _set(self, job: _OpenJob, state: JobState, message: str = "") -> None:
        if (job.status.state, job.status.message) != (state, message):
            job.status = job.status.model_copy(update={"state": state, "message": message})
            self._on_change(job.status)

    def _end(
        self,
        job: _OpenJob,
        state: JobState,
        message: str,
        is_bad_input: bool = False,
        result: dict[str, Any] | None = None,
    ) -> None:
        status = job.status.model_copy(
            update={"state": state, "message": message, "is_bad_input": is_bad_input}
        )
        self._store.end(status, result)
        del self._open[status.id]
        self.current = None if self.current == status.id else self.current
        self._ended.append(status)
        self._counts[state] += 1
        self._on_change(status)
