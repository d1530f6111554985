"""The row space and the null space of A, from its singular values. Here A has columns of unit length."""

import numpy as np
import scipy.linalg

from fedlsq.solvers.exchange import Array
from fedlsq.solvers.numerics import EPSILON, norm
from fedlsq.solvers.sums.rows import adjoint

# R's lm takes a column for aliased when earlier ones explain it this closely.
_ALIAS_TOL = 1e-7


def split_null(w: Array, root: Array, tol: float) -> tuple[Array, Array]:
    """Divide the span of W into a factor for the singular values that may be over `tol`, and null vectors.

    `root` must satisfy ‖AWv‖ ≤ ‖root·v‖ for every v. The singular values of root·W⁻¹ then bound A's from
    above. So each null vector that is found is certain, and one that is still hidden shows in a later round.
    """
    basis, triangle = scipy.linalg.qr(w, mode="economic", check_finite=False)
    transposed = scipy.linalg.solve_triangular(triangle, adjoint(root), trans="C", check_finite=False)
    try:
        directions, values, _ = scipy.linalg.svd(transposed, check_finite=False)
    except np.linalg.LinAlgError:
        # LAPACK's default driver fails to converge on some matrices that this slower one handles.
        directions, values, _ = scipy.linalg.svd(transposed, lapack_driver="gesvd")
    directions = basis @ directions
    rank = np.count_nonzero(values > tol)
    return directions[:, :rank] / values[:rank], directions[:, rank:]


def dependent_columns(w: Array, null: Array, condition: float) -> Array:
    """Return the positions of the columns that earlier ones explain, one for each null vector.

    `w` spans the row space, and `null` is an orthonormal basis of the null space.
    """
    tol = min(max(_ALIAS_TOL, 100 * EPSILON * condition), 1e-2)
    # Either basis gives the answer, so the narrower is used. The columns to keep are the first independent
    # rows of the row space's basis, and the others are the last independent rows of the null space's.
    if null.shape[1] <= w.shape[1]:
        return np.sort(len(null) - 1 - _first_independent(null[::-1], tol))
    return np.setdiff1d(np.arange(len(w)), _first_independent(np.linalg.qr(w)[0], tol))


def _first_independent(basis: Array, tol: float) -> Array:
    """Return the positions of the earliest independent rows of `basis`, as many as it has columns.

    Its columns must be orthonormal. A row counts as independent if it keeps the norm of the chosen rows'
    inverse under about 1/tol.
    """
    size = basis.shape[1]
    # directions = weights · (the chosen rows), and its rows are orthonormal.
    directions, weights = np.zeros((2, size, size), basis.dtype)
    chosen: list[int] = []
    for at, rest in enumerate(basis):
        count = len(chosen)
        if count == size:
            break
        weight = np.zeros(count + 1, basis.dtype)
        weight[count] = 1
        # Orthogonalise twice, or rounding would leave the directions far from orthogonal.
        for _ in range(2):
            overlap = (directions[:count] @ rest.conj()).conj()
            rest = rest - overlap @ directions[:count]
            weight[:count] -= overlap @ weights[:count, :count]
        length = norm(rest)
        if length > tol * norm(weight):
            directions[count] = rest / length
            weights[count, : count + 1] = weight / length
            chosen.append(at)
    if len(chosen) < size:
        # Too few rows were independent of the early ones, so take the best conditioned, in any order.
        chosen = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][:size]
    return np.array(chosen, np.int64)


def orthonormal(vectors: Array) -> Array:
    """Return an orthonormal basis of the span of these columns.

    Sorting the rows and pivoting the columns keeps small rows accurate, and zero rows zero.
    """
    order = np.argsort(-np.abs(vectors).max(axis=1, initial=0), kind="stable")
    basis = np.zeros_like(vectors)
    if vectors.size:
        basis[order] = scipy.linalg.qr(vectors[order], mode="economic", pivoting=True)[0]
    return basis
