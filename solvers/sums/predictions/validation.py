"""What a site adds up to judge the predictions of a generalised linear model, whose coefficients are x."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Sums, add_into, is_finite, zeros
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.families import LINKS, derivatives
from fedlsq.solvers.sums.glm import GlmRows
from fedlsq.solvers.sums.observations import Observations, out_of_range, whitened
from fedlsq.solvers.sums.predictions.risk_groups import grouped_means, merged_bins
from fedlsq.solvers.sums.rows import Weighing

MOST_THRESHOLDS = 400
# A site with limits rounds its groups' log odds to multiples of this. Further digits could spell out the
# groups' values, if the server gave each column a coefficient of another size.
RESOLUTION = 2.0**-10
# The least width, in log odds, of the steps in `smoothed_pairs`.
LEAST_WIDTH = 0.02


class _Predicted(NamedTuple):
    """A block of rows, with each row's predicted mean and its part in the deviance."""

    rows: Observations
    mean: Array
    half_deviance: Array
    information: Array
    # The log odds of the mean. It is zero where the response is not yes or no.
    log_odds: Array


def _predicted(rows: GlmRows, request: Request) -> Iterator[_Predicted]:
    link = LINKS[rows.link]
    for block in rows.source.observations():
        eta = block.a @ request.arrays["x"] + block.offset
        found = derivatives(rows.distribution.for_request(request), rows.link, block.y, eta)
        log_odds = np.zeros_like(eta)
        if rows.distribution.is_bounded:
            log_odds = eta if rows.link == "logit" else np.log(found.mean) - np.log(link.rest(eta))
        if not (is_finite(found.half_deviance) and is_finite(log_odds)):
            raise out_of_range()
        yield _Predicted(block, found.mean, found.half_deviance, found.expected_information, log_odds)


def _error_weighings(rows: GlmRows, request: Request) -> Iterator[Weighing]:
    for block, mean, _, information, _ in _predicted(rows, request):
        weights = block.weights * information
        q = whitened(block.a, None) * np.sqrt(weights)[:, None]
        yield Weighing(q, weights, block.weights * np.square(block.y - mean))


@operation(GlmRows, weighings=_error_weighings, adds_over_parts=True)
def prediction_errors(rows: GlmRows, request: Request) -> Sums:
    """The weighted sums of the response, of the predictions and of their log odds, with their squares."""
    total = zeros(request.slots)
    for block, mean, half_deviance, _, log_odds in _predicted(rows, request):
        y, weights = block.y, block.weights
        errors = np.square(y - mean)
        if rows.distribution.is_bounded:
            # A share stands for trials, each of which is a 0 or a 1.
            errors += y * (1 - y)
        part = {
            "weight": weights.sum(),
            "response": weights @ y,
            "squared_response": weights @ np.square(y - request.arrays["centre"]),
            "predicted": weights @ mean,
            "squared_errors": weights @ errors,
            "deviance": 2 * (weights @ half_deviance),
            "log_odds": weights @ log_odds,
            "squared_log_odds": weights @ np.square(log_odds),
        }
        add_into(total, part)
    return total


# ---- Calibration ----


def _calibration_pieces(rows: GlmRows, request: Request) -> Iterator[tuple[Weighing, Array, float]]:
    """Yield the rows of a logistic fit on the log odds: their weighing, their columns and their deviance.

    The fit's coefficients are `line`: an intercept and a slope, or an intercept alone for a slope of 1.
    """
    line = request.arrays["line"]
    for block, _, _, _, log_odds in _predicted(rows, request):
        columns = np.column_stack([np.ones_like(log_odds), log_odds])[:, : len(line)]
        eta = columns @ line if len(line) == 2 else line[0] + log_odds
        found = derivatives(rows.distribution, "logit", block.y, eta)
        if not is_finite(found.half_deviance):
            raise out_of_range()
        weights = block.weights * found.expected_information
        columns = whitened(columns, request.arrays.get("w"))
        weighing = Weighing(columns * np.sqrt(weights)[:, None], weights, block.weights * found.score)
        yield weighing, columns, 2 * float(block.weights @ found.half_deviance)


def _calibration_weighings(rows: GlmRows, request: Request) -> Iterator[Weighing]:
    return (weighing for weighing, _, _ in _calibration_pieces(rows, request))


@operation(GlmRows, weighings=_calibration_weighings, adds_over_parts=True)
def calibration_step(rows: GlmRows, request: Request) -> Sums:
    """The sums for one Newton step of a logistic fit on the predictions' log odds."""
    total = zeros(request.slots)
    for (q, _, scores), columns, deviance in _calibration_pieces(rows, request):
        add_into(total, {"information": q.T @ q, "score": scores @ columns, "deviance": np.array(deviance)})
    return total


# ---- The distribution of the predictions ----


def _scored_rows(request: Request, rows: GlmRows) -> Array:
    """For each row: its log odds, its weight as a non-event, and its weight as an event."""
    return np.concatenate(
        [
            np.column_stack([log_odds, block.weights * (1 - block.y), block.weights * block.y])
            for block, _, _, _, log_odds in _predicted(rows, request)
        ]
    )


def _histograms(rows: GlmRows, request: Request) -> tuple[Array, Array]:
    """Count the rows in each bin, and add up their weights: first for the non-events, then for the events."""
    thresholds = request.arrays["thresholds"]
    if thresholds.ndim != 1 or len(thresholds) > MOST_THRESHOLDS or (np.diff(thresholds) <= 0).any():
        raise InputError(f"it counts its predictions between at most {MOST_THRESHOLDS} rising thresholds")
    scored = np.concatenate([np.empty((0, 3)), *rows.each(partial(_scored_rows, request))])
    scored = scored[np.argsort(scored[:, 0], kind="stable")]
    counts, weights = np.zeros((2, len(thresholds) + 1), np.int64), np.zeros((2, len(thresholds) + 1))
    for outcome in (0, 1):
        log_odds, own_weights = scored[scored[:, 1 + outcome] > 0][:, [0, 1 + outcome]].T
        if rows.fewest > 1:
            log_odds = np.round(grouped_means(log_odds, rows.fewest) / RESOLUTION) * RESOLUTION
        bins = thresholds.searchsorted(log_odds)
        counts[outcome] = np.bincount(bins, minlength=counts.shape[1])
        weights[outcome] = np.bincount(bins, own_weights, minlength=counts.shape[1])
    return counts, weights


def _counts_for_pool(rows: GlmRows, request: Request, judges_alone: bool) -> Array:
    return _histograms(rows, request)[0]


@operation(GlmRows, weighings=_error_weighings, counts_for_pool=_counts_for_pool)
def risk_histogram(rows: GlmRows, request: Request) -> Sums:
    """The weight of the non-events, and of the events, whose log odds lie between each two `thresholds`.

    A site with limits counts its rows in groups, so that no bin has just a few of either outcome.
    """
    counts, weights = _histograms(rows, request)
    pool = rows.pool_counts
    if pool is not None:
        for outcome, in_pool in enumerate(counts + pool.of_others):
            targets = merged_bins(in_pool, pool.fewest)
            weights[outcome] = np.bincount(targets, weights[outcome], minlength=len(targets))
    return {"weights": weights, "is_grouped": np.array(rows.fewest > 1)}


def smoothed_cdf(values: Array, centres: Array, shares: Array, width: float) -> tuple[Array, Array]:
    """A mixture of logistic distributions of this width, at these values: its CDF, and its density."""
    steps = np.clip((values[:, None] - centres) / width, -700, 700)
    below = LINKS["logit"].mean(steps)
    return below @ shares, LINKS["logit"].slope(steps) @ shares / width


def _smoothed_pairs(rows: GlmRows, request: Request) -> Iterator[tuple[Weighing, float]]:
    """Yield each outcome's rows, weighed by how much a small move changes the sum, and their part in it."""
    centres, shares, width = (request.arrays[name] for name in ("centres", "shares", "width"))
    if shares.shape != (2, len(centres)) or len(centres) > MOST_THRESHOLDS + 1 or not width >= LEAST_WIDTH:
        raise InputError(f"it smooths its predictions over a width of at least {LEAST_WIDTH}")
    scored = _scored_rows(request, rows)
    values, places = np.unique(np.round(scored[:, 0] / RESOLUTION) * RESOLUTION, return_inverse=True)
    # A non-event is set against the events above it, and an event against the non-events below it.
    for outcome, sign in ((0, -1), (1, 1)):
        passed, density = smoothed_cdf(
            sign * values, sign * centres, np.abs(shares[1 - outcome]), float(width)
        )
        weights = scored[:, 1 + outcome] * density[places]
        weighing = Weighing(np.sqrt(weights)[:, None], weights, np.zeros(0))
        yield weighing, float(scored[:, 1 + outcome] @ passed[places])


def _smoothed_weighings(rows: GlmRows, request: Request) -> Iterator[Weighing]:
    return (weighing for weighing, _ in _smoothed_pairs(rows, request))


@operation(GlmRows, weighings=_smoothed_weighings, adds_over_parts=True)
def smoothed_pairs(rows: GlmRows, request: Request) -> Sums:
    """One number: how much of a smoothed histogram of the other outcome lies on the right side of each row.

    The histogram has these `shares` at these `centres`, for the non-events and then for the events.
    """
    return {"pairs": np.array(sum(part for _, part in _smoothed_pairs(rows, request)))}
