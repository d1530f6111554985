"""Choose the standard errors of a weighted fit, where the analyst has not.

The classical errors of a likelihood take a weight of 3 for three rows. Weights that are not whole numbers are
more often propensity or survey weights, and for those such errors can be far too small.
"""

from typing import NamedTuple

from fedlsq.solvers.exchange import Slot, Steps
from fedlsq.solvers.models.covariance import CLASSICAL
from fedlsq.solvers.models.fitting import Fitting
from fedlsq.solvers.releases import added_in
from fedlsq.solvers.sums.observations import fractional_weights

_JUDGE_WEIGHTS = added_in("0.3", "say whether the weights are whole numbers")
_DOUBT = "classical standard errors can be far too small for propensity or survey weights"


class CovarianceChoice(NamedTuple):
    """The type of standard errors that a fit gets, and what the analyst must know about it."""

    cov_type: str
    warnings: list[str]


def covariance_for_weights(fitting: Fitting, if_fractional: str, has_robust: bool) -> Steps[CovarianceChoice]:
    """Classical errors if every weight is a whole number, and otherwise the type `if_fractional`.

    There is a warning wherever classical errors go with weights that may not be whole. `has_robust` says
    whether the kind of model has other errors to advise.
    """
    remedy = (
        "give --cov HC0 for robust ones" if has_robust else "do without the random effects for robust ones"
    )
    advice = f"{_DOUBT}: {remedy}, or --cov nonrobust to keep these"
    obstacle = fitting.why_sites_cannot(_JUDGE_WEIGHTS)
    if obstacle is not None:
        return CovarianceChoice(CLASSICAL, [f"{obstacle}. If they are not, {advice}"])
    total = yield fitting.problem.request(fractional_weights.name, {"sites": Slot()})
    if not total["sites"]:
        return CovarianceChoice(CLASSICAL, [])
    if if_fractional == CLASSICAL:
        return CovarianceChoice(CLASSICAL, [f"some weights are not whole numbers, and {advice}"])
    return CovarianceChoice(if_fractional, [])
