"""What a site adds up for Cox's partial likelihood, with Efron's ties. No risk set crosses a site."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fedlsq.solvers.exchange import Array, Request, Sums, is_finite, zeros
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.observations import ObservationSource, ObservedRows, out_of_range
from fedlsq.solvers.sums.regression import WeightedBlock, by_code
from fedlsq.solvers.sums.rows import Weighing
from fedlsq.solvers.sums.survival.concordance import pairs_by_row
from fedlsq.solvers.sums.survival.survival_rows import SurvivalRows


class _Risks(NamedTuple):
    """The rows' risks at one x, and their sums over the risk sets."""

    # The centred columns times W.
    q: Array
    # For each row, its weight times e to the power of its linear predictor.
    risk: Array
    # For each event, the total risk that it competes with.
    totals: Array
    # For each time, the sum of risk times Q over all who are at risk.
    at_risk: Array
    # The same sum over those who fail at that time.
    failing: Array
    deviance: float


class CoxRows(ObservedRows):
    """A site's rows for a Cox model.

    Seen as rows of least squares, they are the columns centred within each stratum, which have the
    model's rank.
    """

    def __init__(self, source: ObservationSource) -> None:
        super().__init__(source)
        # What the guard computed for the round under way, so that the operation need not compute it again.
        self._checked: tuple[Request, _Risks] | None = None

    @cached_property
    def sorted(self) -> SurvivalRows:
        return SurvivalRows(self.source)

    @property
    def has_events(self) -> bool:
        return len(self.sorted.events) > 0

    def weighted_blocks(self) -> Iterator[WeightedBlock]:
        rows = self.sorted
        root = np.sqrt(rows.weights)
        a = rows.a if (root == 1).all() else rows.a * root[:, None]
        yield a, np.zeros(self.count), root

    def codes(self, role: str) -> Array:
        codes: Array = self.source.codes(role)[self.sorted.order]
        return codes

    def check_round(self, weighings: Callable[[Any, Request], Iterator[Weighing]], request: Request) -> None:
        """Let the guard judge the risk sets too. A site with no event sends zeros, whatever x is."""
        self._checked = None
        if self.guard is None or not self.has_events:
            return
        risks = self.risks(request)
        self._checked = request, risks
        weighed = list(weighings(self, request))
        self.guard(lambda work: [work(iter(weighed))], self._concentration(risks.risk))
        self._checked = request, risks

    def weighings(self, request: Request) -> Iterator[Weighing]:
        risks = self.risks(request)
        weights = self.expected_events(risks, 1.0)
        # A model with no terms still weighs its rows, by their offsets.
        q = risks.q if self.columns else np.ones((self.count, 1))
        yield Weighing(q * np.sqrt(weights)[:, None], weights, np.zeros(0))

    def scored(self, request: Request) -> Iterator[tuple[Array, Array]]:
        """One block of the rows' score residuals, with ones in place of the residuals of least squares."""
        rows = self.sorted
        scores = np.zeros((self.count, request.arrays["w"].shape[1]))
        if self.has_events:
            risks = self.risks(request)
            competing = risks.at_risk[rows.time_of] - rows.gone[:, None] * risks.failing[rows.time_of]
            means = competing / risks.totals[:, None]
            scores = self.expected_events(risks, means) - risks.q * self.expected_events(risks, 1.0)[:, None]
            means_over_ties = (rows.by_time(means) / rows.ties[:, None])[rows.time_of]
            scores[rows.events] += rows.weights[rows.events, None] * (risks.q[rows.events] - means_over_ties)
        yield scores, np.ones(self.count)

    def risks(self, request: Request) -> _Risks:
        """Evaluate the rows at the request's x. The site must have an event."""
        checked, self._checked = self._checked, None
        if checked is not None and checked[0] is request:
            return checked[1]
        rows = self.sorted
        w = request.arrays.get("w")
        eta = np.where(rows.is_at_risk, rows.a @ request.arrays["x"] + rows.offset, -np.inf)
        # Only differences within a stratum matter, and with its largest at zero nothing overflows.
        eta -= np.nan_to_num(np.maximum.reduceat(eta, rows.first_rows), neginf=0)[rows.strata]
        risk = rows.weights * np.exp(eta)
        q = rows.a if w is None else rows.a @ w
        failing = risk[rows.events]
        totals = rows.sets.at_risk(risk)[rows.time_of] - rows.gone * rows.by_time(failing)[rows.time_of]
        deviance = -2 * (rows.weights[rows.events] @ eta[rows.events] - rows.event_weights @ np.log(totals))
        risks = _Risks(q, risk, totals, rows.sets.at_risk(risk, q), rows.of_events(failing, q), deviance)
        if not (np.isfinite(deviance) and is_finite(risks.at_risk) and totals.min() > 1e-140):
            raise out_of_range()
        return risks

    def expected_events(self, risks: _Risks, factor: Array | float) -> Array:
        """Each row's expected number of events, with each event counted `factor` times.

        `factor` is a number, or has a value or a row of values for each event.
        """
        rows = self.sorted
        shape = (-1, 1) if np.ndim(factor) == 2 else (-1,)
        hazard = (rows.event_weights / risks.totals).reshape(shape) * factor
        cumulative = rows.sets.over_time(rows.by_time(hazard))
        if rows.has_ties:
            cumulative[rows.events] -= rows.by_time(rows.gone.reshape(shape) * hazard)[rows.time_of]
        expected: Array = risks.risk.reshape(shape) * cumulative
        return expected

    def score_and_information(self, risks: _Risks, factor: Array | float) -> tuple[Array, Array]:
        """The score and the information in the columns of Q, with each event counted `factor` times."""
        rows = self.sorted
        expected = np.maximum(self.expected_events(risks, factor), 0)
        surplus = -expected
        surplus[rows.events] += rows.weights[rows.events] * factor
        # The mean of Q that an event competes with is (at_risk − gone·failing)/total. The products of
        # those means are multiplied out, so that they can be summed by time and not by event.
        share = rows.event_weights * factor / risks.totals**2
        between = (risks.at_risk.T * rows.by_time(share)) @ risks.at_risk
        if rows.has_ties:
            across = (risks.at_risk.T * rows.by_time(share * rows.gone)) @ risks.failing
            among_failing = (risks.failing.T * rows.by_time(share * rows.gone**2)) @ risks.failing
            between += among_failing - across - across.T
        return surplus @ risks.q, (risks.q.T * expected) @ risks.q - between

    def _concentration(self, risk: Array) -> float:
        """How far the risk sets hang on one row each: 0 where risk is spread as the weights are, 1 wholly."""
        sets = self.sorted.sets

        def chance_of_two_rows(sizes: Array) -> float:
            """The chance that two draws from a risk set are different rows, averaged over the sets."""
            return float(np.mean(1 - sets.at_risk(sizes**2) / sets.at_risk(sizes) ** 2))

        by_weight = chance_of_two_rows(self.sorted.weights * self.sorted.is_at_risk)
        if not by_weight > 1e-9:
            return 0.0
        return 1 - chance_of_two_rows(risk) / by_weight


@operation(CoxRows)
def cox_step(rows: CoxRows, request: Request) -> Sums:
    """The sums for one Newton step at x: the information WᵀHW, Wᵀ(score), the deviance and the events.

    The deviance is minus twice the log partial likelihood.
    """
    if not rows.has_events:
        return zeros(request.slots)
    risks = rows.risks(request)
    score, information = rows.score_and_information(risks, 1.0)
    return {
        "information": information,
        "score": score,
        "deviance": np.array(risks.deviance),
        "events": np.array(len(rows.sorted.events)),
    }


@operation(CoxRows)
def cox_trend(rows: CoxRows, request: Request) -> Sums:
    """The sums for the test of proportional hazards.

    They are the score of each term times the site's clock, its information, and its information across
    the terms themselves.
    """
    if not rows.has_events:
        return zeros(request.slots)
    risks = rows.risks(request)
    clock = rows.sorted.clock
    score, across = rows.score_and_information(risks, clock)
    _, information = rows.score_and_information(risks, clock**2)
    return {"score": score, "across": across, "information": information}


@operation(CoxRows)
def cox_pairs(rows: CoxRows, request: Request) -> Sums:
    """The sums for the concordance at x and for its standard error.

    `pairs` is the weight of all the pairs, and the concordant less the discordant ones. `products` has the
    sums of squares and products of the same two figures, as they are for each row or each cluster.
    """
    if not rows.has_events:
        return zeros(request.slots)
    predictor = rows.sorted.a @ request.arrays["x"] + rows.sorted.offset
    if not is_finite(predictor):
        raise out_of_range()
    by_unit = np.column_stack(pairs_by_row(rows.sorted, predictor))
    codes = rows.codes("cluster")
    if codes.any():
        by_unit = by_code(codes, by_unit, codes.max() + 1)
    return {"pairs": by_unit.sum(axis=0) / 2, "products": by_unit.T @ by_unit}
