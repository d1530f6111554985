"""All that a monitor knows of a run, in bounded memory. The terminal, the page and the metrics read it."""

from collections import deque
from typing import Any

from fedlsq.messages.events import (
    EndEvent,
    Event,
    RoundEvent,
    SiteEvent,
    SiteStatus,
    StartEvent,
    Status,
    StudyStatus,
)
from fedlsq.services.monitor.curve import ConvergenceCurve
from fedlsq.services.monitor.feed import Update

MOST_NOTES = 200
_MOST_LOSSES = 50
# The weight of the newest reply time in a site's running mean.
_SMOOTHING = 0.15
# A shorter wait for a reply is not shown.
_NOTICEABLE_SECONDS = 1.0


def owed_seconds(site: SiteStatus) -> float:
    """Return for how long a site has owed a reply, or 0 if that is too short to be worth showing."""
    waited = site.waiting_seconds or 0.0
    return waited if site.state == "computing" and waited >= _NOTICEABLE_SECONDS else 0.0


def is_of_study(job: dict[str, Any]) -> bool:
    """Whether the job in a StartEvent is one of a study's, which alone have an analyst."""
    return "analyst" in job


def _is_join(event: Event) -> bool:
    return isinstance(event, SiteEvent) and event.state == "joined"


class Board:
    """The state of the run at `address`, built up from the updates that are passed to `apply`."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.is_connected = False
        self._reset()

    def _reset(self) -> None:
        self.job: dict[str, Any] = {}
        self.curve = ConvergenceCurve()
        # The latest status, which is kept while the server is silent.
        self.status: Status | None = None
        self.ending: EndEvent | None = None
        # The events other than rounds, each with a count, since consecutive joins share one entry.
        self.notes: deque[tuple[Event, int]] = deque(maxlen=MOST_NOTES)
        # The rounds at which a site was lost.
        self.losses: deque[int] = deque(maxlen=_MOST_LOSSES)
        # A running mean of each site's reply time.
        self.reply_seconds: dict[str, float] = {}

    @property
    def sites(self) -> list[SiteStatus]:
        return self.status.sites if self.status else []

    @property
    def study(self) -> StudyStatus | None:
        return self.status.study if self.status else None

    @property
    def has_ended(self) -> bool:
        """Whether there is no more to watch. A paused run may go on, and a study has more jobs to come."""
        return self.ending is not None and self.ending.outcome != "paused" and self.study is None

    @property
    def is_running(self) -> bool:
        """Whether rounds can be under way: the server is heard, and it waits for no site."""
        is_whole = all(site.state != "lost" for site in self.sites)
        return self.is_connected and self.ending is None and is_whole and not self.overdue()

    def overdue(self) -> list[SiteStatus]:
        """Return the sites that have owed a reply for much longer than any site usually takes."""
        usual = max(self.reply_seconds.values(), default=0.0)
        return [site for site in self.sites if owed_seconds(site) > 3 * usual]

    def apply(self, update: Update) -> None:
        """Take in an update's events and its status."""
        for event in update.events:
            self._add(event)
        self.is_connected = update.status is not None
        if update.status is not None:
            # While a round hangs, each status repeats the same reply times, which must count once.
            is_new = self.status is None or self.status.exchanges != update.status.exchanges
            weight = _SMOOTHING if is_new else 0.0
            self.status = update.status
            self.reply_seconds = {
                site.name: self._smoothed(site.name, site.reply_seconds, weight)
                for site in self.sites
                if site.reply_seconds is not None
            }

    def rounds_left(self) -> float | None:
        """Estimate the rounds until the target or --max-rounds is reached, whichever comes first."""
        needed = self.curve.rounds_to_target()
        return None if needed is None else min(needed, self.rounds_allowed())

    def rounds_allowed(self) -> float:
        """Return how many more rounds --max-rounds allows, or infinity if that is not known."""
        limit = self.job.get("max_rounds")
        latest = self.curve.latest
        if latest is None or not isinstance(limit, int):
            return float("inf")
        return max(limit - latest.round, 0)

    def seconds_left(self) -> float | None:
        """Estimate the time to the end at the recent pace. There is none while the run is held up."""
        rounds = self.rounds_left()
        rate = self.curve.rate()
        if not self.is_running or rounds is None or not rate:
            return None
        return rounds / rate

    def _add(self, event: Event) -> None:
        """Put one event on the board: a round into the curve, and the other kinds into the notes."""
        match event:
            case RoundEvent():
                self.curve.add(event)
            case StartEvent():
                self._start_job(event)
                self._add_note(event)
            case EndEvent():
                self.ending = event
                # In a study a notice already tells of the end, with the job's number.
                if not is_of_study(self.job):
                    self._add_note(event)
            case SiteEvent(state="lost"):
                latest = self.curve.latest
                if latest is not None and latest.round not in self.losses:
                    self.losses.append(latest.round)
                self._add_note(event)
            case _:
                self._add_note(event)

    def _start_job(self, event: StartEvent) -> None:
        """Clear the board for a new job. A resumed job keeps what was known of it."""
        if not event.resumed:
            notes = self.notes
            self._reset()
            if is_of_study(event.job):
                # A study's log goes on from job to job.
                self.notes = notes
        self.job = event.job
        self.ending = None

    def _add_note(self, event: Event) -> None:
        if self.notes:
            last, count = self.notes[-1]
            if _is_join(event) and _is_join(last):
                self.notes[-1] = (event, count + 1)
                return
        self.notes.append((event, 1))

    def _smoothed(self, site: str, seconds: float, weight: float) -> float:
        before = self.reply_seconds.get(site, seconds)
        return before + weight * (seconds - before)
