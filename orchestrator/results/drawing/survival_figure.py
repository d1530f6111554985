"""What a figure of survival curves shows, for an image file and for a plan's report to draw alike."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

Point = tuple[float, float]
# Most of these are Okabe and Ito's, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#a8508a", "#b07a00", "#333333", "#3a9bd1")
# The lengths of each line's dashes and gaps, so that the figure can also be printed in grey.
DASHES: tuple[tuple[float, ...], ...] = ((), (5, 2), (1.5, 1.5), (6, 1.5, 1.5, 1.5))


class StepCurve(NamedTuple):
    """One group's curve as the corners of a line, and its interval as polygons."""

    line: list[Point]
    # There is one for each stretch over which the interval is known.
    bands: list[list[Point]]

    @classmethod
    def of(
        cls,
        start: Point,
        times: Sequence[float],
        values: Sequence[float],
        lows: Sequence[float | None],
        highs: Sequence[float | None],
    ) -> "StepCurve":
        """Each figure holds from its time to the next."""
        ends = [*times[1:], times[-1]]
        line = [start, (times[0], start[1])]
        for time, end, value in zip(times, ends, values, strict=True):
            line += [(time, value), (end, value)]
        bands = []
        for _, stretch in groupby(zip(times, ends, lows, highs, strict=True), lambda step: step[2] is None):
            lower: list[Point] = []
            upper: list[Point] = []
            for time, end, low, high in stretch:
                if low is not None and high is not None:
                    lower += [(time, low), (end, low)]
                    upper += [(time, high), (end, high)]
            if lower:
                bands.append([*upper, *reversed(lower)])
        return cls(line, bands)


class Panel(NamedTuple):
    """One pair of axes: the survival, or the incidence of one kind of event, with a curve for each group."""

    title: str
    curves: list[StepCurve]
    # The log-rank test in words, or nothing.
    test: str

    @property
    def top(self) -> float:
        """Where the axis of probabilities ends. A rare event's curves would be lost on a whole one."""
        outlines = [outline for curve in self.curves for outline in (curve.line, *curve.bands)]
        highest = max(value for outline in outlines for _, value in outline)
        return next((top for top in (0.05, 0.1, 0.25, 0.5) if highest <= top), 1.0)

    @property
    def ticks(self) -> dict[float, str]:
        top = self.top
        return {top * fifth / 5: f"{top * fifth / 5:.{1 if top >= 0.5 else 2}f}" for fifth in range(6)}


class SurvivalFigure(NamedTuple):
    """The panels, which share an axis of time, and the table under them."""

    panels: list[Panel]
    time_name: str
    end: float
    ticks: dict[float, str]
    # For each group, how many rows are at risk just after each tick.
    at_risk: dict[str, list[int]]
