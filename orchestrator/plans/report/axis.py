"""The axis of a forest plot: its range, its ticks, and where a value lies on it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

from fedlsq.orchestrator.plans.report.effects import Effect

# The share of the plot's width that is left free at either end, in percent.
_MARGIN = 5.0
# An interval is cut off with an arrow where it reaches this many usual widths beyond all the estimates.
_MOST_REACH = 2.5
# The least distance between two ticks, in percent of the width, for each character of their labels.
_ROOM_PER_CHARACTER = 3.4
_MOST_TICKS = 7
# Within so small a factor, ratios get evenly spaced values as ticks. Beyond it they get 1, 2, 5 and so on.
_NARROW_RATIOS = 5


@dataclass(frozen=True)
class Axis:
    """A range on the scale of the coefficients. For ratios, that is the scale of their logarithms."""

    low: float
    high: float
    is_ratio: bool

    @classmethod
    def around(cls, effects: Sequence[Effect]) -> Self:
        """A range that holds every estimate, and no effect. One vast interval may not squeeze the rest."""
        is_ratio = effects[0].is_ratio
        values = [0.0, *(_linear(each.value, is_ratio) for each in effects)]
        lows = [_linear(each.low, is_ratio) for each in effects]
        highs = [_linear(each.high, is_ratio) for each in effects]
        widths = sorted(high - low for low, high in zip(lows, highs, strict=True))
        usual_width = max(widths[(len(widths) - 1) // 2], (max(values) - min(values)) / 4)
        low = max(min(0.0, *lows), min(values) - _MOST_REACH * usual_width)
        high = min(max(0.0, *highs), max(values) + _MOST_REACH * usual_width)
        if not 1e-300 < high - low < math.inf:
            return cls(-1.0, 1.0, is_ratio)
        return cls(low, high, is_ratio)

    @property
    def no_effect(self) -> float:
        return 1.0 if self.is_ratio else 0.0

    def holds(self, value: float) -> bool:
        return self.low <= _linear(value, self.is_ratio) <= self.high

    def place(self, value: float) -> float:
        """Where a value lies, in percent of the width. One beyond the range lies at its end."""
        share = (_linear(value, self.is_ratio) - self.low) / (self.high - self.low)
        return round(_MARGIN + min(max(share, 0), 1) * (100 - 2 * _MARGIN), 2)

    def ticks(self) -> dict[float, str]:
        """As many round values within the range as there is room for, each with its label."""
        for candidates in self._ever_coarser_ticks():
            labels = {value: _label(value) for value in sorted(filter(self.holds, candidates))}
            if len(labels) <= _MOST_TICKS and self._has_room_for(labels):
                return labels
        return {self.no_effect: _label(self.no_effect)}

    def _has_room_for(self, labels: dict[float, str]) -> bool:
        return all(
            self.place(right) - self.place(left)
            >= _ROOM_PER_CHARACTER * ((len(labels[left]) + len(labels[right])) / 2 + 1)
            for left, right in pairwise(labels)
        )

    def _ever_coarser_ticks(self) -> Iterator[list[float]]:
        if not self.is_ratio:
            yield from _even_ticks(self.low, self.high, 0.0)
            return
        if self.high - self.low < math.log(_NARROW_RATIOS):
            yield from _even_ticks(math.exp(self.low), math.exp(self.high), 1.0)
        yield [digit * 10.0**power for power in range(-4, 5) for digit in (1, 2, 5)]
        for step in (1, 2, 5, 10, 20, 50, 100):
            yield [10.0**power for power in range(-300, 301, step)]


def _even_ticks(low: float, high: float, origin: float) -> Iterator[list[float]]:
    """Ever wider round steps to either side of `origin`, which stay between `low` and `high`."""
    if high > low:
        unit = 10.0 ** math.floor(math.log10((high - low) / _MOST_TICKS))
        for step in (unit * size for size in (1, 2, 5, 10, 20, 50)):
            multiples = range(math.ceil((low - origin) / step), math.floor((high - origin) / step) + 1)
            yield [origin + float(f"{step * multiple:.6g}") for multiple in multiples]


def _linear(value: float, is_ratio: bool) -> float:
    return math.log(value) if is_ratio else value


def _label(value: float) -> str:
    text = f"{abs(value):.15g}" if 1e-4 <= abs(value) < 1e6 else f"{abs(value):.6g}"
    return f"−{text}" if value < 0 else text
