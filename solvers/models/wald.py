"""Wald tests."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.special

from fedlsq.solvers.exchange import Array


@dataclass(frozen=True)
class WaldTest:
    """`distribution` is "F", or "chi2" with no `df_denom`. A test that cannot be made has NaN."""

    hypothesis: str
    statistic: float
    p_value: float
    distribution: str
    df_num: int
    df_denom: float | None


def wald_statistic(contrasts: Array, distance: Array, covariance_factor: Array | None) -> float:
    """dᵀ(RVRᵀ)⁻¹d, or NaN where RVRᵀ is singular, as it is with fewer clusters than constraints."""
    if covariance_factor is None or not len(contrasts):
        return math.nan
    spread = contrasts @ covariance_factor
    lengths = np.hypot.reduce(spread, axis=1, initial=0)
    if not lengths.all():
        return math.nan
    whitened, _, rank, _ = np.linalg.lstsq(spread / lengths[:, None], distance / lengths, rcond=1e-12)
    return float(whitened @ whitened) if rank == len(contrasts) else math.nan


def wald_test(hypothesis: str, statistic: float, constraints: int, df_denom: float | None) -> WaldTest:
    if df_denom is None:
        p_value = float(scipy.special.chdtrc(constraints, statistic))
        return WaldTest(hypothesis, statistic, p_value, "chi2", constraints, None)
    p_value = float(scipy.special.fdtrc(constraints, df_denom, statistic / constraints))
    return WaldTest(hypothesis, statistic / constraints, p_value, "F", constraints, df_denom)
