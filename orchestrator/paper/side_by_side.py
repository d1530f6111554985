"""Evaluate many small sparse sites as one, to make the paper's long runs fast. The sums keep their bits.

Taken one by one, each site of an IPG round fills, checks and adds an n-by-n share that is mostly zero. Here
the sites' products are the blocks of one sparse product, and a second one adds them in the sites' order.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.rows import ArrayRows, Block, Matrix, Rows


@dataclass(frozen=True)
class _Transposed:
    """Stands in for Aᵀ in a product: `shares` gives each site's part, and `adder` adds those up."""

    shares: Matrix
    adder: Matrix

    def __matmul__(self, values: Array) -> Array:
        return np.asarray(self.adder @ (self.shares @ values))


@dataclass(frozen=True)
class _Stacked:
    """Stands in for A, with just what the kernels use of a matrix: `@`, `.T` and `.dtype`."""

    rows: Matrix
    T: _Transposed
    dtype = np.dtype(np.float64)

    def __matmul__(self, values: Array) -> Array:
        return np.asarray(self.rows @ values)


class SideBySide(Rows):
    """The rows of several sites, as one site whose sums equal the total of theirs to the bit.

    The rows must be real and sparse, and no more in all than the columns. It has only the operations that ipg
    and dgd ask for when they are given the true solution.
    """

    def __init__(self, parts: Sequence[ArrayRows]) -> None:
        super().__init__(sum(part.count for part in parts), parts[0].columns)
        used = [np.unique(part.a.indices) for part in parts]
        blocks = [part.a[:, columns].T for part, columns in zip(parts, used, strict=True)]
        # Row i of the stacked shares belongs to the unknown targets[i].
        targets = np.concatenate(used)

        ones = np.ones(len(targets)), (targets, np.arange(len(targets)))
        adder = scipy.sparse.csr_array(ones, shape=(self.columns, len(targets)))
        transposed = _Transposed(scipy.sparse.block_diag(blocks, "csr"), adder)
        self._a = _Stacked(scipy.sparse.vstack([part.a for part in parts], "csr"), transposed)
        self._b = np.concatenate([part.b for part in parts])

    def blocks(self) -> Iterator[Block]:
        yield self._a, self._b
