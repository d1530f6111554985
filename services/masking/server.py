"""The server's side of a masked sum: a job that wraps another, which sees ordinary totals."""

from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np
from pydantic import ValidationError

from fedlsq.messages import ring
from fedlsq.messages.masked import MIN_SITES, NEEDS, NEW_KEY, PEERS, PLAN, STALE, Peers, Plan, masked_slots
from fedlsq.messages.ring import Window
from fedlsq.services.job import Job, R, Tally
from fedlsq.solvers.errors import FederationError, InputError
from fedlsq.solvers.exchange import Array, Request, Steps, Sums, Survey, check_finite
from fedlsq.solvers.journal import Journal

# From 2^-118 to 2^58, where most data lies.
_FIRST_WINDOW = Window(21, 25)
_MAX_ATTEMPTS = 20


@dataclass(frozen=True)
class SecureSum(Generic[R]):
    job: Job[R]

    def identity(self) -> dict[str, Any]:
        return self.job.identity() | {"secure_sum": True}

    def steps(self, journal: Journal, tally: Tally) -> Steps[R]:
        unmasker, steps, answer = _Unmasker(), self.job.steps(journal, tally), None
        yield from unmasker.agree_keys()
        while True:
            try:
                query = steps.send(answer)
            except StopIteration as end:
                result: R = end.value
                return result
            answer = (yield query) if isinstance(query, Survey) else (yield from unmasker.total(query))


class _Unmasker:
    def __init__(self) -> None:
        self._peers = ""
        self._counter = 0
        # The window that each array of each operation needed last. A wrong guess costs a round, not a digit.
        self._windows: dict[tuple[str, str], Window] = {}

    def agree_keys(self) -> Steps[None]:
        keys = yield Survey({NEW_KEY: True})
        if not MIN_SITES <= len(keys) <= ring.MAX_SITES:
            raise InputError(
                f"--secure-sum needs from {MIN_SITES} to {ring.MAX_SITES:,} sites, not {len(keys):,}: "
                "with two, each could subtract its own share from the total"
            )
        try:
            peers = Peers.model_validate({"keys": keys})
        except ValidationError as error:
            raise FederationError(
                f"agent {error.errors()[0]['loc'][1]} sent a key that is not valid"
            ) from error
        self._peers = peers.digest
        yield Survey({PEERS: peers.model_dump()})

    def total(self, request: Request) -> Steps[Sums]:
        for _ in range(_MAX_ATTEMPTS):
            windows = {
                name: self._windows.get((request.operation, name), _FIRST_WINDOW) for name in request.slots
            }
            masked = yield self._masked(request, windows)
            if masked[STALE]:
                yield from self.agree_keys()
                continue
            needed = dict(zip(sorted(windows), map(_window_of, masked[NEEDS]), strict=True))
            for name, window in windows.items():
                self._windows[request.operation, name] = _next_window(window, needed[name])
            if all(window.covers(needed[name]) for name, window in windows.items()):
                return _decoded(request, masked, windows)
        raise FederationError(f"the sites' masks did not agree in {_MAX_ATTEMPTS} attempts at one round")

    def _masked(self, request: Request, windows: dict[str, Window]) -> Request:
        self._counter += 1
        ends = {name: (window.low, window.high) for name, window in windows.items()}
        plan = Plan(peers=self._peers, counter=self._counter, slots=dict(request.slots), windows=ends)
        options = {**request.options, PLAN: plan.model_dump_json()}
        return replace(request, slots=masked_slots(request.slots, windows), options=options)


def _window_of(needs: Array) -> Window | None:
    limbs = np.flatnonzero(needs)
    return Window(int(limbs[0]), int(limbs[-1]) + 1) if limbs.size else None


def _next_window(window: Window, needed: Window | None) -> Window:
    if needed is None or (window.covers(needed) and window.width <= needed.width + 2):
        return window
    return Window(max(needed.low - 1, 0), min(needed.high + 1, ring.LIMBS))


def _decoded(request: Request, masked: Sums, windows: dict[str, Window]) -> Sums:
    total = {
        name: ring.from_digits(masked[name], windows[name]).view(slot.dtype).reshape(slot.shape)
        for name, slot in request.slots.items()
    }
    check_finite(total)
    return total
