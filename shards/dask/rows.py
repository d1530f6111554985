"""Rows in blocks on Dask's workers. Only sums, hashes and error messages come back from there."""

import copy
import hashlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse

from fedlsq.shards.dask.tasks import compute, dask, default_client
from fedlsq.shards.matrices.checks import checked_matrix, checked_vector
from fedlsq.shards.matrix_site import MatrixSite
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Sums
from fedlsq.solvers.sums.rows import ArrayRows, Block, Kernel, Rows, added

_FAN_IN = 8
_ONE_LAYOUT: Any = ("ALIGNED", "C_CONTIGUOUS", "ENSUREARRAY")


class Piece(NamedTuple):
    """One block. `value` is anything that Dask turns into a pair (A, b) when it is passed to a task."""

    value: Any
    count_of_rows: int
    # How a message names its A and its b, and the row of those at which it starts.
    labels: tuple[str, str]
    start: int


class DaskRows(Rows):
    def __init__(self, pieces: Sequence[Piece], columns: int, is_complex: bool) -> None:
        super().__init__(sum(piece.count_of_rows for piece in pieces), columns, is_complex)
        pieces = [piece for piece in pieces if piece.count_of_rows]
        self._values = [piece.value for piece in pieces]
        self._client = default_client()
        check = dask.delayed(_check)
        findings = compute([check(p.value, (p.count_of_rows, columns), p.labels, p.start) for p in pieces])
        if fault := next((finding for finding in findings if isinstance(finding, str)), None):
            raise InputError(fault)
        self._largest_b: float = max(findings, default=0.0)

    def largest_b(self) -> float:
        return self._largest_b

    def blocks(self) -> Iterator[Block]:
        raise InputError("this method needs a site's rows in one process, and these stay with Dask")

    def total(self, kernel: Kernel) -> Sums:
        """Summed on the workers, in a tree whose shape depends on the number of blocks alone."""
        if not self._values:
            return {}
        # One node for the kernel, so that the arrays in it are sent once and not with every block.
        shared = dask.delayed([kernel], traverse=False)
        parts = [dask.delayed(_block_total)(shared, value) for value in self._values]
        while len(parts) > 1:
            parts = [dask.delayed(_sum)(*parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
        total: Sums = compute(parts, self._client)[0]
        return total

    def digest(self) -> bytes:
        digests = compute([dask.delayed(_block_digest)(value) for value in self._values], self._client)
        return hashlib.sha256(b"".join([f"{self.count} x {self.columns}".encode(), *digests])).digest()


class DaskSite(MatrixSite):
    def __init__(self, rows: DaskRows) -> None:
        super().__init__(rows)
        self._dask_rows = rows

    def digest(self) -> bytes:
        return self._dask_rows.digest()


# The rest runs on the workers.


def _check(block: Block, shape: tuple[int, int], labels: tuple[str, str], start: int) -> str | float:
    """The largest |b|, or a fault: not raised, so that the first is reported whichever worker is fastest."""
    try:
        a, b = checked_matrix(block[0], labels[0], start), checked_vector(block[1], labels[1], start)
    except InputError as error:
        return str(error)
    if a.shape != shape or len(b) != shape[0]:
        return f"{labels[0]} or its b has a block, from row {start + 1}, of another shape than Dask was told"
    return ArrayRows(a, b).largest_b()


def _as_rows(block: Block) -> ArrayRows:
    """Of a block that has passed `_check`.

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
        # The copy aligns the arrays of the request.
        return _as_rows(block).total(copy.deepcopy(kernel[0]))


def _block_digest(block: Block) -> bytes:
    return MatrixSite(_as_rows(block)).digest()


def _sum(*parts: Sums) -> Sums:
    with np.errstate(all="ignore"):
        return added(parts)
