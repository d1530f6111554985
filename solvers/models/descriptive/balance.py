"""How alike the treated and the untreated are, before and after propensity weights, from each arm's sums."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fedlsq.solvers.exchange import Array, Slot, Steps, Sums
from fedlsq.solvers.models.descriptive.standardised_difference import (
    Moments,
    difference_of_means,
    indicator_moments,
)
from fedlsq.solvers.problem import Problem
from fedlsq.solvers.sums.predictions.propensity import ARM, ESTIMAND, arm_balance

# If a column's mean is so many times its deviation, its squares are summed again about that mean.
_FAR_FROM_ZERO = 1e3


class Arm(NamedTuple):
    """The figures of the treated, or of the untreated. Each array has NaN for a column that is withheld."""

    rows: int
    # Kish's effective sample size: how many unweighted rows would be as precise.
    effective_rows: float
    mean_propensity: float
    means: Array
    weighted_means: Array
    # The mean squared distance from the unweighted mean.
    mean_squares: Array

    def moments(self, column: int, is_weighted: bool) -> Moments:
        """A column's mean, with its unweighted variance, so that weighting changes only the difference."""
        mean, mean_square = float(self.means[column]), float(self.mean_squares[column])
        variance = mean_square * self.rows / (self.rows - 1) if self.rows > 1 else math.nan
        if math.isclose(mean_square, mean * (1 - mean), rel_tol=1e-9, abs_tol=1e-13):
            variance = indicator_moments(mean).variance
        return Moments(float(self.weighted_means[column]) if is_weighted else mean, variance)

    def with_remainder(self, columns: range) -> "Arm":
        """Add a last column for a category's reference level, which has the rows that `columns` lack."""
        share, weighted_share = (1 - means[columns].sum() for means in (self.means, self.weighted_means))
        return self._replace(
            means=np.append(self.means, share),
            weighted_means=np.append(self.weighted_means, weighted_share),
            mean_squares=np.append(self.mean_squares, share * (1 - share)),
        )


def arm_figures(problem: Problem, x: Array, estimand: str, arm: int) -> Steps[Arm]:
    """Ask for the sums of the untreated (`arm` 0) or the treated (1) under a propensity model."""
    slots = dict.fromkeys(("rows", "propensity", "weight", "squared_weight"), Slot())
    slots |= dict.fromkeys(("columns", "squared_columns", "weighted_columns", "withheld"), Slot((len(x),)))

    def ask(centre: Array) -> Steps[Arm]:
        request = problem.request(arm_balance.name, slots, x=x, centre=centre)
        total: Sums = yield replace(request, options={ESTIMAND: estimand, ARM: arm})
        return _from_sums(total, centre)

    found = yield from ask(np.zeros(len(x)))
    is_far = np.square(found.means) > _FAR_FROM_ZERO**2 * found.mean_squares
    # A column of ones, such as the intercept, loses nothing.
    if (is_far & (found.means != 1)).any():
        found = yield from ask(np.where(is_far, found.means, 0.0))
    return found


def _from_sums(total: Sums, centre: Array) -> Arm:
    rows, weight = round(float(total["rows"])), float(total["weight"])
    is_shown = np.where(total["withheld"] > 0.5, math.nan, 1.0)
    shifts = is_shown * total["columns"] / rows
    return Arm(
        rows=rows,
        effective_rows=weight**2 / float(total["squared_weight"]),
        mean_propensity=float(total["propensity"]) / rows,
        means=centre + shifts,
        weighted_means=centre + is_shown * total["weighted_columns"] / weight,
        mean_squares=np.maximum(total["squared_columns"] / rows - np.square(shifts), 0.0),
    )


def standardised_difference(untreated: Arm, treated: Arm, column: int, is_weighted: bool) -> float | None:
    """The treated's mean of a column less the untreated's, in deviations. None if it is undefined."""
    return difference_of_means(untreated.moments(column, is_weighted), treated.moments(column, is_weighted))
