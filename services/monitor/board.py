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
from fedlsq.services.monitor.curve import Curve
from fedlsq.services.monitor.feed import Update

MOST_NOTES = 200
_MOST_LOSSES = 50
# The weight of the newest reply time in a site's running mean.
_SMOOTHING = 0.15
_NOTICEABLE_SECONDS = 1.0


def owed_seconds(site: SiteStatus) -> float:
    """For how long the site has owed a reply, if that is long enough to be worth a look."""
    waited = site.waiting_seconds or 0.0
    return waited if site.state == "computing" and waited >= _NOTICEABLE_SECONDS else 0.0


class Board:
    def __init__(self, address: str) -> None:
        self.address = address
        self.is_connected = False
        self._reset()

    def _reset(self) -> None:
        self.job: dict[str, Any] = {}
        self.curve = Curve()
        # The last that was heard, also while the server is silent.
        self.status: Status | None = None
        self.ending: EndEvent | None = None
        # Events other than rounds, each with how many sites joined in the same run of joins.
        self.notes: deque[tuple[Event, int]] = deque(maxlen=MOST_NOTES)
        # The rounds at which a site was lost.
        self.losses: deque[int] = deque(maxlen=_MOST_LOSSES)
        self.reply_seconds: dict[str, float] = {}

    @property
    def sites(self) -> list[SiteStatus]:
        return self.status.sites if self.status else []

    @property
    def study(self) -> StudyStatus | None:
        return self.status.study if self.status else None

    @property
    def has_ended(self) -> bool:
        return self.ending is not None and self.ending.outcome != "paused" and self.study is None

    @property
    def is_running(self) -> bool:
        """Whether rounds can be under way: the server is heard, and it waits for no site."""
        is_whole = all(site.state != "lost" for site in self.sites)
        return self.is_connected and self.ending is None and is_whole and not self.overdue()

    def overdue(self) -> list[SiteStatus]:
        """The sites that have owed a reply for much longer than any site usually takes."""
        usual = max(self.reply_seconds.values(), default=0.0)
        return [site for site in self.sites if owed_seconds(site) > 3 * usual]

    def apply(self, update: Update) -> None:
        for event in update.events:
            self._add(event)
        self.is_connected = update.status is not None
        if update.status is not None:
            # While a round hangs, each status repeats the same reply times, which must count once.
            is_new = self.status is None or self.status.exchanges != update.status.exchanges
            self.status = update.status
            self.reply_seconds = {
                site.name: self._smoothed(site.name, site.reply_seconds, _SMOOTHING * is_new)
                for site in self.sites
                if site.reply_seconds is not None
            }

    def rounds_left(self) -> float | None:
        """Until the target or the limit on rounds, whichever the trend reaches first."""
        needed = self.curve.rounds_to_target()
        return None if needed is None else min(needed, self.rounds_allowed())

    def rounds_allowed(self) -> float:
        limit, latest = self.job.get("max_rounds"), self.curve.latest
        return max(limit - latest.round, 0) if latest and isinstance(limit, int) else float("inf")

    def seconds_left(self) -> float | None:
        rounds, rate = self.rounds_left(), self.curve.rate()
        return rounds / rate if self.is_running and rounds is not None and rate else None

    def _add(self, event: Event) -> None:
        match event:
            case RoundEvent():
                self.curve.add(event)
                return
            case StartEvent():
                if not event.resumed:
                    notes = self.notes
                    self._reset()
                    # A study's log goes on from job to job.
                    self.notes = notes if "analyst" in event.job else self.notes
                self.job, self.ending = event.job, None
            case EndEvent():
                self.ending = event
                if "analyst" in self.job:
                    # A notice tells of it, with the job's number.
                    return
            case SiteEvent(state="lost") if latest := self.curve.latest:
                if latest.round not in self.losses:
                    self.losses.append(latest.round)
            case SiteEvent(state="joined") if self.notes:
                last, count = self.notes[-1]
                if isinstance(last, SiteEvent) and last.state == "joined":
                    self.notes[-1] = event, count + 1
                    return
        self.notes.append((event, 1))

    def _smoothed(self, site: str, seconds: float, weight: float) -> float:
        before = self.reply_seconds.get(site, seconds)
        return before + weight * (seconds - before)
