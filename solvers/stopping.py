"""How far an iterate is from the answer, and why a run ended.

Slow progress says nothing about accuracy, so no rule here looks at the size of a step. The error
of x is H⁻¹g, where H = AᴴA and g is the gradient at x. A gauge computes that, or bounds it.
"""

import math
from collections.abc import Callable
from enum import StrEnum

import numpy as np

from fedlsq.solvers.exchange import Array
from fedlsq.solvers.numerics import SMALLEST_NORM, norm

# A function that takes a point x, its gradient and its residual norm, and returns x's relative error.
Gauge = Callable[[Array, Array, float], float]

# The size of x never counts as less than this share of ‖r‖/‖A‖. See `relative`.
LEAST_SIZE = 1e-4


class Stop(StrEnum):
    """Why a run ended. The values are those of a result's `stop_reason`."""

    CONVERGED = "converged"
    MAX_ROUNDS = "max_rounds"
    DIVERGED = "diverged"
    STALLED = "stalled"
    INCONSISTENT = "inconsistent"
    SEPARATED = "separated"


def true_error(x: Array, truth: Array) -> float:
    """Return the distance of x from the true solution, relative to that solution's size."""
    return norm(x - truth) / norm(truth)


def relative(distance: float, size: float, residual_norm: float, matrix_norm: float) -> float:
    """Return `distance` as a share of `size`, the norm of the solution.

    Where b is all but orthogonal to the columns, x is rounding noise around zero. Its size then
    counts as a small share of ‖r‖/‖A‖, which is how large x would be if it explained b.
    """
    if distance == 0:
        return 0.0
    size = max(size, LEAST_SIZE * residual_norm / matrix_norm)
    return distance / size if size else float("inf")


def bound_gauge(smallest: float, largest: float, scale: Array | float = 1.0) -> Gauge:
    """Make a gauge that bounds the error from above, given bounds on the eigenvalues of SHS.

    S is diag(scale), and γ is `smallest`. With e the error and r the residual, ‖S⁻¹e‖ is at most ‖Sg‖/γ. It
    is also at most ‖r‖/√γ, since ‖Ae‖ ≤ ‖r‖. If γ is 0, the bound is infinite unless the gradient is exactly
    zero.
    """
    scales = np.atleast_1d(scale)
    largest_scale = float(scales.max())
    if np.ndim(scale) == 0 or not largest_scale:
        matrix_norm = largest**0.5
    else:
        # The length of the longest column stands in for ‖A‖.
        matrix_norm = 1 / float(scales[scales > 0].min())

    def gauge(x: Array, gradient: Array, residual_norm: float) -> float:
        if not smallest:
            return float("inf") if gradient.any() else 0.0
        # A residual of 0 may be one whose squares underflowed.
        from_residual = max(residual_norm, SMALLEST_NORM) / math.sqrt(smallest)
        distance = largest_scale * min(norm(scale * gradient) / smallest, from_residual)
        share = relative(distance, norm(x), residual_norm, matrix_norm)
        # The solution may be shorter than x by the whole distance. From 1 up, the figure promises nothing.
        return share / max(1 - share, 0.5)

    return gauge
