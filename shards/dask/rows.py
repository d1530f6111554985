"""Rows in blocks on Dask's workers. Only sums, hashes and error messages come back from there."""

import copy
import hashlib
import operator
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fedlsq.shards.matrices.checks import checked_matrix, checked_vector
from fedlsq.shards.matrix_site import MatrixSite
from fedlsq.solvers.errors import FederationError, InputError, import_extra
from fedlsq.solvers.exchange import Sums
from fedlsq.solvers.sums.rows import ArrayRows, Block, Kernel, Rows

dask = import_extra("dask", "dask", "Dask support")
distributed = import_extra("distributed", "dask", "Dask support")

# Dask itself would wait for ever. This leaves time for a restart, or for a cluster that scales from zero.
NO_WORKER_SECONDS = 300.0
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
        self._client = _client()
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


def kept(*collections: Any) -> tuple[Any, ...]:
    """Held by the workers between rounds. Without a cluster that would be this process, so they are not."""
    return collections if _client() is None else tuple(dask.persist(*collections))


def compute(tasks: list[Any], client: Any = None) -> list[Any]:
    """The results, from the default cluster or else Dask's local scheduler. Dask redoes a lost worker's."""
    client = client or _client()
    if client is None or not tasks:
        return list(dask.compute(*tasks))
    try:
        with warnings.catch_warnings():
            # Scattering a request, as that warning advises, would lose it with the worker that held it.
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = client.compute(tasks, optimize_graph=False)
        _wait(client, futures)
        return list(client.gather(futures))
    except distributed.KilledWorker as error:
        raise FederationError(
            "a block has killed several Dask workers: use smaller blocks, or give the workers more memory"
        ) from error
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError):
            raise
        raise FederationError("the Dask cluster is gone, or has lost a block that it cannot redo") from error


def _client() -> Any:
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, distributed.Client) else None


def _wait(client: Any, futures: list[Any]) -> None:
    had_workers = time.monotonic()
    while True:
        try:
            distributed.wait(futures, timeout=1)
            return
        except TimeoutError:
            if client.scheduler_info(n_workers=1).get("workers"):
                had_workers = time.monotonic()
            elif time.monotonic() - had_workers > NO_WORKER_SECONDS:
                raise FederationError(
                    f"the Dask cluster has had no worker for {NO_WORKER_SECONDS:g} s"
                ) from None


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
    """An array that has travelled may be unaligned or reordered, and numpy would then round differently."""
    a, b = block
    a = checked_matrix(a, "A") if scipy.sparse.issparse(a) else np.require(a, requirements=_ONE_LAYOUT)
    return ArrayRows(a[:, None] if a.ndim == 1 else a, np.require(checked_vector(b, "b"), None, _ONE_LAYOUT))


def _block_total(kernel: list[Kernel], block: Block) -> Sums:
    with np.errstate(all="ignore"):
        # The copy aligns the arrays of the request.
        return _as_rows(block).total(copy.deepcopy(kernel[0]))


def _block_digest(block: Block) -> bytes:
    return MatrixSite(_as_rows(block)).digest()


def _sum(*parts: Sums) -> Sums:
    with np.errstate(all="ignore"):
        return {name: reduce(operator.add, (part[name] for part in parts)) for name in parts[0]}
