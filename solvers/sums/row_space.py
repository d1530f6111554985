"""The solutions of one site's own equations, onto which APC projects."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.numerics import MATRIX_BUDGET
from fedlsq.solvers.sums.rows import Rows, block_rows


class RowSpace(NamedTuple):
    """One site's equations Ax = b, reduced to an orthonormal basis of A's rows.

    On the `used` columns, A⁺A = basisᴴ·basis and A⁺b = basisᴴ·target, with A⁺ the pseudoinverse. The other
    columns of A are all zero.
    """

    used: Array
    basis: Array
    target: Array

    def project(self, v: Array) -> Array:
        """Return A⁺Av, the part of v that lies in the span of the rows."""
        return self._combination(self.basis @ v[self.used], len(v))

    def correction(self, w: Array) -> Array:
        """Return A⁺(Aw − b). Subtracting it from w gives the nearest solution of the site's equations."""
        return self._combination(self.basis @ w[self.used] - self.target, len(w))

    def _combination(self, weights: Array, columns: int) -> Array:
        """Return basisᴴ·weights at the full width, with zeros for the columns that are not used."""
        result = np.zeros(columns, weights.dtype)
        result[self.used] = (weights.conj() @ self.basis).conj()
        return result


def row_space(rows: Rows) -> RowSpace:
    """Return the row space of a site's rows. It is computed once, and then kept with them."""
    if "row_space" not in rows.cache:
        rows.cache["row_space"] = _decompose(rows)
    space: RowSpace = rows.cache["row_space"]
    return space


def _decompose(rows: Rows) -> RowSpace:
    """Find the row space from a singular value decomposition."""
    used = np.flatnonzero(rows.total(lambda a, b: {"entries": (a != 0).sum(axis=0)})["entries"])
    if not used.size:
        return RowSpace(used, np.zeros((0, 0)), np.zeros(0))
    reduced = _reduced(rows, used)
    left, values, right = np.linalg.svd(reduced[:, :-1], full_matrices=False)
    # Dependent rows show as singular values at the rounding level.
    rank = np.count_nonzero(values > values[0] * np.finfo(float).eps * max(rows.count, len(used)))
    target = reduced[:, -1] @ left[:, :rank].conj() / values[:rank]
    return RowSpace(used, np.ascontiguousarray(right[:rank]), target)


def _reduced(rows: Rows, used: Array) -> Array:
    """Return a dense array with the same least-squares solutions as [A b] on the used columns.

    Rows beyond its width are folded into a triangle by QR as they are read, so a tall A is never held whole.
    """
    width = len(used) + 1
    step = block_rows(width)
    needed = min(rows.count, width + step) * width * (16 if rows.is_complex else 8)
    if needed > MATRIX_BUDGET:
        raise InputError(
            f"apc needs its rows as a dense block of {needed / 2**20:,.0f} MiB, over the limit of "
            f"{MATRIX_BUDGET // 2**20} MiB: use cg"
        )
    reduced: Array = np.zeros((0, width))
    for a, b in rows.blocks():
        for start in range(0, len(b), step):
            part = a[start : start + step][:, used]
            part = part.toarray() if scipy.sparse.issparse(part) else part
            reduced = np.vstack([reduced, np.column_stack([part, b[start : start + step]])])
            if len(reduced) > width:
                reduced = np.asarray(np.linalg.qr(reduced, mode="r"))
    return reduced
