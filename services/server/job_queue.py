"""A study's jobs, and whose turn it is. No sockets, and the time is passed in."""

from collections import Counter, deque
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from fedlsq.messages.events import OPEN_STATES, JobState, JobStatus, StudyStatus
from fedlsq.messages.jobs import JobNote, read_spec, spec_text
from fedlsq.messages.text import name_some
from fedlsq.services.folder import StoreError
from fedlsq.services.job import Job, Outcome
from fedlsq.services.masking.server import SecureSum
from fedlsq.services.rounds.policy import OnDrop, Policy
from fedlsq.services.server.job_store import JobStore, pack_result
from fedlsq.services.server.offer import Offered, PendingError, withdrawal
from fedlsq.shards.jobs.spec import Spec
from fedlsq.shards.names import nearest, quoted
from fedlsq.solvers.errors import FederationError, FedlsqError, InputError, SitesError, one_line
from fedlsq.solvers.exchange import Survey

# The most jobs that may be open at once, in all and for one analyst.
MOST_OPEN = 200
MOST_OPEN_EACH = 50
# A job that takes a site or the server down each time must not hold the study for ever.
MOST_STARTS = 25
# How many of the jobs that have ended are shown to monitors.
_ENDED_JOBS_SHOWN = 20
# The shortest pause before a job that waits for an operator is offered again.
_OFFER_SECONDS = 1.0
# The pause before the store is tried again, after it could not be written.
_STORE_SECONDS = 1.0

# Builds a job from what the analyst asked for, and from whether sums are masked.
MakeJob = Callable[[Spec, bool], Job[Any]]


class _Ending(NamedTuple):
    """How a job ended, as it is to be stored."""

    status: JobStatus
    packed_result: bytes | None = None


@dataclass
class _OpenJob:
    """A job that has not ended, with the sites that it needs."""

    status: JobStatus
    sites: list[str]
    has_started: bool = False
    # Since when some of its sites have been away. None while all are there.
    away_since: float | None = None
    # It gets no turn before this time.
    next_offer: float = 0.0
    # Set while it has ended but the store cannot take that. The job stays open, so that nothing is announced
    # that a restart would undo.
    ending: _Ending | None = None
    # Whether its last turn was lost because the store could not be written.
    waits_for_store: bool = False
    # What its sites were told of it, once it has been offered.
    note: JobNote | None = None


class JobQueue:
    """Holds a study's open jobs, and gives them turns at the sites, one at a time and oldest first.

    A job that waits for a site or for an operator does not hold up those behind it. The jobs that `store` has
    as open are taken up again, and each change of a job's status goes to `on_change`.

    While the store cannot be written, as on a full disk, jobs wait and say so, and new ones are refused.
    """

    def __init__(
        self,
        store: JobStore,
        policy: Policy,
        is_masked: bool,
        make_job: MakeJob,
        on_change: Callable[[JobStatus], None],
    ) -> None:
        self._store = store
        self._policy = policy
        self._is_masked = is_masked
        self._make_job = make_job
        self._on_change = on_change
        self._open: dict[int, _OpenJob] = {}
        stored = store.all()
        ended = [status for status in stored if status.state not in OPEN_STATES]
        self._ended = deque(ended, _ENDED_JOBS_SHOWN)
        self._counts = Counter(status.state for status in ended)
        # When to try again to store the endings that are held back.
        self._next_store = 0.0
        # The jobs that were offered but ended before they started. An operator may have a request for each.
        self._withdrawn: deque[JobNote] = deque(maxlen=MOST_OPEN)
        # The job whose turn it is.
        self.current: int | None = None
        for status in stored:
            if status.state in OPEN_STATES:
                job = self._add_open(status)
                job.has_started = status.state == "running"

    def submit(self, analyst: str, token: str, text: str) -> JobStatus:
        """Check a job that is given as JSON, and queue it. A repeated `token` gives the earlier job."""
        repeat = self._store.find_repeat(analyst, token)
        if repeat is not None:
            return self._latest(repeat)
        own = [job for job in self._open.values() if job.status.analyst == analyst]
        if len(own) >= MOST_OPEN_EACH or len(self._open) >= MOST_OPEN:
            count = f"{len(own)} jobs of yours" if len(own) >= MOST_OPEN_EACH else f"{MOST_OPEN} jobs"
            raise InputError(f"the queue is at its limit, with {count}: wait, or cancel some")
        spec = read_spec(text)
        # These two are called only for their errors, so that a bad job is refused before it is stored.
        self._checked_sites(spec.sites)
        self._make_job(spec, self._is_masked)
        job = self._add_open(self._store.add(analyst, token, spec))
        self._on_change(job.status)
        return job.status

    def find(self, analyst: str, number: int) -> JobStatus:
        """Return the status of one of the analyst's jobs.

        Another analyst's job raises the same InputError as one that does not exist.
        """
        job = self._open.get(number)
        status = job.status if job and job.status.analyst == analyst else self._store.find(analyst, number)
        if status is None:
            raise InputError(f"you have no job {number}")
        return status

    def listing(self, analyst: str) -> list[JobStatus]:
        """Return all of an analyst's jobs, oldest first."""
        return list(map(self._latest, self._store.of_analyst(analyst)))

    def cancel(self, number: int, why: str = "it was cancelled") -> None:
        """End a job as cancelled, unless it has already ended. It stays open until that is stored."""
        job = self._open.get(number)
        if job is not None and (job.ending is None or job.ending.status.state != "cancelled"):
            self._end(job, "cancelled", why)

    def open_jobs(self) -> list[JobStatus]:
        return [job.status for job in self._open.values()]

    def status(self) -> StudyStatus:
        jobs = self.open_jobs()
        counts = self._counts + Counter(job.state for job in jobs)
        return StudyStatus(jobs=[*self._ended, *jobs], counts=dict(counts))

    def review(self, away: Collection[str], now: float) -> None:
        """Update each open job for the sites that are `away`, and store the endings that were held back.

        `current` becomes None if the job whose turn it is must be broken off.
        """
        if now >= self._next_store:
            self._next_store = now + _STORE_SECONDS
            for job in list(self._open.values()):
                # After one failure the rest are left, as each may take seconds.
                if job.ending is not None and not self._store_ending(job, job.ending):
                    break
        for job in list(self._open.values()):
            if job.ending is not None:
                continue
            absent = [site for site in job.sites if site in away]
            if absent:
                self._wait_or_fail(job, absent, now)
            elif job.away_since is not None:
                job.away_since = None
                self._set_state(job, "queued")

    def _wait_or_fail(self, job: _OpenJob, absent: list[str], now: float) -> None:
        """Make a job wait for its absent sites, or fail it if the policy allows no more waiting."""
        if job.away_since is None:
            job.away_since = now
        if job.status.id == self.current:
            self.current = None
            if job.status.state == "running" and self._policy.on_drop is OnDrop.FAIL:
                self._end(job, "failed", f"agent {absent[0]} was lost")
                return
        limit = self._policy.rejoin_timeout if job.has_started else self._policy.join_timeout
        if now - job.away_since >= limit:
            self._end(job, "failed", f"{name_some(absent)} did not connect within {limit:g} s")
        else:
            self._set_state(job, "waiting", f"waiting up to {limit:g} s for {name_some(absent)} to connect")

    def next_turn(self, now: float, on_start: Callable[[], None]) -> Offered[Any] | None:
        """Give the turn to the oldest job that can go on, and return it ready to run.

        Call `review` first, and `end_turn` afterwards unless the turn is broken off. `on_start` is called
        once all of the job's sites have agreed to it.
        """
        for number, job in list(self._open.items()):
            if job.ending is None and job.away_since is None and now >= job.next_offer:
                self.current = number
                try:
                    return self._offered(job, on_start)
                except Exception as error:
                    self.end_turn(error, now)
        return None

    def next_withdrawal(self, away: Collection[str]) -> Survey | None:
        """Return a question that tells sites of a job that has ended before it started, if one is due.

        Each is returned once. A site that misses it finds out from the next offer.
        """
        for note in self._withdrawn:
            if not set(away).intersection(note.spec.sites):
                self._withdrawn.remove(note)
                return withdrawal(note, list(self._open))
        return None

    def end_turn(self, outcome: Outcome | Exception, now: float) -> None:
        """Record how the current turn ended: with a result, an error, or operators yet to decide."""
        if self.current is None:
            return
        job = self._open[self.current]
        self.current = None
        if isinstance(outcome, PendingError):
            # With many open jobs the pause grows, so that there are at most about ten offers a second.
            job.next_offer = now + _OFFER_SECONDS * max(1, len(self._open) / 10)
            self._set_state(
                job, "waiting", f"waiting for the operator at {name_some(outcome.sites)} to accept it"
            )
        elif isinstance(outcome, StoreError) and outcome.can_pass:
            job.next_offer = now + _STORE_SECONDS
            job.waits_for_store = True
            self._wait_for_store(job, "start it", outcome)
        elif isinstance(outcome, Exception):
            message = (
                one_line(outcome)
                if isinstance(outcome, FedlsqError)
                else f"it could not be run ({outcome!r})"
            )
            state: JobState = "refused" if isinstance(outcome, SitesError) else "failed"
            self._end(job, state, message, is_bad_input=isinstance(outcome, InputError | MemoryError))
        else:
            self._end_with_result(job, outcome)

    def _offered(self, job: _OpenJob, on_start: Callable[[], None]) -> Offered[Any]:
        """Build a stored job, wrapped so that it is masked if need be and is first offered to its sites."""

        def start() -> None:
            if self._store.count_start(job.status.id) > MOST_STARTS:
                raise FederationError(f"it was broken off {MOST_STARTS} times, and may be why")
            job.has_started = True
            self._set_state(job, "running")
            on_start()

        if job.waits_for_store:
            # The sites log every offer, so they get none that could only be lost again.
            self._store.check_can_start(job.status.id)
            job.waits_for_store = False
        spec = self._store.spec(job.status.id)
        note = job.note = JobNote(
            study=self._store.name,
            id=job.status.id,
            analyst=job.status.analyst,
            spec=self._for_sites(spec),
            masked=self._is_masked,
        )
        inner = self._make_job(spec, self._is_masked)
        others = [number for number in self._open if number != note.id]
        return Offered(
            SecureSum(inner) if self._is_masked else inner, note, start, others, self._plan_for_sites(spec)
        )

    def _for_sites(self, spec: Spec) -> Spec:
        return spec.for_sites().model_copy(update={"sites": self._checked_sites(spec.sites)})

    def _plan_for_sites(self, spec: Spec) -> list[str]:
        texts = []
        for text in spec.plan:
            # A job that is not valid fails when its own turn comes.
            with suppress(InputError):
                texts.append(spec_text(self._for_sites(read_spec(text))))
        return texts

    def _checked_sites(self, chosen: list[str]) -> list[str]:
        """Check an analyst's choice of sites, and return them in the study's order. No choice is all."""
        known = self._policy.sites
        for name in chosen:
            if name not in known:
                similar = nearest(name, known)
                hint = f": did you mean {similar[0]}?" if similar else f", but {name_some(known)}"
                raise InputError(f"the study has no site {quoted(name)}{hint}")
        if not chosen:
            return list(known)
        if self._is_masked and set(chosen) != set(known):
            raise InputError(
                "under masks a job uses all the sites, as two totals would give away the difference"
            )
        return [site for site in known if site in chosen]

    def _add_open(self, status: JobStatus) -> _OpenJob:
        chosen = status.asked.get("sites")
        sites = [site for site in self._policy.sites if not isinstance(chosen, list) or site in chosen]
        self._open[status.id] = _OpenJob(status.model_copy(update={"state": "queued"}), sites)
        return self._open[status.id]

    def _latest(self, stored: JobStatus) -> JobStatus:
        """Return a stored job's present status. The store does not follow an open job's every change."""
        return self._open[stored.id].status if stored.id in self._open else stored

    def _set_state(self, job: _OpenJob, state: JobState, message: str = "") -> None:
        if (job.status.state, job.status.message) != (state, message):
            job.status = job.status.model_copy(update={"state": state, "message": message})
            self._on_change(job.status)

    def _wait_for_store(self, job: _OpenJob, purpose: str, error: StoreError) -> None:
        message = f"waiting until the server can write to its --study folder, to {purpose}: {error.cause}"
        self._set_state(job, "waiting", message)

    def _end_with_result(self, job: _OpenJob, outcome: Outcome) -> None:
        try:
            result = outcome._stored()
            packed_result = pack_result(result)
        except (ValueError, MemoryError) as error:
            self._end(job, "failed", f"its result could not be stored ({error!r})")
            return
        state: JobState = "refused" if result.get("refusals") else "done"
        self._end(job, state, result["message"], packed_result=packed_result)

    def _end(
        self,
        job: _OpenJob,
        state: JobState,
        message: str,
        is_bad_input: bool = False,
        packed_result: bytes | None = None,
    ) -> None:
        """End a job's turns. It leaves the queue once that is stored, which is normally at once."""
        status = job.status.model_copy(
            update={"state": state, "message": message, "is_bad_input": is_bad_input}
        )
        if self.current == status.id:
            self.current = None
        self._store_ending(job, _Ending(status, packed_result))

    def _store_ending(self, job: _OpenJob, ending: _Ending) -> bool:
        """Store how a job ended, take it off the queue, and announce that.

        Returns False if it must be tried again for want of a disk that can be written.
        """
        try:
            self._store.end(*ending)
        except StoreError as error:
            if ending.packed_result is not None and not error.can_pass:
                self._end(job, "failed", f"its result could not be stored ({error.cause})")
                return True
            job.ending = ending
            self._wait_for_store(job, f"record it as {ending.status.state}", error)
            return not error.can_pass
        del self._open[job.status.id]
        if job.note is not None and not job.has_started:
            self._withdrawn.append(job.note)
        self._ended.append(ending.status)
        self._counts[ending.status.state] += 1
        self._on_change(ending.status)
        return True
