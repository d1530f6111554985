"""Gamma regression, for positive amounts such as costs."""

import math

import scipy

from fedlsq.solvers.exchange import Sums
from fedlsq.solvers.models.kind import ResponseRule
from fedlsq.solvers.models.kinds.generalised_linear import GeneralisedLinear
from fedlsq.solvers.sums.families import GammaDistribution


class Gamma(GeneralisedLinear):
    """The gamma family: a positive amount whose standard deviation is proportional to its mean."""

    family = "gamma"
    distribution = GammaDistribution()
    links = ("inverse", "log", "identity")
    response = ResponseRule(admits=lambda y: y > 0, range="above 0")
    ratio_under_log_link = "ratio of means"
    estimates_dispersion = True
    extra_parameters = 1

    def maximum_log_likelihood(self, totals: Sums, deviance: float) -> float:
        """As in R, the likelihood is taken at the shape that the deviance implies."""
        if not deviance:
            return math.inf
        weight = float(totals["weight"])
        shape = weight / deviance
        per_weight = shape * math.log(shape) - scipy.special.gammaln(shape) - shape - 0.5
        return float(totals["constant"] + weight * per_weight)
