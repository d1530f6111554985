"""The likelihood of each group of a generalised linear model, as an integral over its random intercept.

A group's intercept is σu, where u is standard normal. The integrand in u is log-concave, so its mode and the
points where it has become negligible are found by Newton's method. Between those points the nodes are evenly
spaced. For an integrand this smooth, the error of that rule falls exponentially with the spacing. Unlike
Gauss-Hermite's rule with a fixed number of nodes, it stays exact for a small group with a large σ, whose
integrand has a steep edge on one side.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.families import LINKS, Distribution, derivatives
from fedlsq.solvers.sums.observations import out_of_range
from fedlsq.solvers.sums.rows import Matrix

# Under the logit link, the largest sizes of a row's own linear predictor and of σu. Nothing then overflows.
_LARGEST_ETA, _LARGEST_SHIFT = 380, 320
# The links under which every linear predictor has a mean. Each has the range in which nothing overflows.
RANGES = {
    "logit": (-_LARGEST_ETA, _LARGEST_ETA),
    "probit": (-37, 37),
    "cloglog": (-700, 6.5),
    "log": (-700, 300),
}
# Where the logarithm of the integrand is this far under its highest, the rest is negligible.
_NEGLIGIBLE = 30.0
# The widest spacing of the nodes: in standard deviations at the mode, and in units of the linear predictor.
_SPACING_AT_MODE, _SPACING_IN_PREDICTOR = 0.72, 0.33
_MOST_NODES = 2048
_MOST_STEPS_TO_MODE = 200


class GroupedPiece(NamedTuple):
    """Some consecutive rows, and the groups that they are in."""

    y: Array
    # The codes of the groups that have rows here, and for each row its position among those.
    groups: Array
    places: Array
    # A sparse matrix that adds up the rows of each of those groups, multiplied by the rows' weights.
    adder: Matrix


class Posterior(NamedTuple):
    """Each group's nodes in u, in a row, with their shares of its integral."""

    nodes: Array
    shares: Array
    modes: Array
    # The information about each group's linear predictor, at its mode.
    information: Array
    # Minus twice the logarithm of the product of the integrals.
    deviance: float


@dataclass(frozen=True)
class Integrand:
    """The groups of one site, at given coefficients and a given σ."""

    distribution: Distribution
    link: str
    pieces: Sequence[GroupedPiece]
    # For each piece, its rows' linear predictors without the random intercept.
    etas: Sequence[Array]
    sigma: float
    group_count: int

    def _etas_at(self, points: Array) -> Iterator[tuple[GroupedPiece, Array]]:
        for piece, eta in zip(self.pieces, self.etas, strict=True):
            shifted = (self.sigma * points[piece.groups])[piece.places]
            shifted += eta[:, None]
            yield piece, np.clip(shifted, *RANGES[self.link], out=shifted)

    def rows_at(self, points: Array) -> Iterator[tuple[Array, Array]]:
        """Each piece's scores and information at several values of u. `points` has a row for each group."""
        for piece, eta in self._etas_at(points):
            found = derivatives(self.distribution, self.link, piece.y[:, None], eta)
            yield found.score, found.observed_information

    def log_likelihoods_at(self, points: Array) -> Array:
        """Each group's log-likelihood given several values of u, less that of a perfect fit."""
        link, totals = LINKS[self.link], np.zeros(points.shape)
        for piece, eta in self._etas_at(points):
            mean = link.mean(eta)
            rest = link.rest(eta) if self.distribution.is_bounded else mean
            totals[piece.groups] -= piece.adder @ self.distribution.half_deviance(
                piece.y[:, None], mean, rest
            )
        return totals

    def derivatives_at(self, points: Array) -> tuple[Array, Array]:
        """Each group's score and information about its linear predictor, at several values of u."""
        scores, information = np.zeros((2, *points.shape))
        for piece, (own_scores, own_information) in zip(self.pieces, self.rows_at(points), strict=True):
            scores[piece.groups] += piece.adder @ own_scores
            information[piece.groups] += piece.adder @ own_information
        return scores, np.maximum(information, 0)

    def posterior(self) -> Posterior:
        modes, information = self._modes()
        curvature = 1 + self.sigma**2 * information
        low, high = np.hsplit(self._ends(modes, curvature), 2)
        density = np.sqrt(curvature / _SPACING_AT_MODE**2 + (self.sigma / _SPACING_IN_PREDICTOR) ** 2)
        needed = float(((high - low) * density).max())
        if not needed < _MOST_NODES:
            raise out_of_range()
        count = math.ceil(needed)
        spacing = (high - low) / count
        nodes = low + spacing * (np.arange(count) + 0.5)

        logarithms = self._logarithms(nodes)
        highest = logarithms.max(axis=1, keepdims=True)
        heights = np.exp(logarithms - highest)
        totals = heights.sum(axis=1, keepdims=True)
        deviance = -2 * float((highest + np.log(totals * spacing / math.sqrt(2 * math.pi))).sum())
        return Posterior(nodes, heights / totals, modes, information[:, 0], deviance)

    def _logarithms(self, points: Array) -> Array:
        """The logarithm of each group's integrand, but for a constant."""
        return np.asarray(self.log_likelihoods_at(points) - np.square(points) / 2)

    def _modes(self) -> tuple[Array, Array]:
        """Find each mode roughly, by Newton's method inside a bracket, and the information there."""
        sigma = self.sigma
        modes = np.zeros((self.group_count, 1))
        low, high = modes - np.inf, modes + np.inf
        for done in range(_MOST_STEPS_TO_MODE):
            score, information = self.derivatives_at(modes)
            slope = sigma * score - modes
            curvature = 1 + sigma**2 * information
            is_open = ~(np.abs(slope) <= 0.05 * np.sqrt(curvature))
            if not is_open.any():
                self._check_range(modes)
                return modes, information
            low, high = np.where(slope > 0, modes, low), np.where(slope > 0, high, modes)
            longest = (2 + done) / sigma
            stepped = modes + np.clip(slope / curvature, -longest, longest)
            stepped = np.where((low < stepped) & (stepped < high), stepped, (low + high) / 2)
            modes = np.where(is_open, stepped, modes)
        raise out_of_range()

    def _check_range(self, modes: Array) -> None:
        """Refuse coefficients under which a row is fitted so badly that its likelihood has been clipped."""
        low, high = RANGES[self.link]
        for piece, eta in zip(self.pieces, self.etas, strict=True):
            at_modes = eta + self.sigma * modes[piece.groups, 0][piece.places]
            may_be_high = piece.y == 1 if self.distribution.is_bounded else False
            if not (((at_modes > low) | (piece.y == 0)) & ((at_modes < high) | may_be_high)).all():
                raise out_of_range()

    def _ends(self, modes: Array, curvature: Array) -> Array:
        """Find a point on either side of each mode beyond which the integrand is negligible.

        A tangent of a concave function lies above it, so after any Newton step the point is far enough.
        """
        floor = self._logarithms(modes) - _NEGLIGIBLE
        # The normal density alone has fallen that far at this distance.
        farthest = math.sqrt(2 * _NEGLIGIBLE)
        sides = np.array([-1.0, 1.0])
        distances = farthest / np.sqrt(curvature) * np.ones(2)
        for _ in range(2):
            ends = modes + sides * distances
            excess = self._logarithms(ends) - floor
            fall = sides * (ends - self.sigma * self.derivatives_at(ends)[0])
            distances = np.minimum(distances + excess / fall, farthest)
        return np.asarray(modes + sides * distances)


class LogisticIntegrand(Integrand):
    """The same under the logit link, several times as fast: a row's odds are a product of two factors."""

    @cached_property
    def _bounded_etas(self) -> list[Array]:
        return [np.clip(eta, -_LARGEST_ETA, _LARGEST_ETA) for eta in self.etas]

    @cached_property
    def _own_odds(self) -> list[Array]:
        return [np.exp(eta)[:, None] for eta in self._bounded_etas]

    @cached_property
    def _linear_parts(self) -> Array:
        """The part of each group's log-likelihood that is linear in σu: its constant, and its slope."""
        parts = np.zeros((self.group_count, 2))
        for piece, eta in zip(self.pieces, self._bounded_etas, strict=True):
            constant = piece.y * eta + scipy.special.entr(piece.y) + scipy.special.entr(1 - piece.y)
            parts[piece.groups] += piece.adder @ np.column_stack([constant, piece.y])
        return parts

    def _odds_at(self, points: Array) -> Iterator[tuple[GroupedPiece, Array]]:
        shifts = self.sigma * points
        if not np.abs(shifts).max() <= _LARGEST_SHIFT:
            raise out_of_range()
        factors = np.exp(shifts)
        for piece, own in zip(self.pieces, self._own_odds, strict=True):
            odds = factors[piece.groups].take(piece.places, axis=0)
            odds *= own
            yield piece, odds

    def rows_at(self, points: Array) -> Iterator[tuple[Array, Array]]:
        for piece, odds in self._odds_at(points):
            rest = 1 / (1 + odds)
            mean = odds * rest
            # The score is y·rest − (1 − y)·mean, which does not cancel where a row is fitted well.
            odds *= (piece.y - 1)[:, None]
            odds += piece.y[:, None]
            odds *= rest
            mean *= rest
            yield odds, mean

    def log_likelihoods_at(self, points: Array) -> Array:
        totals: Array = self._linear_parts[:, :1] + self._linear_parts[:, 1:] * self.sigma * points
        for piece, odds in self._odds_at(points):
            odds += 1
            totals[piece.groups] -= piece.adder @ np.log(odds, out=odds)
        return totals
