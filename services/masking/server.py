"""The server's side of a masked sum: a job that wraps another, which sees ordinary totals."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np
from pydantic import ValidationError

from fedlsq.messages import ring
from fedlsq.messages.masked import NEEDS, NEW_KEY, PEERS, PLAN, STALE, TRAITS, Peers, Plan, Roll, masked_slots
from fedlsq.messages.ring import Window
from fedlsq.messages.text import name_some
from fedlsq.services.job import Job, R, Tally
from fedlsq.shards.disclosure.traits import MIN_SITES
from fedlsq.shards.survey import FINAL, REFUSAL, TOLERANT
from fedlsq.solvers.errors import FederationError, InputError, SitesError
from fedlsq.solvers.exchange import Array, Report, Request, Steps, Sums, Survey, check_finite, relayed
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
        tally.is_masked = True
        return relayed(self.job.steps(journal, tally), _Unmasker(journal, tally).ask)


class _Unmasker:
    def __init__(self, journal: Journal, tally: Tally) -> None:
        self._journal, self._tally = journal, tally
        self._peers = ""
        self._roll: Roll | None = None
        self._roll_digest = ""
        self._counter = 0
        # The window that each array of each operation needed last. A wrong guess costs a round, not a digit.
        self._windows: dict[tuple[str, str], Window] = {}

    def ask(self, query: Request | Survey) -> Steps[dict[str, Any]]:
        if isinstance(query, Request):
            return (yield from self._total(query))
        reports: dict[str, Report] = yield query
        if not MIN_SITES <= len(reports) <= ring.MAX_SITES:
            raise InputError(
                f"--secure-sum needs from {MIN_SITES} to {ring.MAX_SITES:,} sites, not {len(reports):,}: "
                "with two, each could subtract its own share from the total"
            )
        if FINAL in query.question and not _refusals(reports):
            return reports | (yield from self._agree(query.question[FINAL], query.needs))
        return reports

    def _insist(self, request: Request) -> Steps[None]:
        if refusals := (yield from self._agree(request.design, request.needs)):
            raise SitesError({f"agent {site}": str(report[REFUSAL]) for site, report in refusals.items()})

    def _agree(self, design: str | None, needs: tuple[str, ...]) -> Steps[dict[str, Report]]:
        """Make new keys for a design. Returns the reports of those that refuse."""
        reports = yield Survey({NEW_KEY: True, TRAITS: design, TOLERANT: True}, needs)
        if refusals := _refusals(reports):
            return refusals
        # A site of the first release tells no traits.
        traits = {
            site: report.get(TRAITS, {"has_rows": self._tally.rows.get(site) != 0})
            for site, report in reports.items()
        }
        try:
            peers = Peers.model_validate({"keys": reports})
            roll = Roll.model_validate({"design": design, "traits": traits})
        except ValidationError as error:
            raise FederationError(
                f"agent {error.errors()[0]['loc'][1]} sent a key that is not valid"
            ) from error
        empty = [site for site, each in roll.traits.items() if not each.has_rows]
        if len(traits) - len(empty) < MIN_SITES:
            raise InputError(
                f"--secure-sum needs {MIN_SITES} sites that add rows, "
                "or the total would give away their own sums: "
                f"there is no complete row, or for Cox no event, at {name_some(empty)}"
            )
        for warning in _exposure_warnings(roll):
            if warning not in self._tally.warnings:
                self._tally.warnings.append(warning)
                self._journal.report(f"warning: {warning}")
        self._peers, self._roll, self._roll_digest = peers.digest, roll, roll.digest
        return _refusals(
            (yield Survey({PEERS: peers.model_dump(), TRAITS: roll.model_dump(), TOLERANT: True}))
        )

    def _total(self, request: Request) -> Steps[Sums]:
        if self._roll is None or self._roll.design != request.design:
            yield from self._insist(request)
        first = ring.window_for(np.array(request.sizes or ())) or _FIRST_WINDOW
        for _ in range(_MAX_ATTEMPTS):
            windows = {name: self._windows.get((request.operation, name), first) for name in request.slots}
            masked = yield self._masked(request, windows)
            if masked[STALE]:
                yield from self._insist(request)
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
        plan = Plan(
            peers=self._peers,
            roll=self._roll_digest,
            counter=self._counter,
            slots=dict(request.slots),
            windows=ends,
        )
        options = {**request.options, PLAN: plan.model_dump_json()}
        return replace(request, slots=masked_slots(request.slots, windows), options=options)


def _refusals(reports: dict[str, Any]) -> dict[str, Report]:
    return {site: report for site, report in reports.items() if REFUSAL in report}


def _exposure_warnings(roll: Roll) -> list[str]:
    if roll.design is None:
        return []
    from fedlsq.shards.disclosure.exposure import exposures

    sites = defaultdict(list)
    for site, exposure in exposures(roll.design, roll.traits, roll.traits).items():
        sites[exposure].append(site)
    return [exposure.warning(name_some(sorted(names))) for exposure, names in sites.items()]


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
