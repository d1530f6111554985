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
from fedlsq.shards.jobs.catalogue import exposures
from fedlsq.shards.survey import FINAL, REFUSAL, TOLERANT
from fedlsq.solvers.errors import FederationError, InputError, SitesError
from fedlsq.solvers.exchange import Array, Report, Request, Steps, Sums, Survey, check_finite, relayed
from fedlsq.solvers.journal import Journal

# The first guess at a window, unless the request says what sizes to expect. It spans 2^-118 to 2^58, where
# most data lies.
_FIRST_WINDOW = Window(21, 25)
_MAX_ATTEMPTS = 20


@dataclass(frozen=True)
class SecureSum(Generic[R]):
    """A job that runs another `job` with every sum masked."""

    job: Job[R]

    def identity(self) -> dict[str, Any]:
        return self.job.identity() | {"secure_sum": True}

    def steps(self, journal: Journal, tally: Tally) -> Steps[R]:
        tally.is_masked = True
        return relayed(self.job.steps(journal, tally), _Unmasker(journal, tally).ask)


class _Unmasker:
    """Stands between a job and the sites: it has them agree on keys, and decodes their masked totals."""

    def __init__(self, journal: Journal, tally: Tally) -> None:
        self._journal = journal
        self._tally = tally
        self._peers_digest = ""
        self._roll: Roll | None = None
        self._roll_digest = ""
        self._counter = 0
        # The window that each array of each operation needed last. A wrong one costs a round, never accuracy.
        self._windows: dict[tuple[str, str], Window] = {}

    def ask(self, query: Request | Survey) -> Steps[dict[str, Any]]:
        """Put one of the job's queries to the sites, and return the answer as if nothing were masked."""
        if isinstance(query, Request):
            return (yield from self._masked_sum(query))
        reports: dict[str, Report] = yield query
        if not MIN_SITES <= len(reports) <= ring.MAX_SITES:
            raise InputError(
                f"--secure-sum needs from {MIN_SITES} to {ring.MAX_SITES:,} sites, not {len(reports):,}: "
                "with two, each could subtract its own share from the total"
            )
        if FINAL in query.question and not _refusals(reports):
            # Keys are agreed as soon as the design is final, so that a refusal to mask reaches the job as a
            # report, before any site has sent a sum.
            refusals = yield from self._agree(query.question[FINAL], query.needs)
            return reports | refusals
        return reports

    def _agree_or_raise(self, request: Request) -> Steps[None]:
        refusals = yield from self._agree(request.design, request.needs)
        if refusals:
            raise SitesError({f"agent {site}": str(report[REFUSAL]) for site, report in refusals.items()})

    def _agree(self, design: str | None, needs: tuple[str, ...]) -> Steps[dict[str, Report]]:
        """Have the sites make new keys for a design, and hand all the keys to each.

        Returns the reports of the sites that refuse, and so is empty on success.
        """
        reports = yield Survey({NEW_KEY: True, TRAITS: design, TOLERANT: True}, needs)
        if refusals := _refusals(reports):
            return refusals
        peers, roll = self._read_key_reports(design, reports)
        self._check_roll(roll)
        self._peers_digest = peers.digest
        self._roll = roll
        self._roll_digest = roll.digest
        reports = yield Survey({PEERS: peers.model_dump(), TRAITS: roll.model_dump(), TOLERANT: True})
        return _refusals(reports)

    def _read_key_reports(self, design: str | None, reports: dict[str, Report]) -> tuple[Peers, Roll]:
        """Gather the sites' answers to the first survey into their keys and their traits."""
        # A site that runs fedlsq 0.1 reports no traits.
        traits = {
            site: report.get(TRAITS, {"has_rows": self._tally.rows.get(site) != 0})
            for site, report in reports.items()
        }
        try:
            peers = Peers.model_validate({"keys": reports})
            roll = Roll.model_validate({"design": design, "traits": traits})
        except ValidationError as error:
            site = error.errors()[0]["loc"][1]
            raise FederationError(f"agent {site} sent a key that is not valid") from error
        return peers, roll

    def _check_roll(self, roll: Roll) -> None:
        """Raise InputError if too few sites add rows, and warn of the sites that the design would show."""
        empty = [site for site, each in roll.traits.items() if not each.has_rows]
        if len(roll.traits) - len(empty) < MIN_SITES:
            raise InputError(
                f"--secure-sum needs {MIN_SITES} sites that add rows, "
                "or the total would give away their own sums: "
                f"there is no complete row, or for Cox no event, at {name_some(empty)}"
            )
        for warning in _exposure_warnings(roll):
            if warning not in self._tally.warnings:
                self._tally.warnings.append(warning)
                self._journal.report(f"warning: {warning}")

    def _masked_sum(self, request: Request) -> Steps[Sums]:
        """Ask for a sum under masks, and return its plain total.

        The request is repeated with new keys if a site's are stale, and with other windows if some site's
        numbers did not fit.
        """
        if self._roll is None or self._roll.design != request.design:
            yield from self._agree_or_raise(request)
        first_window = ring.window_for(np.array(request.sizes or ())) or _FIRST_WINDOW
        for _ in range(_MAX_ATTEMPTS):
            windows = {
                name: self._windows.get((request.operation, name), first_window) for name in request.slots
            }
            masked = yield self._masked_request(request, windows)
            if masked[STALE]:
                yield from self._agree_or_raise(request)
                continue
            # NEEDS has a row for each array, in the order of their names.
            needed = dict(zip(sorted(windows), map(_window_of, masked[NEEDS]), strict=True))
            for name, window in windows.items():
                self._windows[request.operation, name] = _next_window(window, needed[name])
            if all(window.covers(needed[name]) for name, window in windows.items()):
                return _decoded(request, masked, windows)
        raise FederationError(f"the sites' masks did not agree in {_MAX_ATTEMPTS} attempts at one round")

    def _masked_request(self, request: Request, windows: dict[str, Window]) -> Request:
        self._counter += 1
        ends = {name: (window.low, window.high) for name, window in windows.items()}
        plan = Plan(
            peers=self._peers_digest,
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
    """Return a warning for each term of the design whose total would show some sites' own sums."""
    if roll.design is None:
        return []
    sites = defaultdict(list)
    for site, exposure in exposures(roll.design, roll.traits, roll.traits).items():
        sites[exposure].append(site)
    return [exposure.warning(name_some(sorted(names))) for exposure, names in sites.items()]


def _window_of(needs: Array) -> Window | None:
    """Return the window that spans the non-zero entries in one row of NEEDS, or None if there are none."""
    limbs = np.flatnonzero(needs)
    return Window(int(limbs[0]), int(limbs[-1]) + 1) if limbs.size else None


def _next_window(window: Window, needed: Window | None) -> Window:
    """Choose the window for an array's next round.

    The present one is kept if it fits without much waste. Otherwise it is the needed one, with a digit to
    spare at each end.
    """
    if needed is None or (window.covers(needed) and window.width <= needed.width + 2):
        return window
    return Window(max(needed.low - 1, 0), min(needed.high + 1, ring.LIMBS))


def _decoded(request: Request, masked: Sums, windows: dict[str, Window]) -> Sums:
    """Turn the total's digits into the arrays that the job asked for."""
    total = {
        name: ring.from_digits(masked[name], windows[name]).view(slot.dtype).reshape(slot.shape)
        for name, slot in request.slots.items()
    }
    check_finite(total)
    return total
