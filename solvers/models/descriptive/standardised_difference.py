"""Standardised differences between groups, from their means, variances or shares. They may be weighted.

The definitions are those of the R package tableone. Each function returns None if the difference is
undefined, as it is between two groups that differ and have no spread.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from fedlsq.solvers.exchange import Array

T = TypeVar("T")
# A share or a variance of shares that is smaller than this is taken for rounding.
_ROUNDING = 1e-12


class Moments(NamedTuple):
    """The mean and the variance of a number in one group."""

    mean: float
    variance: float


def weighted_variance(squares: float, weight: float, squared_weight: float) -> float:
    """The variance from Σw(x − mean)², Σw and Σw², as R's `cov.wt` has it. It is NaN for a single row.

    It does not depend on the scale of the weights, and with equal weights it is the usual variance.
    """
    divisor = weight - squared_weight / weight if weight > 0 else 0.0
    return squares / divisor if divisor > _ROUNDING * weight else math.nan


def indicator_moments(share: float) -> Moments:
    """The moments of a 0/1 column in which this share of the rows is 1."""
    return Moments(share, max(share * (1 - share), 0.0))


def difference_of_means(first: Moments, second: Moments) -> float | None:
    """The second mean less the first, divided by the root of the average of the two variances."""
    gap, variance = second.mean - first.mean, (first.variance + second.variance) / 2
    if not (math.isfinite(gap) and math.isfinite(variance)):
        return None
    if variance == 0:
        return None if gap else 0.0
    return gap / math.sqrt(variance)


def difference_of_shares(first: Array, second: Array) -> float | None:
    """Yang and Dalton's distance between two groups' shares of the levels of a category. It has no sign.

    With two levels it is the size of `difference_of_means` for the `indicator_moments`.
    """
    if not np.minimum(first, second).any():
        # The groups have no level in common, so that the level tells the group without error.
        return None
    covariance = sum(np.diag(shares) - np.outer(shares, shares) for shares in (first, second)) / 2
    gap = second - first
    variances, directions = np.linalg.eigh(covariance)
    has_spread = variances > _ROUNDING
    return math.sqrt(np.sum(np.square(gap @ directions[:, has_spread]) / variances[has_spread]))


def average_over_pairs(groups: Sequence[T], difference: Callable[[T, T], float | None]) -> float | None:
    """The average size of the difference over all pairs of groups. For two groups, that is its size."""
    sizes = []
    for first, second in itertools.combinations(groups, 2):
        found = difference(first, second)
        if found is None:
            return None
        sizes.append(abs(found))
    return sum(sizes) / len(sizes) if sizes else None
