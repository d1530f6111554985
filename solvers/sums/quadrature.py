"""The likelihood of each group of a generalised linear model, as an integral over its random intercept.

A group's intercept is σu, where u is standard normal. The integrand in u is log-concave, so its mode and the
points where it has become negligible are found by Newton's method. Between those points the nodes are evenly
spaced. For an integrand this smooth, the error of that rule falls exponentially with the spacing. Unlike
Gauss-Hermite's rule with a fixed number of nodes, it stays exact for a small group with a large σ, whose
integrand has a steep edge on one side.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.families import Derivatives, Distribution, derivatives
from fedlsq.solvers.sums.observations import out_of_range
from fedlsq.solvers.sums.rows import Matrix

# The links under which every linear predictor has a mean. Each has the range in which nothing overflows.
RANGES = {"logit": (-700, 700), "probit": (-37, 37), "cloglog": (-700, 6.5), "log": (-700, 300)}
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


class AtPoints(NamedTuple):
    """Each group's conditional log-likelihood, less that of a perfect fit, and its derivatives in η."""

    log_likelihood: Array
    score: Array
    information: Array


class Posterior(NamedTuple):
    """Each group's nodes in u, in a row, with their shares of its integral."""

    nodes: Array
    shares: Array
    modes: Array
    # The information about each group's linear predictor, at its mode.
    information: Array
    # Minus twice the logarithm of the product of the integrals.
    deviance: float


class Integrand(NamedTuple):
    """The groups of one site, at given coefficients and a given σ."""

    distribution: Distribution
    link: str
    pieces: Sequence[GroupedPiece]
    # For each piece, its rows' linear predictors without the random intercept.
    etas: Sequence[Array]
    sigma: float
    group_count: int

    def rows_at(self, points: Array) -> Iterator[Derivatives]:
        """Evaluate each piece's rows at several values of u. `points` has a row of them for each group."""
        for piece, eta in zip(self.pieces, self.etas, strict=True):
            shifted = (self.sigma * points[piece.groups])[piece.places]
            shifted += eta[:, None]
            np.clip(shifted, *RANGES[self.link], out=shifted)
            yield derivatives(self.distribution, self.link, piece.y[:, None], shifted)

    def groups_at(self, points: Array) -> AtPoints:
        totals = np.zeros((3, *points.shape))
        for piece, found in zip(self.pieces, self.rows_at(points), strict=True):
            parts = -found.half_deviance, found.score, found.observed_information
            for total, part in zip(totals, parts, strict=True):
                total[piece.groups] += piece.adder @ part
        return AtPoints(*totals)

    def posterior(self) -> Posterior:
        modes, at_modes = self._modes()
        curvature = 1 + self.sigma**2 * at_modes.information
        low, high = np.hsplit(self._ends(modes, at_modes, curvature), 2)
        density = np.sqrt(curvature / _SPACING_AT_MODE**2 + (self.sigma / _SPACING_IN_PREDICTOR) ** 2)
        needed = float(((high - low) * density).max())
        if not needed < _MOST_NODES:
            raise out_of_range()
        count = math.ceil(needed)
        spacing = (high - low) / count
        nodes = low + spacing * (np.arange(count) + 0.5)

        logarithms = -np.square(nodes) / 2
        for piece, found in zip(self.pieces, self.rows_at(nodes), strict=True):
            logarithms[piece.groups] -= piece.adder @ found.half_deviance
        totals = scipy.special.logsumexp(logarithms, axis=1, keepdims=True)
        deviance = -2 * float((totals + np.log(spacing / math.sqrt(2 * math.pi))).sum())
        return Posterior(nodes, np.exp(logarithms - totals), modes, at_modes.information[:, 0], deviance)

    def _modes(self) -> tuple[Array, AtPoints]:
        """Find each integrand's mode, by Newton's method inside a bracket. The nodes need it only roughly."""
        sigma = self.sigma
        modes = np.zeros((self.group_count, 1))
        low, high = modes - np.inf, modes + np.inf
        for done in range(_MOST_STEPS_TO_MODE):
            found = self.groups_at(modes)
            slope = sigma * found.score - modes
            curvature = 1 + sigma**2 * np.maximum(found.information, 0)
            is_open = ~(np.abs(slope) <= 0.05 * np.sqrt(curvature))
            if not is_open.any():
                self._check_range(modes)
                return modes, found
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

    def _ends(self, modes: Array, at_modes: AtPoints, curvature: Array) -> Array:
        """Find a point on either side of each mode beyond which the integrand is negligible.

        A tangent of a concave function lies above it, so after any Newton step the point is far enough.
        """
        floor = at_modes.log_likelihood - np.square(modes) / 2 - _NEGLIGIBLE
        # The normal density alone has fallen that far at this distance.
        farthest = math.sqrt(2 * _NEGLIGIBLE)
        sides = np.array([-1.0, 1.0])
        distances = farthest / np.sqrt(curvature) * np.ones(2)
        for _ in range(2):
            ends = modes + sides * distances
            found = self.groups_at(ends)
            excess = found.log_likelihood - np.square(ends) / 2 - floor
            fall = sides * (ends - self.sigma * found.score)
            distances = np.minimum(distances + excess / fall, farthest)
        return np.asarray(modes + sides * distances)
