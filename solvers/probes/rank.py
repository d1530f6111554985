"""The row space and the null space of A, from its singular values. Here A has columns of unit length."""

import numpy as np
import scipy.linalg

from fedlsq.solvers.exchange import Array
from fedlsq.solvers.numerics import EPSILON, norm
from fedlsq.solvers.sums.rows import adjoint

# R's lm takes a column for aliased when earlier ones explain it this closely.
_ALIAS_TOL = 1e-7


def split_null(w: Array, root: Array, tol: float) -> tuple[Array, Array]:
    """Given ‖AWv‖ ≤ ‖root·v‖: a factor for the singular values that may be over `tol`, and null vectors.

    Together they span what W did. The singular values of root·W⁻¹ bound A's from above, so a null
    vector is certain, and one that is still hidden shows in a later round.
    """
    basis, triangle = scipy.linalg.qr(w, mode="economic", check_finite=False)
    transposed = scipy.linalg.solve_triangular(triangle, adjoint(root), trans="C", check_finite=False)
    try:
        directions, values, _ = scipy.linalg.svd(transposed, check_finite=False)
    except np.linalg.LinAlgError:
        directions, values, _ = scipy.linalg.svd(transposed, lapack_driver="gesvd")
    directions, rank = basis @ directions, np.count_nonzero(values > tol)
    return directions[:, :rank] / values[:rank], directions[:, rank:]


def dependent_columns(w: Array, null: Array, condition: float) -> Array:
    """The columns that earlier ones explain, one for each orthonormal null vector."""
    tol = min(max(_ALIAS_TOL, 100 * EPSILON * condition), 1e-2)
    # The first independent rows of the row space are all but the last ones of the null space.
    if null.shape[1] <= w.shape[1]:
        return np.sort(len(null) - 1 - _first_independent(null[::-1], tol))
    return np.setdiff1d(np.arange(len(w)), _first_independent(np.linalg.qr(w)[0], tol))


def _first_independent(basis: Array, tol: float) -> Array:
    """The earliest rows of orthonormal columns that make a square matrix with an inverse under 1/tol."""
    size = basis.shape[1]
    # directions = weights · (the chosen rows), and its rows are orthonormal.
    directions, weights = np.zeros((2, size, size), basis.dtype)
    chosen: list[int] = []
    for at, rest in enumerate(basis):
        if (count := len(chosen)) == size:
            break
        weight = np.zeros(count + 1, basis.dtype)
        weight[count] = 1
        # Twice, or rounding would leave the directions far from orthogonal.
        for _ in range(2):
            overlap = (directions[:count] @ rest.conj()).conj()
            rest = rest - overlap @ directions[:count]
            weight[:count] -= overlap @ weights[:count, :count]
        if (length := norm(rest)) > tol * norm(weight):
            directions[count], weights[count, : count + 1] = rest / length, weight / length
            chosen.append(at)
    if len(chosen) < size:
        # The early rows left no room for a sound choice, so order gives way to conditioning.
        chosen = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][:size]
    return np.array(chosen, np.int64)


def orthonormal(vectors: Array) -> Array:
    """A basis of their span. Sorted rows and pivoted columns keep small rows accurate, and zero rows zero."""
    order = np.argsort(-np.abs(vectors).max(axis=1, initial=0), kind="stable")
    basis = np.zeros_like(vectors)
    if vectors.size:
        basis[order] = scipy.linalg.qr(vectors[order], mode="economic", pivoting=True)[0]
    return basis
