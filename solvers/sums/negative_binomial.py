"""What a site adds up for a negative binomial model: counts with the variance μ + μ²/θ.

A request gives θ as its array `theta`. Without one θ is infinite, which is the Poisson distribution. So
every operation of a generalised linear model serves here too, and only the sums about θ itself are new.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array, Request, Sums, add_into, is_finite, zeros
from fedlsq.solvers.sums.declaration import operation
from fedlsq.solvers.sums.families import Distribution, PoissonDistribution
from fedlsq.solvers.sums.glm import GlmRows, Piece, step_pieces, step_sums, step_weighings
from fedlsq.solvers.sums.observations import out_of_range

THETA = "theta"
# From here on, four terms of Stirling's series are exact to double precision.
_SERIES_FROM = 50.0


@dataclass(frozen=True)
class NegativeBinomialDistribution(PoissonDistribution):
    """A Poisson count whose own mean is drawn from a gamma distribution of shape `theta`."""

    theta: float = math.inf
    canonical_link = None

    def for_request(self, request: Request) -> Distribution:
        if THETA not in request.arrays:
            return PoissonDistribution()
        return NegativeBinomialDistribution(_theta_of(request))

    def variance(self, mu: Array, rest: Array) -> Array:
        variance: Array = mu + mu * (mu / self.theta)
        return variance

    def variance_slope(self, mu: Array, rest: Array) -> Array | float:
        slope: Array = 1 + 2 * mu / self.theta
        return slope

    def half_deviance(self, y: Array, mu: Array, rest: Array) -> Array:
        # The usual form, y·log(y/μ) − (y + θ)·log((y + θ)/(μ + θ)), loses its digits where y dwarfs θ.
        theta = self.theta
        change = (y - mu) / mu * (theta / (y + theta))
        ratio = y / mu * ((mu + theta) / (y + theta))
        first = np.where(change > -0.5, y * np.log1p(change), scipy.special.xlogy(y, ratio))
        half: Array = first - theta * _log_ratio(y, mu, theta)
        return half


@operation(GlmRows, adds_over_parts=True)
def overdispersion(rows: GlmRows, request: Request) -> Sums:
    """At a Poisson fit x: how far the squared residuals exceed the counts, and the sum of the squared means.

    The first is twice the slope of the log-likelihood in 1/θ at zero. Their ratio estimates 1/θ.
    """
    total = zeros(request.slots)
    for _, block, found in rows.pieces(request, is_expected=True):
        excess = np.square(block.y - found.mean) - block.y
        add_into(total, {"excess": block.weights @ excess, "squared_means": block.weights @ found.mean**2})
    return total


@operation(GlmRows, weighings=step_weighings, adds_over_parts=True)
def negative_binomial_step(rows: GlmRows, request: Request) -> Sums:
    """The sums for one Newton step in x and log θ together: those of `glm_step`, and those about log θ."""
    theta = _theta_of(request)
    w = request.arrays["w"]
    total = zeros(request.slots)
    for piece in step_pieces(rows, request):
        add_into(total, step_sums(piece, w) | _theta_sums(piece, w, theta))
    if not all(map(is_finite, total.values())):
        raise out_of_range()
    return total


def _theta_of(request: Request) -> float:
    theta = float(request.arrays[THETA][0])
    if theta < 0:
        raise InputError("theta cannot be negative")
    if not 0 < theta < math.inf:
        raise out_of_range()
    return theta


def _theta_sums(piece: Piece, w: Array, theta: float) -> Sums:
    """The log-likelihood's dependence on θ, with its derivatives in log θ.

    The log-likelihood is that of a perfect fit less half the deviance. Written so, with Stirling's
    remainder in place of log Γ, no two large numbers are subtracted however large θ is.
    """
    weighing, block, found = piece
    y, mu = block.y, found.mean
    remainder, slope, bend = _stirling_remainder(y + theta) - _stirling_remainder(np.array([theta]))
    relative_residual = (y - mu) / (theta + mu)
    first = _log_ratio(y, mu, theta) - relative_residual + y / (2 * theta * (y + theta)) + slope
    second = relative_residual**2 / (y + theta) + (1 / (y + theta) ** 2 - 1 / theta**2) / 2 + bend
    return {
        # The log-likelihood of a perfect fit, less that of a perfect Poisson fit.
        "saturated": block.weights @ (remainder - np.log1p(y / theta) / 2),
        "theta_score": theta * (block.weights @ first),
        "theta_information": -theta * (block.weights @ (first + theta * second)),
        # The information across log θ and each column of AW.
        "across": -w.T @ (block.a.T @ (weighing.scores * mu / (theta + mu))),
    }


def _log_ratio(y: Array, mu: Array, theta: float) -> Array:
    """log((y + θ)/(μ + θ)), with all its digits whether that ratio is near 1 or near 0."""
    change = (y - mu) / (mu + theta)
    return np.where(change > -0.5, np.log1p(change), np.log((y + theta) / (mu + theta)))


def _stirling_remainder(z: Array) -> Array:
    """log Γ(z) less Stirling's formula for it, and the first two derivatives of that: three rows."""
    r = 1 / z
    series = [
        r / 12 - r**3 / 360 + r**5 / 1260 - r**7 / 1680,
        -(r**2) / 12 + r**4 / 120 - r**6 / 252 + r**8 / 240,
        r**3 / 6 - r**5 / 30 + r**7 / 42 - r**9 / 30,
    ]
    exact = [
        scipy.special.gammaln(z) - (z - 0.5) * np.log(z) + z - math.log(2 * math.pi) / 2,
        scipy.special.digamma(z) - np.log(z) + r / 2,
        scipy.special.zeta(2, z) - r - r**2 / 2,
    ]
    return np.where(z >= _SERIES_FROM, series, exact)
