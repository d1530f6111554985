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
    """A better factor: the columns of Aw are closer to orthonormal, and none is longer than 1."""

    w: Array
    step: Array
    # Of the Gram matrix that was factored; infinite if it took a shift.
    condition: float
    # Upper triangular, with rootᴴ·root the Gram matrix plus its shift.
    root: Array


def refine_factor(w: Array | None, gram: Array, projection: Array, column_norms: Array) -> Refined:
    """Absorb G = (AW)ᴴAW and h = (AW)ᴴr."""
    lengths = np.sqrt(gram.diagonal().real)
    zeros = np.flatnonzero(lengths == 0)
    if w is not None:
        # A column of AW can cancel to exactly zero. Far under the rounding level does as well, and divides.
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
    """L and G's condition number, with LLᴴ = G + βI. β is 0 unless G is numerically singular."""
    potrf, pocon = scipy.linalg.get_lapack_funcs(("potrf", "pocon"), [gram])
    size, magnitude = len(gram), float(np.linalg.norm(gram, 1))
    noise = 100 * size * EPSILON
    lower, failed = potrf(gram, lower=True)
    if not failed and (reciprocal := pocon(lower, magnitude, uplo="L")[0]) > noise:
        return lower, 1 / float(reciprocal)
    shift = noise * magnitude
    while True:
        lower, failed = potrf(gram + shift * np.eye(size), lower=True)
        if not failed:
            return lower, float("inf")
        shift *= 100
