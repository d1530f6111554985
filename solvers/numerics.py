"""Double precision's limits, and the memory that one dense matrix may take."""

import numpy as np
import scipy.linalg

from fedlsq.solvers.exchange import Array

EPSILON = float(np.finfo(np.float64).eps)
# The most that one n-by-n matrix may take. The server holds about eight of them at its peak.
MATRIX_BUDGET = 256 * 2**20


def norm(values: Array) -> float:
    """The 2-norm of all the entries, safe from overflow."""
    return float(scipy.linalg.norm(values.ravel(order="K"), check_finite=False))
