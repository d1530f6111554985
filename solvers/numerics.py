"""Norms that do not overflow, the limits of double precision, and the memory limit for a matrix."""

import numpy as np
import scipy.linalg

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array

EPSILON = float(np.finfo(np.float64).eps)
# The most bytes that one n-by-n matrix may take. The server holds about eight of them at its peak.
MATRIX_BUDGET = 256 * 2**20
# A norm under this may have lost digits, or everything, when its entries were squared.
SMALLEST_NORM = 1e-125
# Stands in for a column's sum of squares where that underflowed, so that it is not taken for zero.
UNDERFLOW_MARK = 1e-300


def norm(values: Array) -> float:
    """Return the 2-norm of all the entries, without overflowing where their squares would."""
    return float(scipy.linalg.norm(values.ravel(order="K"), check_finite=False))


def matrix_norm(matrix: Array) -> float:
    """Estimate a matrix's largest singular value by a few power steps. The estimate is never too high."""
    vector: Array = np.random.default_rng(0).standard_normal((matrix.shape[1],))
    for _ in range(6):
        image = matrix @ (vector / (norm(vector) or 1.0))
        vector = ((image / (norm(image) or 1.0)).conj() @ matrix).conj()
    return norm(vector)


def checked_lengths(squares: Array) -> Array:
    """Return the columns' lengths from their sums of squares, and refuse a column too short to square."""
    lengths: Array = np.sqrt(squares)
    too_short = np.flatnonzero((lengths > 0) & (lengths < SMALLEST_NORM))
    if too_short.size:
        raise InputError(f"column {too_short[0] + 1} is too small to square in double precision: rescale it")
    return lengths
