"""The solutions of one site's own equations, onto which APC projects."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Array
from fedlsq.solvers.numerics import MATRIX_BUDGET
from fedlsq.solvers.sums.rows import Rows, block_rows


class RowSpace(NamedTuple):
    """A⁺A = basisᴴ·basis and A⁺b = basisᴴ·target, on the `used` columns. The other columns are zero."""

    used: Array
    basis: Array
    target: Array

    def project(self, v: Array) -> Array:
        """A⁺Av."""
        return self._spread(self.basis @ v[self.used], len(v))

    def correction(self, w: Array) -> Array:
        """A⁺(Aw − b), the shortest step back from w to a solution."""
        return self._spread(self.basis @ w[self.used] - self.target, len(w))

    def _spread(self, weights: Array, columns: int) -> Array:
        result = np.zeros(columns, weights.dtype)
        result[self.used] = (weights.conj() @ self.basis).conj()
        return result


def row_space(rows: Rows) -> RowSpace:
    if "row_space" not in rows.cache:
        rows.cache["row_space"] = _decompose(rows)
    space: RowSpace = rows.cache["row_space"]
    return space


def _decompose(rows: Rows) -> RowSpace:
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
    """[A b] on the used columns as a dense array. QR folds a tall one into a triangle as it is read."""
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
