"""A run's events in bounded memory: the latest in full, and the earlier ones evenly thinned."""

from collections import deque
from itertools import takewhile

from fedlsq.messages.events import Event, RoundEvent, StartEvent

# How many of the latest events are all kept, and how many of the rounds and other events before those.
RECENT = 2048
EARLIER_ROUNDS = 1024
EARLIER_OTHERS = 256

# An event with its serial number.
Entry = tuple[int, Event]


class History:
    """Numbers a run's events, and keeps enough of them to bring a late monitor up to date.

    Of the events that are no longer recent, it keeps the first start, evenly spaced rounds, and the latest of
    the other kinds.
    """

    def __init__(self) -> None:
        # The number of the latest event. The first is 1.
        self.serial = 0
        self._recent: deque[Entry] = deque()
        self._start: list[Entry] = []
        self._rounds: list[Entry] = []
        self._others: deque[Entry] = deque(maxlen=EARLIER_OTHERS)
        self._rounds_archived = 0
        # One in so many of the archived rounds is kept.
        self._stride = 1

    def add(self, event: Event) -> None:
        self.serial += 1
        self._recent.append((self.serial, event))
        if len(self._recent) > RECENT:
            self._archive(self._recent.popleft())

    def after(self, serial: int) -> list[Entry]:
        """Return the kept events whose numbers are above `serial`, oldest first."""
        recent = list(takewhile(lambda entry: entry[0] > serial, reversed(self._recent)))
        recent.reverse()
        if len(recent) < len(self._recent):
            return recent
        earlier = [entry for entry in (*self._start, *self._rounds, *self._others) if entry[0] > serial]
        return sorted(earlier, key=lambda entry: entry[0]) + recent

    def _archive(self, entry: Entry) -> None:
        """Keep or discard an event that is no longer recent."""
        _, event = entry
        if isinstance(event, StartEvent) and not self._start:
            self._start.append(entry)
        elif not isinstance(event, RoundEvent):
            self._others.append(entry)
        else:
            if self._rounds_archived % self._stride == 0:
                self._rounds.append(entry)
            self._rounds_archived += 1
            if len(self._rounds) > EARLIER_ROUNDS:
                self._rounds = self._rounds[::2]
                self._stride *= 2
