"""Many small sparse sites evaluated as one, with the same sums to the bit.

Apart, each site of an IPG round fills, checks and adds an n-by-n share that is mostly zero. Here the
sites' products are the blocks of one sparse product, and a second one adds them in the sites' order.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from fedlsq.solvers.exchange import Array
from fedlsq.solvers.sums.rows import ArrayRows, Block, Matrix, Rows


@dataclass(frozen=True)
class _Transposed:
    shares: Matrix
    adder: Matrix

    def __matmul__(self, values: Array) -> Array:
        return np.asarray(self.adder @ (self.shares @ values))


@dataclass(frozen=True)
class _Stacked:
    rows: Matrix
    T: _Transposed
    dtype = np.dtype(np.float64)

    def __matmul__(self, values: Array) -> Array:
        return np.asarray(self.rows @ values)


class SideBySide(Rows):
    """Real sparse rows, no more than columns in all. Serves ipg and dgd, given a truth."""

    def __init__(self, parts: Sequence[ArrayRows]) -> None:
        super().__init__(sum(part.count for part in parts), parts[0].columns)
        used = [np.unique(part.a.indices) for part in parts]
        blocks = [part.a[:, columns].T for part, columns in zip(parts, used, strict=True)]
        targets = np.concatenate(used)
        ones = np.ones(len(targets)), (targets, np.arange(len(targets)))
        adder = scipy.sparse.csr_array(ones, shape=(self.columns, len(targets)))
        transposed = _Transposed(scipy.sparse.block_diag(blocks, "csr"), adder)
        self._a = _Stacked(scipy.sparse.vstack([part.a for part in parts], "csr"), transposed)
        self._b = np.concatenate([part.b for part in parts])

    def blocks(self) -> Iterator[Block]:
        yield self._a, self._b
