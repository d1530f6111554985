"""Rows in blocks on Dask's workers. Only sums, hashes and error messages come back from there."""

import copy
import hashlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse

from fedlsq.shards.dask.tasks import as_node, compute, dask, default_client
from fedlsq.shards.matrices.checks import checked_matrix, checked_vector
from fedlsq.shards.matrix_site import MatrixSite
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Sums
from fedlsq.solvers.sums.rows import ArrayRows, Block, Kernel, Rows, added

# So many partial sums are added by one task.
_FAN_IN = 8
_ONE_LAYOUT: Any = ("ALIGNED", "C_CONTIGUOUS", "ENSUREARRAY")


class LazyBlock(NamedTuple):
    """One block of rows that a worker holds, or will compute."""

    # Anything that Dask turns into a pair (A, b) when it is passed to another task.
    task: Any
    rows: int
    # What messages call its A and its b, and the row of those at which it starts.
    labels: tuple[str, str]
    start: int


class DaskRows(Rows):
    """A site's rows on Dask's workers. Making it checks every block once."""

    def __init__(self, blocks: Sequence[LazyBlock], columns: int, is_complex: bool) -> None:
        super().__init__(sum(block.rows for block in blocks), columns, is_complex)
        blocks = [block for block in blocks if block.rows]
        self._tasks = [block.task for block in blocks]
        self._client = default_client()
        check = dask.delayed(_check)
        outcomes = compute(
            [check(block.task, (block.rows, columns), block.labels, block.start) for block in blocks]
        )
        for outcome in outcomes:
            if isinstance(outcome, str):
                raise InputError(outcome)
        self._largest_b: float = max(outcomes, default=0.0)

    def largest_b(self) -> float:
        return self._largest_b

    def blocks(self) -> Iterator[Block]:
        raise InputError("this method needs a site's rows in one process, and these stay with Dask")

    def total(self, kernel: Kernel) -> Sums:
        """Sum the kernel over the blocks, on the workers.

        The tree of additions depends only on the number of blocks, so the result always has the same bits.
        """
        if not self._tasks:
            return {}
        shared = as_node(kernel)
        parts = [dask.delayed(_block_total)(shared, task) for task in self._tasks]
        while len(parts) > 1:
            parts = [dask.delayed(_sum)(*parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
        total: Sums = compute(parts, self._client)[0]
        return total

    def digest(self) -> bytes:
        digests = compute([dask.delayed(_block_digest)(task) for task in self._tasks], self._client)
        return hashlib.sha256(b"".join([f"{self.count} x {self.columns}".encode(), *digests])).digest()


class DaskSite(MatrixSite):
    """A matrix site whose rows are hashed on the workers, as they never come to this process."""

    def __init__(self, rows: DaskRows) -> None:
        super().__init__(rows)
        self._dask_rows = rows

    def digest(self) -> bytes:
        return self._dask_rows.digest()


# The rest runs on the workers.


def _check(block: Block, shape: tuple[int, int], labels: tuple[str, str], start: int) -> str | float:
    """Check a block, and return its largest |b| or else the message for its fault.

    The fault is not raised, so that the first block's is reported and not that of the fastest worker.
    """
    try:
        a = checked_matrix(block[0], labels[0], start)
        b = checked_vector(block[1], labels[1], start)
    except InputError as error:
        return str(error)
    if a.shape != shape or len(b) != shape[0]:
        return f"{labels[0]} or its b has a block, from row {start + 1}, of another shape than Dask was told"
    return ArrayRows(a, b).largest_b()


def _as_rows(block: Block) -> ArrayRows:
    """Turn a block that has passed `_check` into rows, always with the same layout in memory.

    An array that has travelled may be unaligned or reordered, and numpy would then round differently.
    """
    a, b = cast(tuple[Any, Any], block)
    if not scipy.sparse.issparse(a):
        a = np.require(a, requirements=_ONE_LAYOUT)
    elif not (isinstance(a, scipy.sparse.csr_array) and a.has_canonical_format):
        a = checked_matrix(a, "A")
    b = b.toarray().ravel() if scipy.sparse.issparse(b) else np.ravel(b)
    return ArrayRows(a[:, None] if a.ndim == 1 else a, np.require(b, None, _ONE_LAYOUT))


def _block_total(kernel: list[Kernel], block: Block) -> Sums:
    with np.errstate(all="ignore"):
        # Copying aligns the arrays in the kernel, for the reason that `_as_rows` gives.
        return _as_rows(block).total(copy.deepcopy(kernel[0]))


def _block_digest(block: Block) -> bytes:
    return MatrixSite(_as_rows(block)).digest()


def _sum(*parts: Sums) -> Sums:
    with np.errstate(all="ignore"):
        return added(parts)
