"""The distributions and links of generalised linear models, as functions of one row.

Throughout, η (`eta`) is the linear predictor and μ (`mu`) the mean. `rest` is 1 − μ, which is passed beside
μ because subtraction would lose it where μ is near 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# SciPy loads `special` on first use, which spares every command that fits no model.
import scipy

from fedlsq.solvers.exchange import Array, Request


class Link(NamedTuple):
    """How the mean μ and the linear predictor η follow from each other."""

    link: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    rest: Callable[[Array], Array]
    # dμ/dη.
    slope: Callable[[Array], Array]
    # The slope's own derivative, divided by the slope.
    bend: Callable[[Array], Array | float]


LINKS = {
    "logit": Link(
        link=lambda mu: scipy.special.logit(mu),
        mean=lambda eta: 1 / (1 + np.exp(-eta)),
        rest=lambda eta: 1 / (1 + np.exp(eta)),
        slope=lambda eta: scipy.special.expit(eta) * scipy.special.expit(-eta),
        bend=lambda eta: -np.tanh(eta / 2),
    ),
    "probit": Link(
        link=lambda mu: scipy.special.ndtri(mu),
        mean=lambda eta: scipy.special.ndtr(eta),
        rest=lambda eta: scipy.special.ndtr(-eta),
        slope=lambda eta: np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi),
        bend=np.negative,
    ),
    "cloglog": Link(
        link=lambda mu: np.log(-np.log1p(-mu)),
        mean=lambda eta: -np.expm1(-np.exp(eta)),
        rest=lambda eta: np.exp(-np.exp(eta)),
        slope=lambda eta: np.exp(eta - np.exp(eta)),
        bend=lambda eta: -np.expm1(np.minimum(eta, 700)),
    ),
    "log": Link(
        link=np.log,
        mean=np.exp,
        rest=lambda eta: -np.expm1(eta),
        slope=np.exp,
        bend=lambda eta: 1.0,
    ),
    "identity": Link(
        link=np.positive,
        mean=np.positive,
        rest=lambda eta: 1 - eta,
        slope=np.ones_like,
        bend=lambda eta: 0.0,
    ),
    "sqrt": Link(
        link=np.sqrt,
        # A negative η gives a negative mean, which is then out of range.
        mean=lambda eta: eta * np.abs(eta),
        rest=lambda eta: 1 - eta * eta,
        slope=lambda eta: 2 * eta,
        bend=np.reciprocal,
    ),
    "inverse": Link(
        link=np.reciprocal,
        mean=np.reciprocal,
        rest=lambda eta: 1 - 1 / eta,
        slope=lambda eta: -1 / (eta * eta),
        bend=lambda eta: -2 / eta,
    ),
}


class Distribution(ABC):
    """The distribution of a response about its mean, at unit weight and unit dispersion."""

    # The link under which the observed information equals the expected one, if fedlsq has it.
    canonical_link: str | None = None
    # Whether the mean lies between 0 and 1.
    is_bounded = False

    def for_request(self, request: Request) -> "Distribution":
        """This distribution with the parameters of its own, if it has any, that a request gives it."""
        return self

    @abstractmethod
    def first_means(self, y: Array, weights: Array) -> Array:
        """The means that a fit starts from, made from the response as R's `glm` makes them."""

    @abstractmethod
    def variance(self, mu: Array, rest: Array) -> Array: ...

    @abstractmethod
    def variance_slope(self, mu: Array, rest: Array) -> Array | float:
        """The derivative of the variance in μ."""

    @abstractmethod
    def half_deviance(self, y: Array, mu: Array, rest: Array) -> Array: ...

    @abstractmethod
    def constant(self, y: Array, weights: Array, trials: Array) -> Array:
        """The part of each row's weighted log-likelihood that no parameter changes."""


class BinomialDistribution(Distribution):
    """A share of successes in some trials, most often in one."""

    canonical_link = "logit"
    is_bounded = True

    def first_means(self, y: Array, weights: Array) -> Array:
        means: Array = (weights * y + 0.5) / (weights + 1)
        return means

    def variance(self, mu: Array, rest: Array) -> Array:
        variance: Array = mu * rest
        return variance

    def variance_slope(self, mu: Array, rest: Array) -> Array | float:
        slope: Array = rest - mu
        return slope

    def half_deviance(self, y: Array, mu: Array, rest: Array) -> Array:
        # Most responses are 0 or 1, and then one logarithm does.
        half: Array = -np.log(y * mu + (1 - y) * rest)
        is_share = (y > 0) & (y < 1)
        if is_share.any():
            y, is_share = np.broadcast_to(y, mu.shape), np.broadcast_to(is_share, mu.shape)
            shares, entropy = y[is_share], scipy.special.rel_entr
            half[is_share] = entropy(shares, mu[is_share]) + entropy(1 - shares, rest[is_share])
        return half

    def constant(self, y: Array, weights: Array, trials: Array) -> Array:
        gammaln, xlogy = scipy.special.gammaln, scipy.special.xlogy
        hits, misses = trials * y, trials * (1 - y)
        log_ways = gammaln(trials + 1) - gammaln(hits + 1) - gammaln(misses + 1)
        constant: Array = weights / trials * (log_ways + xlogy(hits, y) + xlogy(misses, 1 - y))
        return constant


class PoissonDistribution(Distribution):
    """A count whose variance equals its mean."""

    canonical_link: str | None = "log"

    def first_means(self, y: Array, weights: Array) -> Array:
        return y + 0.1

    def variance(self, mu: Array, rest: Array) -> Array:
        return mu

    def variance_slope(self, mu: Array, rest: Array) -> Array | float:
        return 1.0

    def half_deviance(self, y: Array, mu: Array, rest: Array) -> Array:
        half: Array = scipy.special.rel_entr(y, mu) - (y - mu)
        return half

    def constant(self, y: Array, weights: Array, trials: Array) -> Array:
        constant: Array = weights * (scipy.special.xlogy(y, y) - y - scipy.special.gammaln(y + 1))
        return constant


class GammaDistribution(Distribution):
    """A positive amount whose standard deviation is proportional to its mean."""

    canonical_link = "inverse"

    def first_means(self, y: Array, weights: Array) -> Array:
        return y

    def variance(self, mu: Array, rest: Array) -> Array:
        variance: Array = mu * mu
        return variance

    def variance_slope(self, mu: Array, rest: Array) -> Array | float:
        return 2 * mu

    def half_deviance(self, y: Array, mu: Array, rest: Array) -> Array:
        half: Array = (y - mu) / mu - np.log(y / mu)
        return half

    def constant(self, y: Array, weights: Array, trials: Array) -> Array:
        constant: Array = -weights * np.log(y)
        return constant


class Derivatives(NamedTuple):
    """Each row's mean and half deviance, with the derivatives of its log-likelihood in η."""

    mean: Array
    half_deviance: Array
    score: Array
    expected_information: Array
    observed_information: Array


def derivatives(distribution: Distribution, link_name: str, y: Array, eta: Array) -> Derivatives:
    """Evaluate a block of rows at their linear predictors. A mean out of range has infinite deviance.

    If `y` is a column, `eta` may have several values for each row.
    """
    link = LINKS[link_name]
    mu = link.mean(eta)
    if distribution.is_bounded:
        rest = link.rest(eta)
        residual = y * rest - (1 - y) * mu
    else:
        # Only a bounded distribution reads `rest`.
        rest = mu
        residual = y - mu
    half_deviance = distribution.half_deviance(y, mu, rest)
    if min(mu.min(), rest.min()) < 0:
        half_deviance[:] = np.inf
    variance = distribution.variance(mu, rest)
    if link_name == distribution.canonical_link:
        # Gamma's canonical link is strictly −1/μ, so the inverse link changes the sign.
        score = -residual if link_name == "inverse" else residual
        return Derivatives(mu, half_deviance, score, variance, variance)
    slope = link.slope(eta)
    # Where both have underflowed, the row is fitted perfectly and adds nothing.
    ratio = np.divide(slope, variance, out=np.zeros_like(slope), where=variance > 0)
    score = residual * ratio
    expected = slope * ratio
    observed = expected - score * (link.bend(eta) - ratio * distribution.variance_slope(mu, rest))
    return Derivatives(mu, half_deviance, score, expected, observed)
