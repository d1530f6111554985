"""The AUC and a calibration table, from the events and non-events in narrow bins of predicted risk."""

import math
from typing import Any, NamedTuple

import numpy as np

from fedlsq.solvers.exchange import Array
from fedlsq.solvers.models.validation.validator import REACH
from fedlsq.solvers.sums.families import LINKS

# A calibration table has tenths of the patients, or fewer groups if those would be under this size.
_MOST_GROUPS, _LEAST_GROUP_SIZE = 10, 20


class RiskHistogram(NamedTuple):
    """The weights in each bin. The `thresholds` are log odds, and the first and last bins lie beyond them."""

    thresholds: Array
    non_events: Array
    events: Array
    # Whether any site counted its rows in groups.
    is_grouped: bool

    @property
    def centres(self) -> Array:
        edges = np.r_[self.thresholds[0], self.thresholds, self.thresholds[-1]]
        return np.asarray((edges[:-1] + edges[1:]) / 2)

    def tied_share(self) -> float:
        """The share of the pairs of an event and a non-event that lie in the same bin."""
        return float(self.events @ self.non_events / (self.events.sum() * self.non_events.sum()))

    def finer_thresholds(self, count: int) -> Array:
        """At most so many thresholds, which lie closest together where the bins are fullest."""
        weights = self.events / self.events.sum() + self.non_events / self.non_events.sum()
        # An empty bin counts for a little, so that the running total rises throughout.
        running = np.cumsum(weights[:-1] + 1e-6)
        return np.unique(np.interp(np.linspace(running[0], running[-1], count), running, self.thresholds))

    def auc(self) -> tuple[float, float | None]:
        """The AUC, with a pair in one bin counted as half, and DeLong's standard error if there is one."""
        events, non_events = self.events.sum(), self.non_events.sum()
        # For an event, the share of non-events below it. For a non-event, the share of events above it.
        below = (np.cumsum(self.non_events) - self.non_events / 2) / non_events
        above = 1 - (np.cumsum(self.events) - self.events / 2) / events
        auc = float(self.events @ below / events)
        if min(events, non_events) < 2:
            return auc, None
        variance = self.events @ np.square(below - auc) / (events * (events - 1))
        variance += self.non_events @ np.square(above - auc) / (non_events * (non_events - 1))
        return auc, math.sqrt(variance)

    def calibration_groups(self, has_intervals: bool) -> list[dict[str, Any]]:
        """Join the bins into groups of like size. Each has its mean risk, and the share with an event."""
        weights = self.events + self.non_events
        count = _MOST_GROUPS
        if has_intervals:
            count = int(np.clip(weights.sum() // _LEAST_GROUP_SIZE, 1, _MOST_GROUPS))
        middles = (np.cumsum(weights) - weights / 2) / weights.sum()
        group_of_bin = np.minimum(middles * count, count - 1).astype(int)
        with np.errstate(over="ignore"):
            risks = LINKS["logit"].mean(self.centres)
        sums = (np.bincount(group_of_bin, each).tolist() for each in (weights, self.events, weights * risks))
        return [
            {
                "rows": size,
                "events": events,
                "predicted": expected / size,
                "observed": events / size,
                "interval": _wilson_interval(events, size) if has_intervals else None,
            }
            for size, events, expected in zip(*sums, strict=True)
            if size > 0
        ]


def _wilson_interval(events: float, size: float) -> tuple[float, float]:
    """Wilson's 95% interval for a share. It keeps a width where there are no events."""
    middle = (events + REACH**2 / 2) / (size + REACH**2)
    reach = REACH * math.sqrt(events * max(size - events, 0.0) / size + REACH**2 / 4) / (size + REACH**2)
    return max(middle - reach, 0.0), min(middle + reach, 1.0)
