"""A run's convergence curve in bounded memory, with estimates of its pace and of the rounds left."""

import math
import statistics
from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fedlsq.messages.events import RoundEvent

MOST_POINTS = 1000
# The pace is read from the latest _SAMPLES rounds that are at least this far apart.
_SAMPLE_SECONDS = 0.3
_SAMPLES = 12
# The trend is read from this share of the rounds, the latest.
_TREND_SHARE = 0.2
_FEWEST_TREND_POINTS = 3


class Norm(NamedTuple):
    """One of the figures that are plotted for each round: its field in a RoundEvent, and its label."""

    field: str
    label: str

    def of(self, event: RoundEvent) -> float | None:
        value: float | None = getattr(event, self.field)
        return value


def norms(event: RoundEvent) -> list[Norm]:
    """Return the figures to plot for this kind of round. The one that measures convergence is first."""
    if event.deviance is not None:
        return [Norm("error", "step"), Norm("deviance", "deviance")]
    return [
        Norm("error", "error" if event.error_is_true else "estimated error"),
        Norm("gradient_norm", "gradient"),
        Norm("residual_norm", "residual"),
        Norm("preconditioner_residual", "preconditioner residual"),
    ]


def log_trace(points: list[RoundEvent], norm: Norm) -> list[tuple[int, float]]:
    """Return each round's number with log10 of its norm, for the rounds in which that is above zero."""
    trace = []
    for point in points:
        value = norm.of(point)
        if value is not None and value > 0:
            trace.append((point.round, math.log10(value)))
    return trace


class ConvergenceCurve:
    """Keeps at most MOST_POINTS of a run's rounds: the first, the latest, and evenly spaced ones between."""

    def __init__(self) -> None:
        self.points: list[RoundEvent] = []
        # The fewest rounds from one kept point to the next. Only the latest point may be closer.
        self._stride = 1
        self._samples: deque[RoundEvent] = deque(maxlen=_SAMPLES)

    @property
    def latest(self) -> RoundEvent | None:
        return self.points[-1] if self.points else None

    def add(self, event: RoundEvent) -> None:
        """Add a round as the latest point, and thin the earlier points as needed."""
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
        """Return the recent rounds per second, as a median so that one wait for a site does not count."""
        samples = self._samples if len(self._samples) > 1 else [*self._samples, *self.points[-1:]]
        rates = [
            (after.round - before.round) / (after.seconds - before.seconds)
            for before, after in pairwise(samples)
            if after.seconds > before.seconds
        ]
        return statistics.median_high(rates) if rates else None

    def slope(self) -> float | None:
        """Return the recent change in log10 of the error per round, or None if there are too few rounds.

        For a method that reports no error, the gradient's norm is used.
        """
        rounds, logarithms = self._recent_logarithms()
        return statistics.linear_regression(rounds, logarithms).slope if rounds else None

    def rounds_to_target(self) -> float | None:
        """Estimate the rounds until the error reaches its target, if the trend holds.

        Returns None if the error is not falling, or if there is no trend yet.
        """
        latest = self.latest
        slope = self.slope()
        if latest is None or not latest.error or slope is None or slope >= 0:
            return None
        digits_needed = max(math.log10(latest.error) - math.log10(latest.tol), 0.0)
        speedup = 0.0
        if latest.method == "ipg":
            # Its preconditioner improves with each round, so the fall speeds up and a line would overshoot.
            # A parabola is fitted instead.
            rounds, logarithms = self._recent_logarithms()
            bend, tangent, _ = np.polyfit(np.subtract(rounds, latest.round), logarithms, 2)
            if bend < 0 and tangent < 0:
                slope = float(tangent)
                speedup = float(-bend)
        # The positive root k of speedup·k² − slope·k = digits_needed.
        return 2 * digits_needed / (math.sqrt(slope**2 + 4 * speedup * digits_needed) - slope)

    def _recent_logarithms(self) -> tuple[list[int], list[float]]:
        """Return the rounds that the trend is read from, and log10 of their errors. Too few give none."""
        if not self.points:
            return [], []
        latest = self.points[-1]
        error, fallback, *_ = norms(latest)
        known = log_trace(self.points, fallback if latest.error is None else error)
        if len(known) < _FEWEST_TREND_POINTS:
            return [], []
        recent = [(number, value) for number, value in known if number >= latest.round * (1 - _TREND_SHARE)]
        if len(recent) < _FEWEST_TREND_POINTS:
            recent = known[-_FEWEST_TREND_POINTS:]
        return [number for number, _ in recent], [value for _, value in recent]

    def _thin(self) -> None:
        """Double the spacing of the points, and keep the first and the latest."""
        self._stride *= 2
        kept = self.points[:1]
        for point in self.points[1:-1]:
            if point.round - kept[-1].round >= self._stride:
                kept.append(point)
        self.points = [*kept, self.points[-1]]
