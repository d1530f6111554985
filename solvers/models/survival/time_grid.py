"""The server's part in a grid of times: choose its step, and find how far the sites' rows reach on it."""

import math
from collections.abc import Iterator
from numbers import Real
from typing import NamedTuple

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Slot, Steps
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.sums.survival.grid import (
    FINEST,
    MAX_STEPS,
    ROUNDING,
    SPANS,
    follow_up,
    grid_extent,
    longest_span,
)

# A grid that is chosen has at most so many intervals. Where the sites' limits ask for fewer, it may have as
# few as the second number, since a coarser one would hide the shape of the curve.
_MOST_INTERVALS, _COARSEST = 100, 20
# A row that enters and leaves within one interval is lost, so late entry gets as fine a grid as it may.
_WITH_LATE_ENTRY = 4000


class Extent(NamedTuple):
    """How many times of a grid the sums must have, counting time zero, and what the grid does to the rows."""

    times: int
    has_moved_rows: bool
    has_advanced_events: bool
    # The rows that enter and leave within one interval, and the events among them.
    lost_rows: int
    lost_events: int

    def warnings(self) -> Iterator[str]:
        if self.times <= 2:
            yield (
                "all the follow-up lies within the first interval of the grid, so the figures say nothing of "
                "when events happen: give a smaller --every, in the unit of the time in Surv()"
            )
        if self.has_moved_rows:
            yield (
                "some rows are counted at another time of the grid than their own, as they were too few "
                "there for a site's limits: a larger --every moves fewer"
            )
        if self.has_advanced_events:
            yield (
                "the last one or two events of a group are counted with the events before them, however much "
                "later they were. So survival is too low near its end, most of all where few are at risk or "
                "weights are large: report it only for times at which many are at risk"
            )
        if self.lost_rows:
            bias = ", so survival is likely too high" if self.lost_events else ""
            yield (
                f"rows that enter and leave within one interval are left out: {self.lost_rows:,}, "
                f"of which {self.lost_events:,} with an event{bias}. A smaller --every keeps more of them"
            )


def check_grid(every: float | None, until: float | None) -> None:
    """Raise an error unless these are a step and an end that go together."""
    for flag, value in (("--every", every), ("--until", until)):
        if value is not None and not (isinstance(value, Real) and SPANS[0] < value < SPANS[-1]):
            raise InputError(
                f"{flag} must be a length of time above zero, in the unit of Surv(), not {value}"
            )
    if every is None or until is None:
        return
    steps = until / every
    if abs(steps - round(steps)) > ROUNDING * min(steps, MAX_STEPS) or round(steps) < 1:
        nearest = sorted({max(math.floor(steps), 1) * every, math.ceil(steps) * every})
        choices = " or ".join(f"{each:.10g}" for each in nearest)
        raise InputError(f"--until must be a multiple of --every, such as {choices}")


def choose_step(problem: Problem, groups: int, until: float | None, has_late_entry: bool) -> Steps[float]:
    """Choose a round step that every site takes, and at which few rows have to move."""
    slots = {"span": Slot(SPANS.shape), "events": Slot(), "fewest": Slot()}
    total = yield problem.request(follow_up.name, slots)
    span = longest_span(total["span"])
    intervals, finest = float(_MOST_INTERVALS), 0.0
    if total["fewest"] > 0:
        # Events are the rarer outcome as a rule, and about half of the span has few of them.
        supported = 2 * float(total["events"] / (groups * total["fewest"]))
        intervals, finest = min(max(supported, _COARSEST), intervals), span / FINEST
    if has_late_entry:
        intervals = _WITH_LATE_ENTRY
    if until is None:
        return _round_up(max(span / intervals, finest))
    return _round_part_of(until, max(until / intervals, finest))


def extent_of(problem: Problem) -> Steps[Extent]:
    slots = {"steps": Slot(SPANS.shape), "moved": Slot(), "advanced": Slot(), "lost": Slot((2,))}
    total = yield problem.request(grid_extent.name, slots)
    steps = round(longest_span(total["steps"]))
    if steps > MAX_STEPS:
        raise InputError(f"the grid would have more than {MAX_STEPS:,} times: give a larger --every")
    lost_rows, lost_events = map(round, total["lost"].tolist())
    return Extent(
        steps + 1, bool(total["moved"] > 0.5), bool(total["advanced"] > 0.5), lost_rows, lost_events
    )


def grid_time(number: float, every: float) -> float:
    """The time after so many steps, without the rounding error of the product."""
    return float(f"{number * every:.14g}")


def awkwardness(time: float) -> int:
    """How far a time is from being round: its significant digits, and one more unless those are 1, 2 or 5."""
    digits = f"{time:.12e}".split("e")[0].rstrip("0").replace(".", "")
    return len(digits) + (digits not in ("1", "2", "5"))


def _round_up(least: float) -> float:
    """The first of 1, 2, 5, 10, 20 and so on, or of their tenths, that is at least `least`."""
    power = math.floor(math.log10(least))
    return next(step for digit in (1, 2, 5, 10) if (step := float(f"{digit}e{power}")) >= least)


def _round_part_of(until: float, least: float) -> float:
    """The roundest step that divides `until`, from `least` to about three times as much."""
    most_parts = max(math.floor(until / least + ROUNDING), 1)
    steps = [until / parts for parts in range(most_parts, most_parts // 3, -1)]
    return min(steps, key=awkwardness)
