"""Poisson regression, for counts and rates."""

import math

from fedlsq.solvers.exchange import Sums
from fedlsq.solvers.models.kind import ResponseRule
from fedlsq.solvers.models.kinds.generalised_linear import GeneralisedLinear, fraction_doubts
from fedlsq.solvers.sums.families import Distribution, PoissonDistribution


class Poisson(GeneralisedLinear):
    """The Poisson family: a count whose variance equals its mean."""

    family = "poisson"
    distribution: Distribution = PoissonDistribution()
    links = ("log", "identity", "sqrt")
    response = ResponseRule(admits=lambda y: y >= 0, range="0 or more", has_events=True)
    ratio_under_log_link = "rate ratio"

    def maximum_log_likelihood(self, totals: Sums, deviance: float) -> float:
        if totals["fractions"]:
            return math.nan
        return float(totals["constant"]) - deviance / 2

    def doubts(self, totals: Sums) -> list[str]:
        return fraction_doubts(totals, QuasiPoisson.family)


class QuasiPoisson(Poisson):
    """The Poisson family's mean, with a dispersion that is estimated. It has no likelihood."""

    family = "quasipoisson"
    estimates_dispersion = True

    def maximum_log_likelihood(self, totals: Sums, deviance: float) -> float:
        return math.nan

    def doubts(self, totals: Sums) -> list[str]:
        return []
