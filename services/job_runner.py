"""Step a job from one round to the next, and report its progress as events. Nothing here uses a socket."""

import math
import time
from collections.abc import Callable
from typing import Any, Generic

from fedlsq.messages.events import EndEvent, Listener, NoticeEvent, RoundEvent
from fedlsq.services.job import Job, Outcome, R, Tally
from fedlsq.services.rounds.instructions import Release
from fedlsq.solvers.errors import SitesError
from fedlsq.solvers.exchange import Request, Steps, Survey, check_finite
from fedlsq.solvers.journal import Journal, Progress

_MOST_ENTRIES_SHOWN = 500
_SHOWN_LISTS = ("x", "terms", "std_errors", "p_values", "conf_int", "tests", "warnings", "agents", "dropped")
_COUNTERS = ("exchanges", "bytes_sent", "bytes_received")


class JobRunner(Generic[R]):
    """Drives a job's generator for whatever transport carries its rounds.

    Until `result` is set, the caller puts `query` to the sites, and passes the answer to `absorb` or their
    refusal to `decline`. `saved` is what `save` returned in an earlier run, to resume from.
    """

    def __init__(self, job: Job[R], emit: Listener, saved: dict[str, Any] | None = None) -> None:
        self.tally = Tally()
        self.query: Request | Survey = Survey()
        self.result: R | None = None
        self._job = job
        self._emit = emit
        if saved is not None:
            self.tally = Tally(tuple(saved["agents"]), started=time.monotonic() - saved["seconds"])
            for name in _COUNTERS:
                setattr(self.tally, name, saved[name])
        self._begin({} if saved is None else saved["stages"])

    def save(self) -> dict[str, Any]:
        """Return the job's state for a checkpoint. The arrays in it never change afterwards.

        This must not be called while `absorb` runs in another thread.
        """
        tally = self.tally
        counters = {name: getattr(tally, name) for name in _COUNTERS}
        return {
            "stages": self._journal.stages,
            "agents": list(tally.agents),
            "seconds": tally.seconds,
            **counters,
        }

    def absorb(self, release: Release) -> None:
        """Give the job a round's total. If the set of sites has changed, start the job again instead."""
        tally = self.tally
        tally.exchanges += 1
        sites_before = tally.agents
        tally.agents = release.sites
        tally.dropped = release.dropped
        if sites_before and sites_before != release.sites:
            # Every sum so far includes rows that are gone, so none of the solver's state holds.
            self._emit(
                NoticeEvent(message=f"starting again on the rows of the {len(release.sites)} agents left")
            )
            self._begin({})
            return
        if isinstance(self.query, Request):
            check_finite(release.total)
        self._resume(self._steps.send, release.total)

    def decline(self, refusal: SitesError) -> None:
        """Raise the sites' refusal inside the job. Unless the job handles it, it is raised from here."""
        self.tally.exchanges += 1
        self._resume(self._steps.throw, refusal)

    def _resume(self, resume: Callable[[Any], Request | Survey], answer: object) -> None:
        """Run the job to its next query or to its end. `resume` is its generator's `send` or `throw`."""
        try:
            self.query = resume(answer)
        except StopIteration as end:
            self.result = end.value

    def _begin(self, stages: dict[str, Any]) -> None:
        self._journal = Journal(self._report, stages)
        self._steps: Steps[R] = self._job.steps(self._journal, self.tally)
        self.query = next(self._steps)

    def _report(self, progress: Progress | str) -> None:
        """Emit what the job has reported: a notice, or a round's figures."""
        if isinstance(progress, str):
            self._emit(NoticeEvent(message=progress))
            return
        # Events cannot hold NaN or infinity.
        values = {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in vars(progress).items()
        }
        tally = self.tally
        traffic = {"bytes_sent": tally.bytes_sent, "bytes_received": tally.bytes_received}
        self._emit(RoundEvent.model_validate(values | traffic | {"seconds": tally.seconds}))


def end_event(result: Outcome) -> EndEvent:
    """Return the event that announces a job's result.

    It goes to every monitor, so it holds only the result's scalars and the first entries of its main lists.
    """
    full = result.to_dict()
    if "x" not in full:
        return EndEvent(outcome="converged", message=full["message"])
    scalars = {name: value for name, value in full.items() if not isinstance(value, list | dict)}
    lists = {name: full[name][:_MOST_ENTRIES_SHOWN] for name in _SHOWN_LISTS if full.get(name) is not None}
    if "residual_norms" in full:
        # A solve with several right-hand sides shows its first solution.
        lists["x"] = [row[0] for row in lists["x"]]
    return EndEvent(
        outcome="converged" if full["converged"] else "unconverged",
        message=f"{full['method']} {full['message']}",
        result=scalars | lists | {"unknowns": len(full["x"])},
    )
