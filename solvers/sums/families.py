"""The families and links of generalised linear models. Each is a few functions of one row."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln, logit, ndtr, ndtri, rel_entr, xlogy

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array

GAUSSIAN, COX = "gaussian", "cox"


class Link(NamedTuple):
    link: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    # 1 − μ, which subtraction would lose where μ is near 1.
    rest: Callable[[Array], Array]
    # dμ/dη, and its own derivative over itself.
    slope: Callable[[Array], Array]
    bend: Callable[[Array], Array | float]


LINKS = {
    "logit": Link(
        logit,
        lambda e: 1 / (1 + np.exp(-e)),
        lambda e: 1 / (1 + np.exp(e)),
        lambda e: expit(e) * expit(-e),
        lambda e: -np.tanh(e / 2),
    ),
    "probit": Link(
        ndtri, ndtr, lambda e: ndtr(-e), lambda e: np.exp(-e * e / 2) / np.sqrt(2 * np.pi), np.negative
    ),
    "cloglog": Link(
        lambda m: np.log(-np.log1p(-m)),
        lambda e: -np.expm1(-np.exp(e)),
        lambda e: np.exp(-np.exp(e)),
        lambda e: np.exp(e - np.exp(e)),
        lambda e: -np.expm1(np.minimum(e, 700)),
    ),
    "log": Link(np.log, np.exp, lambda e: -np.expm1(e), np.exp, lambda e: 1.0),
    "identity": Link(np.positive, np.positive, lambda e: 1 - e, np.ones_like, lambda e: 0.0),
    "sqrt": Link(np.sqrt, lambda e: e * np.abs(e), lambda e: 1 - e * e, lambda e: 2 * e, np.reciprocal),
    "inverse": Link(
        np.reciprocal, np.reciprocal, lambda e: 1 - 1 / e, lambda e: -1 / (e * e), lambda e: -2 / e
    ),
}


class Family(NamedTuple):
    # The first is the canonical one, and the default.
    links: tuple[str, ...]
    # What the response may be, as a test and in words.
    admits: Callable[[Array], Array]
    range: str
    # R's first means, from y and the weight.
    start: Callable[[Array, Array], Array]
    # Of μ and 1 − μ: the variance, and its derivative.
    variance: Callable[[Array, Array], Array]
    variance_slope: Callable[[Array, Array], Array | float]
    # Of y, μ and 1 − μ: half the deviance at unit weight.
    misfit: Callable[[Array, Array, Array], Array]
    # Of y, the weight and the trials: the part of the log-likelihood that no coefficient moves.
    constant: Callable[[Array, Array, Array], Array]
    has_dispersion: bool = False
    is_bounded: bool = False


def _binomial_constant(y: Array, weight: Array, trials: Array) -> Array:
    hits, misses = trials * y, trials * (1 - y)
    ways = gammaln(trials + 1) - gammaln(hits + 1) - gammaln(misses + 1)
    constant: Array = weight / trials * (ways + xlogy(hits, y) + xlogy(misses, 1 - y))
    return constant


def _binomial_misfit(y: Array, mu: Array, rest: Array) -> Array:
    # Most responses are 0 or 1, and then one logarithm does.
    misfit: Array = -np.log(y * mu + (1 - y) * rest)
    if (is_share := (y > 0) & (y < 1)).any():
        misfit[is_share] = rel_entr(y[is_share], mu[is_share]) + rel_entr(1 - y[is_share], rest[is_share])
    return misfit


_BINOMIAL = Family(
    ("logit", "probit", "cloglog", "log"),
    lambda y: (y >= 0) & (y <= 1),
    "from 0 to 1",
    lambda y, weight: (weight * y + 0.5) / (weight + 1),
    np.multiply,
    lambda mu, rest: rest - mu,
    _binomial_misfit,
    _binomial_constant,
    is_bounded=True,
)
_POISSON = Family(
    ("log", "identity", "sqrt"),
    lambda y: y >= 0,
    "0 or more",
    lambda y, weight: y + 0.1,
    lambda mu, rest: mu,
    lambda mu, rest: 1.0,
    lambda y, mu, rest: rel_entr(y, mu) - (y - mu),
    lambda y, weight, trials: weight * (xlogy(y, y) - y - gammaln(y + 1)),
)
_GAMMA = Family(
    ("inverse", "log", "identity"),
    lambda y: y > 0,
    "above 0",
    lambda y, weight: y,
    lambda mu, rest: mu * mu,
    lambda mu, rest: 2 * mu,
    lambda y, mu, rest: (y - mu) / mu - np.log(y / mu),
    lambda y, weight, trials: -weight * np.log(y),
    has_dispersion=True,
)
FAMILIES = {
    "binomial": _BINOMIAL,
    "poisson": _POISSON,
    "gamma": _GAMMA,
    "quasibinomial": _BINOMIAL._replace(has_dispersion=True),
    "quasipoisson": _POISSON._replace(has_dispersion=True),
}


def chosen_family(family: object, link: object) -> tuple[str | None, str | None]:
    """Their own names, with the default link filled in. Least squares has neither."""
    name = GAUSSIAN if family is None else str(family).lower()
    if name != GAUSSIAN and name not in FAMILIES:
        raise InputError(f"there is no family {family!r}; choose from {', '.join([GAUSSIAN, *FAMILIES])}")
    links = ("identity",) if name == GAUSSIAN else FAMILIES[name].links
    if (chosen := links[0] if link is None else str(link).lower()) not in links:
        raise InputError(f"the family {name} has no link {link!r}; it has {', '.join(links)}")
    return (None, None) if name == GAUSSIAN else (name, chosen)


class Derivatives(NamedTuple):
    """Of each row's log-likelihood in η, at unit weight and unit dispersion."""

    half_deviance: Array
    score: Array
    expected: Array
    observed: Array


def derivatives(family: Family, link_name: str, y: Array, eta: Array) -> Derivatives:
    """The deviance is not finite where μ is out of range."""
    link = LINKS[link_name]
    mu = link.mean(eta)
    rest = link.rest(eta) if family.is_bounded else mu
    misfit = family.misfit(y, mu, rest)
    if min(mu.min(), rest.min()) < 0:
        misfit[:] = np.inf
    variance = family.variance(mu, rest)
    residual = y * rest - (1 - y) * mu if family.is_bounded else y - mu
    if link_name == family.links[0]:
        return Derivatives(misfit, -residual if link_name == "inverse" else residual, variance, variance)
    slope = link.slope(eta)
    # Where both have underflowed, the row is fitted perfectly and adds nothing.
    ratio = np.divide(slope, variance, out=np.zeros_like(slope), where=variance > 0)
    score, expected = residual * ratio, slope * ratio
    observed = expected - score * (link.bend(eta) - ratio * family.variance_slope(mu, rest))
    return Derivatives(misfit, score, expected, observed)
