"""Step a job from one total to the next, and tell its listeners how it goes. No sockets."""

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
    """`query` is what to ask the federation next, until there is a `result`."""

    def __init__(self, job: Job[R], emit: Listener, saved: dict[str, Any] | None = None) -> None:
        self.tally = Tally()
        self.query: Request | Survey = Survey()
        self.result: R | None = None
        self._job = job
        self._emit = emit
        if saved is not None:
            self.tally = Tally(tuple(saved["agents"]), started=time.monotonic() - saved["seconds"])
            vars(self.tally).update({name: saved[name] for name in _COUNTERS})
        self._begin({} if saved is None else saved["stages"])

    def save(self) -> dict[str, Any]:
        """Not to be called while `absorb` runs. The arrays in it never change afterwards."""
        tally = self.tally
        counters = {name: getattr(tally, name) for name in _COUNTERS}
        return {
            "stages": self._journal.stages,
            "agents": list(tally.agents),
            "seconds": tally.seconds,
        } | counters

    def absorb(self, release: Release) -> None:
        tally = self.tally
        tally.exchanges += 1
        before, tally.agents, tally.dropped = tally.agents, release.sites, release.dropped
        if before and before != release.sites:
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
        """The sites would not answer. A job that knows no other way raises that again."""
        self.tally.exchanges += 1
        self._resume(self._steps.throw, refusal)

    def _resume(self, resume: Callable[[Any], Request | Survey], answer: object) -> None:
        try:
            self.query = resume(answer)
        except StopIteration as end:
            self.result = end.value

    def _begin(self, stages: dict[str, Any]) -> None:
        self._journal = Journal(self._report, stages)
        self._steps: Steps[R] = self._job.steps(self._journal, self.tally)
        self.query = next(self._steps)

    def _report(self, progress: Progress | str) -> None:
        if isinstance(progress, str):
            self._emit(NoticeEvent(message=progress))
            return
        values = {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in vars(progress).items()
        }
        tally = self.tally
        traffic = {"bytes_sent": tally.bytes_sent, "bytes_received": tally.bytes_received}
        self._emit(RoundEvent.model_validate(values | traffic | {"seconds": tally.seconds}))


def end_event(result: Outcome) -> EndEvent:
    """Of a bounded size, since it goes to every monitor."""
    full = result.to_dict()
    if "x" not in full:
        return EndEvent(outcome="converged", message=full["message"])
    scalars = {name: value for name, value in full.items() if not isinstance(value, list | dict)}
    lists = {name: full[name][:_MOST_ENTRIES_SHOWN] for name in _SHOWN_LISTS if full.get(name) is not None}
    if "residual_norms" in full:
        lists["x"] = [row[0] for row in lists["x"]]
    return EndEvent(
        outcome="converged" if full["converged"] else "unconverged",
        message=f"{full['method']} {full['message']}",
        result=scalars | lists | {"unknowns": len(full["x"])},
    )
