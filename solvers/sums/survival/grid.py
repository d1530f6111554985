"""A site's survival times rounded up to a grid, which is all that its sums tell of when things happened.

A time on the grid is given by its number: time k is k steps after zero.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from fedlsq.solvers.exchange import Array, Request, Sums
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.observations import ObservationSource, ObservedRows
from fedlsq.solvers.sums.regression import WeightedBlock

MAX_STEPS = 2**14
# The most numbers that a sum over the grid may have.
MAX_CELLS = 2**22
# A site with limits takes no grid that has more steps than this in its `span`.
FINEST = 400
# The powers of two, to one of which a site rounds up the length of its follow-up.
SPANS = 2.0 ** np.arange(-32, 64)
# The entry of a row that is at risk from before time zero.
FROM_THE_START = -1
# The outcome of a row without an event. The kinds of event count from 1.
CENSORED = 0
# A time that exceeds a grid time by less than this share of a step is on it, as 0.3 is on a grid of 0.1.
ROUNDING = 1e-9


class Grid(NamedTuple):
    """The step of a grid, and the time at which follow-up is cut off. Without a step it has one interval."""

    every: float | None
    until: float | None


class GridSource(ObservationSource, Protocol):
    """A table under a design that has a grid."""

    @property
    def grid(self) -> Grid: ...

    @property
    def is_weighted(self) -> bool: ...

    def weighted_blocks(self) -> Iterator[WeightedBlock]: ...


class Placement(NamedTuple):
    """Where each row lies on the grid. It is at risk at the times after `entry`, up to and with `exit`."""

    group: Array
    entry: Array
    exit: Array
    outcome: Array

    @property
    def is_counted(self) -> Array:
        """Whether each row is ever at risk. One that enters and leaves within an interval is not."""
        return np.asarray(self.entry < self.exit)

    def differs_from(self, other: "Placement") -> Array:
        return np.asarray((self.entry != other.entry) | (self.exit != other.exit))


class GridRows(ObservedRows):
    """A site's rows on a grid of times.

    Attributes:
        placement: Where the sums count each row. A site with limits replaces it, so that no count is small.
        share_of_fewest: How many rows of each count this site must bring. A pool shares the limit out.
    """

    source: GridSource
    # How many groups the rows are counted in.
    groups = 1

    def __init__(self, source: GridSource) -> None:
        super().__init__(source)
        self.share_of_fewest = 0.0

    def weighted_blocks(self) -> Iterator[WeightedBlock]:
        return self.source.weighted_blocks()

    @cached_property
    def status(self) -> Array:
        """Each row's outcome at the end of its whole follow-up."""
        return _joined([block.y for block in self.source.observations()]).astype(np.intp)

    @cached_property
    def weights(self) -> Array:
        return _joined([block.weights for block in self.source.observations()])

    @cached_property
    def group(self) -> Array:
        return np.zeros(self.count, np.intp)

    @cached_property
    def rounded(self) -> Placement:
        """The rows' own places, with each time rounded up. A negative time counts as zero."""
        every, last = self.source.grid.every, MAX_STEPS + 1
        start, stop = self._times("start"), self._times("stop")
        assert stop is not None
        entry = np.full(self.count, FROM_THE_START)
        if every is None:
            return Placement(self.group, entry, np.zeros_like(entry), self.status)
        if start is not None:
            entry = _steps_up(start, every, FROM_THE_START, last)
        return Placement(self.group, entry, _steps_up(stop, every, 0, last), self.status)

    @cached_property
    def placement(self) -> Placement:
        return self.rounded

    @property
    def cut_off(self) -> Placement:
        """The `placement`, with every row that outlasts `until` censored one step after it.

        Rows are moved before this, so two cut-offs on one grid differ only by whole counts.
        """
        every, until = self.source.grid
        group, entry, exit, outcome = self.placement
        if every is None or until is None:
            return self.placement
        after = round(min(until / every + 1, MAX_STEPS + 1))
        outcome = np.where(exit < after, outcome, CENSORED)
        return Placement(group, np.minimum(entry, after), np.minimum(exit, after), outcome)

    def span(self) -> float:
        """The length of the follow-up, rounded up to a power of two. The few longest times have no say."""
        stop = self._times("stop")
        assert stop is not None
        longest = np.sort(stop)[-max(self.fewest, 1) :][0] if self.count else 0.0
        return float(SPANS[min(SPANS.searchsorted(longest), len(SPANS) - 1)])

    def _times(self, role: str) -> Array | None:
        return self.source.numbers(role) if self.count else np.zeros(0)


def _joined(parts: list[Array]) -> Array:
    return np.concatenate([np.zeros(0), *parts])


def _steps_up(times: Array, every: float, first: int, last: int) -> Array:
    with np.errstate(over="ignore"):
        steps = times / every
    # However long the step is, only zero itself is at time zero.
    return np.asarray(np.ceil(steps - ROUNDING * np.minimum(np.abs(steps), 1)).clip(first, last), np.intp)


def span_marks(length: float) -> Array:
    """Mark the first of the SPANS that is at least so long."""
    marks = np.zeros(len(SPANS), np.int64)
    marks[SPANS.searchsorted(length)] = 1
    return marks


def longest_span(marks: Array) -> float:
    """Read a total of `span_marks`."""
    return float(SPANS[np.flatnonzero(marks).max(initial=0)])


def with_times(sums: Array, times: int) -> Array:
    """Cut or pad sums whose first axis is the grid, so that they have as many times as were asked for."""
    padded = np.zeros((times, *sums.shape[1:]))
    padded[: len(sums)] = sums[:times]
    return padded


@operation(GridRows, is_guarded=False)
def follow_up(rows: GridRows, request: Request) -> Sums:
    """What the server needs to choose a step: the rough length of the follow-up, the events and the limit."""
    return {
        "span": span_marks(rows.span()),
        "events": np.array(np.count_nonzero(rows.placement.outcome)),
        "fewest": np.array(rows.share_of_fewest),
    }


@operation(GridRows, is_guarded=False)
def grid_extent(rows: GridRows, request: Request) -> Sums:
    """Roughly how many steps of the grid this site's rows need, and what the grid has done to them.

    `moved` is 1 if any row has moved, and `advanced` if an event has moved to an earlier time. `lost` counts
    the rows that are never at risk, and the events among them.
    """
    own, placed, shown = rows.rounded, rows.placement, rows.cut_off
    is_event = placed.outcome != CENSORED
    is_lost = ~placed.is_counted & (placed.exit <= MAX_STEPS)
    return {
        "steps": span_marks(shown.exit[shown.is_counted].max(initial=1)),
        "moved": np.array(placed.differs_from(own).any()),
        "advanced": np.array((is_event & (placed.exit < own.exit)).any()),
        "lost": np.array([is_lost.sum(), (is_lost & is_event).sum()]),
    }
