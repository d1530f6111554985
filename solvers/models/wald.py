"""Tests whose statistic follows χ² or F, and Wald's statistic for a linear hypothesis."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from fedlsq.solvers.exchange import Array

# The hypothesis of a test that every coefficient but the intercept is zero.
ALL_TERMS = "all terms"


@dataclass(frozen=True)
class WaldTest:
    """The outcome of a test. If the test cannot be made, its statistic and p-value are NaN."""

    hypothesis: str
    """What was tested, as the analyst wrote it or as a list of terms."""
    statistic: float
    """The value of χ² or of F."""
    p_value: float
    """The chance of so large a statistic if the hypothesis holds."""
    distribution: str
    """Either "F" or "chi2"."""
    df_num: int
    """The degrees of freedom of χ², or of F's numerator."""
    df_denom: float | None
    """The degrees of freedom of F's denominator. None for χ²."""


def wald_statistic(contrasts: Array, distance: Array, covariance_factor: Array | None) -> float:
    """Wald's statistic dᵀ(RVRᵀ)⁻¹d, for the contrasts R, their distance d from the hypothesis, and V = LLᵀ.

    It is NaN where RVRᵀ is singular, as it is with fewer clusters than constraints.
    """
    if covariance_factor is None or not len(contrasts):
        return math.nan
    spread = contrasts @ covariance_factor
    lengths = np.hypot.reduce(spread, axis=1, initial=0)
    if not lengths.all():
        return math.nan
    whitened, _, rank, _ = np.linalg.lstsq(spread / lengths[:, None], distance / lengths, rcond=1e-12)
    return float(whitened @ whitened) if rank == len(contrasts) else math.nan


def wald_test(hypothesis: str, statistic: float, constraints: int, df_denom: float | None) -> WaldTest:
    """Refer a statistic on the scale of χ² to that distribution, or with a `df_denom` to F."""
    if df_denom is None:
        p_value = float(scipy.special.chdtrc(constraints, statistic))
        return WaldTest(hypothesis, statistic, p_value, "chi2", constraints, None)
    p_value = float(scipy.special.fdtrc(constraints, df_denom, statistic / constraints))
    return WaldTest(hypothesis, statistic / constraints, p_value, "F", constraints, df_denom)
