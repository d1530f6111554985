"""A run's rounds in bounded memory, and what they say about its pace and its end."""

import math
import statistics
from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fedlsq.messages.events import RoundEvent

MOST_POINTS = 1000
_SAMPLE_SECONDS = 0.3
_SAMPLES = 12
# The trend is read from this share of the rounds, the latest.
_TREND_SHARE = 0.2
_FEWEST_TREND_POINTS = 3


class Norm(NamedTuple):
    field: str
    label: str

    def of(self, event: RoundEvent) -> float | None:
        value: float | None = getattr(event, self.field)
        return value


def norms(event: RoundEvent) -> list[Norm]:
    if event.deviance is not None:
        return [Norm("error", "step"), Norm("deviance", "deviance")]
    return [
        Norm("error", "error" if event.error_is_true else "estimated error"),
        Norm("gradient_norm", "gradient"),
        Norm("residual_norm", "residual"),
        Norm("preconditioner_residual", "preconditioner residual"),
    ]


class Curve:
    """The first round, the latest, and evenly spaced ones between."""

    def __init__(self) -> None:
        self.points: list[RoundEvent] = []
        self._stride = 1
        self._samples: deque[RoundEvent] = deque(maxlen=_SAMPLES)

    @property
    def latest(self) -> RoundEvent | None:
        return self.points[-1] if self.points else None

    def add(self, event: RoundEvent) -> None:
        if self.points and event.round <= self.points[-1].round:
            # The run went back, to a checkpoint or to its start.
            self.points = [point for point in self.points if point.round < event.round]
            self._stride = 1
            self._samples.clear()
        points = self.points
        if len(points) > 1 and points[-1].round - points[-2].round < self._stride:
            points.pop()
        points.append(event)
        while len(self.points) > MOST_POINTS:
            self._thin()
        if not self._samples or event.seconds - self._samples[-1].seconds >= _SAMPLE_SECONDS:
            self._samples.append(event)

    def rate(self) -> float | None:
        """Rounds a second, lately. A median, so that one wait for a lost site does not count."""
        samples = self._samples if len(self._samples) > 1 else [*self._samples, *self.points[-1:]]
        rates = [
            (after.round - before.round) / (after.seconds - before.seconds)
            for before, after in pairwise(samples)
            if after.seconds > before.seconds
        ]
        return statistics.median_high(rates) if rates else None

    def slope(self) -> float | None:
        """The digits that the error has lately changed by in a round. The gradient stands in for no error."""
        rounds, digits = self._recent_digits()
        return statistics.linear_regression(rounds, digits).slope if rounds else None

    def rounds_to_target(self) -> float | None:
        """If the trend holds. None where it never gets there, or is not known."""
        latest, slope = self.latest, self.slope()
        if latest is None or not latest.error or slope is None or slope >= 0:
            return None
        needed = max(math.log10(latest.error) - math.log10(latest.tol), 0.0)
        gain = 0.0
        if latest.method == "ipg":
            # Its preconditioner improves with each round, so the fall speeds up and a line would overshoot.
            rounds, digits = self._recent_digits()
            bend, tangent, _ = np.polyfit(np.subtract(rounds, latest.round), digits, 2)
            if bend < 0 and tangent < 0:
                slope, gain = float(tangent), float(-bend)
        # The positive root of gain·k² − slope·k = needed.
        return 2 * needed / (math.sqrt(slope**2 + 4 * gain * needed) - slope)

    def _recent_digits(self) -> tuple[list[int], list[float]]:
        """The rounds that the trend is read from, and their errors' logarithms. Empty while too few."""
        if not self.points:
            return [], []
        latest = self.points[-1]
        norm = norms(latest)[latest.error is None]
        known = [(p.round, math.log10(value)) for p in self.points if (value := norm.of(p) or 0) > 0]
        if len(known) < _FEWEST_TREND_POINTS:
            return [], []
        count = sum(number >= latest.round * (1 - _TREND_SHARE) for number, _ in known)
        recent = known[-max(count, _FEWEST_TREND_POINTS) :]
        return [number for number, _ in recent], [value for _, value in recent]

    def _thin(self) -> None:
        self._stride *= 2
        kept = self.points[:1]
        for point in self.points[1:-1]:
            if point.round - kept[-1].round >= self._stride:
                kept.append(point)
        self.points = [*kept, self.points[-1]]
