"""One step of shifted Cholesky QR on a summed Gram matrix, with dependent columns set aside.

See Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa (2020), "Shifted Cholesky QR for computing
the QR factorization of ill-conditioned matrices".
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from fedlsq.solvers.exchange import Array
from fedlsq.solvers.numerics import EPSILON
from fedlsq.solvers.sums.rows import adjoint


class Refined(NamedTuple):
    """A better factor: the columns of Aw are closer to orthonormal."""

    w: Array
    step: Array
    # Of the Gram matrix that was factored; infinite if it took a shift.
    condition: float


class Dependent(NamedTuple):
    """Columns of the factor that lie in the span of earlier ones, with a null vector of A for each."""

    positions: Array
    null: Array


def refine_factor(
    w: Array | None, gram: Array, projection: Array, column_norms: Array, rank_tol: float
) -> Refined | Dependent:
    """Absorb G = (AW)ᴴAW and h = (AW)ᴴr. W is triangular, so earlier columns win over later ones.

    Every column v of the new factor has ‖Av‖ ≤ 1. With D the norms of A's columns, ‖Dv‖ > 1/rank_tol
    therefore proves that A, scaled to unit columns, has a singular value under `rank_tol`.
    """
    size = len(gram)
    lengths = np.sqrt(gram.diagonal().real)
    if not lengths.all():
        positions = np.flatnonzero(lengths == 0)
        return Dependent(positions, (np.eye(size) if w is None else w)[:, positions])
    gram = gram / lengths / lengths[:, None]
    lower, shift, condition = _shifted_cholesky(gram)
    inverse, _ = scipy.linalg.get_lapack_funcs("trtri", [lower])(lower, lower=True, overwrite_c=True)
    change = adjoint(inverse) / lengths[:, None]
    refined = np.ascontiguousarray(change if w is None else w @ change)
    if (np.linalg.norm(column_norms[:, None] * refined, axis=0) * rank_tol > 1).any():
        basis = (np.eye(size, dtype=gram.dtype) if w is None else w) / lengths
        dependent = _find_dependent(basis, gram, shift, column_norms, rank_tol)
        if dependent.positions.size:
            return dependent
    return Refined(refined, refined @ (adjoint(change) @ projection), condition)


def _shifted_cholesky(gram: Array) -> tuple[Array, float, float]:
    """L, β and G's condition number, with LLᴴ = G + βI. β is 0 unless G is numerically singular."""
    potrf, pocon = scipy.linalg.get_lapack_funcs(("potrf", "pocon"), [gram])
    size, magnitude = len(gram), float(np.linalg.norm(gram, 1))
    noise = 100 * size * EPSILON
    lower, failed = potrf(gram, lower=True)
    if not failed and (reciprocal := pocon(lower, magnitude, uplo="L")[0]) > noise:
        return lower, 0.0, 1 / float(reciprocal)
    shift = noise * magnitude
    while True:
        lower, failed = potrf(gram + shift * np.eye(size), lower=True)
        if not failed:
            return lower, shift, float("inf")
        shift *= 100


def _find_dependent(
    basis: Array, gram: Array, shift: float, column_norms: Array, rank_tol: float
) -> Dependent:
    """Cholesky a column at a time. A dependent column is skipped, so that its noise spoils no later one."""
    lower = np.zeros_like(gram, order="F")
    factor = np.zeros_like(basis, order="F")
    positions, null, kept = [], [], 0
    for j in range(len(gram)):
        row = lower[j, :kept].conj()
        column = gram[j:, j] - lower[j:, :kept] @ row
        pivot = np.sqrt(max(column[0].real + shift, EPSILON))
        vector = (basis[:, j] - factor[:, :kept] @ row) / pivot
        if np.linalg.norm(column_norms * vector) * rank_tol > 1:
            positions.append(j)
            null.append(vector)
        else:
            lower[j:, kept], factor[:, kept] = column / pivot, vector
            kept += 1
    return Dependent(np.array(positions, np.int64), np.array(null).T)
