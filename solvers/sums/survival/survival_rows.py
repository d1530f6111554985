"""A site's survival data, sorted once so that every later sum over a risk set is a running sum."""

import numpy as np
import scipy.sparse

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.observations import ObservationSource, whitened
from fedlsq.solvers.sums.regression import by_code
from fedlsq.solvers.sums.survival.risk_sets import Intervals, RightCensored, RiskSets

# Two times that are closer than this share of the mean time count as one, as in R: 0.1 + 0.2 is 0.3.
_SAME_TIME = 1.5e-8


class SurvivalRows:
    """The rows by stratum and then from the latest time to the earliest, with centred columns.

    A "time" below is one at which some event happens within one stratum.

    Attributes:
        order: For each sorted row, its position among the source's rows.
        strata, weights, offset: Each sorted row's stratum, weight and offset.
        start, stop: Each sorted row's times, as ranks.
        a: The design's columns, centred within each stratum.
        first_rows: The position at which each stratum begins.
        is_at_risk: For each row, whether it is at risk at any time.
        sets: Who is at risk at each time.
        events: The positions of the rows that end in an event.
        time_of: For each event, the number of its time.
        ties: For each time, how many events happen at it.
        gone: For each event, the share of its ties that count as gone. By Efron's method, that is k/d for
            the k-th of d tied events.
        event_weights: For each event, the mean weight of the events at its time.
        clock: For each event, the share of the site's subjects who fail before it.
    """

    def __init__(self, source: ObservationSource, status: Array | None = None) -> None:
        """`status` says which rows end in an event, where that is not the response."""
        blocks = list(source.observations())
        if status is None:
            status = np.concatenate([block.y for block in blocks])
        start, stop = _time_ranks(source.numbers("start"), source.numbers("stop"))
        strata = source.codes("stratum")
        # One whole number for each stratum and time, which sorts as the rows should.
        span = stop.max() + 2
        keys = strata * span - stop
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        self.order = order
        self.strata = strata[order]
        self.start = start[order]
        self.stop = stop[order]
        self.weights = np.concatenate([block.weights for block in blocks])[order]
        self.offset = np.concatenate([block.offset for block in blocks])[order]
        self.first_rows = np.flatnonzero(np.r_[True, np.diff(self.strata) > 0])

        self.events = np.flatnonzero(status[order])
        times, self.time_of, self.ties = np.unique(keys[self.events], return_inverse=True, return_counts=True)
        self.has_ties = len(times) < len(self.events)
        self._tie_edges = np.r_[0, np.cumsum(self.ties)]
        self.gone = (np.arange(len(self.events)) - self._tie_edges[self.time_of]) / self.ties[self.time_of]
        self.event_weights = (self.by_time(self.weights[self.events]) / self.ties)[self.time_of]
        self.clock = _failed_share(start, stop, status > 0)[order][self.events]

        first_time = times.searchsorted(keys)
        end_time = times.searchsorted(self.strata * span - self.start)
        self.is_at_risk = first_time < end_time
        self.sets: RiskSets
        if start.any() and len(times):
            self.sets = Intervals(first_time, end_time, len(times))
        else:
            self.sets = RightCensored(self.strata, keys.searchsorted(times, "right") - 1)

        dense = [whitened(block.a, None) for block in blocks]
        self.a = self._centred(np.ascontiguousarray(np.concatenate(dense))[order])

    def by_time(self, values: Array) -> Array:
        """Turn a value for each event into their sum at each time."""
        if self.has_ties and len(values):
            return np.add.reduceat(values, self._tie_edges[:-1])
        return values

    def of_events(self, factor: Array, q: Array) -> Array:
        """For each time, the sum of the rows of `q` that have an event then, each times its `factor`."""
        chosen = scipy.sparse.csr_array((factor, self.events, self._tie_edges), (len(self.ties), len(q)))
        return np.asarray(chosen @ q)

    def _centred(self, a: Array) -> Array:
        """Centre the columns in place. One that is constant among a stratum's rows at risk becomes zero."""
        stratum_count = len(self.first_rows)
        used = np.flatnonzero(self.is_at_risk)
        # Subtracting one of the stratum's own rows first makes that zero exact.
        example = np.zeros(stratum_count, np.intp)
        example[self.strata[used]] = used
        a -= a[example][self.strata]
        a[~self.is_at_risk] = 0
        sizes = np.maximum(np.bincount(self.strata[used], minlength=stratum_count), 1)
        a -= (by_code(self.strata, a, stratum_count) / sizes[:, None])[self.strata]
        a[~self.is_at_risk] = 0
        return a


def _time_ranks(start: Array | None, stop: Array | None) -> tuple[Array, Array]:
    """Replace the times by their ranks, from 1, as only their order matters. A missing start is rank 0."""
    assert stop is not None
    values, places = np.unique(stop if start is None else np.concatenate([start, stop]), return_inverse=True)
    ranks = np.cumsum(np.r_[True, np.diff(values) > _SAME_TIME * np.abs(values).mean()])[places]
    if start is None:
        return np.zeros_like(ranks), ranks
    start_ranks, stop_ranks = ranks[: len(stop)], ranks[len(stop) :]
    if (start_ranks == stop_ranks).any():
        raise InputError("an interval is so short that its start and its stop are the same time")
    return start_ranks, stop_ranks


def _failed_share(start: Array, stop: Array, is_event: Array) -> Array:
    """For each row, Kaplan and Meier's estimate of the share of subjects who fail before it stops.

    The test of proportional hazards uses it in place of the time, which must not leave the site.
    """
    size = stop.max() + 1
    at_risk = np.cumsum((np.bincount(stop, minlength=size) - np.bincount(start, minlength=size))[::-1])[::-1]
    surviving = np.cumprod(1 - np.bincount(stop[is_event], minlength=size) / np.maximum(at_risk, 1))
    share: Array = 1 - surviving[stop - 1]
    return share
