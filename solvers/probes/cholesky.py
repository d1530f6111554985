"""One step of shifted Cholesky QR on a summed Gram matrix.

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
    """The outcome of one step: a better factor w, for which the columns of Aw are closer to orthonormal.

    None of those columns is longer than 1.
    """

    w: Array
    # What to add to x to bring it closer to the solution.
    step: Array
    # The condition number of the Gram matrix that was factored. It is infinite if that needed a shift.
    condition: float
    # Upper triangular, with rootᴴ·root the Gram matrix plus its shift.
    root: Array


def refine_factor(w: Array | None, gram: Array, projection: Array, column_norms: Array) -> Refined:
    """Improve the factor W, given the sums gram = (AW)ᴴAW and projection = (AW)ᴴ(b − Ax).

    A `w` of None stands for the identity. `column_norms` are the lengths of A's columns.
    """
    lengths = np.sqrt(gram.diagonal().real)
    zeros = np.flatnonzero(lengths == 0)
    if w is not None:
        # A column of AW can cancel to exactly zero. It gets a length far under the rounding level
        # instead, which means the same and can be divided by.
        lengths[zeros] = 1e-3 * EPSILON * np.linalg.norm(column_norms[:, None] * w[:, zeros], axis=0)
    gram = gram / lengths / lengths[:, None]
    gram[zeros, zeros] = 1
    lower, condition = _shifted_cholesky(gram)
    root = adjoint(lower) * lengths
    inverse, _ = scipy.linalg.get_lapack_funcs("trtri", [lower])(lower, lower=True, overwrite_c=True)
    change = adjoint(inverse) / lengths[:, None]
    refined = np.ascontiguousarray(change if w is None else w @ change)
    return Refined(refined, refined @ (adjoint(change) @ projection), condition, root)


def _shifted_cholesky(gram: Array) -> tuple[Array, float]:
    """Return L with LLᴴ = gram + shift·I, and the condition number of `gram`.

    The shift is 0 unless `gram` is singular to rounding, and then the condition number is infinite.
    """
    potrf, pocon = scipy.linalg.get_lapack_funcs(("potrf", "pocon"), [gram])
    size = len(gram)
    magnitude = float(np.linalg.norm(gram, 1))
    noise = 100 * size * EPSILON
    lower, failed = potrf(gram, lower=True)
    if not failed:
        reciprocal_condition, _ = pocon(lower, magnitude, uplo="L")
        if reciprocal_condition > noise:
            return lower, 1 / float(reciprocal_condition)
    shift = noise * magnitude
    while True:
        lower, failed = potrf(gram + shift * np.eye(size), lower=True)
        if not failed:
            return lower, float("inf")
        shift *= 100
