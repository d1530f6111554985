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

# From a point, its gradient and its residual norm to its relative error.
Gauge = Callable[[Array, Array, float], float]


class Stop(StrEnum):
    CONVERGED = "converged"
    MAX_ROUNDS = "max_rounds"
    DIVERGED = "diverged"
    STALLED = "stalled"
    INCONSISTENT = "inconsistent"
    SEPARATED = "separated"


def true_error(x: Array, truth: Array) -> float:
    return norm(x - truth) / norm(truth)


def relative(distance: float, size: float, residual_norm: float, matrix_norm: float) -> float:
    """`distance` over the size of the solution.

    Where b is all but orthogonal to the columns, x is rounding noise around zero. Its size then
    counts as a small share of ‖r‖/‖A‖, which is how large x would be if it explained b.
    """
    if distance == 0:
        return 0.0
    size = max(size, 1e-4 * residual_norm / matrix_norm)
    return distance / size if size else float("inf")


def bound_gauge(smallest: float, largest: float, scale: Array | float = 1.0) -> Gauge:
    """A bound on the error, given bounds γ and λ on the eigenvalues of SHS, with S = diag(scale).

    With e the error and r the residual, ‖S⁻¹e‖ is at most ‖Sg‖/γ, and at most ‖r‖/√γ as ‖Ae‖ ≤ ‖r‖.
    It is never met if γ is 0.
    """
    scales = np.atleast_1d(scale)
    most = float(scales.max())
    matrix_norm = largest**0.5 if np.ndim(scale) == 0 or not most else 1 / float(scales[scales > 0].min())

    def gauge(x: Array, gradient: Array, residual_norm: float) -> float:
        if not smallest:
            return float("inf") if gradient.any() else 0.0
        # A residual of 0 may be one whose squares underflowed.
        from_residual = max(residual_norm, SMALLEST_NORM) / math.sqrt(smallest)
        distance = most * min(norm(scale * gradient) / smallest, from_residual)
        share = relative(distance, norm(x), residual_norm, matrix_norm)
        # The solution may be shorter than x by the whole distance. From 1 up, the figure promises nothing.
        return share / max(1 - share, 0.5)

    return gauge
