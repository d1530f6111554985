"""A run's events in bounded memory: the latest in full, and the earlier ones evenly thinned."""

from collections import deque
from itertools import takewhile

from fedlsq.messages.events import Event, RoundEvent, StartEvent

RECENT = 2048
EARLIER_ROUNDS = 1024
EARLIER_OTHERS = 256

Entry = tuple[int, Event]


class History:
    def __init__(self) -> None:
        self.serial = 0
        self._recent: deque[Entry] = deque()
        self._start: list[Entry] = []
        self._rounds: list[Entry] = []
        self._others: deque[Entry] = deque(maxlen=EARLIER_OTHERS)
        self._rounds_aged = 0
        self._stride = 1

    def add(self, event: Event) -> None:
        self.serial += 1
        self._recent.append((self.serial, event))
        if len(self._recent) > RECENT:
            self._age(self._recent.popleft())

    def after(self, serial: int) -> list[Entry]:
        recent = list(takewhile(lambda entry: entry[0] > serial, reversed(self._recent)))[::-1]
        if len(recent) < len(self._recent):
            return recent
        earlier = [entry for entry in (*self._start, *self._rounds, *self._others) if entry[0] > serial]
        return sorted(earlier, key=lambda entry: entry[0]) + recent

    def _age(self, entry: Entry) -> None:
        if isinstance(entry[1], StartEvent) and not self._start:
            self._start.append(entry)
        elif not isinstance(entry[1], RoundEvent):
            self._others.append(entry)
        else:
            if self._rounds_aged % self._stride == 0:
                self._rounds.append(entry)
            self._rounds_aged += 1
            if len(self._rounds) > EARLIER_ROUNDS:
                self._rounds, self._stride = self._rounds[::2], self._stride * 2
