"""Measure how far rounding moves a solution, and warn if that is far.

The condition number and the columns' lengths bound the effect of rounding, but only if every entry of A may
err by as much as the largest in its column. Each entry really errs in its own last bits. So where rows differ
in size, as in a stiffness matrix, the bounds can be wrong by ten digits, and they only say when to measure.

To measure, the last bits of x are changed at random, and one Newton step is taken from there. Without
rounding that step would lead back to x. The sites' residuals are rounded afresh at the new point, by about as
much as the data itself is rounded, so the distance by which the step misses x is the effect of such rounding.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fedlsq.solvers.exchange import Array, Slot, Steps
from fedlsq.solvers.numerics import EPSILON, norm
from fedlsq.solvers.options import DEFAULT_TOL, Options
from fedlsq.solvers.problem import Problem

# Each trial is a round. One alone could miss by little, just by chance.
_TRIALS = 3
# The entries of x are changed by about this share: enough to change the rounding of each row.
_NUDGE = 4 * EPSILON
# The error of x is one more draw of what the trials measure, and may be larger than they are.
_MARGIN = 3.0


@dataclass(eq=False)
class Sensitivity:
    """How a converged x responds to rounding. With several right-hand sides, x has a column for each."""

    problem: Problem
    options: Options
    x: Array
    # Multiplies a matrix of gradients, one in each column, by (AᴴA)⁻¹.
    newton_step: Callable[[Array], Array]
    # What the trials gave, once they have been taken.
    _largest_miss: float | None = field(default=None, init=False)

    def doubt(self, bound: float) -> Steps[float]:
        """The share of its size by which rounding can move x, or 0 if that is too little to warn of.

        `bound` is what the worst case allows. If that is small, nothing is measured, and no round is taken.
        """
        if not bound > DEFAULT_TOL:
            return 0.0
        if self._largest_miss is None:
            self._largest_miss = yield from self._measure()
        measured = _MARGIN * self._largest_miss
        # The steps also show the error that a loose tolerance has left in x, which is no cause for a warning.
        if measured <= max(DEFAULT_TOL, _MARGIN * (self.options.tol or 0)):
            return 0.0
        return min(measured, bound)

    def length_warnings(self, lengths: Array, condition: float) -> Steps[list[str]]:
        """Warn if the rounding of the long columns reaches the coefficients of the short ones.

        `condition` is that of A with unit columns.
        """
        if not lengths.any():
            return []
        sides = [side for side in np.atleast_2d(self.x.T) if side.any()]
        typical_length = max((norm(lengths * side) / norm(side) for side in sides), default=0)
        spread = typical_length / lengths[lengths > 0].min()
        doubt = yield from self.doubt(float(condition * spread * EPSILON / 10))
        if not doubt:
            return []
        distance = f"{doubt:.0e} of x's size" if doubt < 1 else "as much as x's size, or more"
        return [
            "the columns differ so much in length that rounding may have moved the short ones' part of x "
            f"by {distance}"
        ]

    def _measure(self) -> Steps[float]:
        """Take the trials, and return the largest share of its size by which a step misses a column of x."""
        random = np.random.default_rng(0)
        x = self.x.reshape(len(self.x), -1)
        misses = []
        for _ in range(_TRIALS):
            nudged = x * (1 + _NUDGE * random.standard_normal(x.shape))
            gradient = yield from self._gradient(nudged)
            # A short column's own part of the gradient may be lost in its rounding, and then leave no trace.
            gradient = gradient * (1 + EPSILON * random.standard_normal(x.shape))
            with np.errstate(all="ignore"):
                miss = (nudged - x) - self.newton_step(gradient)
            misses += [norm(each) / norm(side) for each, side in zip(miss.T, x.T, strict=True) if side.any()]
        # A step that overflowed measures nothing, which leaves the bound.
        return max(misses, default=0.0) if np.isfinite(misses).all() else math.inf

    def _gradient(self, x: Array) -> Steps[Array]:
        """The gradient at each column of x, in plain double precision, with the ridge penalty's part."""
        if self.x.ndim == 1:
            total = yield self.problem.gradient_request(x[:, 0].copy())
        else:
            slots = {"gradient": self.problem.slot(*x.shape), "squares": Slot(x.shape[1:])}
            total = yield self.problem.request("gradients", slots, x=x)
        gradient: Array = total["gradient"].reshape(x.shape)
        if self.problem.penalty is not None:
            gradient = gradient + self.problem.penalty[:, None] * x
        return gradient
