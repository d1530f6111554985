"""The tests of a paper's first table: whether groups differ in a mean, or in their counts of some levels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from fedlsq.solvers.exchange import Array
from fedlsq.solvers.models.descriptive.fisher import exact_p_value, simulated_p_value
from fedlsq.solvers.models.descriptive.standardised_difference import Moments

# Fisher's test takes the place of chi-squared if any expected count is under this, which is where R warns.
_FEWEST_EXPECTED = 5


class GroupTest(NamedTuple):
    """The name of a test, and its two-sided p-value."""

    name: str
    p_value: float


class NoTestError(Exception):
    """The groups cannot be compared. The message says why."""


def compare_means(sizes: Sequence[int], groups: Sequence[Moments]) -> GroupTest:
    """Welch's t test for two groups, as R's `t.test`. For more, the analysis of variance, as `aov`."""
    n = np.array(sizes, np.float64)
    means, variances = np.array(groups, np.float64).T
    if len(n) == 2:
        if n.min() < 2:
            raise NoTestError("a group has only one value")
        return _welch(n, means, variances)
    within = float((n - 1) @ np.where(n > 1, variances, 0.0))
    _check_spread(within)
    between = n @ np.square(means - n @ means / n.sum())
    freedom = len(n) - 1, n.sum() - len(n)
    statistic = (between / freedom[0]) / (within / freedom[1])
    return GroupTest("analysis of variance", float(scipy.special.fdtrc(*freedom, statistic)))


def _welch(n: Array, means: Array, variances: Array) -> GroupTest:
    squared_errors = variances / n
    total = squared_errors.sum()
    _check_spread(total)
    freedom = 1 / np.sum(np.square(squared_errors / total) / (n - 1))
    statistic = abs(means[1] - means[0]) / math.sqrt(total)
    return GroupTest("Welch's t", float(2 * scipy.special.stdtr(freedom, -statistic)))


def _check_spread(spread: float) -> None:
    if not spread > 0:
        raise NoTestError("the values do not vary within the groups")


def compare_counts(counts: Array) -> GroupTest:
    """Test a table of groups by levels, as R's `chisq.test` does, or `fisher.test` where counts are small."""
    table = counts[counts.any(axis=1)][:, counts.any(axis=0)]
    if min(table.shape) < 2:
        raise NoTestError("all the rows have the same value")
    expected = np.outer(table.sum(axis=1), table.sum(axis=0) / table.sum())
    if expected.min() < _FEWEST_EXPECTED:
        exact = exact_p_value(table)
        if exact is None:
            return GroupTest("Fisher's, simulated", simulated_p_value(table))
        return GroupTest("Fisher's exact", exact)
    gaps = np.abs(table - expected)
    if table.shape == (2, 2):
        # Yates's correction, which R applies by default.
        gaps -= min(0.5, gaps.min())
    freedom = (table.shape[0] - 1) * (table.shape[1] - 1)
    return GroupTest("chi-squared", float(scipy.special.chdtrc(freedom, np.sum(gaps**2 / expected))))
