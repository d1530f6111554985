"""Judge predicted risks of a yes-or-no outcome: by the AUC, the Brier score and their calibration."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fedlsq.solvers.exchange import Array, Request, Slot, Steps
from fedlsq.solvers.models.newton import CautiousAsking, Newton
from fedlsq.solvers.models.validation.errors import error_sums
from fedlsq.solvers.models.validation.histogram import RiskHistogram
from fedlsq.solvers.models.validation.validator import ModelOnRows, Performance, Validator
from fedlsq.solvers.stopping import Stop
from fedlsq.solvers.sums.observations import fractional_weights
from fedlsq.solvers.sums.predictions.validation import (
    LEAST_WIDTH,
    MOST_THRESHOLDS,
    RESOLUTION,
    calibration_step,
    prediction_errors,
    risk_histogram,
    smoothed_cdf,
    smoothed_pairs,
)

# The first bins span so many standard deviations of the log odds to either side of their mean.
_SPAN = 6.0
# If more than this share of the pairs fall into one bin, the bins are laid out again, at quantiles.
_MOST_TIED = 0.001
# The calibration table does with the first bins, unless more than this share do.
_MOST_TIED_FOR_CALIBRATION = 0.02
# The correction for groups smooths over this share of the log odds' standard deviation.
_SMOOTHING = 0.04
# Log odds that vary less than this are all alike but for rounding.
_LEAST_SPREAD = 1e-6
# Figures from fewer events, or fewer non-events, are commonly thought too imprecise for a validation.
_FEW_EVENTS = 100


class _Spread(NamedTuple):
    """The total weight, and the mean and standard deviation of the predictions' log odds."""

    weight: float
    mean: float
    deviation: float


@dataclass(frozen=True, eq=False, kw_only=True)
class _Calibration(Newton):
    """Newton's method for a logistic fit on the log odds of the model with these `coefficients`."""

    coefficients: Array

    def evaluation(self, x: Array, w: Array | None) -> Request:
        slots = super().evaluation(x, w).slots
        return self.problem.request(self.operation, dict(slots), x=self.coefficients, line=x, w=w)


def _judge(predictions: ModelOnRows) -> Steps[Performance]:
    total = yield from error_sums(predictions)
    weight, events = float(total["weight"]), float(total["response"])
    figures = {
        "events": events,
        "observed": events / weight,
        "predicted": float(total["predicted"]) / weight,
        "brier": float(total["squared_errors"]) / weight,
    }
    performance = Performance(figures, deviance=float(total["deviance"]))
    for name in ("auc", "calibration_intercept", "calibration_slope"):
        performance.add(name, None, None)
    performance.figures["calibration"] = []
    if min(events, weight - events) <= 1e-12 * weight:
        outcome = "an event" if events > weight / 2 else "no event"
        performance.warnings.append(f"there is no AUC and no calibration, as every row has {outcome}")
        return performance

    has_errors = True
    if predictions.is_weighted:
        has_errors = not (yield predictions.problem.request(fractional_weights.name, {"sites": Slot()}))[
            "sites"
        ]
    if not has_errors:
        performance.warnings.append("there are no intervals, as the weights are not numbers of patients")
    elif min(events, weight - events) < _FEW_EVENTS:
        performance.warnings.append(
            f"with {events:,.0f} events and {weight - events:,.0f} non-events the figures are imprecise: "
            f"a validation is commonly asked to have {_FEW_EVENTS} of each"
        )
    mean = float(total["log_odds"]) / weight
    spread = _Spread(weight, mean, math.sqrt(max(float(total["squared_log_odds"]) / weight - mean**2, 0.0)))
    yield from _add_calibration_line(predictions, spread, has_errors, performance)
    yield from _add_from_histogram(predictions, spread, has_errors, performance)
    return performance


def _add_calibration_line(
    predictions: ModelOnRows, spread: _Spread, has_errors: bool, performance: Performance
) -> Steps[None]:
    """Add the intercept that goes with a slope of 1, and the slope of a fit with both free."""
    unit = 2 / math.sqrt(spread.weight)
    observed = performance.figures["observed"]
    log_odds = math.log(observed / (1 - observed))
    starts = {"intercept": (np.array([log_odds - spread.mean]), np.array([[unit]]))}
    if spread.deviation > _LEAST_SPREAD:
        centring = np.array([[1, -spread.mean / spread.deviation], [0, 1 / spread.deviation]])
        starts["slope"] = np.array([log_odds, 0.0]), unit * centring
    else:
        performance.warnings.append("there is no calibration slope, as all the predictions are the same")
    for name, (line, w) in starts.items():
        stage = _Calibration(
            predictions.problem,
            calibration_step.name,
            (),
            line,
            w,
            is_shown=False,
            coefficients=predictions.x,
        )
        state = yield from predictions.journal.run(name, stage, CautiousAsking())
        if state.stop == Stop.CONVERGED:
            std_error = float(np.linalg.norm(state.w[-1])) if has_errors else None
            performance.add(f"calibration_{name}", float(state.x[-1]), std_error)
        else:
            performance.warnings.append(
                f"there is no calibration {name}, as the predictions separate the outcomes, or nearly so"
            )


def _add_from_histogram(
    predictions: ModelOnRows, spread: _Spread, has_errors: bool, performance: Performance
) -> Steps[None]:
    reach = _SPAN * max(spread.deviation, _LEAST_SPREAD)
    histogram = yield from _histogram(predictions, spread.mean + np.linspace(-reach, reach, MOST_THRESHOLDS))
    even = histogram
    if spread.deviation > _LEAST_SPREAD and even.tied_share() > _MOST_TIED:
        histogram = yield from _histogram(predictions, even.finer_thresholds(MOST_THRESHOLDS))
    auc, std_error = histogram.auc()
    if histogram.is_grouped and 0 < auc < 1 and spread.deviation > _LEAST_SPREAD:
        correction = yield from _correction_for_groups(predictions, histogram, spread)
        auc = min(max(auc + correction, 0.0), 1.0)
    performance.add("auc", auc, std_error if has_errors else None, is_share=True)
    # Bins at quantiles are wide in the tails, where their centres would misstate the mean risk.
    for_calibration = even if even.tied_share() <= _MOST_TIED_FOR_CALIBRATION else histogram
    performance.figures["calibration"] = for_calibration.calibration_groups(has_errors)
    performance.figures["is_grouped"] = histogram.is_grouped
    if histogram.is_grouped and _LEAST_SPREAD < spread.deviation < 20 * RESOLUTION:
        performance.warnings.append(
            "the AUC is too near 0.5: the sites round predictions that differ so little"
        )


def _correction_for_groups(
    predictions: ModelOnRows, histogram: RiskHistogram, spread: _Spread
) -> Steps[float]:
    """Estimate how far the AUC was moved by putting patients at the means of their groups.

    A smoothed AUC is a sum over the true rows of either outcome, given the histogram of the other. It is
    moved by about as much, so its two true sums less twice that of the histogram give the correction.
    """
    width = max(_SMOOTHING * spread.deviation, LEAST_WIDTH)
    centres, counts = histogram.centres, np.array([histogram.non_events, histogram.events])
    shares = counts / counts.sum(axis=1).prod()
    request = predictions.problem.request(
        smoothed_pairs.name,
        {"pairs": Slot()},
        x=predictions.x,
        centres=centres,
        shares=shares,
        width=np.array(width),
    )
    total = yield from CautiousAsking().ask(request)
    if "pairs" not in total:
        return 0.0
    of_histogram = histogram.events @ smoothed_cdf(centres, centres, shares[0], width)[0]
    return float(total["pairs"] - 2 * of_histogram)


def _histogram(predictions: ModelOnRows, thresholds: Array) -> Steps[RiskHistogram]:
    slots = {"weights": Slot((2, len(thresholds) + 1)), "is_grouped": Slot()}
    total = yield predictions.problem.request(
        risk_histogram.name, slots, x=predictions.x, thresholds=thresholds
    )
    non_events, events = total["weights"]
    return RiskHistogram(thresholds, non_events, events, bool(total["is_grouped"] > 0.5))


BY_RISKS = Validator(
    _judge,
    (prediction_errors, fractional_weights, calibration_step, risk_histogram, smoothed_pairs),
    "the sums of the response, of a model's predicted risks and of their errors, also in several rounds "
    "with the rows weighted by those risks, whether every weight is a whole number, and how many patients "
    "with and without the event lie in each narrow range of risk, "
    "counted in groups of at least --min-level-rows",
)
