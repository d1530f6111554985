"""What a site adds up for a proportional-odds model.

x holds the slopes of the design's columns after the intercept, and then the thresholds. With F the logistic
function and η the linear predictor, the chance of a level up to the k-th is F(k-th threshold − η).

A level's probability is F(u) − F(l), where u and l are its upper and lower threshold less η. That equals
F(u)·F(−l)·(1 − exp(l − u)), and the logarithm of each of these three factors is concave. So nothing cancels.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from fedlsq.solvers.exchange import Array, Request, Sums, add_into, zeros
from fedlsq.solvers.sums.categorical.categories import (
    CategoryRows,
    LevelProbabilities,
    check_range,
    checked_x,
)
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.observations import Observations, out_of_range, whitened
from fedlsq.solvers.sums.rows import Matrix, Weighing


@dataclass(frozen=True)
class Bounds:
    """The thresholds above and below a level in each row, less the row's linear predictor."""

    upper: Array
    lower: Array
    # The distance between the two. It is infinite for the first and the last level.
    gap: Array
    # The gradients of the three, multiplied by W.
    upper_gradient: Array
    lower_gradient: Array
    gap_gradient: Array

    @cached_property
    def log_probability(self) -> Array:
        log_expit = scipy.special.log_expit
        # The first form keeps the digits of a narrow gap, and the second those of a wide one.
        of_gap = np.where(self.gap < 1, np.log(-np.expm1(-self.gap)), np.log1p(-np.exp(-self.gap)))
        logarithms: Array = log_expit(self.upper) + log_expit(-self.lower) + of_gap
        return logarithms

    @property
    def gradient(self) -> Array:
        """The gradient of each row's `log_probability`, multiplied by W."""
        gradient: Array = scipy.special.expit(-self.upper)[:, None] * self.upper_gradient
        gradient -= scipy.special.expit(self.lower)[:, None] * self.lower_gradient
        gradient += self.gap_gradient / np.expm1(self.gap)[:, None]
        return gradient


def with_zero_intercept(coefficients: Array, columns: int) -> Array:
    """The slopes' part of x or of W, with a row for each column of the design."""
    return np.concatenate([np.zeros_like(coefficients[:1]), coefficients[: columns - 1]])


def bounds_of(levels: Array, a: Matrix, offset: Array, x: Array, w: Array) -> Bounds:
    """Find the bounds of these levels, one for each row."""
    columns = a.shape[1]
    eta = a @ with_zero_intercept(x, columns) + offset
    q = whitened(a, with_zero_intercept(w, columns))
    thresholds = np.concatenate([[-np.inf], x[columns - 1 :], [np.inf]])
    of_thresholds = np.pad(w[columns - 1 :], ((1, 1), (0, 0)))
    return Bounds(
        thresholds[levels + 1] - eta,
        thresholds[levels] - eta,
        np.diff(thresholds)[levels],
        of_thresholds[levels + 1] - q,
        of_thresholds[levels] - q,
        np.diff(of_thresholds, axis=0)[levels],
    )


def level_probabilities(a: Matrix, offset: Array, x: Array, w: Array) -> LevelProbabilities:
    size, columns = a.shape
    levels = range(len(x) - columns + 2)
    found = [bounds_of(np.full(size, level), a, offset, x, w) for level in levels]
    return LevelProbabilities(
        np.column_stack([each.log_probability for each in found]), np.stack([each.gradient for each in found])
    )


def _density(values: Array) -> Array:
    density: Array = scipy.special.expit(values) * scipy.special.expit(-values)
    return density


class OrdinalRows(CategoryRows):
    """A site's rows for a proportional-odds model."""

    def coefficients(self, request: Request) -> Array:
        x = checked_x(request, self.columns + self.levels - 2)
        if not (np.diff(x[self.columns - 1 :]) > 0).all():
            raise out_of_range()
        return x

    def evaluated(self, request: Request) -> Iterator[tuple[Observations, Bounds]]:
        x, w = self.coefficients(request), request.arrays["w"]
        for rows in self.pieces(8 * len(x)):
            bounds = bounds_of(rows.y, rows.a, rows.offset, x, w)
            check_range(bounds.log_probability)
            yield rows, bounds

    def weighing_shape(self, request: Request) -> tuple[int, int]:
        if request.operation == proportional_odds_score.name:
            return 2 * self.levels - 3, self.columns
        return 1, self.columns + self.levels - 2

    def weighings(self, request: Request) -> Iterator[Weighing]:
        for rows, bounds in self.evaluated(request):
            yield _weighing(rows, bounds)

    def scored(self, request: Request) -> Iterator[tuple[Array, Array]]:
        for rows, bounds in self.evaluated(request):
            yield bounds.gradient, rows.weights


def _weighing(rows: Observations, bounds: Bounds) -> Weighing:
    """A row enters the information twice: at its upper threshold, and at its lower one."""
    above, below = rows.weights * _density(bounds.upper), rows.weights * _density(bounds.lower)
    q = np.vstack(
        [np.sqrt(above)[:, None] * bounds.upper_gradient, np.sqrt(below)[:, None] * bounds.lower_gradient]
    )
    residuals = scipy.special.expit(-bounds.upper) + scipy.special.expit(bounds.lower)
    return Weighing(q, above + below, rows.weights * residuals)


@operation(OrdinalRows, adds_over_parts=True)
def ordinal_step(rows: OrdinalRows, request: Request) -> Sums:
    """The sums for one Newton step at x: the observed information WᵀHW, Wᵀ(score) and the deviance."""
    total = zeros(request.slots)
    for piece, bounds in rows.evaluated(request):
        q = _weighing(piece, bounds).q
        of_gaps = bounds.gap_gradient * (np.sqrt(piece.weights) / (2 * np.sinh(bounds.gap / 2)))[:, None]
        part = {
            "information": q.T @ q + of_gaps.T @ of_gaps,
            "score": piece.weights @ bounds.gradient,
            "deviance": -2 * (piece.weights @ bounds.log_probability),
        }
        add_into(total, part)
    return total


class _ByThreshold(NamedTuple):
    """Some rows under the wider model in which each threshold has slopes of its own."""

    # The rows of the design, multiplied by the request's `basis`.
    q: Array
    # Each row's weight in the expected information: of each threshold, and then between each two neighbours.
    weights: Array
    # Each row's score for each threshold.
    scores: Array


def _by_threshold(rows: OrdinalRows, request: Request) -> Iterator[_ByThreshold]:
    x = rows.coefficients(request)
    expit, thresholds = scipy.special.expit, x[rows.columns - 1 :, None]
    gaps = np.diff(thresholds, axis=0, prepend=-np.inf, append=np.inf)
    for piece in rows.pieces(2 * rows.levels * rows.columns):
        check_range(bounds_of(piece.y, piece.a, piece.offset, x, x[:, None]).log_probability)
        cuts = thresholds - (piece.a @ with_zero_intercept(x, rows.columns) + piece.offset)
        # The derivative of the log-probability of the level below each threshold, and minus that above it.
        from_below = expit(-cuts) + 1 / np.expm1(gaps[:-1])
        from_above = expit(cuts) + 1 / np.expm1(gaps[1:])
        density = _density(cuts)
        weights = np.vstack([density * (from_below + from_above), density[:-1] * from_below[1:]])
        below = np.arange(len(cuts))[:, None]
        scores = (piece.y == below) * from_below - (piece.y == below + 1) * from_above
        q = whitened(piece.a, request.arrays["basis"])
        yield _ByThreshold(q, piece.weights * weights, piece.weights * scores)


def _weighings_by_threshold(rows: OrdinalRows, request: Request) -> Iterator[Weighing]:
    for q, weights, scores in _by_threshold(rows, request):
        yield Weighing(np.sqrt(weights)[:, :, None] * q, weights.sum(axis=0), np.abs(scores).sum(axis=0))


@operation(OrdinalRows, weighings=_weighings_by_threshold, adds_over_parts=True)
def proportional_odds_score(rows: OrdinalRows, request: Request) -> Sums:
    """The score at x, and the blocks of the expected information, if each threshold had slopes of its own.

    The observed information would instead show the products of the terms within each level.
    """
    total = zeros(request.slots)
    for q, weights, scores in _by_threshold(rows, request):
        blocks = (weights[:, None, :] * q.T) @ q
        add_into(total, {"blocks": blocks.reshape(-1, q.shape[1]), "score": scores @ q})
    return total
