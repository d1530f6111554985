"""What a site adds up for Cox's partial likelihood, with Efron's ties. No risk set crosses a site."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Sums, is_finite, zeros
from fedlsq.solvers.sums.observations import Guard, ObservationSource, Weighing, out_of_range, whitened
from fedlsq.solvers.sums.regression import WeightedBlock, WeightedRows, by_code
from fedlsq.solvers.sums.risk_sets import Intervals, RightCensored, RiskSets
from fedlsq.solvers.sums.rows import Rows

# Times that are closer than this share of their mean size are one, as in R: 0.1 + 0.2 is 0.3.
_SAME_TIME = 1.5e-8


class _Sorted:
    """The rows in the order of `risk_sets`, with the columns centred in each stratum."""

    def __init__(self, source: ObservationSource) -> None:
        blocks = list(source.observations())
        status, weights, offset = (
            np.concatenate([getattr(b, name) for b in blocks]) for name in ("y", "weights", "offset")
        )
        start, stop = _ranks(source.numbers("start"), source.numbers("stop"))
        strata, span = source.codes("stratum"), stop.max() + 2
        self.order = order = np.argsort(keys := strata * span - stop, kind="stable")
        self.strata, self.weights, self.offset, keys = (
            strata[order],
            weights[order],
            offset[order],
            keys[order],
        )
        self.events = np.flatnonzero(status[order])
        times, self.time_of, self.ties = np.unique(keys[self.events], return_inverse=True, return_counts=True)
        self.has_ties, self._tie_edges = len(times) < len(self.events), np.r_[0, np.cumsum(self.ties)]
        # Efron: the k-th of d tied events sees k/d of each of them gone.
        self.gone = (np.arange(len(self.events)) - self._tie_edges[self.time_of]) / self.ties[self.time_of]
        self.event_weights = (self.by_time(self.weights[self.events]) / self.ties)[self.time_of]
        first, last = times.searchsorted(keys), times.searchsorted(self.strata * span - start[order])
        self.is_at_risk = first < last
        self.sets: RiskSets = RightCensored(self.strata, keys.searchsorted(times, "right") - 1)
        if start.any() and len(times):
            self.sets = Intervals(first, last, len(times))
        self.first_rows = np.flatnonzero(np.r_[True, np.diff(self.strata) > 0])
        dense = [whitened(block.a, None) for block in blocks]
        self.a = self._centred(np.ascontiguousarray(np.concatenate(dense))[order])
        self.clock = _kaplan_meier(start, stop, status > 0)[order][self.events]

    def by_time(self, values: Array) -> Array:
        """From a value for each event to their sum at each time."""
        return np.add.reduceat(values, self._tie_edges[:-1]) if self.has_ties and len(values) else values

    def of_events(self, factor: Array, q: Array) -> Array:
        """At each time, the sum of its events' rows of `q`, each times its `factor`."""
        return np.asarray(
            scipy.sparse.csr_array((factor, self.events, self._tie_edges), (len(self.ties), len(q))) @ q
        )

    def _centred(self, a: Array) -> Array:
        """A column that is constant among a stratum's rows at risk becomes exactly zero."""
        count, used = len(self.first_rows), np.flatnonzero(self.is_at_risk)
        example = np.zeros(count, np.intp)
        example[self.strata[used]] = used
        a -= a[example][self.strata]
        a[~self.is_at_risk] = 0
        sizes = np.maximum(np.bincount(self.strata[used], minlength=count), 1)
        a -= (by_code(self.strata, a, count) / sizes[:, None])[self.strata]
        a[~self.is_at_risk] = 0
        return a


def _ranks(start: Array | None, stop: Array | None) -> tuple[Array, Array]:
    """Only the order of the times matters. Without starts, each is 0, before all."""
    assert stop is not None
    values, places = np.unique(stop if start is None else np.concatenate([start, stop]), return_inverse=True)
    ranks = np.cumsum(np.r_[True, np.diff(values) > _SAME_TIME * np.abs(values).mean()])[places]
    if start is None:
        return np.zeros_like(ranks), ranks
    if (ranks[: len(stop)] == ranks[len(stop) :]).any():
        raise InputError("an interval is so short that its start and its stop are the same time")
    return ranks[: len(stop)], ranks[len(stop) :]


def _kaplan_meier(start: Array, stop: Array, is_event: Array) -> Array:
    """For each row, the share of the site's subjects who fail before it stops: a clock that tells no time."""
    size = stop.max() + 1
    at_risk = np.cumsum((np.bincount(stop, minlength=size) - np.bincount(start, minlength=size))[::-1])[::-1]
    surviving = np.cumprod(1 - np.bincount(stop[is_event], minlength=size) / np.maximum(at_risk, 1))
    clock: Array = 1 - surviving[stop - 1]
    return clock


class _Fit(NamedTuple):
    q: Array
    risk: Array
    # For each event, the risk that it competes with.
    totals: Array
    # For each time, the sum of risk times Q: over all who are at risk, and over those who fail.
    at_risk: Array
    failing: Array
    deviance: float


class CoxRows(WeightedRows):
    """As rows of least squares they are the centred columns, which have the model's rank."""

    def __init__(self, source: ObservationSource, guard: Guard | None) -> None:
        super().__init__(source.count, source.columns)
        self._source, self._guard, self.chosen_out = source, guard, source.chosen_out

    @cached_property
    def sorted(self) -> _Sorted:
        return _Sorted(self._source)

    def weighted_blocks(self) -> Iterator[WeightedBlock]:
        rows = self.sorted
        root = np.sqrt(rows.weights)
        yield rows.a if (root == 1).all() else rows.a * root[:, None], np.zeros(self.count), root

    def codes(self, role: str) -> Array:
        codes: Array = self._source.codes(role)[self.sorted.order]
        return codes

    def scored(self, x: Array, w: Array) -> Iterator[tuple[Array, Array]]:
        rows, scores = self.sorted, np.zeros((self.count, w.shape[1]))
        if len(rows.events):
            fit = self.at(x, w)
            means = (fit.at_risk[rows.time_of] - rows.gone[:, None] * fit.failing[rows.time_of]) / fit.totals[
                :, None
            ]
            scores = self.expected(fit, means) - fit.q * self.expected(fit, 1.0)[:, None]
            usual = (rows.by_time(means) / rows.ties[:, None])[rows.time_of]
            scores[rows.events] += rows.weights[rows.events, None] * (fit.q[rows.events] - usual)
        yield scores, np.ones(self.count)

    def at(self, x: Array, w: Array | None) -> _Fit:
        rows = self.sorted
        eta = np.where(rows.is_at_risk, rows.a @ x + rows.offset, -np.inf)
        eta -= np.nan_to_num(np.maximum.reduceat(eta, rows.first_rows), neginf=0)[rows.strata]
        risk, q = rows.weights * np.exp(eta), rows.a if w is None else rows.a @ w
        failing = risk[rows.events]
        totals = rows.sets.at_risk(risk)[rows.time_of] - rows.gone * rows.by_time(failing)[rows.time_of]
        deviance = -2 * (rows.weights[rows.events] @ eta[rows.events] - rows.event_weights @ np.log(totals))
        fit = _Fit(q, risk, totals, rows.sets.at_risk(risk, q), rows.of_events(failing, q), deviance)
        if not (np.isfinite(deviance) and is_finite(fit.at_risk) and totals.min() > 1e-140):
            raise out_of_range()
        if self._guard is not None:
            weights = self.expected(fit, 1.0)
            weighing = Weighing(q * np.sqrt(weights)[:, None], weights, np.zeros(0))
            self._guard(lambda work: [work(iter([weighing]))], self._concentration(risk))
        return fit

    def expected(self, fit: _Fit, factor: Array | float) -> Array:
        """Each row's expected number of events, with each event counted `factor` times."""
        rows, shape = self.sorted, (-1, *[1] * (np.ndim(factor) - 1))
        hazard = (rows.event_weights / fit.totals).reshape(shape) * factor
        cumulative = rows.sets.over_time(rows.by_time(hazard))
        if rows.has_ties:
            cumulative[rows.events] -= rows.by_time(rows.gone.reshape(shape) * hazard)[rows.time_of]
        expected: Array = fit.risk.reshape(shape) * cumulative
        return expected

    def moments(self, fit: _Fit, factor: Array | float) -> tuple[Array, Array]:
        """The score and the information, with each event counted `factor` times."""
        rows, expected = self.sorted, np.maximum(self.expected(fit, factor), 0)
        surplus = -expected
        surplus[rows.events] += rows.weights[rows.events] * factor
        # An event's mean of Q is (at_risk − gone·failing)/total. Its products are summed by time,
        # not by event.
        share = rows.event_weights * factor / fit.totals**2
        between = (fit.at_risk.T * rows.by_time(share)) @ fit.at_risk
        if rows.has_ties:
            across = (fit.at_risk.T * rows.by_time(share * rows.gone)) @ fit.failing
            between += (fit.failing.T * rows.by_time(share * rows.gone**2)) @ fit.failing - across - across.T
        return surplus @ fit.q, (fit.q.T * expected) @ fit.q - between

    def _concentration(self, risk: Array) -> float:
        """From 0 where risk is spread as the weights are, to 1 where each risk set hangs on one row."""
        sets = self.sorted.sets
        # The chance that two draws from a risk set are different rows.
        now, before = (
            np.mean(1 - sets.at_risk(each**2) / sets.at_risk(each) ** 2)
            for each in (risk, self.sorted.weights * self.sorted.is_at_risk)
        )
        return float(1 - now / before) if before > 1e-9 else 0.0


def _cox(rows: Rows) -> CoxRows:
    if not isinstance(rows, CoxRows):
        raise InputError("its design is not that of a Cox model")
    return rows


def cox_step(rows: Rows, request: Request) -> Sums:
    """At x: WᵀHW, Wᵀ(score), minus twice the log partial likelihood, and the number of events."""
    if not (events := len((cox := _cox(rows)).sorted.events)):
        return zeros(request.slots)
    fit = cox.at(request.arrays["x"], request.arrays.get("w"))
    score, information = cox.moments(fit, 1.0)
    return {
        "information": information,
        "score": score,
        "deviance": np.array(fit.deviance),
        "events": np.array(events),
    }


def cox_trend(rows: Rows, request: Request) -> Sums:
    """To test proportional hazards: the score of each term times the site's clock, and its information."""
    if not len((cox := _cox(rows)).sorted.events):
        return zeros(request.slots)
    fit, clock = cox.at(request.arrays["x"], request.arrays["w"]), cox.sorted.clock
    score, across = cox.moments(fit, clock)
    return {"score": score, "across": across, "information": cox.moments(fit, clock**2)[1]}


COX_OPERATIONS = (cox_step, cox_trend)
